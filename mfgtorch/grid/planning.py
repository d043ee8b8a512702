"""A planner's tolls at the cells of a mesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from mfgtorch.grid.actions import mapped
from mfgtorch.grid.crowd import GridCrowd, as_states
from mfgtorch.grid.decision import Laws
from mfgtorch.grid.flow import Flow
from mfgtorch.grid.stage import Move, Stage
from mfgtorch.laws import Box
from mfgtorch.simulation.externality import Payoff, check_smooth, toll_of
from mfgtorch.simulation.welfare import Agents, FinalWelfare, Welfare
from mfgtorch.values.mesh import Array, Index, Mesh, product
from mfgtorch.values.potential import potential
from mfgtorch.values.transition import Surface

_FAINT = 1e-12  # a mass that is left out
_CHECKED = 4  # steps


@dataclass(frozen=True)
class Planning:
    """In `flow`, whose agents have the moments of `laws`, and the shapes of any `shapes`.

    If `checked`, some derivatives are compared with differences.
    """

    flow: Flow
    laws: Sequence[Laws]
    shapes: Sequence[Laws]
    checked: bool

    def final(self) -> Array:
        """What the terminal reward gains."""
        return self._tables(self._final(), self.flow.crowds[-1])[0]

    def toll(self, stage: Stage, later: Surface) -> Array:
        """For `stage`, after which a landing is worth `later`."""
        dynamics, step, crowd = stage.dynamics, stage.step, stage.crowd
        cells, agents = _occupied(crowd.mesh, crowd.mass)
        x, law = crowd.mesh.points[:, cells], self.laws[step].among(cells)
        u, weights = _nodes(
            law, self.shapes[step].among(cells) if self.shapes else None, dynamics.box
        )
        move = law.move
        if dynamics.sampled:
            free = mapped(dynamics.box.free, u) if dynamics.box else u
            move = Move.of(weights, *stage.tables(x, free)[1:])
        _, slope, hessian = later.jet(*move.landing(x, dynamics.delta))
        bend = 0.5 * (hessian.reshape(4, -1) if dynamics.covariance.full else hessian.diagonal().T)
        p, q = (as_states(part).view(-1, 1, len(cells), len(part)) for part in (slope, bend))
        landed, ground = None, self.flow.grounds[step]
        if dynamics.walls.leaky:
            landed = _occupied(ground.wide, ground.landed(self.laws[step].move, crowd.mass))[1]
        final = self._final() if step == len(self.laws) - 1 else None
        actions = torch.from_numpy(u.transpose(1, 2, 0).copy())[:, None]
        given = (actions, torch.from_numpy(weights)[:, None], p, q, landed, final)
        return self._tables(Welfare(dynamics, agents, *given), crowd)

    def _final(self) -> FinalWelfare:
        crowd = self.flow.crowds[-1]
        return FinalWelfare(self.flow.dynamics, _occupied(crowd.mesh, crowd.mass)[1], crowd)

    def _tables(self, payoff: Payoff, crowd: GridCrowd) -> Array:
        left = len(self.laws) - crowd.step
        if self.checked and (left < 2 or not left % -(-len(self.laws) // _CHECKED)):
            check_smooth(payoff, crowd)
        x, integrator = as_states(crowd.mesh.points), partial(potential, crowd.period)
        level, slope, curve = toll_of(payoff, crowd, x, integrator, acting=left > 0)
        return torch.cat([level[..., None], slope, curve], -1)[0].numpy().T


def _occupied(mesh: Mesh, mass: Array) -> tuple[Index, Agents]:
    cells = np.flatnonzero(np.abs(mass) > _FAINT)
    return cells, Agents(as_states(mesh.points[:, cells]), torch.from_numpy(mass[cells])[None])


def _nodes(law: Laws, shape: Laws | None, box: Box | None) -> tuple[Array, Array]:
    """Actions [k, Q, n] and their weights [Q, n], with the moments of `law`."""
    dim, count = law.mean.shape
    if shape is None:
        line, marginal = np.polynomial.hermite_e.hermegauss(5)
        y = np.broadcast_to(line[:, None], (dim, len(line), count))
        marginals = np.broadcast_to((marginal / marginal.sum())[:, None], y.shape)
    else:
        line, marginals = np.linspace(0, 1, shape.marginals.shape[1]), shape.marginals
        y = shape.low[:, None] + (shape.high - shape.low)[:, None] * line[:, None]
        y = (mapped(box.action, y) if box else y) - shape.action[:, None]
        y = y / np.sqrt(shape.spread)[:, None]
    index = np.arange(dim)[:, None], product([np.arange(len(line), dtype=float)] * dim).astype(int)
    y, weights = y[index], marginals[index].prod(0)
    if dim == 2 and shape is not None:
        tie = (shape.covariance / np.sqrt(shape.variance.prod(0))).clip(-1, 1)
        y[1] = tie * y[0] + np.sqrt(1 - tie**2) * y[1]
    u = law.action[:, None] + np.sqrt(law.spread)[:, None] * y
    return mapped(box.clamp, u) if box else u, weights
