"""The population's flow of states and actions, the paper's (μ, α), as data.

Shapes: C common-noise scenarios (1 without common noise), n particles, d state and k action
coordinates. Moments keep an axis of length 1 in place of n, so they broadcast against the
states of any batch of agents, [..., C, agents, d].
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import torch
from torch import Tensor

from mfgtorch.density import kernel_density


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


_TENSORS = tuple(f.name for f in fields(Crowd) if f.init and f.name != "period")


@dataclass(frozen=True)
class MeanField:
    """The crowd at steps 0 … N; `mean_field[s]` is one of them.

    Nobody acts at step N, so the last crowd repeats the action law of step N - 1.
    """

    crowds: tuple[Crowd, ...]
    common: Tensor  # [N, C, 1, c], the standard normal common noise of each scenario

    def __getitem__(self, step: int) -> Crowd:
        return self.crowds[step]

    def __len__(self) -> int:
        return len(self.crowds)

    def __repr__(self) -> str:
        scenarios, particles, _ = self[0].particles.shape
        return f"MeanField(steps={len(self) - 1}, scenarios={scenarios}, particles={particles})"

    @property
    def mean(self) -> Tensor:
        """The mean flow, averaged over scenarios, [N + 1, d]."""
        return torch.stack([crowd.mean for crowd in self.crowds]).mean((1, 2))

    @property
    def variance(self) -> Tensor:
        """The states' variance within a scenario, averaged over scenarios, [N + 1, d]."""
        return torch.stack([crowd.variance for crowd in self.crowds]).mean((1, 2))

    def thinned(self, count: int) -> "MeanField":
        """The same moments, with only the first `count` particles of each scenario."""
        crowds = tuple(
            replace(c, particles=c.particles[:, :count], actions=c.actions[:, :count])
            for c in self.crowds
        )
        return MeanField(crowds, self.common)

    def state_dict(self) -> dict[str, Any]:
        """Plain tensors and numbers, for a checkpoint."""
        flows = {name: torch.stack([getattr(c, name) for c in self.crowds]) for name in _TENSORS}
        return {**flows, "common": self.common.clone(), "period": self[0].period}

    @staticmethod
    def from_state_dict(state: dict[str, Any], device: torch.device | str = "cpu") -> "MeanField":
        """The inverse of `state_dict`."""
        crowds = tuple(
            Crowd(
                period=state["period"],
                **{name: state[name][step].to(device, copy=True) for name in _TENSORS},
            )
            for step in range(len(state["mean"]))
        )
        return MeanField(crowds, state["common"].to(device))
