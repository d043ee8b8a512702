"""A table on one mesh for each step: a value function, or a flow of masses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicHermiteSpline, CubicSpline
from scipy.optimize import isotonic_regression

from mfgtorch.approximation.axes import Axis, Levels
from mfgtorch.approximation.kernels import limited
from mfgtorch.approximation.mesh import Mesh
from mfgtorch.approximation.mesh_function import MeshFunction
from mfgtorch.arrays import Array
from mfgtorch.storage.records import State
from mfgtorch.storage.solver_states import as_numpy

_OVERSHOOT = 1.01  # of the density at an edge over the cells beside it, as at a smooth peak


@dataclass(frozen=True)
class MeshTables:
    """The `tables` [steps + 1, size] on `mesh`."""

    mesh: Mesh
    tables: Array

    def at(self, step: int, y: Array) -> Array:
        """Interpolate at the points `y` [d, m]. Beyond the mesh it goes on as a parabola."""
        function = MeshFunction(self.mesh, self.tables[step], cautious=False)
        return function.value(y, np.zeros((self.mesh.dim, 1)))

    def between(self, edges: Sequence[Array]) -> Array:
        """Return `rebinned` for `edges` in the chart, which are the same for all levels."""
        shifts = self.mesh.shifts_at(self.mesh.points)
        total: Array = np.zeros(())
        for shift in np.unique(shifts, axis=1).T:
            own = MeshTables(self.mesh, self.tables * (shift == shifts.T).all(1))
            total = total + own.rebinned(
                [each - way for each, way in zip(edges, shift, strict=True)]
            )
        return total

    def rebinned(self, edges: Sequence[Array]) -> Array:
        """Share masses out between other cells, which have these `edges` along each of the axes."""
        masses = self.tables.reshape(-1, *self.mesh.shape)
        for i, (axis, wanted) in enumerate(zip(self.mesh.axes, edges, strict=True), 1):
            if isinstance(axis, Levels):
                cells = np.searchsorted(wanted, axis.centres) - 1
                rows, inside = np.moveaxis(masses, i, 0), (cells >= 0) & (cells < len(wanted) - 1)
                summed = np.zeros((len(wanted) - 1, *rows.shape[1:]))
                np.add.at(summed, cells[inside], rows[inside])
                masses = np.moveaxis(summed, 0, i)
                continue
            own = edges_of(axis)
            below = _monotone_spline(own, _below_edges(masses, i), i)
            masses = np.diff(below(wanted.clip(own[0], own[-1])), axis=i)
        return masses

    def positive(self, step: int) -> Array:
        """Return a step's masses without the faint negative ones, but with the same mean.

        Isotonic regression levels out the distribution function along the first line.
        """
        if not self.mesh.lines:
            return self.tables[step].clip(0)
        line = self.mesh.lines[0]
        gaps = np.diff(self.mesh.axes[line].centres)

        def levelled(masses: Array) -> Array:
            below, total = masses.cumsum(), max(masses.sum(), 0.0)
            below = isotonic_regression(below[:-1], weights=gaps).x.clip(0, total)
            return np.diff(np.r_[0, below, total])

        return np.apply_along_axis(
            levelled, line, self.tables[step].reshape(self.mesh.shape)
        ).ravel()

    def every(self, stride: int) -> "MeshTables":
        """Keep the tables of every `stride`-th step."""
        return MeshTables(self.mesh, self.tables[::stride].copy())

    def state_dict(self) -> State:
        return {"mesh": self.mesh.state_dict(), "tables": self.tables}

    @staticmethod
    def from_state_dict(state: State) -> "MeshTables":
        return MeshTables(Mesh.from_state_dict(state["mesh"]), as_numpy(state["tables"]))


def _monotone_spline(x: Array, y: Array, axis: int) -> CubicHermiteSpline:
    """Interpolate along an `axis`, by a spline whose slopes Hyman's filter (1983) limits."""
    y = np.moveaxis(y, axis, -1)
    secants = np.diff(y) / np.diff(x)
    padded = np.concatenate([secants[..., :1], secants, secants[..., -1:]], -1)
    left = padded[..., :-1]
    right = padded[..., 1:]
    slopes = CubicSpline(x, y, -1)(x, 1).clip(
        np.minimum(left, right), _OVERSHOOT * np.maximum(left, right)
    )
    slopes = np.minimum(slopes, 3 * np.minimum(left, right)).clip(0)
    return CubicHermiteSpline(x, np.moveaxis(y, -1, axis), np.moveaxis(slopes, -1, axis), axis)


def _below_edges(masses: Array, axis: int) -> Array:
    """Return the mass below each edge of the cells along an `axis`.

    A mass is the density at its cell's centre times the width, so the Euler-Maclaurin formula adds
    a 24th of the density's slope. Beside an atom or a jump the gentler slope next to it stands in.
    """
    masses = np.moveaxis(masses, axis, -1)
    steps = np.diff(masses, prepend=masses[..., :1], append=masses[..., -1:])
    below = np.concatenate([0 * masses[..., :1], masses.cumsum(-1)], -1)
    below[..., 1:-1] += limited(steps) / 24
    return np.moveaxis(below, -1, axis)


def edges_of(axis: Axis) -> Array:
    """Return the edges of the cells. Those between levels lie half-way."""
    if isinstance(axis, Levels):
        return np.r_[-np.inf, (axis.centres[1:] + axis.centres[:-1]) / 2, np.inf]
    return axis.at(np.arange(-0.5, axis.cells, dtype=float)).clip(axis.low, axis.high)
