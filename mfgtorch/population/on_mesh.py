"""A law of states that is a mass on a mesh: its moments, means, density and particles."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from mfgtorch.approximation import Axis, Mesh, MeshTables, along_axes, edges_of
from mfgtorch.arrays import Array, Index, unrepeated
from mfgtorch.population.averages import PairFunction, pairwise_mean, values_of, weighted_sum
from mfgtorch.population.marginals import Marginal
from mfgtorch.population.mesh_density import smoothed_masses, widened
from mfgtorch.population.mesh_marginals import marginals_of
from mfgtorch.population.quantiles import quantile_points
from mfgtorch.population.steps import largest_over_steps
from mfgtorch.spaces import StateSpace

_FLOOR = 1e-8  # of the mass within one bandwidth, so that the logarithm is finite everywhere
# The share of the fullest cell's mass below which a cell is left out of a mean, and of pairs.
_FAINT = 1e-12
_UNPAIRED = 1e-6
# Beyond so many pairs, the mass is put on fewer cells if some sums show no more than an error.
_MOST_PAIRS = 2**19
_PAIR_ERROR = 1e-4
_FEWEST_CELLS = 8  # along an axis of such a mesh
_MOST_SWING = 1.2  # the factor by which a cubic may differ from the line between two cells
_JUST_OFF = 1e-3  # of a cell: enough for an indicator of the wall, and nothing to a smooth function


@dataclass(frozen=True, eq=False)
class MeshLaw:
    """The `mass` [size], which adds up to 1, on a `mesh` in the chart of `space`.

    A `mass` [R, size] is R such laws, which take the place of the scenarios. A method that takes
    `rows` reads only those.
    """

    space: StateSpace
    mesh: Mesh
    mass: Array
    _tables: dict[tuple[float | None, bool], tuple[Mesh, Array]] = field(
        default_factory=dict, init=False, repr=False
    )

    @staticmethod
    def of(space: StateSpace, mesh: Mesh, mass: Array) -> "MeshLaw":
        """Return the law of those who are still in the game. If none is, it is even."""
        alive = mass.sum(-1, keepdims=True)
        if (alive >= 1 - 1e-9).all():
            return MeshLaw(space, mesh, mass)
        scaled = mass / np.where((alive > 0) & (alive < 1 - 1e-9), alive, 1.0)
        return MeshLaw(space, mesh, np.where(alive <= 0, 1 / mesh.size, scaled))

    @property
    def states(self) -> Array:
        """The states [d, size] at the centres of the cells."""
        return cell_states(self.space, self.mesh)

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance, each [R, 1, d]."""
        x = self.states
        masses = np.atleast_2d(self.mass)
        if self.space.periods:
            shares = torch.from_numpy(masses)[..., None]
            mean, variance = self.space.moments(torch.from_numpy(x.T)[None], shares)
            return mean, variance.clamp_min(0)
        means = masses @ x.T
        squares = np.stack(
            [
                (masses * (row - at[:, None]) ** 2).sum(1)
                for row, at in zip(x, means.T, strict=True)
            ],
            1,
        )
        return torch.from_numpy(means)[:, None], torch.from_numpy(squares.clip(0))[:, None]

    @cached_property
    def marginals(self) -> list[Marginal]:
        """The law of each coordinate, with a first axis for the R rows."""
        return marginals_of(self.space, self.mesh, torch.tensor(np.atleast_2d(self.mass)))

    @cached_property
    def apart_from_atoms(self) -> tuple[Array, Array]:
        """The states [d, m] and masses [..., m]. Those only near a clamp lie just off it."""
        x, mass = apart_from_atoms(self.mesh, self.states, self.mass.T)
        return x, mass.T

    def average(self, f: Callable[[Tensor], Tensor], rows: Tensor | None = None) -> Tensor:
        """Sum f(x) over the cells, [R, 1, j]."""
        _, x, shares = self._occupied
        values = values_of("average", f(x.clone()), x.shape[:-1], x)
        return weighted_sum(_picked(shares, rows), values)

    def pairwise(self, f: PairFunction, x: Tensor, rows: Tensor | None = None) -> Tensor:
        """Sum f(`x`, y) over the cells y. If pairs are many, coarser cells may stand in."""

        def summed(cells: list[int]) -> Tensor:
            _, others, shares = self._paired(cells)
            return pairwise_mean(f, x, others, _picked(shares, rows))

        own = list(self.mesh.shape)
        count = unrepeated(x, 3)[..., 0].numel()
        if count * len(occupied(self.states, self.mass, _UNPAIRED)[0]) <= _MOST_PAIRS:
            return summed(own)

        # `f` may read tensors that broadcast against `x`, so its shape is kept in every call.
        lines = self.mesh.lines
        cells = [min(each, _FEWEST_CELLS) if i in lines else each for i, each in enumerate(own)]
        total = summed(cells)
        for i in lines:
            while cells[i] < own[i]:
                finer = [*cells[:i], min(2 * cells[i], own[i]), *cells[i + 1 :]]
                after = summed(finer)
                change = largest_over_steps((after - total).norm() / after.norm())
                if change < _PAIR_ERROR:
                    break
                cells = finer
                total = after
                # The error falls sixteenfold with each halving of the cells, where `f` is smooth.
                if change < 15 * _PAIR_ERROR:
                    break
        return total

    def density(self, x: Tensor, bandwidth: float | None) -> Tensor:
        """Smooth the mass. With no bandwidth it stays as it is, the limit of Silverman's rule."""
        distinct = unrepeated(x, 2)
        heights = self.heights(
            distinct.reshape(1, -1, x.shape[-1]), bandwidth, np.zeros(1, np.intp)
        )
        return heights.view(distinct.shape[:-1]).expand(x.shape[:-1]).contiguous()

    def heights(self, x: Tensor, bandwidth: float | None, rows: Index) -> Tensor:
        """Return the `density` [rows, m] of some `rows` at the states `x` [rows or 1, m, d]."""
        floor = _floor(self.space, self.mesh, bandwidth)
        states = self.states.T
        if x.shape[1:] == states.shape and (x.detach().numpy() == states).all():
            return torch.from_numpy(self._smoothed(bandwidth, False)[1][rows] + floor)

        points = self.charted(x)
        onto, tables = self._smoothed(bandwidth, self._lie_beyond(points))
        starts = onto.size * rows[:, None]

        def interpolated(cubic: bool) -> Array:
            total = np.zeros((len(rows), x.shape[1]))
            for cells, shares in onto.corners(points, cubic):
                total += shares.reshape(len(x), -1) * tables.take(
                    starts + cells.reshape(len(x), -1)
                )
            return total

        linear = interpolated(False)  # beside a jump a cubic swings, even below 0
        total = interpolated(True).clip(linear / _MOST_SWING, linear * _MOST_SWING)
        heights = self.space.nought_outside(torch.from_numpy(total), x) + floor
        return heights.masked_fill(x.isnan().any(-1), torch.nan)

    def smoothed(
        self, points: Tensor, weights: Tensor, bandwidth: float | None
    ) -> Callable[[Tensor], Tensor]:
        """Sum the kernels of `density` at `points` [1, m, d], with `weights` [1, m, 1]."""
        mesh = self.mesh
        masses = mesh.binned(weights.numpy().ravel(), self.charted(points))
        table = smoothed_masses(self.space, mesh, masses[None], bandwidth, mesh)
        return lambda x: torch.from_numpy(mesh.at(table, self.charted(x)))

    def particles(self, count: int) -> Tensor:
        """Place so many agents at the law's quantiles, [R, count, d]."""
        space = self.space
        points, on_wall = quantile_points(self.mesh, np.atleast_2d(self.mass), count)
        x = space.state(torch.from_numpy(points))
        even = [
            type(axis) is Axis and not axis.periodic and i not in space.positive
            for i, axis in enumerate(self.mesh.axes)
        ]
        if any(even):  # there a cell's own width has added to the variance
            mean, variance = self.moments
            gaps = x - x.mean(1, keepdim=True)
            matched = mean + gaps * (variance / (gaps.square().mean(1, True) + 1e-300)).sqrt()
            x = space.clamp(matched).where(torch.from_numpy(even & ~on_wall), x)
        return space.wrap(x)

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

    @cached_property
    def _occupied(self) -> tuple[Index, Tensor, Tensor]:
        x, mass = apart_from_atoms(self.mesh, self.states, self._weights.T)
        return self._reached(x, mass.T, _FAINT)

    def _smoothed(self, bandwidth: float | None, beyond: bool) -> tuple[Mesh, Array]:
        """Tabulate the density, also `beyond` the mesh as far as the kernels reach."""
        if (bandwidth, beyond) not in self._tables:
            onto = widened(self.space, self.mesh, bandwidth) if beyond else self.mesh
            masses = np.atleast_2d(self.mass)
            tables = smoothed_masses(self.space, self.mesh, masses, bandwidth, onto)
            self._tables[bandwidth, beyond] = onto, np.maximum(tables, 0)
        return self._tables[bandwidth, beyond]

    def _lie_beyond(self, points: Array) -> bool:
        return any(
            row.min(initial=axis.low) < axis.low or row.max(initial=axis.high) > axis.high
            for axis, row in zip(self.mesh.axes, self.mesh.unshifted(points), strict=True)
        )

    def _paired(self, cells: list[int]) -> tuple[Index, Tensor, Tensor]:
        """Return what is `occupied` of so many `cells`, which keep the mass's cubic moments."""
        if tuple(cells) == self.mesh.shape:
            return self._reached(self.states, self._weights, _UNPAIRED)
        axes = [
            replace(axis, cells=count) for axis, count in zip(self.mesh.axes, cells, strict=True)
        ]
        matrices = [
            sparse.eye_array(old.cells) if new == old else new.interpolation(old.centres).T
            for new, old in zip(axes, self.mesh.axes, strict=True)
        ]
        states = cell_states(self.space, Mesh(tuple(axes)))
        return self._reached(states, self._along_axes(matrices), _UNPAIRED)

    # A `TapedLaw` replaces these three.

    @property
    def _weights(self) -> Any:
        return self.mass

    def _along_axes(self, matrices: list[Any]) -> Any:
        return along_axes(matrices, self.mass)

    def _reached(self, states: Array, mass: Any, left_out: float) -> tuple[Index, Tensor, Tensor]:
        return occupied(states, mass, left_out)


def apart_from_atoms(mesh: Mesh, x: Array, mass: Any) -> tuple[Array, Any]:
    """Add states just off each clamp to `x` [d, size], and give them their `mass` [size, ...].

    The mass may be an array or a tensor.
    """
    for i, axis in enumerate(mesh.axes):
        if not any(axis.centred):
            continue
        cells = np.moveaxis(np.arange(mesh.size).reshape(mesh.shape), i, 0)
        atoms = axis.atoms(mass[cells])
        for end, beside in np.compress(axis.centred, [(0, 1), (-1, -2)], 0):
            own = cells[end].ravel()
            on_wall = atoms[end].reshape(mass[own].shape)
            off = x[:, own] + _JUST_OFF * (x[:, cells[beside].ravel()] - x[:, own])
            x = np.concatenate([x, off], 1)
            mass = mass[np.r_[: len(mass), own]]
            mass[-len(own) :] -= on_wall
            mass[own] = on_wall
    return x, mass


def occupied(states: Array, mass: Array, left_out: float = _FAINT) -> tuple[Index, Tensor, Tensor]:
    """Return the cells that agents reach, their `states` [1, m, d] and their shares [R, m, 1].

    The scheme leaves faint masses next to those, where a function need not be defined.
    """
    masses = np.atleast_2d(mass)
    sizes = np.abs(masses)
    reached = sizes > left_out * sizes.max(1, keepdims=True)
    cells = np.flatnonzero(reached.any(0))
    shares = (masses * reached)[:, cells]
    shares /= shares.sum(1, keepdims=True)
    return (
        cells,
        torch.from_numpy(states[:, cells].copy()).T[None],
        torch.from_numpy(shares)[..., None],
    )


@lru_cache(maxsize=8)
def cell_states(space: StateSpace, mesh: Mesh) -> Array:
    """Return the states [d, size] at the centres of the cells. The array is shared."""
    return space.state(torch.from_numpy(mesh.points.T)).numpy().T.copy()


@lru_cache(maxsize=8)
def _floor(space: StateSpace, mesh: Mesh, bandwidth: float | None) -> float:
    spans = np.ptp(np.delete(cell_states(space, mesh), space.finite, 0), axis=1)
    volume = bandwidth ** len(spans) if bandwidth else np.prod(spans[spans > 0] / 64)
    return float(_FLOOR / volume)


def _picked(shares: Tensor, rows: Tensor | None) -> Tensor:
    return shares if rows is None else shares.index_select(0, rows)
