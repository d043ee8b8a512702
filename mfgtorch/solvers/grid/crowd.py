"""A mass on a mesh, as the `Crowd` that a game reads."""

import copy
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.ndimage import correlate1d
from scipy.stats import norm
from torch import Tensor

from mfgtorch.approximation import Axis, Levels, Mesh, along_axes, kernel
from mfgtorch.arrays import Array, Index, as_states, unrepeated
from mfgtorch.model import Model
from mfgtorch.population import Crowd, PairFunction, pairwise_mean, values_of
from mfgtorch.randomness import even_normal, even_ranks
from mfgtorch.solvers.grid.laws import Moments, Nodes, as_tensors
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.spaces import ActionSpace, Categorical, StateSpace

_FLOOR = 1e-8  # of the mass within one bandwidth, so that the logarithm is finite everywhere
_FEWEST_CELLS = 8  # along an axis of a mesh that stands in for the crowd's in sums over pairs
_EAGER = ("mean", "variance", "alive", "action_mean", "action_variance")
_OF_ACTIONS = ("actions", "draws", "choices", "precision", "pull", "base")


@lru_cache(maxsize=8)
def _cell_states(space: StateSpace, mesh: Mesh) -> Array:
    """Return the states [d, size] at the centres of a mesh in the chart of `space`."""
    return space.state(torch.from_numpy(mesh.points.T)).numpy().T.copy()


class _Acting(NamedTuple):
    """The agents with the `mass`, whose laws have these `moments` and `nodes`."""

    mass: Array
    moments: Moments
    nodes: Nodes


class GridCrowd(Crowd):
    """A crowd whose moments, means and density are sums over a `mass`, which adds up to 1.

    Its `count` particles are quantiles. They are placed only once they are read.
    """

    mesh: Mesh
    states: Array  # [d, size], of the cells
    mass: Array
    _model: Model
    _count: int
    _acting: _Acting
    _tables: dict[tuple[float | None, int], Array]

    def __init__(self, model: Model, mesh: Mesh, mass: Array, step: int, count: int) -> None:
        alive, space = float(mass.sum()), model.state_space
        if alive < 1 - 1e-9:  # an empty crowd is spread evenly
            mass = mass / alive if alive > 0 else np.full_like(mass, 1 / len(mass))
        x = _cell_states(space, mesh)
        if space.periods:
            mean, variance = space.moments(torch.from_numpy(x.T), torch.from_numpy(mass))
            mean, variance = mean[None], variance[None].clamp_min(0)
        else:
            centre = x @ mass
            mean, variance = _row(centre), _row(np.maximum((x - centre[:, None]) ** 2 @ mass, 0))
        unknown = _row(np.zeros(model.action_dim))  # until the agents decide
        vars(self).update(
            counts=space.counts, mean=mean, variance=variance,
            alive=_row(np.array([alive if alive < 1 - 1e-9 else 1.])),
            action_mean=unknown, action_variance=unknown.clone(),
            period=space.periods, step=step, company={}, mesh=mesh, states=x, mass=mass,
            _model=model, _count=count or min(16 * mesh.size, TUNING.particles), _tables={},
        )  # fmt: skip

    def taking(self, moments: Moments, nodes: Nodes) -> "GridCrowd":
        """Give the same states these action laws."""
        twin, mean = copy.copy(self), moments.action @ self.mass
        variance = np.abs(((moments.action - mean[:, None]) ** 2 + moments.spread) @ self.mass)
        for name in _OF_ACTIONS:
            vars(twin).pop(name, None)
        acting = _Acting(self.mass, moments, nodes)
        vars(twin).update(action_mean=_row(mean), action_variance=_row(variance), _acting=acting)
        return twin

    def carrying(self, mass: Array) -> "GridCrowd":
        """Put the same action law over the `mass` of the next step."""
        crowd = GridCrowd(self._model, self.mesh, mass, self.step + 1, self._count)
        for name in ("action_mean", "action_variance", "price", "_acting"):
            vars(crowd)[name] = getattr(self, name)
        return crowd

    def action_space(self) -> ActionSpace:
        """Return the actions that are allowed at the cells."""
        return self._model.actions_at(as_states(self.states)[0], self)

    def tensors(self) -> list[Tensor]:
        return [getattr(self, name) for name in _EAGER]

    def cloned(self) -> "GridCrowd":
        twin = copy.copy(self)
        vars(twin).update({name: getattr(self, name).clone() for name in _EAGER})
        return twin

    def average(self, f: Callable[[Tensor], Tensor]) -> Tensor:
        _, x, shares = _occupied(self.states, self.mass, TUNING.faint)
        return shares.mT @ values_of("average", f(x), x.shape[:-1], x)

    def action_average(self, f: PairFunction) -> Tensor:
        cells, x, shares = _occupied(self.states, self._acting.mass, TUNING.faint)
        nodes, weights = self._acting.nodes(cells)
        u = torch.from_numpy(nodes).permute(1, 2, 0)[:, None]
        values = values_of("action_average", f(x.expand(len(u), *x.shape), u), u.shape[:-1], u)
        return shares.mT @ (torch.tensor(weights)[:, None, :, None] * values).sum(0)

    def cases(self) -> tuple[Tensor, Tensor, Tensor]:
        u, weights = as_tensors(self._acting.nodes(slice(None)))
        shares = weights * torch.from_numpy(self._acting.mass).clamp_min(0)
        return as_states(self.states), u, shares[..., None]

    def _pairwise(self, f: PairFunction, x: Tensor) -> Tensor:
        """Sum over the cells. If the pairs are many, coarser cells that agree may stand in."""
        whole = _occupied(self.states, self.mass, TUNING.unpaired)[1:]
        count = unrepeated(x, 3)[..., 0].numel()
        if count * whole[1].numel() <= TUNING.most_pairs:
            return pairwise_mean(f, x, *whole)
        # `f` may read tensors that broadcast against `x`, so its shape is kept in every call.
        sums = (pairwise_mean(f, x, *coarse) for coarse in self._coarser())
        for before, after in itertools.pairwise(sums):
            # The error falls sixteenfold with each halving of the cells, where `f` is smooth.
            if (after - before).norm() < 15 * TUNING.pair_error * after.norm():
                return after
        return pairwise_mean(f, x, *whole)

    def _density(self, x: Tensor, bandwidth: float | None) -> Tensor:
        """Smooth the mass. With no bandwidth it stays as it is, the limit of Silverman's rule."""
        mesh, distinct = self.mesh, unrepeated(x, 2)
        points, extra = self._charted(distinct), 0
        for axis, row in zip(mesh.axes, points, strict=True):
            if bandwidth and not axis.periodic and (row.min() < axis.low or row.max() > axis.high):
                extra = max(extra, min(math.ceil(6 * bandwidth / axis.width), axis.cells) + 1)
        wide = mesh.padded(extra)
        if (bandwidth, extra) not in self._tables:
            table = self.mass.reshape(mesh.shape)
            if extra:
                sides = zip(mesh.shape, wide.shape, strict=True)
                table = np.pad(table, [((new - old) // 2,) * 2 for old, new in sides])
            spans = np.ptp(np.delete(self.states, self._model.state_space.finite, 0), axis=1)
            volume = bandwidth ** len(spans) if bandwidth else np.prod(spans[spans > 0] / 64)
            smooth = np.maximum(self._smoothed(wide, table, bandwidth), 0)
            self._tables[bandwidth, extra] = smooth + _FLOOR / volume
        density = torch.from_numpy(wide.at(self._tables[bandwidth, extra], points))
        return density.view(distinct.shape[:-1]).expand(x.shape[:-1]).contiguous()

    def smoothed(
        self, points: Tensor, weights: Tensor | None, bandwidth: float | None
    ) -> Callable[[Tensor], Tensor]:
        assert weights is not None
        mesh = self.mesh
        table = mesh.binned(weights.numpy().ravel(), self._charted(points))
        table = self._smoothed(mesh, table.reshape(mesh.shape), bandwidth)
        return lambda x: torch.from_numpy(mesh.at(table, self._charted(x)))[None]

    @cached_property
    def free(self) -> Array:
        """The mean and the variance of all free coordinates, [2, k, 1]."""
        mass, (mean, variance, *_), _ = self._acting
        return (np.stack([mean, (mean - (mean @ mass)[:, None]) ** 2 + variance]) @ mass)[..., None]

    @property
    def mean_actions(self) -> Array:
        """The mean action at each cell, [k, size]."""
        return self._acting.moments.action

    @cached_property
    def particles(self) -> Tensor:
        space = self._model.state_space
        x = space.state(as_states(_quantiles(self.mesh, self.mass, self._count)))
        # Where cells are even, a cell's own width has added to the variance.
        even = [type(axis) is Axis and not axis.periodic for axis in self.mesh.axes]
        gaps = x - x.mean(1, keepdim=True)
        matched = self.mean + gaps * (self.variance / (gaps.square().mean(1, True) + 1e-300)).sqrt()
        return space.wrap(
            space.clamp(matched).where(torch.tensor(even) & ~space.positive_mask(x), x)
        )

    @cached_property
    def actions(self) -> Tensor:
        return self._at_particles(self._acting.moments.action)

    @cached_property
    def choices(self) -> Categorical | None:
        if not (choices := self._model.action_space.choices):
            return None
        probs = self._at_particles(np.exp(self._acting.moments.mean))
        return Categorical.from_probs(probs, choices)

    @cached_property
    def draws(self) -> Tensor | None:
        if self._model.action_space.choices:
            return None
        mean, variance = map(self._at_particles, self._acting.moments[:2])
        shift = variance.sqrt() * even_normal(*mean.shape[1:])
        space = self._model.actions_at(self.particles, self)
        return torch.cat([space.action(mean + s) for s in (shift, -shift)], -1)

    @cached_property
    def precision(self) -> Tensor:
        return _row(1 / self._acting.moments.variance @ self._acting.mass)

    @cached_property
    def pull(self) -> Tensor:
        mass, (mean, variance, *_), _ = self._acting
        return _row(mean / variance @ mass)

    @cached_property
    def base(self) -> Tensor:
        mass, (mean, variance, *_), _ = self._acting
        return _row(0.5 * (np.log(2 * math.pi * variance) + mean**2 / variance) @ mass)

    def _coarser(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the states and shares of ever finer meshes that keep the mass's cubic moments."""
        cells = _FEWEST_CELLS
        while 2 * cells <= max(self.mesh.section.shape, default=0):
            axes = [a if isinstance(a, Levels) else replace(a, cells=cells) for a in self.mesh.axes]
            pairs = zip(axes, self.mesh.axes, strict=True)
            mass = along_axes([new.interpolation(old.centres).T for new, old in pairs], self.mass)
            states = _cell_states(self._model.state_space, Mesh(tuple(axes)))
            yield _occupied(states, mass, TUNING.unpaired)[1:]
            cells *= 2

    def _at_particles(self, tables: Array) -> Tensor:
        return as_states(self.mesh.at(tables, self._charted(self.particles)))

    def _charted(self, x: Tensor) -> Array:
        return self._model.state_space.chart(x.detach()).reshape(-1, self.mesh.dim).numpy().T

    def _smoothed(self, mesh: Mesh, table: Array, bandwidth: float | None) -> Array:
        """Return the kernel estimate [size] of the density, for the masses `table`."""
        for i, axis in enumerate(mesh.axes):
            if i in self._model.state_space.finite:
                continue
            logarithmic = i in self._model.state_space.positive
            if type(axis) is not Axis or logarithmic:
                matrix = _kernel_matrix(axis, logarithmic, bandwidth)
                table = np.moveaxis(np.tensordot(matrix, table, (1, i)), 0, i)
                continue
            sd = (bandwidth or 0.0) / axis.width
            if sd < axis.cells / 6 or axis.periodic:
                weights = kernel(min(sd, axis.cells) ** 2)
            else:  # most of the kernel lies beyond the mesh
                weights = norm.pdf(np.arange(-axis.cells, axis.cells + 1), scale=sd)
            mode: Any = "wrap" if axis.periodic else "constant"
            table = correlate1d(table, weights / axis.width, i, mode=mode)
        return table.ravel()


def _occupied(states: Array, mass: Array, left_out: float) -> tuple[Index, Tensor, Tensor]:
    """Return the cells that agents reach, their `states` [1, m, d] and their shares [1, m, 1].

    The scheme leaves faint masses next to those, where a function need not be defined.
    """
    size = np.abs(mass)
    cells = np.flatnonzero(size > left_out * size.max())
    x, shares = torch.from_numpy(states[:, cells].copy()).T[None], mass[cells]
    return cells, x, torch.from_numpy(shares / shares.sum())[None, :, None]


def _row(values: Array) -> Tensor:
    return torch.from_numpy(values.reshape(1, 1, -1))


@lru_cache(maxsize=4)
def _kernel_matrix(axis: Axis, logarithmic: bool, bandwidth: float | None) -> Array:
    """Return the density at each centre of uneven cells, of a unit mass in each."""
    x, edges = axis.centres, axis.at(np.arange(-0.5, axis.cells, dtype=float))
    x, widths = (np.exp(x), np.diff(np.exp(edges))) if logarithmic else (x, np.diff(edges))
    if not bandwidth:
        return np.eye(axis.cells) / (1.0 if isinstance(axis, Levels) else widths)
    matrix = norm.pdf(x[:, None], x, bandwidth)
    # A cell that is wider than the kernel spreads its mass over its own width.
    return matrix / (1.0 if isinstance(axis, Levels) else np.maximum(widths @ matrix, 1))


def _quantiles(mesh: Mesh, mass: Array, count: int) -> Array:
    """Place points [d, count] by the law `mass`: each coordinate, given those before it."""
    levels, mass = (even_ranks(mesh.dim, count).numpy() + 0.5) / count, np.maximum(mass, 0)
    places, row, rows = [], np.zeros(count, np.intp), 1
    for share, cells in zip(levels, mesh.shape, strict=True):
        rows, first = rows * cells, row * cells
        below = np.append(0, mass.reshape(rows, -1).sum(1).cumsum())
        level = below[first] + share * (below[first + cells] - below[first])
        places.append((np.interp(level, below, np.arange(rows + 1)) - first).clip(0, cells))
        row = first + np.minimum(places[-1].astype(np.intp), cells - 1)
    pairs = zip(mesh.axes, places, strict=True)
    return np.stack([axis.at(place - 0.5).clip(axis.low, axis.high) for axis, place in pairs])
