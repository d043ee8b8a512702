"""The Python interface. It does not use Hydra."""

import copy
import signal
from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from lightning import Callback
from lightning.pytorch.loggers import Logger
from torch import nn

from mfgtorch.algorithms.base import Algorithm
from mfgtorch.algorithms.mdp import MeanFieldMDP
from mfgtorch.algorithms.policies import check_fit
from mfgtorch.entropy import Regulariser, check_contract, is_tsallis
from mfgtorch.equilibrium import Feature, Hints, SelfConsistent, Settings, UpdateRule
from mfgtorch.errors import (
    ConvergenceWarning,
    RunError,
    SettingError,
    StabilityWarning,
    check_choice,
    check_count,
    check_instance,
    warn_caller,
)
from mfgtorch.evaluation.deviation import Interval
from mfgtorch.evaluation.options import Evaluation
from mfgtorch.evaluation.studies import studies_of
from mfgtorch.games import BlackBox, Game, Populations, Problem, games_of, is_stationary
from mfgtorch.model import check_declarations, thawed
from mfgtorch.policies import (
    AutoPolicy,
    DeepPolicy,
    FunctionPolicy,
    GridPolicy,
    Policy,
    StepwisePolicy,
    euler_policy,
)
from mfgtorch.randomness import stream
from mfgtorch.reporting.display import UNSTABLE, limitation
from mfgtorch.reporting.progress import in_notebook
from mfgtorch.reporting.result import Result
from mfgtorch.runs.binding import bound
from mfgtorch.runs.callbacks import UserCallbacks
from mfgtorch.runs.choice import NONE, SOLVERS, by_algorithm, choose_solver, options_of
from mfgtorch.runs.description import AUTO_TARGET, describe
from mfgtorch.runs.entropy_config import saved_entropy
from mfgtorch.runs.interrupts import Interrupted
from mfgtorch.runs.job import NOT_ON_GRID, OWN_POLICY, Job
from mfgtorch.runs.nodes import instantiate, target_of
from mfgtorch.runs.runner import run
from mfgtorch.runs.saved_policy import policy_node
from mfgtorch.runs.simulation import trajectories_of
from mfgtorch.runs.trained import Start, read_trained
from mfgtorch.runs.trained import Trained as Trained
from mfgtorch.runs.trust import Trust
from mfgtorch.simulation import AllowanceError
from mfgtorch.solvers.policy_gradient.optimizer import Optimizer
from mfgtorch.solvers.policy_gradient.steps import AdamStep
from mfgtorch.spelling import in_python
from mfgtorch.storage import RunFolder
from mfgtorch.storage.changes import NOT_SAVED, completed
from mfgtorch.storage.checkpoint import saved_config
from mfgtorch.torch_state import plain_torch

_KINDS: dict[str, tuple[type, str]] = {
    "game": (Problem, "an instance of a Game or BlackBox subclass, or an Environment"),
    "entropy": (Regulariser, "an entropy, such as mfg.ShannonEntropy(0.5)"),
    "algorithm": (Algorithm, "an mfg.Algorithm, such as mfg.MirrorDescent()"),
    "policy": (Policy, "a policy, such as mfg.AutoPolicy() or mfg.LinearPolicy()"),
    "optimizer": (Optimizer, "an mfg.Optimizer, such as mfg.Optimizer.pathwise()"),
    "mean_field": (UpdateRule, "an update rule, such as mfg.Damped(0.5)"),
    "settings": (Settings, "an mfg.Settings"),
    "evaluate": (Evaluation, "an mfg.Evaluation"),
}


@plain_torch()
def solve(
    game: Problem,
    entropy: Regulariser | None = None,
    *,
    algorithm: Algorithm | None = None,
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
    solver: str = "auto",
    continuous: bool = False,
    safe: bool = True,
) -> Result:
    """Learn a Nash equilibrium of `game`. The defaults are those of the command line.

    If the answer has not converged, a `ConvergenceWarning` gives the reason. An equilibrium that
    is not stable gives a `StabilityWarning`.

    Args:
        game: A `Game`, `Populations`, a `BlackBox` or an `Environment`.
        entropy: The regulariser. The default is `ShannonEntropy(1.0)`, but a game of the gallery
            has its preset's, and a resumed run keeps its own.
        algorithm: An `Algorithm`, such as `MirrorDescent()`, in place of the usual solver.
        policy: The class of policies to search, as a template that is not changed.
        optimizer: The inner loop of policy gradient. Giving one chooses that solver.
        mean_field: The rule that updates the belief. The default is `SelfConsistent()`.
        settings: How long the run trains, and on what.
        evaluate: What to measure afterwards.
        seed: The source of all the run's randomness.
        run_dir: A folder for the result, checkpoints and TensorBoard events.
        resume: Continue the run in `run_dir`.
        start: An earlier result or run folder to begin from. The run keeps its kind of policy,
            unless `policy` is given.
        callbacks: Lightning callbacks. One epoch is one outer iteration.
        logger: Lightning loggers.
        goal: `"planner"` maximises the population's mean payoff, and compares the two answers.
        solver: `"auto"` takes the cheapest solver that can serve, which is the grid for most games
            of one or two coordinates. `"learner"` never takes the grid, and `"grid"` always does.
        continuous: Give the answer as the time step goes to 0, at the game's own steps. It solves
            finer games and extrapolates, and the error estimate then includes the time step.
        safe: Open `start` and the resumed run as `load` does. False trusts them to run any code.

    Raises:
        SettingError: An argument cannot be used.
        GameError: One of the game's functions breaks the interface.
        DivergenceError: Training has run away.
        RunError: The run folder cannot be read or written.

    >>> import mfgtorch as mfg
    >>> quiet = mfg.Settings(progress=False)
    >>> result = mfg.solve(mfg.LinearQuadratic(), mfg.EnhancedEntropy(1.0, 0.5), settings=quiet)
    >>> result.converged, round(result.gain, 2)
    (True, 1.01)
    """
    _check(game, entropy=entropy, algorithm=algorithm, policy=policy, optimizer=optimizer)
    _check(game, mean_field=mean_field, settings=settings, evaluate=evaluate)
    attached, folder = UserCallbacks.of(callbacks, logger), _folder(run_dir)
    saved = saved_config(folder) if resume and folder else None
    check_instance("safe", safe, bool, "true or false")
    policy = policy and euler_policy(policy)
    trust = Trust(safe, (policy_node(policy),) if policy else ())  # it may hold a function
    if resume and folder:
        trust.check_folder(folder, {})
    begun = _start(start, trust)
    check_choice("solver", solver, SOLVERS)
    if hasattr(policy, "layout") and begun is None and not resume:
        warn_caller(
            "policy= is only a template, so this trained policy starts afresh; to go on from it, "
            "pass its result as start="
        )
    if isinstance(policy, GridPolicy) and solver == "learner":
        remedy = "no learner trains it; pass its result as start=, or remove solver=learner"
        raise SettingError("policy", "GridPolicy", remedy)
    rule, settings = mean_field or SelfConsistent(), settings or Settings()
    evaluate, preferred = evaluate or Evaluation(), None
    if saved and solver == "auto":  # a run keeps the solver that it began with
        solver = completed(saved)["solver"]
    if entropy is None:
        entropy = saved_entropy(saved, trust) if saved else game.default_entropy()
        check_instance("entropy", entropy, *_KINDS["entropy"])
    check_contract(entropy)
    if algorithm is None and saved and saved["algorithm"]:
        trust.check({"algorithm": saved["algorithm"]})
        algorithm = instantiate("algorithm", saved["algorithm"], Algorithm)

    if algorithm:
        if policy is not None:
            raise SettingError("policy", type(policy).__name__, OWN_POLICY)
        method = by_algorithm()
    else:
        among = _candidates(solver, policy, begun, saved)
        if isinstance(policy, GridPolicy):
            policy = None
        elif policy is not None and among == "grid":
            raise SettingError("policy", type(policy).__name__, NOT_ON_GRID)
        if policy is None and among != "grid":
            preferred = _preferred_policy(game, begun, saved, continuous)
        tuned = (saved["optimizer"] if saved else optimizer) is not None
        options = options_of(evaluate, optimizer=tuned, start=begun, continuous=continuous)
        method = choose_solver(
            game, goal, settings, rule, solver=among, policy=policy, preferred=preferred,
            options=options, entropy=entropy,
        )  # fmt: skip
    if begun is None and saved and saved["start"] is not None:
        begun = Start(saved["start"], trust=trust)
    job = Job(
        thawed(game), entropy, method.policy, optimizer or method.optimizer, rule, settings, seed,
        goal, method.solver, evaluate, begun, solver_setting=solver, continuous=continuous,
        algorithm=algorithm,
    )  # fmt: skip
    result = _run(job, folder, resume, attached)
    _warn_of_verdict(result)
    return result


@plain_torch()
def solve_on_grid(
    game: Problem,
    entropy: Regulariser | None = None,
    *,
    settings: Settings | None = None,
    evaluate: Evaluation | None = None,
    run_dir: str | PathLike[str] | None = None,
    resume: bool = False,
    callbacks: Callback | Iterable[Callback] | None = None,
    logger: Logger | Iterable[Logger] | None = None,
    goal: str = "nash",
    continuous: bool = False,
    safe: bool = True,
) -> Result:
    """Compute a Nash equilibrium or a planner's optimum on a grid, over all action densities.

    The game may have up to two state and two action coordinates, and no common noise. It is
    `solve` with `solver="grid"`.

    >>> import mfgtorch as mfg
    >>> result = mfg.solve_on_grid(mfg.LinearQuadratic(), settings=mfg.Settings(progress=False))
    >>> result.converged, round(float(result.gain[0]), 3)
    (True, 0.689)
    """
    return solve(
        game, entropy, settings=settings, evaluate=evaluate, run_dir=run_dir, resume=resume,
        callbacks=callbacks, logger=logger, goal=goal, solver="grid", continuous=continuous,
        safe=safe,
    )  # fmt: skip


@plain_torch()
def load(run: str | PathLike[str], *, safe: bool = True, game: Problem | None = None) -> Trained:
    """Read the policy and mean field of a run folder or checkpoint, without the game's code.

    A finished run gives what its `result.json` reports, and any other its answer so far.

    A checkpoint can name any code, so by default only these are built: mfgtorch's policies, the
    modules of `torch.nn`, and policies and modules that your program has already imported. Any
    other name is refused. `safe=False` trusts the run, and imports and calls whatever it names.

    Action bounds that vary are part of the game's code. A grid's policy keeps a table of them, for
    the run's own crowd. Any other policy acts only if its `game` is given.
    """
    check_instance("run", run, str | PathLike, "the path of a run folder or a checkpoint")
    check_instance("safe", safe, bool, "true or false")
    trained = read_trained(Path(run).expanduser(), Trust(safe))
    if game is None:
        return trained
    _check(game)
    check_declarations(game)
    check_fit(trained.policy, games_of(game), "run")
    return replace(trained, policy=bound(trained.policy, games_of(game)))


@plain_torch()
def estimate_exploitability(
    game: Problem,
    entropy: Regulariser,
    policy: Any,
    *,
    players: int | None = None,
    settings: Settings | None = None,
    seed: int = 0,
) -> Interval:
    """Bound from below what one agent gains by deviating from `policy`.

    It is a trained or loaded one, or in a `Game` any table or function that `MeanFieldMDP` takes.
    The others are a continuum, or with `players` the rest of a finite game. Among several
    populations it is the largest of their gains. In an `Environment` no one agent can be given
    another policy, so there it is the estimate that `solve` reports.
    """
    _check(game, settings=settings)
    check_instance("entropy", entropy, *_KINDS["entropy"])
    check_contract(entropy)
    needs_operators = is_tsallis(entropy) or not isinstance(policy, Policy)
    if needs_operators and isinstance(game, Game | Populations):
        problem = MeanFieldMDP(game, entropy, settings=settings, seed=seed)
        if players is None:
            return problem.gain(policy)
        policy = problem.policy(policy)
    check_instance("policy", policy, *_KINDS["policy"])
    game, settings = thawed(game), settings or Settings()
    evaluate = Evaluation(players=() if players is None else (players,))
    rule, named = SelfConsistent(), not isinstance(policy, StepwisePolicy)
    preferred, options = (policy, Feature.OPTIMIZER) if named else (AutoPolicy(), NONE)
    among = "grid" if is_tsallis(entropy) else "learner"
    solver, template, method = choose_solver(
        game, "nash", settings, rule, solver=among, preferred=preferred, options=options
    )
    method = method and replace(method, step=AdamStep())  # one that always fits
    job = Job(game, entropy, template, method, rule, settings, seed, "nash", solver, evaluate)
    with plain_torch(settings.threads):
        check_fit(policy, games_of(game))
        policy = bound(copy.deepcopy(policy).to(settings.device), games_of(game))
        try:
            studies = studies_of(job.simulators(), policy, settings, seed, Hints())
            gains = [study.gain(players) for study in studies.values()]
            return max(gains, key=lambda gain: gain.estimate)
        except AllowanceError:
            remedy = "it leaves no room for this estimate; raise it"
            key = settings.evaluation_cap(policy.layout.steps)
            raise SettingError(key, getattr(settings, key), remedy) from None


@plain_torch()
def simulate(
    game: Problem,
    run: Result | Trained,
    *,
    agents: int = 1000,
    seed: int | None = None,
    steps: int | None = None,
) -> Any:
    """Simulate independent `agents` who follow the policy of `run` in its crowd.

    It returns `Trajectories`, or for a run of several populations a dict of them by name. An
    environment's agents are their own crowd. The `seed` is 0 unless given.

    In a game without an end they start in the stationary crowd, and play 100 `steps` unless that is
    given. Their last reward is then the discounted value of going on.

    >>> import mfgtorch as mfg
    >>> game = mfg.Cournot(N=4)
    >>> result = mfg.solve(game, settings=mfg.Settings(progress=False))
    >>> mfg.simulate(game, result, agents=100).states.shape
    torch.Size([5, 100, 1])
    """
    _check(game)
    check_instance("run", run, Result | Trained, "a Result, or a Trained from mfg.load")
    check_count("agents", agents)
    if seed is not None:
        check_count("seed", seed, least=0)
        if isinstance(game, BlackBox):
            warn_caller("a black box draws its own noise, so seed has no effect")
    check_declarations(game)
    if steps is not None:
        check_count("steps", steps)
        if not is_stationary(game):
            raise SettingError("steps", steps, "it is for a game with T = inf; remove it")
    games, own = games_of(game), run.mean_field.name
    if own in games and not run.populations:  # one population's part of a run
        games = {"": games[own]}
    check_fit(run.policy, games, "run")
    paths = {
        name: trajectories_of(
            games[name], part, agents, stream(seed or 0, "simulate", name or own), steps
        )
        for name, part in (run.populations or {"": run}).items()
    }
    return paths.get("", paths)


def _warn_of_verdict(result: Result) -> None:
    if not result.converged:
        warn_caller(f"the run has not converged, {_reason(result)}", ConvergenceWarning)
    elif result.anarchy and not result.anarchy.converged:
        both = result.anarchy
        other = both.planner if both.nash.converged else both.nash
        warn_caller(f"the other goal's run has not converged, {_reason(other)}", ConvergenceWarning)
    elif result.stable is False:
        warn_caller(f"this equilibrium is not stable: {UNSTABLE}", StabilityWarning)


def _reason(result: Result) -> str:
    return in_python(limitation(result))


def _check(game: object, **arguments: object) -> None:
    """Refuse an argument of the wrong kind. None asks for the default."""
    policy = arguments.get("policy")
    if isinstance(policy, nn.Module) and not isinstance(policy, Policy):
        remedy = "a network is not yet a policy; give mfg.NetworkPolicy(your_module)"
        raise SettingError("policy", type(policy).__name__, remedy)
    if isinstance(policy, Result | Trained):
        raise SettingError("policy", type(policy).__name__, "to go on from it, pass it as start=")
    for key, value in {"game": game, **arguments}.items():
        if value is not None or key == "game":
            check_instance(key, value, *_KINDS[key])


def _start(start: object, trust: Trust) -> Start | None:
    if start is None or isinstance(start, Start):
        return start
    if isinstance(start, str | PathLike):
        return Start(str(Path(start).expanduser().absolute()), trust=trust).read()
    check_instance("start", start, Result | Trained, "a Result, a Trained or a run folder")
    assert isinstance(start, Result | Trained)
    name = getattr(start, "run_dir", None) or NOT_SAVED
    return Start(
        str(name),
        Trained(euler_policy(start.policy), start.mean_field, start.config, start.supplements),
    )


def _candidates(
    solver: str, policy: Policy | None, start: Start | None, saved: dict[str, Any] | None
) -> str:
    """Narrow `solver=auto` down to the kind of policy that a run has begun with or starts from."""
    if solver != "auto":
        return solver
    if saved:
        return "grid" if saved["policy"]["_target_"] == target_of(GridPolicy) else "learner"
    earlier = policy or (start.trained.policy if start and start.trained else None)
    return "learner" if isinstance(earlier, AutoPolicy) else solver


def _preferred_policy(
    game: Problem, start: Start | None, saved: dict[str, Any] | None, continuous: bool
) -> Policy:
    """Return the start's kind of policy, or else the game's, or that of the `saved` config."""
    if (
        start
        and start.trained
        and not isinstance(start.trained.policy, GridPolicy | FunctionPolicy)
    ):
        return start.trained.policy
    # Policy gradient's cost grows with the square of the steps.
    policy = AutoPolicy() if start or continuous else game.default_policy()
    named = saved and saved["policy"]["_target_"] not in (AUTO_TARGET, target_of(DeepPolicy))
    return game.parametric_policy() if named and isinstance(policy, AutoPolicy) else policy


def _folder(run_dir: str | PathLike[str] | None) -> RunFolder | None:
    check_instance("run_dir", run_dir, str | PathLike | None, "the path of a folder")
    return None if run_dir is None else RunFolder(Path(run_dir).expanduser().absolute())


def _run(job: Job, folder: RunFolder | None, resume: bool, attached: UserCallbacks) -> Result:
    try:
        if folder is None:
            if resume:
                raise SettingError("resume", resume, "give the folder as run_dir, with resume=True")
            return run(job, describe(job), None, attached=attached)
        return _solve_in(folder, job, resume, attached)
    except Interrupted as stop:
        if stop.number == signal.SIGINT:
            raise KeyboardInterrupt from None
        raise SystemExit(stop.exit_code) from None


def _solve_in(folder: RunFolder, job: Job, resume: bool, attached: UserCallbacks) -> Result:
    if resume and not folder.has_own_config() and not folder.checkpoint.exists():
        raise RunError(f"resume=True: {folder.path} holds no run; check run_dir")
    with folder.locked():
        if not resume and folder.holds_work() and folder.has_own_config() and in_notebook():
            warn_caller(  # a cell has been run again
                f"the run in run_dir has moved to {folder.set_aside()}; to continue a run, pass "
                "resume=True"
            )
        if not resume and folder.holds_work():
            raise RunError(f"{folder.path} holds a run; pass resume=True or another run_dir")
        return run(job, describe(job), folder, folder.saved_checkpoint(), attached)
