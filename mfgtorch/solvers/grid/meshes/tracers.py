"""Simulated agents, who show where a mesh must be. A table of masses cannot look beyond itself."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgtorch.approximation import Mesh
from mfgtorch.arrays import Array, as_states, like
from mfgtorch.model import Events, Model
from mfgtorch.population import Crowd
from mfgtorch.randomness import sobol, stream
from mfgtorch.solvers.grid.laws import SiteLaws
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.spaces import Categorical, Gaussian, Law

Conduct = Callable[[int, Tensor], Law]  # roughly the action's law in a step, at chart points


class Traces(NamedTuple):
    """Where agents have been along each coordinate of the chart, over all steps."""

    least: Array  # [d], of all, those with widened noise too
    most: Array
    points: Array  # [d, m], a fair sample
    noise: Array  # [d, m], the deviation of one step from each of those

    def joined(self, other: "Traces") -> "Traces":
        ends = np.minimum(self.least, other.least), np.maximum(self.most, other.most)
        samples = (np.concatenate(pair, 1) for pair in zip(self[2:], other[2:], strict=True))
        return Traces(*ends, *samples)


def following(model: Model, mesh: Mesh, laws: SiteLaws) -> Conduct:
    """Return the conduct that interpolates the `laws` at the sites of `mesh`."""
    tables = np.concatenate(laws.comparable(model.action_space))

    def act(step: int, y: Tensor) -> Law:
        own = tables[:, step * mesh.size : (step + 1) * mesh.size]
        mean, variance = as_states(mesh.at(own, y[0].numpy().T)).chunk(2, -1)
        if choices := model.action_space.choices:
            return Categorical.from_probs(mean, choices)
        return model.action_space.unembedded(Gaussian(mean, variance))

    return act


def trace(
    model: Model,
    mesh: Mesh,
    crowds: Sequence[Crowd],
    conduct: Conduct,
    crossing: float = TUNING.crossing,
) -> Traces:
    """Follow agents through the `crowds`. Half of them meet wider noise, and so reach the tails.

    An agent for whom the game is not finite is left out from then on. So are all who pass a
    singular edge, unless their share exceeds `crossing`. The traces are without the shifts of
    `mesh`.
    """

    def unshifted(y: Tensor) -> Tensor:
        return torch.from_numpy(mesh.unshifted(y.movedim(-1, 0).numpy())).movedim(0, -1)

    space = model.state_space
    count = TUNING.tracers
    width = model.noise_width()
    draws = sobol(stream(0, "tracers"), model.initial_dim + model.steps * width, count).T[None]
    draws = torch.cat([draws, TUNING.tracer_noise * draws], 1)
    start, *noises = draws.split([model.initial_dim, *[width] * model.steps], -1)
    x = model.start(start[None])[0]
    points = [space.chart(x)]
    present = [torch.ones_like(x[..., 0]) > 0]
    deviations = []
    leaps: list[Tensor] = []
    for t, crowd, noise in zip(model.times, crowds, noises, strict=False):
        motion = model.dynamics.motion(t, x, conduct(crowd.step, points[-1]), crowd, noise, False)
        landing = model.transition.land(t, x, motion, crowd, noise, noise[..., :0])
        if motion.events is not None and "jump_sizes" in model.events.names:
            leaps.append(
                _leaps(model, points[-1], motion.events)[:, :count][present[-1][:, :count]]
            )
        finite = space.chart(space.state(landing)).isfinite().all(-1)
        landing = landing.where(finite[..., None], points[-1])
        x, gone, *_ = model.transition.arrive(t, landing, crowd, False)
        sd = math.sqrt(model.delta) * like(x, motion.diffusion)
        deviations.append((sd.norm(dim=-1) if model.covariance.full else sd.abs()).expand_as(x))
        points.append(space.chart(x))
        present.append(present[-1] & (finite if gone is None else finite & ~gone))
    y = torch.cat(points)
    counted = torch.cat(present)
    noise = torch.cat([*deviations, deviations[-1]])
    passed = (model.support.beyond(y).any(-1) & counted).cumsum(0) > 0
    if passed[-1, :count].double().mean() <= crossing:
        # Their way to the edge would draw the mesh there too.
        counted[1:] &= ~passed[-1]
    y = unshifted(y)
    least, most = y[counted].aminmax(dim=0)
    if leaps:  # a rare jump can matter more than its few tracers show
        ends = torch.cat(leaps).flatten(0, 1)
        ends = ends[ends.isfinite().all(-1) & ~model.support.beyond(ends).any(-1)]
        least, most = torch.cat([unshifted(ends), least[None], most[None]]).aminmax(dim=0)
    if model.has_exits:  # the mesh must also hold where those who leave have landed
        landed = y[1:][counted[:-1] & ~passed[1:]]
        least, most = torch.cat([landed, least[None], most[None]]).aminmax(dim=0)
    fair = (part[:, :count][counted[:, :count]].numpy().T for part in (y, noise.nan_to_num(0, 0)))
    return Traces(least.numpy(), most.numpy(), *fair)


def _leaps(model: Model, y: Tensor, events: Events) -> Tensor:
    """Return the lowest and the highest points [1, n, 2, d] that one event leads to from `y`."""
    likely = (events.chances(model.delta) > TUNING.rarest)[..., None]
    sizes = events.sizes.where(likely, 0.0).expand(*y.shape[:-1], -1, -1)
    space = model.state_space
    ends = y[..., None, :] + torch.stack(sizes.aminmax(dim=-2), -2)
    return space.chart(space.clamp(space.wrap(space.state(ends))))
