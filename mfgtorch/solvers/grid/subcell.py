"""Gives a jump or a kink its true place within a cell, which the cells' centres do not show."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from scipy.ndimage import maximum_filter

from mfgtorch.approximation import Levels, Mesh, cartesian, cubic_weights
from mfgtorch.arrays import Array, Index
from mfgtorch.spaces import StateSpace

_POINTS = {1: 128, 2: 6}  # along each axis of a cell
_MOST_POINTS = 2**16


@cache
def _rule(dim: int) -> tuple[Array, Array]:
    """Return offsets [Q] in cells along one axis, and weights that give a cubic's central value."""
    way = (np.arange(_POINTS[dim]) + 0.5) / _POINTS[dim]
    offsets = (way - np.arange(-1, 3)[:, None]).ravel().astype(float)
    return offsets, np.concatenate(cubic_weights(way)) / len(way)


def roughness(mesh: Mesh, table: Array) -> Array | None:
    """Return the fourth differences of `table` that are as large as its second, if any are."""
    box, rough = table.reshape(mesh.shape), None
    for i, axis in enumerate(mesh.axes):
        if isinstance(axis, Levels):
            continue
        line = box.swapaxes(0, i)
        line = np.concatenate([line[-2:], line, line[:2]]) if axis.periodic else line
        first = line[1:] - line[:-1]
        second = first[1:] - first[:-1]
        fourth, size = np.abs(second[2:] - 2 * second[1:-1] + second[:-2]), np.abs(second)
        usual = np.maximum(np.maximum(size[2:], size[:-2]), size[1:-1]) + 1e-9 * np.abs(line[2:-2])
        if (fourth > 0.6 * usual).any():
            fourth *= fourth > 0.6 * (usual + 0.05 * np.median(np.abs(first)))
            rough = np.zeros(mesh.shape) if rough is None else rough
            inner = rough.swapaxes(0, i)[slice(None) if axis.periodic else slice(2, -2)]
            np.maximum(inner, fourth, out=inner)
    return rough if rough is not None and rough.any() else None


def subcell_correction(
    space: StateSpace,
    mesh: Mesh,
    rough: Array,
    function: Callable[[Array, Index], Array],
    quiet: bool,
) -> Array:
    """Return what to add to a function's table where it is `rough`, so that weights integrate it.

    `function` maps points [d, m], and the cell that each belongs to, to its values. If the agents
    are `quiet` they could stop on an overshoot beside a jump, so then there is none.
    """
    centre = np.zeros(1), np.ones(1)
    rules = [centre if isinstance(axis, Levels) else _rule(mesh.rank) for axis in mesh.axes]
    offsets, weights = (cartesian(part) for part in zip(*rules, strict=True))
    offsets, weights = np.concatenate([offsets, 0 * offsets[:, :1]], 1), weights.prod(0)
    size, batch = maximum_filter(rough, 3, mode=mesh.modes).ravel(), _MOST_POINTS // len(weights)
    chosen = np.argsort(-size, kind="stable")[: batch * (1 if mesh.rank == 1 else 16)]
    chosen, correction = chosen[size[chosen] > 1e-4 * size.max()], np.zeros(mesh.size)
    for cells in (chosen[start : start + batch] for start in range(0, len(chosen), batch)):
        points = space.wrap(space.clamp(torch.from_numpy(mesh.around(cells, offsets).T))).numpy().T
        values = function(points, cells.repeat(offsets.shape[1])).reshape(len(cells), -1)
        mean = values[:, :-1] @ weights
        mean = mean.clip(values.min(1), values.max(1)) if quiet else mean
        correction[cells] = np.nan_to_num(mean - values[:, -1], posinf=0, neginf=0)
    return correction
