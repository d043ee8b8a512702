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


def jacobian_terms(space: ActionSpace, temperature: float) -> tuple[RewardTerm, ...]:
    """Return the entropy that the map to a box of actions adds, as a reward, if there is any."""
    if not (space.box and temperature):
        return ()
    return (ActionBonus(lambda v: temperature * space.log_jacobian(v).sum(-1)),)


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
    t, u = model.times[crowd.step], (space or model.action_space).action(v)
    states = model.state_space.state(x).expand(len(v), *x.shape)
    reward, drift, sigma_sq = model.dynamics.integrands(t, states, u, crowd, with_common)
    for term in terms:
        reward = reward + term(x, v, u)
    return Integrands(reward, drift, sigma_sq)
