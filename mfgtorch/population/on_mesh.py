"""A law of states that is a mass on a mesh: its moments, means, density and particles."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from mfgtorch.approximation import Axis, Levels, Mesh, MeshTables, along_axes, edges_of
from mfgtorch.arrays import Array, Index, as_states, unrepeated
from mfgtorch.population.averages import PairFunction, pairwise_mean, values_of
from mfgtorch.population.mesh_density import smoothed_masses, widened
from mfgtorch.randomness import even_ranks
from mfgtorch.spaces import StateSpace

_FLOOR = 1e-8  # of the mass within one bandwidth, so that the logarithm is finite everywhere
# The share of the fullest cell's mass below which a cell is left out of a mean, and of pairs.
_FAINT = 1e-12
_UNPAIRED = 1e-6
# Beyond so many pairs, the mass is put on fewer cells if some sums show no more than an error.
_MOST_PAIRS = 2**19
_PAIR_ERROR = 1e-4
_FEWEST_CELLS = 8  # along an axis of such a mesh
_JUST_OFF = 1e-3  # of a cell: enough for an indicator of the wall, and nothing to a smooth function


@dataclass(frozen=True, eq=False)
class MeshLaw:
    """The `mass` [size], which adds up to 1, on a `mesh` in the chart of `space`."""

    space: StateSpace
    mesh: Mesh
    mass: Array
    _tables: dict[tuple[float | None, bool], tuple[Mesh, Array]] = field(
        default_factory=dict, init=False, repr=False
    )

    @staticmethod
    def of(space: StateSpace, mesh: Mesh, mass: Array) -> "MeshLaw":
        """Return the law of those who are still in the game. If none is, it is even."""
        alive = float(mass.sum())
        if alive <= 0:
            return MeshLaw(space, mesh, np.full_like(mass, 1 / len(mass)))
        return MeshLaw(space, mesh, mass / alive if alive < 1 - 1e-9 else mass)

    @property
    def states(self) -> Array:
        """The states [d, size] at the centres of the cells."""
        return _cell_states(self.space, self.mesh)

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance, each [1, 1, d]."""
        x, mass = self.states, self.mass
        if self.space.periods:
            mean, variance = self.space.moments(torch.from_numpy(x.T), torch.from_numpy(mass))
            return mean[None], variance[None].clamp_min(0)
        centre = x @ mass
        squares = np.maximum((x - centre[:, None]) ** 2 @ mass, 0)
        return torch.from_numpy(centre)[None, None], torch.from_numpy(squares)[None, None]

    @cached_property
    def apart_from_atoms(self) -> tuple[Array, Array]:
        """The states [d, m] and masses [m]. Those who are only near a clamp lie just off it."""
        x, mass = self.states, self.mass
        for i, axis in enumerate(self.mesh.axes):
            if not any(axis.centred):
                continue
            cells = np.moveaxis(np.arange(self.mesh.size).reshape(self.mesh.shape), i, 0)
            atoms = axis.atoms(mass[cells])
            for end, beside in np.compress(axis.centred, [(0, 1), (-1, -2)], 0):
                own = cells[end].ravel()
                off = x[:, own] + _JUST_OFF * (x[:, cells[beside].ravel()] - x[:, own])
                x = np.concatenate([x, off], 1)
                mass = np.append(mass, mass[own] - atoms[end].ravel())
                mass[own] = atoms[end].ravel()
        return x, mass

    def average(self, f: Callable[[Tensor], Tensor]) -> Tensor:
        """Sum f(x) over the cells, [1, 1, j]."""
        _, x, shares = occupied(*self.apart_from_atoms)
        return shares.mT @ values_of("average", f(x), x.shape[:-1], x)

    def pairwise(self, f: PairFunction, x: Tensor) -> Tensor:
        """Sum f(`x`, y) over the cells y. If pairs are many, coarser cells may stand in."""
        whole = occupied(self.states, self.mass, _UNPAIRED)[1:]
        count = unrepeated(x, 3)[..., 0].numel()
        if count * whole[1].numel() <= _MOST_PAIRS:
            return pairwise_mean(f, x, *whole)
        # `f` may read tensors that broadcast against `x`, so its shape is kept in every call.
        sums = (pairwise_mean(f, x, *coarse) for coarse in self._coarser())
        for before, after in itertools.pairwise(sums):
            # The error falls sixteenfold with each halving of the cells, where `f` is smooth.
            if (after - before).norm() < 15 * _PAIR_ERROR * after.norm():
                return after
        return pairwise_mean(f, x, *whole)

    def density(self, x: Tensor, bandwidth: float | None) -> Tensor:
        """Smooth the mass. With no bandwidth it stays as it is, the limit of Silverman's rule."""
        distinct = unrepeated(x, 2)
        points = self.charted(distinct)
        beyond = any(
            row.min(initial=axis.low) < axis.low or row.max(initial=axis.high) > axis.high
            for axis, row in zip(self.mesh.axes, points, strict=True)
        )
        if (bandwidth, beyond) not in self._tables:
            onto = widened(self.space, self.mesh, bandwidth) if beyond else self.mesh
            table = smoothed_masses(self.space, self.mesh, self.mass, bandwidth, onto)
            self._tables[bandwidth, beyond] = onto, np.maximum(table, 0)
        onto, table = self._tables[bandwidth, beyond]
        heights = torch.from_numpy(onto.at(table, points)).view(distinct.shape[:-1])
        heights = self.space.nought_outside(heights, distinct) + self._floor(bandwidth)
        heights = heights.masked_fill(distinct.isnan().any(-1), torch.nan)
        return heights.expand(x.shape[:-1]).contiguous()

    def smoothed(
        self, points: Tensor, weights: Tensor, bandwidth: float | None
    ) -> Callable[[Tensor], Tensor]:
        """Sum the kernels of `density` at `points` [1, m, d], with `weights` [1, m, 1]."""
        mesh = self.mesh
        masses = mesh.binned(weights.numpy().ravel(), self.charted(points))
        table = smoothed_masses(self.space, mesh, masses, bandwidth, mesh)
        return lambda x: torch.from_numpy(mesh.at(table, self.charted(x)))[None]

    def particles(self, count: int) -> Tensor:
        """Place so many agents at the law's quantiles, [1, count, d]."""
        space, (mean, variance) = self.space, self.moments
        points, on_wall = _quantiles(self.mesh, self.mass, count)
        x = space.state(as_states(points))
        # Where cells are even, a cell's own width has added to the variance.
        gaps = x - x.mean(1, keepdim=True)
        matched = mean + gaps * (variance / (gaps.square().mean(1, True) + 1e-300)).sqrt()
        even = [type(axis) is Axis and not axis.periodic for axis in self.mesh.axes]
        movable = torch.tensor(even) & ~space.positive_mask(x) & ~torch.from_numpy(on_wall.T)
        return space.wrap(space.clamp(matched).where(movable, x))

    def mass_on(self, mesh: Mesh) -> Array:
        """Share the mass out between the cells of another `mesh`. An atom stays on its clamp."""
        edges = [edges_of(axis) for axis in mesh.axes]
        rest = self.mass.reshape(self.mesh.shape)
        total = np.zeros(mesh.size)
        for i, axis in enumerate(self.mesh.axes):
            atoms = np.moveaxis(axis.atoms(np.moveaxis(rest, i, 0)), 0, i)
            if not atoms.any():
                continue
            # The outermost cells take all that lies in this mesh's outermost ones.
            own, pinned = edges_of(axis), edges.copy()
            pinned[i] = np.r_[-np.inf, edges[i][1:-1].clip(own[1], own[-2]), np.inf]
            total += MeshTables(self.mesh, atoms.reshape(1, -1)).rebinned(pinned).ravel()
            rest = rest - atoms
        return total + MeshTables(self.mesh, rest.reshape(1, -1)).rebinned(edges).ravel()

    def charted(self, x: Tensor) -> Array:
        """Lay out the states `x` [..., d] as points [d, m] of the mesh."""
        return self.space.chart(x.detach()).reshape(-1, self.mesh.dim).numpy().T

    def _floor(self, bandwidth: float | None) -> float:
        spans = np.ptp(np.delete(self.states, self.space.finite, 0), axis=1)
        volume = bandwidth ** len(spans) if bandwidth else np.prod(spans[spans > 0] / 64)
        return float(_FLOOR / volume)

    def _coarser(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the states and shares of ever finer meshes that keep the mass's cubic moments."""
        cells = _FEWEST_CELLS
        while 2 * cells <= max(self.mesh.section.shape, default=0):
            axes = [a if isinstance(a, Levels) else replace(a, cells=cells) for a in self.mesh.axes]
            pairs = zip(axes, self.mesh.axes, strict=True)
            mass = along_axes([new.interpolation(old.centres).T for new, old in pairs], self.mass)
            states = _cell_states(self.space, Mesh(tuple(axes)))
            yield occupied(states, mass, _UNPAIRED)[1:]
            cells *= 2


def occupied(states: Array, mass: Array, left_out: float = _FAINT) -> tuple[Index, Tensor, Tensor]:
    """Return the cells that agents reach, their `states` [1, m, d] and their shares [1, m, 1].

    The scheme leaves faint masses next to those, where a function need not be defined.
    """
    size = np.abs(mass)
    cells = np.flatnonzero(size > left_out * size.max())
    x = torch.from_numpy(states[:, cells].copy()).T[None]
    shares = mass[cells] / mass[cells].sum()
    return cells, x, torch.from_numpy(shares)[None, :, None]


@lru_cache(maxsize=8)
def _cell_states(space: StateSpace, mesh: Mesh) -> Array:
    return space.state(torch.from_numpy(mesh.points.T)).numpy().T.copy()


def _quantiles(mesh: Mesh, mass: Array, count: int) -> tuple[Array, Array]:
    """Place points [d, count] by the law `mass`: each coordinate, given those before it.

    They are spread evenly over their cells, but one that is centred on a clamp holds an atom. Also
    mark the coordinates that lie in such an atom.
    """
    levels = (even_ranks(mesh.dim, count).numpy() + 0.5) / count
    mass = np.maximum(mass, 0)
    row = np.zeros(count, np.intp)  # each point's cell, along the axes so far
    rows = 1
    points, atoms = [], []
    for share, axis in zip(levels, mesh.axes, strict=True):
        rows *= axis.cells
        first = row * axis.cells
        below = np.append(0, mass.reshape(rows, -1).sum(1).cumsum())
        level = below[first] + share * (below[first + axis.cells] - below[first])
        place = (np.interp(level, below, np.arange(rows + 1)) - first).clip(0, axis.cells)
        cell = np.minimum(place.astype(np.intp), axis.cells - 1)
        masses = mass.reshape(rows // axis.cells, axis.cells, -1).sum(2).T
        on_ends = axis.atoms(masses)[cell, row] / np.maximum(masses[cell, row], 1e-300)
        inward = np.where(cell == 0, 1, -1)
        depth = np.where(cell == 0, place, axis.cells - place)  # into the cell's mass, from its end
        clamped = np.isin(cell, np.compress(axis.centred, (0, axis.cells - 1)))
        beside = 0.5 * (depth - on_ends).clip(0) / np.maximum(1 - on_ends, 1e-300)
        atom = clamped & (depth <= on_ends)
        place = np.where(clamped, cell + inward * beside, place - 0.5)
        points.append(axis.at(place).clip(axis.low, axis.high))
        atoms.append(atom)
        row = first + cell
    return np.stack(points), np.stack(atoms)
