"""The points along each state coordinate at which an answer is tabulated."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfgtorch.approximation import Levels, MeshTables, edges_of
from mfgtorch.arrays import Array, as_array
from mfgtorch.population import MeanField
from mfgtorch.spaces import StateSpace

_TAIL = 2e-4  # the share of a crowd that may lie beyond each end
_MOST_LEVELS = 32


@dataclass(frozen=True)
class Ruler:
    """Even points in the chart from `low` to `high`, or the `levels` of a coordinate.

    Each point stands for the cell around it, so the trapezoid rule adds up a density exactly.
    """

    low: float
    high: float
    count: int
    levels: tuple[float, ...] = ()
    logarithmic: bool = False
    periodic: bool = False

    @staticmethod
    def around(
        flow: MeanField, masses: MeshTables | None, space: StateSpace, axis: int, count: int
    ) -> "Ruler":
        """Cover the crowd at all steps, along one coordinate."""
        logarithmic = axis in space.positive
        if axis in space.finite:
            low, high = 0, space.counts[axis] - 1
            if high > count:  # only those among which the crowd is
                taken = np.concatenate([as_array(c.particles[..., axis]).ravel() for c in flow])
                low, high = int(taken.min()), int(taken.max())
            return Ruler(low, high, count, tuple(map(float, range(low, high + 1))))
        if masses:
            along = masses.mesh.axes[axis]
            levels = along.centres if isinstance(along, Levels) else None
        else:
            x = np.stack([as_array(crowd.particles[..., axis]).ravel() for crowd in flow])
            y = np.log(x) if logarithmic else x
            levels = np.unique(y.round(12)) if len(np.unique(y[-1])) <= _MOST_LEVELS else None
        if levels is not None and len(levels) <= _MOST_LEVELS:
            return Ruler(levels[0], levels[-1], count, tuple(levels), logarithmic)
        if period := space.period_of(axis):
            return Ruler(0.0, period, count, periodic=True)
        ends = _ends(masses, axis) if masses else np.nanquantile(y, [_TAIL, 1 - _TAIL], axis=1)
        return Ruler(float(ends.min()), float(ends.max()), count, (), logarithmic)

    @staticmethod
    def joined(rulers: Sequence["Ruler"]) -> "Ruler | None":
        """Cover what all `rulers` do, if they are of one kind."""
        kinds = {(bool(each.levels), each.logarithmic, each.periodic) for each in rulers}
        if len(kinds) > 1:
            return None
        low, high = min(each.low for each in rulers), max(each.high for each in rulers)
        levels = tuple(sorted({level for each in rulers for level in each.levels}))
        return Ruler(low, high, rulers[0].count, levels, *kinds.pop()[1:])

    @cached_property
    def points(self) -> Array:
        y = np.array(self.levels) if self.levels else np.linspace(self.low, self.high, self.count)
        return np.exp(y) if self.logarithmic else y

    @cached_property
    def edges(self) -> Array:
        """The edges of the points' cells, in the chart."""
        middles = (self.points[1:] + self.points[:-1]) / 2
        ends = (-np.inf, np.inf) if self.levels else (self.low, self.high)
        return np.r_[ends[0], np.log(middles) if self.logarithmic else middles, ends[1]]

    @cached_property
    def widths(self) -> Array:
        """The cells' widths in the state's own units. A level counts as 1."""
        if self.levels:
            return np.ones(len(self.levels))
        return np.diff(np.exp(self.edges) if self.logarithmic else self.edges)


def _ends(masses: MeshTables, axis: int) -> Array:
    """Return the edges of the outermost cells that hold more than a tail, at any step."""
    marginals = masses.mesh.marginal(masses.tables, axis)
    below = marginals.cumsum(1) / marginals.sum(1, keepdims=True).clip(1e-300)
    first = (below > _TAIL).any(0).argmax()
    last = (below[below[:, -1] > 0] < 1 - _TAIL).sum(1).max()
    edges = edges_of(masses.mesh.axes[axis])
    shifts = masses.mesh.shifts_at(masses.mesh.points)[axis]
    return np.asarray(edges[[first, min(last + 1, len(edges) - 1)]] + [shifts.min(), shifts.max()])
