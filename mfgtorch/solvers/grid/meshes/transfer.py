"""Carries decisions and masses from one mesh to another."""

import numpy as np

from mfgtorch.approximation import Mesh, MeshTables, edges_of
from mfgtorch.arrays import Array
from mfgtorch.model import Model
from mfgtorch.solvers.grid.flow import Behaviour
from mfgtorch.solvers.grid.step.base import Decision

_SWING = 1e-3


def carried_behaviour(model: Model, behaviour: Behaviour, old: Mesh, new: Mesh) -> Behaviour:
    """Interpolate what agents do in all steps."""
    if old == new:
        return behaviour
    steps = behaviour.laws.action.shape[1] // old.size
    old, new = (mesh.repeated(steps) for mesh in (old, new))
    laws = behaviour.laws.resampled(old, new, model.action_space)
    if behaviour.motion is None:
        return Behaviour(laws)
    motion = old.resampled(behaviour.motion, new)
    lines = len(new.lines)
    motion[lines : 2 * lines] = motion[lines : 2 * lines].clip(0)
    return Behaviour(laws, motion)


def carried_decision(model: Model, decision: Decision, old: Mesh, new: Mesh) -> Decision:
    """Interpolate a decision, for a search to start from."""
    if old == new:
        return decision
    laws, motion = carried_behaviour(model, decision.behaviour, old, new)
    assert motion is not None
    values: Array = decision.value.reshape(-1, old.size)
    if model.stationary and new.reaches_beyond(old):  # no backward pass will find those beyond
        values = MeshTables(old, values).at(0, new.points)
    else:
        values = old.resampled(values, new).ravel()
    faults = decision.faults.reshape(-1, old.size)[:, old.nearest_cells(new)].ravel()
    return Decision(laws, values, motion, faults, np.zeros(len(faults)))


def carried_masses(masses: Array, old: Mesh, new: Mesh) -> Array:
    """Share out the `masses` [R, size] between other cells. Each row keeps its total."""
    if old == new:
        return masses
    moved = old.resampled(masses, new)
    # Cubics keep a smooth density smooth, but they swing beside an atom or a jump.
    has_atoms = any(any(axis.centred) for axis in old.axes)
    if new != old.finer() or has_atoms or moved.min() < -_SWING * moved.max():
        moved = MeshTables(old, masses).rebinned([edges_of(axis) for axis in new.axes])
        moved = moved.reshape(len(masses), -1)
    return moved * (masses.sum(1) / (moved.sum(1) + 1e-300))[:, None]
