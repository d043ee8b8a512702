"""The events that may follow the Euler step from each cell of a mesh."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfgtorch.approximation import Mesh, MeshFunction
from mfgtorch.arrays import Array
from mfgtorch.model import Events, Move

# Reads a function after Euler steps with some means and variances.
Reader = Callable[[MeshFunction, Array, Array], tuple[Array, ...]]


class Outcomes(NamedTuple):
    """The `chances` [1 + E, size] and displacements [d, 1 + E, size] of no event and of each.

    If the events only switch layers, at rates that are the same all over a layer, `mixing` [L, L]
    holds their chances. A value is then averaged over them once, and not for each action.
    """

    mesh: Mesh
    chances: Array
    sizes: Array
    mixing: Array | None

    @staticmethod
    def of(mesh: Mesh, events: Events, delta: float) -> "Outcomes":
        still = Move.single(0 * mesh.points, 0 * mesh.points)
        chances, drift, _ = still.then(Events(events.rates[None], events.sizes[None]), delta)
        sizes, layers = delta * drift, mesh.size // mesh.section.size
        if not mesh.lines or sizes[mesh.lines].any() or layers > len(chances) ** 2:
            return Outcomes(mesh, chances, sizes, None)
        targets = mesh.layer_of((mesh.points[:, None] + sizes).reshape(mesh.dim, -1))
        index = np.tile(np.arange(mesh.size), len(chances)) * layers + targets
        rows = np.bincount(index, chances.ravel(), mesh.size * layers).reshape(mesh.size, layers)
        own, mixing = mesh.layer_of(mesh.points), np.zeros((layers, layers))
        mixing[own] = rows
        return Outcomes(
            mesh, chances, sizes, mixing if np.abs(mixing[own] - rows).max() < 1e-14 else None
        )

    def after(self, euler: Move, delta: float) -> Move:
        """Add these events to a relaxed `euler` step."""
        sigma_sq = np.tile(euler.sigma_sq, (1, len(self.chances), 1))
        return Move(self.chances, euler.drift + self.sizes / delta, sigma_sq)

    def average(
        self, read: Reader, value: MeshFunction, x: Array, mean: Array, variance: Array
    ) -> tuple[Array, ...]:
        """Average over the events what `read` gives after Euler steps [d, Q n] from `x`."""
        cells = np.tile(self.mesh.cell_of(x), mean.shape[1] // x.shape[1])
        chances, sizes = self.chances[:, cells], self.sizes[..., cells]
        variance = variance if variance.shape[1] == 1 else np.tile(variance, len(chances))
        each = read(value, (mean[:, None] + sizes).reshape(len(x), -1), variance)
        return tuple(
            (part.reshape(*part.shape[:-1], *chances.shape) * chances).sum(-2) for part in each
        )
