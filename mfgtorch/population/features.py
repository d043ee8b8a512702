"""What fitted policies, value functions and checks read of a state and of the crowd."""

import torch
from torch import Tensor

from mfgtorch.population.crowd import States
from mfgtorch.spaces import TURN, StateSpace, average


def charted(crowd: States, space: StateSpace) -> States:
    """Describe the crowd in the chart of `space`, where only a whole torus wraps round."""
    if not (space.positive or space.seamed):
        return crowd
    more = {"alive": crowd.alive, "shares": crowd.shares}
    return States.of(space.chart(crowd.particles), None, crowd.step, **more)


def summary_of(crowd: States, with_alive: bool) -> Tensor:
    """Return a `charted` crowd's mean, or that of its cosines and sines, [..., 1, d or 2d].

    With `with_alive`, the share of agents still in the game is one more coordinate at the end.
    """
    mean = crowd.mean if crowd.period is None else average(crowd.space.embed(crowd.particles))
    return torch.cat([mean, crowd.alive.expand(*mean.shape[:-1], 1)], -1) if with_alive else mean


def coordinates(y: Tensor, summary: Tensor | None, space: StateSpace) -> Tensor:
    """Join the chart's points `y`, relative to the crowd's mean on a line, with any `summary`."""
    if summary is None:
        return y
    state = y if space.period else y - summary[..., : y.shape[-1]]
    batch = torch.broadcast_shapes(state.shape[:-1], summary.shape[:-1])
    return torch.cat([state.expand(*batch, -1), summary.expand(*batch, -1)], -1)


def bounded_features(crowd: States, scale: Tensor, x: Tensor) -> Tensor:
    """Map states to bounded numbers whose means show a crowd's place, its spread and its size."""
    periods = x.new_tensor([crowd.space.period_of(axis) for axis in range(x.shape[-1])])
    angles = torch.where(periods > 0, TURN * x / periods, 2 * ((x - crowd.mean) / scale).atan())
    return torch.cat([angles.sin(), angles.cos(), torch.ones_like(x[..., :1])], -1)


def plain_features(space: StateSpace, x: Tensor, crowd: States | None) -> Tensor:
    """Return the embedded states `x` [C, n, d], and their mean and log spread in any `crowd`."""
    y = space.embed(x)
    if crowd is None:
        return y
    mean, variance = StateSpace().moments(space.embed(crowd.particles), crowd.shares)
    spread = torch.where(variance > 1e-18 * mean.square(), variance, 1.0).log()
    return torch.cat(torch.broadcast_tensors(y - mean, mean, spread), -1)
