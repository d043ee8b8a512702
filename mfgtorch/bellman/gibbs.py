"""Gibbs's law π(u) ∝ exp((r + p·b + q·σ²) / λ), on many actions around the best normal law."""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.arrays import matmul
from mfgtorch.bellman.hamiltonian import Integrands
from mfgtorch.bellman.newton import NormalLaws
from mfgtorch.bellman.problem import BellmanProblem
from mfgtorch.spaces import Correlated, FreeLaw, Shaped, cloud_rule, gibbs, line_rule, normal_scores

_MOST_MOVES, _USUAL_MOVES = 16, 3  # of the nodes; after the second, more states may stay astray
_MOST_COSTATE_STEPS = 8


class ActionNodes(NamedTuple):
    """G groups of Q standardised actions. The groups are independent under the law."""

    points: Tensor  # [G Q + 1, k]; the last is 0
    log_volumes: Tensor  # [Q]
    edges: Tensor  # [Q - 1], between the nodes of a line

    @property
    def groups(self) -> int:
        return len(self.points) // len(self.log_volumes)

    @property
    def weights(self) -> Tensor:
        """The weights of all `points` under the standard normal law, summed over the groups."""
        each = (
            self.log_volumes - 0.5 * self.points[: len(self.log_volumes)].square().sum(-1)
        ).softmax(0)
        return torch.cat([each.repeat(self.groups), each.new_full((1,), 1 - self.groups)])


@cache
def action_nodes(dim: int, coupled: bool, count: int, device: torch.device) -> ActionNodes:
    """Place `count` nodes on each coordinate, or if those are `coupled` a cloud for all."""
    if not coupled:
        points, weights = line_rule(count)
    elif dim == 2:
        side, mass = line_rule(25, 9.0)
        points = torch.cartesian_prod(side[:, 0], side[:, 0])
        weights = torch.outer(mass, mass).flatten()
    else:
        points, weights = cloud_rule(dim, 1024, 1 + 1 / math.sqrt(dim))
    volumes = weights.log() + 0.5 * (points.square() + math.log(2 * math.pi)).sum(-1)
    edges = normal_scores(weights[:, None])[:, 0]
    if not coupled:
        points = (torch.eye(dim)[:, None] * points).flatten(0, 1)
    return ActionNodes(
        *(t.to(device) for t in (torch.cat([points, 0 * points[:1]]), volumes, edges))
    )


def gibbs_law(
    problem: BellmanProblem, nodes: ActionNodes, start: NormalLaws, coupled: bool
) -> tuple[FreeLaw, Tensor]:
    """Return the best laws and their objective. Coupled coordinates get a normal law."""
    law, dim = start, start.mean.shape[-1]
    for count in range(_MOST_MOVES):
        factor = law.sd[..., None] * law.root
        u = law.mean + (
            torch.einsum("cnij,qj->qcni", factor, nodes.points)
            if coupled
            else law.sd * nodes.points[:, None, None]
        )
        weights, law = _consistent_weights(problem, nodes, problem.integrands(u), law)
        y = nodes.points[:-1]
        shift = torch.tensordot(weights, y, ([0], [0]))
        if coupled:
            second = torch.tensordot(weights, y[:, :, None] * y[:, None], ([0], [0]))
            second = second - shift[..., None] * shift[..., None, :]
            root = torch.linalg.cholesky_ex(second + 1e-4 * torch.eye(dim).to(y)).L
            stretch, move = root.diagonal(dim1=-2, dim2=-1), (factor @ shift[..., None])[..., 0]
            factor = factor @ root
            sd = factor.norm(dim=-1)
            law = law._replace(mean=law.mean + move, sd=sd, root=factor / sd[..., None])
        else:
            second = torch.tensordot(weights, y.square(), ([0], [0])) - shift.square()
            stretch = second.clamp_min(1e-3).sqrt()
            law = law._replace(mean=law.mean + law.sd * shift, sd=law.sd * stretch)
        # The nodes are accurate only for a law of about the place and the width that they expect.
        astray = ((shift.abs() > 1) | (stretch.log().abs() > 0.4)).any(-1)
        allowed = 0.002 if count < _USUAL_MOVES else 0.02
        if (problem.weights * astray).sum() <= allowed * problem.weights.sum():
            break
    # A state at which the game was defined can only have lost its objective by running away.
    objective = law.objective.nan_to_num(math.inf, math.inf, math.inf)
    law = law._replace(objective=torch.where(start.objective.isfinite(), objective, math.nan))
    if coupled:
        # The moments that count are those of the action.
        space = problem.action_space
        actions = space.action(u[:-1])
        mean = (weights[..., None] * actions).sum(0)
        variance = (weights[..., None] * (actions - mean).square()).sum(0)
        normal = Correlated(law.mean, law.sd.square(), Correlated.form_of(law.root))
        return space.match(normal, mean, variance) if space.box else normal, law.objective
    quantiles = Shaped.quantiles(weights.unflatten(0, (dim, -1)).transpose(0, 1), nodes.edges)
    form = Shaped.form_of(quantiles.movedim(0, -2) / stretch[..., None])
    return Shaped(law.mean, law.sd.square(), form), law.objective


def _consistent_weights(
    problem: BellmanProblem, nodes: ActionNodes, table: Integrands, law: NormalLaws
) -> tuple[Tensor, NormalLaws]:
    """Find the nodes' weights [G Q, C, n] under the costates that those weights lead to."""
    temperature, groups, p, q = problem.temperature, nodes.groups, law.p, law.q
    possible = table.hamiltonian(p, q).isfinite()
    if not possible.all():
        table = Integrands(*(part.nan_to_num(0, 0, 0) for part in table))
    volumes = torch.where(possible[:-1], nodes.log_volumes.repeat(groups)[:, None, None], -1e300)
    centre = torch.full_like(law.objective, 1 - groups)[None]
    identity = torch.eye(p.shape[-1]).to(p)
    for count in range(_MOST_COSTATE_STEPS):
        scores = table.hamiltonian(p, q)[:-1] / temperature + volumes
        discrete = gibbs(scores.unflatten(0, (groups, -1)).transpose(0, 1))
        weights = discrete.weights.transpose(0, 1)
        mean = table.average(torch.cat([weights.flatten(0, 1), centre]))
        continuation = problem.continuation(mean)

        # Newton's step on p. A change in it moves the mean drift by the drift's covariance over λ.
        drift = table.drift[:-1].unflatten(0, (groups, -1))
        drift = (drift - (weights[..., None] * drift).sum(1, keepdim=True)).flatten(0, 1)
        weights = weights.flatten(0, 1)
        if len(identity) == 1:
            response = (weights[..., None] * drift.square()).sum(0)[..., None] / temperature
        else:
            weighted = weights[..., None] * drift
            response = torch.einsum("qcni,qcnj->cnij", weighted, drift) / temperature
        feedback = identity - problem.model.delta * matmul(continuation.hessian, response)
        diagonal = feedback.diagonal(dim1=-2, dim2=-1)
        feedback = feedback + torch.diag_embed((0.3 - diagonal).clamp_min(0))
        gap = (continuation.p - p)[..., None]
        step = gap / feedback if len(identity) == 1 else torch.linalg.solve_ex(feedback, gap).result
        change = (matmul(step.mT, matmul(response, step))[..., 0, 0] / temperature).nan_to_num(0)
        q_step = continuation.q - q
        if table.sigma_sq.ndim > 1:
            spread = ((table.sigma_sq[:-1] - mean.sigma_sq) * q_step).sum(-1) / temperature
            change = change + (weights * spread.square()).sum(0).nan_to_num(0) / groups
        if (problem.weights * change.clamp_max(1e-2)).sum() < 3e-6 * problem.weights.sum():
            break
        if count < _MOST_COSTATE_STEPS - 1:
            p, q = p + step[..., 0] * change.clamp_min(1).rsqrt()[..., None], q + q_step
    mean_volume = torch.tensordot(nodes.log_volumes.repeat(groups), weights, 1)
    entropy = discrete.entropy.sum(0) + mean_volume
    entropy = entropy + (law.sd * law.root.diagonal(dim1=-2, dim2=-1)).log().sum(-1)
    objective = mean.reward + temperature * entropy + continuation.value
    return weights, law._replace(objective=objective, p=p, q=q)
