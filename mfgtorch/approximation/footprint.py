"""Where Gaussian steps touch the coefficients of a cubic B-spline on a mesh of lines.

The coefficients are one flat array. Its axes are the layers, and then for each line the variances
that kernels have been made for, and the cells with their margins.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from mfgtorch.approximation.axes import Axis
from mfgtorch.approximation.kernels import MARGIN
from mfgtorch.approximation.landing import Landing
from mfgtorch.approximation.mesh import Mesh
from mfgtorch.arrays import Array, Index

_FINEST = 4096  # cells, beyond which the rungs of a ladder get no closer
_FEW_RUNGS = 4  # so few variances get a rung each
_SAMPLED = 32  # points that can rule this out
# Row j maps four coefficients to the factor of the j-th power of the offset within a cell.
_POWERS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6

Rungs = tuple[tuple[float, ...], ...]  # the variances of the kernels along each line


class Ladder(NamedTuple):
    """The variances along one axis that a kernel is made for. A step lies between two of them."""

    rungs: tuple[float, ...]
    below: Index | int
    share: Array | None  # of the way to the next rung
    excess: Array | None  # beyond the highest rung that the mesh has room for

    @staticmethod
    def of(axis: Axis, dim: int, variance: Array) -> "Ladder":
        """Build the ladder for a `variance` [m] or [1], in cells squared."""
        least = float(variance.min())
        most = float(variance.max())
        top = max((axis.cells if axis.periodic else axis.cells / 3) ** 2, 1.0)
        if least >= top:
            return Ladder((_rounded(top),), 0, None, variance - top)
        if most - least <= 1e-12 * most:
            return Ladder((_rounded(most),), 0, None, None)

        held = np.fmin(np.maximum(variance, 0), top)
        excess = None if least >= 0 and most <= top else variance - held
        if (levels := _few_values(held)) is not None:  # as where a finite action sets the noise
            return Ladder(tuple(map(_rounded, levels)), np.searchsorted(levels, held), None, excess)

        spacing = math.log1p(2 * dim / math.sqrt(min(axis.cells, _FINEST)))
        below = (np.log1p(held) / spacing).astype(np.intp)
        # The ends are multiples of 4, so that like requests share their tables.
        first = int(below.min()) // 4 * 4
        last = (int(below.max()) + 5) // 4 * 4
        rungs = np.expm1(spacing * np.arange(first, last + 1))
        below -= first
        share = (held - rungs.take(below)) / np.diff(rungs).take(below)
        return Ladder(tuple(rungs.tolist()), below, share, excess)


def _rounded(variance: float) -> float:
    """Drop the last digits, whose rounding must not call for a new table."""
    return float(f"{variance:.11g}")


def _few_values(values: Array) -> Array | None:
    """Return the distinct `values` in order, if they are few and each occurs many times."""
    if len(values) < _SAMPLED or len(np.unique(values[:: len(values) // _SAMPLED])) > _FEW_RUNGS:
        return None
    levels = np.unique(values)
    return levels if len(levels) <= _FEW_RUNGS else None


class _Corner(NamedTuple):
    """One choice of the lower or the upper rung along each line."""

    shift: int  # of the coefficients' index
    share: Array | None  # None stands for 1


class Footprint:
    """m steps to N(`mean`, `variance`) on the lines of `mesh`, each within its `layer` [m].

    `mean` is [lines, m]. `variance` is [lines, m or 1], and in the plane it may have the covariance
    as a further row. Only with `slopes` can derivatives by the mean be read.
    """

    def __init__(
        self, mesh: Mesh, mean: Array, variance: Array, layer: Index, slopes: bool = False
    ) -> None:
        self.mesh = mesh
        self.landing = Landing.of(mesh, mean, variance, slopes)
        self.ladders = [
            Ladder.of(axis, mesh.dim, spread)
            for axis, spread in zip(mesh.axes, self.landing.spread, strict=True)
        ]
        self.rungs: Rungs = tuple(ladder.rungs for ladder in self.ladders)
        self.shape = tuple(
            len(rungs) * (axis.cells + 2 * MARGIN)
            for axis, rungs in zip(mesh.axes, self.rungs, strict=True)
        )
        self.layer_size = math.prod(self.shape)

        self.inside, self.beyond = _held_inside(mesh, self.landing.place)
        floor = np.floor(self.inside)
        self.offsets = self.inside - floor

        count = len(self.landing.weights)
        first = self.layer_size * (layer if count == 1 else np.tile(layer, count))
        self._taps = [0]
        self._corners = [_Corner(0, None)]
        stride = self.layer_size
        for axis, ladder, left, size in zip(
            mesh.axes, self.ladders, floor, self.shape, strict=True
        ):
            stride //= size
            side = axis.cells + 2 * MARGIN
            cell = left.astype(np.intp)
            if axis.periodic:
                cell %= axis.cells
            if len(ladder.rungs) > 1:
                cell += side * ladder.below
            first += cell if stride == 1 else stride * cell
            self._taps = [tap + stride * (MARGIN - 1 + j) for tap in self._taps for j in range(4)]
            self._corners = _branched(self._corners, ladder.share, stride * side)
        self._first = first

    def read(self, coefficients: Array, orders: int, some: Index | None = None) -> Array:
        """Return the spline's derivatives by the place, at all of the landing's steps or `some`.

        The result has an axis of so many `orders` for each line, and then one for the steps.
        """
        chosen = slice(None) if some is None else some
        first = self._first[chosen]
        total = None
        for shift, share in self._corners:
            block = np.empty((len(self._taps), len(first)))
            for row, tap in zip(block, self._taps, strict=True):
                coefficients[shift + tap :].take(first, out=row, mode="clip")
            if share is not None:
                block *= share[chosen]
            total = block if total is None else total + block
        assert total is not None

        # Each line in turn trades its axis of four taps for one of orders, which goes behind.
        for offset in self.offsets[:, chosen]:
            powers = (_POWERS @ total.reshape(4, -1)).reshape(4, -1, len(first))
            total = _cubic(powers, offset, orders)
        return total.reshape(*[orders] * self.mesh.dim, -1)

    def entries(self, shares: Array) -> tuple[Index, Array]:
        """Return the indices and the weights [taps, n] of n mixtures of the steps.

        The m steps are Q parts of each mixture, with the `shares` [Q, n].
        """
        weights = np.multiply.outer(self.landing.weights, shares).reshape(1, -1)
        for offset in self.offsets:
            powers = np.empty((4, len(offset)))
            powers[0] = 1
            powers[1] = offset
            np.multiply(offset, offset, out=powers[2])
            np.multiply(powers[2], offset, out=powers[3])
            weights = (weights[:, None] * (_POWERS.T @ powers)).reshape(-1, len(offset))

        taps = np.array([shift + tap for shift, _ in self._corners for tap in self._taps])
        if len(self._corners) > 1:
            weights = np.concatenate([weights * share for _, share in self._corners])
        count = shares.shape[-1]
        return (self._first + taps[:, None]).reshape(-1, count), weights.reshape(-1, count)


def _held_inside(mesh: Mesh, place: Array) -> tuple[Array, Array | None]:
    """Split places into the nearest ones on the mesh and the rest, which is None if it is all 0."""
    inside = place
    for i, axis in enumerate(mesh.axes):
        row = place[i]
        if not axis.periodic and not (row.min() >= 0 and row.max() <= axis.cells - 1):
            inside = place.copy() if inside is place else inside
            np.fmin(np.fmax(row, 0), axis.cells - 1, out=inside[i])
    return inside, None if inside is place else place - inside


def _branched(corners: list[_Corner], share: Array | None, shift: int) -> list[_Corner]:
    """Split each of the `corners` in two, if steps lie a `share` of the way to the next rung."""
    if share is None:
        return corners
    return [
        _Corner(corner.shift + way, weight if corner.share is None else corner.share * weight)
        for corner, (way, weight) in itertools.product(corners, [(0, 1 - share), (shift, share)])
    ]


def _cubic(powers: Array, offset: Array, orders: int) -> Array:
    """Evaluate cubics with the factors `powers` [4, R, m] by Horner's rule, as [R, orders, m]."""
    constant, linear, square, cube = powers
    cube = cube * offset
    inner = square + cube
    value = constant + offset * (linear + offset * inner)
    if orders == 1:
        return np.asarray(value[:, None])
    bent = inner + cube
    return np.stack([value, linear + offset * (inner + bent), 2 * (bent + cube)], 1)
