"""State spaces: all of ℝᵈ, a box with walls, and a torus."""

import math

import torch
from torch import Tensor

from mfgtorch.spaces.box import Box

TURN = 2 * math.pi


class StateSpace:
    """The space ℝᵈ. Its subclasses override what walls or a period change."""

    period: float | None = None
    walls: Box | None = None

    def wrap(self, x: Tensor) -> Tensor:
        """Return the standard representatives of the points `x`."""
        return x

    def reflect(self, x: Tensor) -> Tensor:
        """Mirror the points that have passed a wall."""
        return x

    def clamp(self, x: Tensor) -> Tensor:
        """Return the nearest points inside the walls."""
        return x

    def difference(self, change: Tensor) -> Tensor:
        """Return the shortest displacement that has the same effect as `change`."""
        return change

    def embed(self, x: Tensor) -> Tensor:
        """Map the points to a Euclidean space in which neighbours stay neighbours."""
        return x

    def mean(self, x: Tensor, weights: Tensor | None = None) -> Tensor:
        """Return the mean [..., 1, d] of the points `x` [..., n, d]."""
        return average(x, weights)

    def moments(self, x: Tensor, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the mean of the points, and their mean squared distance from it."""
        mean = self.mean(x, weights)
        return mean, average(self.difference(x - mean).square(), weights)

    def concentration(self, x: Tensor) -> Tensor:
        """Tell how well the points define their mean, from 0 to 1, [..., 1, d]."""
        return torch.ones_like(x[..., :1, :])

    def influence(self, x: Tensor, particles: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
        """Return how a little mass at `x` moves the `mean` of `particles`, and their squares."""
        return x - mean, (x - mean).square()


class WalledSpace(StateSpace):
    """A box of states. Whether its walls reflect or absorb is up to the transition."""

    walls: Box

    def __init__(self, walls: Box) -> None:
        self.walls = walls

    def reflect(self, x: Tensor) -> Tensor:
        return self.walls.reflect(x)

    def clamp(self, x: Tensor) -> Tensor:
        return self.walls.clamp(x)


class Torus(StateSpace):
    """Each coordinate lives on [0, `period`). The mean is the direction of the resultant."""

    period: float

    def __init__(self, period: float) -> None:
        self.period = period

    def wrap(self, x: Tensor) -> Tensor:
        return torch.remainder(x, self.period)

    def difference(self, change: Tensor) -> Tensor:
        return change - self.period * torch.round(change / self.period)

    def embed(self, x: Tensor) -> Tensor:
        angles = x * (TURN / self.period)
        return torch.cat([angles.cos(), angles.sin()], -1)

    def mean(self, x: Tensor, weights: Tensor | None = None) -> Tensor:
        cosine, sine = average(self.embed(x), weights).chunk(2, -1)
        # The second remainder is for a tiny negative angle, which the first rounds up to `period`.
        return torch.atan2(sine, cosine) * (self.period / TURN) % self.period % self.period

    def concentration(self, x: Tensor) -> Tensor:
        return torch.hypot(*average(self.embed(x)).chunk(2, -1))

    def influence(self, x: Tensor, particles: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
        arc, radius = self.difference(x - mean), self.period / TURN
        shift = radius * (arc / radius).sin() / self.concentration(particles).clamp_min(1e-9)
        return shift, arc.square() - 2 * average(self.difference(particles - mean)) * shift


EUCLIDEAN = StateSpace()


def state_space_of(period: float | None, walls: Box | None = None) -> StateSpace:
    """Return the space that a game's `period` or `state_bounds` declare."""
    return Torus(period) if period is not None else WalledSpace(walls) if walls else EUCLIDEAN


def average(values: Tensor, weights: Tensor | None = None) -> Tensor:
    """Average `values` [..., n, d] over n. Any `weights`, [n] or [..., n, 1], add up to 1."""
    if weights is None:
        return values.mean(-2, keepdim=True)
    return weights[None] @ values if weights.ndim == 1 else (weights * values).sum(-2, keepdim=True)
