"""Simulated agents, who show where a mesh must be. A table of masses cannot look beyond itself."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgtorch.approximation import Mesh
from mfgtorch.arrays import Array, as_states, like
from mfgtorch.model import Model
from mfgtorch.population import Crowd
from mfgtorch.randomness import sobol, stream
from mfgtorch.solvers.grid.laws import CellLaws
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.spaces import Gaussian

Behaviour = Callable[[int, Tensor], Gaussian]  # the action's moments in a step, at chart points


class Traces(NamedTuple):
    """Where agents have been along each coordinate of the chart, over all steps."""

    least: Array  # [d], of all, those with widened noise too
    most: Array
    points: Array  # [d, m], a fair sample
    noise: Array  # [d, m], the deviation of one step from each of those

    def joined(self, other: "Traces") -> "Traces":
        ends = np.minimum(self.least, other.least), np.maximum(self.most, other.most)
        return Traces(
            *ends, *(np.concatenate(pair, 1) for pair in zip(self[2:], other[2:], strict=True))
        )


def following(mesh: Mesh, laws: Sequence[CellLaws]) -> Behaviour:
    """Return the behaviour that interpolates each step's `laws`."""

    def act(step: int, y: Tensor) -> Gaussian:
        tables = np.concatenate([laws[step].action, laws[step].spread])
        return Gaussian(*as_states(mesh.at(tables, y[0].numpy().T)).chunk(2, -1))

    return act


def trace(model: Model, crowds: Sequence[Crowd], behaviour: Behaviour) -> Traces:
    """Follow agents through the `crowds`. Half of them meet wider noise, and so reach the tails.

    An agent for whom the game is not finite is left out from then on.
    """
    space, count, width = model.state_space, TUNING.tracers, model.state_dim + model.action_dim
    draws = sobol(stream(0, "tracers"), model.initial_dim + model.steps * width, count).T[None]
    draws = torch.cat([draws, TUNING.tracer_noise * draws], 1)
    start, *noises = draws.split([model.initial_dim, *[width] * model.steps], -1)
    x, present = model.start(start[None])[0], torch.ones(2 * count, dtype=torch.bool)
    reached, visited = [space.chart(x)[0]], []
    for t, crowd, noise in zip(model.times, crowds, noises, strict=False):
        y = space.chart(x)
        motion = model.dynamics.motion(t, x, behaviour(crowd.step, y), crowd, noise, paid=False)
        mean = model.transition.mean(t, x, motion, crowd, noise[..., :0])
        landing = model.transition.diffuse(mean, motion.diffusion, noise)
        sd = like(x, motion.diffusion)
        sd = (sd.norm(dim=-1) if model.covariance.full else sd.abs()).expand_as(x)
        present &= landing[0].isfinite().all(-1)
        visited.append(torch.cat([y, math.sqrt(model.delta) * sd], -1)[0, :count][present[:count]])
        arrival = model.transition.arrive(t, landing.where(present[:, None], y), crowd, paid=False)
        reached.append(space.chart(arrival.x)[0, present])
        if arrival.gone is not None:
            present &= ~arrival.gone[0]
        present &= space.chart(arrival.x)[0].isfinite().all(-1)
        x = arrival.x.where(present[:, None], x)
    visited.append(
        torch.cat([space.chart(x), math.sqrt(model.delta) * sd], -1)[0, :count][present[:count]]
    )
    points, sample = torch.cat(reached), torch.cat(visited).numpy().T
    least, most = points[points.isfinite().all(-1)].aminmax(dim=0)
    return Traces(least.numpy(), most.numpy(), *np.split(sample, 2))
