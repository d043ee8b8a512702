"""What policies and value functions read of the crowd under common noise."""

import torch
from torch import Tensor

from mfgtorch.population.crowd import States
from mfgtorch.spaces import StateSpace, average


def summary_of(crowd: States) -> Tensor:
    """Return the crowd's mean, or on a circle that of its cosines and sines, [..., 1, d or 2d]."""
    return crowd.mean if crowd.period is None else average(crowd.space.embed(crowd.particles))


def coordinates(x: Tensor, summary: Tensor | None, space: StateSpace) -> Tensor:
    """Join the states `x`, relative to the crowd's mean on a line, with any `summary`."""
    if summary is None:
        return x
    state = x if space.period else x - summary
    batch = torch.broadcast_shapes(state.shape[:-1], summary.shape[:-1])
    return torch.cat([state.expand(*batch, -1), summary.expand(*batch, -1)], -1)
