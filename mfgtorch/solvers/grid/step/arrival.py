"""What follows the Euler step on a mesh: switches of layer, exits, walls and the discount.

A value is taken backwards through these stages, to become the continuation value of a landing.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mfgtorch.approximation import Footprint, Jet, LayeredFunction, Mesh
from mfgtorch.arrays import Array, Index
from mfgtorch.solvers.grid.population import GridPopulation
from mfgtorch.solvers.grid.step.moves import EventTable, Move
from mfgtorch.solvers.grid.step.walls import Walls

_MOST_MIXED = 64  # layers for each event, beyond which a matrix of all pairs costs more


class Switching:
    """Events that only switch layers, at rates that are the same all over a layer.

    `chances` is [steps or 1, layers, layers]. A value is averaged over these events once, and not
    for each action.
    """

    def __init__(self, chances: Array) -> None:
        self.chances = chances
        self._matrices: dict[int, sparse.csr_array] = {}

    @staticmethod
    def of(population: GridPopulation, events: EventTable) -> "Switching | None":
        """Return the `events` of some whole steps in this form, if they have it."""
        mesh = population.mesh
        layers = mesh.layers
        if not mesh.lines or events.shifts.any() or layers > _MOST_MIXED * len(events.rates):
            return None
        count = events.rates.shape[-1]
        own = np.tile(population.layer, count // mesh.size)
        targets = np.concatenate([own[None], own + events.switches[:, 0]])
        chances = events.chances(population.model.delta)[:, 0]
        rows = np.bincount(
            (np.arange(count) * layers + targets).ravel(), chances.ravel(), count * layers
        )
        rows = rows.reshape(-1, mesh.size, layers)
        matrices = np.zeros((len(rows), layers, layers))
        matrices[:, population.layer] = rows
        if np.abs(matrices[:, population.layer] - rows).max() > 1e-14:
            return None
        return Switching(matrices)

    def expect(self, values: Array, step: int | None = None) -> Array:
        """Average layers of `values` over the events of all steps, or of one."""
        chances = self._of(step)
        rows = values.reshape(-1, chances.shape[-1], values[0].size)
        return np.asarray(chances @ rows).reshape(values.shape)

    def push(self, masses: Array, step: int) -> Array:
        """Move the layers of one step's `masses` by its events."""
        return np.asarray(self._of(step).T @ masses.reshape(len(masses), -1)).reshape(masses.shape)

    def matrix(self, cells: int) -> sparse.csr_array:
        """Return `expect` of its one step, for layers of so many `cells`."""
        if cells not in self._matrices:
            each = sparse.kron(sparse.csr_array(self.chances[0]), sparse.eye_array(cells), "csr")
            self._matrices[cells] = sparse.csr_array(each)
        return self._matrices[cells]

    def _of(self, step: int | None) -> Array:
        return self.chances if step is None else self.chances[min(step, len(self.chances) - 1)]


class Exits(NamedTuple):
    """The share that `stays` in each cell of a padded mesh, and what the rest is `paid`.

    Both are [steps or 1, layers, cells along each line].
    """

    stays: Array
    paid: Array

    def staying(self, step: int) -> Array:
        """Return the shares of one step."""
        return self.stays[min(step, len(self.stays) - 1)]


class Landings:
    """The landings of a `move`, as a `footprint` on the padded mesh of some `walls`."""

    def __init__(self, population: GridPopulation, move: Move, slopes: bool = False) -> None:
        model = population.model
        self.move = move
        self.mean, variance, layer = move.flat()
        # All steps meet a wall in the same way, or else their values could not be compared.
        resolution = population.resolution
        self.walls = Walls.of(model.state_space, population.mesh, resolution.noisy)
        if reached := self.walls.reached(self.mean, variance):
            resolution.noisy = [*resolution.noisy, *reached]
            self.walls = Walls.of(model.state_space, population.mesh, resolution.noisy)
        mesh = self.walls.padded.section
        self.footprint = Footprint(mesh, self.walls.stop(self.mean), variance, layer, slopes)
        resolution.landings = len(self.footprint.landing.weights)

    def averaged(self, values: Array) -> Array:
        """Average `values` [..., landings] over each action's outcomes, to [..., Q, n]."""
        values = values.reshape(*values.shape[:-1], *self.move.shape)
        if len(self.move.chances) == 1:
            return values[..., 0, :, :]
        return np.asarray((self.move.chances * values).sum(-3))


class MeshContinuation:
    """W(m, v): the discounted mean of `next_values` [steps, size] after a landing at N(m, v).

    It includes any `switching`, and the `exits` on the padded mesh of each kind of walls.
    """

    def __init__(
        self,
        population: GridPopulation,
        next_values: Array,
        switching: Switching | None,
        exits: Callable[[Walls], Exits | None],
    ) -> None:
        self.population = population
        self.next_values = next_values
        self.switching = switching
        self.exits = exits
        self._functions: dict[Walls, LayeredFunction] = {}

    def value(self, move: Move) -> Array:
        """Return W [Q, n] after each action's `move`."""
        return self.after(Landings(self.population, move))

    def after(self, landings: Landings) -> Array:
        """Return the same for a move's `landings`."""
        return landings.averaged(self._function(landings.walls).value(landings.footprint))

    def jet(self, move: Move) -> Jet[Array]:
        """Return W [n] after the `move` of a single action, with its derivatives by the mean."""
        landings = Landings(self.population, move, slopes=True)
        value, gradient, hessian = self._function(landings.walls).jet(landings.footprint)
        if landings.walls.quiet:
            passes = landings.walls.passes(landings.mean)
            gradient = gradient * passes
            hessian = hessian * (passes & passes[:, None])
        return Jet(*(landings.averaged(part)[..., 0, :] for part in (value, gradient, hessian)))

    @cached_property
    def without_events(self) -> "MeshContinuation":
        """The value of a landing that no event follows."""
        return MeshContinuation(self.population, self.next_values, None, self.exits)

    def _function(self, walls: Walls) -> LayeredFunction:
        if walls not in self._functions:
            population = self.population
            tables = walls.unfold(population.mesh.layered(self.next_values))
            if exits := self.exits(walls):
                by_step = tables.reshape(-1, *exits.stays.shape[1:])
                tables = (exits.stays * by_step + exits.paid).reshape(tables.shape)
            if self.switching:
                tables = self.switching.expect(tables)
            tables = population.model.discount_factor * tables
            section = walls.padded.section
            self._functions[walls] = LayeredFunction(section, tables, True, population.sharpening)
        return self._functions[walls]


def layers_of(mesh: Mesh, layer: Index, steps: int) -> Index:
    """Number the layers of the sites of so many `steps`, given the `layer` of each cell."""
    return (mesh.layers * np.arange(steps)[:, None] + layer).ravel()
