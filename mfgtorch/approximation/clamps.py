"""A step without noise that ends at a clamp, such as a borrowing limit.

Beyond a clamp a value is constant, so it has a kink there, which the mesh would round off. Noise
rounds it off anyway. Without noise, the step is stopped at the wall before it meets the mesh, and
the table is continued smoothly beyond the wall.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import sparse

from mfgtorch.approximation.basis import Jet
from mfgtorch.approximation.gaussian_step import MeshFunction, Sharpening, push_mass
from mfgtorch.approximation.mesh import Mesh, along_axes
from mfgtorch.arrays import Array, Mask

_ROUNDING = 1e-9  # of a landing on the wall, in cells


class Clamps:
    """The `ends` [2, d] at which steps stop on a `mesh` that goes on beyond them, or ±∞."""

    def __init__(self, mesh: Mesh, ends: Array) -> None:
        self.mesh, self.ends = mesh, ends
        self.continuation = cache(self._continuation)

    def quiet(self, variance: Array) -> tuple[int, ...]:
        """List the axes with a clamp along which steps of this `variance` have no noise."""
        clamped = np.flatnonzero(np.isfinite(self.ends).any(0)).tolist()
        return tuple(i for i in clamped if not variance[i].any())

    def stop(self, x: Array, axes: Sequence[int]) -> tuple[Array, Mask]:
        """Return the points `x` [d, m] stopped along `axes`, and the coordinates that were free."""
        stopped = x.copy()
        for i in axes:
            stopped[i] = x[i].clip(*self.ends[:, i])
        return stopped, np.abs(stopped - x) <= _ROUNDING * self.mesh.width

    def push(self, mass: Array, x: Array, variance: Array) -> Array:
        """Tabulate a `mass` [m] that lands at N(`x`, `variance`), as `push_mass` does."""
        if not (axes := self.quiet(variance)):
            return push_mass(self.mesh, mass, x, variance)
        landed = push_mass(self.mesh, mass, self.stop(x, axes)[0], variance)
        return along_axes([matrix.T for matrix in self.continuation(axes)], landed)

    def function(self, table: Array, sharpening: Sharpening = "limited") -> MeshFunction:
        """Return the function of a `table` that is constant beyond the clamps."""
        if np.isfinite(self.ends).any():
            return _Clamped(self, table, sharpening)
        return MeshFunction(self.mesh, table, sharpening=sharpening)

    def _continuation(self, axes: tuple[int, ...]) -> list[sparse.csr_array]:
        """Return a matrix for each axis, which along `axes` mirrors a table in its wall's value."""
        matrices = [sparse.eye_array(cells, format="csr") for cells in self.mesh.shape]
        for i in axes:
            axis = self.mesh.axes[i]
            stopped = axis.centres.clip(*self.ends[:, i])
            mirrored = (2 * stopped - axis.centres).clip(*self.ends[:, i])
            matrices[i] = 2 * axis.interpolation(stopped) - axis.interpolation(mirrored)
        return matrices


class _Clamped(MeshFunction):
    def __init__(self, clamps: Clamps, table: Array, sharpening: Sharpening) -> None:
        super().__init__(clamps.mesh, table, sharpening=sharpening)
        self.clamps = clamps
        self._smooth: dict[tuple[int, ...], MeshFunction] = {}

    def mixed(self, chances: Array) -> MeshFunction:
        return _Clamped(self.clamps, self._mixed_table(chances), self.sharpening)

    def value(self, x: Array, variance: Array) -> Array:
        if not (axes := self.clamps.quiet(variance)):
            return super().value(x, variance)
        return self._continued(axes).value(self.clamps.stop(x, axes)[0], variance)

    def jet(self, x: Array, variance: Array) -> Jet[Array]:
        if not (axes := self.clamps.quiet(variance)):
            return super().jet(x, variance)
        stopped, free = self.clamps.stop(x, axes)
        value, gradient, hessian = self._continued(axes).jet(stopped, variance)
        return Jet(value, gradient * free, hessian * (free & free[:, None]))

    def _continued(self, axes: tuple[int, ...]) -> MeshFunction:
        if axes not in self._smooth:
            table = along_axes(self.clamps.continuation(axes), self.table.ravel())
            self._smooth[axes] = MeshFunction(self.mesh, table, sharpening=self.sharpening)
        return self._smooth[axes]
