"""The Gaussian step of `push_mass` as a product of sparse matrices."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np
from scipy import sparse

from mfgtorch.approximation.axes import Axis, Levels
from mfgtorch.approximation.gaussian_step import (
    MARGIN,
    Footprint,
    Sharpening,
    kernel_of,
    quiet_matrix,
)
from mfgtorch.approximation.landing import Landing
from mfgtorch.approximation.mesh import Mesh, along_axes
from mfgtorch.arrays import Array, Index

Rungs = tuple[tuple[float, ...], ...]  # the variances of the kernels along each line of a mesh


class Kronecker:
    """The Kronecker product of `matrices`, which act each along one axis of a mesh."""

    def __init__(self, matrices: Sequence[Any]) -> None:
        self.matrices = [sparse.csr_array(matrix) for matrix in matrices]
        self.nnz = math.prod(matrix.nnz for matrix in self.matrices)
        self.shape = tuple(map(math.prod, zip(*(m.shape for m in self.matrices), strict=True)))

    def then(self, matrices: Sequence[Any]) -> "Kronecker":
        """Multiply from the right by such a product of other `matrices`, if there are any."""
        pairs = zip(self.matrices, matrices, strict=bool(matrices))
        return Kronecker([mine @ theirs for mine, theirs in pairs]) if matrices else self

    def __matmul__(self, table: Array) -> Array:
        return along_axes(self.matrices, table)

    @cached_property
    def T(self) -> "Kronecker":
        return Kronecker([matrix.T for matrix in self.matrices])

    @cached_property
    def _whole(self) -> sparse.csr_array:
        return sparse.csr_array(reduce(lambda a, b: sparse.kron(a, b, "csr"), self.matrices))

    def tocsr(self) -> sparse.csr_array:
        return self._whole


def footprint_matrix(
    mesh: Mesh, weights: Array, x: Array, variance: Array
) -> tuple[sparse.csr_array, Rungs]:
    """Spread n mixtures, with `weights` [Q, n] of steps to N(`x`, `variance`), by the B-spline.

    The `kernel_matrices` for the rungs that are returned take its columns to the cells.
    """
    count = weights.shape[-1]
    if mesh.lines:
        landing = Landing.of(mesh, x, variance)
        footprint = Footprint(mesh.section, landing, 1)
        rungs = tuple(ladder.rungs for ladder in footprint.ladders)
        shares = footprint.shares(np.outer(landing.weights, weights.ravel()).ravel())
        order = _mesh_order(mesh, rungs)
        columns = order[np.concatenate([index for index, _ in footprint.corners])]
        values, size = np.concatenate(shares), len(order)
    else:
        rungs, columns, values, size = (), mesh.layer_of(x), weights, mesh.size
    values, columns = (part.reshape(-1, count).T.ravel() for part in (values, columns))
    starts = np.arange(count + 1) * (len(values) // count)
    return sparse.csr_array((values, columns, starts), shape=(count, size)), rungs


def kernel_matrices(mesh: Mesh, rungs: Rungs, sharpening: Sharpening) -> Kronecker:
    """Return the rest of the step: the kernels.

    The ends of `mesh` keep what passes, but for the "linear" `sharpening`. No matrix is limited.
    """
    along = dict(zip(mesh.lines, rungs, strict=True))
    return Kronecker(
        [
            _kernel_matrix(axis, along[i], sharpening)
            if i in along
            else sparse.eye_array(axis.cells)
            for i, axis in enumerate(mesh.axes)
        ]
    )


@lru_cache(maxsize=8)
def _mesh_order(mesh: Mesh, rungs: Rungs) -> Index:
    """Renumber the entries of a footprint's tables, whose layers come first, axis by axis."""
    along = dict(zip(mesh.lines, rungs, strict=True))
    shape = [
        axis.cells if isinstance(axis, Levels) else len(along[i]) * (axis.cells + 2 * MARGIN)
        for i, axis in enumerate(mesh.axes)
    ]
    numbers = np.arange(math.prod(shape)).reshape(shape)
    return np.moveaxis(numbers, mesh.lines, range(-len(mesh.lines), 0)).ravel()


def _kernel_matrix(
    axis: Axis, rungs: tuple[float, ...], sharpening: Sharpening
) -> sparse.csr_array:
    blocks, rows = [], np.arange(axis.cells + 2 * MARGIN)
    for rung in rungs:
        weights = kernel_of(rung, sharpening)
        if sharpening == "linear" and weights[0] < 0:
            blocks.append(quiet_matrix(axis, rung))
            continue
        cells = rows[:, None] - MARGIN + np.arange(len(weights)) - len(weights) // 2
        cells = cells % axis.cells if axis.periodic else cells.clip(0, axis.cells - 1)
        entries = np.tile(weights, len(rows)), (rows.repeat(len(weights)), cells.ravel())
        blocks.append(sparse.csr_array(entries, shape=(len(rows), axis.cells)))
    return sparse.csr_array(sparse.vstack(blocks))
