"""The maximisation inside one soft Bellman backup, in the layout that is fastest on a grid."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from mfgtorch.approximation import MeshFunction
from mfgtorch.arrays import Array, Mask, as_array, as_states, like
from mfgtorch.bellman import RewardTerm, integrands_of
from mfgtorch.model import Model, Move
from mfgtorch.population import Crowd
from mfgtorch.solvers.grid.crowd import GridCrowd
from mfgtorch.spaces import ActionSpace

_PLANAR = [0, 3, 1]  # the two variances and the covariance, in a flat matrix
_CHUNK = 2**16  # states times actions in one call of the game


class GridIntegrands(NamedTuple):
    """r [Q, n], b and σ² [d, Q, n] under Q actions at n states. A constant σ² is [d, 1, 1].

    Correlated noise adds the covariance as a last row of σ².
    """

    reward: Array
    drift: Array
    sigma_sq: Array

    def among(self, states: Mask) -> "GridIntegrands":
        """Select some of the states."""
        constant = self.sigma_sq.shape[1:] == (1, 1)
        sigma_sq = self.sigma_sq if constant else self.sigma_sq[..., states]
        return GridIntegrands(self.reward[:, states], self.drift[..., states], sigma_sq)

    def hamiltonian(self, costates: Array) -> Array:
        """Return r + p·b + q·σ², up to a constant for each state. The rows of q follow p."""
        dim = len(self.drift)
        score = self.reward + np.einsum("dn,dqn->qn", costates[:dim], self.drift)
        if self.sigma_sq.shape[1] > 1:
            score += np.einsum("dn,dqn->qn", costates[dim:], self.sigma_sq)
        return score

    def average(self, weights: Array) -> tuple[Array, Array]:
        """Return the mean b [d, n] and σ² [d, n or 1] under `weights` [Q, n]."""
        drift = np.einsum("qn,dqn->dn", weights, self.drift)
        if self.sigma_sq.shape[1] == 1:
            return drift, self.sigma_sq[:, 0]
        return drift, np.einsum("qn,dqn->dn", weights, self.sigma_sq)


def grid_integrands(
    model: Model,
    crowd: Crowd,
    x: Array,
    v: Array,
    terms: Iterable[RewardTerm] = (),
    space: ActionSpace | None = None,
) -> GridIntegrands:
    """Call the game at `x` [d, n] under the actions `v` [k, Q, n]. An undefined one earns -∞."""
    # The coordinates stay first in memory, which makes sums over them several times faster.
    actions = torch.from_numpy(np.require(v, requirements=["C", "W"])).permute(1, 2, 0)[:, None]
    states = torch.from_numpy(np.ascontiguousarray(x)).T[None]
    table = integrands_of(model, crowd, states, actions, terms, space=space)
    reward, drift, sigma_sq = map(as_array, table)

    def laid_out(values: Array) -> Array:
        return np.ascontiguousarray(values[:, 0].transpose(2, 0, 1))

    sigma_sq = sigma_sq[..., _PLANAR] if model.covariance.full else sigma_sq
    sigma_sq = laid_out(sigma_sq) if sigma_sq.ndim > 1 else sigma_sq[:, None, None]
    drift, reward = laid_out(drift), reward[:, 0]
    if not np.isfinite(reward.sum() + drift.sum() + sigma_sq.sum()):
        defined = np.isfinite(reward + drift.sum(0) + sigma_sq.sum(0))
        reward, drift = np.where(defined, reward, -np.inf), np.where(defined, drift, 0)
        sigma_sq = np.nan_to_num(sigma_sq, posinf=0)
    return GridIntegrands(reward, drift, sigma_sq)


def terminal_rewards(model: Model, crowd: Crowd, x: Array) -> Array:
    """Return g at the points `x` [d, n] of the chart."""
    states = model.state_space.state(as_states(x))
    reward = like(states, model.calls.terminal_reward(states, crowd))
    return np.broadcast_to(as_array(reward), (1, x.shape[1]))[0].copy()


@dataclass(frozen=True)
class GridProblem:
    """One step in `crowd`. `value` is that of ending the Euler step at a point."""

    model: Model
    crowd: GridCrowd
    value: MeshFunction
    terms: tuple[RewardTerm, ...] = ()
    space: ActionSpace | None = None  # whose free coordinates it is given, if not the game's

    def direct(self) -> "GridProblem":
        """Return the problem that is given the actions themselves."""
        return replace(self, space=ActionSpace())

    def plus(self, term: RewardTerm) -> "GridProblem":
        """Add a term to the reward."""
        return replace(self, terms=(*self.terms, term))

    def integrands(self, x: Array, v: Array) -> GridIntegrands:
        """Call the game at the states `x` [d, n] under the actions `v` [k, Q, n]."""
        return grid_integrands(self.model, self.crowd, x, v, self.terms, self.space)

    def continuation(self, x: Array, drift: Array, sigma_sq: Array) -> tuple[Array, Array, Array]:
        """Return W / δ after a step from `x` with these averages, the costates and W's Hessian."""
        delta = self.model.delta
        value, p, hessian = self.value.jet(x + delta * drift, delta * sigma_sq)
        cross = [hessian[:1, -1]] if self.model.covariance.full else []
        return value / delta, np.concatenate([p, 0.5 * hessian.diagonal().T, *cross]), hessian

    def q_values(self, x: Array, table: GridIntegrands) -> Array:
        """Return r + W / δ under each pure action, [Q, n]."""
        ahead = self.value.value(*Move(*table).landing(x, self.model.delta))
        return table.reward + ahead.reshape(table.reward.shape) / self.model.delta


def chunks(states: int, actions: int) -> list[slice]:
    """Split the states into equal parts that suit one call of the game."""
    size = math.ceil(states / math.ceil(states * actions / _CHUNK))
    return [slice(start, start + size) for start in range(0, states, size)]
