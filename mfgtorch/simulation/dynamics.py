"""One Euler step of a game under a randomised action."""

import math

import torch
from torch import Tensor

from mfgtorch.games.base import Coefficients, Game
from mfgtorch.laws import Gaussian, Law, Shaped, cubature
from mfgtorch.laws.quadrature import cloud, dither_size, dithered_over, line
from mfgtorch.population import Crowd
from mfgtorch.simulation.calls import Calls

_AGREEMENT = 2e-3  # of a coarse rule with a fine one, as a share of the integrand's spread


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
        self.game, self.calls, self.sampled = game, Calls(game), sampled
        self.delta = float(game.T) / int(game.N)
        self.times = (
            torch.arange(game.N, dtype=torch.float64, device=device) * self.delta
        ).unbind()
        self.closed_form = has_closed_form(game)
        points, weights = cubature(game.action_dim, game.quadrature_nodes)
        self.points, self.weights = points.to(device), weights.to(device)
        self.rough = False  # whether those few nodes have been seen to fail

    @property
    def entries(self) -> int:
        """The numbers that one agent adds to each intermediate tensor of a step."""
        if self.sampled or self.closed_form:
            return self.game.state_dim
        nodes = dither_size(self.game.action_dim) if self.rough else len(self.points)
        return self.game.state_dim * nodes

    def start(self, z: Tensor) -> Tensor:
        """The initial states."""
        return self.wrap(self.calls.initial(z))

    def wrap(self, x: Tensor) -> Tensor:
        """Periodic states, back in [0, period)."""
        return x if self.game.period is None else torch.remainder(x, self.game.period)

    def coefficients(
        self, t: Tensor, x: Tensor, action: Law, crowd: Crowd, noise: Tensor, paid: bool = True
    ) -> Coefficients:
        """The drift, diffusion and reward that `action` amounts to. The reward is 0 unless `paid`.

        A game's closed form sees only two moments, so it serves the normal law alone.
        """
        x = x.expand(*action.mean.shape[:-1], -1)
        if self.sampled:
            return self.calls.pure(t, x, action.at(noise[..., self.game.state_dim :]), crowd, paid)
        if self.closed_form and isinstance(action, Gaussian):
            return self.calls.relaxed(t, x, action, crowd)
        return self.integrate(t, x, action, crowd, paid)

    def integrate(
        self, t: Tensor, x: Tensor, action: Law, crowd: Crowd, paid: bool = True
    ) -> Coefficients:
        """∫bπ, √∫σ²π and ∫rπ by quadrature, on dithered nodes wherever a few fixed ones fail."""
        fixed = not (self.rough or isinstance(action, Shaped))
        if fixed:
            points = self.points.view(len(self.points), *[1] * (x.ndim - 1), -1)
            weights = self.weights
        else:
            points, weights = dithered_over(action.mean)
        u = action.at(points)
        drift, diffusion, reward = self.calls.pure(t, x.expand(len(u), *x.shape), u, crowd, paid)

        def mean(values: Tensor) -> Tensor:
            return torch.tensordot(weights, values.to(u), 1) if fixed else (weights * values).sum(0)

        if isinstance(drift, Tensor) and drift.ndim == u.ndim:
            drift = mean(drift)
        if isinstance(diffusion, Tensor) and diffusion.ndim == u.ndim:
            diffusion = mean(diffusion.square()).clamp_min(1e-300).sqrt()
        if isinstance(reward, Tensor) and reward.ndim:
            reward = mean(reward[..., None])[..., 0]
        return Coefficients(drift, diffusion, reward)

    def misses(self, t: Tensor, x: Tensor, action: Gaussian, crowd: Crowd) -> bool:
        """Whether the few fixed nodes disagree with a fine rule here, as they do across a kink."""
        dim = self.game.action_dim
        points, weights = (part.to(x) for part in (line() if dim == 1 else cloud(dim, 256)))
        near = points.abs().amax(-1) < 6
        points, weights = torch.cat([self.points, points[near]]), weights[near]
        u = action.at(points.view(len(points), *[1] * (x.ndim - 1), -1))
        drift, diffusion, reward = self.calls.pure(t, x.expand(len(u), *x.shape), u, crowd)
        for values in (drift, diffusion**2, reward):
            if isinstance(values, Tensor) and values.ndim >= x.ndim:
                coarse, fine = (values - values[0]).flatten(1).tensor_split([len(self.points)])
                mean = weights @ fine
                spread = (weights @ (fine - mean).square()).sum().sqrt()
                if (self.weights @ coarse - mean).norm() > _AGREEMENT * spread + 1e-13 * values[
                    0
                ].norm():
                    return True
        return False

    def expected(
        self, t: Tensor, x: Tensor, drift: Tensor | float, crowd: Crowd, common: Tensor
    ) -> Tensor:
        """The next states before each agent's own noise. `common` is W⁰'s draw, [C, 1, c]."""
        moved = add_scaled(x, drift, self.delta)
        if self.game.common_dim:
            moved = add_scaled(moved, self.shock(t, x, crowd, common), math.sqrt(self.delta))
        return moved

    def shock(self, t: Tensor, x: Tensor, crowd: Crowd, common: Tensor) -> Tensor:
        """σ⁰ times the draw `common`, [..., C, 1, c]."""
        return (self.calls.common_diffusion(t, x, crowd) * common.unsqueeze(-2)).sum(-1)

    def diffuse(self, expected: Tensor, diffusion: Tensor | float, noise: Tensor) -> Tensor:
        """The next states."""
        own, root = noise[..., : self.game.state_dim], math.sqrt(self.delta)
        if isinstance(diffusion, Tensor):
            return self.wrap(torch.addcmul(expected, diffusion, own, value=root))
        return self.wrap(add_scaled(expected, own, root * diffusion))

    def step(
        self,
        t: Tensor,
        x: Tensor,
        action: Law,
        crowd: Crowd,
        noise: Tensor,
        common: Tensor,
        paid: bool = True,
    ) -> tuple[Tensor, Tensor | float]:
        """The next states, and the running reward per unit of time."""
        drift, diffusion, reward = self.coefficients(t, x, action, crowd, noise, paid)
        return self.diffuse(self.expected(t, x, drift, crowd, common), diffusion, noise), reward
