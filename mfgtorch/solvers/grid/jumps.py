"""The places where the best action leaps from one optimum to another, between two cells."""

import numpy as np
from scipy.ndimage import maximum_filter

from mfgtorch.approximation import Levels, Mesh
from mfgtorch.arrays import Array, Index, Mask
from mfgtorch.solvers.grid.tuning import TUNING


def jumps_in(mesh: Mesh, tables: Array, sharpness: float = 2.0) -> Index:
    """List the neighbours [2, m] across which relative `tables` [rows, size] jump.

    A jump is `sharpness` times as high as one of the steps beside it, or is not finite.
    """
    box = tables.reshape(-1, *mesh.shape)
    index = np.arange(mesh.size).reshape(mesh.shape)
    pairs = [np.zeros((2, 0), np.intp)]
    for i, axis in enumerate(mesh.axes):
        if isinstance(axis, Levels):
            continue
        steps = np.abs(np.roll(box, -1, i + 1) - box).max(0)
        if not axis.periodic:
            np.moveaxis(steps, i, 0)[-1] = np.nan
        beside = np.fmin(np.roll(steps, 1, i), np.roll(steps, -1, i))
        jumps = (steps > np.maximum(sharpness * beside, TUNING.jump)) | (steps == np.inf)
        pairs.append(np.stack([index[jumps], np.roll(index, -1, i)[jumps]]))
    return np.concatenate(pairs, 1)


def near_jumps(mesh: Mesh, actions: Array, size: Array, reach: int) -> Mask:
    """Mark the cells within `reach` of those beside a clear jump of `actions` of this `size`."""
    marks = np.zeros(mesh.size, bool)
    marks[jumps_in(mesh, actions / size, TUNING.clear_jump)] = True
    return widened(mesh, marks, reach)


def widened(mesh: Mesh, marks: Mask, reach: int) -> Mask:
    """Also mark the cells within `reach` of those that are marked."""
    if not marks.any():
        return marks
    widths = [1 if isinstance(axis, Levels) else 2 * reach + 1 for axis in mesh.axes]
    return np.asarray(maximum_filter(marks.reshape(mesh.shape), widths, mode=mesh.modes)).ravel()
