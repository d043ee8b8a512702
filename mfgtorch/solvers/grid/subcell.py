"""Gives a jump or a kink its true place within a cell, which the cells' centres do not show."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.ndimage import correlate1d, maximum_filter

from mfgtorch.approximation import Mesh, cartesian, cubic_weights
from mfgtorch.arrays import Array, Index

_POINTS = {1: 128, 2: 6}  # along each axis of a cell
_MOST_POINTS = 2**16


@cache
def _rule(dim: int) -> tuple[Array, Array]:
    """Return offsets [d, Q] in cells, and weights [Q] that give a cubic's central value."""
    way = (np.arange(_POINTS[dim]) + 0.5) / _POINTS[dim]
    offsets = (way - np.arange(-1, 3)[:, None]).ravel().astype(float)
    weights = np.concatenate(cubic_weights(way)) / len(way)
    return cartesian([offsets] * dim), cartesian([weights] * dim).prod(0)


def rough_cells(mesh: Mesh, table: Array) -> Index:
    """Find the cells where the fourth differences of `table` are as large as its second."""
    box, roughness = table.reshape(mesh.shape), np.zeros(mesh.shape)
    mode = "wrap" if mesh.periodic else "nearest"
    for axis in range(mesh.dim):
        second = correlate1d(box, [1, -2, 1], axis, mode=mode)
        fourth = np.abs(correlate1d(second, [1, -2, 1], axis, mode=mode))
        if not mesh.periodic:
            np.moveaxis(fourth, axis, 0)[[0, 1, -2, -1]] = 0
        usual = maximum_filter(np.abs(second), 3, mode=mode) + 1e-9 * np.abs(box)
        usual += 0.05 * np.median(np.abs(np.diff(box, axis=axis)))
        roughness = np.maximum(roughness, np.where(fourth > 0.6 * usual, fourth, 0))
    if not roughness.any():
        return np.zeros(0, np.intp)
    size = maximum_filter(roughness, 3, mode=mode).ravel()
    most = _MOST_POINTS // len(_rule(mesh.dim)[1]) * (1 if mesh.dim == 1 else 16)
    cells = np.argsort(-size, kind="stable")[:most]
    return cells[size[cells] > 1e-4 * size.max()]


def subcell_correction(
    mesh: Mesh, table: Array, function: Callable[[Array, Index], Array], quiet: bool
) -> Array:
    """Return what to add to a function's `table`, so that smooth weights integrate it rightly.

    `function` maps points [d, m], and the cell that each belongs to, to its values. If the agents
    are `quiet` they could stop on an overshoot beside a jump, so then there is none.
    """
    correction, (offsets, weights) = np.zeros(mesh.size), _rule(mesh.dim)
    offsets = np.concatenate([offsets, 0 * offsets[:, :1]], 1) * mesh.width
    rough, size = rough_cells(mesh, table), _MOST_POINTS // len(weights)
    for cells in (rough[start : start + size] for start in range(0, len(rough), size)):
        points = (mesh.points[:, cells, None] + offsets[:, None]).reshape(mesh.dim, -1)
        points = points % mesh.high if mesh.periodic else mesh.clamp(points)
        values = function(points, cells.repeat(offsets.shape[1])).reshape(len(cells), -1)
        mean = values[:, :-1] @ weights
        mean = mean.clip(values.min(1), values.max(1)) if quiet else mean
        correction[cells] = np.nan_to_num(mean - values[:, -1], posinf=0, neginf=0)
    return correction
