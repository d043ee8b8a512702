"""One step's decision at a batch of states, as seen through the game's functions."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.laws import cubature
from mfgtorch.policies.features import Jet, coordinates, summary_of
from mfgtorch.population import Crowd, MeanField, States
from mfgtorch.simulation.dynamics import Dynamics
from mfgtorch.values.value import Value

_CALL = 2**15  # states times actions in one call of the game


class Tables(NamedTuple):
    """r [Q, C, n], b and σ² [Q, C, n, d] under Q actions. A constant σ² is just [d]."""

    reward: Tensor
    drift: Tensor
    square: Tensor

    def average(self, weights: Tensor) -> "Tables":
        """Their sums over the actions, with `weights` [Q] or [Q, C, n]."""

        def total(values: Tensor) -> Tensor:
            if weights.ndim == 1:
                return torch.tensordot(weights, values, 1)
            return (weights.view(*weights.shape, *[1] * (values.ndim - 3)) * values).sum(0)

        square = self.square if self.square.ndim == 1 else total(self.square).clamp_min(0)
        return Tables(total(self.reward), total(self.drift), square)

    def score(self, slope: Tensor, bend: Tensor) -> Tensor:
        """r + p·b + q·σ², where p and q are the derivatives of W by its mean and variance."""
        score = self.reward + dot(slope, self.drift)
        return score if self.square.ndim == 1 else score + dot(bend, self.square)


def dot(first: Tensor, second: Tensor) -> Tensor:
    """The product along the last axis."""
    product = first * second
    return product[..., 0] if product.shape[-1] == 1 else product.sum(-1)


def bend_of(later: Jet) -> Tensor:
    """q, by the heat equation."""
    return 0.5 * later.hessian.diagonal(dim1=-2, dim2=-1)


class Shocks(NamedTuple):
    """A quadrature over the common noise: its J draws, and where each would take the crowd."""

    draws: Tensor  # [J, 1, 1, c]
    weights: Tensor  # [J]
    summaries: Tensor  # [J, C, 1, S]

    @staticmethod
    def of(dynamics: Dynamics, step: int, field: MeanField, nodes: int) -> "Shocks":
        crowd, ahead = field[step], field[step + 1]
        draws, weights = (p.to(crowd.mean) for p in cubature(dynamics.game.common_dim, nodes))
        draws = draws[:, None, None]
        other = dynamics.shock(
            dynamics.times[step], crowd.particles, crowd, draws - field.common[step]
        )
        moves = math.sqrt(dynamics.delta) * other
        mean = ahead.mean + moves.mean(-2, keepdim=True)
        moved = States(ahead.particles + moves, mean, ahead.variance, crowd.period)
        return Shocks(draws, weights, summary_of(moved))


@dataclass(frozen=True)
class Choice:
    """At each of the states `x`, [C, n, d], maximise over laws π

        ∫ r π + λ H(π) + W(x + δ ∫ b π, δ ∫ σ² π) / δ,

    where W(m, v) is the mean of `value` under N(m, v). If actions are sampled, W is under the
    first integral instead. `bonus` is any further reward for an action.
    """

    dynamics: Dynamics
    step: int
    crowd: Crowd
    x: Tensor
    weights: Tensor  # [C, n], how much each state matters
    value: Value
    shocks: Shocks | None
    temperature: float
    bonus: Callable[[Tensor], Tensor] | None = None

    def among(self, part: slice) -> "Choice":
        """The same for some of the states."""
        return replace(self, x=self.x[:, part], weights=self.weights[:, part])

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

    def later(self, mean: Tables) -> Jet:
        """W / δ after a step with these averages, and the derivatives of W by its mean."""
        if not self.dynamics.sampled:
            return self._later(mean.drift, mean.square)
        zero = torch.zeros_like(mean.drift)
        return Jet(zero[..., 0], zero, torch.diag_embed(zero))

    def _tables(self, u: Tensor) -> Tables:
        x = self.x.expand(len(u), *self.x.shape)
        pure = self.dynamics.calls.pure(self.dynamics.times[self.step], x, u, self.crowd)
        drift, diffusion, reward = (
            torch.as_tensor(p, dtype=x.dtype, device=x.device) for p in pure
        )
        drift, reward = drift.expand_as(x), reward.expand(x.shape[:-1])
        square = diffusion.square().expand(x.shape if diffusion.ndim > 1 else x.shape[-1:])
        if self.bonus is not None:
            reward = reward + self.bonus(u)
        if self.dynamics.sampled:
            reward = reward + self._later(drift, square).value
        return Tables(reward, drift, square)

    def _later(self, drift: Tensor, square: Tensor) -> Jet:
        dynamics, delta, shocks = self.dynamics, self.dynamics.delta, self.shocks
        mean = torch.add(self.x, drift, alpha=delta)
        if shocks is None:
            found = self.value.expected(mean, delta * square)
        else:
            moves = dynamics.shock(dynamics.times[self.step], self.x, self.crowd, shocks.draws)
            means = mean.unsqueeze(-4) + math.sqrt(delta) * moves
            points = coordinates(means, shocks.summaries, self.crowd.period)
            each = self.value.expected(
                points, delta * (square.unsqueeze(-4) if square.ndim > 1 else square)
            )
            axis = mean.ndim - 3
            found = Jet(*(torch.tensordot(shocks.weights, part, ([0], [axis])) for part in each))
        return found._replace(value=found.value / delta)
