"""Newton's step for a function whose Jacobian is known only by its products with vectors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfgtorch.arrays import Array


class Krylov(NamedTuple):
    """The equation J x = b within the span of b, J b, J² b, … (GMRES; Saad and Schultz, 1986).

    SciPy's GMRES keeps this basis to itself, and steps within a trust region need it.
    """

    basis: Array  # [m, n], orthonormal
    hessenberg: Array  # [m + 1, m], J in that basis
    size: float  # of b

    @staticmethod
    def of(product: Callable[[Array], Array], b: Array, share: float, most: int) -> "Krylov":
        """Add vectors, by Arnoldi's method, until some x leaves only a `share` of `b`."""
        size = float(np.linalg.norm(b))
        most = min(most, len(b))
        basis = np.empty((most, len(b)))
        matrix = np.zeros((most + 1, most))
        left = np.ones(1)
        vector = b
        length = size
        for count in range(1, most + 1):
            basis[count - 1] = vector / length
            vector = np.nan_to_num(product(basis[count - 1]))
            column = matrix[:, count - 1]
            for _ in range(2):  # once would lose the basis's orthogonality
                overlaps = basis[:count] @ vector
                vector = vector - overlaps @ basis[:count]
                column[:count] = column[:count] + overlaps
            column[count] = length = float(np.linalg.norm(vector))
            if not length > 1e-12 * np.abs(column).max():
                break
            # The residual lies along the vector that is orthogonal to all columns.
            left = np.append(left, -(left @ column[:count]) / length)
            if share * np.linalg.norm(left) > 1:
                break
        return Krylov(basis[:count], matrix[: count + 1, :count], size)

    @property
    def eigenvalues(self) -> NDArray[np.complex128]:
        """Those of J within the span, which are its Ritz values."""
        return np.linalg.eigvals(self.hessenberg[:-1]).astype(complex)

    def step(self, radius: float = np.inf) -> tuple[Array, float]:
        """Return the best x no longer than `radius`, and the residual that it would leave.

        That is the hook step (Dennis and Schnabel, 1983).
        """
        left, values, right = np.linalg.svd(self.hessenberg, full_matrices=False)
        dampings = (values[0] ** 2 + 1e-300) * np.geomspace(1e-24, 1e6, 180)[:, None]
        steps = values * self.size * left[0] / (values**2 + dampings)
        short = np.linalg.norm(steps, axis=1) <= radius
        x = steps[short.argmax() if short.any() else -1] @ right
        residual = self.hessenberg @ x
        residual[0] -= self.size
        return x @ self.basis, float(np.linalg.norm(residual))
