"""Laws of real actions as tables: probabilities on one even lattice, for all sites."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from mfgtorch.approximation import cartesian
from mfgtorch.arrays import Array, Mask
from mfgtorch.solvers.grid.laws import DensityLaws, Nodes, SiteLaws, mapped
from mfgtorch.solvers.grid.search.choices import surprises
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.spaces import ActionSpace, FreeLaw, LocalActions, law_of_histogram


@dataclass(frozen=True, eq=False)
class Lattice:
    """Each coordinate's actions [k, count]. Each stands for a cell of the same volume."""

    lines: Array
    spreads: bool  # whether its laws are densities

    @staticmethod
    def around(laws: SiteLaws, space: ActionSpace, weights: Array, most: int) -> "Lattice":
        """Place at `most` so many actions where `laws` lie, at sites with these `weights`.

        Densities get the centres of cells that resolve them. Single actions get the ends too.
        """
        dim = len(laws.action)
        visited = weights > TUNING.lattice_mass * weights.max()
        spreads = isinstance(laws, DensityLaws)
        ends = laws.action[:, None]
        if isinstance(laws, DensityLaws):
            ends = mapped(space.action, np.stack([laws.low, laws.high], 1))
        low = ends[..., visited].min((1, 2))
        high = ends[..., visited].max((1, 2))
        count = TUNING.lattice_actions[dim - 1]

        if not spreads:
            margin = TUNING.lattice_margin * (high - low + np.abs(high) + np.abs(low) + 1e-9)
            least, greatest = space.box or (-np.inf, np.inf)
            low = np.maximum(low - margin, least)
            high = np.minimum(high + margin, greatest)
        if space.periods:
            periods = np.array(space.periods)
            low = np.where(periods > 0, 0.0, low)
            high = np.where(periods > 0, periods * (1 if spreads else 1 - 1 / count), high)
        if spreads:
            narrowest = np.quantile(np.sqrt(laws.spread[:, visited]), 0.1, axis=1)
            needed = int(np.ceil(TUNING.lattice_density * ((high - low) / narrowest).max()))
            # A bound that varies lies anywhere within a cell, which is an error of first order.
            least = count if isinstance(space, LocalActions) else count // 4
            count = min(max(needed, least), 2 * count)
        count = max(min(count, int(most ** (1 / dim))), TUNING.least_lattice_actions)

        places = (np.arange(count) + 0.5) / count if spreads else np.linspace(0, 1, count)
        return Lattice(low[:, None] + (high - low)[:, None] * places, spreads)

    @cached_property
    def points(self) -> Array:
        """All actions, [k, A]."""
        return cartesian(list(self.lines))

    @property
    def spacings(self) -> Array:
        return np.asarray(self.lines[:, 1] - self.lines[:, 0])

    @property
    def volume(self) -> float:
        return float(self.spacings.prod())

    def at(self, space: ActionSpace, sites: int) -> Array:
        """Return the actions [k, A, sites] as they are played, each as the nearest allowed one."""
        u = np.repeat(self.points[..., None], sites, -1)
        return mapped(space.clamp, u) if space.box else u

    def within(self, space: ActionSpace, sites: int) -> Mask:
        """Mark the actions [A, sites] within the bounds, or else the nearest ones.

        Single actions may lie on a bound, so they have the next ones beyond it too.
        """
        gaps = self.at(space, sites) - self.points[..., None]
        gaps = np.abs(mapped(space.difference, gaps)) / self.spacings[:, None, None]
        distances = gaps.max(0)
        reach = 1e-9 if self.spreads else 1.0
        return np.asarray(distances < np.nan_to_num(distances.min(0)) + reach)

    def binned(self, nodes: Nodes, space: ActionSpace) -> Array:
        """Share the weight of each of the `nodes` out between the actions next to it, [A, n]."""
        shares = np.zeros((self.points.shape[1], nodes.weights.shape[1]))
        ends = self.lines[:, 0, None], self.lines[:, -1, None]
        for u, weights in zip(nodes.actions.swapaxes(0, 1), nodes.weights, strict=True):
            inside = u if space.periods else u.clip(*ends)
            gaps = mapped(space.difference, self.points[..., None] - inside[:, None])
            hats = (1 - np.abs(gaps) / self.spacings[:, None, None]).clip(0).prod(0)
            shares += weights * hats
        return np.asarray(shares / shares.sum(0))


@dataclass
class LatticeLaws(SiteLaws):
    """The `shares` [A, n] of the actions of a `lattice`."""

    lattice: Lattice
    shares: Array
    action: Array
    spread: Array

    @staticmethod
    def of(lattice: Lattice, shares: Array, space: ActionSpace) -> "LatticeLaws":
        """Build them at sites that allow the actions of `space`."""
        u, weights = Nodes(lattice.at(space, shares.shape[1]), shares).as_tensors()
        mean, variance = space.moments(u, weights[..., None])
        spread = variance[0].numpy().T + (TUNING.point_width * lattice.spacings[:, None]) ** 2
        return LatticeLaws(lattice, shares, mean[0].numpy().T.copy(), spread)

    def nodes(self, space: ActionSpace) -> Nodes:
        return Nodes(self.lattice.at(space, self.shares.shape[1]), self.shares)

    def free(self, space: ActionSpace) -> tuple[Array, Array]:
        """No law is narrower than an even one in a single cell."""
        least = self.lattice.spacings[:, None] ** 2 / 12
        if not space.box:
            return self.action, np.maximum(self.spread, least)
        v = mapped(lambda u: space.limit(space.free(u)), self.nodes(space).actions)
        mean = (self.shares * v).sum(1)
        least = np.minimum(least * np.exp(-2 * mapped(space.log_jacobian, mean)), 1.0)
        return mean, np.maximum((self.shares * (v - mean[:, None]) ** 2).sum(1), least)

    def entropy(self, index: float) -> Array:
        """Return the entropy of the density that is even within each cell."""
        logs = np.log(self.shares / self.lattice.volume, where=self.shares > 0, out=0 * self.shares)
        return np.asarray((self.shares * surprises(logs, index)).sum(0))

    def smoothed(self, space: ActionSpace) -> FreeLaw:
        """Return laws [n] of the free coordinates with each coordinate's moments and shape."""
        dim, count = self.lattice.lines.shape
        box = self.shares.reshape(*[count] * dim, -1)
        marginals = box[None] if dim == 1 else np.stack([box.sum(1), box.sum(0)])
        u = self.lattice.lines[..., None] + np.zeros(box.shape[-1])
        if space.periods:  # cut each circle open opposite to the mean
            u = self.action[:, None] + mapped(space.difference, u - self.action[:, None])
            order = u.argsort(1)
            u, marginals = (np.take_along_axis(each, order, 1) for each in (u, marginals))
        parts = (torch.from_numpy(each).permute(1, 2, 0) for each in (u, marginals))
        return law_of_histogram(space, *parts)
