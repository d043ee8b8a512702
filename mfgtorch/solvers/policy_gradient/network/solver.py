"""Policy gradient's route for networks, as a solver. One inner step is many gradient steps."""

import copy
import math
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from mfgtorch.equilibrium import (
    LOOSEST_TOLERANCE,
    Assessment,
    Feature,
    Hints,
    Limit,
    Solver,
    Task,
    WarmStart,
    tolerance_of,
)
from mfgtorch.errors import DivergenceError
from mfgtorch.policies import DeepPolicy, Layout, Policy, policies_of
from mfgtorch.population import MeanField
from mfgtorch.randomness import stream
from mfgtorch.simulation import GameSimulator, Simulator, models_of
from mfgtorch.simulation.batches import Size
from mfgtorch.simulation.lookahead import Lookahead, worst_of
from mfgtorch.simulation.walk import act_of, walked_flow
from mfgtorch.solvers.policy_gradient.network.pilots import Pilots
from mfgtorch.solvers.policy_gradient.network.trainer import Trainer, memory_of
from mfgtorch.solvers.policy_gradient.network.tuning import TUNING
from mfgtorch.storage.records import State
from mfgtorch.storage.solver_states import CHECK

NOT_NORMAL = Limit(
    "policy_class",
    "the best law is far from a normal one with independent coordinates; lower the temperature, "
    "or use policy=auto with solver=learner",
)
_OTHER_ROUTE = "a network that tunes itself has no use for it; remove it, or use solver=learner"


class Check(NamedTuple):
    """The worst of the populations' error estimates, after so many gradient `steps`."""

    steps: int
    bound: float
    likely: float
    value: float
    shape: float


class NetworkSolver(Solver):
    """Trains through simulated paths, and looks ahead now and then to see how far it has come."""

    name, state_name = "policy_gradient", "network"
    differentiates, alternative = True, "policy=auto with solver=learner"
    simulates_value = True
    advice = "Keep the game's functions and their gradients finite wherever agents can go"
    supports = (
        Feature.GAME | Feature.DEEP_POLICY | Feature.SMALL_NETWORK | Feature.POPULATIONS
        | Feature.ACTION_BOUNDS | Feature.PLANNER | Feature.COMMON_NOISE | Feature.DEVICE
        | Feature.START | Feature.CONTINUOUS | Feature.GRID_REFERENCE
    )  # fmt: skip
    remedies: ClassVar = dict.fromkeys(Feature, _OTHER_ROUTE) | {
        Feature.EXITS: "autograd cannot see agents leave; use policy=auto",
        Feature.EVENTS: "autograd cannot see agents switch or jump; use policy=auto",
        Feature.FINITE_ACTIONS: "a network has no law of Finite actions; use policy=auto",
        Feature.CIRCLE_ACTIONS: "a network's angle cannot wind round a Circle; use policy=auto",
        Feature.STATIONARY: "a network needs a finite T; use policy=auto",
        Feature.VARYING_BOUNDS: "a network needs fixed action_bounds; use policy=auto",
        Feature.PRICES: "a network cannot find prices; use policy=auto",
    }
    simulators: Mapping[str, GameSimulator]

    def __init__(self, task: Task, simulators: Mapping[str, Simulator], policy: Policy) -> None:
        super().__init__(task, simulators, policy)
        parts = (self.entropy, policy, self.usage, task.planning, self.settings.particles)
        self.ascent = Trainer(models_of(simulators), *parts)
        self.checks: list[Check] = []
        self.payoffs = dict.fromkeys(simulators, math.nan)
        self.copies: dict[str, Policy] = {}  # as attributes, their weights would count as its own

    def begin(self, start: WarmStart | None) -> None:
        self.ascent.beliefs = {} if start else self.initial_beliefs
        pilots = Pilots(self.ascent, stream(self.seed, "pilots"))
        if start and self._can_continue(start.policy):
            self.ascent.iterate.load_state_dict(start.policy.state_dict())
            pilots.as_it_is()
        else:
            pilots.from_scratch(start.policy if start else None)
        self._keep_answer()
        self.believe(self.population(stream(self.seed, "population", 0)))

    def training_step(self, batch: object, index: int) -> None:
        payoffs = self.ascent.run(
            TUNING.steps_per_iteration, stream(self.seed, "paths", self.steps)
        )
        self.ascent.beliefs = {}  # only the first outer iteration responds to those
        if self.ascent.pace.blow_ups > TUNING.most_blow_ups:
            raise DivergenceError("the payoff's gradient is not finite, however short the steps")
        self.payoffs, self.steps = payoffs or self.payoffs, self.steps + 1
        self.step_optimizer()

    def population(
        self, generator: torch.Generator, previous: MeanField | None = None, lagged: bool = False
    ) -> MeanField:
        scenarios = next(iter(self.simulators.values())).scenarios
        size = Size(scenarios, max(2, math.ceil(self.settings.particles / scenarios)))
        self.usage.count(particles=size.paths * len(self.simulators))
        (batch,) = self.ascent.batches(size, 1, generator, white=True)
        return walked_flow(self.ascent.walkers, self.policy, batch)

    def end_iteration(self, field: MeanField, gap: Tensor) -> Assessment:
        self._keep_answer()
        self.believe(field)
        steps, checks = self.steps * TUNING.steps_per_iteration, self.checks
        if steps >= self._next_check() and not self.is_annealed:
            early = bool(checks) and steps < TUNING.check_growth * checks[-1].steps
            checks.append(self._check(steps))
            if not early and self._stalled(1):
                pace = self.ascent.pace
                pace.doublings = min(pace.doublings + 1, TUNING.most_doublings)
        return Assessment(checks[-1].bound if checks and checks[-1].bound < math.inf else None)

    def believe(self, field: MeanField) -> None:
        for name, part in policies_of(self.copies["answer"]).items():
            self.simulators[name].calibrate(part, field.of(name))
        self.field = field

    def on_temperature_change(self) -> None:
        self.ascent.regularise(self.entropy)
        self.checks = []

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """Return one that does nothing, for Lightning to count. `ascent` has the real one."""
        return torch.optim.SGD(self.policy.parameters(), lr=0.0)

    def value(self, population: str = "") -> float:
        return self.payoffs[population]

    def answer(self) -> Policy:
        return copy.deepcopy(self.copies["answer"])

    def hints(self) -> Hints:
        return Hints(flow=self.field)

    def default_tolerance(self) -> float | None:
        """The bound is often mostly its own noise, so the likely error is what has to be small."""
        small = self.checks and self.checks[-1].likely <= self._aim(self._effort)
        return self.settings.bar if small else None

    def may_stop(self) -> bool:
        """Keep a margin, since the verdict rests on another estimate."""
        return self.within(TUNING.margin * self.settings.bar)

    def exhausted(self) -> str | None:
        settings = self.settings
        if settings.outer_iterations is None and settings.max_transitions is None:
            stuck = self._stalled(TUNING.most_doublings + 1) or self._too_noisy
            if stuck or self._effort >= TUNING.most_effort or self.stall():
                return "capacity"
        return self.reached()

    def stall(self) -> str | None:
        shapes = [check.shape for check in self.checks[-2:]]
        if len(shapes) == 2 and min(shapes) > TUNING.margin * self.settings.bar:
            return "the best law is not normal"
        return None

    def limit(self, tolerance: float) -> Limit | None:
        if self.checks and self.checks[-1].shape > 0.7 * min(self.checks[-1].bound, 2 * tolerance):
            return NOT_NORMAL
        if self.exhausted() != "capacity":
            return None
        if self._too_noisy:
            return Limit("noise", f"the check is too noisy for this game; use {self.alternative}")
        if self._stalled(2):
            return Limit("policy_class", "the error has stopped falling; raise policy.width")
        return Limit("budget", "set outer_iterations, to train for longer")

    def save_state(self) -> State:
        checks = [CHECK.dump(check) for check in self.checks]
        return {"trainer": self.ascent.save_state(), "checks": checks, "payoffs": self.payoffs}

    def load_state(self, state: State) -> None:
        self.ascent.regularise(self.entropy)
        self.ascent.load_state(state["trainer"])
        self.checks = [CHECK.parse(Check, check) for check in state["checks"]]
        self.payoffs = state["payoffs"]
        self._keep_answer()

    @classmethod
    def default_policy(cls, problem: object) -> Policy:
        return DeepPolicy()

    @staticmethod
    def memory(task: Task, layout: Layout, sizes: Mapping[str, int]) -> dict[str, int]:
        return {"policy": memory_of(layout, sizes)}

    def _keep_answer(self) -> None:
        self.copies["answer"] = copy.deepcopy(self.policy).requires_grad_(False)

    def _can_continue(self, earlier: Policy) -> bool:
        """Tell whether the `earlier` policy's weights can be taken as they are."""
        if not isinstance(self.policy, DeepPolicy):
            return True
        if not (isinstance(earlier, DeepPolicy) and earlier.options() == self.policy.options()):
            return False
        pairs = zip(policies_of(earlier).values(), policies_of(self.policy).values(), strict=True)
        return all(
            bool(old.exploring) == self.entropy.exploring
            and old.layout.action_space.box == new.layout.action_space.box
            and old.layout.state_space == new.layout.state_space
            and old.layout.common_noise == new.layout.common_noise
            for old, new in pairs
        )

    @property
    def _effort(self) -> float:
        """The work so far, in steps of the first batch. A step's overhead is that of some paths."""
        steps, paths = self.steps * TUNING.steps_per_iteration, self.usage.trajectories
        overhead = TUNING.overhead_paths
        return (steps * overhead + paths / len(self.simulators)) / (overhead + TUNING.paths)

    @property
    def _too_noisy(self) -> bool:
        """Whether, after ample training, the estimate shows nothing but its own large noise."""
        if not self.checks or self._effort < TUNING.ample_effort:
            return False
        _, _, likely, value, _ = self.checks[-1]
        return likely**2 - value**2 > max(value**2 / 2, (1.2 * LOOSEST_TOLERANCE) ** 2)

    def _aim(self, effort: float) -> float:
        """Ask for less the longer it takes, since the error falls ever more slowly."""
        return self.task.sharpened(max(TUNING.least_aim, TUNING.aim_per_step * effort))

    def _next_check(self) -> float:
        """Return when to check next, which is sooner if only the safety margin was missed."""
        if not self.checks:
            return TUNING.first_check
        last, bar = self.checks[-1], self.settings.bar
        near = TUNING.margin * bar < last.bound <= bar
        return last.steps * (TUNING.near_growth if near else TUNING.check_growth)

    def _check(self, steps: int) -> Check:
        # This estimate stands until the next one, by when the aim has grown.
        aim = tolerance_of(self.settings, self._aim(TUNING.check_growth * self._effort))
        bar = self.task.sharpened(TUNING.margin * self.settings.bar)
        acts = {name: act_of(part) for name, part in policies_of(self.copies["answer"]).items()}
        lookahead = Lookahead(
            *(self.ascent.walkers, acts, self.field, self.task.planning),
            stream(self.seed, "check", steps),
            lambda paths: self.usage.count(pilots=paths),
        )
        rounds = 1 + int(self._effort / TUNING.steps_per_round)
        return Check(steps, *worst_of(lookahead.estimate(aim, bar, rounds)))

    def _stalled(self, intervals: int) -> bool:
        """Tell whether the error has clearly stopped falling, over so many check `intervals`."""
        growth = TUNING.check_growth**intervals
        earlier = [check for check in self.checks if check.steps * growth <= self.checks[-1].steps]
        if not earlier:
            return False
        before, now = earlier[-1], self.checks[-1]
        return 2 * now.value - now.likely > TUNING.progress * before.value
