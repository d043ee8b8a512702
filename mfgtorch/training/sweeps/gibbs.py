"""Gibbs's law π(u) ∝ exp((r + p·b + q·σ²) / λ), on many actions around the best normal law."""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.laws import Bounded, Correlated, Free, Shaped
from mfgtorch.laws.quadrature import cloud, line
from mfgtorch.laws.shaped import normal_scores
from mfgtorch.training.sweeps.choice import Choice, Tables
from mfgtorch.training.sweeps.normal import Normal, product

_MOST_MOVES, _USUAL_MOVES, _MOST_TILTS = 16, 3, 8


class Nodes(NamedTuple):
    """G groups of Q standardised actions. The groups are independent under the law."""

    points: Tensor  # [G Q + 1, k]; the last is 0
    log_volumes: Tensor  # [Q]
    edges: Tensor  # [Q - 1], between the nodes of a line

    @property
    def groups(self) -> int:
        return len(self.points) // len(self.log_volumes)

    @property
    def weights(self) -> Tensor:
        """Those of all `points` under the standard normal law, for a sum over the groups."""
        each = (
            self.log_volumes - 0.5 * self.points[: len(self.log_volumes)].square().sum(-1)
        ).softmax(0)
        return torch.cat([each.repeat(self.groups), each.new_full((1,), 1 - self.groups)])


@cache
def nodes_for(dim: int, coupled: bool, count: int, device: torch.device) -> Nodes:
    """A line of `count` nodes for each coordinate, or if they are `coupled` one cloud for all."""
    if not coupled:
        points, weights = line(count)
    elif dim == 2:
        side, mass = line(25, 9.0)
        points, weights = (
            torch.cartesian_prod(side[:, 0], side[:, 0]),
            torch.outer(mass, mass).flatten(),
        )
    else:
        points, weights = cloud(dim, 1024, 1 + 1 / math.sqrt(dim))
    volumes = weights.log() + 0.5 * (points.square() + math.log(2 * math.pi)).sum(-1)
    edges = normal_scores(weights[:, None])[:, 0]
    if not coupled:
        points = (torch.eye(dim)[:, None] * points).flatten(0, 1)
    return Nodes(*(t.to(device) for t in (torch.cat([points, 0 * points[:1]]), volumes, edges)))


def gibbs(choice: Choice, nodes: Nodes, start: Normal, coupled: bool) -> tuple[Free, Tensor]:
    """The best law and its worth. Coupled coordinates get the normal law with its moments."""
    law, dim = start, start.mean.shape[-1]
    for count in range(_MOST_MOVES):
        factor = law.sd[..., None] * law.root
        u = law.mean + (
            torch.einsum("cnij,qj->qcni", factor, nodes.points)
            if coupled
            else law.sd * nodes.points[:, None, None]
        )
        weights, law = _tilted(choice, nodes, choice.tables(u), law)
        y = nodes.points[:-1]
        shift = torch.tensordot(weights, y, ([0], [0]))
        if coupled:
            second = torch.tensordot(weights, y[:, :, None] * y[:, None], ([0], [0]))
            second = second - shift[..., None] * shift[..., None, :]
            root = torch.linalg.cholesky_ex(second + 1e-4 * torch.eye(dim).to(y)).L
            stretch, factor, move = (
                root.diagonal(dim1=-2, dim2=-1),
                factor @ root,
                (factor @ shift[..., None])[..., 0],
            )
            sd = factor.norm(dim=-1)
            law = law._replace(mean=law.mean + move, sd=sd, root=factor / sd[..., None])
        else:
            stretch = (
                (torch.tensordot(weights, y.square(), ([0], [0])) - shift.square())
                .clamp_min(1e-3)
                .sqrt()
            )
            law = law._replace(mean=law.mean + law.sd * shift, sd=law.sd * stretch)
        # The nodes are accurate only for a law of about the place and the width that they expect.
        astray = ((shift.abs() > 1) | (stretch.log().abs() > 0.4)).any(-1)
        if (choice.weights * astray).sum() <= (
            0.002 if count < _USUAL_MOVES else 0.02
        ) * choice.weights.sum():
            break
    # A state at which the game was defined can only have lost its worth by running away.
    worth = law.worth.nan_to_num(math.inf, math.inf, math.inf)
    law = law._replace(worth=torch.where(start.worth.isfinite(), worth, math.nan))
    if coupled:
        found: Free = Correlated(law.mean, law.sd.square(), Correlated.form_of(law.root))
        if box := choice.dynamics.box:  # the moments that count are those of the action
            actions = box.action(u[:-1])
            mean = (weights[..., None] * actions).sum(0)
            variance = (weights[..., None] * (actions - mean).square()).sum(0)
            found = Bounded(found, box).matching(mean, variance).free
        return found, law.worth
    quantiles = Shaped.quantiles(weights.unflatten(0, (dim, -1)).transpose(0, 1), nodes.edges)
    form = Shaped.form_of(quantiles.movedim(0, -2) / stretch[..., None])
    return Shaped(law.mean, law.sd.square(), form), law.worth


def _tilted(choice: Choice, nodes: Nodes, tables: Tables, law: Normal) -> tuple[Tensor, Normal]:
    """The nodes' weights [G Q, C, n], under the p and q that those weights themselves lead to."""
    heat, groups, slope, bend = choice.temperature, nodes.groups, law.slope, law.bend
    possible = tables.score(slope, bend).isfinite()
    if not possible.all():
        tables = Tables(*(table.nan_to_num(0, 0, 0) for table in tables))
    volumes = torch.where(possible[:-1], nodes.log_volumes.repeat(groups)[:, None, None], -1e300)
    centre, identity = (
        torch.full_like(law.worth, 1 - groups)[None],
        torch.eye(slope.shape[-1]).to(slope),
    )
    for count in range(_MOST_TILTS):
        score = tables.score(slope, bend)[:-1] / heat
        logits = (score + volumes).unflatten(0, (groups, -1))
        top = logits.amax(1, keepdim=True)
        weights = (logits - top).clamp_min(-200).exp()
        total = weights.sum(1, keepdim=True)
        weights = weights / total
        average = tables.average(torch.cat([weights.flatten(0, 1), centre]))
        later = choice.later(average)
        # Newton's step on p. A change in it moves the mean drift by the drift's covariance over λ.
        drift = tables.drift[:-1].unflatten(0, (groups, -1))
        drift = (drift - (weights[..., None] * drift).sum(1, keepdim=True)).flatten(0, 1)
        weights = weights.flatten(0, 1)
        if len(identity) == 1:
            response = (weights[..., None] * drift.square()).sum(0)[..., None] / heat
        else:
            response = torch.einsum("qcni,qcnj->cnij", weights[..., None] * drift, drift) / heat
        feedback = identity - choice.dynamics.delta * product(later.hessian, response)
        diagonal = feedback.diagonal(dim1=-2, dim2=-1)
        feedback = feedback + torch.diag_embed((0.3 - diagonal).clamp_min(0))
        gap = (later.gradient - slope)[..., None]
        turn = gap / feedback if len(identity) == 1 else torch.linalg.solve_ex(feedback, gap).result
        change = (product(turn.mT, product(response, turn))[..., 0, 0] / heat).nan_to_num(0)
        moved = later.bend - bend
        if tables.square.ndim > 1:
            spread = ((tables.square[:-1] - average.square) * moved).sum(-1) / heat
            change = change + (weights * spread.square()).sum(0).nan_to_num(0) / groups
        if (choice.weights * change.clamp_max(1e-2)).sum() < 3e-6 * choice.weights.sum():
            break
        if count < _MOST_TILTS - 1:
            slope = slope + turn[..., 0] * change.clamp_min(1).rsqrt()[..., None]
            bend = bend + moved
    entropy = (top + total.log()).sum((0, 1)) - (weights * score).sum(0)
    entropy = entropy + (law.sd * law.root.diagonal(dim1=-2, dim2=-1)).log().sum(-1)
    worth = average.reward + heat * entropy + later.value
    return weights, law._replace(worth=worth, slope=slope, bend=bend)
