"""The population's states and actions at one time, the paper's (μ, α), as data.

Shapes: C common-noise scenarios (1 without common noise), n particles, d state and k action
coordinates. Moments keep an axis of length 1 in place of n, so they broadcast against the
states of any batch of agents, [..., C, agents, d].
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from mfgtorch.population.density import kernel_density


@dataclass(frozen=True)
class States:
    """The law μ of the population's states at one time."""

    particles: Tensor  # [C, n, d]
    mean: Tensor  # [C, 1, d]
    variance: Tensor  # [C, 1, d]
    period: float | None
    _densities: dict[float | None, Callable[[Tensor], Tensor]] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    @staticmethod
    def of(particles: Tensor, period: float | None = None) -> "States":
        """The empirical law of `particles`."""
        mean = particles.mean(-2, keepdim=True)
        return States(particles, mean, (particles - mean).square().mean(-2, keepdim=True), period)

    def density(self, x: Tensor, bandwidth: float | None = None) -> Tensor:
        """A Gaussian kernel estimate of μ at `x`, [..., d] → [...], always positive.

        The bandwidth is Silverman's unless given.
        """
        if bandwidth not in self._densities:
            self._densities[bandwidth] = kernel_density(self.particles, self.period, bandwidth)
        return self._densities[bandwidth](x)


@dataclass(frozen=True)
class Crowd(States):
    """The population at one time: its states μ and its action law α.

    Averaged over the population, -ln α(u) = Σ ½ `precision` u² - `pull` u + `base`. These three
    are linear in the population, so they stay exact when populations are mixed.
    """

    actions: Tensor  # [C, n, k], each particle's mean action
    action_mean: Tensor  # [C, 1, k]
    action_variance: Tensor  # [C, 1, k], the spread between agents plus their exploration
    precision: Tensor  # [C, 1, k]
    pull: Tensor  # [C, 1, k]
    base: Tensor  # [C, 1, k]

    @staticmethod
    def acting(states: States, mean: Tensor, variance: Tensor) -> "Crowd":
        """The crowd whose particles play N(`mean`, `variance`)."""

        def average(values: Tensor) -> Tensor:
            return values.expand_as(mean).mean(-2, keepdim=True)

        action_mean = average(mean)
        return Crowd(
            states.particles,
            states.mean,
            states.variance,
            states.period,
            actions=mean,
            action_mean=action_mean,
            action_variance=average((mean - action_mean).square() + variance),
            precision=average(1 / variance),
            pull=average(mean / variance),
            base=0.5 * average(torch.log(2 * math.pi * variance) + mean.square() / variance),
        )

    def moved(self, states: States) -> "Crowd":
        """The same action law over other states."""
        return replace(self, particles=states.particles, mean=states.mean, variance=states.variance)

    def mixed(self, other: "Crowd", weight: float, taken: Tensor) -> "Crowd":
        """The mixture with a share `weight` of `other`, which fills the particle slots `taken`."""

        def blend(mine: Tensor, theirs: Tensor) -> Tensor:
            return torch.lerp(mine, theirs, weight)

        def between(mine: Tensor, theirs: Tensor) -> Tensor:
            return weight * (1 - weight) * (mine - theirs).square()

        return Crowd(
            torch.where(taken[:, None], other.particles, self.particles),
            blend(self.mean, other.mean),
            blend(self.variance, other.variance) + between(self.mean, other.mean),
            self.period,
            actions=torch.where(taken[:, None], other.actions, self.actions),
            action_mean=blend(self.action_mean, other.action_mean),
            action_variance=blend(self.action_variance, other.action_variance)
            + between(self.action_mean, other.action_mean),
            precision=blend(self.precision, other.precision),
            pull=blend(self.pull, other.pull),
            base=blend(self.base, other.base),
        )
