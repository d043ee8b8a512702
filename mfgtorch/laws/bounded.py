"""A law on a box of actions: the image of a law of the free coordinates."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from mfgtorch.laws.box import Box
from mfgtorch.laws.correlated import Correlated
from mfgtorch.laws.gaussian import Gaussian
from mfgtorch.laws.mapped import Mapped
from mfgtorch.laws.shaped import SCORES

Free = Gaussian | Mapped


@cache
@torch.inference_mode(False)
def _nodes(device: torch.device) -> tuple[Tensor, Tensor]:
    """Two Gauss-Legendre points on each piece of a `Shaped` map, with normal weights."""
    middle, half = (SCORES[1:] + SCORES[:-1]) / 2, np.diff(SCORES) / 2
    points = np.concatenate([middle - half / math.sqrt(3), middle + half / math.sqrt(3)])
    weights = np.tile(half, 2) * np.exp(-0.5 * points**2)
    weights /= weights.sum()
    points /= math.sqrt(weights @ points**2)
    return torch.tensor(points, device=device), torch.tensor(weights, device=device)


@dataclass(frozen=True)
class Bounded:
    """Its moments, density and entropy are those of the action. It unpacks as (mean, variance)."""

    free: Free
    box: Box

    @property
    def mean(self) -> Tensor:
        return self._moments[0]

    @property
    def variance(self) -> Tensor:
        return self._moments[1]

    def at(self, z: Tensor) -> Tensor:
        """The actions to which the standard normal points `z` map."""
        return self.box.action(self.free.at(z))

    def sample(self, generator: torch.Generator | None = None) -> Tensor:
        """One action for each agent."""
        return self.box.action(self.free.sample(generator))

    def log_prob(self, u: Tensor) -> Tensor:
        """The log-density, [..., k] → [...]. It is -∞ outside the box."""
        v = self.box.free(u)
        inside = self.free.log_prob(v) - self.box.log_slope(v).sum(-1)
        return torch.where(self.box.holds(u), inside, -math.inf)

    def entropy(self) -> Tensor:
        """The differential entropy, [...]."""
        return self.free.entropy() + self.stretch()

    def stretch(self) -> Tensor:
        """The entropy less that of the free coordinates, [...]."""
        v, weights = self._marginals()
        return torch.tensordot(weights, self.box.log_slope(v), 1).sum(-1)

    def matching(self, mean: Tensor, variance: Tensor) -> "Bounded":
        """The law of the same shape with about these moments, by Newton's method from this one."""
        law = self
        for _ in range(4):
            v, weights = law._marginals()
            centre, sd = law.free.mean, law.free.variance.sqrt()
            u, slope = law.box.action(v), law.box.log_slope(v).exp()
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
            law = Bounded(moved, law.box)
        return law

    def _marginals(self) -> tuple[Tensor, Tensor]:
        """Nodes [Q, ..., k] and weights [Q] that integrate each free coordinate on its own."""
        free = Gaussian(*self.free) if isinstance(self.free, Correlated) else self.free
        points, weights = _nodes(free.mean.device)
        return free.at(points.view(-1, *[1] * free.mean.ndim)), weights

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        v, weights = self._marginals()
        u = self.box.action(v)
        mean = self.box.clamp(torch.tensordot(weights, u, 1))
        return mean, torch.tensordot(weights, (u - mean).square(), 1) + 1e-200

    def __iter__(self) -> Iterator[Tensor]:
        return iter(self._moments)

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: int) -> Tensor:
        return self._moments[index]


def bounded(law: Free, box: Box | None) -> Free | Bounded:
    """The law of the actions, from that of the free coordinates."""
    return law if box is None else Bounded(law, box)


def unbounded(law: Free | Bounded) -> Free:
    """The inverse of `bounded`."""
    return law.free if isinstance(law, Bounded) else law
