"""Everything that defines a run, checked as a whole."""

import math
from dataclasses import dataclass

from mfgtorch.entropy import Entropy
from mfgtorch.errors import SettingError, check_choice, check_count, check_instance
from mfgtorch.estimators import PathwiseEstimator, SphereEstimator
from mfgtorch.evaluation.options import Evaluation
from mfgtorch.games.base import Game, Problem
from mfgtorch.games.black_box import BlackBox
from mfgtorch.games.declarations import check_declarations
from mfgtorch.games.environment import Environment
from mfgtorch.games.populations import Populations, games_of
from mfgtorch.games.traits import box_of, leaving
from mfgtorch.grid.reach import check_reach
from mfgtorch.policies import AutoPolicy, GridPolicy, Policy, StepwisePolicy
from mfgtorch.runs.limits import check_limits
from mfgtorch.runs.trained import Start
from mfgtorch.simulation.black_box import BlackBoxSimulator
from mfgtorch.simulation.checks import check_functions
from mfgtorch.simulation.environment import EnvironmentSimulator
from mfgtorch.simulation.joint import JointSimulator
from mfgtorch.simulation.simulator import GameSimulator, Simulator
from mfgtorch.training.observed.budget import least_of
from mfgtorch.training.optimizer import Optimizer
from mfgtorch.training.rules import SelfConsistent, UpdateRule
from mfgtorch.training.settings import TRAINING_SHARE, Settings
from mfgtorch.training.steps import NaturalStep, NewtonStep

NOT_ON_GRID = "solver=grid has no use for it; remove it, or use the learner"
GOALS = ("nash", "planner")
_SCENARIOS = 32
_FEWEST_SCENARIOS = 8  # from which sweeps can tell how a value depends on the crowd's mean


Conflict = tuple[bool, str, object, str]  # whether it holds, the key, its value and the remedy


def _scenarios(game: Problem, settings: Settings) -> int:
    return settings.scenarios or (_SCENARIOS if getattr(game, "common_dim", 0) else 1)


def _against_auto(game: Problem, settings: Settings) -> list[Conflict]:
    common = bool(getattr(game, "common_dim", 0))
    return [
        (
            settings.compile,
            "compile", "true", "policy=auto has no rollouts to compile; remove the setting",
        ),
        (
            common and _scenarios(game, settings) < _FEWEST_SCENARIOS,
            "scenarios", settings.scenarios,
            f"policy=auto needs at least {_FEWEST_SCENARIOS}; raise it, or use policy=linear",
        ),
    ]  # fmt: skip


def needs_gradients(game: Problem, settings: Settings, rule: UpdateRule) -> bool:
    """Whether `settings` or `rule` rule out `policy=auto`, and a black box's own learner."""
    believes = isinstance(game, BlackBox) and rule.remembers
    return believes or any(broken for broken, *_ in _against_auto(game, settings))


def needs_sweeps(game: Problem, goal: str) -> str | None:
    """What rules out every learner but that of `policy=auto`, if anything does."""
    if isinstance(game, Populations):
        return "several populations"
    if isinstance(game, Game):
        check_declarations(game)
    if box_of(game, "action_bounds"):
        return "action_bounds"
    return "goal=planner" if goal == "planner" and isinstance(game, Game) else leaving(game)


def default_optimizer(game: Problem, policy: Policy, gradients: bool = False) -> Optimizer | None:
    """The one that suits `policy`. A black box has none, unless `gradients` are asked for."""
    if isinstance(policy, StepwisePolicy):
        return None
    if isinstance(game, BlackBox | Environment):
        return Optimizer.black_box() if gradients and isinstance(game, BlackBox) else None
    return Optimizer() if policy.linear else Optimizer.pathwise()


def _check_complete(policy: Policy) -> None:
    kind, names = type(policy), ("shapes", "draw", "plan_from", "mean")
    missing = [name for name in names if getattr(kind, name) is getattr(Policy, name)]
    if missing and not isinstance(policy, StepwisePolicy):
        remedy = f"it lacks {', '.join(missing)}; for a network of your own, use NetworkPolicy"
        raise SettingError("policy", kind.__name__, remedy)


@dataclass(frozen=True)
class Job:
    """The parts of a run. Building one refuses any that do not fit together."""

    model: Problem
    entropy: Entropy
    policy: Policy
    optimizer: Optimizer | None  # None for an `AutoPolicy`, on the grid, and to learn by observing
    mean_field: UpdateRule
    settings: Settings
    evaluate: Evaluation
    seed: int
    start: Start | None = None
    goal: str = "nash"

    def __post_init__(self) -> None:
        check_instance(
            "model",
            self.model,
            Game | BlackBox | Environment | Populations,
            "an instance of a Game or BlackBox subclass, or an Environment",
        )
        _check_complete(self.policy)
        check_count("seed", self.seed, least=0)
        check_choice("goal", self.goal, GOALS)
        check_declarations(self.model)
        if self.on_grid:
            check_reach(self.model, "solver", "use the learner, solver=learner")
        elif self.evaluate.reference:
            check_reach(self.model, "evaluate.reference", "remove it, and the learner runs alone")
        players, warm = max(self.evaluate.players, default=0), self.start is not None
        for name, game in games_of(self.model).items():
            check_limits(game, self.policy, self.optimizer, self.settings, players, warm, name)
        own = self._off_grid() if self.on_grid else self._conflicts()
        budget = self.settings.max_trajectories
        remedy = "it is for a black box or an environment; cap a game with max_transitions"
        own.append((budget is not None and not self.opaque, "max_trajectories", budget, remedy))
        for broken, key, value, remedy in [*self._unplannable(), *self._beyond_gradients(), *own]:
            if broken:
                raise SettingError(key, value, remedy)

    @property
    def on_grid(self) -> bool:
        """Whether the grid solver takes the place of a learner."""
        return isinstance(self.policy, GridPolicy)

    @property
    def opaque(self) -> bool:
        """Whether the problem is a simulator that owns its noise."""
        return isinstance(self.model, BlackBox | Environment)

    @property
    def planning(self) -> bool:
        """Whether the goal is the population's mean payoff."""
        return self.goal == "planner"

    @property
    def compares_goals(self) -> bool:
        """Whether the game is solved for the other goal too."""
        return self.planning if self.evaluate.anarchy is None else self.evaluate.anarchy

    @property
    def pathwise(self) -> bool:
        """Whether autograd runs through the game."""
        return isinstance(self.optimizer and self.optimizer.estimator, PathwiseEstimator)

    def simulator(self) -> Simulator:
        """A simulator of the game, whose functions have passed their check."""
        game, settings = self.model, self.settings
        if isinstance(game, BlackBox | Environment):
            opaque = (
                BlackBoxSimulator(game, self.entropy, settings.device)
                if isinstance(game, BlackBox)
                else EnvironmentSimulator(game, self.entropy, settings.device)
            )
            opaque.allowance = settings.max_trajectories or math.inf
            return opaque
        parts = {
            name: GameSimulator(
                own,
                self.entropy,
                scenarios=_scenarios(own, settings),
                sampled=settings.actions == "sampled",
                compiled=settings.compile,
                device=settings.device,
            )
            for name, own in games_of(game).items()
            if isinstance(own, Game)
        }
        simulator = JointSimulator(parts) if len(parts) > 1 else parts[""]
        for part in parts.values():
            check_functions(part.dynamics, self.pathwise)
        return simulator

    def _unplannable(self) -> list[Conflict]:
        """What no planner can be found for."""
        if not (self.planning or self.compares_goals):
            return []
        key = ("goal", "planner") if self.planning else ("evaluate.anarchy", "true")
        return [
            (
                self.opaque,
                *key, "a planner differentiates a Game's functions, and this is a black box",
            ),
            (
                isinstance(self.model, Populations),
                *key, "a planner for several populations would need weights for them; remove it",
            ),
            (
                self.entropy.lambda_ce > 0,
                *key, "a planner can raise the cross-entropy without bound; use entropy=se",
            ),
        ]  # fmt: skip

    def _beyond_gradients(self) -> list[Conflict]:
        """The games and goals that need sweeps or a grid."""
        cause, auto = needs_sweeps(self.model, self.goal), isinstance(self.policy, StepwisePolicy)
        if cause is None:
            return []
        estimator = type(self.optimizer and self.optimizer.estimator).__name__
        return [
            (
                not auto,
                "policy", type(self.policy).__name__,
                f"its learner cannot handle {cause}; use policy=auto, with no optimizer settings",
            ),
            (
                self.optimizer is not None,
                "optimizer", estimator, f"it cannot handle {cause}; remove the optimizer settings",
            ),
        ]  # fmt: skip

    def _off_grid(self) -> list[Conflict]:
        """The settings that only a learner reads."""
        remedy, settings = NOT_ON_GRID, self.settings
        given = {
            key: getattr(settings, key) for key in ("inner_steps", "scenarios", "compile", "device")
        }
        return [
            *(
                (value != getattr(Settings, key), key, value, remedy)
                for key, value in given.items()
            ),
            (
                self.mean_field != SelfConsistent(),
                "mean_field",
                type(self.mean_field).__name__,
                remedy,
            ),
            (bool(self.evaluate.reference), "evaluate.reference", "grid", remedy),
            (self.start is not None, "start", self.start and self.start.name, remedy),
        ]

    def _against_simulator(self) -> list[Conflict]:
        settings, method, played = (
            self.settings,
            self.optimizer,
            isinstance(self.model, Environment),
        )
        kind, players = "an environment" if played else "a black box", self.evaluate.players
        estimator = type(method and method.estimator).__name__
        unit = self.model.agents if isinstance(self.model, Environment) else 1
        least = math.ceil(least_of(unit) / TRAINING_SHARE)
        return [
            (
                (settings.max_trajectories or least) < least,
                "max_trajectories", settings.max_trajectories,
                f"one step of learning needs more; give at least {least}",
            ),
            (
                played and method is not None,
                "optimizer", estimator, "an environment has a learner of its own; remove it",
            ),
            (
                method is not None and not isinstance(method.estimator, SphereEstimator),
                "optimizer", estimator,
                "a black box shares neither noise nor gradients; remove it, or use "
                "optimizer=black_box",
            ),
            (settings.compile, "compile", "true", f"{kind} runs its own loop; remove the setting"),
            (
                settings.actions != "relaxed",
                "actions", settings.actions, f"{kind} decides this; remove the setting",
            ),
            (bool(players), "evaluate.players", list(players), f"needs a Game, not {kind}"),
            (
                method is None and self.mean_field.remembers,
                "mean_field", type(self.mean_field).__name__,
                "here each round makes its own crowd; remove the setting",
            ),
            (
                method is None and not self.entropy.total,
                "lambda_se", 0, f"{kind} is learned by exploring, so give a small temperature",
            ),
            (
                played and self.evaluate.time_step,
                "evaluate.time_step", "true", "an environment's steps are its own; remove it",
            ),
            (
                self.evaluate.time_step and settings.max_trajectories is not None,
                "evaluate.time_step", "true",
                "its second run would pass max_trajectories; remove one",
            ),
        ]  # fmt: skip

    def _conflicts(self) -> list[Conflict]:
        settings, method = self.settings, self.optimizer
        auto = isinstance(self.policy, AutoPolicy)
        shared: list[Conflict] = [
            (
                (settings.scenarios or 1) > 1 and not getattr(self.model, "common_dim", 0),
                "scenarios", settings.scenarios, "this game has no common noise; remove it",
            ),
            (
                auto and method is not None,
                "policy", "auto",
                "it has a learner of its own; remove the optimizer settings, or use policy=linear",
            ),
            (
                self.start is not None and self.evaluate.time_step,
                "evaluate.time_step", "true",
                "the finer game cannot take the start, so it may end elsewhere; remove one",
            ),
            *(self._against_simulator() if self.opaque else []),
            *(_against_auto(self.model, settings) if auto else []),
        ]  # fmt: skip
        if method is None:
            return shared
        newton, natural = isinstance(method.step, NewtonStep), isinstance(method.step, NaturalStep)
        return [
            *shared,
            (
                self.start is not None and method.restart,
                "optimizer.restart", "true", "it would discard the start; remove one of the two",
            ),
            (
                newton and not self.policy.linear,
                "optimizer/step", "newton",
                "a neural policy needs optimizer=pathwise or optimizer/step=natural",
            ),
            (
                natural and not self.entropy.total,
                "optimizer/step", "natural", "needs a temperature above 0; use optimizer/step=adam",
            ),
            (
                method.step.self_scaling and self.policy.variance_name != "log_variance",
                "policy.logarithmic", "false", "needs optimizer/step=sgd or optimizer/step=adam",
            ),
        ]  # fmt: skip
