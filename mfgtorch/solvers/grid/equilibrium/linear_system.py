"""The conditions of an equilibrium over a path, linearised at a steady state.

Agents believe in paths m of a summary of the crowds, and in prices p. Their best response leads to
the summary M(m, p) and the excess demands Z(m, p). Given some `gaps` and an `excess`, it solves

    (I - M_m) Δm - M_p Δp = gaps,    Z_m Δm + Z_p Δp = -excess.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from mfgtorch.arrays import Array


class LinearSystem:
    """It is made of a `jacobian` [N + 1, m + p, N, m + p], with so many entries m as `width`.

    `by_prices` [N p, N p] is the derivative of Z by the prices, with the summary's reaction.
    """

    def __init__(self, jacobian: Array, width: int) -> None:
        rows, outputs, steps, _ = jacobian.shape
        entries = rows * width
        prices = steps * (outputs - width)
        # Nobody acts on the last row's summary.
        by_summary = np.pad(jacobian[..., :width], [(0, 0), (0, 0), (0, 1), (0, 0)])
        self._excess_by_summary = by_summary[:-1, width:].reshape(prices, entries).copy()
        own = by_summary[:, :width].reshape(entries, entries)
        own *= -1
        own.flat[:: entries + 1] += 1
        self._factors = lu_factor(own, overwrite_a=True, check_finite=False) if entries else None
        self._summary_by_prices = self._reaction(
            jacobian[:, :width, :, width:].reshape(entries, prices)
        )
        direct = jacobian[:-1, width:, :, width:].reshape(prices, prices)
        self.by_prices = direct + self._excess_by_summary @ self._summary_by_prices

    def solved(
        self, gaps: Array, excess: Array, clearing: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """Return Δm and Δp, like the `gaps` [(N + 1) m, ...] and the `excess` [N p, ...].

        Δm is eliminated, and `clearing` gives the Δp that removes what excess is left.
        """
        summary = self._reaction(gaps)
        if not len(excess):
            return summary, excess
        prices = clearing(excess + self._excess_by_summary @ summary)
        return summary + self._summary_by_prices @ prices, prices

    def _reaction(self, gaps: Array) -> Array:
        if not gaps.size:
            return gaps
        return np.asarray(lu_solve(self._factors, gaps, check_finite=False))
