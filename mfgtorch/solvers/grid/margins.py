"""Where between two cells the best action jumps.

At each cell beside a jump, the margin is Q(x, own action) - Q(x, the action across the jump). Both
Q-values are smooth in x, so the jump lies where the margins of its two sides, taken with opposite
signs and interpolated, are 0.
"""

from typing import Any, cast

import numpy as np
from scipy.ndimage import maximum_filter

from mfgtorch.approximation import Mesh, cartesian
from mfgtorch.arrays import Array, Index, Mask
from mfgtorch.solvers.grid.horizon.base import Horizon
from mfgtorch.solvers.grid.laws import SiteLaws
from mfgtorch.solvers.grid.step.mesh_step import MeshStep


def jump_margins(
    horizon: Horizon, laws: SiteLaws, next_values: Array, near: Mask, actions: Array
) -> Array:
    """Return the margin at each site, or 0 where no neighbour lies across a jump.

    `near` marks the sites around jumps of the `actions` [k, sites], which are in relative units.
    """
    mesh = horizon.mesh
    sites = mesh.repeated(len(next_values))
    index = np.flatnonzero(near)
    neighbours = _neighbours(sites, index)
    gaps = np.linalg.norm(actions[:, neighbours] - actions[:, None, index], axis=0)

    heights = np.zeros(sites.size)
    heights[index] = gaps.max(0)
    widths = [3 if axis in sites.lines else 1 for axis in range(sites.dim)]
    highest = maximum_filter(heights.reshape(sites.shape), widths, mode=sites.modes).ravel()
    across = gaps > highest[index] / 2

    margins = np.zeros(sites.size)
    for row in np.unique(index[across.any(0)] // mesh.size).tolist():
        own = (index // mesh.size == row) & across.any(0)
        step = cast(MeshStep, horizon.step(slice(row, row + 1)))
        tried = [laws.among(each) for each in (index[own], *neighbours[:, own])]
        q = step.values_of(tried, index[own] % mesh.size, next_values[step.rows])
        margins[index[own]] = q[0] - np.where(across[:, own], q[1:], -np.inf).max(0)
    # A rival that is not allowed here says nothing of where the jump lies.
    return np.where(np.isfinite(margins), margins.clip(0), 0.0)


def _neighbours(mesh: Mesh, index: Index) -> Index:
    """List the cells [Q, m] that touch each cell of `index` along the lines, also at a corner."""
    offsets = cartesian(
        [np.arange(-1.0, 2) if i in mesh.lines else np.zeros(1) for i in range(mesh.dim)]
    )
    places = np.array(np.unravel_index(index, mesh.shape))[:, None] + offsets[..., None]
    modes: Any = ["wrap" if axis.periodic else "clip" for axis in mesh.axes]
    return np.asarray(np.ravel_multi_index(tuple(places.astype(np.intp)), mesh.shape, modes))
