"""Any policy on a mesh: the flow that it induces, and what it earns at each cell."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgtorch.entropy import Entropy
from mfgtorch.grid.actions import Moments
from mfgtorch.grid.crowd import as_states
from mfgtorch.grid.decision import Laws
from mfgtorch.grid.flow import Flow
from mfgtorch.grid.response import Bonus, tabulated
from mfgtorch.grid.stage import Move, Stage, chunks
from mfgtorch.grid.windows import DEPTH
from mfgtorch.laws import Free, Shaped, among, unbounded
from mfgtorch.policies import Policy
from mfgtorch.simulation.dynamics import Dynamics
from mfgtorch.values.mesh import Array, Mesh, product


class Play(NamedTuple):
    """All agents follow the policy. The `reward` of each of `laws` includes the entropy's."""

    flow: Flow
    laws: list[Laws]
    bonuses: list[Bonus]  # the cross-entropy's reward for an action, if there is one


def played(
    dynamics: Dynamics, entropy: Entropy, policy: Policy, mesh: Mesh, start: Array, nodes: int
) -> Play:
    """From the mass `start`, with `nodes` actions along each coordinate."""
    x, flow, laws, bonuses = as_states(mesh.points), Flow(dynamics, mesh, start), [], []
    for step in range(dynamics.game.N):
        whole = policy(step, x, flow.crowds[-1])
        law = unbounded(whole)
        moments = Moments(*(part[0].numpy().T for part in (*law, *whole)))
        flow.decide(moments)
        stage, dim = (
            Stage(dynamics, step, flow.crowds[-1], stretch=entropy.total),
            len(moments.mean),
        )
        if entropy.lambda_ce:
            surprise = partial(_surprise, law, entropy.lambda_ce * stage.crowd.mass)
            bonuses.append(tabulated(stage.crowd, nodes, surprise))
            stage = replace(stage, bonus=bonuses[-1])
        count = nodes if not isinstance(law, Shaped) else max(nodes, 129 if dim == 1 else 21)
        parts = [
            _averages(stage, mesh.points[:, part], among(law, part), count)
            for part in chunks(mesh.size, count**dim)
        ]
        reward, *move = (np.concatenate(arrays, -1) for arrays in zip(*parts, strict=True))
        reward += entropy.lambda_se * law.entropy()[0].numpy()
        laws.append(Laws.near(moments, Move(*move))._replace(reward=reward))
        flow.move(laws[-1].move)
    return Play(flow, laws, bonuses)


def _averages(stage: Stage, x: Array, law: Free, count: int) -> tuple[Array, ...]:
    """∫rπ and the `Move`, by the trapezoid rule, with the nodes set to the law's own moments."""
    z = product([np.linspace(-DEPTH, DEPTH, count)] * law.mean.shape[-1])
    weights = np.exp(-0.5 * (z**2).sum(0))
    weights /= weights.sum()
    shape = law.with_moments(torch.zeros_like(law.mean), torch.ones_like(law.mean))
    y = _by_coordinate(shape.at(as_states(z)[0, :, None, None]))
    y = y - (weights @ y)[:, None]
    y /= np.sqrt(weights @ y**2)[:, None]
    u = _by_coordinate(law.mean[None]) + _by_coordinate(law.variance.sqrt()[None]) * y
    tables, each = stage.tables(x, u), np.broadcast_to(weights[:, None], u.shape[1:])
    if stage.dynamics.sampled:
        move = Move.of(each, tables.drift, tables.square)
    else:
        move = Move.single(*tables.average(each))
    return weights @ tables.reward, *move


def _by_coordinate(actions: Tensor) -> Array:
    """[Q, 1, n, k] → [k, Q, n]."""
    return actions[:, 0].permute(2, 0, 1).numpy()


def _surprise(law: Free, mass: Array, u: Array) -> Array:
    """-ln π(u), summed over the cells with the weights `mass`."""
    cells = torch.from_numpy(np.flatnonzero(np.abs(mass) > 1e-12 * mass.max()))
    law, mass = among(law, cells), mass[cells]
    actions = as_states(u)[0, :, None, None]
    parts = (law.log_prob(actions[part])[:, 0] for part in chunks(len(actions), len(cells)))
    return -np.concatenate([part.numpy() @ mass for part in parts])
