"""One Euler step of a game under a randomised action."""

import math

import torch
from torch import Tensor

from mfgtorch.games.base import Coefficients, Game
from mfgtorch.laws import Gaussian, cubature
from mfgtorch.population import Crowd


def has_closed_form(game: Game) -> bool:
    """Whether `relaxed` is given, and no subclass has since replaced what it integrates."""
    for cls in type(game).__mro__:
        if "relaxed" in vars(cls):
            return cls is not Game
        if {"drift", "diffusion", "running_reward"} & vars(cls).keys():
            return False
    return False


def add_scaled(total: Tensor, term: Tensor | float, scale: float) -> Tensor:
    """`total` + `scale` `term`, in one pass over memory."""
    return torch.add(total, term, alpha=scale)


class Dynamics:
    """The paper's relaxed dynamics, or with `sampled` those under one action drawn each step."""

    def __init__(self, game: Game, sampled: bool, device: torch.device) -> None:
        self.game, self.sampled = game, sampled
        self.delta = game.T / game.N
        self.times = (
            torch.arange(game.N, dtype=torch.float64, device=device) * self.delta
        ).unbind()
        self.closed_form = has_closed_form(game)
        points, weights = cubature(game.action_dim, game.quadrature_nodes)
        self.points, self.weights = points.to(device), weights.to(device)
        # The numbers that one agent adds to each intermediate tensor of a step.
        self.entries = game.state_dim * (1 if sampled or self.closed_form else len(points))

    def start(self, z: Tensor) -> Tensor:
        """The initial states."""
        return self.wrap(self.game.initial(z))

    def wrap(self, x: Tensor) -> Tensor:
        """Periodic states, back in [0, period)."""
        return x if self.game.period is None else torch.remainder(x, self.game.period)

    def coefficients(
        self, t: Tensor, x: Tensor, action: Gaussian, crowd: Crowd, noise: Tensor
    ) -> Coefficients:
        """The drift, diffusion and reward that `action` amounts to."""
        x = x.expand(*action.mean.shape[:-1], -1)
        if self.sampled:
            draw = noise[..., self.game.state_dim :]
            return self.game.pure(t, x, action.mean + action.variance.sqrt() * draw, crowd)
        if self.closed_form:
            return self.game.relaxed(t, x, action, crowd)
        return self.integrate(t, x, action, crowd)

    def integrate(self, t: Tensor, x: Tensor, action: Gaussian, crowd: Crowd) -> Coefficients:
        """∫bπ, √∫σ²π and ∫rπ by quadrature."""
        points = self.points.view(len(self.points), *[1] * (x.ndim - 1), -1)
        u = action.mean + action.variance.sqrt() * points
        drift, diffusion, reward = self.game.pure(t, x.expand(len(u), *x.shape), u, crowd)

        def mean(values: Tensor) -> Tensor:
            return torch.tensordot(self.weights, values.to(u), 1)

        if isinstance(drift, Tensor) and drift.ndim == u.ndim:
            drift = mean(drift)
        if isinstance(diffusion, Tensor) and diffusion.ndim == u.ndim:
            diffusion = mean(diffusion.square()).clamp_min(1e-300).sqrt()
        if isinstance(reward, Tensor) and reward.ndim:
            reward = mean(reward)
        return Coefficients(drift, diffusion, reward)

    def expected(
        self, t: Tensor, x: Tensor, drift: Tensor | float, crowd: Crowd, common: Tensor
    ) -> Tensor:
        """The next states before each agent's own noise. `common` is W⁰'s draw, [C, 1, c]."""
        moved = add_scaled(x, drift, self.delta)
        if self.game.common_dim:
            shock = self.game.common_diffusion(t, x, crowd) * common.unsqueeze(-2)
            moved = add_scaled(moved, shock.sum(-1), math.sqrt(self.delta))
        return moved

    def diffuse(self, expected: Tensor, diffusion: Tensor | float, noise: Tensor) -> Tensor:
        """The next states."""
        own, root = noise[..., : self.game.state_dim], math.sqrt(self.delta)
        if isinstance(diffusion, Tensor):
            return self.wrap(torch.addcmul(expected, diffusion, own, value=root))
        return self.wrap(add_scaled(expected, own, root * diffusion))

    def step(
        self, t: Tensor, x: Tensor, action: Gaussian, crowd: Crowd, noise: Tensor, common: Tensor
    ) -> tuple[Tensor, Tensor | float]:
        """The next states, and the running reward per unit of time."""
        drift, diffusion, reward = self.coefficients(t, x, action, crowd, noise)
        return self.diffuse(self.expected(t, x, drift, crowd, common), diffusion, noise), reward
