"""Policy improvement: the best action law at each state, by the cheapest method that is right."""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.bellman.choices import ActionTable, QValues, refuse_barred_actions
from mfgtorch.bellman.events import Anchor, settle
from mfgtorch.bellman.gibbs import action_nodes, gibbs_law
from mfgtorch.bellman.headings import OneTurn, best_directions
from mfgtorch.bellman.newton import NormalLaws, newton_ascent
from mfgtorch.bellman.problem import BellmanProblem
from mfgtorch.randomness import normal, stream
from mfgtorch.spaces import (
    IMPOSSIBLE,
    USUAL_GAP,
    Correlated,
    FreeLaw,
    Gaussian,
    Shaped,
    Stencil,
    Surrogate,
    among,
    cubature,
    dithered_nodes,
    joined,
)

_ENTRIES = 2**19  # of the tables for one chunk of states
_PROBES = 128  # states at which the structure is tested
_CANDIDATES = 16  # other states' actions that are tried where there may be several optima
_ROUNDING = 1e-11
_BARRED = -14.0  # a logit that stands for an action which is not allowed, and so is never played
_PENALISED = -60.0  # and for one that is allowed, and must be too rare for its penalty to count


class ActionStructure(NamedTuple):
    """How the game's functions depend on the action."""

    quadratic: bool
    coupled: bool  # whether they are not sums over its coordinates


@cache
def _tests(dim: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Return actions, and sums of values there that vanish for quadratic and additive terms."""
    stencil = Stencil.of(dim, True, device)
    sizes = 1 + torch.arange(dim).double() / (2.7 * dim)
    first, second = (normal(stream(0, "structure"), 2, dim).sign() * sizes).to(device)
    trials = torch.stack([1.1 * first, -2.3 * first, 3.9 * first, -4.6 * first, 0.7 * second])
    count = len(trials)
    axes = (torch.eye(dim).to(trials) * trials[:, None]).flatten(0, 1)
    each = torch.eye(count).to(trials)
    quadratic = torch.cat([-stencil.through(trials), each], 1)
    if dim == 1:
        return torch.cat([stencil.points, trials]), quadratic, quadratic[:0]
    additive = torch.cat([0 * quadratic[:, :-count], each, -each.repeat_interleave(dim, 1)], 1)
    additive[:, 0] = dim - 1
    quadratic = torch.nn.functional.pad(quadratic, (0, len(axes)))
    return torch.cat([stencil.points, trials, axes]), quadratic, additive


def structure_of(problem: BellmanProblem, start: FreeLaw) -> ActionStructure:
    """Find the structure by calling the game around the laws `start`, at some states."""
    if problem.model.action_space.choices:
        return ActionStructure(quadratic=False, coupled=True)
    points, *tests = _tests(start.mean.shape[-1], start.mean.device)
    probes = min(_PROBES, _ENTRIES / (len(points) * problem.x.shape[-1]))
    some = slice(None, None, math.ceil(problem.weights.numel() / probes))
    u = Gaussian(*among(start, some)).at(points[:, None, None])
    integrands = torch.cat(
        [t.flatten(1) for t in problem.among(some).integrands(u) if t.ndim > 1], 1
    )
    rounding = _ROUNDING * integrands.abs().amax(0)
    curved, coupled = (bool(((test @ integrands).abs() > rounding).any()) for test in tests)
    finite = bool(integrands[1:, integrands[0].isfinite()].isfinite().all())
    return ActionStructure(finite and not curved, coupled)


def anchor_at(problem: BellmanProblem, law: FreeLaw) -> Anchor:
    """Return the `Anchor` of the laws `law`, in a game with events."""
    u, weights = problem.model.dynamics.nodes(problem.action_space.law(law))
    return Anchor.of(problem, u, weights[..., 0])


def anchored(problem: BellmanProblem, law: FreeLaw) -> BellmanProblem:
    """Add any events to `problem`, in a way that is exact for the laws `law`."""
    return anchor_at(problem, law).applied(problem) if _needs_anchor(problem) else problem


def _needs_anchor(problem: BellmanProblem) -> bool:
    """Tell whether there are events, and each action does not have a step of its own."""
    return bool(problem.model.events) and not problem.model.sampled


def mean_hamiltonian(
    problem: BellmanProblem, law: FreeLaw, rough: bool
) -> tuple[Surrogate | ActionTable, Tensor, Tensor]:
    """Average each action's Hamiltonian over a crowd that plays `law`.

    Also return the crowd's means [C, 1] of each agent's own Hamiltonian, and of that average one.
    """
    problem = anchored(problem, law)
    if choices := problem.model.action_space.choices:
        scores, allowed = QValues.of(problem)
        if not allowed.all():
            raise refuse_barred_actions()
        probs = law.mean.softmax(-1).movedim(-1, 0)
        means = scores.mean(-1, keepdim=True)
        each, common = ((probs * part).sum(0).mean(-1, keepdim=True) for part in (scores, means))
        return ActionTable(means.movedim(0, -1), choices), each, common
    if rough:
        points, weights = dithered_nodes(law.mean)
        weights = weights[..., 0]
    else:
        points, weights = (part.to(law.mean) for part in cubature(law.mean.shape[-1], 3))
        points = points[:, None, None]
    average = problem.integrands(law.at(points)).average(weights)
    continuation = problem.continuation(average)

    def hamiltonian(u: Tensor) -> Tensor:
        table = problem.integrands(u)
        return table.hamiltonian(continuation.p, continuation.q).mean(-1, keepdim=True)

    centre = law.mean.mean(-2, keepdim=True)
    spread = ((law.mean - centre).square() + law.variance).mean(-2, keepdim=True).sqrt()
    if problem.model.action_space.box:  # it levels off towards a bound, which no parabola does
        spread = spread.clamp_min(1)
    surrogate = Surrogate(hamiltonian, centre, spread, rough)
    each = average.hamiltonian(continuation.p, continuation.q)
    common = (weights.view(points.shape[:-1]) * surrogate(law.at(points))).sum(0)
    return surrogate, each.mean(-1, keepdim=True), common.mean(-1, keepdim=True)


def best_laws(
    problem: BellmanProblem, start: FreeLaw, structure: ActionStructure, count: int
) -> tuple[FreeLaw, Tensor]:
    """Search from `start` for the best laws, and return them with their objective [C, n]."""
    if not _needs_anchor(problem):
        return _best_laws(problem, start, structure, count)
    latest = [start]

    def solve(anchor: Anchor) -> tuple[FreeLaw, Tensor]:
        law, objective = _best_laws(anchor.applied(problem), latest[-1], structure, count)
        if problem.temperature and (law.mean + law.variance).isfinite().all():
            latest.append(law)
        return law, objective

    (law, objective), lack = settle(
        anchor_at(problem, start), solve, lambda answer: anchor_at(problem, answer[0])
    )
    return law, objective + lack


def _best_laws(
    problem: BellmanProblem, start: FreeLaw, structure: ActionStructure, count: int
) -> tuple[FreeLaw, Tensor]:
    if problem.model.action_space.choices:
        return _best_choices(problem)
    if periods := problem.model.action_space.periods:
        directions = best_directions(problem.q_values, periods, problem.temperature, start.mean)
        start = start.with_moments(directions, start.variance)
        structure = structure._replace(quadratic=False)
        if problem.temperature:
            problem = problem.plus(OneTurn(start.mean, periods, problem.temperature))
    dim = start.mean.shape[-1]
    device = start.mean.device
    stencil = Stencil.of(dim, structure.coupled, device)
    shaped = problem.temperature > 0 and not structure.quadratic
    nodes = action_nodes(dim, structure.coupled, count, device) if shaped else None
    actions = len(nodes.points if nodes else stencil.points)
    states = problem.x.shape[1]
    chunks = min(states, math.ceil(actions * problem.x.numel() / _ENTRIES))
    laws: list[FreeLaw] = []
    objectives = []
    for part in (slice(first, None, chunks) for first in range(chunks)):
        some = problem.among(part)
        law = _best_normal(
            some, stencil, start.mean[:, part], start.variance[:, part].sqrt(), structure
        )
        if nodes:
            best, objective = gibbs_law(some, nodes, law, structure.coupled)
        elif structure.coupled and problem.temperature:
            root = law.root.expand(*law.mean.shape, -1)
            best = Correlated(law.mean, law.sd.square(), Correlated.form_of(root))
            objective = law.objective
        else:
            best = Gaussian(law.mean, law.sd.square())
            objective = law.objective
        laws.append(best)
        objectives.append(objective)
    if chunks == 1:
        return laws[0], objectives[0]
    order = torch.cat([torch.arange(first, states, chunks) for first in range(chunks)]).argsort()
    return among(joined(laws), order), torch.cat(objectives, 1)[:, order]


def _best_choices(problem: BellmanProblem) -> tuple[FreeLaw, Tensor]:
    """Return the best logits of finite actions, in the form that a regression follows best."""
    q = QValues.of(problem)
    logits, objective = q.best(problem.temperature, problem.weights)
    # No regression can fit the true logit of an action that is barred, or that a penalty rules out.
    hopeless = logits <= IMPOSSIBLE
    never = hopeless.flatten(1).all(1)[:, None, None]
    if not problem.temperature:  # then even a usual gap can reach that logit
        hopeless = never | ~q.allowed
    least = logits.masked_fill(hopeless, 0.0).amin(0)
    stand_in = torch.where(q.allowed, least.clamp_max(_PENALISED), least.clamp_max(_BARRED))
    logits = torch.where(hopeless, stand_in, logits)
    # The normalisation has a kink at each threshold. Differences of true logits have none.
    centred = logits - logits[~never.flatten()].mean(0)
    ruled_out = _PENALISED if problem.temperature else -4 * USUAL_GAP
    logits = torch.where(never, ruled_out, centred).movedim(0, -1)
    return Gaussian(logits, torch.ones_like(logits)), objective


def objective_of(
    problem: BellmanProblem, law: FreeLaw, structure: ActionStructure, count: int
) -> Tensor:
    """Evaluate the objective [C, n] of `law`, by quadrature like that of `best_laws`."""
    problem = anchored(problem, law)
    dim = law.mean.shape[-1]
    shape = law
    if problem.model.action_space.choices:
        q = QValues.of(problem)
        return q.objective(q.logits(law.mean.movedim(-1, 0)), problem.temperature)
    if structure.quadratic:
        points, weights = (part.to(law.mean) for part in cubature(dim, 3))
        shape = Gaussian(*law) if isinstance(law, Shaped) else law
    else:
        nodes = action_nodes(dim, structure.coupled, count, law.mean.device)
        points = nodes.points
        weights = nodes.weights
        shape = Gaussian(*law) if isinstance(law, Correlated) and not structure.coupled else law
    objectives = []
    size = max(1, _ENTRIES // (len(points) * len(problem.x) * problem.x.shape[-1]))
    for part in (slice(first, first + size) for first in range(0, problem.x.shape[1], size)):
        some = problem.among(part)
        laws = among(shape, part)
        u = laws.at(points[:, None, None])
        if isinstance(laws, Shaped):  # its map has corners, so give the nodes its exact moments
            u = u - torch.tensordot(weights, u, 1)
            u = laws.mean + u * (laws.variance / torch.tensordot(weights, u.square(), 1)).sqrt()
        average = some.integrands(u).average(weights)
        objectives.append(average.reward + some.continuation(average).value)
    entropy = law.entropy() + problem.model.action_space.wrapping_entropy(law)
    return torch.cat(objectives, 1) + problem.temperature * entropy


def _best_normal(
    problem: BellmanProblem, stencil: Stencil, mean: Tensor, sd: Tensor, structure: ActionStructure
) -> NormalLaws:
    """Climb from the given laws. Where the next value is convex, also try other states' actions."""
    law, multimodal = newton_ascent(problem, stencil, mean, sd, structure.quadratic)
    known = law.mean[law.objective.isfinite()]
    if not multimodal or not len(known):
        return law
    low, high = known.aminmax(dim=0)
    spacing = 1.5 * (high - low) / _CANDIDATES
    if mean.shape[-1] == 1:
        places = torch.arange(_CANDIDATES).to(low)[:, None] - 0.5 * (_CANDIDATES - 1)
        candidates = 0.5 * (low + high) + spacing * places
    else:
        candidates = known[:: math.ceil(len(known) / _CANDIDATES)]
    integrands = problem.integrands(candidates[:, None, None])
    scores = (integrands.reward + problem.continuation(integrands).value).nan_to_num(-math.inf)
    # With a single optimum, the best few candidates all lie beside it.
    rivals = candidates[scores.topk(min(3, len(scores)), 0).indices]
    far = ((rivals - law.mean).abs() > 2.1 * spacing + 0.1 * law.sd).any(-1)
    inside = (rivals > low).all(-1) & (rivals < high).all(-1)
    far[1:] &= inside[1:]
    if not far.any():
        return law
    second = law.mean
    for rival, distant in zip(rivals.flip(0), far.flip(0), strict=True):
        second = torch.where(distant[..., None], rival, second)
    other, _ = newton_ascent(problem, stencil, second, law.sd, structure.quadratic)
    return other.where(other.objective > law.objective, law)
