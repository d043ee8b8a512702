"""What all agents do, as tables on a mesh: the unknown of the grid's fixed point."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfgtorch.grid.actions import Moments
from mfgtorch.grid.decision import Laws
from mfgtorch.grid.stage import Move
from mfgtorch.laws import Box
from mfgtorch.values.mesh import Array, Mesh


@dataclass(frozen=True)
class Conduct:
    """`tables` [N, rows, size] holds the means of `actions` coordinates, their log deviations, ∫bπ
    and ∫σ²π."""

    mesh: Mesh
    tables: Array
    actions: int

    @staticmethod
    def of(mesh: Mesh, laws: Sequence[Laws]) -> "Conduct":
        rows = [[law.action, 0.5 * np.log(law.spread), *law.move.moments()] for law in laws]
        return Conduct(mesh, np.stack([np.concatenate(row) for row in rows]), len(laws[0].mean))

    @property
    def parts(self) -> list[Array]:
        """The four kinds of tables."""
        return np.split(self.tables, np.cumsum([self.actions, self.actions, self.mesh.dim]), 1)

    def laws(self, box: Box | None, shapes: Sequence[Laws] | None = None) -> list[Laws]:
        """Each step's moments and move. Sampled actions scatter as they do in `shapes`."""
        found = []
        for step, (mean, log_sd, drift, square) in enumerate(zip(*self.parts, strict=True)):
            move = Move.single(drift, square)
            np.maximum(move.square[: len(drift)], 0, out=move.square[: len(drift)])
            if shapes and len(shapes[step].weights) > 1:
                shape = shapes[step].move
                centre, size = (part[:, None] for part in shape.moments())
                scaled = shape.square * (move.square / (size + 1e-300))
                move = Move(shape.weights, shape.drift + (move.drift - centre), scaled)
            moments = Moments.around(mean, np.exp(2 * log_sd.clip(-100, 100)), box)
            found.append(Laws.near(moments, move))
        return found

    def units(self, masses: Array, exploring: bool) -> Array:
        """Weights like `tables`, under which a change's norm is its relative size over the flow."""
        mass = np.abs(masses[:-1, None]) / len(self.tables)
        mean, log_sd, drift, square = self.parts

        def size(squares: Array) -> Array:
            return np.sqrt((mass * squares).sum((0, 2)))

        noises = size(square**2)
        noises[len(drift[0]) :] = np.sqrt(noises[: len(drift[0])].prod())  # of the covariance
        actions = size(mean**2 + 0.01 * np.exp(2 * log_sd.clip(-100, 100)))
        inverses = [
            1 / actions,
            np.full_like(actions, exploring),
            1 / (size(drift**2 + 0.01 * np.abs(square[:, : len(drift[0])])) + 1e-300),
            0.5 / (noises + 1e-300),
        ]
        scaled = [np.where(part < 1e100, part, 0) / np.sqrt(len(part)) for part in inverses]
        return np.concatenate(scaled)[:, None] * np.sqrt(mass)

    def distance(self, other: "Conduct", masses: Array, exploring: bool) -> float:
        """The larger of the relative L² differences of the mean actions and of their deviations."""
        gap = other.mesh.carried(other.tables, self.mesh) - self.tables
        parts = replace(self, tables=gap * self.units(masses, exploring)).parts
        return max(float(np.linalg.norm(part)) for part in parts[:2])
