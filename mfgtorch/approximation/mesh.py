"""A product of axes, and tables of values at the centres of its cells."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from mfgtorch.approximation.axes import Axis, Levels, ShiftedLevels, Stretched
from mfgtorch.approximation.axis_maps import AxisMap, apply_along
from mfgtorch.arrays import Array, Index, Mask
from mfgtorch.storage.records import State
from mfgtorch.storage.solver_states import AXES

_POINTS = {1: 128, 2: 8}  # along each axis of a cell that an edge runs through
_KINDS: dict[str, type[Axis]] = {
    "even": Axis,
    "stretched": Stretched,
    "levels": Levels,
    "shifted_levels": ShiftedLevels,
}


def cartesian(axes: Sequence[Array]) -> Array:
    """Return all combinations of one number from each of `axes`, [len(axes), count]."""
    return np.stack([part.ravel() for part in np.meshgrid(*axes, indexing="ij")])


def cubic_weights(way: Any) -> tuple[Any, ...]:
    """Return Catmull and Rom's weights of four even points, a share `way` past the second."""
    rest = 1 - way
    return (
        -0.5 * way * rest * rest,
        1 + way * way * (1.5 * way - 2.5),
        1 + rest * rest * (1.5 * rest - 2.5),
        -0.5 * way * way * rest,
    )


def along_axes(matrices: Sequence[Any], tables: Array) -> Array:
    """Multiply `tables` [..., size] by one matrix along each axis of their mesh."""
    if len(matrices) == tables.ndim == 1:
        return np.asarray(matrices[0] @ tables)
    values = tables.reshape(-1, tables.shape[-1]).T
    for matrix in matrices:  # each product moves its axis from the front to the back
        values = (matrix @ values.reshape(matrix.shape[1], -1)).T
    return values.reshape(*tables.shape[:-1], -1)


@lru_cache(maxsize=16)
def _interpolation(old: Axis, new: Axis) -> AxisMap | None:
    return None if old == new else AxisMap(old.interpolation(new.centres))


@dataclass(frozen=True)
class Mesh:
    """The cells of the `axes`, of which all but two at most are `Levels`.

    A table is [..., size], and points are [d, m].
    """

    axes: tuple[Axis, ...]

    @staticmethod
    def even(low: Array, high: Array, cells: int, periodic: bool = False) -> "Mesh":
        """Lay so many even cells along each axis of the box from `low` to `high`, [d]."""
        ends = zip(np.ravel(low).tolist(), np.ravel(high).tolist(), strict=True)
        return Mesh(tuple(Axis(*pair, cells, periodic) for pair in ends))

    @property
    def dim(self) -> int:
        return len(self.axes)

    @cached_property
    def lines(self) -> list[int]:
        """The indices of the axes that are not just a few levels."""
        return [i for i, axis in enumerate(self.axes) if not isinstance(axis, Levels)]

    @property
    def rank(self) -> int:
        """Whether the mesh is as costly as a line, 1, or as a plane, 2."""
        return max(len(self.lines), 1)

    @cached_property
    def section(self) -> "Mesh":
        """The mesh of the `lines` alone. There is one such layer for each combination of levels."""
        return Mesh(tuple(self.axes[i] for i in self.lines))

    def layer_of(self, x: Array) -> Index:
        """Number the layers in which the points `x` lie."""
        layer = np.zeros(x.shape[1:], np.intp)
        for axis, row in zip(self.axes, x, strict=True):
            if isinstance(axis, Levels):
                layer = layer * axis.cells + axis.place(row).astype(np.intp)
        return layer

    @property
    def layers(self) -> int:
        """The number of combinations of levels."""
        return self.size // self.section.size

    def layered(self, tables: NDArray[Any]) -> NDArray[Any]:
        """Lay out `tables` [..., size] as [... × layers, cells along each line]."""
        if self._by_layer is not None:
            tables = tables.take(self._by_layer, -1)
        return tables.reshape(-1, *self.section.shape)

    def unlayered(self, layers: Array) -> Array:
        """Invert `layered`, for one table."""
        return layers.ravel() if self._by_layer is None else layers.take(self.ranks_by_layer)

    @cached_property
    def ranks_by_layer(self) -> Index:
        """Each cell's position in a table that is `layered`."""
        return np.arange(self.size) if self._by_layer is None else np.argsort(self._by_layer)

    @cached_property
    def _by_layer(self) -> Index | None:
        """The cells in the order of their layers, unless they are so already."""
        last = list(range(self.dim - len(self.lines), self.dim))
        if self.lines == last:
            return None
        return np.moveaxis(np.arange(self.size).reshape(self.shape), self.lines, last).ravel()

    def cell_of(self, x: Array) -> Index:
        """Number the cells whose centres are the points `x`."""
        places = self.place(x).round().astype(np.intp)
        return np.asarray(np.ravel_multi_index(tuple(places), self.shape, mode="clip"))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.cells for axis in self.axes)

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def width(self) -> Array:
        """Each axis's `width`, [d, 1]."""
        return np.array([[axis.width] for axis in self.axes])

    @cached_property
    def points(self) -> Array:
        """The centres of all cells, [d, size]."""
        points = cartesian([axis.centres for axis in self.axes])
        return points + self.shifts_at(points)

    def shifts_at(self, x: Array) -> Array:
        """Return how far the cells lie from where their axes put them, at the levels of `x`."""
        shifts = np.zeros(x.shape)
        for axis, row in zip(self.axes, x, strict=True):
            if isinstance(axis, ShiftedLevels):
                shifts += np.moveaxis(np.array(axis.shifts)[axis.place(row).astype(np.intp)], -1, 0)
        return shifts

    def unshifted(self, x: Array) -> Array:
        """Take the points `x` to where the axes have their cells."""
        return x - self.shifts_at(x) if self.is_shifted else x

    @cached_property
    def is_shifted(self) -> bool:
        return any(isinstance(axis, ShiftedLevels) for axis in self.axes)

    @cached_property
    def modes(self) -> list[str]:
        """How SciPy's filters should go on beyond each axis."""
        return ["wrap" if axis.periodic else "nearest" for axis in self.axes]

    def repeated(self, count: int) -> "Mesh":
        """Put so many copies one after the other, as the levels of a new first axis."""
        return _repeated(self, count)

    def finer(self) -> "Mesh":
        """Halve the cells."""
        return Mesh(tuple(axis.finer() for axis in self.axes))

    def coarser(self) -> "Mesh":
        """Double the cells' widths."""
        return self.scaled(0.5)

    def scaled(self, factor: float) -> "Mesh":
        """Lay `factor` times as many cells along each line."""
        axes = (
            axis if isinstance(axis, Levels) else replace(axis, cells=int(factor * axis.cells))
            for axis in self.axes
        )
        return Mesh(tuple(axes))

    def padded(self, extra: int) -> "Mesh":
        """Add `extra` cells at both ends of each axis that has ends."""
        return Mesh(tuple(axis.padded(extra, extra) for axis in self.axes)) if extra else self

    def reaches_beyond(self, other: "Mesh") -> bool:
        """Tell whether some end of this mesh lies outside the `other`."""
        pairs = zip(self.axes, other.axes, strict=True)
        return any(new.low < old.low or new.high > old.high for new, old in pairs)

    def place(self, x: Array) -> Array:
        """Measure the points `x` in cells from the first centre."""
        if self.dim == 1:
            return self.axes[0].place(x)
        rows = zip(self.axes, self.unshifted(x), strict=True)
        return np.stack([axis.place(row) for axis, row in rows])

    def around(self, cells: Index, offsets: Array) -> Array:
        """Return the points [d, m Q] that lie `offsets` [d, Q] cells from each of m `cells`."""
        rows = zip(self.axes, np.unravel_index(cells, self.shape), offsets, strict=True)
        points = np.stack([axis.at((index[:, None] + way).ravel()) for axis, index, way in rows])
        return points + self.shifts_at(points)

    def marginal(self, mass: Array, axis: int) -> Array:
        """Sum `mass` over the other axes, [..., cells]."""
        square = mass.reshape(*mass.shape[:-1], *self.shape)
        return np.asarray(square.sum(tuple(i - self.dim for i in range(self.dim) if i != axis)))

    def at(self, tables: Array, x: Array) -> Array:
        """Interpolate `tables` linearly at the points `x`. Beyond the mesh they are constant."""
        return np.asarray(sum(share * tables.take(i, -1) for i, share in self.corners(x)))

    def binned(self, weights: Array, x: Array) -> Array:
        """Share the `weights` [m] at the points `x` between cells. It is the transpose of `at`."""
        tables = (np.bincount(i, weights * share, self.size) for i, share in self.corners(x))
        return np.asarray(sum(tables))

    def averaged(self, function: Callable[[Array], Array]) -> Array:
        """Tabulate `function`, [d, m] → [rows, C, m], whose first row is 0 or 1.

        A cell in which that row changes gets the function's mean over the cell.
        """
        tables, count = function(self.points), _POINTS[self.rank]
        marks = tables[0].reshape(-1, *self.shape)
        most, least = (
            f(
                marks,
                (1, *(1 + 2 * (i in self.lines) for i in range(self.dim))),
                mode=["nearest", *self.modes],
            )
            for f in (ndimage.maximum_filter, ndimage.minimum_filter)
        )
        if len(cells := np.flatnonzero((most > least).any(0))):
            line = (np.arange(count) + 0.5) / count - 0.5
            offsets = cartesian([line if i in self.lines else np.zeros(1) for i in range(self.dim)])
            values = function(self.around(cells, offsets))
            tables[..., cells] = values.reshape(*tables.shape[:2], len(cells), -1).mean(-1)
        return tables

    def resampled(self, tables: Array, onto: "Mesh") -> Array:
        """Interpolate `tables` cubically on another mesh. They are constant beyond this one."""
        if onto == self:
            return tables
        maps = [_interpolation(old, new) for old, new in zip(self.axes, onto.axes, strict=True)]
        return apply_along(maps, tables.reshape(-1, *self.shape)).reshape(
            *tables.shape[:-1], onto.size
        )

    def nearest_cells(self, other: "Mesh") -> Index:
        """Number for each cell of the `other` mesh the nearest of this one."""
        cells = np.zeros((), np.intp)
        for own, axis in zip(self.axes, other.axes, strict=True):
            places = own.place(axis.centres).round().astype(np.intp)
            places = places % own.cells if own.periodic else places.clip(0, own.cells - 1)
            cells = own.cells * cells[..., None] + places
        return cells.ravel()

    def nearest(self, known: Mask) -> tuple[Index, Array]:
        """Find for each cell the nearest that is `known`, and its distance in cells."""
        distance, index = ndimage.distance_transform_edt(
            ~known.reshape(self.shape), return_indices=True
        )
        return np.ravel_multi_index(tuple(index), self.shape).ravel(), distance.ravel()

    def state_dict(self) -> list[State]:
        names = {kind: name for name, kind in _KINDS.items()}
        return [{"kind": names[type(a)], **AXES[names[type(a)]].dump(a)} for a in self.axes]

    @staticmethod
    def from_state_dict(saved: list[State]) -> "Mesh":
        return Mesh(tuple(AXES[axis["kind"]].parse(_KINDS[axis["kind"]], axis) for axis in saved))

    def corners(self, x: Array, cubic: bool = False) -> list[tuple[Index, Array]]:
        """List the cells [m] around the points `x`, with their shares in a linear interpolation.

        A `cubic` one is linear next to the ends.
        """
        corners = [(np.zeros(x.shape[1], np.intp), np.ones(x.shape[1]))]
        for axis, row in zip(self.axes, self.unshifted(x), strict=True):
            place = axis.place(row)
            if axis.periodic:
                place %= axis.cells
            place = np.fmin(np.fmax(place, 0), axis.cells - (not axis.periodic))
            left = place.astype(np.intp)
            way = place - left
            sides = [(left % axis.cells, 1 - way)]
            if not isinstance(axis, Levels):
                sides.append(((left + 1) % axis.cells, way))
            if cubic and not isinstance(axis, Levels):
                inner = axis.periodic | ((left > 1) & (left < axis.cells - 3))
                weights = np.where(inner, cubic_weights(way), [0 * way, 1 - way, way, 0 * way])
                sides = [((left + j) % axis.cells, each) for j, each in enumerate(weights, -1)]
            corners = [(i * axis.cells + j, a * b) for i, a in corners for j, b in sides]
        return corners


@lru_cache(maxsize=32)
def _repeated(mesh: Mesh, count: int) -> Mesh:
    return Mesh((Levels.of(tuple(map(float, range(count)))), *mesh.axes))
