"""One time step of a game, as the grid calls it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgtorch.grid.crowd import GridCrowd, as_states
from mfgtorch.laws import Gaussian
from mfgtorch.simulation.checks import blame
from mfgtorch.simulation.dynamics import Dynamics
from mfgtorch.simulation.externality import Toll
from mfgtorch.values.mesh import Array, Mask
from mfgtorch.values.transition import Jet, Surface

_PLANAR = [0, 3, 1]  # the two variances and the covariance, in a flat matrix
_CHUNK = 2**16  # states times actions in one call of the game


def _numbers(values: Tensor | float) -> Array:
    return np.asarray(values.detach() if isinstance(values, Tensor) else values, dtype=np.float64)


class Tables(NamedTuple):
    """r [Q, n], b and σ² [d, Q, n] under Q actions at n states. A constant σ² is [d, 1, 1].

    Correlated noise adds the covariance as a last row of σ².
    """

    reward: Array
    drift: Array
    square: Array

    def among(self, states: Mask) -> "Tables":
        """The same for some of the states."""
        constant = self.square.shape[1:] == (1, 1)
        square = self.square if constant else self.square[..., states]
        return Tables(self.reward[:, states], self.drift[..., states], square)

    def score(self, slope: Array, bend: Array) -> Array:
        """r + p·b + q·σ², up to a constant for each state."""
        score = self.reward + np.einsum("dn,dqn->qn", slope, self.drift)
        if self.square.shape[1] > 1:
            score += np.einsum("dn,dqn->qn", bend, self.square)
        return score

    def average(self, weights: Array) -> tuple[Array, Array]:
        """The mean b [d, n] and σ² [d, n or 1] under `weights` [Q, n]."""
        drift = np.einsum("qn,dqn->dn", weights, self.drift)
        if self.square.shape[1] == 1:
            return drift, self.square[:, 0]
        return drift, np.einsum("qn,dqn->dn", weights, self.square)


class Move(NamedTuple):
    """Where each cell's agents go: a share `weights` [Q, n] has each of Q drifts and noises."""

    weights: Array
    drift: Array  # [d, Q, n]
    square: Array  # [d, Q, n]

    @staticmethod
    def single(drift: Array, square: Array) -> "Move":
        """The relaxed step, from tables [d, n]."""
        return Move.of(np.ones((1, drift.shape[1])), drift[:, None], square[:, None])

    @staticmethod
    def of(weights: Array, drift: Array, square: Array) -> "Move":
        """With tables of its own, also where the `square` is a constant."""
        return Move(weights, drift.copy(), square + np.zeros(drift.shape[1:]))

    def moments(self) -> tuple[Array, Array]:
        """The mean b and σ², [d, n]."""
        return (self.weights * self.drift).sum(1), (self.weights * self.square).sum(1)

    def landing(self, x: Array, delta: float) -> tuple[Array, Array]:
        """The means and variances [d, Q n] of the next states."""
        means = x[:, None] + delta * self.drift
        return means.reshape(len(x), -1), (delta * self.square).reshape(len(self.square), -1)


@dataclass(frozen=True)
class Stage:
    """The game at one `step`, in a `crowd`. `bonus` maps actions [k, m] to a further reward.

    Actions are given by their free coordinates, and the entropy that their map adds is paid at the
    rate `stretch`. `toll` holds the tables [1 + 2 k, size] of a planner's `Toll`.
    """

    dynamics: Dynamics
    step: int
    crowd: GridCrowd
    bonus: Callable[[Array], Array] | None = None
    stretch: float = 0.0
    toll: Array | None = None

    def tables(self, x: Array, u: Array) -> Tables:
        """At the states `x` [d, n] under the actions `u` [k, Q, n]. An undefined one earns -∞."""
        # The coordinates stay first in memory, which makes sums over them several times faster.
        actions = torch.from_numpy(np.require(u, requirements=["C", "W"])).permute(1, 2, 0)[:, None]
        states = torch.from_numpy(np.ascontiguousarray(x)).T.expand(len(actions), 1, -1, -1)
        dynamics, free, box = self.dynamics, actions, self.dynamics.box
        actions = box.action(free) if box else free
        found = dynamics.terms(dynamics.times[self.step], states, actions, self.crowd)
        reward, drift, square = map(_numbers, found)

        def laid_out(values: Array) -> Array:
            return np.ascontiguousarray(values[:, 0].transpose(2, 0, 1))

        square = square[..., _PLANAR] if dynamics.covariance.full else square
        square = laid_out(square) if square.ndim > 1 else square[:, None, None]
        drift, reward = laid_out(drift), reward[:, 0]
        if box and self.stretch:
            reward = reward + self.stretch * box.log_slope(free).sum(-1)[:, 0].numpy()
        if self.toll is not None:
            here = as_states(np.stack([self.crowd.mesh.at(table, x) for table in self.toll]))
            reward = (
                reward + Toll(here[..., 0], *here[..., 1:].chunk(2, -1)).on(actions)[:, 0].numpy()
            )
        if self.bonus is not None:
            reward = reward + self.bonus(u.reshape(len(u), -1)).reshape(reward.shape)
        if not np.isfinite(reward.sum() + drift.sum() + square.sum()):
            defined = np.isfinite(reward + drift.sum(0) + square.sum(0))
            reward, drift = np.where(defined, reward, -np.inf), np.where(defined, drift, 0)
            square = np.nan_to_num(square, posinf=0)
        return Tables(reward, drift, square)

    def terminal(self, x: Array) -> Array:
        """g at the states `x`."""
        reward = self.dynamics.calls.terminal_reward(as_states(x), self.crowd)
        return np.broadcast_to(_numbers(reward), (1, x.shape[1]))[0].copy()

    def blame(self, x: Array, mean: Array, variance: Array) -> None:
        """Name a function that is not finite at the states `x`, near these action laws."""
        law = Gaussian(as_states(mean), as_states(variance))
        blame(self.dynamics, as_states(x), law, self.crowd)

    def check_actions(self, x: Array, u: Array) -> None:
        """Name a function that is NaN at the states `x` [d, n] under the actions `u` [k, n]."""
        calls, box = self.dynamics.calls, self.dynamics.box
        actions = box.action(as_states(u)) if box else as_states(u)
        given = self.dynamics.times[self.step], as_states(x), actions, self.crowd
        if any(np.isnan(_numbers(part)).any() for part in calls.pure(*given)):
            with calls.strictly():
                calls.pure(*given)

    def later(self, value: Surface, x: Array, drift: Array, square: Array) -> Jet:
        """W / δ after a step from `x` with these averages, and W's derivatives by its mean."""
        delta = self.dynamics.delta
        found = value.jet(x + delta * drift, delta * square)
        return found._replace(value=found.value / delta)

    def outright(self, value: Surface, x: Array, tables: Tables) -> Array:
        """r + W / δ under each pure action, [Q, n]."""
        delta = self.dynamics.delta
        ahead = value.value(*Move(*tables).landing(x, delta))
        return tables.reward + ahead.reshape(tables.reward.shape) / delta


def chunks(states: int, actions: int) -> list[slice]:
    """The states in equal parts that suit one call of the game."""
    size = math.ceil(states / math.ceil(states * actions / _CHUNK))
    return [slice(start, start + size) for start in range(0, states, size)]
