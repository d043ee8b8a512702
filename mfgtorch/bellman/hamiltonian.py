"""The Hamiltonian r + p·b + q·σ² of one step, with any further terms of the reward.

The costates p and q are the derivatives of the continuation value by the mean and the variance of
the Euler step. The best action law is Gibbs's law of the Hamiltonian.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.arrays import dot
from mfgtorch.model import Model
from mfgtorch.population import Crowd
from mfgtorch.spaces import ActionSpace


class Integrands(NamedTuple):
    """r [Q, C, n], b and σ² [Q, C, n, ·] under Q actions. A constant σ² has one axis."""

    reward: Tensor
    drift: Tensor  # it may be followed by σ⁰
    sigma_sq: Tensor

    def average(self, weights: Tensor) -> "Integrands":
        """Sum over the actions, with `weights` [Q] or [Q, C, n]."""

        def total(values: Tensor) -> Tensor:
            if weights.ndim == 1:
                return torch.tensordot(weights, values, 1)
            return (weights.view(*weights.shape, *[1] * (values.ndim - 3)) * values).sum(0)

        sigma_sq = self.sigma_sq if self.sigma_sq.ndim == 1 else total(self.sigma_sq)
        return Integrands(total(self.reward), total(self.drift), sigma_sq)

    def hamiltonian(self, p: Tensor, q: Tensor) -> Tensor:
        """Return r + p·b + q·σ², up to a constant for each state."""
        score = self.reward + dot(p, self.drift)
        return score if self.sigma_sq.ndim == 1 else score + dot(q, self.sigma_sq)


class RewardTerm(ABC):
    """A reward that the backup adds to the game's own."""

    @abstractmethod
    def __call__(self, x: Tensor, v: Tensor, u: Tensor) -> Tensor:
        """Return it at chart points `x` [C, n, d], for actions `u` with free coordinates `v`."""

    def among(self, part: slice | Tensor) -> "RewardTerm":
        """Return the term for some of the states, if it is tied to them."""
        return self


@dataclass(frozen=True)
class ActionBonus(RewardTerm):
    """A `function` of the free coordinates alone, such as the cross-entropy's reward."""

    function: Callable[[Tensor], Tensor]

    def __call__(self, x: Tensor, v: Tensor, u: Tensor) -> Tensor:
        return self.function(v)


@dataclass(frozen=True)
class _Jacobian(RewardTerm):
    model: Model
    crowd: Crowd
    temperature: float

    def __call__(self, x: Tensor, v: Tensor, u: Tensor) -> Tensor:
        space = self.model.actions_at(self.model.state_space.state(x), self.crowd)
        return self.temperature * space.log_jacobian(v).sum(-1)


def jacobian_terms(model: Model, crowd: Crowd, temperature: float) -> tuple[RewardTerm, ...]:
    """Return the entropy that the map to bounded actions adds, as a reward, if there is any."""
    return (_Jacobian(model, crowd, temperature),) if model.action_space.box and temperature else ()


def integrands_of(
    model: Model,
    crowd: Crowd,
    x: Tensor,
    v: Tensor,
    terms: Iterable[RewardTerm] = (),
    with_common: bool = False,
    space: ActionSpace | None = None,
) -> Integrands:
    """Call the game at the points `x` [C, n, d] of its chart, under the actions `v` [Q, C, n, k].

    Those are free coordinates of the game's action space, or of `space`.
    """
    t, states = model.times[crowd.step], model.state_space.state(x)
    u, states = (
        (space or model.actions_at(states, crowd)).action(v),
        states.expand(len(v), *x.shape),
    )
    reward, drift, sigma_sq = model.dynamics.integrands(t, states, u, crowd, with_common)
    for term in terms:
        reward = reward + term(x, v, u)
    return Integrands(reward, drift, sigma_sq)
