"""What a solver is asked to do, and the features that it may support."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Flag, auto
from typing import Any, cast

from mfgtorch.entropy import Regulariser
from mfgtorch.equilibrium.rules import UpdateRule
from mfgtorch.equilibrium.settings import Settings
from mfgtorch.equilibrium.stopwatch import Stopwatch
from mfgtorch.games import Game, Problem, games_of
from mfgtorch.model import (
    Model,
    check_bounds_come_first,
    check_functions,
    check_quantiles_unread,
    probe_supports,
    with_bonus,
)
from mfgtorch.policies import Policy
from mfgtorch.simulation import GameSimulator, Simulator, opaque_simulator

FEWEST_SCENARIOS = 8  # from which a regression can tell how a value depends on the crowd's mean
# The share of the tolerance that each level is solved to, since first-order weights on two levels
# enlarge errors 2.2 times. A user's tolerance must be met, while a default may be missed a little.
_ASKED_SHARE, _USUAL_SHARE = 0.3, 0.5
_REFERENCE_SHARE = 0.1  # of the tolerance, for an answer that another is measured against
_SCENARIOS = 32  # of the common noise, by default
Conflict = tuple[bool, str, object, str]  # whether it holds, the key, its value and the remedy


class Feature(Flag):
    """A demand on the solver. Earlier members bind the choice of a solver more than later ones."""

    GAME = auto()
    BLACK_BOX = auto()
    ENVIRONMENT = auto()
    AUTO_POLICY = auto()
    DEEP_POLICY = auto()
    SMALL_NETWORK = auto()  # a named policy whose mean is a network
    NAMED_POLICY = auto()  # a normal law with parameters of its own, such as `LinearPolicy`
    POPULATIONS = auto()
    ACTION_BOUNDS = auto()
    PLANNER = auto()
    EXITS = auto()
    EVENTS = auto()  # switching or jumps
    FINITE_ACTIONS = auto()
    CIRCLE_ACTIONS = auto()
    STATIONARY = auto()  # a game without an end
    VARYING_BOUNDS = auto()  # of the action, by state or crowd
    PRICES = auto()
    COMMON_NOISE = auto()
    TSALLIS = auto()  # an entropy whose q is not 1
    OPTIMIZER = auto()
    FEW_SCENARIOS = auto()
    COMPILE = auto()
    UPDATE_RULE = auto()  # any but `SelfConsistent`
    INNER_STEPS = auto()
    SAMPLED = auto()  # actions that are drawn, in place of the relaxed dynamics
    DEVICE = auto()  # any but the CPU
    START = auto()
    CONTINUOUS = auto()  # an answer as the time step goes to 0
    GRID_REFERENCE = auto()  # a comparison with the grid's answer


RUN_OPTIONS = (
    Feature.INNER_STEPS | Feature.SAMPLED | Feature.DEVICE | Feature.START | Feature.CONTINUOUS
    | Feature.GRID_REFERENCE
)  # fmt: skip
# These need a Bellman backup.
BEYOND_NETWORKS = Feature.STATIONARY | Feature.VARYING_BOUNDS | Feature.PRICES
# A normal law whose variance depends on time alone cannot serve these.
BEYOND_NAMED_POLICIES = (
    Feature.POPULATIONS | Feature.ACTION_BOUNDS | Feature.PLANNER | Feature.EXITS
    | Feature.EVENTS | Feature.FINITE_ACTIONS | Feature.CIRCLE_ACTIONS | BEYOND_NETWORKS
)  # fmt: skip


@dataclass(frozen=True)
class Task:
    """The parts of a run that its solver reads. `policy` is a template, and is never trained."""

    problem: Problem
    entropy: Regulariser
    policy: Policy
    optimizer: Any  # policy gradient's `Optimizer`, or None
    mean_field: UpdateRule
    settings: Settings
    seed: int
    goal: str
    solver_setting: str = field(default="learner", kw_only=True)  # by which the solver was chosen
    continuous: bool = field(default=False, kw_only=True)  # whether it will be extrapolated
    is_reference: bool = field(default=False, kw_only=True)  # whether it will measure another run
    algorithm: Any = field(default=None, kw_only=True)  # an `Algorithm`, or None
    stopwatch: Stopwatch = field(default_factory=Stopwatch, kw_only=True, compare=False)

    def runs_out_of_time(self) -> bool:
        """Tell whether `max_seconds` rules out the work that would come next."""
        return self.stopwatch.cuts(self.settings.max_seconds)

    def sharpened(self, tolerance: float) -> float:
        """Return the error to train for.

        Extrapolation enlarges it, and adds one of its own. A reference must be more exact than
        what it measures.
        """
        if self.is_reference:
            return tolerance * _REFERENCE_SHARE
        share = _ASKED_SHARE if self.settings.tolerance else _USUAL_SHARE
        return tolerance * (share if self.continuous else 1.0)

    @property
    def planning(self) -> bool:
        """Whether the goal is the population's mean payoff."""
        return self.goal == "planner"

    @property
    def warm(self) -> bool:
        """Whether the run began from an earlier answer."""
        return False

    @property
    def taped(self) -> bool:
        """Whether autograd runs through the game."""
        return False

    def simulators(self, models: Mapping[str, Model] | None = None) -> dict[str, Simulator]:
        """Build each population's simulator, on checked `models` or on new ones."""
        problem, settings = self.problem, self.settings
        if simulator := opaque_simulator(problem, self.entropy, settings.device):
            simulator.usage.allowance = settings.max_trajectories or math.inf
            return {"": simulator}
        sampled, games = settings.actions == "sampled", games_of(problem).items()
        if not models:
            paid = {name: with_bonus(cast(Game, game), self.entropy) for name, game in games}
            models = {n: Model(game, sampled, settings.device, n) for n, game in paid.items()}
            check_functions(models, self.taped)
            check_bounds_come_first(models)
            if self.planning:
                check_quantiles_unread(models)
            probe_supports(models)
        return {
            name: GameSimulator(model, self.entropy, scenarios, settings.compile)
            for name, model in models.items()
            for scenarios in [settings.scenarios or (_SCENARIOS if model.common_dim else 1)]
        }
