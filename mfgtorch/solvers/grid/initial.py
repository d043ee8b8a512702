"""A game's initial law, as a table of masses."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.special import ndtr
from torch import Tensor

from mfgtorch.approximation import Mesh, cartesian
from mfgtorch.arrays import Array, Index, as_states
from mfgtorch.model import Model, Walls
from mfgtorch.population import Crowd
from mfgtorch.randomness import sobol, stream

_REACH = 6.5  # of the normal noise
_POINTS, _FEWEST, _MOST = 16, 2**13, 2**18  # for each cell, and in all
# For finite states. All of these are powers of 2, so that the bisection's points are exact.
_FARTHEST = 8.0  # the largest noise that is read
_SHARPEST = 2.0**-38  # the width to which a change of the state is located
_FIRST_PARTS, _PARTS = 2**12, 2**5
_LINES, _TRIALS, _COUNTED = 8, 2**12, 2**21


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
    if model.state_space.all_finite:
        return finite_masses(model)
    return _tabulated(model, mesh, model.start)


def entering_mass(model: Model, mesh: Mesh, crowd: Crowd) -> Array:
    """Tabulate the law of those who replace the agents that leave `crowd`."""
    return _tabulated(model, mesh, lambda z: model.entrants(z, crowd))


def _tabulated(model: Model, mesh: Mesh, draw: Callable[[Tensor], Tensor]) -> Array:
    count = min(max(_POINTS * mesh.size, _FEWEST * model.initial_dim**2), _MOST)
    z, weights = _normal_points(model.initial_dim, count)

    def charted(z: Array) -> Array:
        with model.calls.strictly():
            return model.state_space.chart(draw(as_states(z)[None]))[0, 0].detach().numpy().T

    y = charted(z)
    if (table := _as_table(charted, z, y)) is not None:
        y, weights = table
    walls = Walls.of(model.state_space, mesh)
    return walls.push(walls.clamps.push(weights, y, np.zeros((mesh.dim, 1))))


def _as_table(draw: Callable[[Array], Array], z: Array, y: Array) -> tuple[Array, Array] | None:
    """Return the states and their exact shares, if the first noise alone picks them from a table.

    A transition starts from such a table, and a small shock would drown in the lattice's error.
    """

    def marks(states: Array) -> Array:
        return np.pi ** np.arange(len(states)) @ states

    def on_axis(first: Array) -> Array:
        return draw(np.pad(first[:1], ((0, len(z) - 1), (0, 0))))

    if 2 * len(np.unique(marks(y))) > y.shape[1] or (on_axis(z) != y).any():
        return None
    cuts = _cuts(lambda first: marks(on_axis(first)), z[:1, :1], 0)
    if not len(cuts) < _COUNTED // _PARTS:  # so the bisection has given up
        return None
    edges = np.r_[-_FARTHEST, cuts, _FARTHEST]
    return on_axis((edges[None, 1:] + edges[:-1]) / 2), np.diff(ndtr(edges))


def finite_masses(model: Model) -> Array:
    """Return the initial share of each state, where all are finite.

    The state is a step function of the noise. Its steps along each axis are found by bisection,
    which gives exact shares if they cut the noise's space into boxes. Otherwise they are counted.
    """
    size, dim = model.state_space.modes.size, model.initial_dim

    def states(z: Array) -> Index:
        with model.calls.strictly():
            return model.state_space.mode_of(model.start(as_states(z)[None]))[0, 0].numpy()

    trials = sobol(stream(0, "grid"), dim, _TRIALS).numpy()
    cuts = [_cuts(states, trials[:, : 1 if dim == 1 else _LINES], axis) for axis in range(dim)]
    if math.prod(len(each) + 1 for each in cuts) <= _COUNTED:
        edges = [np.r_[-_FARTHEST, each, _FARTHEST] for each in cuts]
        found = states(cartesian([(each[1:] + each[:-1]) / 2 for each in edges]))
        places = [np.searchsorted(each, row) for each, row in zip(cuts, trials, strict=True)]
        if (found.reshape([len(each) + 1 for each in cuts])[tuple(places)] == states(trials)).all():
            shares = cartesian([np.diff(ndtr(np.r_[-np.inf, each, np.inf])) for each in cuts])
            return np.bincount(found, shares.prod(0), size).astype(float)
    parts = np.array_split(sobol(stream(0, "grid"), dim, _COUNTED).numpy(), 16, 1)
    return np.asarray(sum(np.bincount(states(z), minlength=size) for z in parts)) / _COUNTED


def _cuts(states: Callable[[Array], Array | Index], lines: Array, axis: int) -> Array:
    """Find where the `states` change along `axis`, on the lines through the points `lines`."""
    low = np.full(lines.shape[1], -_FARTHEST)
    width, parts = 2 * _FARTHEST, _FIRST_PARTS
    while width > _SHARPEST and 0 < len(low) <= _COUNTED // parts:
        width /= parts
        z = lines[..., None].repeat(parts + 1, -1)
        z[axis] = low[:, None] + width * np.arange(parts + 1)
        line, part = np.diff(states(z.reshape(len(z), -1)).reshape(len(low), -1)).nonzero()
        low, lines, parts = z[axis, line, part], lines[:, line], _PARTS
    return np.unique(low + width / 2)
