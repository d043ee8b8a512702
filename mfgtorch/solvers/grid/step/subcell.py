"""Gives a jump or a kink its true place within a cell, which the cells' centres do not show."""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy.ndimage import maximum_filter

from mfgtorch.approximation import Levels, Mesh, cartesian, cubic_weights
from mfgtorch.arrays import Array, Index, as_states
from mfgtorch.bellman import integrands_of
from mfgtorch.model import Model
from mfgtorch.population import Crowd
from mfgtorch.solvers.grid.search.problem import Optima
from mfgtorch.spaces import StateSpace

if TYPE_CHECKING:
    from mfgtorch.solvers.grid.step.mesh_step import MeshStep

_POINTS = {1: 128, 2: 6}  # along each axis of a cell
_MOST_POINTS = 2**16
_FAINT = 0.1  # of the usual change from cell to cell, below which a jump needs no place of its own


@cache
def _rule(dim: int) -> tuple[Array, Array]:
    """Return offsets [Q] in cells along one axis, and weights that give a cubic's central value."""
    way = (np.arange(_POINTS[dim]) + 0.5) / _POINTS[dim]
    offsets = (way - np.arange(-1, 3)[:, None]).ravel().astype(float)
    return offsets, np.concatenate(cubic_weights(way)) / len(way)


def _cell_rule(mesh: Mesh) -> tuple[Array, Array]:
    """Return that rule's offsets [d, Q + 1] and weights [Q]. The last offset is the centre's."""
    centre = np.zeros(1), np.ones(1)
    rules = [centre if isinstance(axis, Levels) else _rule(mesh.rank) for axis in mesh.axes]
    offsets, weights = (cartesian(part) for part in zip(*rules, strict=True))
    return np.concatenate([offsets, 0 * offsets[:, :1]], 1), weights.prod(0)


def points_within(space: StateSpace, mesh: Mesh, cells: Index) -> tuple[Array, Array]:
    """Return points [d, cells × Q] of the chart, and weights [Q] that sum up to a correction."""
    offsets, weights = _cell_rule(mesh)
    points = space.wrap(space.clamp(torch.from_numpy(mesh.around(cells, offsets).T)))
    return points.numpy().T, np.append(weights, -1.0)


def roughness(mesh: Mesh, table: Array) -> Array | None:
    """Return the fourth differences of `table` that are as large as its second, if any are."""
    box = table.reshape(mesh.shape)
    rough = None
    slope = 0.0
    for i in mesh.lines:
        periodic = mesh.axes[i].periodic
        line = box.swapaxes(0, i)
        if periodic:
            line = np.concatenate([line[-2:], line, line[:2]])
        first = line[1:] - line[:-1]
        second = first[1:] - first[:-1]
        fourth = np.abs(second[2:] - 2 * second[1:-1] + second[:-2])
        size = np.abs(second)
        usual = np.maximum(np.maximum(size[2:], size[:-2]), size[1:-1]) + 1e-9 * np.abs(line[2:-2])
        if (fourth > 0.6 * usual).any():
            slope = slope or max(np.median(np.abs(np.diff(box, axis=j))) for j in mesh.lines)
            fourth *= fourth > 0.6 * usual + _FAINT * slope
            if rough is None:
                rough = np.zeros(mesh.shape)
            inner = rough.swapaxes(0, i)[slice(None) if periodic else slice(2, -2)]
            np.maximum(inner, fourth, out=inner)
    return rough if rough is not None and rough.any() else None


def running_correction(step: "MeshStep", optima: Optima) -> Array:
    """Return what to add to the running reward of the `optima` at each site of `step`."""
    model = step.model
    mesh = step.mesh
    correction = np.zeros(len(step.sites))
    if roughness(step.sites_mesh, optima.reward) is None:
        return correction

    # A jump of the actions is none of the reward, so look again under the same actions for all.
    sample = np.arange(0, len(correction), 1 + len(correction) // 512)
    usual = np.quantile(_free_actions(step, optima, sample), [0.3, 0.8], axis=1, method="nearest").T
    rewards = step.integrands(step.sites, usual[..., None] + correction, free=True).reward.sum(0)
    rough = roughness(step.sites_mesh, np.where(np.isfinite(rewards), rewards, np.nan))
    if rough is None:
        return correction

    free = _free_actions(step, optima, step.sites.index)
    for index in np.flatnonzero(rough.reshape(step.steps, -1).any(1)).tolist():
        sites = slice(index * mesh.size, (index + 1) * mesh.size)
        crowd = step.flow.crowd(step.rows.start + index)

        def reward(
            x: Array, cells: Index, crowd: Crowd = crowd, v: Array = free[:, sites]
        ) -> Array:
            table = integrands_of(model, crowd, as_states(x), as_states(v[:, cells])[None])
            return table.reward[0, 0].numpy()

        quiet = is_quiet(model, mesh, optima.motion[:, sites])
        correction[sites] = _correction(model.state_space, mesh, rough[index], reward, quiet)
    return correction


def _free_actions(step: "MeshStep", optima: Optima, index: Index) -> Array:
    """Return the free coordinates [k, n] of the central actions at some sites."""
    free = optima.laws.among(index).free(step.space_at(step.sites.among(index)))[0]
    if choices := step.model.action_space.choices:
        return np.asarray(choices.points().numpy()[free.argmax(0)].T)
    return free


def terminal_correction(
    model: Model, mesh: Mesh, table: Array, reward: Callable[[Array], Array], quiet: bool
) -> Array | float:
    """Return what to add to the `table` of the terminal `reward`, a function of points [d, m]."""
    if (rough := roughness(mesh, table)) is None:
        return 0.0
    return _correction(model.state_space, mesh, rough, lambda x, _: reward(x), quiet)


def is_quiet(model: Model, mesh: Mesh, motion: Array) -> bool:
    """Tell whether the noise of a step with this `motion` is less than a cell along some line."""
    axes = mesh.section.axes
    variances = model.delta * motion[len(axes) : 2 * len(axes)].max(1, initial=0)
    widths = [np.diff(axis.centres).max(initial=0) for axis in axes]
    return bool((variances < np.square(widths)).any())


def _correction(
    space: StateSpace,
    mesh: Mesh,
    rough: Array,
    function: Callable[[Array, Index], Array],
    quiet: bool,
) -> Array:
    """Return what to add to a function's table where it is `rough`, so that weights integrate it.

    `function` maps points [d, m], and the cell that each belongs to, to its values. If the agents
    are `quiet` they could stop on an overshoot beside a jump, so then there is none.
    """
    weights = _cell_rule(mesh)[1]
    size = maximum_filter(rough, 3, mode=mesh.modes).ravel()
    batch = _MOST_POINTS // len(weights)
    chosen = np.argsort(-size, kind="stable")[: batch * (1 if mesh.rank == 1 else 16)]
    chosen = chosen[size[chosen] > 1e-4 * size.max()]
    correction = np.zeros(mesh.size)
    for start in range(0, len(chosen), batch):
        cells = chosen[start : start + batch]
        points = points_within(space, mesh, cells)[0]
        values = function(points, cells.repeat(1 + len(weights))).reshape(len(cells), -1)
        mean = values[:, :-1] @ weights
        if quiet:
            mean = mean.clip(values.min(1), values.max(1))
        correction[cells] = np.nan_to_num(mean - values[:, -1], posinf=0, neginf=0)
    return correction
