"""The externalities that a planner pays, at the cells of a mesh.

`bellman.externality` derives them. They read the continuation value, so a planner's steps are taken
one at a time.

With markets the planner chooses the prices too, but they must clear (Dávila, Hong, Krusell and
Ríos-Rull, 2012). So each step's Lagrangian adds η·Z to the welfare, with the excess demand Z and a
multiplier η for each market. Its derivative by the prices is 0 at the optimum.
"""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from mfgtorch.approximation import Jet, MeshFunction, TabulatedValue
from mfgtorch.arrays import Array, Index, as_array, as_states
from mfgtorch.bellman import (
    BellmanProblem,
    Externality,
    FinalWelfare,
    WeightedStates,
    Welfare,
    externality_of,
    slope_by_price,
)
from mfgtorch.population import Crowd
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


class Lagrangian:
    """The planner's objective in the one step of `problem`, as a function of the crowd."""

    def __init__(self, problem: StepProblem) -> None:
        step = problem.step
        flow = step.flow
        row = step.rows.start
        self.model = model = step.model
        self.time = flow.times[row]
        self.crowd = flow.crowd(row)
        self.multipliers = None if flow.multipliers is None else flow.multipliers[row]
        self.points = as_states(step.mesh.points)
        self._own_effect: Externality | None = None

        behaviour = flow.behaviour.among(flow.sites(step.rows))
        mass = flow.actors[row]
        self.cells = cells = np.flatnonzero(np.abs(mass) > _FAINT)
        nodes = behaviour.laws.among(cells).nodes(allowed_at(step.space_at(step.sites), cells))
        landed = None
        if model.has_exits:
            kernel = step.kernel(behaviour)
            padded = kernel.walls.padded
            landed = _occupied(padded.points, padded.unlayered(kernel.landed(0, mass)))
        is_last = row == len(flow.steps) - 1 and not model.stationary

        blur = torch.zeros(step.mesh.dim, dtype=torch.float64)
        value = TabulatedValue(step.mesh, _LandingValue(problem.continuation), blur)
        shares = torch.from_numpy(mass[cells])[None]
        members = BellmanProblem(
            model, self.crowd, self.points[:, cells], shares, value, float(problem.temperature)
        )
        self.welfare = Welfare.of(
            members, *nodes.as_tensors(), landed, _final(step) if is_last else None
        )
        if model.calls.varying_bounds:
            self._own_effect = self.externality(False).among(torch.from_numpy(cells))

    def __call__(self, crowd: Crowd) -> Tensor:
        welfare = self.welfare
        total = welfare(crowd)
        if self.multipliers is not None:
            total = total + self.multipliers @ self.model.calls.excess_demand(
                self.time, crowd, taped=True
            )
        if self._own_effect:  # an action that its bound moves has an effect on others too
            u = welfare.actions_in(crowd)[0]
            effects = self._own_effect(self.points[:, self.cells], u, u)
            total = total + welfare.agents.mean((welfare.weights * effects).sum(0))
        return total

    def externality(self, verify: bool) -> Externality:
        """Differentiate it by the crowd. With `verify`, compare some of that with differences."""
        return externality_of(self, self.crowd, self.points, self.model, verify)

    def by_prices(self) -> Array:
        """Differentiate it by the prices, [p]."""
        return as_array(slope_by_price(self, self.crowd))


def externality(problem: StepProblem, verify: bool) -> Term:
    """Return each agent's effect on all others in the one step of `problem`."""
    lagrangian = Lagrangian(problem)
    effect = lagrangian.externality(verify)

    def term(sites: Sites, v: Array, u: Array) -> Array:
        index = torch.from_numpy(sites.index)
        actions = torch.from_numpy(np.array(u)).permute(1, 2, 0)[:, None]
        return effect.among(index)(lagrangian.points[:, index], actions, actions)[:, 0].numpy()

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
