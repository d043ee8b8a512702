"""One Euler step of a game under a randomised action."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mfgtorch.errors import GameError
from mfgtorch.games.base import Game
from mfgtorch.games.traits import discount_of, steers_common_noise
from mfgtorch.laws import Bounded, Gaussian, Law, Shaped, cubature, unbounded
from mfgtorch.laws.quadrature import cloud, dither_size, dithered_over, line
from mfgtorch.population import Crowd
from mfgtorch.simulation.calls import Calls
from mfgtorch.simulation.covariance import Covariance, outer
from mfgtorch.simulation.walls import Walls

_AGREEMENT = 2e-3  # of a coarse rule with a fine one, as a share of the integrand's spread


def has_closed_form(game: Game) -> bool:
    """Whether `relaxed` is given, and no subclass has since replaced what it integrates."""
    if game.noise_dim or game.action_bounds is not None or steers_common_noise(game):
        return False
    for cls in type(game).__mro__:
        if "relaxed" in vars(cls):
            return cls is not Game
        if {"drift", "diffusion", "running_reward"} & vars(cls).keys():
            return False
    return False


def add_scaled(total: Tensor, term: Tensor | float, scale: float) -> Tensor:
    """`total` + `scale` `term`, in one pass over memory."""
    return torch.add(total, term, alpha=scale)


def like(x: Tensor, value: Tensor | float) -> Tensor:
    """What a game has returned, as a tensor beside `x`."""
    return torch.as_tensor(value, dtype=x.dtype, device=x.device)


class Motion(NamedTuple):
    """What a law amounts to. `diffusion` is a matrix [..., d, d] if the covariance is full."""

    drift: Tensor | float
    diffusion: Tensor | float
    reward: Tensor | float
    common: Tensor | None = None  # σ⁰, if it reads the action


class Step(NamedTuple):
    """The next states, and the reward per unit of time, with any exit reward."""

    x: Tensor
    reward: Tensor | float
    gone: Tensor | None  # who has left


class Dynamics:
    """The paper's relaxed dynamics, or with `sampled` those under one action drawn each step."""

    def __init__(self, game: Game, sampled: bool, device: torch.device) -> None:
        self.game, self.calls, self.sampled = game, Calls(game), sampled
        self.delta = float(game.T) / int(game.N)
        self.times = (
            torch.arange(game.N, dtype=torch.float64, device=device) * self.delta
        ).unbind()
        self.rate = discount_of(game)
        self.keep = math.exp(-self.rate * self.delta)  # one step's discount
        self.walls, self.covariance = Walls(self.calls), Covariance(game)
        self.box, self.steered = self.calls.box, steers_common_noise(game)
        self.closed_form = has_closed_form(game)
        points, weights = cubature(game.action_dim, game.quadrature_nodes)
        self.points, self.weights = points.to(device), weights.to(device)
        self.rough = False  # whether those few nodes have been seen to fail

    @property
    def entries(self) -> int:
        """The numbers that one agent adds to each intermediate tensor of a step."""
        if self.sampled or self.closed_form:
            return self.game.state_dim
        nodes = dither_size(self.game.action_dim) if self.rough or self.box else len(self.points)
        return self.game.state_dim * nodes

    def start(self, z: Tensor) -> Tensor:
        """The initial states."""
        x, box = self.walls.wrap(self.calls.initial(z)), self.walls.box
        if box and not (inside := box.holds(x)).all():
            state = ", ".join(f"{value:.4g}" for value in x[~inside][0].tolist())
            raise GameError(
                f"{type(self.game).__name__}.initial starts agents outside state_bounds="
                f"{self.game.state_bounds}, as at x=[{state}]; map z into the walls, as "
                "low + (high - low) * torch.special.ndtr(z) does"
            )
        return x

    def coefficients(
        self, t: Tensor, x: Tensor, action: Law, crowd: Crowd, noise: Tensor, paid: bool = True
    ) -> Motion:
        """The drift, diffusion and reward that `action` amounts to. The reward is 0 unless `paid`.

        A game's closed form sees only two moments, so it serves the normal law alone.
        """
        x = x.expand(*unbounded(action).mean.shape[:-1], -1)
        if self.sampled:
            return self.pure(t, x, action.at(noise[..., self.game.state_dim :]), crowd, paid)
        if self.closed_form and isinstance(action, Gaussian):
            return Motion(*self.calls.relaxed(t, x, action, crowd))
        return self.integrate(t, x, action, crowd, paid)

    def pure(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd, paid: bool = True) -> Motion:
        """Under the pure action `u`."""
        drift, diffusion, reward = self.calls.pure(t, x, u, crowd, paid)
        if self.game.noise_dim or self.covariance.full:
            diffusion = self.covariance.root(self.covariance.square(like(x, diffusion)))
        return Motion(
            drift, diffusion, reward, self.common(t, x, u, crowd) if self.steered else None
        )

    def terms(
        self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd, shaken: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """What a law's averages are taken of: r, b and the noise's square.

        If `shaken`, σ⁰ follows b in the second, and σ⁰σ⁰ᵀ adds to the third if it reads the action.
        """
        drift, diffusion, reward = (like(x, part) for part in self.calls.pure(t, x, u, crowd))
        drift, square = drift.expand_as(x), self.covariance.square(diffusion)
        if shaken:
            common = self.common(t, x, u, crowd)
            drift = torch.cat([drift, common.flatten(-2)], -1)
            square = square + outer(common) if self.steered else square
        square = square.expand(*x.shape[:-1], -1) if square.ndim > 1 else square
        return reward.expand(x.shape[:-1]), drift, square

    def common(self, t: Tensor, x: Tensor, u: Tensor | None, crowd: Crowd) -> Tensor:
        """σ⁰, [..., d, c]."""
        found = self.calls.common_diffusion(t, x, u if self.steered else None, crowd)
        return like(x, found).expand(*x.shape, self.game.common_dim)

    def nodes(self, action: Law) -> tuple[Tensor, Tensor]:
        """Standard normal points and their weights: [Q], or dithered where fixed ones fail."""
        mean = unbounded(action).mean
        if self.rough or isinstance(action, Shaped | Bounded):
            return dithered_over(mean)
        return self.points.view(len(self.points), *[1] * (mean.ndim - 1), -1), self.weights

    def integrate(
        self, t: Tensor, x: Tensor, action: Law, crowd: Crowd, paid: bool = True
    ) -> Motion:
        """∫bπ, √∫σ²π, ∫rπ and ∫σ⁰π by quadrature.

        Agents explore independently, so the variance of σ⁰ under π joins their own noise.
        """
        points, weights = self.nodes(action)
        u = action.at(points)
        states, common = x.expand(len(u), *x.shape), None
        drift, diffusion, reward = self.calls.pure(t, states, u, crowd, paid)

        def mean(values: Tensor) -> Tensor:
            if weights.ndim == 1:
                return torch.tensordot(weights, values.to(u), 1)
            return (weights * values).sum(0)

        if isinstance(drift, Tensor) and drift.ndim == u.ndim:
            drift = mean(drift)
        if self.game.noise_dim or self.steered:
            square = self.covariance.square(like(x, diffusion))
            if self.steered:
                each = self.common(t, states, u, crowd)
                common = mean(each.flatten(-2)).unflatten(-1, each.shape[-2:])
                square = square + outer(each - common)
            diffusion = self.covariance.root(mean(square) if square.ndim == u.ndim else square)
        elif isinstance(diffusion, Tensor) and diffusion.ndim == u.ndim:
            diffusion = self.covariance.root(mean(diffusion.square()))
        if isinstance(reward, Tensor) and reward.ndim:
            reward = mean(reward[..., None])[..., 0]
        return Motion(drift, diffusion, reward, common)

    def misses(self, t: Tensor, x: Tensor, action: Gaussian, crowd: Crowd) -> bool:
        """Whether the few fixed nodes disagree with a fine rule here, as they do across a kink."""
        dim = self.game.action_dim
        points, weights = (part.to(x) for part in (line() if dim == 1 else cloud(dim, 256)))
        near = points.abs().amax(-1) < 6
        points, weights = torch.cat([self.points, points[near]]), weights[near]
        u = action.at(points.view(len(points), *[1] * (x.ndim - 1), -1))
        states = x.expand(len(u), *x.shape)
        drift, diffusion, reward = self.calls.pure(t, states, u, crowd)
        common = self.common(t, states, u, crowd) ** 2 if self.steered else None
        for values in (drift, diffusion**2, reward, common):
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
        self, t: Tensor, x: Tensor, motion: Motion, crowd: Crowd, common: Tensor
    ) -> Tensor:
        """The next states before each agent's own noise. `common` is W⁰'s draw, [C, 1, c]."""
        moved = add_scaled(x, motion.drift, self.delta)
        if self.game.common_dim:
            scale = self.common(t, x, None, crowd) if motion.common is None else motion.common
            moved = add_scaled(moved, shock(scale, common), math.sqrt(self.delta))
        return moved

    def diffuse(self, expected: Tensor, diffusion: Tensor | float, noise: Tensor) -> Tensor:
        """Where the step lands, before any wall."""
        own, root = noise[..., : self.game.state_dim], math.sqrt(self.delta)
        if not isinstance(diffusion, Tensor):
            return add_scaled(expected, own, root * diffusion)
        if self.covariance.full:
            return add_scaled(expected, shock(diffusion, own), root)
        return torch.addcmul(expected, diffusion, own, value=root)

    def step(
        self,
        t: Tensor,
        x: Tensor,
        action: Law,
        crowd: Crowd,
        noise: Tensor,
        common: Tensor,
        paid: bool = True,
    ) -> Step:
        """One step of agents who play `action` in `crowd`."""
        motion = self.coefficients(t, x, action, crowd, noise, paid)
        return self.moved(t, x, motion, crowd, noise, common, paid)

    def moved(
        self,
        t: Tensor,
        x: Tensor,
        motion: Motion,
        crowd: Crowd,
        noise: Tensor,
        common: Tensor,
        paid: bool = True,
    ) -> Step:
        """The rest of `step`, once its coefficients are known."""
        landing = self.diffuse(self.expected(t, x, motion, crowd, common), motion.diffusion, noise)
        if not self.walls.present:
            return Step(self.walls.wrap(landing), motion.reward, None)
        x, gone, prize = self.walls.arrive(t + self.delta, landing, crowd, paid)
        return Step(x, motion.reward + self.keep / self.delta * prize, gone)


def exits_at(dynamics: Dynamics, crowd: Crowd, points: NDArray[np.float64]) -> NDArray[np.float64]:
    """Whether a step from `crowd` that lands at `points` [d, m] leaves, and its pay, [2, C, m]."""
    x = torch.from_numpy(points.T.copy()).to(crowd.mean).expand(len(crowd.mean), -1, -1)
    _, gone, prize = dynamics.walls.arrive(dynamics.times[crowd.step] + dynamics.delta, x, crowd)
    assert gone is not None
    prize = like(x, prize).expand_as(gone).detach()
    least = prize.nan_to_num(0, 0, 0).min().clamp_max(0)  # far from all agents it may be undefined
    return torch.stack([gone.to(x), torch.where(prize.isfinite(), prize, least)]).cpu().numpy()


def shock(scale: Tensor, draw: Tensor) -> Tensor:
    """The matrices `scale` [..., d, c] times the `draw` [..., c]."""
    return (scale * draw.unsqueeze(-2)).sum(-1)
