"""A box of equal cells, and interpolation between their centres."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from mfgtorch.arrays import Array, Mask
from mfgtorch.spaces import Box

_POINTS = {1: 128, 2: 8}  # along each axis of a cell that an edge runs through


def cartesian(axes: list[Array]) -> Array:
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


@dataclass(frozen=True, eq=False)
class Mesh:
    """A box from `low` to `high` [d, 1], with `cells` along each axis. A table is [..., size]."""

    low: Array
    high: Array
    cells: int
    periodic: bool = False
    walls: Box | None = None  # it never reaches beyond them

    @property
    def dim(self) -> int:
        return len(self.low)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.cells,) * self.dim

    @property
    def size(self) -> int:
        return int(self.cells**self.dim)

    @cached_property
    def width(self) -> Array:
        """The width of one cell along each axis, [d, 1]."""
        return (self.high - self.low) / self.cells

    @cached_property
    def axes(self) -> Array:
        """The cells' centres along each axis, [d, cells]."""
        return self.low + self.width * (np.arange(self.cells) + 0.5)

    @cached_property
    def points(self) -> Array:
        """The centres of all cells, [d, size]."""
        return cartesian(list(self.axes))

    @cached_property
    def walled(self) -> Mask:
        """Whether the lower and the upper end of each axis lie on a wall, [2, d]."""
        ends = np.stack([self.low[:, 0], self.high[:, 0]])
        return ends == (np.array(self.walls) if self.walls else np.nan)

    def clamp(self, x: Array) -> Array:
        """Bring the points `x` [d, m] inside the walls."""
        return x.clip(*np.array(self.walls)[..., None]) if self.walls else x

    def over(self, low: Array, high: Array) -> "Mesh":
        """Lay as many cells over another range, or over what the walls leave of it."""
        return replace(self, low=self.clamp(low), high=self.clamp(high))

    def padded(self, extra: int) -> "Mesh":
        """Add `extra` cells at both ends of each axis, whatever the walls."""
        reach = extra * self.width
        return Mesh(self.low - reach, self.high + reach, self.cells + 2 * extra) if extra else self

    def place(self, x: Array) -> Array:
        """Measure the points `x` [d, m] in cells from the first centre."""
        return (x - self.low) / self.width - 0.5

    def marginal(self, mass: Array, axis: int) -> Array:
        """Sum `mass` over the other axis, [..., cells]."""
        square = mass.reshape(*mass.shape[:-1], *self.shape)
        return square if self.dim == 1 else square.sum(-1 - axis)

    def at(self, table: Array, x: Array) -> Array:
        """Interpolate one table linearly at the points `x`."""
        mode = "grid-wrap" if self.periodic else "nearest"
        return ndimage.map_coordinates(table.reshape(self.shape), self.place(x), order=1, mode=mode)

    def binned(self, weights: Array, x: Array) -> Array:
        """Share the `weights` [m] at the points `x` between cells. It is the transpose of `at`."""
        place = self.place(x) if self.periodic else self.place(x).clip(0, self.cells - 1)
        left, table = np.floor(place), np.zeros(self.size)
        for corner in cartesian([np.arange(2.0)] * self.dim).T[..., None]:
            index = np.ravel_multi_index(tuple((left + corner).astype(np.intp)), self.shape, "wrap")
            shares = (1 - np.abs(place - left - corner)).prod(0)
            table += np.bincount(index, weights * shares, self.size)
        return table

    def averaged(self, function: Callable[[Array], Array]) -> Array:
        """Tabulate `function`, [d, m] → [rows, C, m], whose first row is 0 or 1.

        A cell in which that row changes gets the function's mean over the cell.
        """
        tables, mode = function(self.points), "wrap" if self.periodic else "nearest"
        marks, count = tables[0].reshape(-1, *self.shape), _POINTS[self.dim]
        most, least = (
            f(marks, (1, *[3] * self.dim), mode=mode)
            for f in (ndimage.maximum_filter, ndimage.minimum_filter)
        )
        if len(cells := np.flatnonzero((most > least).any(0))):
            offsets = self.width * cartesian([(np.arange(count) + 0.5) / count - 0.5] * self.dim)
            points = (self.points[:, cells, None] + offsets[:, None]).reshape(self.dim, -1)
            tables[..., cells] = (
                function(points).reshape(*tables.shape[:2], len(cells), -1).mean(-1)
            )
        return tables

    def resampled(self, tables: Array, onto: "Mesh") -> Array:
        """Interpolate `tables` cubically on another mesh. They are constant beyond this one."""
        values = tables.reshape(-1, *self.shape)
        for place in self.place(onto.axes):
            place = place if self.periodic else place.clip(0, self.cells - 1)
            left = np.floor(place)
            index = left.astype(np.intp) + np.arange(-1, 3)[:, None]
            index = index % self.cells if self.periodic else index.clip(0, self.cells - 1)
            weights, along = cubic_weights(place - left), np.moveaxis(values, 1, -1)
            values = np.asarray(sum(w * along[..., i] for w, i in zip(weights, index, strict=True)))
        return values.reshape(*tables.shape[:-1], -1)

    def filled(self, tables: Array, known: Mask) -> Array:
        """Give each cell that is not `known` the values of the nearest one that is."""
        nearest = ndimage.distance_transform_edt(
            ~known.reshape(self.shape), return_distances=False, return_indices=True
        )
        return tables[..., np.ravel_multi_index(tuple(nearest), self.shape).ravel()]
