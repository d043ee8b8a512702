"""The Gaussian kernel estimate of a density, for masses on a mesh. It is mirrored at walls."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy.ndimage import correlate1d
from scipy.stats import norm

from mfgtorch.approximation import Axis, Levels, Mesh, kernel
from mfgtorch.arrays import Array
from mfgtorch.population.density import mirror_images
from mfgtorch.spaces import StateSpace

_REACH = 6.0  # bandwidths, beyond which a kernel has faded
_NO_WALLS = (-math.inf, math.inf)


def widened(space: StateSpace, mesh: Mesh, bandwidth: float | None) -> Mesh:
    """Return a mesh that reaches as far as the kernels of masses on `mesh` do."""
    if not bandwidth:
        return mesh
    axes = (
        _widened(axis, i in space.positive, _walls(space, i), _REACH * bandwidth)
        for i, axis in enumerate(mesh.axes)
    )
    return Mesh(tuple(axes))


def smoothed_masses(
    space: StateSpace, mesh: Mesh, masses: Array, bandwidth: float | None, onto: Mesh
) -> Array:
    """Return the density at the cells of `onto`, for the `masses` [R, size] on `mesh`."""
    table = masses.reshape(-1, *mesh.shape)
    for i, (axis, target) in enumerate(zip(mesh.axes, onto.axes, strict=True)):
        table = smoothed_along(space, i, axis, target, bandwidth, table, 1 + i)
    return table.reshape(len(masses), -1)


def smoothed_along(
    space: StateSpace,
    coordinate: int,
    axis: Axis,
    target: Axis,
    bandwidth: float | None,
    table: Array,
    index: int,
) -> Array:
    """Smooth the axis `index` of `table`, which has the cells of one `coordinate`."""
    if coordinate in space.finite:
        return table
    logarithmic, walls = coordinate in space.positive, _walls(space, coordinate)
    if type(axis) is Axis and target == axis and not logarithmic and walls == _NO_WALLS:
        return _convolved(table, index, axis, bandwidth)
    matrix = _kernel_matrix(axis, target, logarithmic, walls, bandwidth)
    return np.moveaxis(np.tensordot(matrix, table, (1, index)), 0, index)


def _walls(space: StateSpace, index: int) -> tuple[float, float]:
    walls = space.confining()
    return (walls.low[index], walls.high[index]) if walls else _NO_WALLS


def _widened(axis: Axis, logarithmic: bool, walls: tuple[float, float], reach: float) -> Axis:
    if axis.periodic or isinstance(axis, Levels):
        return axis
    if logarithmic:  # below its first cell the kernel hardly changes
        ends = np.array([axis.low, math.log(math.exp(axis.high) + reach)])
    else:
        ends = np.clip([axis.low - reach, axis.high + reach], *walls)
    lacking = np.ceil(np.abs(axis.place(ends) - axis.place(np.array([axis.low, axis.high]))))
    if lacking.max() > axis.cells:  # the kernel is much wider than the cells
        return Axis(float(ends[0]), float(ends[1]), 3 * axis.cells)
    return axis.padded(*lacking.astype(int).tolist())


def _convolved(table: Array, index: int, axis: Axis, bandwidth: float | None) -> Array:
    """Smooth `table` along an even `axis`."""
    sd = (bandwidth or 0.0) / axis.width
    if sd < axis.cells / _REACH or axis.periodic:
        weights = kernel(min(sd, axis.cells) ** 2)
    else:  # most of the kernel lies beyond the mesh
        weights = norm.pdf(np.arange(-axis.cells, axis.cells + 1), scale=sd)
    mode: Any = "wrap" if axis.periodic else "constant"
    return correlate1d(table, weights / axis.width, index, np.empty(table.shape), mode)


@lru_cache(maxsize=8)
def _kernel_matrix(
    axis: Axis, target: Axis, logarithmic: bool, walls: tuple[float, float], bandwidth: float | None
) -> Array:
    """Return the density at each centre of `target`, of a unit mass in each cell of `axis`."""
    sources, x = axis.centres, target.centres
    edges = target.at(np.arange(-0.5, target.cells, dtype=float)).clip(*walls)
    if logarithmic:
        sources, x, edges = np.exp(sources), np.exp(x), np.exp(edges)
    widths = np.ones(axis.cells) if isinstance(axis, Levels) else np.diff(edges)
    if not bandwidth:
        return np.diag(1 / widths)
    bandwidth = min(bandwidth, 2 * (walls[1] - walls[0]))  # from there on the density is even
    images = mirror_images(torch.from_numpy(sources), *walls, bandwidth)
    matrix = sum(norm.pdf(x[:, None], image.numpy(), bandwidth) for image in images)
    if isinstance(axis, Levels):
        return np.asarray(matrix)
    # A cell that is wider than the kernel spreads its mass over its own width.
    return np.asarray(matrix / np.maximum(widths @ matrix, 1))
