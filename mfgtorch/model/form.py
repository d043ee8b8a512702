"""The form of a game's functions, found by calling them along lines."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.arrays import like
from mfgtorch.model.checks import trial_crowds
from mfgtorch.model.model import Model
from mfgtorch.population import Crowd
from mfgtorch.randomness import normal, stream
from mfgtorch.spaces import EUCLIDEAN

_STIRS = 4  # steps, so that an action reaches a coordinate through three others


class Form(NamedTuple):
    """What holds for all populations, in their states and actions together."""

    affine_drift: bool
    quadratic: bool  # the rewards and σ², with no bound, wall or circle
    noisy: bool  # whether every agent has some noise of its own

    @property
    def linear_quadratic(self) -> bool:
        return self.affine_drift and self.quadratic


@torch.no_grad()
def form_of(models: Mapping[str, Model]) -> Form:
    """Probe the games at their first, middle and last steps."""
    steps, found = next(iter(models.values())).steps, []
    for step in sorted({0, steps // 2, steps - 1}):
        for name, crowd in trial_crowds(models, step).items():
            model = models[name]
            shares = torch.arange(4).to(crowd.mean).view(-1, 1, 1, 1) / 3
            points = _stirred(model, crowd), crowd.actions
            x, u = (torch.lerp(each, each.roll(1, -2), shares) for each in points)
            x = model.state_space.snap(x)
            reward, drift, sigma_sq = model.dynamics.integrands(model.times[step], x, u, crowd)
            end = like(x, model.calls.terminal_reward(x, crowd)).expand_as(reward)
            sigma_sq = sigma_sq.expand(*x.shape[:-1], -1)
            space = model.state_space
            flat = space == EUCLIDEAN and not (model.action_space.box or model.events)
            quadratic = flat and all(_has_degree(each, 2) for each in (reward, end, sigma_sq))
            quadratic &= not crowd.bandwidths_read
            found.append((_has_degree(drift, 1), quadratic, bool((sigma_sq.sum(-1) > 0).any())))
    return Form(*map(all, zip(*found, strict=True)))


def _stirred(model: Model, crowd: Crowd) -> Tensor:
    """Move the initial states by random actions, since some coordinates start at one value."""
    x, t, generator = crowd.particles, model.times[crowd.step], stream(0, "form")
    common = x.new_zeros(len(x), 1, model.common_dim)
    for stir in range(_STIRS):
        motion = model.dynamics.pure(t, x, crowd.actions.roll(stir, -2), crowd, paid=False)
        noise = normal(generator, *x.shape[:-1], model.noise_width(sampled=False)).to(x)
        moved = model.transition.sample(t, x, motion, crowd, noise, common, paid=False).x
        x = torch.where(moved.isfinite().all(-1, keepdim=True), moved, x)
    return x


def _has_degree(values: Tensor, degree: int) -> bool:
    """Tell whether `values` [4, ...], at even points of lines, are polynomials along them."""
    bends, size = (each.nan_to_num(0).norm() for each in (values.diff(degree + 1, 0), values))
    return bool(bends <= 1e-9 * size)
