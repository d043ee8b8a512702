"""How far apart two tables of laws are, and two flows. All distances are relative.

An error of an action counts against the size of all agents' actions. Where a few agents act on a
far larger scale than the rest, as under a fat tail, it counts against the agent's own.
"""

from typing import TYPE_CHECKING

import numpy as np
import torch

from mfgtorch.approximation import Mesh
from mfgtorch.arrays import Array, Mask
from mfgtorch.population import MeshLaw
from mfgtorch.solvers.grid.jumps import near_jumps, widened
from mfgtorch.solvers.grid.laws import ChoiceLaws, SiteLaws
from mfgtorch.solvers.grid.thresholds import changes_at_cliffs, thresholds
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.spaces import TURN, ZERO_ACTION, ActionSpace

if TYPE_CHECKING:
    from mfgtorch.solvers.grid.population import GridPopulation
    from mfgtorch.solvers.grid.step.base import GridStep

_TYPICAL = 3.0  # geometric means, which exceed the root mean square unless scales differ widely
_LEAST_SCALE = 0.02  # of a mesh's length, against which a crowd at one point is measured


def usual_size(squares: Array, weights: Array) -> Array:
    """Return the size [k, 1] of a usual agent's action, from the `squares` [k, n].

    It is their root mean square, unless a few agents make up most of that.
    """
    mean_square = squares @ weights / weights.sum()
    acting = weights * (squares > 1e-12 * mean_square[:, None])
    logs = np.einsum("kn,kn->k", acting, np.log(squares + 1e-300)) / (acting.sum(1) + 1e-300)
    return np.sqrt(np.minimum(mean_square, _TYPICAL**2 * np.exp(logs)))[:, None]


def action_units(laws: SiteLaws, weights: Array, space: ActionSpace) -> Array:
    """Return the units [k, n or 1] for errors of the `comparable` means of `laws`."""
    mean, variance = laws.comparable(space)
    squares = mean**2 + ZERO_ACTION * variance
    units = np.sqrt(squares @ weights / weights.sum())[:, None]
    if space.periods:
        return np.maximum(units, space.least_units(torch.from_numpy(units)).numpy()[:, None])
    if space.choices or ((usual := usual_size(squares, weights)) >= units).all():
        return units + 1e-300
    return np.sqrt(squares + (usual / _TYPICAL) ** 2) + 1e-300


def change_between(step: "GridStep", before: SiteLaws, after: SiteLaws, weights: Array) -> float:
    """Measure how the laws of `step` have changed. Sites that nobody visits count a little too."""
    space = step.model.action_space
    old, old_variance = before.comparable(space)
    new, variance = after.comparable(space)
    squares = (new - old) ** 2
    if step.population.entropy.exploring and not space.choices:
        squares += (np.sqrt(variance) - np.sqrt(old_variance)) ** 2
    weights = weights + TUNING.everywhere * weights.mean()
    own = new**2 + ZERO_ACTION * variance
    scale = 1.0 if space.choices else step.population.resolution.size.max() ** 2
    if not (space.choices or space.periods):
        scale = step.population.resolution.size**2
    return float(np.sqrt((squares / (own + scale) @ weights / weights.sum()).max()))


def distance(
    mesh: Mesh,
    right: SiteLaws,
    other: SiteLaws,
    weights: Array,
    space: ActionSpace,
    exploring: bool,
) -> float:
    """Return the error of the `other` laws at the sites of `mesh`, which have these `weights`.

    It is the larger of the errors in L² of the mean actions and of their standard deviations.
    """
    weights = weights / weights.sum()
    mean, variance = right.comparable(space)
    other_mean, other_variance = other.comparable(space)
    units = action_units(right, weights, space)
    gaps = (other_mean - mean) / units
    near = beside_jumps(mesh, right, units, space)
    beside = float(np.abs(gaps).mean(0) @ (weights * near))
    weights = weights * ~near
    error = float(np.sqrt((gaps**2).mean(0) @ weights))
    if exploring and not space.choices:
        scale = (variance @ weights)[:, None] if units.shape[1] == 1 else variance
        gaps = (np.sqrt(other_variance) - np.sqrt(variance)) ** 2 / (scale + 1e-300)
        error = max(error, float(np.sqrt(gaps.mean(0) @ weights)))
    return error + beside


def beside_jumps(mesh: Mesh, laws: SiteLaws, units: Array, space: ActionSpace) -> Mask:
    """Mark the sites beside a threshold of finite actions, or a jump of real ones.

    No mesh that has room brings an error in L² down there. So those agents, who are all but
    indifferent between two optima, count in L¹. On a line they do so only once the cells are fine.
    """
    if isinstance(laws, ChoiceLaws) and mesh.lines:
        return widened(mesh, thresholds(mesh, laws.logits), 2)
    if awaits_finer_cells(mesh):
        return np.zeros(mesh.size, bool)
    return near_jumps(mesh, laws.comparable(space)[0], units.mean(1, keepdims=True), 3)


def awaits_finer_cells(mesh: Mesh) -> bool:
    """Tell whether `mesh` is a line on which finer cells are a cheap way to place a jump."""
    return mesh.rank < 2 and max(mesh.section.shape, default=0) < TUNING.placed_jumps


def unresolved(mesh: Mesh, laws: SiteLaws, weights: Array) -> float:
    """Return the error that a comparison with a coarser mesh may not show.

    Two meshes can share the edge at which a finite action is barred, and then agree in its error.
    So this counts those who choose otherwise, if each such cliff lies half a cell from that edge.
    """
    if not (isinstance(laws, ChoiceLaws) and mesh.lines):
        return 0.0
    misplaced = 0.25 * changes_at_cliffs(mesh, laws.logits, laws.shares) @ weights
    squares = (laws.shares**2 + ZERO_ACTION) @ weights
    return float((misplaced / np.sqrt(squares * weights.sum() + 1e-300)).max())


def distance_in(
    population: "GridPopulation", right: SiteLaws, other: SiteLaws, masses: Array
) -> float:
    """Return the `distance` of two tables for all steps, among agents with these `masses`."""
    sites = population.mesh.repeated(len(masses) - 1)
    weights = np.abs(masses[:-1]).ravel()
    space = population.model.action_space
    return distance(sites, right, other, weights, space, population.entropy.exploring)


def crowd_distance(right: MeshLaw, other: MeshLaw) -> float:
    """Measure how far the `other` laws [R, size] are from the `right` ones, on any two meshes.

    It compares their means, and their means of bounded functions that show their shapes.
    """
    space = right.space
    mean, variance = (part[:, 0].numpy() for part in right.moments)
    other_mean = other.moments[0][:, 0].numpy()
    errors = []
    for index, axis in enumerate(right.mesh.axes):
        period = space.period_of(index)
        length = min(axis.high - axis.low, 1e300) if index in right.mesh.lines else 1.0
        centre = mean[:, index, None]
        scale = np.hypot(np.sqrt(variance[:, index, None]), _LEAST_SCALE * length)

        def waves(
            law: MeshLaw,
            index: int = index,
            period: float = period,
            centre: Array = centre,
            scale: Array = scale,
        ) -> Array:
            x = law.mesh.axes[index].centres
            x = np.exp(x) if index in space.positive else x
            angles = TURN * x / period if period else 2 * np.arctan((x - centre) / scale)
            return (law.mesh.marginal(law.mass, index) * np.exp(1j * angles)).sum(-1)

        errors.append(np.abs(waves(right) - waves(other)))
        if not period:
            errors.append(
                np.abs(other_mean[:, index] - centre[:, 0]) / np.hypot(scale, centre)[:, 0]
            )
    return float(np.sqrt(np.mean(np.square(errors), 1)).max())
