"""What all agents do, as tables on a mesh: the unknown of the grid's fixed point."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mfgtorch.approximation import Mesh
from mfgtorch.arrays import Array
from mfgtorch.model import Move
from mfgtorch.solvers.grid.laws import CellLaws, Moments
from mfgtorch.spaces import ZERO_ACTION, ActionSpace, Distance, RelativeNorm


@dataclass(frozen=True)
class PolicyTable:
    """The tables [N, rows, size] of the mean actions, their log deviations, ∫bπ and ∫σ²π."""

    mesh: Mesh
    tables: Array
    actions: int  # the action's coordinates

    @staticmethod
    def of(mesh: Mesh, laws: Sequence[CellLaws]) -> "PolicyTable":
        rows = [[law.action, 0.5 * np.log(law.spread), *law.move.moments()] for law in laws]
        return PolicyTable(mesh, np.stack([np.concatenate(row) for row in rows]), len(laws[0].mean))

    @property
    def parts(self) -> list[Array]:
        """The four kinds of tables."""
        return np.split(self.tables, np.cumsum([self.actions, self.actions, self.mesh.dim]), 1)

    def laws(self, space: ActionSpace, shapes: Sequence[CellLaws] | None = None) -> list[CellLaws]:
        """Return each step's moments and move. Sampled actions scatter as in `shapes`."""
        laws = []
        for step, (mean, log_sd, drift, sigma_sq) in enumerate(zip(*self.parts, strict=True)):
            move = Move.single(drift, sigma_sq)
            np.maximum(move.sigma_sq[: len(drift)], 0, out=move.sigma_sq[: len(drift)])
            if shapes and len(shapes[step].weights) > 1:
                shape = shapes[step].move
                centre, size = (part[:, None] for part in shape.moments())
                scaled = shape.sigma_sq * (move.sigma_sq / (size + 1e-300))
                move = Move(shape.weights, shape.drift + (move.drift - centre), scaled)
            moments = Moments.around(mean, np.exp(2 * log_sd.clip(-100, 100)), space)
            laws.append(CellLaws.near(moments, move))
        return laws

    def units(self, masses: Array, exploring: bool) -> Array:
        """Return weights like `tables`, under which a change's norm is its relative size."""
        mass = np.abs(masses[:-1, None]) / len(self.tables)
        mean, log_sd, drift, sigma_sq = self.parts

        def size(squares: Array) -> Array:
            return np.sqrt((mass * squares).sum((0, 2)))

        noises = size(sigma_sq**2)
        noises[len(drift[0]) :] = np.sqrt(noises[: len(drift[0])].prod())  # of the covariance
        actions = size(mean**2 + ZERO_ACTION * np.exp(2 * log_sd.clip(-100, 100)))
        inverses = [
            1 / actions,
            np.full_like(actions, exploring),
            1 / (size(drift**2 + 0.01 * np.abs(sigma_sq[:, : len(drift[0])])) + 1e-300),
            0.5 / (noises + 1e-300),
        ]
        scaled = [np.where(part < 1e100, part, 0) / np.sqrt(len(part)) for part in inverses]
        return np.concatenate(scaled)[:, None] * np.sqrt(mass)

    def distance(self, other: "PolicyTable", masses: Array, exploring: bool) -> float:
        """Return the `Distance` of `other` from these laws, under the flow `masses`."""

        def moments(tables: Array) -> Tensor:
            mean, log_sd = replace(self, tables=tables).parts[:2]
            return torch.from_numpy(np.concatenate([mean, np.exp(log_sd.clip(-100, 100))], 1)).mT

        right, laws = moments(self.tables), moments(other.mesh.resampled(other.tables, self.mesh))
        norm = RelativeNorm(right, torch.from_numpy(np.abs(masses[:-1])))
        return Distance(*norm.squares(laws - right).sqrt().tolist()).worst(exploring)
