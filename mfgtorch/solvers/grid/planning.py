"""The externalities that a planner pays, at the cells of a mesh."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mfgtorch.approximation import Mesh, cartesian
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
from mfgtorch.model import Move
from mfgtorch.solvers.grid.backup import GridReward
from mfgtorch.solvers.grid.crowd import GridCrowd
from mfgtorch.solvers.grid.flow import Flow
from mfgtorch.solvers.grid.laws import CellLaws, mapped
from mfgtorch.solvers.grid.problem import GridProblem
from mfgtorch.spaces import ActionSpace

_FAINT = 1e-12  # a mass that is left out


@dataclass(frozen=True)
class _MeshExternality(RewardTerm):
    """An `Externality` that is interpolated from its `tables` [1 + 2k, size]."""

    mesh: Mesh
    tables: Array

    def __call__(self, x: Tensor, v: Tensor, u: Tensor) -> Tensor:
        here = as_states(np.stack([self.mesh.at(table, x[0].numpy().T) for table in self.tables]))
        return Externality(here[..., 0], *here[..., 1:].chunk(2, -1))(x, v, u)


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
        return self._tables(self._final(), self.flow.crowds[-1])[0]

    def term(self, problem: GridProblem) -> RewardTerm:
        model, crowd, step = problem.model, problem.crowd, problem.crowd.step
        cells, agents = _occupied(crowd.mesh, crowd.mass)
        x = crowd.mesh.points[:, cells]
        law = self.laws[step].among(cells)
        space = model.action_space
        u, weights = _nodes(law, self.shapes[step].among(cells) if self.shapes else None, space)
        move = law.move
        if model.sampled:
            move = Move.of(weights, *problem.integrands(x, mapped(space.free, u))[1:])
        _, slope, hessian = problem.value.jet(*move.landing(x, model.delta))
        half = 0.5 * (hessian.reshape(4, -1) if model.covariance.full else hessian.diagonal().T)
        p, q = (as_states(part).view(-1, 1, len(cells), len(part)) for part in (slope, half))
        landed, transition = None, self.flow.transitions[step]
        if model.has_exits:
            mass = transition.land(self.laws[step].move, crowd.mass)
            landed = _occupied(transition.padded, mass)[1]
        final = self._final() if step == len(self.laws) - 1 else None
        actions = torch.from_numpy(u.transpose(1, 2, 0).copy())[:, None]
        shares = torch.from_numpy(weights)[:, None]
        welfare = Welfare(model, agents, actions, shares, p, q, landed, final)
        return _MeshExternality(crowd.mesh, self._tables(welfare, crowd))

    def _final(self) -> FinalWelfare:
        crowd = self.flow.crowds[-1]
        return FinalWelfare(self.flow.model, _occupied(crowd.mesh, crowd.mass)[1], crowd)

    def _tables(self, payoff: SocialPayoff, crowd: GridCrowd) -> Array:
        x = as_states(crowd.mesh.points)
        effect = externality_of(payoff, crowd, x, len(self.laws), self.check)
        return torch.cat([effect.level[..., None], effect.slope, effect.curve], -1)[0].numpy().T


def _occupied(mesh: Mesh, mass: Array) -> tuple[Index, WeightedStates]:
    cells = np.flatnonzero(np.abs(mass) > _FAINT)
    return cells, WeightedStates(
        as_states(mesh.points[:, cells]), torch.from_numpy(mass[cells])[None]
    )


def _nodes(law: CellLaws, shape: CellLaws | None, space: ActionSpace) -> tuple[Array, Array]:
    """Return actions [k, Q, n] and their weights [Q, n], with the moments of `law`."""
    dim, count = law.mean.shape
    if shape is None:
        line, marginal = np.polynomial.hermite_e.hermegauss(5)
        y = np.broadcast_to(line[:, None], (dim, len(line), count))
        marginals = np.broadcast_to((marginal / marginal.sum())[:, None], y.shape)
    else:
        line, marginals = np.linspace(0, 1, shape.marginals.shape[1]), shape.marginals
        y = shape.low[:, None] + (shape.high - shape.low)[:, None] * line[:, None]
        y = mapped(space.action, y) - shape.action[:, None]
        y = y / np.sqrt(shape.spread)[:, None]
    index = (
        np.arange(dim)[:, None],
        cartesian([np.arange(len(line), dtype=float)] * dim).astype(int),
    )
    y, weights = y[index], marginals[index].prod(0)
    if dim == 2 and shape is not None:
        correlation = (shape.covariance / np.sqrt(shape.variance.prod(0))).clip(-1, 1)
        y[1] = correlation * y[0] + np.sqrt(1 - correlation**2) * y[1]
    u = law.action[:, None] + np.sqrt(law.spread)[:, None] * y
    return mapped(space.clamp, u), weights
