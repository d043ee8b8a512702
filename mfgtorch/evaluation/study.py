"""Simulations that follow training, of a policy and the population that it induces."""

import math
from dataclasses import replace
from functools import cached_property

from mfgtorch.evaluation.deviation import REPLICATES, Interval, deviation_gain, replicate
from mfgtorch.policies import Policy
from mfgtorch.population import MeanField
from mfgtorch.simulation.noise import stream
from mfgtorch.simulation.simulator import Request, Simulator
from mfgtorch.training.optimizer import Optimizer
from mfgtorch.training.settings import Settings
from mfgtorch.training.steps import AdamStep

_POPULATION_ENTRIES, _MOST_PARTICLES = 2**22, 2**16


class Study:
    """Simulates `policy` on noise that training never used. This much suits a black box too.

    Each simulation shrinks to a share of what is left of the simulator's allowance.
    """

    def __init__(self, simulator: Simulator, policy: Policy, settings: Settings, seed: int) -> None:
        self.simulator, self.policy, self.settings, self.seed = simulator, policy, settings, seed
        if settings.max_transitions:
            simulator.allowance = min(
                simulator.allowance, settings.max_transitions // simulator.steps
            )

    @cached_property
    def population(self) -> MeanField:
        """The flow that the policy induces, with more particles where they are cheap."""
        cheap = min(_MOST_PARTICLES, _POPULATION_ENTRIES // self._entries)
        particles = max(self.settings.particles, 1 << max(cheap.bit_length() - 1, 0))
        particles = self.affordable(particles, share=1 / 4, least=256)
        return self.simulator.population(self.policy, particles, stream(self.seed, "final"))

    def value(self) -> Interval:
        """The policy's payoff in that population."""
        paths = self.affordable(max(256, min(2**14, 2**19 // self._entries)), 0.5 / REPLICATES, 8)
        policy = self.policy
        request = Request(policy, self.population, paths, "importance", stream(self.seed, "value"))
        return Interval.of(replicate(self.simulator, request, policy.vector()[None])[:, 0])

    def lower_bound(self) -> Interval:
        """What one agent of the continuum gains by a trained deviation."""
        method = self._scaled(Optimizer.black_box())
        return deviation_gain(self.simulator, self.policy, self.population, method, self.seed)

    def affordable(self, paths: int, share: float, least: int) -> int:
        """`paths`, or a power of two within a `share` of what is left, but at least `least`."""
        room = share * (self.simulator.allowance - self.simulator.total)
        return paths if paths <= room else min(paths, max(least, 1 << int(math.log2(max(room, 1)))))

    @property
    def _entries(self) -> int:
        return self.simulator.steps * self.policy.layout.state_dim

    def _scaled(self, method: Optimizer) -> Optimizer:
        """Natural steps take their scale from the temperature, so without one use Adam."""
        return method if self.simulator.entropy.total else replace(method, step=AdamStep())
