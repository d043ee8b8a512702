"""Linear maps that act along one axis of a mesh, each with its adjoint."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mfgtorch.arrays import Array

_MOST_DENSE = 2**16  # entries, up to which a dense product is faster than a sparse one


class AxisMap:
    """Multiplies the last axis of an array by a sparse `matrix`, or by its transpose."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = sparse.csr_array(matrix)

    @property
    def reach(self) -> float:
        """About how many entries a row of the matrix has."""
        return float(self.matrix.nnz / self.matrix.shape[0])

    def apply(self, rows: Array) -> Array:
        """Map `rows` [..., columns of the matrix] to [..., its rows]."""
        if self._dense is not None:
            return rows @ self._dense.T
        return _product(self.matrix, rows)

    def adjoint(self, rows: Array) -> Array:
        """Map `rows` [..., rows of the matrix] to [..., its columns]."""
        if self._dense is not None:
            return rows @ self._dense
        return _product(self._transposed, rows)

    @cached_property
    def _dense(self) -> Array | None:
        rows, columns = self.matrix.shape
        return self.matrix.toarray() if rows * columns <= _MOST_DENSE else None

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return sparse.csr_array(self.matrix.T)


def apply_along(maps: Sequence[AxisMap | None], layers: Array) -> Array:
    """Apply one of the `maps` along each axis of `layers` but the first. None is the identity."""
    for axis, each in enumerate(maps, 1):
        if each is not None:
            layers = each.apply(layers.swapaxes(axis, -1)).swapaxes(axis, -1)
    return layers


def adjoint_along(maps: Sequence[AxisMap | None], layers: Array) -> Array:
    """Apply the adjoint of `apply_along`."""
    for axis, each in enumerate(maps, 1):
        if each is not None:
            layers = each.adjoint(layers.swapaxes(axis, -1)).swapaxes(axis, -1)
    return layers


def _product(matrix: sparse.csr_array, rows: Array) -> Array:
    columns = rows.reshape(-1, rows.shape[-1]).T
    return np.asarray(matrix @ columns).T.reshape(*rows.shape[:-1], -1)
