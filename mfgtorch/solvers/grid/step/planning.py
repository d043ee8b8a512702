"""The externalities that a planner pays, at the cells of a mesh.

`bellman.externality` derives them. They read the continuation value, so a planner's steps are taken
one at a time.
"""

from typing import TYPE_CHECKING

import numpy as np
import torch

from mfgtorch.approximation import Jet, MeshFunction, TabulatedValue
from mfgtorch.arrays import Array, Index, as_states
from mfgtorch.bellman import BellmanProblem, FinalWelfare, WeightedStates, Welfare, externality_of
from mfgtorch.solvers.grid.laws import allowed_at
from mfgtorch.solvers.grid.search.problem import StepProblem, Term
from mfgtorch.solvers.grid.step.arrival import MeshContinuation
from mfgtorch.solvers.grid.step.integrands import Sites
from mfgtorch.solvers.grid.step.moves import Move

if TYPE_CHECKING:
    from mfgtorch.solvers.grid.step.mesh_step import MeshStep

_FAINT = 1e-12  # a mass that is left out


class _LandingValue(MeshFunction):
    """One step's `continuation`, as a function of where the Euler step and any event have led."""

    def __init__(self, continuation: MeshContinuation) -> None:
        self.mesh = continuation.population.mesh
        self.continuation = continuation.without_events

    def _jet_on_lines(self, mean: Array, variance: Array, layer: Index) -> Jet[Array]:
        move = Move(
            np.ones((1, 1, 1)), mean[:, None, None], variance[:, None, None], layer[None, None]
        )
        return self.continuation.jet(move)


def externality(problem: StepProblem, verify: bool) -> Term:
    """Return each agent's effect on all others in the one step of `problem`.

    With `verify`, some derivatives are compared with differences.
    """
    step = problem.step
    model = step.model
    flow = step.flow
    row = step.rows.start
    behaviour = flow.behaviour.among(flow.sites(step.rows))
    mass = flow.law.mass[row]
    cells = np.flatnonzero(np.abs(mass) > _FAINT)
    nodes = behaviour.laws.among(cells).nodes(allowed_at(step.space_at(step.sites), cells))

    landed = None
    if model.has_exits:
        kernel = step.kernel(behaviour)
        padded = kernel.walls.padded
        landed = _occupied(padded.points, padded.unlayered(kernel.landed(0, mass)))
    is_last = row == len(flow.steps) - 1 and not model.stationary

    crowd = flow.crowd(row)
    blur = torch.zeros(step.mesh.dim, dtype=torch.float64)
    value = TabulatedValue(step.mesh, _LandingValue(problem.continuation), blur)
    x = as_states(step.mesh.points[:, cells])
    members = BellmanProblem(model, crowd, x, torch.from_numpy(mass[cells])[None], value, 0.0)
    welfare = Welfare.of(members, *nodes.as_tensors(), landed, _final(step) if is_last else None)
    points = as_states(step.mesh.points)
    effect = externality_of(welfare, crowd, points, model, verify)

    def term(sites: Sites, v: Array, u: Array) -> Array:
        index = torch.from_numpy(sites.index)
        actions = torch.from_numpy(np.array(u)).permute(1, 2, 0)[:, None]
        return effect.among(index)(points[:, index], actions, actions)[:, 0].numpy()

    return term


def terminal_externality(step: "MeshStep", verify: bool) -> Array:
    """Return each agent's effect on all others' terminal rewards."""
    final = _final(step)
    effect = externality_of(final, final.crowd, as_states(step.mesh.points), step.model, verify)
    return effect.level[0].numpy()


def _final(step: "MeshStep") -> FinalWelfare:
    flow = step.flow
    agents = _occupied(flow.law.states, flow.law.mass[-1])
    return FinalWelfare(step.model, agents, flow.crowd(len(flow.steps)))


def _occupied(points: Array, mass: Array) -> WeightedStates:
    cells = np.flatnonzero(np.abs(mass) > _FAINT)
    return WeightedStates(as_states(points[:, cells]), torch.from_numpy(mass[cells])[None])
