"""The cells of a mesh along one coordinate: even ones, stretched ones, or a few levels.

A point's place is its position in cells, counted from the first centre.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse
from torch import Tensor

from mfgtorch.arrays import Array

Table = TypeVar("Table", Array, Tensor)

_FAR = 100.0  # a stretched coordinate beyond which its square would overflow


@dataclass(frozen=True)
class Axis:
    """Even `cells` from `low` to `high`. An end that is `centred` has a cell's centre on it."""

    low: float
    high: float
    cells: int
    periodic: bool = False
    centred: tuple[bool, bool] = (False, False)

    @cached_property
    def width(self) -> float:
        """The width of a cell, in the coordinate in which all are equal."""
        return float(self.warp(self.high) - self.warp(self.low)) / (
            self.cells - sum(self.centred) / 2
        )

    @cached_property
    def origin(self) -> float:
        """The first centre, in that coordinate."""
        return float(self.warp(self.low)) + self.width * (not self.centred[0]) / 2

    @cached_property
    def centres(self) -> Array:
        return self.at(np.arange(self.cells, dtype=float))

    def beyond(self, end: Any, cells: Array) -> tuple[Array, Array, Array]:
        """Measure the way of so many `cells` from the place `end`, in widths of the cell there.

        Also return its first two derivatives by the cells.
        """
        return cells, np.ones_like(cells), np.zeros_like(cells)

    def warp(self, y: Any) -> Any:
        """Map points to the coordinate in which all cells are equal."""
        return y

    def place(self, y: Array) -> Array:
        """Measure the points `y` in cells from the first centre."""
        return (self.warp(y) - self.origin) / self.width

    def slopes(self, y: Array) -> tuple[Array, Array]:
        """Return the first and the second derivative of `place`."""
        return np.full_like(y, 1 / self.width), np.zeros_like(y)

    def at(self, place: Array) -> Array:
        """Return the points at these places."""
        return self._pinned(self.origin + self.width * place, place)

    def finer(self) -> "Axis":
        """Halve the cells."""
        return replace(self, cells=2 * self.cells)

    def padded(self, below: int, above: int) -> "Axis":
        """Add so many cells at the two ends. A circle has none."""
        if self.periodic or not below + above:
            return self
        low, high = self.at(np.array([-0.5 - below, self.cells - 0.5 + above])).tolist()
        cells = self.cells + below + above
        return replace(self, low=low, high=high, cells=cells, centred=(False, False))

    def atoms(self, masses: Table) -> Table:
        """Return the part of `masses` [cells, ...] that lies on the very ends.

        The cell on a clamp also holds half a cell of the density beside it.
        """
        atoms = 0 * masses
        for centred, end, beside in zip(self.centred, (0, -1), (1, -2), strict=True):
            if centred:
                atoms[end] = (masses[end] - masses[beside].clip(0) / 2).clip(0)
        return atoms

    def interpolation(self, y: Array) -> sparse.csr_array:
        """Return the matrix that reads a table at `y` by cubics. Beyond the ends it is constant."""
        return self.cubics(self.place(y if self.periodic else y.clip(self.low, self.high)).round(9))

    def cubics(self, place: Array) -> sparse.csr_array:
        """Return the matrix that reads a table at each `place`, by the cubic through four cells."""
        taps = min(4, self.cells)
        first = np.floor(place) - 1
        if not self.periodic:
            first = first.clip(0, self.cells - taps)
        nodes = np.arange(taps)
        gaps = (place - first)[:, None] - nodes
        weights = [(gaps[:, nodes != j] / (j - nodes[nodes != j])).prod(1) for j in nodes]
        columns = (first[:, None] + nodes).astype(np.intp).ravel() % self.cells
        entries = (np.stack(weights, 1).ravel(), columns, taps * np.arange(len(place) + 1))
        matrix = sparse.csr_array(entries, shape=(len(place), self.cells))
        matrix.eliminate_zeros()
        return matrix

    def _pinned(self, y: Array, place: Array) -> Array:
        """Put a centre that belongs on an end exactly there, whatever the rounding."""
        for centred, end, index in zip(
            self.centred, (self.low, self.high), (0, self.cells - 1), strict=True
        ):
            y = np.where(place == index, end, y) if centred else y
        return y


@dataclass(frozen=True)
class Stretched(Axis):
    """Cells that are even in asinh((y - `focus`) / `scale`) (Tavella and Randall, 2000).

    They are finest within `scale` of the focus, and further out grow in proportion to their
    distance.
    """

    focus: float = 0.0
    scale: float = 1.0

    def beyond(self, end: Any, cells: Array) -> tuple[Array, Array, Array]:
        start = self.origin + self.width * end
        angle, unit = np.clip(start + self.width * cells, -_FAR, _FAR), np.cosh(start)
        sinh = np.sinh(angle) / unit
        return (sinh - np.tanh(start)) / self.width, np.cosh(angle) / unit, self.width * sinh

    def warp(self, y: Any) -> Any:
        return np.arcsinh((y - self.focus) / self.scale)

    def slopes(self, y: Array) -> tuple[Array, Array]:
        offset = y - self.focus
        square = offset * offset + self.scale**2
        rate = 1 / (self.width * np.sqrt(square))
        return rate, -rate * offset / square

    def at(self, place: Array) -> Array:
        y = self.focus + self.scale * np.sinh(self.origin + self.width * place)
        return self._pinned(y, place)


@dataclass(frozen=True)
class Levels(Axis):
    """One cell for each of the few `values` that a coordinate takes. Nothing lies between them."""

    values: tuple[float, ...] = ()

    @staticmethod
    def of(values: tuple[float, ...]) -> "Levels":
        return Levels(-math.inf, math.inf, len(values), values=values)

    @property
    def width(self) -> float:
        return 1.0

    @cached_property
    def centres(self) -> Array:
        return np.array(self.values, float)

    def place(self, y: Array) -> Array:
        middles = (self.centres[1:] + self.centres[:-1]) / 2
        return np.searchsorted(middles, y).astype(float)

    def at(self, place: Array) -> Array:
        return self.centres.take(place.round().astype(np.intp), mode="clip")

    def finer(self) -> "Levels":
        return self

    def padded(self, below: int, above: int) -> "Levels":
        return self


@dataclass(frozen=True)
class ShiftedLevels(Levels):
    """Levels whose agents lie far apart. At each, all cells lie `shifts` [d] further."""

    shifts: tuple[tuple[float, ...], ...] = ()
