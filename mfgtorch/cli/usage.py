"""The text of `--help`."""

from mfgtorch.config import GROUPS, options

_TEXT = """\
mfgtorch learns Nash equilibria of entropy-regularised mean-field games from simulated rewards.

usage: {program} [-m] [--config-dir FOLDER] [key=value ...]

Choices, as group=name:
{groups}

Common keys:
  lambda_se, lambda_ce     the temperatures: 1, and 0 (se) or 0.5 (ee)
  model.<name>             the game's numbers; for lq: A B D Q Q_bar T N mean0 var0
  goal                     nash, or planner, which also gives the price of anarchy
  tolerance                train until the learner's own relative error estimate is this small
  outer_iterations         train for exactly this many mean-field updates
  inner_steps              sweeps or gradient steps between two updates
  seed                     0
  resume                   a run folder, a checkpoint or a sweep folder to continue
  start                    a run folder whose policy to begin from, also of other parameters
  evaluate.players         sizes of finite games to try the policy in, such as [2,10,100]
  hydra.run.dir            the run's folder; by default a new one under outputs/

Options:
  -m, --multirun           sweep over comma-separated values
  --config-dir FOLDER      add your own YAML files, such as FOLDER/model/my_game.yaml
  --cfg job                print the composed config with every key, and stop

Examples:
  {program} entropy=ee lambda_ce=0.5
  {program} model=systemic_risk model.rho=0.5
  {program} --config-dir examples model=commuters tolerance=0.005
  {program} -m entropy=ee lambda_ce=0,0.25,0.5 seed=0,1
  {program} resume=outputs/<day>/<run> outer_iterations=100
  mfgtorch-report outputs/<day>/sweep-<time>
  tensorboard --logdir outputs
"""


def usage(program: str) -> str:
    """The help, with the choices that `conf/` holds."""
    groups = "\n".join(f"  {group:<25}{', '.join(options(group))}" for group in GROUPS)
    return _TEXT.format(program=program, groups=groups)
