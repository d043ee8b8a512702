"""The linear fixed points x = b + A x that derivatives solve, for tables in place of vectors."""

from collections.abc import Callable

import numpy as np

from mfgtorch.arrays import Array
from mfgtorch.errors import NotDifferentiableError
from mfgtorch.solvers.grid.krylov import Krylov
from mfgtorch.solvers.grid.linear.beliefs import PRICES, Tables, added

_LEFT = 1e-4  # the share of its right side that a solve may leave
_UNSOLVED = 1e-2
_MOST_PRODUCTS = 400
_SINGULAR = 2e-3  # the distance of an eigenvalue from 1 that the equilibrium's own error can cause


def solved(
    as_vector: Callable[[Tables], Array],
    as_tables: Callable[[Array], Tables],
    product: Callable[[Tables], Tables],
    right: Tables,
) -> Tables:
    """Solve x = `right` + A x for the linear `product` A, and return A x.

    The unknowns are the tables that `as_vector` keeps. The product may give others beside them.
    """
    b = as_vector(right)
    if not b.any():
        return {}
    products = []

    def system(vector: Array) -> Array:
        products.append(product(as_tables(vector)))
        return np.asarray(vector - as_vector(products[-1]))

    krylov = Krylov.of(system, b, _LEFT, _MOST_PRODUCTS)
    x, left = krylov.step()
    # Quick changes of prices may hardly move a stock, so with markets small eigenvalues are usual.
    has_markets = PRICES in as_tables(b)
    nearest = np.abs(krylov.eigenvalues).min()
    if left > _UNSOLVED * krylov.size or (nearest < _SINGULAR and not has_markets):
        raise singular()
    return added(*products, shares=krylov.basis @ x)


def singular() -> NotDifferentiableError:
    """Build the error for an equilibrium at which I - G_z has no inverse."""
    return NotDifferentiableError(
        "the equilibrium is singular, so it has no derivative: the best response's derivative has "
        "the eigenvalue 1, as at a tipping point or in a family of equilibria that a symmetry "
        "makes; move the parameters away from that point, or break the symmetry"
    )
