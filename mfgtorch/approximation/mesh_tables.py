"""A table on one mesh for each step: a value function, or a flow of masses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import isotonic_regression

from mfgtorch.approximation.axes import Axis, Levels
from mfgtorch.approximation.mesh import Mesh
from mfgtorch.approximation.mesh_function import MeshFunction
from mfgtorch.arrays import Array
from mfgtorch.storage.records import State
from mfgtorch.storage.solver_states import as_numpy


@dataclass(frozen=True)
class MeshTables:
    """The `tables` [steps + 1, size] on `mesh`."""

    mesh: Mesh
    tables: Array

    def at(self, step: int, y: Array) -> Array:
        """Interpolate at the points `y` [d, m]. Beyond the mesh it goes on as a parabola."""
        function = MeshFunction(self.mesh, self.tables[step], cautious=False)
        return function.value(y, np.zeros((self.mesh.dim, 1)))

    def rebinned(self, edges: Sequence[Array]) -> Array:
        """Share masses out between other cells, which have these `edges` along each axis."""
        masses = self.tables.reshape(-1, *self.mesh.shape)
        for i, (axis, wanted) in enumerate(zip(self.mesh.axes, edges, strict=True), 1):
            if isinstance(axis, Levels):
                cells = np.searchsorted(wanted, axis.centres) - 1
                rows, inside = np.moveaxis(masses, i, 0), (cells >= 0) & (cells < len(wanted) - 1)
                summed = np.zeros((len(wanted) - 1, *rows.shape[1:]))
                np.add.at(summed, cells[inside], rows[inside])
                masses = np.moveaxis(summed, 0, i)
                continue
            own, first = edges_of(axis), np.zeros_like(masses.take([0], i))
            with np.errstate(all="ignore"):  # slopes between empty cells
                below = PchipInterpolator(own, np.concatenate([first, masses.cumsum(i)], i), i)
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


def edges_of(axis: Axis) -> Array:
    """Return the edges of the cells. Those between levels lie half-way."""
    if isinstance(axis, Levels):
        return np.r_[-np.inf, (axis.centres[1:] + axis.centres[:-1]) / 2, np.inf]
    return axis.at(np.arange(-0.5, axis.cells, dtype=float)).clip(axis.low, axis.high)
