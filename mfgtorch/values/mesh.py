"""A box of equal cells, and interpolation between their centres."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from mfgtorch.laws import Box
from mfgtorch.policies.grid import cubic_weights

Array = NDArray[np.float64]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]
_POINTS = {1: 128, 2: 8}  # along each axis of a cell that an edge runs through


def product(axes: list[Array]) -> Array:
    """All combinations of one number from each of `axes`, [len(axes), count]."""
    return np.stack([part.ravel() for part in np.meshgrid(*axes, indexing="ij")])


@dataclass(frozen=True, eq=False)
class Mesh:
    """`cells` along each axis, from `low` to `high`, both [d, 1]. A table on it is [..., size]."""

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
        """Of one cell, [d, 1]."""
        return (self.high - self.low) / self.cells

    @cached_property
    def axes(self) -> Array:
        """The cells' centres along each axis, [d, cells]."""
        return self.low + self.width * (np.arange(self.cells) + 0.5)

    @cached_property
    def points(self) -> Array:
        """The centres of all cells, [d, size]."""
        return product(list(self.axes))

    @cached_property
    def walled(self) -> Mask:
        """Whether the lower and the upper end of each axis lie on a wall, [2, d]."""
        ends = np.stack([self.low[:, 0], self.high[:, 0]])
        return ends == (np.array(self.walls) if self.walls else np.nan)

    def held(self, x: Array) -> Array:
        """The points `x` [d, m], brought inside the walls."""
        return x.clip(*np.array(self.walls)[..., None]) if self.walls else x

    def over(self, low: Array, high: Array) -> "Mesh":
        """As many cells over another range, or over what the walls leave of it."""
        return replace(self, low=self.held(low), high=self.held(high))

    def padded(self, extra: int) -> "Mesh":
        """With `extra` more cells at both ends of each axis, whatever the walls."""
        reach = extra * self.width
        return Mesh(self.low - reach, self.high + reach, self.cells + 2 * extra) if extra else self

    def place(self, x: Array) -> Array:
        """The points `x`, [d, m], in cells from the first centre."""
        return (x - self.low) / self.width - 0.5

    def marginal(self, mass: Array, axis: int) -> Array:
        """The sums [..., cells] of `mass` over the other axis."""
        square = mass.reshape(*mass.shape[:-1], *self.shape)
        return square if self.dim == 1 else square.sum(-1 - axis)

    def at(self, table: Array, x: Array) -> Array:
        """One table at the points `x`, by linear interpolation."""
        mode = "grid-wrap" if self.periodic else "nearest"
        return ndimage.map_coordinates(table.reshape(self.shape), self.place(x), order=1, mode=mode)

    def binned(self, weights: Array, x: Array) -> Array:
        """The table of `weights` [m] at the points `x`: the transpose of `at`."""
        place = self.place(x) if self.periodic else self.place(x).clip(0, self.cells - 1)
        left, table = np.floor(place), np.zeros(self.size)
        for corner in product([np.arange(2.0)] * self.dim).T[..., None]:
            index = np.ravel_multi_index(tuple((left + corner).astype(np.intp)), self.shape, "wrap")
            shares = (1 - np.abs(place - left - corner)).prod(0)
            table += np.bincount(index, weights * shares, self.size)
        return table

    def averaged(self, function: Callable[[Array], Array]) -> Array:
        """The tables of `function`, [d, m] → [rows, C, m], whose first row is 0 or 1.

        They are its means over the cells in which that row changes.
        """
        found, mode = function(self.points), "wrap" if self.periodic else "nearest"
        marks, count = found[0].reshape(-1, *self.shape), _POINTS[self.dim]
        most, least = (
            f(marks, (1, *[3] * self.dim), mode=mode)
            for f in (ndimage.maximum_filter, ndimage.minimum_filter)
        )
        if len(cells := np.flatnonzero((most > least).any(0))):
            offsets = self.width * product([(np.arange(count) + 0.5) / count - 0.5] * self.dim)
            points = (self.points[:, cells, None] + offsets[:, None]).reshape(self.dim, -1)
            found[..., cells] = function(points).reshape(*found.shape[:2], len(cells), -1).mean(-1)
        return found

    def carried(self, tables: Array, onto: "Mesh") -> Array:
        """`tables` on another mesh, by cubic interpolation. They are constant beyond this one."""
        found = tables.reshape(-1, *self.shape)
        for place in self.place(onto.axes):
            place = place if self.periodic else place.clip(0, self.cells - 1)
            left = np.floor(place)
            index = left.astype(np.intp) + np.arange(-1, 3)[:, None]
            index = index % self.cells if self.periodic else index.clip(0, self.cells - 1)
            weights, along = cubic_weights(place - left), np.moveaxis(found, 1, -1)
            found = np.asarray(sum(w * along[..., i] for w, i in zip(weights, index, strict=True)))
        return found.reshape(*tables.shape[:-1], -1)

    def filled(self, tables: Array, known: Mask) -> Array:
        """`tables`, where each cell that is not `known` takes the values of the nearest that is."""
        nearest = ndimage.distance_transform_edt(
            ~known.reshape(self.shape), return_distances=False, return_indices=True
        )
        return tables[..., np.ravel_multi_index(tuple(nearest), self.shape).ravel()]
