"""What all agents do, as tables on a mesh: the unknown of the grid's fixed point."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfgtorch.grid.crowd import GridCrowd
from mfgtorch.grid.decision import Laws
from mfgtorch.grid.mesh import Array, Mesh
from mfgtorch.grid.stage import Move


@dataclass(frozen=True)
class Conduct:
    """`tables` [N, 2 k + 2 d, size] holds the mean actions, their log deviations, ∫bπ and ∫σ²π."""

    mesh: Mesh
    tables: Array

    @staticmethod
    def of(mesh: Mesh, laws: Sequence[Laws]) -> "Conduct":
        rows = [[law.mean, 0.5 * np.log(law.variance), *law.move.moments()] for law in laws]
        return Conduct(mesh, np.stack([np.concatenate(row) for row in rows]))

    @property
    def parts(self) -> list[Array]:
        """The four kinds of tables."""
        dim = self.mesh.dim
        actions = self.tables.shape[1] // 2 - dim
        return np.split(self.tables, np.cumsum([actions, actions, dim]), 1)

    def laws(self, shapes: Sequence[Laws] | None = None) -> list[Laws]:
        """Each step's moments and move. Sampled actions scatter as they do in `shapes`."""
        found = []
        for step, (mean, log_sd, drift, square) in enumerate(zip(*self.parts, strict=True)):
            move = Move.single(drift, np.maximum(square, 0))
            if shapes and len(shapes[step].weights) > 1:
                shape = shapes[step].move
                centre, size = (part[:, None] for part in shape.moments())
                scaled = shape.square * (move.square / (size + 1e-300))
                move = Move(shape.weights, shape.drift + (move.drift - centre), scaled)
            found.append(Laws.near(mean, np.exp(2 * log_sd.clip(-100, 100)), move))
        return found

    def units(self, masses: Array, exploring: bool) -> Array:
        """Weights like `tables`, under which a change's norm is its relative size over the flow."""
        mass = np.abs(masses[:-1, None]) / len(self.tables)
        mean, log_sd, drift, square = self.parts

        def size(squares: Array) -> Array:
            return np.sqrt((mass * squares).sum((0, 2)))

        actions = size(mean**2 + 0.01 * np.exp(2 * log_sd.clip(-100, 100)))
        inverses = [
            1 / actions,
            np.full_like(actions, exploring),
            1 / (size(drift**2 + 0.01 * np.abs(square)) + 1e-300),
            0.5 / (size(square**2) + 1e-300),
        ]
        scaled = [np.where(part < 1e100, part, 0) / np.sqrt(len(part)) for part in inverses]
        return np.concatenate(scaled)[:, None] * np.sqrt(mass)

    def distance(self, other: "Conduct", masses: Array, exploring: bool) -> float:
        """The larger of the relative L² differences of the mean actions and of their deviations."""
        gap = other.mesh.carried(other.tables, self.mesh) - self.tables
        parts = Conduct(self.mesh, gap * self.units(masses, exploring)).parts
        return max(float(np.linalg.norm(part)) for part in parts[:2])


def flow(mesh: Mesh, start: Array, laws: Sequence[Laws], delta: float) -> Array:
    """The masses [N + 1, size] of agents who follow `laws`."""
    masses = [start]
    for law in laws:
        masses.append(law.move.applied(mesh, masses[-1], delta))
    return np.stack(masses)


def crowds_of(mesh: Mesh, masses: Array, laws: Sequence[Laws], count: int = 0) -> list[GridCrowd]:
    """The crowds of a flow. The last one repeats the actions of the one before."""
    crowds = [
        GridCrowd.on(mesh, mass, law.mean, law.variance, step, count)
        for step, (mass, law) in enumerate(zip(masses, laws, strict=False))
    ]
    return [*crowds, crowds[-1].carrying(masses[-1])]
