"""The kernels that complete a Gaussian step on a mesh.

A point is spread over four cells along each axis by the cubic B-spline, whose variance is a third
of a cell squared. A kernel adds the rest of the step's variance, or takes the excess away. So the
first three moments are exact even without noise, and the error is of fourth order in the cell.
"""

import math
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np
from scipy import fft, sparse
from scipy.ndimage import correlate1d

from mfgtorch.approximation.axes import Axis
from mfgtorch.approximation.axis_maps import AxisMap
from mfgtorch.arrays import Array, Index

# How a step with little noise takes the B-spline's excess variance away. "limited" leaves it at a
# jump. "linear" is the `quiet_map`, which a fixed point of the step needs, since that adds up any
# difference over all time. "none" is of lower order, but monotone.
Sharpening = Literal["limited", "linear", "none"]

SPLINE_VARIANCE = 1 / 3  # in cells squared
MARGIN = 2  # cells that the B-spline reaches beyond the mesh
_MOST_TAPS = 96  # of a kernel that is applied as it stands
_MOST_CONTRAST = 1e4
_MOST_ENTRIES = 2**18  # of a matrix that is faster than the convolutions which it stands for


@lru_cache(maxsize=512)
def kernel(variance: float) -> Array:
    """Return symmetric weights with this variance in cells squared, which may be negative."""
    if variance < 2 / 3:
        return np.array([variance / 2, 1 - variance, variance / 2])
    reach = math.ceil(6 * math.sqrt(variance))
    weights = np.exp(-0.5 * np.arange(-reach, reach + 1) ** 2 / variance)
    return weights / weights.sum()


def kernel_of(variance: float, sharpening: Sharpening) -> Array:
    """Return the kernel that follows the B-spline in a step of this `variance`."""
    rest = variance - SPLINE_VARIANCE
    return kernel(max(rest, 0.0) if sharpening == "none" else rest)


def blurred(rows: Array, weights: Array) -> Array:
    """Return the weighted sums along the last axis, wherever all of the `weights` fit."""
    if len(weights) > _MOST_TAPS and _has_one_scale(rows):
        length = fft.next_fast_len(rows.shape[-1], real=True)
        sums = fft.irfft(fft.rfft(rows, length) * fft.rfft(weights, length), length)
        return np.asarray(sums[..., len(weights) - 1 : rows.shape[-1]])
    if rows.size == rows.shape[-1]:
        return np.correlate(rows.ravel(), weights).reshape(*rows.shape[:-1], -1)
    reach = len(weights) // 2
    return correlate1d(rows, weights, output=np.empty(rows.shape))[..., reach:-reach]


def limited(differences: Array) -> Array:
    """Limit the inner `differences` along the last axis, by the minmod of twice their neighbours.

    Each is at most twice as large as either neighbour, and 0 unless all three have one sign.
    """
    left = 2 * differences[..., :-2]
    right = 2 * differences[..., 2:]
    least = np.minimum(np.maximum(left, right), 0)
    most = np.maximum(np.minimum(left, right), 0)
    return np.minimum(np.maximum(differences[..., 1:-1], least), most)


def _has_one_scale(rows: Array) -> bool:
    """Tell whether Fourier's transform serves, which spreads the largest entry's rounding over all.

    Beside a huge penalty it would drown the other values. Masses have sums of 1, and can bear it.
    """
    sizes = np.abs(rows[..., :: 1 + rows.shape[-1] // 256])
    return bool(sizes.max() < _MOST_CONTRAST * max(np.median(sizes), 1 / _MOST_CONTRAST))


@lru_cache(maxsize=32)
def quiet_map(axis: Axis, variance: float) -> AxisMap:
    """Map a table to the B-spline's coefficients, margins included, for a small `variance`.

    Beyond its ends the table goes on as the cubic through its last cells.
    """
    reach = MARGIN + 1
    extended = axis.cubics(np.arange(-reach, axis.cells + reach, dtype=float))
    count = axis.cells + 2 * MARGIN
    weights = kernel(variance - SPLINE_VARIANCE)
    sums = sparse.diags_array(weights, offsets=(0, 1, 2), shape=(count, count + 2), format="csr")
    return AxisMap(sums @ extended)


class _Smoothing(AxisMap):
    """Maps a table along `axis` to the B-spline's coefficients for each of some `variances`.

    The ends of the axis keep what passes them. The matrix is only built once it is read.
    """

    def __init__(self, axis: Axis, variances: tuple[float, ...], sharpening: Sharpening) -> None:
        self.axis = axis
        self.variances = variances
        self.sharpening = sharpening
        self.kernels = [kernel_of(variance, sharpening) for variance in variances]
        self._gatherings: dict[int, AxisMap] = {}
        self.side = axis.cells + 2 * MARGIN
        self.convolves = self.side * sum(map(len, self.kernels)) > _MOST_ENTRIES

    @cached_property
    def matrix(self) -> sparse.csr_array:
        blocks = []
        for variance, weights in zip(self.variances, self.kernels, strict=True):
            if self._extrapolates(weights):
                blocks.append(quiet_map(self.axis, variance).matrix)
                continue
            taps = len(weights)
            cells = np.lib.stride_tricks.sliding_window_view(self._cells_read(weights), taps)
            entries = np.tile(weights, self.side), cells.ravel(), taps * np.arange(self.side + 1)
            blocks.append(sparse.csr_array(entries, shape=(self.side, self.axis.cells)))
        return blocks[0] if len(blocks) == 1 else sparse.csr_array(sparse.vstack(blocks))

    @property
    def reach(self) -> float:
        return min(max(map(len, self.kernels)), self.axis.cells)

    def apply(self, rows: Array) -> Array:
        if not self.convolves:
            return super().apply(rows)
        parts = []
        for variance, weights in zip(self.variances, self.kernels, strict=True):
            if self._extrapolates(weights):
                parts.append(quiet_map(self.axis, variance).apply(rows))
            else:
                parts.append(blurred(rows.take(self._cells_read(weights), -1), weights))
        return np.concatenate(parts, -1)

    def adjoint(self, rows: Array) -> Array:
        if not self.convolves:
            return super().adjoint(rows)
        total = np.zeros((*rows.shape[:-1], self.axis.cells))
        parts = np.split(rows, len(self.kernels), -1)
        for variance, weights, part in zip(self.variances, self.kernels, parts, strict=True):
            if self._extrapolates(weights):
                total += quiet_map(self.axis, variance).adjoint(part)
            elif part.any():
                padding = [(0, 0)] * (rows.ndim - 1) + [(len(weights) - 1,) * 2]
                spread = blurred(np.pad(part, padding), weights)
                total += self._gathering(len(weights)).adjoint(spread)
        return total

    def _gathering(self, taps: int) -> AxisMap:
        """Return the map from a table to the cells that a kernel of so many `taps` meets."""
        if taps not in self._gatherings:
            cells = self._cells_read(np.empty(taps))
            entries = np.ones(len(cells)), cells, np.arange(len(cells) + 1)
            matrix = sparse.csr_array(entries, shape=(len(cells), self.axis.cells))
            self._gatherings[taps] = AxisMap(matrix)
        return self._gatherings[taps]

    def _extrapolates(self, weights: Array) -> bool:
        return self.sharpening == "linear" and weights[0] < 0

    def _cells_read(self, weights: Array) -> Index:
        """List the cells that a kernel meets as it slides over the axis and its margins."""
        reach = MARGIN + len(weights) // 2
        cells = np.arange(-reach, self.axis.cells + reach)
        return cells % self.axis.cells if self.axis.periodic else cells.clip(0, self.axis.cells - 1)


@lru_cache(maxsize=16)
def smoothing_map(axis: Axis, variances: tuple[float, ...], sharpening: Sharpening) -> AxisMap:
    """Return the linear map from a table to its coefficients, [variances × cells and margins]."""
    return _Smoothing(axis, variances, sharpening)
