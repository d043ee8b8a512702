"""Puts weighted points on a mesh, as a step without noise would."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfgtorch.approximation import Footprint, Mesh, adjoint_along, smoothing_map
from mfgtorch.arrays import Array
from mfgtorch.solvers.grid.step.walls import Walls
from mfgtorch.spaces import StateSpace


def deposit(space: StateSpace, mesh: Mesh, points: Array, weights: Array) -> Array:
    """Tabulate the `weights` [m] at `points` [d, m] of the chart, with three exact moments."""
    still = np.zeros((len(mesh.lines), 1))
    walls = Walls.of(space, mesh, ())
    section = walls.padded.section
    footprint = Footprint(
        section, walls.stop(mesh.unshifted(points)[mesh.lines]), still, mesh.layer_of(points)
    )
    index, shares = footprint.entries(weights[None])
    touched: NDArray[Any] = np.bincount(
        index.ravel(), shares.ravel(), mesh.layers * footprint.layer_size
    )
    kernels = [smoothing_map(axis, (0.0,), "limited") for axis in section.axes]
    landed = adjoint_along(kernels, touched.reshape(-1, *footprint.shape))
    return mesh.unlayered(walls.fold(landed))
