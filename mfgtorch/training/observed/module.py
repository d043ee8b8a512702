"""The learner for black boxes and environments. One inner step is one batch of rounds.

1. Play a batch, and pool it with the past ones whose policy was close to the present one (`pool`).
2. From the last step to the first, regress the worth of an action on what was observed, and find
   the best law under that fit (`backward`).
3. Move the policy towards that best response, by Anderson's rule (`pace`).
4. Once that move is mostly noise, play larger batches.

A long game may begin with an `opening`. After each outer iteration `MeanFieldUpdate` lets the
population follow the new policy. A policy of a named class does not play: it is fitted to the free
one after each step (`imitation`).
"""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from mfgtorch.policies import AutoPolicy, Policy, Schedule
from mfgtorch.population import MeanField
from mfgtorch.simulation.noise import stream
from mfgtorch.simulation.rounds import GROUPS, Opaque, Rounds
from mfgtorch.training.learner import Assessment, Learner, Limit, WarmStart
from mfgtorch.training.observed.backward import Backward
from mfgtorch.training.observed.budget import FEWEST_PATHS, Budget
from mfgtorch.training.observed.credit import paid_by_step
from mfgtorch.training.observed.imitation import Probes, take_over
from mfgtorch.training.observed.opening import Opening, Transitions, may_open
from mfgtorch.training.observed.pace import Pace
from mfgtorch.training.observed.pool import Pool
from mfgtorch.training.observed.reading import Errors, Reading
from mfgtorch.training.observed.update import aim
from mfgtorch.training.settings import DEFAULT_TOLERANCE, Settings
from mfgtorch.training.stopping import reached
from mfgtorch.values.design import features_of
from mfgtorch.values.shrinkage import Evidence

_FEWEST_STEPS = 4  # before the error estimate may end a run
_PATIENCE, _FAR = 16, 0.3  # steps after which such a residual shows that play does not settle
_OPENING, _SETTLED = 6, 0.1  # the most steps of an opening, and a change that ends it
_ENOUGH = 6000  # paths on which each step's own fit can improve on an opening
# The attributes that a checkpoint holds as they are.
_PLAIN = ("layers", "known", "size", "used", "opening", "guarded", "error", "unfit", "payoff")


class ObservingLearner(Learner):
    """Learns from the states, actions and rewards that a simulator shows, and from nothing else."""

    simulator: Opaque
    advice = "Give every action a cost that grows faster than what it earns, or bound the actions"

    def __init__(
        self,
        simulator: Opaque,
        policy: Policy,
        settings: Settings,
        seed: int,
        start: WarmStart | None = None,
        resumed: bool = False,
    ) -> None:
        super().__init__(simulator, policy, settings, seed)
        self.inner_steps, layout = settings.inner_steps or 1, policy.layout
        self.budget = Budget(simulator, layout, settings)
        self.pool, self.layers = Pool(self.budget.first), 1
        self.errors, self.error, self.unfit, self.payoff = Errors(), math.inf, 0.0, math.nan
        self.probes: Probes | None = None
        self.known: dict[str, float] = {}
        self.size = self.used = 0  # the paths and the layers of the last fit
        # Not attributes of the module, or their weights would count as its own.
        self.copies: dict[str, Policy] = {"free": policy}
        if not isinstance(policy, AutoPolicy):
            self.copies["free"] = AutoPolicy()
            self.free.build(layout)
            self.free.to(simulator.device)
            if start is None:
                policy.restart(stream(seed, "policy", 0))
        self.opening = (
            may_open(layout, not simulator.interacts) and start is None and self.free is policy
        )
        self.guarded = False  # whether the policy is still an opening's
        if not resumed:
            self._begin(start.policy if start else None if self.free is policy else policy)
        self.copies["answer"] = copy.deepcopy(policy)

    @property
    def free(self) -> AutoPolicy:
        """The policy that plays."""
        assert isinstance(self.copies["free"], AutoPolicy)
        return self.copies["free"]

    def _begin(self, other: Policy | None) -> None:
        """Explore as the `other` policy does, or else by a standard normal law."""
        if other:
            field = self.simulator.population(other, self.budget.first, stream(self.seed, "start"))
            take_over(self.free, other, field)
        else:
            for step in range(self.simulator.steps):
                self.free.head(step).weights.data.zero_()
        self.believe(self.initial_belief(warm=False))

    @torch.no_grad()
    def training_step(self, batch: object, index: int) -> None:
        if paths := self._next_batch():
            self._play(paths, stream(self.seed, "rounds", self.steps), self.field)
        optimizer, pace = self.optimizers(), self.trainer.optimizers[0]
        assert isinstance(pace, Pace) and not isinstance(optimizer, list)
        data = reading = None
        if self.pool.batches and not (self.opening and self._opened()):
            data = self.pool.joined()
            reading = self._fit(data, pace)
        optimizer.step()
        if data and reading:
            self._take_stock(data, reading, pace)
        self.steps += 1

    def _play(self, paths: int, generator: torch.Generator, field: MeanField | None) -> Rounds:
        rounds = self.simulator.observe(self.free, paths, generator, field)
        if not self.steps:
            self.simulator.check_first(rounds)
        self.opening = self.opening and paid_by_step(rounds)
        self.pool.add(rounds, self.policy.layout.period)
        return rounds

    def _opened(self) -> bool:
        """Take a step of the opening, if the game has one."""
        pool, simulator = self.pool, self.simulator
        seen = Transitions.of(pool.batches, stream(self.seed, "opening", self.steps))
        opening = Opening(seen, self.policy.layout)
        self.opening = alike = opening.alike
        if alike:
            self.budget.fitted += opening.work
            change = opening.improve(self.free, self.field, self.entropy, simulator.delta)
            self.opening = change > _SETTLED and self.steps + 1 < _OPENING
            self.layers, self.payoff = opening.layers, float(pool.batches[-1].rewards.sum(0).mean())
            pool.moved, self.guarded = [math.inf] * len(pool.batches), True
        if not self.opening:
            pool.forget(0.0)
            pool.wanted = max(pool.wanted, _ENOUGH * alike)
        return alike

    def _fit(self, data: Rounds, pace: Pace) -> Reading | None:
        """One backward pass, which aims `pace`. A rough one does not replace an opening's laws."""
        evidence = Evidence(self.known)
        given = (self.free, self.field, self.entropy, self.simulator.delta, self.layers, evidence)
        before = copy.deepcopy(self.free.state_dict()) if self.guarded else {}
        reading = aim(self.free, Backward(data, *given), data.alive()[:-1], pace)
        if reading is None:  # too few paths for any step
            self.pool.wanted *= 2
            return None
        crowd = 0.0 if self.simulator.interacts else self.field[0].particles.shape[1] ** -0.5
        self.errors, self.payoff = reading.errors(crowd), float(reading.found.value[0])
        pace.noise = math.hypot(self.errors.noise, self.errors.misfit)
        self.budget.fitted += data.size * self.budget.price(self._features)
        self.known, self.size = evidence.learned(), data.size
        self.guarded = self.guarded and self.errors.total(0.0) > _FAR
        if self.guarded:
            self.free.zero_grad()
            self.free.load_state_dict(before)
            pace.metrics, pace.length = [], 0.0
        if reading.layers != self.used:  # other features give another best response
            pace.forget()
        self.used = reading.layers
        return reading

    def _take_stock(self, data: Rounds, reading: Reading, pace: Pace) -> None:
        """After a step: judge the answer, and plan the next fit."""
        pool, errors = self.pool, self.errors
        self.probes = Probes.of(self.field, data, self.free, reading)
        self.unfit = 0.0 if self.free is self.policy else self.probes.fit(self.policy, reading)
        error = errors.total(max(errors.residual, pace.remaining))
        self.error = math.hypot(error, self.unfit) if data.rounds >= GROUPS else math.inf
        self.layers = reading.next_layers(errors, self.layers, self.known, self._goal)
        pool.advance(errors, pace.length, self._goal)
        pool.wanted = min(pool.wanted, self.budget.most(self._features))
        if not self.steps and self.simulator.initial_belief is not None:
            pace.unlink()  # that was not the policy's own crowd

    @property
    def _goal(self) -> float:
        return min(self.settings.tolerance or DEFAULT_TOLERANCE, self.settings.bar)

    @property
    def _features(self) -> int:
        return features_of(self.policy.layout, not self.simulator.interacts, self.layers)

    def _next_batch(self) -> int:
        """The paths that the pool lacks, as far as they leave room for a population."""
        pool, budget, unit = self.pool, self.budget, self.simulator.unit
        lacking = pool.wanted - pool.fresh if self.opening else pool.lacking
        room = budget.room(self._features) - budget.crowd(pool.wanted)
        paths = unit * int(min(self.simulator.whole(lacking), room) / unit)
        if paths <= 0 or room < FEWEST_PATHS + unit:
            return 0
        return self.simulator.whole(max(paths, FEWEST_PATHS))

    def configure_optimizers(self) -> Pace:
        return Pace(self.free.parameters())

    def population(
        self, generator: torch.Generator, previous: MeanField | None = None, lagged: bool = False
    ) -> MeanField:
        """Where the crowd itself explores, the next step learns from these agents too."""
        paths = self.budget.crowd(min(self.pool.wanted, self.size or self.budget.first))
        if self.simulator.interacts:
            paths = self.budget.first if self.opening else paths
            return self._play(paths, generator, None).flow(self.free, self.settings.particles)
        return self.simulator.population(self.free, paths, generator)

    def end_iteration(self, field: MeanField, gap: Tensor) -> None:
        self.believe(field)
        self.copies["answer"].load_state_dict(self.policy.state_dict())
        error = self.error if math.isfinite(self.error) else None
        self.assessment = Assessment(self.policy.vector(), error, 0.0)

    def value(self, population: str = "") -> float:
        return self.payoff

    def readings(self) -> dict[str, float]:
        found = {"residual": self.errors.residual, "noise": self.errors.noise}
        return found if self.probes else dict.fromkeys(found, math.nan)

    def answer(self) -> Policy:
        return copy.deepcopy(self.copies["answer"]).requires_grad_(False)

    def standard_errors(self, population: str = "") -> tuple[Schedule, float] | None:
        if self.probes is None or self.errors.unreached > 1e-3 or not math.isfinite(self.error):
            return None
        return self.probes.standard_errors(self.answer()), GROUPS - 1.0

    def default_tolerance(self) -> float:
        return DEFAULT_TOLERANCE * (1.5 if self.budget.ample else 1.0)

    def may_stop(self) -> bool:
        return self.steps >= _FEWEST_STEPS

    def exhausted(self) -> str | None:
        """A last fit that is far smaller than the one before would make the answer worse."""
        if not self.iterations:
            return None
        pool, budget, paths = self.pool, self.budget, self._next_batch()
        least = 2 / 3 * (min(pool.wanted, self.size) if self.size else pool.wanted)
        full = budget.room(self._features) < budget.crowd(pool.wanted) + FEWEST_PATHS
        if full or pool.size + paths < least or 4 * (pool.fresh + paths) < least:
            return budget.key
        outgrown = self.unfit > max(self.settings.bar, 0.9 * self.error)
        if outgrown and self.settings.outer_iterations is None:
            return "capacity"
        return reached(self, math.inf)

    def limit(self, tolerance: float) -> Limit | None:
        if self.unfit > max(tolerance, self.error) / 2:
            return Limit("policy_class", "use policy=auto")
        if self.steps >= _PATIENCE and self.errors.residual > max(_FAR, 3 * self.errors.noise):
            remedy = "check that large actions cost more than they earn, or raise lambda_se"
            return Limit("population", remedy)
        return None

    def method_state(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in _PLAIN},
            "pool": self.pool.state_dict(),
            "errors": list(self.errors),
            "probes": self.probes and self.probes._asdict(),
            "free": None if self.free is self.policy else self.free.state_dict(),
            "pilots": self.simulator.pilots,
            "fitted": self.budget.fitted,
        }

    def load_method_state(self, state: dict[str, Any]) -> None:
        for name in _PLAIN:
            setattr(self, name, state[name])
        self.pool, self.errors = Pool.from_state_dict(state["pool"]), Errors(*state["errors"])
        self.probes = state["probes"] and Probes(**state["probes"])
        self.simulator.pilots, self.budget.fitted = state["pilots"], state["fitted"]
        if state["free"]:
            self.free.load_state_dict(state["free"])
        self.copies["answer"].load_state_dict(self.policy.state_dict())
