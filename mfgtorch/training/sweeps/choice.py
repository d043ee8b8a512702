"""One step's decision at a batch of states, as seen through the game's functions."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.laws import Law, cubature
from mfgtorch.policies.features import Jet, coordinates, summary_of
from mfgtorch.population import Crowd, MeanField, States
from mfgtorch.population.circle import average, resultant
from mfgtorch.simulation.covariance import outer
from mfgtorch.simulation.dynamics import Dynamics, shock
from mfgtorch.simulation.externality import Toll
from mfgtorch.values.tabulated import Tabulated
from mfgtorch.values.value import Value

_CALL = 2**15  # states times actions in one call of the game


class Tables(NamedTuple):
    """r [Q, C, n], b and σ² [Q, C, n, ·] under Q actions. A constant σ² has one axis.

    They are the `Dynamics.terms`, so b may be followed by σ⁰.
    """

    reward: Tensor
    drift: Tensor
    square: Tensor

    def average(self, weights: Tensor) -> "Tables":
        """Their sums over the actions, with `weights` [Q] or [Q, C, n]."""

        def total(values: Tensor) -> Tensor:
            if weights.ndim == 1:
                return torch.tensordot(weights, values, 1)
            return (weights.view(*weights.shape, *[1] * (values.ndim - 3)) * values).sum(0)

        square = self.square if self.square.ndim == 1 else total(self.square)
        return Tables(total(self.reward), total(self.drift), square)

    def score(self, slope: Tensor, bend: Tensor) -> Tensor:
        """r + p·b + q·σ², where p and q are the derivatives of W by its mean and variance."""
        score = self.reward + dot(slope, self.drift)
        return score if self.square.ndim == 1 else score + dot(bend, self.square)


def dot(first: Tensor, second: Tensor) -> Tensor:
    """The product along the last axis."""
    product = first * second
    return product[..., 0] if product.shape[-1] == 1 else product.sum(-1)


class Later(NamedTuple):
    """W / δ, its derivatives p and q by the averages of b and σ², and that of p by δb."""

    value: Tensor
    gradient: Tensor
    bend: Tensor
    hessian: Tensor


class Shocks(NamedTuple):
    """A quadrature over the common noise: its J draws, and where each would take the crowd."""

    draws: Tensor  # [J, 1, 1, c]
    weights: Tensor  # [J]
    summaries: Tensor  # [J, C, 1, S]
    priced: bool  # whether σ⁰ is among the tables

    @staticmethod
    def of(
        dynamics: Dynamics,
        step: int,
        field: MeanField,
        nodes: int,
        law: Law | None,
        priced: bool,
        landed: Tensor | None,
    ) -> "Shocks":
        """`law` is that of the crowd's particles, and `landed` where they meet any walls."""
        crowd, ahead, t = field[step], field[step + 1], dynamics.times[step]
        draws, weights = (p.to(crowd.mean) for p in cubature(dynamics.game.common_dim, nodes))
        draws = draws[:, None, None]
        scale = (
            None
            if law is None
            else dynamics.integrate(t, crowd.particles, law, crowd, False).common
        )
        scale = dynamics.common(t, crowd.particles, None, crowd) if scale is None else scale
        moves = math.sqrt(dynamics.delta) * shock(scale, draws - field.common[step])
        if landed is None:
            mean = ahead.mean + moves.mean(-2, keepdim=True)
            found = summary_of(States(ahead.particles + moves, mean, ahead.variance, crowd.period))
        else:
            before, after = (_surviving(dynamics, x, crowd) for x in (landed, landed + moves))
            found = summary_of(ahead) + (after - before).nan_to_num(0)
        return Shocks(draws, weights, found, priced or dynamics.steered)


def _surviving(dynamics: Dynamics, landed: Tensor, crowd: Crowd) -> Tensor:
    """The summary of those who are left of agents who land there; NaN if nobody is."""
    t = dynamics.times[crowd.step] + dynamics.delta
    x, gone, _ = dynamics.walls.arrive(t, landed, crowd, paid=False)
    shares = torch.ones_like(x[..., :1]) if gone is None else (~gone[..., None]).to(x)
    shares = shares / shares.sum(-2, keepdim=True)
    return torch.cat(resultant(x, crowd.period, shares), -1) if crowd.period else average(x, shares)


@dataclass(frozen=True)
class Choice:
    """At each of the states `x`, [C, n, d], maximise over laws π

        ∫ r π + λ H(π) + W(x + δ ∫ b π, δ ∫ σ² π) / δ,

    where W(m, v) is the mean of `value` under N(m, v). If actions are sampled, W is under the
    first integral instead. `bonus` is any further reward for an action, and `toll` a planner's.

    Actions are given by their free coordinates. The entropy that the map to a box adds is paid as
    a reward, at the rate `stretch`.
    """

    dynamics: Dynamics
    step: int
    crowd: Crowd
    x: Tensor
    weights: Tensor  # [C, n], how much each state matters
    value: Value | Tabulated
    shocks: Shocks | None
    temperature: float
    stretch: float = 0.0
    bonus: Callable[[Tensor], Tensor] | None = None
    toll: Toll | None = None

    def among(self, part: slice) -> "Choice":
        """The same for some of the states."""
        toll = self.toll and Toll(*(table[:, part] for table in self.toll))
        return replace(self, x=self.x[:, part], weights=self.weights[:, part], toll=toll)

    @property
    def shaken(self) -> bool:
        """Whether σ⁰ is among the tables."""
        return self.shocks is not None and self.shocks.priced

    def tables(self, u: Tensor) -> Tables:
        """The game under the actions `u`, [Q, C, n or 1, k]."""
        u = u.expand(-1, *self.x.shape[:-1], -1)
        parts = [self._tables(block) for block in u.split(max(1, _CALL // self.weights.numel()))]
        if len(parts) == 1:
            return parts[0]
        reward, drift, square = zip(*parts, strict=True)
        constant = square[0].ndim == 1
        return Tables(
            torch.cat(reward), torch.cat(drift), square[0] if constant else torch.cat(square)
        )

    def later(self, mean: Tables) -> Later:
        """After a step with these averages. Sampled actions have it all in their reward."""
        if not self.dynamics.sampled:
            return self.after(mean.drift, mean.square)
        zero = torch.zeros_like(mean.drift)
        bend = zero[..., :1].expand(*zero.shape[:-1], mean.square.shape[-1])
        return Later(zero[..., 0], zero, bend, torch.diag_embed(zero))

    def after(self, drift: Tensor, square: Tensor) -> Later:
        """After a step with this b and σ²."""
        dynamics, delta, shocks = self.dynamics, self.dynamics.delta, self.shocks
        dim, covariance = self.x.shape[-1], dynamics.covariance
        mean = torch.add(self.x, drift[..., :dim], alpha=delta)
        if shocks is None:
            found = self.value.expected(mean, delta * square, covariance.full)
            return Later(found.value / delta, found.gradient, covariance.price(found[2]), found[2])
        if shocks.priced:
            common = drift[..., dim:].unflatten(-1, (dim, -1))
            square = square - outer(common) if dynamics.steered else square
        else:
            common = dynamics.common(dynamics.times[self.step], self.x, None, self.crowd)
        means = mean.unsqueeze(-4) + math.sqrt(delta) * shock(common.unsqueeze(-5), shocks.draws)
        points = coordinates(means, shocks.summaries, self.crowd.period)
        square = square.unsqueeze(-4) if square.ndim > 1 else square
        each, axis = self.value.expected(points, delta * square, covariance.full), mean.ndim - 3
        found = Jet(*(torch.tensordot(shocks.weights, part, ([0], [axis])) for part in each))
        gradient, hessian = found.gradient, found.hessian
        if shocks.priced:
            leaning = shocks.weights[:, None] * shocks.draws[:, 0, 0] / math.sqrt(delta)
            price = torch.tensordot(each.gradient, leaning, ([axis], [0]))
            price = price - hessian @ common if dynamics.steered else price
            gradient, more = torch.cat([gradient, price.flatten(-2)], -1), price.shape[-2:].numel()
            hessian = torch.nn.functional.pad(hessian, (0, more, 0, more))
        return Later(found.value / delta, gradient, covariance.price(found.hessian), hessian)

    def _tables(self, free: Tensor) -> Tables:
        dynamics, box = self.dynamics, self.dynamics.box
        x, u = self.x.expand(len(free), *self.x.shape), box.action(free) if box else free
        t = dynamics.times[self.step]
        reward, drift, square = dynamics.terms(t, x, u, self.crowd, self.shaken)
        if box and self.stretch:
            reward = reward + self.stretch * box.log_slope(free).sum(-1)
        if self.toll is not None:
            reward = reward + self.toll.on(u)
        if self.bonus is not None:
            reward = reward + self.bonus(free)
        if dynamics.sampled:
            reward = reward + self.after(drift, square).value
        return Tables(reward, drift, square)
