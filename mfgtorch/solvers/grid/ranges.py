"""Where to put a mesh: first far around the agents' start, then close around their flow."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from mfgtorch.approximation import Mesh, cartesian, push_mass
from mfgtorch.arrays import Array, as_states
from mfgtorch.model import Model, Reflection
from mfgtorch.population import Crowd, together
from mfgtorch.randomness import sobol, stream
from mfgtorch.solvers.grid.crowd import GridCrowd
from mfgtorch.solvers.grid.laws import Moments
from mfgtorch.solvers.grid.problem import grid_integrands
from mfgtorch.solvers.grid.tuning import TUNING


@lru_cache(maxsize=4)
def _normal_points(dim: int) -> tuple[Array, Array]:
    """Return points [dim, m] and weights [m] that stand for the standard normal law."""
    if dim > 2:
        return sobol(stream(0, "grid"), dim, 2**17).numpy(), np.full(2**17, 2.0**-17)
    z = cartesian([np.linspace(-6.5, 6.5, 2**14 if dim == 1 else 2**9)] * dim)
    z = z[:, (z**2).sum(0) < 6.5**2]
    weights = np.exp(-0.5 * (z**2).sum(0))
    return z, weights / weights.sum()


class InitialLaw:
    """The game's initial law, as weighted points."""

    def __init__(self, model: Model) -> None:
        z, self.weights = _normal_points(model.initial_dim)
        with model.calls.strictly():
            x = model.start(as_states(z)[None])
        self.model, self.points = model, x[0, 0].detach().numpy().T

    def on(self, mesh: Mesh) -> Array:
        """Tabulate the law on `mesh`."""
        walls, still = Reflection(self.model.state_space, mesh), np.zeros((mesh.dim, 1))
        return walls.push(push_mass(walls.padded, self.weights, self.points, still))

    def scouting_mesh(self, company: Mapping[str, Crowd]) -> Mesh:
        """Cover the circle, or a wide range around where noise and drift alone would lead."""
        model, space = self.model, self.model.state_space
        dim, cells = model.state_dim, TUNING.first_cells[model.state_dim - 1]
        if space.period:
            return Mesh(np.zeros((dim, 1)), np.full((dim, 1), float(space.period)), cells, True)
        usual = self.points[:, self.weights > 1e-5 * self.weights.max()]
        low, high = usual.min(1, keepdims=True), usual.max(1, keepdims=True)
        centre, half = (low + high) / 2, (high - low) / 2
        least = 1e-6 * np.abs(centre) + 1e-12
        mesh = Mesh(low, high, cells, walls=space.walls)
        mesh = mesh.over(centre - half - least, centre + half + least)
        idle, mass = Moments.idle(model, mesh.size), self.on(mesh)
        crowd = together({**company, model.name: GridCrowd.on(mesh, mass, idle)})[model.name]
        _, drift, sigma_sq = grid_integrands(model, crowd, mesh.points, idle.mean[:, None])
        T = model.game.T
        sigma_sq = np.broadcast_to(sigma_sq[:dim], drift.shape)
        half = half + T * np.abs(drift @ mass) + 4 * np.sqrt(T * np.abs(sigma_sq @ mass))
        half = TUNING.scouting[dim - 1] * np.where(
            half > least, half, np.maximum(np.abs(centre), 1)
        )
        return mesh.over(centre - half, centre + half)


def refitted(mesh: Mesh, masses: Array, tighten: bool) -> Mesh | None:
    """Return a mesh that holds the tables `masses` better, or None if this one will do."""
    if mesh.periodic:
        return None
    low, high, change = mesh.low.copy(), mesh.high.copy(), False
    for axis in range(mesh.dim):
        marginal, span = np.abs(mesh.marginal(masses, axis)), float((high - low)[axis, 0])
        ends = [marginal, marginal[:, ::-1]]
        spills = np.array([end[:, :2].sum(1).max() for end in ends]) * ~mesh.walled[:, axis]
        idle = np.array([(end.cumsum(1) < TUNING.tail).all(0).mean() for end in ends])
        kept = 1 - idle.sum()
        widening = np.where(spills > 1e-3, -1, -0.3)
        moves = np.where(spills > TUNING.spill, widening, idle - TUNING.margin * kept)
        moves = np.where(mesh.walled[:, axis], np.maximum(moves, 0), moves)
        if (spills > TUNING.spill).any() or (tighten and 1 - moves.sum() < TUNING.loose):
            moves = moves if tighten else np.minimum(moves, 0)
            low[axis] += span * moves[0]
            high[axis] -= span * moves[1]
            change = True
    return mesh.over(low, high) if change else None
