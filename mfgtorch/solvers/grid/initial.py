"""A game's initial law, as a table of masses."""

from functools import lru_cache

import numpy as np

from mfgtorch.approximation import Mesh
from mfgtorch.arrays import Array, as_states
from mfgtorch.model import Model, Walls
from mfgtorch.randomness import sobol, stream

_REACH = 6.5  # of the normal noise
_POINTS, _FEWEST, _MOST = 16, 2**13, 2**18  # for each cell, and in all


@lru_cache(maxsize=4)
def _normal_points(dim: int, count: int) -> tuple[Array, Array]:
    """Return about `count` points [dim, m] and weights [m] for the standard normal law."""
    if dim > 2:
        return sobol(stream(0, "grid"), dim, _MOST // 2).numpy(), np.full(_MOST // 2, 2 / _MOST)
    stride, size = 1, 1
    while size < count:  # no two points of Fibonacci's lattice share a coordinate
        stride, size = size, size + stride
    ranks = np.outer([1, stride][:dim], np.arange(size)) % size
    z = _REACH * (2 * (ranks + 0.5) / size - 1)
    z = z[:, (z**2).sum(0) < _REACH**2]
    weights = np.exp(-0.5 * (z**2).sum(0))
    return z, weights / weights.sum()


def initial_mass(model: Model, mesh: Mesh) -> Array:
    """Tabulate the initial law on `mesh`."""
    count = min(max(_POINTS * mesh.size, _FEWEST * model.initial_dim**2), _MOST)
    z, weights = _normal_points(model.initial_dim, count)
    with model.calls.strictly():
        y = model.state_space.chart(model.start(as_states(z)[None]))[0, 0].detach().numpy().T
    walls = Walls.of(model.state_space, mesh)
    return walls.push(walls.clamps.push(weights, y, np.zeros((mesh.dim, 1))))
