"""A law on a box of actions: the image of a law of the free coordinates."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from mfgtorch.spaces.gaussian import Gaussian
from mfgtorch.spaces.mapped import Correlated, Mapped
from mfgtorch.spaces.shaped import SCORES
from mfgtorch.spaces.unpacking import UnpacksAsMoments

if TYPE_CHECKING:
    from mfgtorch.spaces.actions import BoundedActions

FreeLaw = Gaussian | Mapped


@cache
@torch.inference_mode(False)
def piecewise_nodes(device: torch.device) -> tuple[Tensor, Tensor]:
    """Return two Gauss-Legendre points on each piece of a `Shaped` map, with normal weights."""
    middle, half = (SCORES[1:] + SCORES[:-1]) / 2, np.diff(SCORES) / 2
    points = np.concatenate([middle - half / math.sqrt(3), middle + half / math.sqrt(3)])
    weights = np.tile(half, 2) * np.exp(-0.5 * points**2)
    weights /= weights.sum()
    points /= math.sqrt(weights @ points**2)
    return torch.tensor(points, device=device), torch.tensor(weights, device=device)


@dataclass(frozen=True)
class Bounded(UnpacksAsMoments):
    """A law of bounded actions. Its moments, density and entropy are those of the action."""

    free: FreeLaw
    space: "BoundedActions"

    @property
    def mean(self) -> Tensor:
        return self._moments[0]

    @property
    def variance(self) -> Tensor:
        return self._moments[1]

    def at(self, z: Tensor) -> Tensor:
        """Map the standard normal points `z` to actions."""
        return self.space.action(self.free.at(z))

    def sample(self, generator: torch.Generator | None = None) -> Tensor:
        """Draw one action for each agent."""
        return self.space.action(self.free.sample(generator))

    def log_prob(self, u: Tensor) -> Tensor:
        """Return the log-density, [..., k] → [...]. It is -∞ outside the box."""
        v = self.space.free(u)
        inside = self.free.log_prob(v) - self.space.log_jacobian(v).sum(-1)
        return torch.where(self.space.holds(u), inside, -math.inf)

    def entropy(self) -> Tensor:
        """Return the differential entropy, [...]."""
        return self.free.entropy() + self.mean_log_jacobian()

    def mean_log_jacobian(self) -> Tensor:
        """Return the entropy less that of the free coordinates, [...]."""
        v, weights = self.marginals()
        return torch.tensordot(weights, self.space.log_jacobian(v), 1).sum(-1)

    def matching(self, mean: Tensor, variance: Tensor) -> "Bounded":
        """Find the law of the same shape with about these moments, by Newton's method."""
        law = self
        for _ in range(4):
            v, weights = law.marginals()
            centre, sd = law.free.mean, law.free.variance.sqrt()
            u, slope = law.space.action(v), law.space.log_jacobian(v).exp()
            slope = slope * (u[-1] - u[0]).sign()  # below an upper bound alone the map falls
            gap = (u - law.mean) / law.variance
            # How the mean and the log deviation change with the free ones.
            a, b, c, d = (
                torch.tensordot(weights, slope * factor, 1)
                for factor in (sd, v - centre, gap * sd, gap * (v - centre))
            )
            first, second = mean - law.mean, 0.5 * (variance / law.variance).log()
            move, widen = (
                (part / (a * d - b * c)).nan_to_num(0).clamp(-0.5, 0.5)
                for part in (d * first - b * second, a * second - c * first)
            )
            moved = law.free.with_moments(centre + sd * move, (sd * widen.exp()).square())
            law = Bounded(moved, law.space)
        return law

    def marginals(self) -> tuple[Tensor, Tensor]:
        """Return nodes [Q, ..., k] and weights [Q] for each free coordinate on its own."""
        free = Gaussian(*self.free) if isinstance(self.free, Correlated) else self.free
        points, weights = piecewise_nodes(free.mean.device)
        return free.at(points.view(-1, *[1] * free.mean.ndim)), weights

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        v, weights = self.marginals()
        mean, variance = self.space.moments(
            self.space.action(v), weights.view(-1, *[1] * (v.ndim - 1))
        )
        return mean, variance + 1e-200
