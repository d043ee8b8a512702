"""The Python interface. It does not use Hydra."""

import copy
import signal
import warnings
from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path

from lightning import Callback
from lightning.pytorch.loggers import Logger
from torch import nn

from mfgtorch.entropy import Entropy, ShannonEntropy
from mfgtorch.errors import RunError, SettingError, check_instance
from mfgtorch.evaluation.deviation import Interval
from mfgtorch.evaluation.game_study import GameStudy, studies_of
from mfgtorch.evaluation.observed_study import ObservedStudy
from mfgtorch.evaluation.options import Evaluation
from mfgtorch.games.base import Problem
from mfgtorch.games.populations import games_of
from mfgtorch.games.traits import box_of
from mfgtorch.policies import AutoPolicy, GridPolicy, Policy
from mfgtorch.policies.stepwise import policies_of
from mfgtorch.reporting.result import Result
from mfgtorch.runs.description import AUTO_TARGET, describe
from mfgtorch.runs.habits import Habits
from mfgtorch.runs.interrupts import Interrupted
from mfgtorch.runs.job import Job, default_optimizer, needs_gradients, needs_sweeps
from mfgtorch.runs.runner import run
from mfgtorch.runs.torch_state import plain_torch, thawed
from mfgtorch.runs.trained import Start, read_trained
from mfgtorch.runs.trained import Trained as Trained
from mfgtorch.simulation.simulator import AllowanceError
from mfgtorch.storage import RunFolder
from mfgtorch.storage.changes import NOT_SAVED
from mfgtorch.storage.checkpoint import saved_config
from mfgtorch.training.optimizer import Optimizer
from mfgtorch.training.rules import SelfConsistent, UpdateRule
from mfgtorch.training.settings import Settings
from mfgtorch.training.steps import AdamStep
from mfgtorch.training.stopping import cap_of

_KINDS: dict[str, tuple[type, str]] = {
    "game": (Problem, "an instance of a Game or BlackBox subclass, or an Environment"),
    "entropy": (Entropy, "an entropy, such as mfg.ShannonEntropy(0.5)"),
    "policy": (Policy, "a policy, such as mfg.AutoPolicy() or mfg.LinearPolicy()"),
    "optimizer": (Optimizer, "an mfg.Optimizer, such as mfg.Optimizer.pathwise()"),
    "mean_field": (UpdateRule, "an update rule, such as mfg.Damped(0.5)"),
    "settings": (Settings, "an mfg.Settings"),
    "evaluate": (Evaluation, "an mfg.Evaluation"),
}


@plain_torch()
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
    start: Result | Trained | str | PathLike[str] | None = None,
    callbacks: Callback | Iterable[Callback] | None = None,
    logger: Logger | Iterable[Logger] | None = None,
    goal: str = "nash",
) -> Result:
    """Learn a Nash equilibrium of `game`. The defaults are those of the command line.

    With `goal="planner"` it maximises the population's mean payoff, and compares the two answers.

    With `run_dir` it writes a run folder, and with `resume` it continues the run found there.
    It raises `DivergenceError` if training runs away. `policy` is a template and is not changed.

    With `start` it begins from an earlier result or run folder, whose kind of policy it keeps
    unless `policy` is given. `callbacks` and `logger` are Lightning's.

    >>> import mfgtorch as mfg
    >>> quiet = mfg.Settings(progress=False)
    >>> result = mfg.solve(mfg.LinearQuadratic(), mfg.EnhancedEntropy(1.0, 0.5), settings=quiet)
    >>> result.converged, round(result.gain, 2)
    (True, 1.01)
    """
    _check(game, entropy=entropy, policy=policy, optimizer=optimizer)
    _check(game, mean_field=mean_field, settings=settings, evaluate=evaluate)
    habits, folder, settings = (
        Habits.of(callbacks, logger),
        _folder(run_dir),
        settings or Settings(),
    )
    saved = saved_config(folder) if resume and folder else None
    begun = _start(start)
    if isinstance(policy, GridPolicy):
        remedy = "no learner trains it; pass its result as start=, or call solve_on_grid"
        raise SettingError("policy", "GridPolicy", remedy)
    if hasattr(policy, "layout") and begun is None and not resume:
        warnings.warn(
            "policy= is only a template, so this trained policy starts afresh; to go on from it, "
            "pass its result as start=",
            stacklevel=3,
        )
    rule = mean_field or SelfConsistent()
    gradients = optimizer is not None or needs_gradients(game, settings, rule)
    if saved:
        gradients = saved["optimizer"] is not None
    if policy is None:
        parametric = saved["policy"]["_target_"] != AUTO_TARGET if saved else gradients
        policy = _default_policy(game, begun, parametric)
        policy = AutoPolicy() if needs_sweeps(game, goal) else policy
    if begun is None and saved and saved["start"] is not None:
        begun = Start(saved["start"])
    job = Job(
        thawed(game),
        entropy or ShannonEntropy(),
        policy,
        optimizer or default_optimizer(game, policy, gradients),
        rule,
        settings,
        evaluate or Evaluation(),
        seed,
        begun,
        goal,
    )
    return _run(job, folder, resume, habits)


@plain_torch()
def solve_on_grid(
    game: Problem,
    entropy: Entropy | None = None,
    *,
    settings: Settings | None = None,
    evaluate: Evaluation | None = None,
    run_dir: str | PathLike[str] | None = None,
    goal: str = "nash",
) -> Result:
    """Compute a Nash equilibrium or a planner's optimum on a grid, over all action densities.

    The game may have up to two state and two action coordinates, and no common noise.

    >>> import mfgtorch as mfg
    >>> result = mfg.solve_on_grid(mfg.LinearQuadratic(), settings=mfg.Settings(progress=False))
    >>> result.converged, round(float(result.gain[0]), 3)
    (True, 0.689)
    """
    _check(game, entropy=entropy, settings=settings, evaluate=evaluate)
    job = Job(
        thawed(game),
        entropy or ShannonEntropy(),
        GridPolicy(),
        None,
        SelfConsistent(),
        settings or Settings(),
        evaluate or Evaluation(),
        seed=0,
        goal=goal,
    )
    return _run(job, _folder(run_dir), False, Habits())


@plain_torch()
def load(run: str | PathLike[str]) -> Trained:
    """The policy and mean field in a run folder or checkpoint. The game's code is not needed.

    A finished run gives what its `result.json` reports, and any other its answer so far.
    """
    check_instance("run", run, str | PathLike, "the path of a run folder or a checkpoint")
    return read_trained(Path(run).expanduser())


@plain_torch()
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

    The others are a continuum, or with `players` the rest of a finite game. Among several
    populations it is the largest of their gains. In an `Environment` no one agent can be given
    another policy, so there it is the estimate that `solve` reports.
    """
    _check(game, settings=settings)
    for key, value in (("entropy", entropy), ("policy", policy)):
        check_instance(key, value, *_KINDS[key])
    game, settings = thawed(game), settings or Settings()
    evaluate = Evaluation(players=() if players is None else (players,))
    template = (
        AutoPolicy() if isinstance(policy, GridPolicy) or needs_sweeps(game, "nash") else policy
    )
    method = default_optimizer(game, template, gradients=True)
    method = method and replace(method, step=AdamStep())  # one that always fits
    job = Job(game, entropy, template, method, SelfConsistent(), settings, evaluate, seed)
    with plain_torch(settings.threads):
        _check_fit(policy, game)
        policy = copy.deepcopy(policy).to(settings.device)
        try:
            gains = [
                study.among(players)
                if players is not None and isinstance(study, GameStudy)
                else study.exploitability()
                if isinstance(study, ObservedStudy) and study.simulator.interacts
                else study.lower_bound()
                for study in studies_of(job.simulator(), policy, settings, seed).values()
            ]
            return max(gains, key=lambda gain: gain.estimate)
        except AllowanceError:
            remedy = "it leaves no room for this estimate; raise it"
            key = cap_of(settings, policy.layout.steps)
            raise SettingError(key, getattr(settings, key), remedy) from None


def _check_fit(policy: Policy, problem: Problem) -> None:
    """Refuse a policy that is untrained, or was trained on other sizes or bounds."""
    layouts = (
        [own.layout for own in policies_of(policy).values()] if hasattr(policy, "layout") else []
    )
    own = [(each.steps, each.state_dim, each.action_dim, each.box) for each in layouts]
    games = games_of(problem)
    wanted = [(g.N, g.state_dim, g.action_dim, box_of(g, "action_bounds")) for g in games.values()]
    if own != wanted or list(policies_of(policy)) != list(games):
        remedy = "give one trained on a game of these sizes, action_bounds and populations"
        raise SettingError("policy", type(policy).__name__, remedy)


def _check(game: object, **given: object) -> None:
    """Refuse an argument of the wrong kind. None asks for the default."""
    policy = given.get("policy")
    if isinstance(policy, nn.Module) and not isinstance(policy, Policy):
        remedy = "a network is not yet a policy; give mfg.NetworkPolicy(your_module)"
        raise SettingError("policy", type(policy).__name__, remedy)
    if isinstance(policy, Result | Trained):
        raise SettingError("policy", type(policy).__name__, "to go on from it, pass it as start=")
    for key, value in {"game": game, **given}.items():
        if value is not None or key == "game":
            check_instance(key, value, *_KINDS[key])


def _start(start: object) -> Start | None:
    if start is None:
        return None
    if isinstance(start, str | PathLike):
        return Start(str(Path(start).expanduser().absolute())).read()
    check_instance("start", start, Result | Trained, "a Result, a Trained or a run folder")
    assert isinstance(start, Result | Trained)
    name = getattr(start, "run_dir", None) or NOT_SAVED
    return Start(str(name), Trained(start.policy, start.mean_field, start.config))


def _default_policy(game: Problem, start: Start | None, gradients: bool) -> Policy:
    """The start's kind, or the game's. With `gradients` the game's is not `auto`."""
    if start and start.trained and not isinstance(start.trained.policy, GridPolicy):
        return start.trained.policy
    policy = AutoPolicy() if start else game.default_policy()
    return game.parametric_policy() if gradients and isinstance(policy, AutoPolicy) else policy


def _folder(run_dir: str | PathLike[str] | None) -> RunFolder | None:
    check_instance("run_dir", run_dir, str | PathLike | None, "the path of a folder")
    return None if run_dir is None else RunFolder(Path(run_dir).expanduser().absolute())


def _run(job: Job, folder: RunFolder | None, resume: bool, habits: Habits) -> Result:
    try:
        if folder is None:
            if resume:
                raise SettingError("resume", resume, "give the run_dir to resume")
            return run(job, describe(job), None, habits=habits)
        return _solve_in(folder, job, resume, habits)
    except Interrupted as stop:
        if stop.number == signal.SIGINT:
            raise KeyboardInterrupt from None
        raise SystemExit(stop.exit_code) from None


def _solve_in(folder: RunFolder, job: Job, resume: bool, habits: Habits) -> Result:
    if resume and not folder.config.exists() and not folder.checkpoint.exists():
        raise RunError(f"resume=True: {folder.path} holds no run; check run_dir")
    with folder.locked():
        if not resume and folder.holds_work():
            remedy = "another run_dir" if job.on_grid else "resume=True or another run_dir"
            raise RunError(f"{folder.path} holds a run; pass {remedy}")
        return run(job, describe(job), folder, folder.saved_checkpoint(), habits)
