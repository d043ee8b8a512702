"""The action law at each site: a single action, a density, or probabilities of finite actions.

As for every solver, a density is over the action's free coordinates.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from mfgtorch.approximation import Mesh, cartesian
from mfgtorch.arrays import Array
from mfgtorch.solvers.grid.tables import Selection, SiteTables
from mfgtorch.solvers.grid.thresholds import carried_logits, cell_shares
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.spaces import IMPOSSIBLE, ActionSpace, FiniteSet, FreeLaw, Gaussian

LARGEST_LOG = 100.0  # of a standard deviation in a table


class Nodes(NamedTuple):
    """Actions [k, Q, n] and weights [Q, n] that integrate the laws at n sites."""

    actions: Array
    weights: Array

    def as_tensors(self) -> tuple[Tensor, Tensor]:
        """Lay them out as one scenario's actions [Q, 1, n, k] and weights [Q, 1, n]."""
        actions = torch.tensor(self.actions.transpose(1, 2, 0))
        return actions[:, None], torch.tensor(self.weights)[:, None]


class SiteLaws(SiteTables, ABC):
    """The laws at n sites. Their methods take the `space` of the actions that those sites allow."""

    action: Array  # [k, n], the mean
    spread: Array  # [k, n], the variance

    @abstractmethod
    def nodes(self, space: ActionSpace) -> Nodes:
        """Return a rule that integrates them."""

    @abstractmethod
    def free(self, space: ActionSpace) -> tuple[Array, Array]:
        """Return the means and the variances of the free coordinates."""

    def comparable(self, space: ActionSpace) -> tuple[Array, Array]:
        """Return means and variances that can be interpolated, mixed and subtracted."""
        if not space.periods:
            return self.action, self.spread
        return on_moments(lambda law: space.comparable(*law), self.action, self.spread)

    def with_comparable(self, mean: Array, variance: Array, space: ActionSpace) -> Self:
        """Return laws of the same shapes, whose `comparable` moments are these."""
        if space.periods:
            mean, variance = on_moments(space.unembedded, mean, variance)
        if space.box:
            mean = mapped(space.clamp, mean)
        return replace(self, action=mean, spread=variance)  # type: ignore[type-var]

    def resampled(self, old: Mesh, new: Mesh, space: ActionSpace) -> Self:
        """Interpolate them from the sites of one mesh to those of another."""
        raise NotImplementedError

    def _resampled_moments(self, old: Mesh, new: Mesh, space: ActionSpace) -> Self:
        """Interpolate the actions' moments, and take all else from the nearest site."""
        mean, variance = self.comparable(space)
        log_variance = old.resampled(np.log(variance), new).clip(-2 * LARGEST_LOG, 2 * LARGEST_LOG)
        nearest = self.among(old.nearest_cells(new))
        return nearest.with_comparable(old.resampled(mean, new), np.exp(log_variance), space)


@dataclass
class PointLaws(SiteLaws):
    """Single actions, which are the best laws without entropy.

    Their `spread` is that of the narrow laws which a policy returns for them.
    """

    action: Array
    spread: Array
    side: Array  # [k, n]: -1 or 1 where the action lies on its lower or upper bound, and else 0

    @staticmethod
    def of(action: Array, size: Array, side: Array | None = None) -> "PointLaws":
        """Build them for actions of the usual `size` [k, 1]."""
        spread = np.empty(action.shape)
        spread[:] = (TUNING.point_width * size) ** 2
        return PointLaws(action, spread, np.zeros(action.shape) if side is None else side)

    def nodes(self, space: ActionSpace) -> Nodes:
        action = mapped(space.clamp, self.action) if space.box else self.action
        return Nodes(action[:, None], np.ones((1, action.shape[1])))

    def free(self, space: ActionSpace) -> tuple[Array, Array]:
        return on_moments(lambda law: space.approximate(*law), self.action, self.spread)

    def resampled(self, old: Mesh, new: Mesh, space: ActionSpace) -> "PointLaws":
        return self._resampled_moments(old, new, space)


@dataclass
class DensityLaws(SiteLaws):
    """Densities, each on an even lattice of free coordinates: its window, from `low` to `high`."""

    action: Array
    spread: Array
    mean: Array  # [k, n], of the free coordinates, like the next four
    variance: Array
    covariance: Array  # [n], of the first coordinate and the last
    low: Array
    high: Array
    marginals: Array  # [k, nodes, n], the weights along each axis of the window
    weights: Array  # [nodes^k, n] if actions are drawn, and else empty

    @staticmethod
    def normal(
        mean: Array, variance: Array, nodes: int, covariance: Array | None = None
    ) -> "DensityLaws":
        """Build normal laws of actions that are their own free coordinates."""
        dim, count = mean.shape
        half = TUNING.depth * np.sqrt(variance)
        marginals = np.empty((dim, nodes, count))
        marginals[:] = normal_weights(nodes)[:, None]
        return DensityLaws(
            action=mean.copy(),
            spread=variance.copy(),
            mean=mean,
            variance=variance,
            covariance=np.zeros(count) if covariance is None else covariance,
            low=mean - half,
            high=mean + half,
            marginals=marginals,
            weights=np.zeros((0, count)),
        )

    def nodes(self, space: ActionSpace) -> Nodes:
        """Move and scale the window's nodes, until they have the laws' `action` and `spread`."""
        dim, count, _ = self.marginals.shape
        line = np.linspace(0, 1, count)[:, None]
        u = self.low[:, None] + (self.high - self.low)[:, None] * line
        if space.box:
            u = mapped(space.action, u)
        centre, size = moments_on(space, u, self.marginals)
        gaps = u - centre[:, None]
        if space.periods:
            gaps = mapped(space.difference, gaps)
        standard = gaps / np.sqrt(size + 1e-300)[:, None]

        index = (np.arange(dim)[:, None], np.indices((count,) * dim).reshape(dim, -1))
        standard = standard[index]
        weights = self.weights if len(self.weights) else self.marginals[index].prod(0)
        if dim == 2 and not len(self.weights):
            correlation = (self.covariance / np.sqrt(self.variance.prod(0))).clip(-1, 1)
            standard[1] = correlation * standard[0] + np.sqrt(1 - correlation**2) * standard[1]
        actions = self.action[:, None] + np.sqrt(self.spread)[:, None] * standard
        return Nodes(mapped(space.clamp, actions) if space.box else actions, weights)

    def free(self, space: ActionSpace) -> tuple[Array, Array]:
        return self.mean, self.variance

    def resampled(self, old: Mesh, new: Mesh, space: ActionSpace) -> "DensityLaws":
        moved = self._resampled_moments(old, new, space)
        mean = old.resampled(self.mean, new)
        if space.periods:  # no line runs between two turns of a circle
            turned = moved.mean + mapped(space.difference, moved.action - moved.mean)
            mean = np.where(np.array(space.periods)[:, None] > 0, turned, mean)
        # Each window keeps its place within the law of the nearest site.
        shift = mean - moved.mean
        return replace(moved, mean=mean, low=moved.low + shift, high=moved.high + shift)


@dataclass
class ChoiceLaws(SiteLaws):
    """Laws of finite actions: the `logits` [A, n] at the centres, and all agents' `shares`."""

    choices: FiniteSet
    logits: Array
    shares: Array

    @staticmethod
    def of(mesh: Mesh, logits: Array, choices: FiniteSet) -> "ChoiceLaws":
        """Build them from normalised `logits` at the sites of `mesh`."""
        return ChoiceLaws(choices, logits, cell_shares(mesh, logits))

    @property
    def action(self) -> Array:  # type: ignore[override]
        return self._points @ self.shares

    @property
    def spread(self) -> Array:  # type: ignore[override]
        return np.maximum(self._points**2 @ self.shares - self.action**2, 0) + 1e-200

    def nodes(self, space: ActionSpace) -> Nodes:
        return Nodes(every_choice(self.choices, self.shares.shape[1]), self.shares)

    def free(self, space: ActionSpace) -> tuple[Array, Array]:
        return np.maximum(np.log(self.shares), IMPOSSIBLE), np.ones(self.shares.shape)

    def comparable(self, space: ActionSpace) -> tuple[Array, Array]:
        return self.shares, np.ones(self.shares.shape)

    def with_comparable(self, mean: Array, variance: Array, space: ActionSpace) -> "ChoiceLaws":
        # A mix of steps can leave a share below 0. An action that is not barred keeps a trace.
        shares = np.maximum(mean, 1e-100 * (self.logits > IMPOSSIBLE))
        shares /= shares.sum(0)
        return ChoiceLaws(self.choices, np.maximum(np.log(shares), IMPOSSIBLE), shares)

    def resampled(self, old: Mesh, new: Mesh, space: ActionSpace) -> "ChoiceLaws":
        return ChoiceLaws.of(new, carried_logits(old, self.logits, new), self.choices)

    @property
    def _points(self) -> Array:
        return self.choices.points().numpy().T


def idle_laws(space: ActionSpace, shape: tuple[int, int], exploring: bool, nodes: int) -> SiteLaws:
    """Return roughly the laws of standard normal free coordinates, with the `shape` [k, n]."""
    if space.choices:
        shares = np.full((space.choices.size, shape[1]), 1 / space.choices.size)
        return ChoiceLaws(space.choices, np.log(shares), shares)
    zero = np.zeros(shape)
    action = np.nan_to_num(mapped(space.action, zero))
    if not exploring:
        return PointLaws.of(action, np.ones((shape[0], 1)))
    spread = np.exp(2 * mapped(space.log_jacobian, zero))
    return replace(DensityLaws.normal(zero, zero + 1, nodes), action=action.copy(), spread=spread)


def every_choice(choices: FiniteSet, count: int) -> Array:
    """Return all finite actions at each of `count` sites, [k, A, count]."""
    return choices.points().numpy().T[..., None].repeat(count, -1)


@cache
def normal_weights(nodes: int) -> Array:
    """Return the weights of the standard normal law on a window's nodes."""
    weights = np.exp(-0.5 * np.linspace(-TUNING.depth, TUNING.depth, nodes) ** 2)
    return weights / weights.sum()


@cache
def unit_window(nodes: int, dim: int) -> Array:
    """Return the nodes of the window from 0 to 1, [dim, nodes^dim]."""
    return cartesian([np.linspace(0, 1, nodes)] * dim)


def moments_on(space: ActionSpace, u: Array, marginals: Array) -> tuple[Array, Array]:
    """Return each coordinate's mean and variance, from its actions and weights [k, nodes, n]."""
    if space.periods:
        parts = (torch.from_numpy(part).permute(1, 2, 0) for part in (u, marginals))
        mean, variance = space.moments(*parts)
        return mean.numpy().T, variance.numpy().T
    mean = np.einsum("kqn,kqn->kn", marginals, u)
    gaps = u - mean[:, None]
    return mean, np.einsum("kqn,kqn,kqn->kn", marginals, gaps, gaps)


def mapped(function: Callable[[Tensor], Tensor], values: Array) -> Array:
    """Apply a method of an `ActionSpace` to an array with the coordinates on its first axis."""
    tensor = torch.from_numpy(np.require(values, requirements="W"))
    return function(tensor.movedim(0, -1)).movedim(-1, 0).numpy()


def on_moments(
    function: Callable[[Gaussian], FreeLaw], mean: Array, variance: Array
) -> tuple[Array, Array]:
    """Apply a map of laws to tables [k, n] of their moments."""
    law = function(Gaussian(torch.tensor(mean.T), torch.tensor(variance.T)))
    return law.mean.numpy().T, law.variance.numpy().T


def allowed_at(space: ActionSpace, sites: Selection) -> ActionSpace:
    """Select of the actions that are allowed at all sites those of some."""
    return space.among(sites if isinstance(sites, slice) else torch.from_numpy(sites))
