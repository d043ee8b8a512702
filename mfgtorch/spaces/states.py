"""State spaces: products of lines, intervals with walls, half-lines, circles and finite sets."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfgtorch.errors import SettingError
from mfgtorch.inputs import IN_GAME
from mfgtorch.spaces.box import Box, mirrored
from mfgtorch.spaces.coordinates import Circle, Coordinate, Finite, Positive, Real
from mfgtorch.spaces.finite import FiniteSet

TURN = 2 * math.pi
SLACK = 1e-6  # it forgives a state that was computed in float32
_SHOWN = 6  # coordinates of a point in a message
# One period for all coordinates, or one for each with 0 for those that are no circles.
Periods = float | tuple[float, ...] | None


@dataclass(frozen=True)
class StateSpace:
    """The space ℝᵈ, unless some coordinates have `periods`, `walls` or `counts`, or are `positive`.

    The Euler step is taken in the `chart`, which is the logarithm for positive coordinates.
    """

    periods: Periods = None
    walls: Box | None = None
    boundaries: tuple[str | None, ...] = ()  # what the walls of each coordinate do
    positive: tuple[int, ...] = ()  # the indices of those coordinates
    counts: tuple[int, ...] = ()  # each coordinate's values, or 0; empty if none is finite

    @staticmethod
    def of(coordinates: Sequence[Coordinate]) -> "StateSpace":
        """Return the product of the `coordinates`."""
        periods = [float(c.period) if isinstance(c, Circle) else 0.0 for c in coordinates]
        counts = tuple(int(c.n) if isinstance(c, Finite) else 0 for c in coordinates)
        positive = tuple(axis for axis, c in enumerate(coordinates) if isinstance(c, Positive))
        space = StateSpace(periods_of(periods), positive=positive, counts=counts * any(counts))
        lines = [c if isinstance(c, Real) else Real() for c in coordinates]
        if not any(line.bounded for line in lines):
            return space
        low, high = zip(*(map(float, line.ends) for line in lines), strict=True)
        return replace(space, walls=Box(low, high), boundaries=tuple(e.boundary for e in lines))

    @property
    def finite(self) -> list[int]:
        """The indices of the finite coordinates."""
        return [axis for axis, count in enumerate(self.counts) if count]

    @property
    def all_finite(self) -> bool:
        """Whether no coordinate is real."""
        return bool(self.counts) and all(self.counts)

    @property
    def modes(self) -> FiniteSet:
        """The values that the finite coordinates take together."""
        return FiniteSet(tuple(filter(None, self.counts)))

    @property
    def main(self) -> int:
        """The coordinate to draw along: the first real one, or else the one with most values."""
        counts = self.counts or (0,)
        return counts.index(0 if 0 in counts else max(counts))

    def mode_of(self, x: Tensor) -> Tensor:
        """Number the `modes` of the states `x`, [..., d] → [...]."""
        return self.modes.index(x if self.all_finite else x[..., self.finite])

    def snap(self, x: Tensor) -> Tensor:
        """Move the finite coordinates of `x` to their nearest values."""
        if not self.counts:
            return x
        nearest = FiniteSet(self.counts).nearest(x)
        return nearest if all(self.counts) else nearest.where(x.new_tensor(self.counts) > 0, x)

    @property
    def period(self) -> float | None:
        """The period, if the space is a torus whose coordinates all have the same."""
        return None if isinstance(self.periods, tuple) else self.periods

    @property
    def seamed(self) -> bool:
        """Whether there are circles, though the space is no such torus."""
        return isinstance(self.periods, tuple)

    def period_of(self, axis: int) -> float:
        """Return the period of one coordinate, or 0 if it is no circle."""
        return self.periods[axis] if isinstance(self.periods, tuple) else self.periods or 0.0

    def chart(self, x: Tensor) -> Tensor:
        """Map states to the coordinates in which the Euler step is taken."""
        return self._on_positive(torch.log, x) if self.positive else x

    def state(self, y: Tensor) -> Tensor:
        """Map points of the `chart` back to states."""
        return self._on_positive(torch.exp, y) if self.positive else y

    def positive_mask(self, x: Tensor) -> Tensor:
        """Mark the positive coordinates of `x`, [d]."""
        return x.new_tensor([axis in self.positive for axis in range(x.shape[-1])]) > 0

    def wrap(self, x: Tensor) -> Tensor:
        """Return the standard representatives of the points `x`."""
        x = self.snap(x)
        return x if self.periods is None else self._circular(x % self._lengths(x), x)

    def confine(self, x: Tensor) -> Tensor:
        """Bring back the points that have passed a wall: onto it if it clamps, or else mirrored."""
        if not self.walls:
            return x
        rules = zip(x.unbind(-1), *self.walls, self.boundaries, strict=True)
        columns = [
            column.clamp(low, high) if boundary == "clamp" else mirrored(column, low, high)
            for column, low, high, boundary in rules
        ]
        return torch.stack(columns, -1)

    def clamp(self, x: Tensor) -> Tensor:
        """Return the nearest points inside the walls."""
        return self.walls.clamp(x) if self.walls else x

    def outside(self, x: Tensor, slack: float = 0.0) -> Tensor:
        """Mark the coordinates of the points `x` [..., d] that no state has. NaN is not marked.

        A point may miss a wall or a finite value by the relative `slack`.
        """
        marks = torch.zeros_like(x, dtype=torch.bool)
        if self.counts:
            marks |= (self.snap(x) - x).abs() > slack
        if self.walls:
            low, high = (x.new_tensor(ends) for ends in self.walls)
            margin = slack * x.abs().clamp_min(slack)
            marks |= (x < low - margin) | (x > high + margin)
        if self.positive:
            marks |= self.positive_mask(x) & (x <= 0)
        return marks

    def range_of(self, axis: int) -> str:
        """Say which values a coordinate takes, if it is finite, positive or between walls."""
        if axis in self.finite:
            return f"a whole number from 0 to {self.counts[axis] - 1}"
        if axis in self.positive:
            return "above 0"
        assert self.walls is not None
        return f"from {self.walls.low[axis]:g} to {self.walls.high[axis]:g}"

    def nought_outside(self, heights: Tensor, x: Tensor) -> Tensor:
        """Set a density's `heights` [...] to 0 at those points `x` [..., d] that are no states."""
        if not (self.counts or self.walls or self.positive):
            return heights
        return heights.where(~self.outside(x, SLACK).any(-1), 0.0)

    def absorbing(self) -> Box | None:
        """Return the walls at which agents leave, if there are any."""
        return self._walls_that("absorb")

    def confining(self) -> Box | None:
        """Return the walls that keep agents in, if there are any."""
        return self._walls_that("reflect", "clamp")

    def _walls_that(self, *rules: str) -> Box | None:
        if not self.walls or not any(rule in rules for rule in self.boundaries):
            return None
        walls = zip(*self.walls, self.boundaries, strict=True)
        ends = [(lo, hi) if rule in rules else (-math.inf, math.inf) for lo, hi, rule in walls]
        return Box(*zip(*ends, strict=True))

    def difference(self, change: Tensor) -> Tensor:
        """Return the shortest displacement that has the same effect as `change`."""
        if self.periods is None:
            return change
        lengths = self._lengths(change)
        return self._circular(change - lengths * torch.round(change / lengths), change)

    def embed(self, x: Tensor) -> Tensor:
        """Map states to the numbers whose means sum up a crowd: on a torus, cosines and sines."""
        if not self.period:
            return self.chart(x)
        angles = x * (TURN / self.period)
        return torch.cat([angles.cos(), angles.sin()], -1)

    def mean(self, x: Tensor, weights: Tensor | None = None) -> Tensor:
        """Return the mean [..., 1, d] of `x` [..., n, d]. On a circle it is the resultant's."""
        if self.periods is None:
            return average(x, weights)
        (cosine, sine), lengths = self._resultant(x, weights), self._lengths(x)
        # The second remainder is for a tiny negative angle, which the first rounds up to a period.
        direction = torch.atan2(sine, cosine) * (lengths / TURN) % lengths % lengths
        return self._circular(direction, average(x, weights))

    def moments(self, x: Tensor, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the mean of the points, and their mean squared distance from it."""
        mean = self.mean(x, weights)
        return mean, average(self.difference(x - mean).square(), weights)

    def concentration(self, x: Tensor) -> Tensor:
        """Tell how well the points define their mean, from 0 to 1, [..., 1, d]."""
        ones = torch.ones_like(x[..., :1, :])
        if self.periods is None:
            return ones
        return self._circular(torch.hypot(*self._resultant(x, None)), ones)

    def influence(self, x: Tensor, particles: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
        """Return how a little mass at `x` moves the `mean` of `particles`, and their squares."""
        arc = self.difference(x - mean)
        if self.periods is None:
            return arc, arc.square()
        radius = self._lengths(x) / TURN
        turn = radius * (arc / radius).sin() / self.concentration(particles).clamp_min(1e-9)
        shift = self._circular(turn, arc)
        return shift, arc.square() - 2 * average(self.difference(particles - mean)) * shift

    def _resultant(self, x: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
        angles = x * (TURN / self._lengths(x))
        return average(angles.cos(), weights), average(angles.sin(), weights)

    def _lengths(self, x: Tensor) -> Tensor | float:
        """Return the periods, with 1 standing in for a coordinate that has none."""
        if isinstance(self.periods, tuple):
            return x.new_tensor([period or 1.0 for period in self.periods])
        return self.periods or 1.0

    def _circular(self, on_circles: Tensor, on_lines: Tensor) -> Tensor:
        if not self.seamed:
            return on_circles
        return torch.where(on_lines.new_tensor(self.periods) > 0, on_circles, on_lines)

    def _on_positive(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        columns = [function(c) if i in self.positive else c for i, c in enumerate(x.unbind(-1))]
        return torch.stack(columns, -1)


EUCLIDEAN = StateSpace()


def check_states(x: Tensor, space: StateSpace) -> None:
    """Refuse a user's points `x` [..., d] unless all lie in `space`.

    A game may ask beyond the walls of an earlier answer, as a transition to a tighter limit does.
    """
    if IN_GAME.get() or not (outside := space.outside(x, SLACK)).any():
        return
    *row, axis = outside.nonzero()[0].tolist()
    remedy = f"the game has no such state; its coordinate {axis} is {space.range_of(axis)}"
    raise SettingError("x", text_of(x[tuple(row)]), remedy)


def text_of(point: Tensor) -> str:
    """Write out the first few coordinates of a `point` [d], for a message."""
    numbers = [f"{value:.6g}" for value in point[:_SHOWN].tolist()]
    if len(point) > _SHOWN:
        numbers.append("…")
    return f"[{', '.join(numbers)}]"


def periods_of(each: Sequence[float]) -> Periods:
    """Shorten the periods of all coordinates, which are 0 for those that are no circles."""
    if len(set(each)) > 1:
        return tuple(each)
    return each[0] or None


def average(values: Tensor, weights: Tensor | None = None) -> Tensor:
    """Average `values` [..., n, d] over n. Any `weights`, [n] or [..., n, 1], add up to 1."""
    if weights is None:
        return values.mean(-2, keepdim=True)
    return weights[None] @ values if weights.ndim == 1 else (weights * values).sum(-2, keepdim=True)
