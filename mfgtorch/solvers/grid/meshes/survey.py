"""Where the cells of a mesh must be, as a flow's masses and its actions show."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from mfgtorch.approximation import Axis
from mfgtorch.arrays import Array
from mfgtorch.solvers.grid.flow import Behaviour
from mfgtorch.solvers.grid.meshes.tracers import Traces
from mfgtorch.solvers.grid.population import GridPopulation
from mfgtorch.solvers.grid.step.walls import touched_walls
from mfgtorch.solvers.grid.tuning import TUNING

_FEWEST = 8  # cells between the ends of what a mesh must hold
_CUT_SHORT = 3  # cells, by which the scheme may shorten a tail
_SLIGHT = 0.1  # a curvature, so summed, that calls for as many cells as half of the mass
_FARTHEST_LOG = 200.0  # of a positive coordinate


class Survey(NamedTuple):
    """What a mesh must hold, and whether the crowd is `cramped` into a few of its cells."""

    traces: Traces
    cramped: bool


def spilt(population: GridPopulation, laws: Array) -> Array:
    """Return the most mass that any of the `laws` [R, size] has at each open end, [2, lines]."""
    mesh = population.mesh
    ends = np.zeros((2, len(mesh.lines)))
    for line, index in enumerate(mesh.lines):
        if not mesh.axes[index].periodic:
            tails = tails_of(mesh.marginal(laws, index))
            ends[:, line] = tails[..., TUNING.edge - 1].max(1)
    return ends * np.isinf(touched_walls(population.model.state_space, mesh))


def survey(population: GridPopulation, laws: Array, behaviour: Behaviour) -> Survey:
    """Judge the mesh by the `laws` [N + 1, size] of the states of agents with this `behaviour`."""
    mesh = population.mesh
    model = population.model
    assert behaviour.motion is not None
    least, most = np.zeros((2, mesh.dim))
    points, noise = np.zeros((2, mesh.dim, TUNING.samples))
    walls = np.array(model.state_space.walls or np.full((2, mesh.dim), np.nan))
    variances = behaviour.motion[len(mesh.lines) :].clip(0)
    # Without an end and without chance, agents come to rest in points. Cells then serve the way.
    at_rest = model.stationary and not (model.events or model.has_exits or variances.any())
    weights = np.abs(laws[:-1])
    beyond = spilt(population, laws)
    cramped = False

    for line, index in enumerate(mesh.lines):
        axis = mesh.axes[index]
        if axis.periodic:
            continue
        marginals = mesh.marginal(laws, index)
        start = mesh.marginal(population.start, index)
        escaped = beyond[:, line].sum() > TUNING.escaped
        if escaped or not variances[line].any():  # a crowd at one point gives no scale
            marginals = np.vstack([marginals, start])
        below, above = (tails_of(marginals) < TUNING.tail).sum(2).min(1).tolist()
        # Two meshes that both have all agents in a few cells would agree, whatever is true.
        cramped |= axis.cells - below - above < _FEWEST

        ends = axis.at(_outermost(marginals, below, above)).clip(axis.low, axis.high)
        # A wall nearby shapes the value, even if all keep away from it.
        ends = np.where(np.abs(walls[:, index] - ends) < np.diff(ends), walls[:, index], ends)
        # An exponential tail would be faint enough so many lengths further out.
        lengths = np.log(TUNING.tail) / np.log(beyond[:, line].clip(TUNING.tail, 0.5)) - 1
        further = (axis.high - axis.low) * lengths.clip(1e-6, TUNING.leap)
        wider = np.array([axis.low - further[0], axis.high + further[1]])
        if index in model.state_space.positive:
            wider = wider.clip(-_FARTHEST_LOG, _FARTHEST_LOG)
        least[index], most[index] = np.where(beyond[:, line] > TUNING.spill, wider, ends)

        if at_rest or escaped:
            places = _places(start.clip(0) + _widths(axis) / _widths(axis).sum())
        else:
            places = _places(_needs(population, index, weights, behaviour))
        points[index] = axis.at(places).clip(axis.low, axis.high)
        deviations = np.sqrt(model.delta * variances[line]).reshape(weights.shape)
        totals = (
            mesh.marginal(each.sum(0), index) for each in (weights * deviations, weights + 1e-300)
        )
        noise[index] = np.interp(places, np.arange(axis.cells), np.divide(*totals))
    return Survey(Traces(least, most, points, noise), cramped)


def tails_of(marginals: Array) -> Array:
    """Return the mass up to each cell of `marginals` [R, cells] from both ends, [2, R, cells].

    Beyond the crowd the scheme leaves faint masses of both signs, so a tail ends at its first 0.
    """
    sums = np.stack([marginals, marginals[:, ::-1]]).cumsum(2)[..., ::-1]
    return np.asarray(np.minimum.accumulate(sums, 2).clip(0)[..., ::-1])


def _outermost(marginals: Array, below: int, above: int) -> Array:
    """Return the ends, in cells, of crowds that leave so many cells `below` and `above` empty.

    Coarse cells cut a tail short, but they keep the moments. So it goes on as a normal one would.
    """
    places = np.arange(marginals.shape[1])
    ends = np.array([below - 0.5, len(places) - 0.5 - above])
    mean = marginals @ places
    reach = -ndtri(TUNING.tail) * np.sqrt(np.maximum(marginals @ places**2 - mean**2, 0))
    normal = np.array([(mean - reach).min(), (mean + reach).max()])
    return np.asarray(normal.clip(ends - np.r_[_CUT_SHORT, 0], ends + np.r_[0, _CUT_SHORT]))


def _needs(population: GridPopulation, index: int, weights: Array, behaviour: Behaviour) -> Array:
    """Share out cells along one axis: half by the mass, and up to half by the action's curvature.

    Where agents come to rest at a borrowing limit, their action grows like the root of their
    distance from it. The shares even out the error of interpolation (de Boor, 1973).
    """
    mesh = population.mesh
    axis = mesh.axes[index]
    space = population.model.action_space
    laws = behaviour.laws
    mean, variance = laws.comparable(space) if space.periods else (laws.action, laws.spread)
    shares = weights.ravel() / weights.sum()
    relative = mean / (np.sqrt((mean**2 + variance) @ shares)[:, None] + 1e-300)

    def by_cell(table: Array) -> Array:
        box = table.reshape(*table.shape[:-1], -1, *mesh.shape)
        return np.moveaxis(box, index - mesh.dim, -1).reshape(*table.shape[:-1], -1, axis.cells)

    shares = by_cell(shares)
    for atom, end, beside in zip(axis.centred, (0, -1), (1, -2), strict=True):
        shares[:, end] = shares[:, beside if atom else end]  # agents on a wall need no cells
    slopes = np.diff(by_cell(relative)) / np.diff(axis.centres)
    curvature = np.abs(np.diff(slopes)).max(0) / _widths(axis)[1:-1]
    curvature = np.concatenate([curvature[:, :1], curvature, curvature[:, -1:]], 1)
    # The error in a cell is about its width squared times the curvature, and counts by its mass.
    weighted = (curvature * (shares + TUNING.everywhere / shares.size)).sum(0)
    curved = np.cbrt(weighted * _widths(axis) ** 2)
    return np.asarray(shares.sum(0) / shares.sum() + curved / (curved.sum() + _SLIGHT))


def _widths(axis: Axis) -> Array:
    return np.diff(axis.at(np.arange(-0.5, axis.cells, dtype=float)))


def _places(needs: Array) -> Array:
    """Return evenly spaced quantiles of `needs`, in cells from the first centre."""
    levels = (np.arange(TUNING.samples) + 0.5) / TUNING.samples * needs.sum()
    return np.interp(levels, np.append(0, needs.cumsum()), np.arange(len(needs) + 1)) - 0.5
