"""The Markov chain of one step that repeats: its values and its law, by sparse solves."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, gmres, splu

from mfgtorch.arrays import Array
from mfgtorch.errors import DivergenceError
from mfgtorch.solvers.grid.population import GridPopulation
from mfgtorch.solvers.grid.step.base import Kernel
from mfgtorch.solvers.grid.tuning import TUNING

_UNSOLVED = (
    "the crowd mixes so slowly that GMRES cannot solve for its values and its stationary law; "
    "lengthen dt, raise tolerance, or speed up its slowest coordinate"
)
_SLOW = 1e-6  # the change of the law under a second solve, which shows a slow switch
_ROUNDS = 3  # of correcting for one
_FEW_LAYERS = 12
_RESTART = 1e-200  # a chance far below any that a game states

Solver = Callable[[Array], Array]


class Chain:
    """The chain with the transition matrix P of `kernel`. `usual` is roughly its stationary law.

    Where a factorisation is costly, that of an `earlier` chain serves as the preconditioner of
    GMRES (Saad and Schultz, 1986).
    """

    def __init__(
        self,
        kernel: Kernel,
        population: GridPopulation,
        usual: Array,
        earlier: "Chain | None" = None,
    ) -> None:
        self.kernel = kernel
        self.population = population
        self.leaks = population.model.has_exits
        self.usual = usual
        self.size = len(usual)
        self._matrices: dict[bool, sparse.csr_array | None] = {}
        self._factors: dict[tuple[float, bool], Any] = {}
        self._preconditioner: Any = earlier and earlier._preconditioner

    def values(self, rewards: Array, discount: float) -> Array:
        """Solve V = `rewards` + `discount` P V.

        With no discount and no leak the rewards count beyond their long-run average, and V has the
        mean 0 under the `usual` law.
        """
        factor = min(discount, 1 - TUNING.vanishing_discount)
        relative = factor < discount and not self.leaks
        solve = self._solver(factor, forwards=False, deflated=relative)
        if not relative:
            return solve(rewards)
        rewards = rewards - self.usual @ rewards
        if self._is_direct(False):  # each class of states that never mix has an average of its own
            rewards = rewards - (1 - factor) * solve(rewards)
        values = solve(rewards)
        return values - self.usual @ values

    def law(self, entrants: Array) -> Array:
        """Return the stationary law, if whoever leaves is replaced by a draw from `entrants`.

        It is that of agents who begin again with a vanishing chance in each step. So types that
        never mix keep their first shares, and no system is singular.
        """
        factor = 1 - TUNING.vanishing
        direct = self._is_direct(True)
        deflated = not (self.leaks or direct)
        solve = self._solver(factor, forwards=True, deflated=deflated)
        mass = solve(TUNING.vanishing * entrants + factor * self.usual if deflated else entrants)
        mass /= mass.sum()
        if direct and not self.leaks:
            return self._without_restarts(mass, solve)
        return mass

    def visits(self, source: Array, discount: float) -> Array:
        """Solve ν = `source` + `discount` Pᵀ ν, which is the transpose of `values`."""
        factor = min(discount, 1 - TUNING.vanishing_discount)
        relative = factor < discount and not self.leaks
        if relative:
            source = source - self.usual * source.sum()
        if self._is_direct(False):
            return np.asarray(self._factorised(factor, False).solve(source))
        return self._solver(factor, forwards=True, deflated=relative)(source)

    def _without_restarts(self, mass: Array, solve: Solver) -> Array:
        """Remove what the restarts have left of the first law, where the chain is as slow as they.

        Agents then begin again from the law itself. Slow switches between layers are solved for by
        aggregation (Koury, McAllister and Stewart, 1984).
        """
        for _ in range(_ROUNDS):
            again = solve(mass)
            again /= again.sum()
            if np.abs(again - mass).sum() < _SLOW:
                return again
            mass = self._with_settled_layers(again)
        return mass

    def _with_settled_layers(self, mass: Array) -> Array:
        layer = self.population.layer
        layers = self.population.mesh.layers
        shares = np.bincount(layer, mass, layers)
        if layers == 1 or layers > TUNING.most_aggregated:
            return mass
        within = mass / np.where(shares > 0, shares, np.inf)[layer]
        moves = sparse.coo_array(self._matrices[True])
        entries = within[moves.row] * moves.data, (layer[moves.row], layer[moves.col])
        chances = sparse.coo_array(entries, shape=(layers, layers)).toarray().clip(0)
        return within * long_run_shares(chances, shares.clip(0))[layer]

    def _matrix(self, forwards: bool, most_entries: int) -> sparse.csr_array | None:
        if self._matrices.get(forwards) is None:
            self._matrices[forwards] = self.kernel.matrix(forwards, most_entries)
        return self._matrices[forwards]

    def _is_direct(self, forwards: bool) -> bool:
        matrix = self._matrix(forwards, 4 * TUNING.always_factorised)  # that is a rough count
        return matrix is not None and matrix.nnz <= TUNING.always_factorised

    def _factorised(self, factor: float, forwards: bool) -> Any:
        """Return the LU factors of (I - `factor` P)ᵀ, whose columns are the rows of P."""
        if (factor, forwards) not in self._factors:
            matrix = self._matrices[forwards]
            assert matrix is not None
            system = sparse.eye_array(self.size, format="csr") - factor * matrix
            # Along a line that comes first, the cells are in an order that needs no improving.
            mesh = self.population.mesh
            ordered = mesh.lines == [0] and mesh.layers <= _FEW_LAYERS
            ordering = "NATURAL" if ordered else "MMD_AT_PLUS_A"
            self._factors[factor, forwards] = splu(system.T, ordering, 0.1, relax=4, panel_size=4)
        return self._factors[factor, forwards]

    def _solver(self, factor: float, forwards: bool, deflated: bool) -> Solver:
        """Return the solver of I - `factor` P, or `forwards` of its transpose.

        If it iterates and is `deflated`, the `usual` law times `factor` is taken from each row of
        `factor` P. That removes the eigenvalue 1, and moves a value only by a constant.
        """
        if self._is_direct(forwards):
            return partial(self._factorised(factor, forwards).solve, trans="N" if forwards else "T")

        def product(x: Array) -> Array:
            if forwards:
                return x - factor * (self.kernel.push(0, x) - deflated * self.usual * x.sum())
            return x - factor * (self.kernel.expect(0, x) - deflated * (self.usual @ x))

        system = LinearOperator((self.size, self.size), product, dtype=float)
        return partial(self._iterate, system, factor, forwards)

    def _iterate(
        self, system: LinearOperator, factor: float, forwards: bool, right: Array
    ) -> Array:
        """Run GMRES for as long as it makes progress. An unfinished solve is never returned.

        Its error lies in the chain's slowest modes, where it far exceeds the residual.
        """
        x = np.zeros_like(right)
        before = np.inf
        rtol = 1e-9 if forwards else 1e-6
        if self._preconditioner is None:  # a chain that mixes fast needs none
            found = bicgstab(system, right, rtol=rtol, maxiter=TUNING.plain_steps)[0]
            if np.linalg.norm(right - system @ found) < 10 * rtol * np.linalg.norm(right):
                return np.asarray(found)
            self._precondition(factor, forwards)
        while True:
            inverse = None
            if self._preconditioner is not None:
                solve = partial(self._preconditioner.solve, trans="N" if forwards else "T")
                inverse = LinearOperator(system.shape, solve, dtype=float)
            x, failed = gmres(
                system, right, x, rtol=rtol, restart=TUNING.krylov, maxiter=8, M=inverse
            )
            if not failed or not np.isfinite(x).all():  # callers say what is not finite
                return np.asarray(x)
            left = float(np.linalg.norm(right - system @ x))
            if left > TUNING.stalled_gmres * before:
                raise DivergenceError(_UNSOLVED)
            before = left
            self._precondition(factor, forwards)  # the earlier chain may be too unlike this one

    def _precondition(self, factor: float, forwards: bool) -> None:
        """Take this chain's own factorisation as the preconditioner, if it has room."""
        if self._matrix(forwards, TUNING.most_factorised) is not None:
            self._preconditioner = self._factorised(min(factor, 1 - 1e-4), forwards)


def long_run_shares(chances: Array, start: Array) -> Array:
    """Return the long-run law of a small chain with these `chances` [L, L], from the law `start`.

    The elimination of Grassmann, Taksar and Heyman (1985) subtracts nothing, so it is exact for
    chances of any size. A further state restarts the chain, which makes it irreducible.
    """
    count = len(start)
    table = np.zeros((count + 1, count + 1))
    table[0, 1:] = start
    table[1:, 0] = _RESTART
    table[1:, 1:] = chances
    for last in range(count, 0, -1):
        table[:last, last] /= table[last, :last].sum()
        table[:last, :last] += np.outer(table[:last, last], table[last, :last])
    law = np.ones(count + 1)
    for state in range(1, count + 1):
        law[state] = law[:state] @ table[:state, state]
    return np.asarray(law[1:] / law[1:].sum())
