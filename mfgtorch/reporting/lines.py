"""States along the main coordinate of a crowd, with the others at their usual values."""

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import Array, as_array
from mfgtorch.population import Crowd, MeanField
from mfgtorch.spaces import Names, StateSpace

_MOST_NAMED = 3  # levels that fit beside an axis


def space_of(crowd: Crowd) -> StateSpace:
    """Return what `crowd` knows of its state space."""
    return StateSpace(crowd.period, counts=crowd.counts)


def label_of(crowd: Crowd, names: Names) -> str:
    """Name the main coordinate."""
    return names.state(space_of(crowd).main, None if len(crowd.counts) > 1 else "state")


def positions(crowd: Crowd) -> Array:
    """Return the main coordinate of the particles, in the first scenario."""
    return as_array(crowd.particles[0, :, space_of(crowd).main])


class StateSlice:
    """A slice of the state space along the main coordinate, at each step of a flow.

    The other real coordinates follow the crowd's mean. A finite one stays at the level nearest to
    its mean over all times, so that a picture does not jump between levels. The `label` names them.
    """

    def __init__(self, field: MeanField, names: Names) -> None:
        self.field, self.space = field, space_of(field[0])
        means = torch.stack([crowd.mean[0, 0] for crowd in field])
        usual = self.space.snap(means.nan_to_num().mean(0))
        self.levels = {i: int(usual[i]) for i in self.space.finite if i != self.space.main}
        held = ", ".join(f"{names.state(i)} = {level}" for i, level in self.levels.items())
        self.label = label_of(field[0], names)
        if 0 < len(self.levels) <= _MOST_NAMED:
            self.label += f", at {held}"

    def through(self, step: int, points: Array) -> Tensor:
        """Return the states [C, n, d] whose main coordinate has these `points`."""
        x = self.field[step].mean.repeat(1, len(points), 1)
        x[..., self.space.main] = torch.from_numpy(points)
        x[..., list(self.levels)] = x.new_tensor(list(self.levels.values()))
        return self.space.snap(x)

    def across(self, step: int, count: int) -> tuple[Array, Tensor]:
        """Return up to `count` points that span nearly all of the crowd, and the states there."""
        low, high = np.quantile(positions(self.field[step]), [0.002, 0.998])
        points = np.linspace(low, high, count)
        points = np.unique(points.round()) if self.space.all_finite else points
        return points, self.through(step, points)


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
