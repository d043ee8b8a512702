"""Where in a cell the best finite action changes.

The agents of such a cell do not all choose alike, so its mass is shared out by where the threshold
lies. With the law at the cell's centre alone, the flow would be off by up to half a cell, and would
jump as the threshold moves.
"""

from functools import lru_cache

import numpy as np
from scipy.special import log_softmax

from mfgtorch.approximation import Mesh, cartesian
from mfgtorch.arrays import Array, Index, Mask
from mfgtorch.solvers.grid.jumps import widened
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.spaces import IMPOSSIBLE

# A change of a logit over one cell. Up to the first, the centres alone integrate the softmax to
# 10⁻⁴. From the second on, the whole cell is averaged over.
_SMOOTH = 2.0
_SHARP = 4.0
_RULED_OUT = -30.0  # a logit whose action nobody takes
_POINTS = {1: 8, 2: 4}  # along each axis of a cell
_BLUR = 0.4  # the softmax at those is widened to so many of their spacings, so that it has no steps


def cell_shares(mesh: Mesh, logits: Array) -> Array:
    """Average the softmax over each cell, within which the `logits` [A, size] are linear."""
    shares = _softmax(logits)
    if not mesh.lines:
        return shares
    slopes, steepness = _slopes(mesh, logits)
    if not len(cells := np.flatnonzero((steepness > _SMOOTH).any(0))):
        return shares
    count = _POINTS[mesh.rank]
    offsets = cartesian([(np.arange(count) + 0.5) / count - 0.5] * len(slopes))
    windows = ((steepness[:, cells] - _SMOOTH) / (_SHARP - _SMOOTH)).clip(0, 1)
    changes = np.einsum("dp,dan->apn", offsets, windows[:, None] * slopes[..., cells])
    spacing = (windows * steepness[:, cells]).max(0) / count
    within = (logits[:, None, cells] + changes) / np.hypot(1, _BLUR * spacing)
    barred = logits[:, None, cells] <= IMPOSSIBLE
    shares[:, cells] = _softmax(np.where(barred, -np.inf, within)).mean(1)
    return shares


def carried_logits(old: Mesh, logits: Array, new: Mesh) -> Array:
    """Interpolate `logits` on another mesh. They are smooth where the shares jump."""
    nearest = old.nearest_cells(new)
    beside = widened(old, cliffs(old, logits), 1)[nearest]  # no cubic runs through a cliff
    carried = np.where(beside, logits[:, nearest], old.resampled(logits, new))
    return np.maximum(log_softmax(carried, 0), IMPOSSIBLE)


def thresholds(mesh: Mesh, logits: Array) -> Mask:
    """Mark the cells in which the law changes faster than the mesh resolves."""
    return np.asarray((_slopes(mesh, logits)[1] > _SMOOTH).any(0) | cliffs(mesh, logits))


def cliffs(mesh: Mesh, logits: Array) -> Mask:
    """Mark the cells beside a jump of some logit, as where an action is barred or penalised."""
    marks = np.zeros(mesh.size, bool)
    for axis in mesh.lines:
        ahead, behind = _neighbours(mesh, axis)
        step = np.abs(logits[:, ahead] - logits)
        usual = np.maximum(step[:, ahead], step[:, behind])
        jumps = (step > TUNING.clear_jump * usual + _SMOOTH).any(0)
        marks[jumps] = marks[ahead[jumps]] = True
    return marks


def changes_at_cliffs(mesh: Mesh, logits: Array, shares: Array) -> Array:
    """Return how the `shares` [A, size] change across the cells that lie beside a cliff."""
    changes = np.zeros_like(shares)
    for axis in mesh.lines:
        ahead, behind = _neighbours(mesh, axis)
        changes += np.abs(shares[:, ahead] - shares[:, behind])
    return changes * cliffs(mesh, logits)


def _slopes(mesh: Mesh, logits: Array) -> tuple[Array, Array]:
    """Return along each line the logits' changes over a cell, [lines, A, size], beside the best's.

    Also return the largest change [lines, size] of any action that may be taken in the cell.
    """
    slopes = np.zeros((len(mesh.lines), *logits.shape))
    own = np.arange(mesh.size)
    best = logits.argmax(0)
    smooth = ~cliffs(mesh, logits)
    for slope, axis in zip(slopes, mesh.lines, strict=True):
        ahead, behind = _neighbours(mesh, axis)
        span = (ahead != own).astype(int) + (behind != own)
        slope[:] = (logits[:, ahead] - logits[:, behind]) / span * smooth
        slope -= slope[best, own]
        # A cell that is centred on a clamp holds an atom, which lies at its very centre.
        for centred, beyond in zip(mesh.axes[axis].centred, (behind, ahead), strict=True):
            slope[:, centred & (beyond == own)] = 0
    highest = logits - logits[best, own] + np.abs(slopes).sum(0) / 2
    taken = (highest > _RULED_OUT) & (logits > IMPOSSIBLE)
    return slopes, (np.abs(slopes) * taken).max(1)


@lru_cache(maxsize=8)
def _neighbours(mesh: Mesh, axis: int) -> tuple[Index, Index]:
    """Number the next and the previous cell along `axis`. At an end that is the cell itself."""
    cells = np.arange(mesh.size).reshape(mesh.shape)
    places = np.arange(mesh.shape[axis])
    if mesh.axes[axis].periodic:
        return np.roll(cells, -1, axis).ravel(), np.roll(cells, 1, axis).ravel()
    ahead = cells.take(places + 1, axis, mode="clip")
    behind = cells.take(places - 1, axis, mode="clip")
    return ahead.ravel(), behind.ravel()


def _softmax(logits: Array) -> Array:
    weights = np.exp(logits - logits.max(0))
    return np.asarray(weights / weights.sum(0))
