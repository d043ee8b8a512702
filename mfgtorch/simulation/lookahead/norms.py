"""The relative size of the probes' improvements, with its standard error."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.simulation.lookahead.newton import NewtonChange, cross
from mfgtorch.spaces import ZERO_ACTION

CONFIDENCE = 2.0  # standard errors
_LEAST_SHARE = 0.1  # of the usual squared action, below which no direction's is taken to be
_SHRUNK = 0.04  # the least share of its squared size that an action is taken to keep


class Mean(NamedTuple):
    """An unbiased estimate."""

    value: float
    standard_error: float

    def above(self, errors: float = CONFIDENCE) -> float:
        """Add so many standard errors, to an estimate of something that cannot be negative."""
        return max(self.value, 0.0) + errors * self.standard_error


class Norms:
    """Averages over the `found` improvements, whose `weights` add up to 1.

    Without entropy, `scale` [k] is the unit in which their curvatures were measured.
    """

    def __init__(
        self, found: Sequence[NewtonChange], weights: Sequence[float], scale: Tensor | None
    ) -> None:
        self.found, self.weights, self.dim = found, weights, len(found[0].inverse)
        played = self.average(lambda each: each.laws.square())
        better = self.average(lambda each: cross(*[each.laws + each.changes] * 2))
        mean, sd = better.clamp(_SHRUNK * played, played).chunk(2)
        ease = sd
        if scale is not None:
            ease = self.average(lambda each: each.inverse.diagonal()[None, None]) * scale.square()
        # An action that is hardly used is measured against one that costs a share of the others.
        least = _LEAST_SHARE * ease * (mean / ease).mean()
        self.units = torch.cat([(mean + ZERO_ACTION * sd).maximum(least), sd]).sqrt() + 1e-150

    def average(self, of: Callable[[NewtonChange], Tensor]) -> Tensor:
        """Average values [C, n, ...] over all probes."""
        pairs = zip(self.weights, self.found, strict=True)
        return torch.stack([weight * of(each).mean((0, 1)) for weight, each in pairs]).sum(0)

    def mean(self, values: Sequence[Tensor]) -> Mean:
        """Average each improvement's `values` [C, n]. A scenario's probes are not independent."""
        parts = [each.mean(1) if len(each) > 1 else each[0] for each in values]
        pairs = list(zip(self.weights, parts, strict=True))
        variance = sum(weight**2 * float(part.var()) / len(part) for weight, part in pairs)
        return Mean(sum(weight * float(part.mean()) for weight, part in pairs), math.sqrt(variance))

    def squares(self) -> tuple[Mean, Mean]:
        """Return the squared errors of the mean actions and of their deviations."""
        each = [cross(*[found.changes / self.units] * 2).chunk(2, -1) for found in self.found]
        action, deviation = (self.mean([pair[i].mean(-1) for pair in each]) for i in range(2))
        return max(action, self._in_worst_direction(), key=Mean.above), deviation

    def shapes(self) -> list[float]:
        """Return the same two squares for what the laws lose by being normal."""
        squares = self.average(lambda each: (each.shape / self.units).square())
        return [float(part.mean()) for part in squares.chunk(2)]

    def _in_worst_direction(self) -> Mean:
        """Among many coordinates, a few wrong directions would vanish in the mean.

        Each half of the probes is measured in the direction that is worst for the other half.
        """
        unit, dim = self.units[: self.dim], self.dim
        changes = [each.changes[..., :dim] / unit for each in self.found]
        sizes = torch.eye(dim).to(unit) * _LEAST_SHARE
        for weight, each in zip(self.weights, self.found, strict=True):
            actions = (each.laws[..., :dim] / unit).flatten(0, 1)
            sizes = sizes + (1 - _LEAST_SHARE) * weight * actions.T @ actions / len(actions)
        # A coordinate whose unit is not its mean action's has the size 1 all the same.
        sizes = sizes + torch.diag((1 - sizes.diagonal()).clamp_min(0))
        root = torch.linalg.inv(torch.linalg.cholesky(sizes))
        axis = 1 if changes[0].shape[1] > 1 else 2
        halves, directions = [(each @ root.T).chunk(2, axis) for each in changes], []
        for half in range(2):
            matrix = torch.zeros_like(sizes)
            for weight, pair in zip(self.weights, halves, strict=True):
                total, rows = pair[half].sum(0).flatten(0, 1), pair[half].flatten(0, 2)
                matrix += weight * (total.T @ total - rows.T @ rows)
            directions.append(torch.linalg.eigh(matrix).eigenvectors[:, -1])
        along = [
            torch.cat([first @ directions[1], second @ directions[0]], axis)
            for first, second in halves
        ]
        return self.mean([cross(each, each) for each in along])
