"""The Python interface. It does not use Hydra."""

import signal
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

from mfgtorch.entropy import Entropy, ShannonEntropy
from mfgtorch.errors import RunError, SettingError
from mfgtorch.evaluation.deviation import Interval
from mfgtorch.evaluation.game_study import GameStudy, study_of
from mfgtorch.evaluation.options import Evaluation
from mfgtorch.games.base import Problem
from mfgtorch.policies import AutoPolicy, GridPolicy, Layout, Policy
from mfgtorch.population import MeanField
from mfgtorch.reporting.result import Result
from mfgtorch.runs.description import AUTO_TARGET, describe, instantiate
from mfgtorch.runs.interrupts import Interrupted
from mfgtorch.runs.job import Job, default_optimizer, needs_gradients
from mfgtorch.runs.runner import run, threads
from mfgtorch.simulation.simulator import AllowanceError
from mfgtorch.storage import RunFolder
from mfgtorch.storage.checkpoint import read_checkpoint, saved_config
from mfgtorch.training.optimizer import Optimizer
from mfgtorch.training.rules import SelfConsistent, UpdateRule
from mfgtorch.training.settings import Settings
from mfgtorch.training.steps import AdamStep


@dataclass(frozen=True)
class Trained:
    """A run's policy and mean field: `policy(s, x, mean_field[s])` is the action law at step s."""

    policy: Policy
    mean_field: MeanField
    config: dict[str, Any]


def solve(
    game: Problem,
    entropy: Entropy | None = None,
    *,
    policy: Policy | None = None,
    optimizer: Optimizer | None = None,
    mean_field: UpdateRule | None = None,
    settings: Settings | None = None,
    evaluate: Evaluation | None = None,
    seed: int = 0,
    run_dir: str | PathLike[str] | None = None,
    resume: bool = False,
) -> Result:
    """Learn a Nash equilibrium of `game`. The defaults are those of the command line.

    With `run_dir` it writes a run folder, and with `resume` it continues the run found there.
    It raises `DivergenceError` if training runs away. `policy` is a template and is not changed.

    >>> import mfgtorch as mfg
    >>> quiet = mfg.Settings(progress=False)
    >>> result = mfg.solve(mfg.LinearQuadratic(), mfg.EnhancedEntropy(1.0, 0.5), settings=quiet)
    >>> result.converged, round(result.gain, 2)
    (True, 1.01)
    """
    if not isinstance(game, Problem):
        raise SettingError("game", game, "give an instance of a Game or BlackBox subclass")
    if isinstance(policy, GridPolicy):
        raise SettingError("policy", "GridPolicy", "no learner trains it; call solve_on_grid")
    folder, settings = _folder(run_dir), settings or Settings()
    if policy is None:
        policy = game.default_policy()
        gradients = optimizer is not None or needs_gradients(game, settings)
        if resume and folder and (saved := saved_config(folder)):
            gradients = saved["policy"]["_target_"] != AUTO_TARGET
        if gradients and isinstance(policy, AutoPolicy):
            policy = game.parametric_policy()
    job = Job(
        game,
        entropy or ShannonEntropy(),
        policy,
        optimizer or default_optimizer(game, policy),
        mean_field or SelfConsistent(),
        settings,
        evaluate or Evaluation(),
        seed,
    )
    return _run(job, folder, resume)


def solve_on_grid(
    game: Problem,
    entropy: Entropy | None = None,
    *,
    settings: Settings | None = None,
    evaluate: Evaluation | None = None,
    run_dir: str | PathLike[str] | None = None,
) -> Result:
    """Compute a Nash equilibrium of `game` on a grid, over all action densities.

    The game may have up to two state and two action coordinates, and no common noise.

    >>> import mfgtorch as mfg
    >>> result = mfg.solve_on_grid(mfg.LinearQuadratic(), settings=mfg.Settings(progress=False))
    >>> result.converged, round(float(result.gain[0]), 3)
    (True, 0.689)
    """
    job = Job(
        game,
        entropy or ShannonEntropy(),
        GridPolicy(),
        None,
        SelfConsistent(),
        settings or Settings(),
        evaluate or Evaluation(),
        seed=0,
    )
    return _run(job, _folder(run_dir), resume=False)


def load(run: str | PathLike[str]) -> Trained:
    """The policy and mean field in a run folder or checkpoint. The game's code is not needed.

    A finished run gives what its `result.json` reports, and any other its answer so far.
    """
    path = Path(run).expanduser()
    saved = read_checkpoint(RunFolder(path).checkpoint if path.is_dir() else path)
    vector, field = saved.answer
    policy = instantiate("policy", saved.config["policy"], Policy)
    policy.build(Layout(**saved.progress.layout))
    policy.load_state_dict(saved.policy)
    policy.load_vector(vector)
    return Trained(policy.requires_grad_(False), MeanField.from_state_dict(field), saved.config)


def estimate_exploitability(
    game: Problem,
    entropy: Entropy,
    policy: Policy,
    *,
    players: int | None = None,
    settings: Settings | None = None,
    seed: int = 0,
) -> Interval:
    """A lower bound on what one agent gains by deviating from a trained or loaded `policy`.

    The others are a continuum, or with `players` the rest of a finite game.
    """
    settings = settings or Settings()
    evaluate = Evaluation(players=() if players is None else (players,))
    method = default_optimizer(game, policy)
    method = method and replace(method, step=AdamStep())  # one that always fits
    template = AutoPolicy() if isinstance(policy, GridPolicy) else policy
    job = Job(game, entropy, template, method, SelfConsistent(), settings, evaluate, seed)
    layout, sizes = getattr(policy, "layout", None), (game.N, game.state_dim, game.action_dim)
    if layout is None or (layout.steps, layout.state_dim, layout.action_dim) != sizes:
        raise SettingError(
            "policy", type(policy).__name__, "give one trained on a game of these sizes"
        )
    with threads(settings.threads):
        study = study_of(job.simulator(), policy, settings, seed)
        try:
            if players is not None and isinstance(study, GameStudy):
                return study.among(players)
            return study.lower_bound()
        except AllowanceError:
            remedy = "it leaves no room for this estimate; raise it"
            raise SettingError("max_transitions", settings.max_transitions, remedy) from None


def _folder(run_dir: str | PathLike[str] | None) -> RunFolder | None:
    return None if run_dir is None else RunFolder(Path(run_dir).expanduser().absolute())


def _run(job: Job, folder: RunFolder | None, resume: bool) -> Result:
    try:
        if folder is None:
            if resume:
                raise SettingError("resume", resume, "give the run_dir to resume")
            return run(job, describe(job), None)
        return _solve_in(folder, job, resume)
    except Interrupted as stop:
        if stop.number == signal.SIGINT:
            raise KeyboardInterrupt from None
        raise SystemExit(stop.exit_code) from None


def _solve_in(folder: RunFolder, job: Job, resume: bool) -> Result:
    if resume and not folder.config.exists() and not folder.checkpoint.exists():
        raise RunError(f"resume=True: {folder.path} holds no run; check run_dir")
    with folder.locked():
        if not resume and folder.holds_work():
            remedy = "another run_dir" if job.on_grid else "resume=True or another run_dir"
            raise RunError(f"{folder.path} holds a run; pass {remedy}")
        return run(job, describe(job), folder, folder.saved_checkpoint())
