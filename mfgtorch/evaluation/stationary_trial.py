"""The check by plain simulation, in a game without an end.

Agents start in the stationary crowd and play for some steps. They must still make up that crowd,
and their rewards, with the value function where they end, must add up to the value that is claimed.
"""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from mfgtorch.bellman import ValueFunction
from mfgtorch.evaluation.contradictions import REPLICATES, STEADY_STEPS, Trial
from mfgtorch.evaluation.deviation import Interval
from mfgtorch.policies import Policy
from mfgtorch.population import Crowd, MeanField
from mfgtorch.randomness import even_normal, normal, stream
from mfgtorch.simulation import GameSimulator, Paths, endless_width, follow_endless


class StationaryTrial(Trial):
    """About so many `paths` of agents who follow `policy` in `field`, with these `values`."""

    def __init__(
        self,
        simulator: GameSimulator,
        policy: Policy,
        field: MeanField,
        paths: int,
        seed: int,
        values: ValueFunction | None,
    ) -> None:
        self.simulator, self.policy, self.field, self.values = simulator, policy, field, values
        model, particles = simulator.model, field[0].particles
        pairs = -(-paths // (2 * REPLICATES))
        members = torch.arange(REPLICATES * pairs).view(REPLICATES, 1, pairs) % particles.shape[1]
        self.x = particles[None, :, members.expand(-1, 2, -1).flatten()]
        half = normal(
            stream(seed, "trial"), STEADY_STEPS, REPLICATES, 1, pairs, endless_width(model)
        )
        self.draws = torch.cat([half, -half], 2).flatten(1, 3)[:, None, None].to(particles)
        # The share of an agent's payoff that is left after the paths' last step.
        self.repeats = 1.0 if model.averages else 1 / max(1 - self._left, 1e-9)

    @cached_property
    def paths(self) -> Paths:
        return self._follow(self.policy)

    @cached_property
    def stake(self) -> float:
        return self._unit * float(self.paths.rewards[:-1].abs().sum(0).nanmedian())

    def value(self) -> Interval:
        """Estimate the policy's payoff. The value where each path starts is a control variate."""
        payoffs, crowd = self.paths.rewards.sum(0), self.field[0]
        if self.values:
            mean = 0.0 if self.simulator.model.averages else self._value(crowd.particles).mean()
            payoffs = payoffs - self._value(self.x[0]) + mean
        return Interval.of(self._unit * payoffs.view(REPLICATES, -1).mean(1))

    def gain(self, deviation: Policy) -> Interval:
        """Estimate what `deviation` gains for as long as the paths last, on the same noise."""
        gains = self._follow(deviation).rewards.sum(0) - self.paths.rewards.sum(0)
        return Interval.of(self._unit * gains.view(REPLICATES, -1).mean(1))

    @property
    def _left(self) -> float:
        model = self.simulator.model
        stay = float(self.paths.present[-1].double().mean()) if model.has_exits else 1.0
        return stay * model.discount_factor**STEADY_STEPS

    @property
    def _unit(self) -> float:
        """Turns a sum over the paths into a payoff, which may be a reward per unit of time."""
        model = self.simulator.model
        return 1 / (STEADY_STEPS * model.delta) if model.averages else 1.0

    def _value(self, x: Tensor) -> Tensor:
        assert self.values is not None
        return self.values.at(0, x, self.field[0])

    def _follow(self, policy: Policy, probing: bool = False) -> Paths:
        simulator, value = self.simulator, self._value if self.values else None
        simulator.usage.count(self.x.shape[2])
        model, crowd = simulator.model, self.field[0]
        inputs = (model, simulator.entropy, policy, crowd, self.x, self.draws, value)
        return follow_endless(*inputs, probing)

    def _squared_range(self) -> Tensor:
        model, crowd = self.simulator.model, self.field[0]
        first = model.entrants(even_normal(self.x.shape[2], model.initial_dim)[None], crowd)
        return crowd.space.difference(first - crowd.mean).square().mean(1, True) + crowd.variance

    def _expected(self) -> tuple[Sequence[Crowd], Tensor]:
        """Return that crowd for every step. Entrants have taken the places of those who left."""
        return [self.field[0]] * (STEADY_STEPS + 1), torch.ones_like(self.paths.present)
