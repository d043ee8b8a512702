"""Where one step can end. The mesh is padded beyond its walls, and folded back after the step."""

from functools import partial

import numpy as np

from mfgtorch.grid.crowd import GridCrowd, as_states
from mfgtorch.grid.stage import Move
from mfgtorch.simulation.dynamics import Dynamics, exits_at
from mfgtorch.simulation.walls import Walls
from mfgtorch.values.mesh import Array, Mesh
from mfgtorch.values.transition import Surface, pushed

_PADDING = {1: 2, 2: 1}  # in lengths of the mesh
_EMPTY = 1e-5  # a share that survives one step, and is no more than the grid's own error


class Fold:
    """The `wide` mesh on which steps land, and the way back from it."""

    def __init__(self, walls: Walls, mesh: Mesh) -> None:
        self.mesh, self.extra = mesh, _PADDING[mesh.dim] * mesh.cells * bool(mesh.walled.any())
        self.wide = mesh.padded(self.extra)
        if self.extra:
            images = walls.mirrored(as_states(self.wide.axes))[0].numpy().T
            self._images = (
                self.wide.place(images).round().astype(np.intp).clip(0, self.wide.cells - 1)
            )

    def gathered(self, landed: Array) -> Array:
        """A table of mass on the mesh, from one on the wide mesh."""
        if not self.extra:
            return landed
        homes = (self._images - self.extra).clip(0, self.mesh.cells - 1)
        index = np.ravel_multi_index(np.ix_(*homes), self.mesh.shape).ravel()
        return np.asarray(np.bincount(index, landed), np.float64)

    def spread(self, value: Array) -> Array:
        """A table of values on the wide mesh, from one on the mesh."""
        if not self.extra:
            return value
        surface = Surface(self.mesh, value)
        table = surface.table
        for images in self._images:
            table = surface.extended(np.moveaxis(table, 0, -1), self.extra)[..., images]
        return table.ravel()


class Ground(Fold):
    """For the step that begins in `crowd`."""

    stays: Array | None  # the share of each wide cell that is no exit
    prize: Array | float  # what the rest pays

    def __init__(self, dynamics: Dynamics, crowd: GridCrowd) -> None:
        super().__init__(dynamics.walls, crowd.mesh)
        self.dynamics, self.crowd = dynamics, crowd
        self.stays, self.prize = None, 0.0
        if dynamics.walls.leaky:
            gone, self.prize = self.wide.averaged(partial(exits_at, dynamics, crowd))[:, 0]
            self.stays = 1 - gone

    def landed(self, move: Move, mass: Array) -> Array:
        """The wide table of `mass` after `move`, before anyone leaves."""
        means, variances = move.landing(self.mesh.points, self.dynamics.delta)
        return pushed(self.wide, (move.weights * mass).ravel(), means, variances)

    def after(self, move: Move, mass: Array) -> Array:
        """The next step's mass."""
        if self.stays is None:
            return self.gathered(self.landed(move, mass))
        found = self.gathered(self.stays * self.landed(move, mass))
        return found * (not found.sum() < _EMPTY * mass.sum())

    def worth(self, value: Array) -> Surface:
        """What it is worth now to end the step at any point, given the next step's `value`."""
        table = self.spread(value)
        table = table if self.stays is None else self.stays * table + self.prize
        return Surface(self.wide, self.dynamics.keep * table)
