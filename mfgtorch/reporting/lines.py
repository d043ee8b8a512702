"""States along the main coordinate of a crowd, with the others at their usual values."""

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import Array, as_array
from mfgtorch.population import Crowd
from mfgtorch.spaces import StateSpace


def space_of(crowd: Crowd) -> StateSpace:
    """Return what `crowd` knows of its state space."""
    return StateSpace(crowd.period, counts=crowd.counts)


def label_of(crowd: Crowd) -> str:
    """Name the main coordinate."""
    return f"x{space_of(crowd).main}" if len(crowd.counts) > 1 else "state"


def positions(crowd: Crowd) -> Array:
    """Return the main coordinate of the particles, in the first scenario."""
    return as_array(crowd.particles[0, :, space_of(crowd).main])


def through(crowd: Crowd, points: Array) -> Tensor:
    """Return the states [C, n, d] whose main coordinate has these `points`."""
    space, x = space_of(crowd), crowd.mean.repeat(1, len(points), 1)
    x[..., space.main] = torch.from_numpy(points)
    return space.snap(x)


def across(crowd: Crowd, count: int) -> tuple[Array, Tensor]:
    """Return up to `count` points that span nearly all of `crowd`, and the states there."""
    low, high = np.quantile(positions(crowd), [0.002, 0.998])
    points = np.linspace(low, high, count)
    points = np.unique(points.round()) if space_of(crowd).all_finite else points
    return points, through(crowd, points)


def cell_edges(crowd: Crowd, low: float, high: float, cells: int) -> Array:
    """Divide a range, or the whole circle, into so many `cells`. Finite values are not split."""
    space = space_of(crowd)
    if space.all_finite:
        low, high = np.floor(low), np.ceil(high)
        width = (high - low) // cells + 1
        return np.arange(low - 0.5, high + width, width)
    low, high = (0, period) if (period := space.period_of(space.main)) else (low, high)
    pad = 0.5 if low == high else 0.0
    return np.linspace(low - pad, high + pad, cells + 1)
