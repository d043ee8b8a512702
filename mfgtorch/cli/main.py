"""The entry point of `train.py` and `mfgtorch`, and its help."""

import os
import sys
from pathlib import Path

import hydra
import yaml
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from mfgtorch.cli import launchers, sweep
from mfgtorch.cli.command import Command, program
from mfgtorch.cli.names import label
from mfgtorch.cli.resume import resume_run
from mfgtorch.cli.sweep_record import continuation, is_sweep
from mfgtorch.cli.task import CONFIGS_VARIABLE, FOLDERS_VARIABLE, task
from mfgtorch.cli.user_files import readable_folder
from mfgtorch.config import CONF, GROUPS, explain, options, parse, quote
from mfgtorch.errors import DivergenceError, MfgError
from mfgtorch.runs.interrupts import Interrupted, interruptible
from mfgtorch.spelling import on_command_line

_TEXT = """\
mfgtorch learns Nash equilibria of entropy-regularised mean-field games.

usage: {program} [-m] [--config-dir FOLDER] [key=value ...]

Choices, as group=name:
{groups}

Common keys:
  lambda_se, lambda_ce     the temperatures: 1, and 0 (se) or 0.5 (ee)
  q, prior.<name>          for entropy=tsallis, its index; for entropy=kl, the prior's numbers
  model.<name>             the game's numbers; for lq: A B D Q Q_bar T N mean0 var0
  goal                     nash, or planner, which also gives the price of anarchy
  solver                   auto, the cheapest that can serve; or learner, or grid
  continuous               true gives the answer as the time step goes to 0
  tolerance                train until the solver's own relative error estimate is this small
  outer_iterations         train for exactly this many mean-field updates
  max_seconds              end after the outer iteration in which this time is up
  inner_steps              the solver's steps between two updates
  seed                     0
  resume                   a run folder, a checkpoint or a sweep folder to continue
  start                    a run folder whose policy to begin from, also of other parameters
  safe_start               false trusts the run of resume= or start= to import and call any code
  evaluate.players         sizes of finite games to try the policy in, such as [2,10,100]
  evaluate.every           measure the exploitability in each k-th outer iteration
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
LABEL_VARIABLE = "MFGTORCH_LABEL"  # conf/config.yaml ends a run's folder with it
_UNSET = [f"{group}=null" for group in ("launcher", "search", "experiment", "callbacks", "logger")]


def usage(program: str) -> str:
    """Return the help, with the choices that `conf/` holds."""
    groups = "\n".join(f"  {group:<25}{', '.join(options(group))}" for group in GROUPS)
    return _TEXT.format(program=program, groups=groups)


def main() -> None:
    """Exit with 0; 1 for a failed run or sweep; 2 for bad input; 130 or 143 after a signal."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # NumPy's work here is tiny
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    try:
        with interruptible(), on_command_line():
            code = _dispatch(Command.parse(sys.argv[1:]))
    except Interrupted as stop:
        code = stop.exit_code
    except MfgError as error:
        print(f"error: {error}", file=sys.stderr)
        code = 1 if isinstance(error, DivergenceError) else 2
    sys.exit(code)


def _dispatch(command: Command) -> int:
    if "--help" in command.flags:
        print(usage(program()), end="")
        return 0
    if command.resume is None:
        return _launch(command)
    if is_sweep(command.resume):
        # The user may be standing in a stranger's folder.
        return _launch(continuation(command), command.brings_code or not command.safe)
    resume_run(command)
    return 0


def _launch(command: Command, imports_from_here: bool = True) -> int:
    """Let Hydra compose the config and run one job or a sweep."""
    # Hydra cannot set a group to null, and these have no other default.
    overrides = [word for word in command.overrides if word not in _UNSET]
    for override in overrides:
        launches = parse(override).key_or_group in ("launcher", "search")
        if launches and "--multirun" not in command.flags:
            raise MfgError(f"{override}: applies to sweeps only; add -m")
    readable = {flag: readable_folder(folder) for flag, folder in command.folders.items()}
    os.environ["HYDRA_FULL_ERROR"] = "1"  # raise errors instead of printing them
    os.environ[LABEL_VARIABLE] = label(overrides)
    # Workers import the user's game from these, and may not share this process's environment.
    own = list(command.folders.values())
    importable = [*own, Path.cwd()] if imports_from_here else own
    for variable, folders in {CONFIGS_VARIABLE: own, FOLDERS_VARIABLE: importable}.items():
        joined = os.pathsep.join(map(str, folders))
        overrides.append(f"++hydra.job.env_set.{variable}={quote(joined)}")
    flags = command.flags | {flag: str(folder) for flag, folder in readable.items()}
    sys.argv[1:] = Command(flags, overrides).arguments()
    with sweep.watching(command) as watch:
        try:
            hydra.main(str(CONF), "config", version_base="1.3")(task)()
        except sweep.JobFailedError:
            pass  # the sweep ran on, and its summary lists every failure
        except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
            raise explain(error, command.overrides, list(readable.values())) from None
        except Exception as error:
            if watch.folder is None or isinstance(error, MfgError):
                raise
            watch.trouble = launchers.failure(error)
    return watch.summarise()
