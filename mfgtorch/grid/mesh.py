"""A box of equal cells, and interpolation between their centres."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from mfgtorch.policies.grid import cubic_weights

Array = NDArray[np.float64]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]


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
