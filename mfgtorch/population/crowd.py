"""The population's states and actions at one time, the paper's (μ, α), as data.

Shapes: C common-noise scenarios (1 without common noise), n particles, d state and k action
coordinates. Moments keep an axis of length 1 in place of n, so they broadcast against the
states of any batch of agents, [..., C, agents, d].
"""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor

from mfgtorch.errors import UnknownPopulationError, suggestion
from mfgtorch.laws import Bounded, Correlated, Gaussian, Law, Mapped, Profile, unbounded
from mfgtorch.population.circle import average, moments
from mfgtorch.population.density import kernel_density, width_of

_LAWS = 256


@dataclass(frozen=True)
class States:
    """The law μ of the population's states at the time of `step`, which counts from 0 to N.

    It describes the share `alive` of the agents that is still in the game.
    """

    particles: Tensor  # [C, n, d]
    mean: Tensor  # [C, 1, d]
    variance: Tensor  # [C, 1, d]
    period: float | None
    step: int = field(default=0, kw_only=True)
    alive: Tensor = field(default=None, kw_only=True)  # type: ignore[assignment]  # [C, 1, 1]
    # Among few players the particles cannot be resampled. Their shares [C, n, 1] are then unequal.
    shares: Tensor | None = field(default=None, kw_only=True, repr=False, compare=False)
    _densities: dict[float | None, Callable[[Tensor], Tensor]] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    def __post_init__(self) -> None:
        if self.alive is None:
            object.__setattr__(self, "alive", torch.ones_like(self.mean[..., :1]))

    @staticmethod
    def of(particles: Tensor, period: float | None = None, step: int = 0, **more: Any) -> "States":
        """The empirical law of `particles`."""
        found = moments(particles, period, more.get("shares"))
        return States(particles, *found, period, step=step, **more)

    def density(self, x: Tensor, bandwidth: float | None = None) -> Tensor:
        """A Gaussian kernel estimate of μ at `x`, [..., d] → [...], always positive.

        The bandwidth is Silverman's unless given.
        """
        if bandwidth not in self._densities:
            self._densities[bandwidth] = self.smoothed(self.particles, self.shares, bandwidth)
        if x.ndim > self.particles.ndim and len(x) > 1 and not x.stride(0):  # one for each action
            once = self._densities[bandwidth](x[:1])
            return once.expand(len(x), *once.shape[1:]).contiguous()
        return self._densities[bandwidth](x)

    @property
    def density_read(self) -> bool:
        """Whether `density` has been called."""
        return bool(self._densities)

    def smoothed(
        self, points: Tensor, weights: Tensor | None, bandwidth: float | None
    ) -> Callable[[Tensor], Tensor]:
        """The sum of the kernels of `density` at `points` [C, m, d], with `weights` [C, m, 1]."""
        width = width_of(self.particles, self.period, bandwidth)
        return kernel_density(points, self.period, width, weights)


class _Of:
    """`crowd.of(name)` is another population. On the class it stays the constructor of `States`."""

    def __get__(self, crowd: "Crowd | None", owner: type) -> Callable[..., Any]:
        return States.of if crowd is None else partial(_population, crowd)


def _population(crowd: "Crowd", name: str) -> "Crowd":
    if name in crowd.company:
        return crowd.company[name].among(crowd.company)
    remedy = "solve the game as one of mfg.Populations"
    remedy = suggestion(str(name), crowd.company) if crowd.company else remedy
    raise UnknownPopulationError(
        f"reads crowd.of({name!r}), and no population has that name; {remedy}"
    )


@dataclass(frozen=True)
class Crowd(States):
    """The population at one time: its states μ and its action law α.

    For normal laws, averaged over the population, -ln α(u) = Σ ½ `precision` u² - `pull` u +
    `base`. These three are linear in the population, so they stay exact when populations are mixed.
    For bounded actions they and `laws` are of the free coordinates.
    """

    actions: Tensor  # [C, n, k], each particle's mean action
    action_mean: Tensor  # [C, 1, k]
    action_variance: Tensor  # [C, 1, k], the spread between agents plus their exploration
    precision: Tensor  # [C, 1, k]
    pull: Tensor  # [C, 1, k]
    base: Tensor  # [C, 1, k]
    # Some particles' laws, if they are not normal. Only evaluation needs them; they are not saved.
    laws: Mapped | None = field(default=None, repr=False, compare=False)
    # All populations by their names, this one included, where there are several.
    company: Mapping[str, "Crowd"] = field(default_factory=dict, repr=False, compare=False)
    of = _Of()

    @staticmethod
    def acting(states: States, mean: Tensor, variance: Tensor) -> "Crowd":
        """The crowd whose particles play N(`mean`, `variance`)."""

        def over(values: Tensor) -> Tensor:
            return average(values.expand_as(mean), states.shares)

        action_mean = over(mean)
        return Crowd(
            states.particles,
            states.mean,
            states.variance,
            states.period,
            step=states.step,
            alive=states.alive,
            shares=states.shares,
            actions=mean,
            action_mean=action_mean,
            action_variance=over((mean - action_mean).square() + variance),
            precision=over(1 / variance),
            pull=over(mean / variance),
            base=0.5 * over(torch.log(2 * math.pi * variance) + mean.square() / variance),
        )

    @staticmethod
    def playing(states: States, law: Law) -> "Crowd":
        """The crowd whose particles play `law`, which may have extra leading axes of length 1."""
        extra = (0,) * (law.mean.ndim - states.particles.ndim)
        crowd, free = Crowd.acting(states, law.mean[extra], law.variance[extra]), unbounded(law)
        if isinstance(law, Bounded):
            other = Crowd.acting(states, free.mean[extra], free.variance[extra])
            crowd = replace(crowd, precision=other.precision, pull=other.pull, base=other.base)
        if not isinstance(free, Mapped):
            return crowd
        parts = (free.mean, free.variance.expand_as(free.mean), free.form)
        return replace(crowd, laws=type(free)(*(p[extra][..., :_LAWS, :].clone() for p in parts)))

    def among(self, company: Mapping[str, "Crowd"]) -> Self:
        """The same crowd beside other populations. It shares the densities found so far."""
        twin = copy.copy(self)
        object.__setattr__(twin, "company", company)
        return twin

    def to(self, device: torch.device | str) -> "Crowd":
        """The same crowd, as a game reads it, on another device."""
        if self.mean.device == torch.device(device):
            return self
        moved: Any = {n: v.to(device) for n, v in vars(self).items() if isinstance(v, Tensor)}
        return replace(self, **moved, laws=None, company={})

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
        assert self.laws is not None
        (mean, variance), rough = self.laws, not isinstance(self.laws, Correlated)
        centre, spread = moments(mean, None)
        return Profile(self.excess_surprise, centre, (spread + average(variance)).sqrt(), rough)

    def moved(self, states: States) -> "Crowd":
        """The same action law over other states, at their step."""
        names = ("particles", "mean", "variance", "step", "alive", "shares")
        return replace(self, **{name: getattr(states, name) for name in names})

    def mixed(self, other: "Crowd", weight: float, taken: Tensor) -> "Crowd":
        """The mixture with a share `weight` of `other`, which fills the particle slots `taken`."""

        alive = torch.lerp(self.alive, other.alive, weight)
        share = torch.where(alive > 0, weight * other.alive / alive, weight)

        def blend(mine: Tensor, theirs: Tensor) -> Tensor:
            return torch.lerp(mine, theirs, share)

        def between(mine: Tensor, theirs: Tensor) -> Tensor:
            return share * (1 - share) * (mine - theirs).square()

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
            alive=alive,
            actions=torch.where(taken[:, None], other.actions, self.actions),
            action_mean=blend(self.action_mean, other.action_mean),
            action_variance=blend(self.action_variance, other.action_variance)
            + between(self.action_mean, other.action_mean),
            precision=blend(self.precision, other.precision),
            pull=blend(self.pull, other.pull),
            base=blend(self.base, other.base),
        )
