"""The transition matrices of Gaussian steps on a mesh, as products of their stages.

From the right, P multiplies a value by the walls, the exits, any switch of layer, the kernels and
last the B-spline's weights at the landings.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mfgtorch.approximation import (
    AxisMap,
    Mesh,
    Rungs,
    Sharpening,
    adjoint_along,
    apply_along,
    smoothing_map,
)
from mfgtorch.arrays import Array, Index
from mfgtorch.solvers.grid.population import GridPopulation
from mfgtorch.solvers.grid.step.arrival import Exits, Landings, Switching
from mfgtorch.solvers.grid.step.base import MOST_REPEATED, Kernel
from mfgtorch.solvers.grid.step.walls import Walls

_EMPTY = 1e-5  # a share that survives one step, and is no more than the mesh's own error


class MeshKernel(Kernel):
    """The steps in which agents make the `landings` of a single action."""

    def __init__(
        self,
        population: GridPopulation,
        landings: Landings,
        switching: Switching | None,
        exits: Exits | None,
    ) -> None:
        self.mesh = population.mesh
        self.landings = landings
        self.walls = landings.walls
        self.switching = switching
        self.exits = exits
        self._sharpening = population.sharpening

        footprint = landings.footprint
        outcomes, _, count = landings.move.shape
        self.steps = count // self.mesh.size
        self._coefficients = self.mesh.layers * footprint.layer_size  # of one step
        chances = np.broadcast_to(landings.move.chances[:, 0], (outcomes, count))
        index, self._weights = footprint.entries(chances)
        if self.steps > 1:
            index -= (self._coefficients * np.arange(self.steps)).repeat(self.mesh.size)
        self._index = index

    def expect(self, step: int, value: Array) -> Array:
        tables = self.walls.unfold(self.mesh.layered(value))
        if self.exits:
            tables = self.exits.staying(step) * tables
        if self.switching:
            tables = self.switching.expect(tables, step)
        coefficients = apply_along(self._backwards, tables).ravel()
        if self.steps == 1:  # it is used again and again
            return np.asarray(self._spline @ coefficients)
        sites = slice(step * self.mesh.size, (step + 1) * self.mesh.size)
        return np.einsum(
            "tn,tn->n", self._weights[:, sites], coefficients.take(self._index[:, sites])
        )

    def push(self, step: int, mass: Array) -> Array:
        landed = self.landed(step, mass)
        if not self.exits:
            return self.mesh.unlayered(self.walls.fold(landed))
        pushed = self.mesh.unlayered(self.walls.fold(self.exits.staying(step) * landed))
        return pushed * (not 0 <= abs(pushed.sum()) < _EMPTY * mass.sum())

    def landed(self, step: int, mass: Array) -> Array:
        """Return the layers of mass on the padded mesh, before anyone has left."""
        sites = slice(step * self.mesh.size, (step + 1) * self.mesh.size)
        shares = self._weights[:, sites] * mass
        touched: NDArray[Any] = np.bincount(
            self._index[:, sites].ravel(), shares.ravel(), self._coefficients
        )
        landed = adjoint_along(self._forwards, touched.reshape(-1, *self.landings.footprint.shape))
        return self.switching.push(landed, step) if self.switching else landed

    def matrix(self, forwards: bool, most_entries: int) -> sparse.csr_array | None:
        moves = self._moves(forwards, most_entries)
        if moves is None:
            return None
        layers = self.mesh.layers
        factors = [moves]
        if self.switching:
            factors.append(self.switching.matrix(factors[-1].shape[1] // layers))
        if self.exits:
            factors += [
                sparse.diags_array(self.exits.stays.ravel()),
                _unfolding(self.walls, self.mesh),
            ]
        matrix = sparse.csr_array(reduce(lambda left, right: left @ right, factors))
        cells = self.mesh.layered(np.arange(self.mesh.size)).ravel()
        entries = matrix.data, cells.take(matrix.indices), matrix.indptr
        return sparse.csr_array(entries, shape=matrix.shape)

    def repeated(self, forwards: bool) -> Callable[[Array], Array]:
        switching = self.switching
        if switching is None or self.exits:
            return super().repeated(forwards)
        moves = self._moves(forwards, MOST_REPEATED)
        if moves is None:
            return super().repeated(forwards)
        # As a part of the matrix, a switch would multiply its entries by the layers.
        cells = self.mesh.layered(np.arange(self.mesh.size)).reshape(self.mesh.layers, -1)
        chances = switching.chances[0]
        return lambda value: moves @ (chances @ value[cells]).ravel()

    def copy_rows(self, sources: Index) -> None:
        self._index = self._index[:, sources]
        self._weights = self._weights[:, sources]

    @property
    def leaves_mesh(self) -> bool:
        move = self.landings.move
        means = (move.chances * move.mean).sum(1)
        return any(
            not axis.periodic and not axis.low <= mean.min() <= mean.max() <= axis.high
            for axis, mean in zip(self.walls.padded.section.axes, means, strict=True)
        )

    def _moves(self, forwards: bool, most_entries: int) -> sparse.csr_array | None:
        """Return the factor of `matrix` that precedes any switch or exit, if that has room."""
        maps = self._forwards if forwards else self._backwards
        # Neighbouring coefficients lead to much the same cells.
        reach = np.prod([each.reach for each in maps])
        if reach * max(self._weights.size / 4, self._coefficients) > most_entries:
            return None
        rungs = self.landings.footprint.rungs
        sharpening = "limited" if forwards else self._sharpening
        return self._spline @ _onward(
            self.walls, self.mesh.layers, rungs, sharpening, not self.exits
        )

    @cached_property
    def _forwards(self) -> list[AxisMap]:
        return _kernels(self.walls, self.landings.footprint.rungs, "limited")

    @cached_property
    def _backwards(self) -> list[AxisMap]:
        return _kernels(self.walls, self.landings.footprint.rungs, self._sharpening)

    @cached_property
    def _spline(self) -> sparse.csr_array:
        """The B-spline's weights of its one step."""
        taps, size = self._weights.shape
        entries = self._weights.T.ravel(), self._index.T.ravel(), taps * np.arange(size + 1)
        return sparse.csr_array(entries, shape=(size, self._coefficients))


def _kernels(walls: Walls, rungs: Rungs, sharpening: Sharpening) -> list[AxisMap]:
    """Return the kernels along each line. They are linear, so a limited one is not limited."""
    axes = walls.padded.section.axes
    return [smoothing_map(axis, each, sharpening) for axis, each in zip(axes, rungs, strict=True)]


@lru_cache(maxsize=8)
def _onward(
    walls: Walls, layers: int, rungs: Rungs, sharpening: Sharpening, unfolds: bool
) -> sparse.csr_array:
    """Return the kernels' matrix for all layers, which also `unfolds` the walls if it is to."""
    matrices = []
    for kernels, wall in zip(_kernels(walls, rungs, sharpening), walls.maps, strict=True):
        matrices.append(kernels.matrix @ wall.matrix if wall and unfolds else kernels.matrix)
    return _kronecker([sparse.eye_array(layers), *matrices])


@lru_cache(maxsize=4)
def _unfolding(walls: Walls, mesh: Mesh) -> sparse.csr_array:
    pairs = zip(walls.maps, mesh.section.shape, strict=True)
    matrices = [wall.matrix if wall else sparse.eye_array(cells) for wall, cells in pairs]
    return _kronecker([sparse.eye_array(mesh.layers), *matrices])


def _kronecker(matrices: list[sparse.csr_array]) -> sparse.csr_array:
    return sparse.csr_array(reduce(lambda left, right: sparse.kron(left, right, "csr"), matrices))
