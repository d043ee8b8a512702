"""A game's drift, diffusion and reward under pure actions, and averaged over action laws."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.arrays import like
from mfgtorch.games import Coefficients, Game, delta_of
from mfgtorch.model.calls import Calls
from mfgtorch.model.events import EventRates, Events
from mfgtorch.model.faults import Call
from mfgtorch.model.spaces import spaces_of
from mfgtorch.model.traits import controls_common_noise, event_functions
from mfgtorch.population import Crowd
from mfgtorch.spaces import (
    IMPOSSIBLE,
    Bounded,
    Categorical,
    Gaussian,
    Law,
    Shaped,
    StateSpace,
    cloud_rule,
    cubature,
    dither_size,
    dithered_nodes,
    free_law,
    line_rule,
)

_NO_ACTION = "is -inf for every action", "allow at least one at each state that agents can reach"
_AGREEMENT = 2e-3  # of a coarse rule with a fine one, as a share of the integrand's spread


class Covariance:
    """Converts between σ and σ². It is `full` if the coordinates' noises can be correlated."""

    def __init__(self, game: Game) -> None:
        self.dim = game.state_dim
        self.sources = game.noise_dim
        self.full = self.dim > 1 and bool(self.sources or controls_common_noise(game))
        # The real coordinates come first. A mesh holds the covariance of these two.
        counts = spaces_of(game)[0].counts or (0,) * self.dim
        self.pair = sorted(sorted(range(self.dim), key=lambda axis: counts[axis] > 0)[:2])

    def squared(self, diffusion: Tensor) -> Tensor:
        """Square what `Game.diffusion` returns. A constant has no batch axes."""
        if self.sources:
            return outer(diffusion.expand(*diffusion.shape[:-2], self.dim, self.sources))
        sigma_sq = diffusion.square().expand(*diffusion.shape[:-1], self.dim)
        return torch.diag_embed(sigma_sq).flatten(-2) if self.full else sigma_sq

    def root(self, sigma_sq: Tensor) -> Tensor:
        """Return the deviations [..., d], or a matrix [..., d, d] with this covariance."""
        if not self.full:
            return sigma_sq.clamp_min(1e-300).sqrt()
        matrix = sigma_sq.unflatten(-1, (self.dim, self.dim))
        ridge = torch.diag_embed(1e-12 * matrix.diagonal(dim1=-2, dim2=-1) + 1e-300)
        return torch.linalg.cholesky_ex(matrix + ridge).L

    def costate(self, hessian: Tensor) -> Tensor:
        """Return q, the derivative of a value's mean by σ², from the heat equation."""
        return 0.5 * (hessian.flatten(-2) if self.full else hessian.diagonal(dim1=-2, dim2=-1))


def outer(matrix: Tensor) -> Tensor:
    """Return M Mᵀ for `matrix` [..., d, m], flattened to [..., d²]."""
    return (matrix.unsqueeze(-2) * matrix.unsqueeze(-3)).sum(-1).flatten(-2)


def shock(scale: Tensor, draw: Tensor) -> Tensor:
    """Multiply the matrices `scale` [..., d, c] by the `draw` [..., c]."""
    return (scale * draw.unsqueeze(-2)).sum(-1)


def has_closed_form(game: Game) -> bool:
    """Tell whether `relaxed` is given, and no subclass has since replaced what it integrates."""
    states, actions = spaces_of(game)
    if game.noise_dim or actions.box or states.positive or controls_common_noise(game):
        return False
    if states.counts or actions.choices or event_functions(game) or game.relaxed is None:
        return False
    for cls in type(game).__mro__:
        if "relaxed" in vars(cls):
            return cls is not Game and vars(cls)["relaxed"] is not None
        if {"drift", "diffusion", "running_reward"} & vars(cls).keys():
            return False
    return False


class Motion(NamedTuple):
    """One step's b, σ and r. `diffusion` is a matrix [..., d, d] if the covariance is full."""

    drift: Tensor | float
    diffusion: Tensor | float
    reward: Tensor | float
    common: Tensor | None = None  # σ⁰, if it reads the action
    events: Events | None = None


class Dynamics:
    """The paper's relaxed dynamics, or with `sampled` those under one action drawn each step.

    They are the dynamics of the chart of `space`, so those of ln x for a positive coordinate.
    """

    def __init__(
        self, calls: Calls, space: StateSpace, sampled: bool, device: torch.device
    ) -> None:
        self.space = space
        self.game = game = calls.game
        self.calls = calls
        self.sampled = sampled
        self.covariance = Covariance(game)
        self.controlled = controls_common_noise(game)  # whether σ⁰ reads the action
        self.closed_form = has_closed_form(game)
        self.events = EventRates(calls, delta_of(game))
        points, weights = cubature(game.action_dim, game.quadrature_nodes)
        self.points = points.to(device)
        self.weights = weights.to(device)
        # Whether those few nodes are in use, and whether they have been seen to fail.
        free = not (calls.action_space.box or calls.action_space.choices)
        self.adaptive = free and not (sampled or self.closed_form or self.events)
        self.rough = bool(self.events)  # rates mostly have a kink, at 0 or at a cap

    @property
    def entries(self) -> int:
        """The numbers that one agent adds to each intermediate tensor of a step."""
        each = self.game.state_dim
        choices = self.calls.action_space.choices
        each += self.space.modes.size * ("switching" in self.events.names)
        if choices:
            return each * choices.size
        if self.sampled or self.closed_form:
            return each
        few = self.adaptive and not self.rough
        return each * (len(self.points) if few else dither_size(self.game.action_dim))

    def motion(
        self, t: Tensor, x: Tensor, action: Law, crowd: Crowd, noise: Tensor, paid: bool = True
    ) -> Motion:
        """Return the coefficients that the law `action` amounts to. r is 0 unless `paid`.

        A game's closed form sees only two moments, so it serves the normal law alone.
        """
        x = x.expand(*free_law(action).mean.shape[:-1], -1)
        action = self.restricted(t, x, action, crowd)
        if self.sampled:
            return self.pure(t, x, action.at(self.exploration(noise)), crowd, paid)
        if self.closed_form and isinstance(action, Gaussian):
            return Motion(*self.calls.relaxed(t, x, action, crowd))
        return self.integrate(t, x, action, crowd, paid)

    def exploration(self, noise: Tensor) -> Tensor:
        """Select of a step's `noise` the numbers from which an action is drawn."""
        return noise[..., self.game.state_dim :][..., : self.game.action_dim]

    def restricted(self, t: Tensor, x: Tensor, action: Law, crowd: Crowd) -> Law:
        """Condition a law of finite actions on those that are allowed at the states `x`.

        A policy that is fitted or interpolated leaves the others a little probability.
        """
        if not isinstance(action, Categorical):
            return action
        u = action.nodes()[0]
        states = x.expand(*u.shape[:-1], -1)
        barred = like(x, self.calls("running_reward", t, states, u, crowd)) == -math.inf
        if not barred.any():
            return action
        barred = barred.expand(u.shape[:-1]).movedim(0, -1)
        if self.calls.strict and barred.all(-1).any():
            call = Call(self.game, "running_reward", t, states, u, crowd)
            raise call.fault(*_NO_ACTION, int(barred.all(-1).flatten().int().argmax()))
        return Categorical.of(action.logits.masked_fill(barred, 2 * IMPOSSIBLE), action.choices)

    def uniform(self, t: Tensor, x: Tensor, crowd: Crowd) -> Law:
        """Return the uniform law on the finite actions that are allowed at the states `x`."""
        choices = self.calls.action_space.choices
        assert choices is not None
        everything = Categorical.of(x.new_zeros(*x.shape[:-1], choices.size), choices)
        return self.restricted(t, x, everything, crowd)

    def pure(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd, paid: bool = True) -> Motion:
        """Return the coefficients under the pure action `u`."""
        drift, diffusion, reward = self._charted(t, x, u, crowd, paid)
        if self.game.noise_dim or self.covariance.full:
            diffusion = self.covariance.root(self.covariance.squared(like(x, diffusion)))
        common = self.common(t, x, u, crowd) if self.controlled else None
        events = Events.joined(self.events.at(t, x, u, crowd)) if self.events else None
        return Motion(drift, diffusion, reward, common, events)

    def integrands(
        self,
        t: Tensor,
        x: Tensor,
        u: Tensor,
        crowd: Crowd,
        with_common: bool = False,
        paid: bool = True,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return r, b and σ² under the actions `u`, which a law averages. r is 0 unless `paid`.

        `with_common`, σ⁰ follows b in the second, and σ⁰σ⁰ᵀ adds to the third if it reads `u`.
        """
        drift, diffusion, reward = (like(x, part) for part in self._charted(t, x, u, crowd, paid))
        drift = drift.expand_as(x)
        sigma_sq = self.covariance.squared(diffusion)
        if with_common:
            common = self.common(t, x, u, crowd)
            drift = torch.cat([drift, common.flatten(-2)], -1)
            sigma_sq = sigma_sq + outer(common) if self.controlled else sigma_sq
        sigma_sq = sigma_sq.expand(*x.shape[:-1], -1) if sigma_sq.ndim > 1 else sigma_sq
        return reward.expand(x.shape[:-1]), drift, sigma_sq

    def common(self, t: Tensor, x: Tensor, u: Tensor | None, crowd: Crowd) -> Tensor:
        """Return σ⁰, [..., d, c]."""
        scale = self.calls.common_diffusion(t, x, u if self.controlled else None, crowd)
        scale = like(x, scale).expand(*x.shape, self.game.common_dim)
        scale = scale * self._real(x)[:, None] if self.space.counts else scale
        return scale * self._slope(x)[..., None] if self.space.positive else scale

    def _charted(
        self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd, paid: bool = True
    ) -> Coefficients:
        """Call the game, and carry its b and σ to the chart by Itô's formula."""
        coefficients = self.calls.pure(t, x, u, crowd, paid)
        if self.space.counts:  # a plain number stands for the real coordinates
            drift, diffusion, reward = coefficients
            real = self._real(x)
            diffusion = diffusion * (real[:, None] if self.game.noise_dim else real)
            coefficients = Coefficients(drift * real, diffusion, reward)
        if not self.space.positive:
            return coefficients
        drift, diffusion, reward = coefficients
        slope = self._slope(x)
        if self.game.noise_dim:
            diffusion = diffusion * slope[..., None]
            variance = diffusion.square().expand(*slope.shape, self.game.noise_dim).sum(-1)
        else:
            diffusion = diffusion * slope
            variance = diffusion.square()
        if self.game.common_dim:
            variance = variance + self.common(t, x, u, crowd).square().sum(-1)
        drift = drift * slope - 0.5 * self.space.positive_mask(x) * variance
        return Coefficients(drift, diffusion, reward)

    def _real(self, x: Tensor) -> Tensor:
        """Return 1 for each real coordinate, and 0 for each finite one."""
        return x.new_tensor([not count for count in self.space.counts])

    def _slope(self, x: Tensor) -> Tensor:
        """Return the chart's derivative at the states `x`."""
        return torch.where(self.space.positive_mask(x), x, 1.0).reciprocal()

    def mean_common(self, t: Tensor, x: Tensor, action: Law, crowd: Crowd) -> Tensor:
        """Return the mean of σ⁰ under the laws `action`, [..., d, c]."""
        u, weights = self.nodes(action)
        each = self.common(t, x.expand(len(u), *x.shape), u, crowd)
        return (weights.view(*weights.shape, *[1] * (each.ndim - weights.ndim)) * each).sum(0)

    def nodes(self, action: Law) -> tuple[Tensor, Tensor]:
        """Return actions [Q, ..., k] that integrate the laws, and weights: [Q], or [Q, ..., 1]."""
        if isinstance(action, Categorical):
            return action.nodes()
        mean = free_law(action).mean
        if self.rough or isinstance(action, Shaped | Bounded):
            points, weights = dithered_nodes(mean)
            return action.at(points), weights
        points = self.points.view(len(self.points), *[1] * (mean.ndim - 1), -1)
        return action.at(points), self.weights

    def integrate(
        self, t: Tensor, x: Tensor, action: Law, crowd: Crowd, paid: bool = True
    ) -> Motion:
        """Compute ∫bπ, √∫σ²π, ∫rπ and ∫σ⁰π by quadrature.

        Agents explore independently, so the variance of σ⁰ under π joins their own noise.
        """
        u, weights = self.nodes(action)
        states = x.expand(len(u), *x.shape)
        common = None
        drift, diffusion, reward = self._charted(t, states, u, crowd, paid)

        def mean(values: Tensor) -> Tensor:
            if weights.ndim == 1:
                return torch.tensordot(weights, values.to(u), 1)
            return (weights * values).sum(0)

        if isinstance(drift, Tensor) and drift.ndim == u.ndim:
            drift = mean(drift)
        if self.game.noise_dim or self.controlled:
            sigma_sq = self.covariance.squared(like(x, diffusion))
            if self.controlled:
                each = self.common(t, states, u, crowd)
                common = mean(each.flatten(-2)).unflatten(-1, each.shape[-2:])
                sigma_sq = sigma_sq + outer(each - common)
            sigma_sq = mean(sigma_sq) if sigma_sq.ndim == u.ndim else sigma_sq
            diffusion = self.covariance.root(sigma_sq)
        elif isinstance(diffusion, Tensor) and diffusion.ndim == u.ndim:
            diffusion = self.covariance.root(mean(diffusion.square()))
        if isinstance(reward, Tensor) and reward.ndim:
            reward = mean(reward[..., None])[..., 0]
        events = self.events.mean(t, x, u, weights, crowd) if self.events else None
        return Motion(drift, diffusion, reward, common, events)

    def check_events(self, t: Tensor, x: Tensor, action: Law, crowd: Crowd) -> None:
        """Refuse rates and jumps that cannot be, for agents at `x` who play `action`."""
        if self.events:
            self.events.check(t, x, *self.nodes(self.restricted(t, x, action, crowd)), crowd)

    def misses(self, t: Tensor, x: Tensor, action: Gaussian, crowd: Crowd) -> bool:
        """Tell whether the few fixed nodes disagree with a fine rule, as they do across a kink."""
        dim = self.game.action_dim
        rule = line_rule() if dim == 1 else cloud_rule(dim, 256)
        points, weights = (part.to(x) for part in rule)
        near = points.abs().amax(-1) < 6
        points = torch.cat([self.points, points[near]])
        weights = weights[near]
        u = action.at(points.view(len(points), *[1] * (x.ndim - 1), -1))
        states = x.expand(len(u), *x.shape)
        drift, diffusion, reward = self._charted(t, states, u, crowd)
        common = self.common(t, states, u, crowd) ** 2 if self.controlled else None
        for values in (drift, diffusion**2, reward, common):
            if isinstance(values, Tensor) and values.ndim >= x.ndim:
                coarse, fine = (values - values[0]).flatten(1).tensor_split([len(self.points)])
                mean = weights @ fine
                spread = (weights @ (fine - mean).square()).sum().sqrt()
                slack = _AGREEMENT * spread + 1e-13 * values[0].norm()
                if (self.weights @ coarse - mean).norm() > slack:
                    return True
        return False
