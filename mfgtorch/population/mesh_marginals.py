"""Quantiles and Lorenz curves of masses on a mesh, as functions that autograd can follow.

Both are continuous in the masses, with one exception that lies in the definition: a quantile jumps
across values that nobody has, as between the levels of a `Finite` coordinate.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mfgtorch.approximation import Axis, Levels, Mesh
from mfgtorch.population.marginals import Marginal
from mfgtorch.spaces import StateSpace

_PIECES = 16  # straight ones, that stand for the distribution function's parabola in a cell


def marginals_of(space: StateSpace, mesh: Mesh, mass: Tensor) -> list[Marginal]:
    """Return the law of each coordinate. An empty crowd is spread evenly over the cells."""
    mass = mass + (mass.sum(-1, keepdim=True) <= 0)
    marginals = []
    for i, shifts in enumerate(mesh.shifts_at(mesh.points)):
        parts = []
        for shift in np.unique(shifts):  # levels whose cells lie apart are laws of their own
            own = mass * mass.new_tensor(shifts == shift)
            y, below = _along(mesh.axes[i], _summed_onto(i, mesh, own))
            parts.append((y + shift, below))
        y, below = parts[0] if len(parts) == 1 else _mixed(parts)
        values = y.exp() if i in space.positive else y
        marginals.append(Marginal(values[None], _levelled(below)[..., None, :].contiguous()))
    return marginals


def _summed_onto(axis: int, mesh: Mesh, mass: Tensor) -> Tensor:
    """Sum `mass` [..., size] over the other axes, to [..., cells]."""
    box = mass.unflatten(-1, (-1, mesh.shape[axis], int(np.prod(mesh.shape[axis + 1 :]))))
    return box.sum((-3, -1))


def _along(axis: Axis, masses: Tensor) -> tuple[Tensor, Tensor]:
    """Return knots [K] in the chart, and how much of `masses` [..., cells] lies below each."""
    if isinstance(axis, Levels):
        below = pad(masses.cumsum(-1), (1, 0)).repeat_interleave(2, -1)[..., 1:-1]
        return masses.new_tensor(axis.centres.repeat(2)), below

    # Places count cells. One that is centred on a clamp is half as wide, and also holds the atom.
    edges = np.arange(axis.cells + 1) - 0.5
    edges[[0, -1]] += np.array([0.5, -0.5]) * axis.centred
    widths = masses.new_tensor(np.diff(edges))
    atoms = axis.atoms(masses.movedim(-1, 0)).movedim(0, -1)
    densities = (masses - atoms) / widths

    # A mass is the density at its cell's centre, so the Euler-Maclaurin formula adds a 24th of the
    # density's slope to the sum below an edge.
    steps = densities.diff(prepend=densities[..., :1], append=densities[..., -1:])
    corrections = _limited(steps[..., 1:-1], steps[..., :-2], steps[..., 2:]) / 24
    inside = masses - atoms + pad(corrections, (1, 1)).diff()
    starts = atoms[..., :1] + pad(inside.cumsum(-1), (1, 0))

    # Within a cell the density is linear. Its slope is limited, so that a jump stays sharp.
    slopes = _limited((steps[..., :-1] + steps[..., 1:]) / 2, steps[..., :-1], steps[..., 1:])
    way = np.arange(_PIECES) / _PIECES
    rises = inside[..., None] * masses.new_tensor(way)
    bends = slopes[..., None] * masses.new_tensor(way * (way - 1) / 2)
    within = (starts[..., :-1, None] + rises + bends).flatten(-2)

    last = starts[..., -1:]
    below = torch.cat([0 * last, within, last, last + atoms[..., -1:]], -1)
    places = (edges[:-1, None] + np.diff(edges)[:, None] * way).ravel()
    y = np.r_[axis.low, axis.low, axis.at(places[1:]), axis.high, axis.high]
    return masses.new_tensor(y), below


def _limited(slopes: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Keep `slopes` within twice both neighbours, and at 0 unless all three have one sign."""
    least = 2 * torch.maximum(left, right).clamp_max(0)
    most = 2 * torch.minimum(left, right).clamp_min(0)
    return torch.minimum(torch.maximum(slopes, least), most)


def _mixed(parts: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """Add up distribution functions, just before and just after each knot of any of them."""
    knots = torch.cat([y for y, _ in parts]).unique()
    total = knots.new_zeros(())
    for y, below in parts:
        y = torch.cat([knots[:1] - 1, y, knots[-1:] + 1])
        below = torch.cat([below[..., :1], below, below[..., -1:]], -1)
        sides = [torch.searchsorted(y, knots, side=side) for side in ("left", "right")]
        after = torch.stack(sides, -1).flatten()
        way = (knots.repeat_interleave(2) - y[after - 1]) / (y[after] - y[after - 1])
        total = total + torch.lerp(below[..., after - 1], below[..., after], way)
    return knots.repeat_interleave(2), total


def _levelled(below: Tensor) -> Tensor:
    """Make sums of masses rise from 0 to 1, despite the faint negative ones beside a jump."""
    return (below / below[..., -1:]).clamp(0, 1).cummax(-1).values
