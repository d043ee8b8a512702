"""The agents who change sides when a jump of the best real action moves.

Where two optima tie, the value V has a convex kink. If the values of its two sides change by dV₋
and dV₊, the tie moves by (dV₋ - dV₊) over the leap of V's slope. The agents whom it passes then act
as those across it do. No derivative at a cell's centre shows them.
"""

from typing import cast

import numpy as np
from scipy import sparse
from scipy.ndimage import uniform_filter

from mfgtorch.approximation import Mesh
from mfgtorch.arrays import Array, Index
from mfgtorch.solvers.grid.distances import action_units
from mfgtorch.solvers.grid.horizon.base import Horizon
from mfgtorch.solvers.grid.jumps import jumps_in
from mfgtorch.solvers.grid.step.base import Decision
from mfgtorch.solvers.grid.step.mesh_step import MeshStep
from mfgtorch.solvers.grid.tuning import TUNING

# Four cells in a row have the tie in their middle. Each side is continued to it by a line.
_ACROSS = np.array([-0.5, 1.5, -1.5, 0.5])
_LEAP = np.array([1.0, -1.0, -1.0, 1.0])
_TIED = 4.0  # leaps, by which two actions may differ on the two sides if they tie in between
_AROUND = 5  # cells along each line, among which a tie's direction is told


def switches_of(
    horizon: Horizon, decision: Decision, next_values: Array, masses: Array
) -> sparse.csr_array | None:
    """Return the map from a change of the values to that of the masses who act as at each site.

    It is symmetric. It is None if the best action has no such jump where agents are.
    """
    space = horizon.model.action_space
    if space.choices or not horizon.mesh.lines:  # finite actions have their shares of a cell
        return None
    sites = horizon.mesh.repeated(len(next_values))
    weights = np.abs(masses[:-1]).ravel()
    units = action_units(decision.laws, weights, space).mean(1, keepdims=True)
    pairs = jumps_in(sites, decision.laws.comparable(space)[0] / units, TUNING.clear_jump)
    rows = _in_a_row(sites, pairs[:, weights[pairs].min(0) > TUNING.tail])
    leaps = _LEAP @ decision.value[rows]
    rows = rows[:, (leaps > 0) & (decision.faults[rows] == 0).all(0)]
    if not rows.size:
        return None

    # Where the game itself jumps, the action does so too, but that place stays.
    leaps = _LEAP @ decision.value[rows]
    is_tie = _margins(horizon, decision, next_values, rows[1:3]) < _TIED * leaps
    rates = is_tie * _shares(sites, rows[1:3]) * weights[rows[1:3]].mean(0) / leaps
    count = len(rates)
    entries = _ACROSS.repeat(count), (np.tile(np.arange(count), 4), rows.ravel())
    across = sparse.csr_array(entries, shape=(count, sites.size))
    return sparse.csr_array(across.T @ sparse.diags_array(rates) @ across)


def _in_a_row(mesh: Mesh, pairs: Index) -> Index:
    """Add to the neighbours `pairs` [2, m] the next cell on either side, where there is one."""
    first, second = np.array(np.unravel_index(pairs, mesh.shape)).swapaxes(0, 1)
    places = first[:, None] + np.arange(-1, 3)[:, None] * (first != second)[:, None]
    inside = [
        axis.periodic | ((row[0] >= 0) & (row[-1] < axis.cells))
        for axis, row in zip(mesh.axes, places, strict=True)
    ]
    return np.asarray(np.ravel_multi_index(tuple(places), mesh.shape, "wrap"))[:, np.all(inside, 0)]


def _margins(horizon: Horizon, decision: Decision, next_values: Array, pairs: Index) -> Array:
    """Add up what the agents on both sides would lose by each other's actions."""
    size = horizon.mesh.size
    margins = np.zeros(pairs.shape[1])
    for rows in horizon.batches():
        chosen = (rows.start <= pairs[0] // size) & (pairs[0] // size < rows.stop)
        if chosen.any():
            own = pairs[:, chosen]
            laws = [decision.laws.among(each.ravel()) for each in (own, own[::-1])]
            step = cast(MeshStep, horizon.step(rows))
            q = step.values_of(laws, own.ravel() - rows.start * size, next_values[rows])
            margins[chosen] = (q[0] - q[1]).reshape(2, -1).sum(0)
    return horizon.model.delta * margins


def _shares(mesh: Mesh, pairs: Index) -> Array:
    """Weigh each crossing of a tie. Rows and columns both cross all of a slanted one."""
    places = np.array(np.unravel_index(pairs, mesh.shape))
    axes = (places[:, 0] != places[:, 1]).argmax(0)
    counts = np.zeros((mesh.dim, mesh.size))
    counts[axes, pairs[0]] = 1
    widths = [1, *(_AROUND if axis in mesh.lines else 1 for axis in range(mesh.dim))]
    near = uniform_filter(counts.reshape(-1, *mesh.shape), widths).reshape(counts.shape)
    return np.asarray(near[axes, pairs[0]] / near[:, pairs[0]].sum(0))
