"""Particles that stand for masses on a mesh: evenly spread quantiles of their laws."""

import numpy as np

from mfgtorch.approximation import Axis, Mesh
from mfgtorch.arrays import Array, Index, Mask
from mfgtorch.randomness import even_ranks


def quantile_points(mesh: Mesh, masses: Array, count: int) -> tuple[Array, Mask]:
    """Place points [R, count, d] by the laws `masses` [R, size], and mark those in an atom.

    Each coordinate follows its law given those before it (Rosenblatt, 1952). Points are spread
    evenly over their cells, but a cell that is centred on a clamp holds an atom.
    """
    levels = (even_ranks(mesh.dim, count).numpy() + 0.5) / count
    rows = len(masses)
    # Each point's cell along the axes so far, which picks one of `rows` conditional laws.
    row = np.arange(rows).repeat(count)
    points = []
    atoms = []
    for level, axis in zip(levels, mesh.axes, strict=True):
        laws = _without_negatives(masses.reshape(rows, axis.cells, -1).sum(2))
        below = np.append(0, laws.cumsum())
        first = row * axis.cells
        lowest = below[first]
        wanted = lowest + np.tile(level, len(masses)) * (below[first + axis.cells] - lowest)
        edges = (np.interp(wanted, below, np.arange(len(below))) - first).clip(0, axis.cells)
        cell = np.minimum(edges.astype(np.intp), axis.cells - 1)

        place, atom = _places(axis, laws, row, cell, edges)
        points.append(axis.at(place).clip(axis.low, axis.high))
        atoms.append(atom)
        row = first + cell
        rows *= axis.cells
    shape = (len(masses), count, mesh.dim)
    placed = np.stack(points)
    return (placed + mesh.shifts_at(placed)).T.reshape(shape), np.stack(atoms, -1).reshape(shape)


def _without_negatives(laws: Array) -> Array:
    """Level out the faint negative masses beside a jump, which leaves all other quantiles alone."""
    sums = laws.cumsum(1)
    below = np.minimum(np.maximum.accumulate(sums, 1), sums[:, -1:]).clip(0)
    return np.diff(below, prepend=0)


def _places(axis: Axis, laws: Array, row: Index, cell: Index, edges: Array) -> tuple[Array, Mask]:
    """Turn positions in cells from the lower edge into places, and mark those in an atom."""
    if not any(axis.centred):
        return edges - 0.5, np.zeros(len(edges), bool)
    on_wall = axis.atoms(laws.T)[cell, row] / np.maximum(laws[row, cell], 1e-300)
    lower = cell == 0
    depth = np.where(lower, edges, axis.cells - edges)  # into the cell's mass, from its wall
    beside = 0.5 * (depth - on_wall).clip(0) / np.maximum(1 - on_wall, 1e-300)
    clamped = np.isin(cell, np.compress(axis.centred, (0, axis.cells - 1)))
    place = np.where(clamped, cell + np.where(lower, beside, -beside), edges - 0.5)
    return place, clamped & (depth <= on_wall)
