"""The best action law at each sampled state, by the cheapest method that is right for the game."""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.laws import Correlated, Free, Gaussian, Profile, Shaped, among, joined
from mfgtorch.laws.quadrature import Stencil, cubature, dithered_over
from mfgtorch.simulation.noise import normal, stream
from mfgtorch.training.sweeps.choice import Choice
from mfgtorch.training.sweeps.gibbs import gibbs, nodes_for
from mfgtorch.training.sweeps.normal import Normal, climb

_ENTRIES = 2**19  # of the tables for one chunk of states
_PROBES, _CANDIDATES = 128, 16
_ROUNDING = 1e-11


class Structure(NamedTuple):
    """How the game's functions depend on the action."""

    quadratic: bool
    coupled: bool  # whether they are not sums over its coordinates


@cache
def _stencil(dim: int, coupled: bool, device: torch.device) -> Stencil:
    return Stencil.of(dim, coupled, device)


@cache
def _tests(dim: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Actions, and the sums of values there that vanish for quadratics and for sums of terms."""
    stencil = _stencil(dim, True, device)
    trials = (
        normal(stream(0, "structure"), 2, dim).sign()
        * (1 + torch.arange(dim).double() / (2.7 * dim))
    ).to(device)
    trials = torch.cat(
        [1.1 * trials[:1], -2.3 * trials[:1], 3.9 * trials[:1], -4.6 * trials[:1], 0.7 * trials[1:]]
    )
    count, axes = len(trials), (torch.eye(dim).to(trials) * trials[:, None]).flatten(0, 1)
    each = torch.eye(count).to(trials)
    quadratic = torch.cat([-stencil.through(trials), each], 1)
    if dim == 1:
        return torch.cat([stencil.points, trials]), quadratic, quadratic[:0]
    additive = torch.cat([0 * quadratic[:, :-count], each, -each.repeat_interleave(dim, 1)], 1)
    additive[:, 0] = dim - 1
    quadratic = torch.nn.functional.pad(quadratic, (0, len(axes)))
    return torch.cat([stencil.points, trials, axes]), quadratic, additive


def structure_of(choice: Choice, start: Free) -> Structure:
    """Found by calling the game around the laws `start`, at some of the states."""
    points, *tests = _tests(start.mean.shape[-1], start.mean.device)
    probes = min(_PROBES, _ENTRIES / (len(points) * choice.x.shape[-1]))
    some = slice(None, None, math.ceil(choice.weights.numel() / probes))
    u = Gaussian(*among(start, some)).at(points[:, None, None])
    tables = torch.cat([t.flatten(1) for t in choice.among(some).tables(u) if t.ndim > 1], 1)
    rounding = _ROUNDING * tables.abs().amax(0)
    curved, coupled = (bool(((test @ tables).abs() > rounding).any()) for test in tests)
    return Structure(
        not curved and bool(tables[1:, tables[0].isfinite()].isfinite().all()), coupled
    )


def mean_score(choice: Choice, law: Free, rough: bool) -> tuple[Profile, Tensor, Tensor]:
    """The score r + p·b + q·σ² of each action, averaged over a crowd that plays `law`.

    Then the crowd's means [C, 1] of each agent's own score, and of that average one.
    """
    if rough:
        points, weights = dithered_over(law.mean)
        weights = weights[..., 0]
    else:
        points, weights = (part.to(law.mean) for part in cubature(law.mean.shape[-1], 3))
        points = points[:, None, None]
    average = choice.tables(law.at(points)).average(weights)
    later = choice.later(average)

    def score(u: Tensor) -> Tensor:
        return choice.tables(u).score(later.gradient, later.bend).mean(-1, keepdim=True)

    centre = law.mean.mean(-2, keepdim=True)
    spread = ((law.mean - centre).square() + law.variance).mean(-2, keepdim=True).sqrt()
    profile, own = Profile(score, centre, spread, rough), average.score(later.gradient, later.bend)
    common = (weights.view(points.shape[:-1]) * profile(law.at(points))).sum(0)
    return profile, own.mean(-1, keepdim=True), common.mean(-1, keepdim=True)


def respond(choice: Choice, start: Free, structure: Structure, count: int) -> tuple[Free, Tensor]:
    """The best laws, searched for from `start`, and the objective [C, n] that they reach."""
    dim, device = start.mean.shape[-1], start.mean.device
    stencil = _stencil(dim, structure.coupled, device)
    shaped = choice.temperature > 0 and not structure.quadratic
    nodes = nodes_for(dim, structure.coupled, count, device) if shaped else None
    actions = len(nodes.points if nodes else stencil.points)
    states = choice.x.shape[1]
    chunks = min(states, math.ceil(actions * choice.x.numel() / _ENTRIES))
    laws: list[Free] = []
    worths = []
    for part in (slice(first, None, chunks) for first in range(chunks)):
        some = choice.among(part)
        law = _best_normal(
            some, stencil, start.mean[:, part], start.variance[:, part].sqrt(), structure
        )
        if nodes:
            found, worth = gibbs(some, nodes, law, structure.coupled)
        elif structure.coupled and choice.temperature:
            root = law.root.expand(*law.mean.shape, -1)
            found, worth = (
                Correlated(law.mean, law.sd.square(), Correlated.form_of(root)),
                law.worth,
            )
        else:
            found, worth = Gaussian(law.mean, law.sd.square()), law.worth
        laws.append(found)
        worths.append(worth)
    if chunks == 1:
        return laws[0], worths[0]
    order = torch.cat([torch.arange(first, states, chunks) for first in range(chunks)]).argsort()
    return among(joined(laws), order), torch.cat(worths, 1)[:, order]


def worth_of(choice: Choice, law: Free, structure: Structure, count: int) -> Tensor:
    """The objective [C, n] that `law` reaches, by quadrature like that of `respond`."""
    dim, shape = law.mean.shape[-1], law
    if structure.quadratic:
        points, weights = (part.to(law.mean) for part in cubature(dim, 3))
        shape = Gaussian(*law) if isinstance(law, Shaped) else law
    else:
        nodes = nodes_for(dim, structure.coupled, count, law.mean.device)
        points, weights = nodes.points, nodes.weights
        shape = Gaussian(*law) if isinstance(law, Correlated) and not structure.coupled else law
    worths, size = [], max(1, _ENTRIES // (len(points) * len(choice.x) * choice.x.shape[-1]))
    for part in (slice(first, first + size) for first in range(0, choice.x.shape[1], size)):
        some, laws = choice.among(part), among(shape, part)
        u = laws.at(points[:, None, None])
        if isinstance(laws, Shaped):  # its map has corners, so give the nodes its exact moments
            u = u - torch.tensordot(weights, u, 1)
            u = laws.mean + u * (laws.variance / torch.tensordot(weights, u.square(), 1)).sqrt()
        average = some.tables(u).average(weights)
        worths.append(average.reward + some.later(average).value)
    return torch.cat(worths, 1) + choice.temperature * law.entropy()


def _best_normal(
    choice: Choice, stencil: Stencil, mean: Tensor, sd: Tensor, structure: Structure
) -> Normal:
    """Climb from the given laws. Where the next value is convex, also try other states' actions."""
    law, bent = climb(choice, stencil, mean, sd, structure.quadratic)
    known = law.mean[law.worth.isfinite()]
    if not bent or not len(known):
        return law
    low, high = known.aminmax(dim=0)
    spacing = 1.5 * (high - low) / _CANDIDATES
    if mean.shape[-1] == 1:
        candidates = 0.5 * (low + high) + spacing * (
            torch.arange(_CANDIDATES).to(low)[:, None] - 0.5 * (_CANDIDATES - 1)
        )
    else:
        candidates = known[:: math.ceil(len(known) / _CANDIDATES)]
    tables = choice.tables(candidates[:, None, None])
    scores = (tables.reward + choice.later(tables).value).nan_to_num(-math.inf)
    # With a single optimum, the best few candidates all lie beside it.
    rivals = candidates[scores.topk(min(3, len(scores)), 0).indices]
    far = ((rivals - law.mean).abs() > 2.1 * spacing + 0.1 * law.sd).any(-1)
    far &= (rivals > low).all(-1).logical_and((rivals < high).all(-1)) | (
        torch.arange(len(far), device=far.device) == 0
    )[:, None, None]
    if not far.any():
        return law
    second = law.mean
    for rival, distant in zip(rivals.flip(0), far.flip(0), strict=True):
        second = torch.where(distant[..., None], rival, second)
    other, _ = climb(choice, stencil, second, law.sd, structure.quadratic)
    return other.where(other.worth > law.worth, law)
