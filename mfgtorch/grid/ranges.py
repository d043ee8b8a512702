"""Where to put a mesh: first far around the agents' start, then close around their flow."""

from functools import lru_cache

import numpy as np
import torch

from mfgtorch.grid.actions import Moments
from mfgtorch.grid.crowd import GridCrowd, as_states
from mfgtorch.grid.ground import Fold
from mfgtorch.grid.stage import Stage
from mfgtorch.simulation.dynamics import Dynamics
from mfgtorch.simulation.noise import sobol, stream
from mfgtorch.values.mesh import Array, Mesh, product
from mfgtorch.values.transition import pushed

FIRST_CELLS = {1: 128, 2: 32}  # along each axis, by the number of axes
MOST_RANGES = 24  # that are tried in one search
_SCOUTING = {1: 4.0, 2: 2.0}  # the first range, in ranges of agents who do nothing
_TAIL, _SPILL = 1e-7, 2e-6  # the mass that a range leaves out, and that calls for a wider one
_MARGIN, _LOOSE = 0.06, 0.7


@lru_cache(maxsize=4)
def _normal_points(dim: int) -> tuple[Array, Array]:
    """Points [dim, m] and weights [m] that stand for the standard normal law."""
    if dim > 2:
        return sobol(stream(0, "grid"), dim, 2**17).numpy(), np.full(2**17, 2.0**-17)
    z = product([np.linspace(-6.5, 6.5, 2**14 if dim == 1 else 2**9)] * dim)
    z = z[:, (z**2).sum(0) < 6.5**2]
    weights = np.exp(-0.5 * (z**2).sum(0))
    return z, weights / weights.sum()


class Start:
    """The game's initial law, as weighted points."""

    def __init__(self, dynamics: Dynamics) -> None:
        z, self.weights = _normal_points(dynamics.game.initial_dim)
        with dynamics.calls.strictly():
            x = dynamics.start(as_states(z)[None])
        self.dynamics, self.points = dynamics, x[0, 0].detach().numpy().T

    def on(self, mesh: Mesh) -> Array:
        """Its table."""
        fold = Fold(self.dynamics.walls, mesh)
        return fold.gathered(pushed(fold.wide, self.weights, self.points, np.zeros((mesh.dim, 1))))

    def scouting_mesh(self) -> Mesh:
        """The circle, or a wide range around wherever the noise and the drift alone would lead."""
        game = self.dynamics.game
        dim, cells = game.state_dim, FIRST_CELLS[game.state_dim]
        if game.period is not None:
            return Mesh(np.zeros((dim, 1)), np.full((dim, 1), float(game.period)), cells, True)
        usual = self.points[:, self.weights > 1e-5 * self.weights.max()]
        low, high = usual.min(1, keepdims=True), usual.max(1, keepdims=True)
        centre, half = (low + high) / 2, (high - low) / 2
        least = 1e-6 * np.abs(centre) + 1e-12
        mesh = Mesh(low, high, cells, walls=self.dynamics.walls.box)
        mesh = mesh.over(centre - half - least, centre + half + least)
        idle, mass = Moments.idle(game.action_dim, mesh.size, self.dynamics.box), self.on(mesh)
        stage = Stage(self.dynamics, 0, GridCrowd.on(mesh, mass, idle))
        with torch.no_grad():
            _, drift, square = stage.tables(mesh.points, idle.mean[:, None])
        square = np.broadcast_to(square[:dim], drift.shape)
        half = half + game.T * np.abs(drift @ mass) + 4 * np.sqrt(game.T * np.abs(square @ mass))
        half = _SCOUTING[dim] * np.where(half > least, half, np.maximum(np.abs(centre), 1))
        return mesh.over(centre - half, centre + half)


def refitted(mesh: Mesh, masses: Array, tighten: bool) -> Mesh | None:
    """A mesh that holds the tables `masses` better, or None if this one will do."""
    if mesh.periodic:
        return None
    low, high, change = mesh.low.copy(), mesh.high.copy(), False
    for axis in range(mesh.dim):
        marginal, span = np.abs(mesh.marginal(masses, axis)), float((high - low)[axis, 0])
        ends = [marginal, marginal[:, ::-1]]
        spills = np.array([end[:, :2].sum(1).max() for end in ends]) * ~mesh.walled[:, axis]
        idle = np.array([(end.cumsum(1) < _TAIL).all(0).mean() for end in ends])
        kept = 1 - idle.sum()
        moves = np.where(spills > _SPILL, np.where(spills > 1e-3, -1, -0.3), idle - _MARGIN * kept)
        moves = np.where(mesh.walled[:, axis], np.maximum(moves, 0), moves)
        if (spills > _SPILL).any() or (tighten and 1 - moves.sum() < _LOOSE):
            moves = moves if tighten else np.minimum(moves, 0)
            low[axis] += span * moves[0]
            high[axis] -= span * moves[1]
            change = True
    return mesh.over(low, high) if change else None
