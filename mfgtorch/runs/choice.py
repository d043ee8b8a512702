"""The one place where a run's solver is chosen, from the features that each solver supports."""

from functools import reduce
from operator import or_
from typing import NamedTuple

from mfgtorch.algorithms.solver import AlgorithmSolver, UpdateRuleSolver
from mfgtorch.entropy import NoEntropy, Regulariser, has_bonus, is_tsallis
from mfgtorch.equilibrium import (
    BEYOND_NAMED_POLICIES,
    FEWEST_SCENARIOS,
    Feature,
    SelfConsistent,
    Settings,
    Solver,
    UpdateRule,
    is_weighted_mean,
)
from mfgtorch.evaluation.options import Evaluation
from mfgtorch.games import (
    BlackBox,
    Environment,
    Game,
    Populations,
    Problem,
    games_of,
    is_stationary,
)
from mfgtorch.model import (
    check_declarations,
    counts_of,
    event_functions,
    exit_cause,
    fixed_bounds,
    has_varying_bounds,
    price_box,
    spaces_of,
)
from mfgtorch.policies import (
    AutoPolicy,
    DeepPolicy,
    GridPolicy,
    NetworkPolicy,
    NeuralPolicy,
    Policy,
    StepwisePolicy,
)
from mfgtorch.solvers.fitted_q.solver import FittedQSolver
from mfgtorch.solvers.fitted_value.solver import FittedValueSolver
from mfgtorch.solvers.fitted_value.stationary import StationaryFittedSolver
from mfgtorch.solvers.grid.reach import why_no_grid
from mfgtorch.solvers.grid.solver import GridSolver
from mfgtorch.solvers.policy_gradient.network.solver import NetworkSolver
from mfgtorch.solvers.policy_gradient.optimizer import Optimizer
from mfgtorch.solvers.policy_gradient.solver import PolicyGradient

SOLVERS = ("auto", "learner", "grid")  # the values of the `solver` setting
# Of equally good ones the first is taken.
LEARNERS: tuple[type[Solver], ...] = (
    FittedValueSolver, FittedQSolver, NetworkSolver, PolicyGradient,
)  # fmt: skip
_PLAIN = NoEntropy()
NONE = Feature(0)
_NAMED = Feature.NAMED_POLICY | Feature.SMALL_NETWORK


class Method(NamedTuple):
    """A solver, with the policy that it learns and the optimizer that it takes by default."""

    solver: type[Solver]
    policy: Policy
    optimizer: Optimizer | None


def choose_solver(
    problem: Problem,
    goal: str,
    settings: Settings,
    rule: UpdateRule,
    *,
    solver: str = "auto",
    policy: Policy | None = None,
    preferred: Policy | None = None,
    options: Feature = NONE,
    entropy: Regulariser = _PLAIN,
) -> Method:
    """Choose the solver that lacks the least of what the run demands, the most binding first.

    A given `policy` is such a demand, and so are the `options`. The `preferred` policy gives way to
    all of them. If the best solver still lacks something, `Job` refuses that by name.
    """
    demands = demands_of(problem, goal, settings, rule, entropy)
    demanded = reduce(or_, demands, _kind_of(policy) | options)
    is_beyond = demanded & BEYOND_NAMED_POLICIES or reshapes_laws(entropy)
    if is_beyond and _kind_of(preferred) & _NAMED:
        preferred = None
    mixes = Feature.UPDATE_RULE in demanded and is_weighted_mean(rule)
    grid = UpdateRuleSolver if mixes else GridSolver
    if solver == "auto":
        named = _kind_of(preferred) & (_NAMED | Feature.DEEP_POLICY)
        begun = isinstance(policy, GridPolicy)  # a run that has begun on the grid stays there
        # A rule mixes tables, and a table only approximates real actions.
        inexact = mixes and not all(counts_of(g, "action") for g in games_of(problem).values())
        lacking = demanded & ~grid.supports
        serves = begun or not (lacking or named or inexact or why_no_grid(problem))
        solver = "grid" if serves else "learner"

    def lacks(candidate: type[Solver]) -> list[bool]:
        lacking = demanded & ~candidate.supports
        unsuited = _kind_of(preferred) & ~candidate.supports
        return [*(feature in lacking for feature in Feature), bool(unsuited)]

    chosen = grid if solver == "grid" else min(LEARNERS, key=lacks)
    if chosen is FittedValueSolver and Feature.STATIONARY in demanded:
        chosen = StationaryFittedSolver
    if policy is None:
        suits = not _kind_of(preferred) & ~chosen.supports
        policy = preferred if preferred and suits else chosen.default_policy(problem)
    if chosen is NetworkSolver and type(policy) is NeuralPolicy:
        policy = policy.deepened() or policy
    return Method(chosen, policy, chosen.default_optimizer(problem, policy))


def by_algorithm() -> Method:
    """Return the method of a run that has an `Algorithm`, which makes its own policy."""
    return Method(AlgorithmSolver, GridPolicy(), None)


def options_of(
    evaluate: Evaluation,
    *,
    optimizer: object = None,
    start: object = None,
    continuous: bool = False,
) -> Feature:
    """Return what a run's `evaluate` settings, and any of these options, ask of its solver."""
    asked = {
        Feature.GRID_REFERENCE: evaluate.reference,
        Feature.OPTIMIZER: optimizer,
        Feature.START: start,
        Feature.CONTINUOUS: continuous,
    }
    return reduce(or_, filter(asked.get, asked), NONE)


def reshapes_laws(entropy: Regulariser) -> bool:
    """Tell whether the best laws may have another form than a game's own policy was made for."""
    return has_bonus(entropy) or is_tsallis(entropy)


def demands_of(
    problem: Problem, goal: str, settings: Settings, rule: UpdateRule, entropy: Regulariser
) -> dict[Feature, tuple[str, object]]:
    """Return the features that a game and its settings need, each with the key that asks for it."""
    common = any(getattr(game, "common_dim", 0) for game in games_of(problem).values())
    few = common and (settings.scenarios or FEWEST_SCENARIOS) < FEWEST_SCENARIOS
    kind = Feature.BLACK_BOX if isinstance(problem, BlackBox) else Feature.GAME
    kind = Feature.ENVIRONMENT if isinstance(problem, Environment) else kind
    model = ("model", type(problem).__name__)
    rows: list[tuple[object, Feature, tuple[str, object]]] = [
        (True, kind, model),
        *((cause, feature, model) for feature, cause in _causes(problem, goal).items()),
        (common, Feature.COMMON_NOISE, model),
        (is_tsallis(entropy), Feature.TSALLIS, ("q", entropy.q)),
        (few, Feature.FEW_SCENARIOS, ("scenarios", settings.scenarios)),
        (settings.compile, Feature.COMPILE, ("compile", "true")),
        (rule != SelfConsistent(), Feature.UPDATE_RULE, ("mean_field", type(rule).__name__)),
        (settings.inner_steps, Feature.INNER_STEPS, ("inner_steps", settings.inner_steps)),
        (settings.actions == "sampled", Feature.SAMPLED, ("actions", settings.actions)),
        (settings.device != "cpu", Feature.DEVICE, ("device", settings.device)),
    ]
    return {feature: setting for needed, feature, setting in rows if needed}


def beyond_named_policies(problem: Problem, goal: str) -> str | None:
    """Name what rules out every policy but `auto` and the grid's, if anything does."""
    return next(filter(None, _causes(problem, goal).values()), None)


def _causes(problem: Problem, goal: str) -> dict[Feature, str | None]:
    if isinstance(problem, Game | Populations):
        check_declarations(problem)
    games = games_of(problem).values()
    events = [name for game in games for name in event_functions(game)]
    chooses = any(counts_of(game, "action") for game in games)
    turns = any(isinstance(game, Game) and spaces_of(game)[1].periods for game in games)
    varying = any(map(has_varying_bounds, games))
    shared = {
        Feature.EVENTS: events[0] if events else None,
        Feature.FINITE_ACTIONS: "Finite actions" if chooses else None,
        Feature.CIRCLE_ACTIONS: "a Circle action" if turns else None,
        Feature.STATIONARY: "T = inf"
        if isinstance(problem, Game | Populations) and is_stationary(problem)
        else None,
        Feature.VARYING_BOUNDS: "action_bounds that vary" if varying else None,
        Feature.PRICES: "a price_space" if price_box(problem) else None,
    }
    if isinstance(problem, Populations):
        return {Feature.POPULATIONS: "several populations", **shared}
    bounded = any("action_bounds" in fixed_bounds(game) for game in games)
    plans = goal == "planner" and isinstance(problem, Game)
    return {
        Feature.ACTION_BOUNDS: "action_bounds" if bounded else None,
        Feature.PLANNER: "goal=planner" if plans else None,
        Feature.EXITS: exit_cause(problem),
        **shared,
    }


def _kind_of(policy: Policy | None) -> Feature:
    if isinstance(policy, AutoPolicy):
        return Feature.AUTO_POLICY
    if isinstance(policy, DeepPolicy):
        return Feature.DEEP_POLICY
    if isinstance(policy, NeuralPolicy | NetworkPolicy):
        return Feature.SMALL_NETWORK
    return NONE if isinstance(policy, StepwisePolicy | None) else Feature.NAMED_POLICY
