"""The population's states and actions at one time, the paper's (μ, α), as data.

Shapes: C common-noise scenarios (1 without common noise), n particles, d state and k action
coordinates. Moments keep an axis of length 1 in place of n, so they broadcast against the
states of any batch of agents, [..., C, agents, d].
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from mfgtorch.laws import Correlated, Gaussian, Law, Mapped, Profile
from mfgtorch.population.circle import moments
from mfgtorch.population.density import kernel_density

_LAWS = 256


@dataclass(frozen=True)
class States:
    """The law μ of the population's states at the time of `step`, which counts from 0 to N."""

    particles: Tensor  # [C, n, d]
    mean: Tensor  # [C, 1, d]
    variance: Tensor  # [C, 1, d]
    period: float | None
    step: int = field(default=0, kw_only=True)
    _densities: dict[float | None, Callable[[Tensor], Tensor]] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    @staticmethod
    def of(particles: Tensor, period: float | None = None, step: int = 0) -> "States":
        """The empirical law of `particles`."""
        return States(particles, *moments(particles, period), period, step=step)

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

    For normal laws, averaged over the population, -ln α(u) = Σ ½ `precision` u² - `pull` u +
    `base`. These three are linear in the population, so they stay exact when populations are mixed.
    """

    actions: Tensor  # [C, n, k], each particle's mean action
    action_mean: Tensor  # [C, 1, k]
    action_variance: Tensor  # [C, 1, k], the spread between agents plus their exploration
    precision: Tensor  # [C, 1, k]
    pull: Tensor  # [C, 1, k]
    base: Tensor  # [C, 1, k]
    # Some particles' laws, if they are not normal. Only evaluation needs them; they are not saved.
    laws: Mapped | None = field(default=None, repr=False, compare=False)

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
            step=states.step,
            actions=mean,
            action_mean=action_mean,
            action_variance=average((mean - action_mean).square() + variance),
            precision=average(1 / variance),
            pull=average(mean / variance),
            base=0.5 * average(torch.log(2 * math.pi * variance) + mean.square() / variance),
        )

    @staticmethod
    def playing(states: States, law: Law) -> "Crowd":
        """The crowd whose particles play `law`, which may have extra leading axes of length 1."""
        extra = (0,) * (law.mean.ndim - states.particles.ndim)
        crowd = Crowd.acting(states, law.mean[extra], law.variance[extra])
        if not isinstance(law, Mapped):
            return crowd
        parts = (law.mean, law.variance.expand_as(law.mean), law.form)
        return replace(crowd, laws=type(law)(*(p[extra][..., :_LAWS, :].clone() for p in parts)))

    def surprise(self, u: Tensor) -> Tensor:
        """-ln α(u), averaged over the population, [..., k] → [...]."""
        normal = (u * (0.5 * self.precision * u - self.pull) + self.base).sum(-1)
        return normal if self.laws is None else normal + self.excess_surprise(u)

    def excess_surprise(self, u: Tensor) -> Tensor:
        """What the shapes of `laws` add to the surprise under normal laws with their moments."""
        assert self.laws is not None
        if u.shape[-2] > 1:
            return self._excess_profile(u)
        return (Gaussian(*self.laws).log_prob(u) - self.laws.log_prob(u)).mean(-1, keepdim=True)

    @cached_property
    def _excess_profile(self) -> Profile:
        rough = not isinstance(self.laws, Correlated)
        return Profile(self.excess_surprise, self.action_mean, self.action_variance.sqrt(), rough)

    def moved(self, states: States) -> "Crowd":
        """The same action law over other states, at their step."""
        names = ("particles", "mean", "variance", "step")
        return replace(self, **{name: getattr(states, name) for name in names})

    def mixed(self, other: "Crowd", weight: float, taken: Tensor) -> "Crowd":
        """The mixture with a share `weight` of `other`, which fills the particle slots `taken`."""

        def blend(mine: Tensor, theirs: Tensor) -> Tensor:
            return torch.lerp(mine, theirs, weight)

        def between(mine: Tensor, theirs: Tensor) -> Tensor:
            return weight * (1 - weight) * (mine - theirs).square()

        particles = torch.where(taken[:, None], other.particles, self.particles)
        if self.period is None:
            mean = blend(self.mean, other.mean)
            variance = blend(self.variance, other.variance) + between(self.mean, other.mean)
        else:  # these do not mix linearly
            mean, variance = moments(particles, self.period)
        return Crowd(
            particles,
            mean,
            variance,
            self.period,
            step=self.step,
            actions=torch.where(taken[:, None], other.actions, self.actions),
            action_mean=blend(self.action_mean, other.action_mean),
            action_variance=blend(self.action_variance, other.action_variance)
            + between(self.action_mean, other.action_mean),
            precision=blend(self.precision, other.precision),
            pull=blend(self.pull, other.pull),
            base=blend(self.base, other.base),
        )
