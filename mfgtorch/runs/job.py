"""Everything that defines a run, checked as a whole."""

from dataclasses import dataclass

from mfgtorch.entropy import Entropy
from mfgtorch.errors import SettingError, check_count, check_instance
from mfgtorch.estimators import PathwiseEstimator, SphereEstimator
from mfgtorch.evaluation.options import Evaluation
from mfgtorch.games.base import Game, Problem
from mfgtorch.games.black_box import BlackBox
from mfgtorch.grid.reach import check_reach
from mfgtorch.policies import AutoPolicy, GridPolicy, Policy, StepwisePolicy
from mfgtorch.runs.limits import check_limits
from mfgtorch.runs.trained import Start
from mfgtorch.simulation.black_box import BlackBoxSimulator
from mfgtorch.simulation.checks import check_functions, check_sizes
from mfgtorch.simulation.simulator import GameSimulator, Simulator
from mfgtorch.training.optimizer import Optimizer
from mfgtorch.training.rules import SelfConsistent, UpdateRule
from mfgtorch.training.settings import Settings
from mfgtorch.training.steps import NaturalStep, NewtonStep

NOT_ON_GRID = "solver=grid has no use for it; remove it, or use the learner"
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


def needs_gradients(game: Problem, settings: Settings) -> bool:
    """Whether `settings` rule out `policy=auto`."""
    return any(broken for broken, *_ in _against_auto(game, settings))


def default_optimizer(game: Problem, policy: Policy) -> Optimizer | None:
    """The one that suits `policy`."""
    if isinstance(policy, StepwisePolicy):
        return None
    if isinstance(game, BlackBox):
        return Optimizer.black_box()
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
    optimizer: Optimizer | None  # None for an `AutoPolicy` and on the grid
    mean_field: UpdateRule
    settings: Settings
    evaluate: Evaluation
    seed: int
    start: Start | None = None

    def __post_init__(self) -> None:
        check_instance(
            "model", self.model, Game | BlackBox, "an instance of a Game or BlackBox subclass"
        )
        _check_complete(self.policy)
        check_count("seed", self.seed, least=0)
        check_sizes(self.model)
        if self.on_grid:
            check_reach(self.model, "solver", "use the learner, solver=learner")
        elif self.evaluate.reference:
            check_reach(self.model, "evaluate.reference", "remove it, and the learner runs alone")
        players, warm = max(self.evaluate.players, default=0), self.start is not None
        check_limits(self.model, self.policy, self.optimizer, self.settings, players, warm)
        for broken, key, value, remedy in self._off_grid() if self.on_grid else self._conflicts():
            if broken:
                raise SettingError(key, value, remedy)

    @property
    def on_grid(self) -> bool:
        """Whether the grid solver takes the place of a learner."""
        return isinstance(self.policy, GridPolicy)

    @property
    def pathwise(self) -> bool:
        """Whether autograd runs through the game."""
        return isinstance(self.optimizer and self.optimizer.estimator, PathwiseEstimator)

    def simulator(self) -> Simulator:
        """A simulator of the game, whose functions have passed their check."""
        game, settings = self.model, self.settings
        if isinstance(game, BlackBox):
            return BlackBoxSimulator(game, self.entropy, settings.device)
        assert isinstance(game, Game)
        simulator = GameSimulator(
            game,
            self.entropy,
            scenarios=_scenarios(game, settings),
            sampled=settings.actions == "sampled",
            compiled=settings.compile,
            device=settings.device,
        )
        check_functions(simulator.dynamics, self.pathwise)
        return simulator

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

    def _conflicts(self) -> list[Conflict]:
        settings, method, opaque = self.settings, self.optimizer, isinstance(self.model, BlackBox)
        auto = isinstance(self.policy, AutoPolicy)
        shared: list[Conflict] = [
            (
                (settings.scenarios or 1) > 1 and not getattr(self.model, "common_dim", 0),
                "scenarios", settings.scenarios, "this game has no common noise; remove it",
            ),
            (
                auto and opaque,
                "policy", "auto", "it calls a Game's functions; give a black box policy=linear",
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
                opaque and not isinstance(method.estimator, SphereEstimator),
                "optimizer", type(method.estimator).__name__,
                "a black box shares neither noise nor gradients; use optimizer=black_box",
            ),
            (
                opaque and settings.compile,
                "compile", "true", "a black box runs its own loop; remove the setting",
            ),
            (
                opaque and settings.actions != "relaxed",
                "actions", settings.actions, "a black box decides this; remove the setting",
            ),
            (
                opaque and bool(self.evaluate.players),
                "evaluate.players", list(self.evaluate.players), "needs a Game, not a black box",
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
