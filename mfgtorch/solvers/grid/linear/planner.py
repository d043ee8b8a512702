"""The transpose of what a planner pays.

Its payments are the derivative of the welfare W by the crowd that agents read, and its prices make
the derivative by them 0. So a slope (ν, π′) by its agents' objectives, and one by that condition,
are a direction in which to move that crowd. The slope by anything else is the derivative of W's
gradient along it.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import Array
from mfgtorch.population import with_slope
from mfgtorch.solvers.grid.flow import Behaviour, Flow
from mfgtorch.solvers.grid.horizon.base import Horizon
from mfgtorch.solvers.grid.linear.agents import AgentsAdjoint
from mfgtorch.solvers.grid.linear.beliefs import Tables, added
from mfgtorch.solvers.grid.linear.lagrangian import Acting, final_rewards, lagrangian
from mfgtorch.solvers.grid.linear.taped import TapedFlow, Tensors, excess_demands


class PlannerAdjoint:
    """Pays the `agents`, whose crowd is made of the `tensors`."""

    def __init__(self, agents: AgentsAdjoint, tensors: Tensors) -> None:
        self.agents = agents
        self.tensors = tensors

    def transposed(self, shift: Tables) -> Tables:
        """Return the slopes by all that the payments read, the next values included."""
        size = float(np.linalg.norm(self.agents.response.whole_metric.of_change(shift)))
        if not size:
            return {}
        step = self.agents.response.nudge / size
        return added(self._slopes(shift, step), self._calm, shares=np.array([1, -1]) / step)

    def market_slopes(self, visits: Array) -> Tables:
        """Return what clearing the markets adds to the value's slopes, for agents with `visits`."""
        flow = self.agents.flow
        return self.agents.gradient(lambda: _markets(flow, torch.from_numpy(visits[:-1])))

    @cached_property
    def _calm(self) -> Tables:
        return self._slopes({}, 0.0)

    def _slopes(self, shift: Tables, step: float) -> Tables:
        """Return W's gradient, where its agents read a crowd that has moved a `step`."""
        agents = self.agents
        response = agents.response
        horizon = response.belief.moved(shift, step).faced_in(response.mdp)[agents.name]

        def welfare() -> Tensor:
            moved = {
                key: each + step * torch.tensor(shift[key]) if key in shift else each
                for key, each in self.tensors.items()
            }
            return self._welfare(horizon, _MovedFlow(horizon.flow, moved, agents.flow))

        laws = agents.flow.behaviour.laws
        kernels = [
            horizon.step(own.rows).kernel(Behaviour(laws.among(sites)))
            for own, sites in agents.parts()
        ]
        reached = agents.pushed(kernels, agents.flow.masses[:-1])
        by_values = {(agents.name, "next_values"): agents.model.discount_factor * reached}
        return agents.gradient(welfare) | by_values

    def _welfare(self, horizon: Horizon, read: TapedFlow) -> Tensor:
        agents = self.agents
        own = agents.flow
        acting = own.acting_masses
        total = _markets(read, acting)
        for part, sites in agents.parts():
            rows = part.rows
            step = horizon.step(rows)
            nodes = own.nodes[0][:, rows], own.nodes[1][:, rows]
            behaviour = own.behaviour.among(sites)
            play = Acting(acting[rows], behaviour, agents.next_values[rows], nodes=nodes)
            total = total + lagrangian(step, read, play)
        if agents.model.stationary:
            return total
        return total + final_rewards(step, read, own.tensors["masses"][-1])


class _MovedFlow(TapedFlow):
    """A flow near that of some agents' `own`. The agents who have been added to it stay fixed."""

    def __init__(self, plain: Flow, tensors: Tensors, own: TapedFlow) -> None:
        super().__init__(plain, tensors)
        self.own = own

    @cached_property
    def joint(self) -> tuple[Tensor, Tensor]:
        u, masses = self.own.joint
        moved = self.nodes[0].detach(), (self.nodes[1] * self.acting_masses).detach()
        if self.model.action_space.choices:
            return u, with_slope(moved[1], masses)
        return torch.cat([u, u.detach(), moved[0]]), torch.cat([masses, -masses.detach(), moved[1]])


def _markets(flow: TapedFlow, weights: Tensor) -> Tensor:
    """Return the multipliers' term of the Lagrangian, for agents with these `weights`."""
    if flow.multipliers is None:
        return torch.zeros(())
    terms = (flow.multipliers * excess_demands(flow)).sum(1)
    return flow.model.delta * weights.sum(1) @ terms
