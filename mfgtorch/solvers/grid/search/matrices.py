"""Matrices of one or two rows at each of n cells, [k, k, n], on which NumPy's own are slow."""

import numpy as np

from mfgtorch.arrays import Array, Mask


def determinant(matrix: Array) -> Array:
    if len(matrix) == 1:
        return matrix[0, 0]
    return matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0]


def inverse(matrix: Array) -> Array:
    if len(matrix) == 1:
        return 1 / matrix
    (a, b), (c, d) = matrix
    return np.array([[d, -b], [-c, a]]) / determinant(matrix)


def is_positive(matrix: Array) -> Mask:
    """Tell which of the symmetric matrices are positive definite."""
    first = matrix[0, 0] > 0
    return first if len(matrix) == 1 else first & (determinant(matrix) > 0)


def times(matrix: Array, vector: Array) -> Array:
    """Multiply each matrix by its `vector`, [k, n]."""
    return (matrix * vector).sum(1)
