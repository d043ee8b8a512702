"""The externalities that a planner pays, at the cells of a mesh."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mfgtorch.approximation import Mesh
from mfgtorch.arrays import Array, Index, as_states
from mfgtorch.bellman import (
    Externality,
    FinalWelfare,
    RewardTerm,
    SocialPayoff,
    WeightedStates,
    Welfare,
    externality_of,
)
from mfgtorch.population import PairFunction
from mfgtorch.solvers.grid.backup import GridReward
from mfgtorch.solvers.grid.crowd import GridCrowd
from mfgtorch.solvers.grid.flow import Flow
from mfgtorch.solvers.grid.laws import CellLaws, action_nodes, as_tensors
from mfgtorch.solvers.grid.problem import GridProblem

_FAINT = 1e-12  # a mass that is left out


@dataclass(frozen=True)
class _MeshExternality(RewardTerm):
    """An `Externality` that is interpolated from its `tables` [1 + 2k, size]."""

    mesh: Mesh
    tables: Array
    effects: tuple[PairFunction, ...]

    def __call__(self, x: Tensor, v: Tensor, u: Tensor) -> Tensor:
        here = as_states(self.mesh.at(self.tables, x[0].numpy().T))
        slope, curve = here[..., 1:].chunk(2, -1)
        return Externality(here[..., 0], slope, curve, self.effects)(x, v, u)


@dataclass(frozen=True)
class GridPlanner(GridReward):
    """Pays each agent its effect on `flow`, which has the moments of `laws` and any `shapes`.

    With `check`, some derivatives are compared with differences.
    """

    flow: Flow
    laws: Sequence[CellLaws]
    shapes: Sequence[CellLaws]
    check: bool

    def terminal(self) -> Array:
        return self._externality(self._final(), self.flow.crowds[-1]).tables[0]

    def term(self, problem: GridProblem) -> RewardTerm:
        model, crowd, step = problem.model, problem.crowd, problem.crowd.step
        cells, shape = (
            _occupied(crowd.states, crowd.mass)[0],
            self.shapes[step] if self.shapes else None,
        )
        nodes = action_nodes(self.laws[step].moments, shape, model.action_space, cells)
        landed, transition = None, self.flow.transitions[step]
        if model.has_exits:
            mass = transition.land(self.flow.moves[step], crowd.mass)
            landed = _occupied(transition.padded.points, mass)[1]
        final = self._final() if step == len(self.laws) - 1 else None
        members = problem.general(crowd.mesh.points[:, cells], crowd.mass[cells])
        return self._externality(Welfare.of(members, *as_tensors(nodes), landed, final), crowd)

    def _final(self) -> FinalWelfare:
        crowd = self.flow.crowds[-1]
        return FinalWelfare(self.flow.model, _occupied(crowd.states, crowd.mass)[1], crowd)

    def _externality(self, payoff: SocialPayoff, crowd: GridCrowd) -> _MeshExternality:
        x = as_states(crowd.mesh.points)
        effect = externality_of(payoff, crowd, x, self.flow.model, self.check)
        tables = torch.cat([effect.level[..., None], effect.slope, effect.curve], -1)[0].numpy().T
        return _MeshExternality(crowd.mesh, tables, effect.effects)


def _occupied(points: Array, mass: Array) -> tuple[Index, WeightedStates]:
    cells = np.flatnonzero(np.abs(mass) > _FAINT)
    return cells, WeightedStates(as_states(points[:, cells]), torch.from_numpy(mass[cells])[None])
