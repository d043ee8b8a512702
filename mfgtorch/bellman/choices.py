"""The best law on a finite set of actions: the softmax of the Hamiltonian that it leads to."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.arrays import picked
from mfgtorch.bellman.hamiltonian import Integrands
from mfgtorch.bellman.problem import BellmanProblem, Continuation
from mfgtorch.errors import SettingError
from mfgtorch.spaces import IMPOSSIBLE, FiniteSet

_MOST_STEPS = 60
_LONGEST, _NEAR, _SETTLED = 3.0, 0.5, 1e-4  # changes of a logit in one step
_COOLING = 3.0
# Without entropy the best law may still be mixed. It is found at this share of the usual gap
# between the two best actions, as a temperature.
_FAINT = 2e-3


class ChoiceTable(NamedTuple):
    """The `Integrands` of every action, which are 0 for those that are not `allowed` [A, C, n]."""

    table: Integrands
    allowed: Tensor

    @staticmethod
    def of(problem: BellmanProblem) -> "ChoiceTable":
        choices = problem.model.action_space.choices
        assert choices is not None
        table = problem.integrands(choices.points(problem.x.device)[:, None, None])
        allowed = (table.reward + table.drift.sum(-1) + table.sigma_sq.sum(-1)).isfinite()
        return ChoiceTable(Integrands(*(part.nan_to_num(0, 0, 0) for part in table)), allowed)

    def logits(self, scores: Tensor) -> Tensor:
        """Normalise `scores` [A, C, n] over the allowed actions."""
        return scores.masked_fill(~self.allowed, -1e300).log_softmax(0).clamp_min(IMPOSSIBLE)

    def objective(self, problem: BellmanProblem, logits: Tensor) -> Tensor:
        """Evaluate the laws with these `logits`. It is -∞ where no action is allowed."""
        mean = self.table.average(logits.exp())
        total = mean.reward + problem.continuation(mean).value
        total = total - problem.temperature * (logits.exp() * logits).sum(0)
        return total.where(self.allowed.any(0), -math.inf)


def best_choices(problem: BellmanProblem, choices: ChoiceTable) -> tuple[Tensor, Tensor]:
    """Return the best laws' logits [A, C, n], and their objective.

    The costates depend on the law, so Newton's method finds them. It starts at a temperature at
    which they hardly matter, and cools each state as fast as its steps stay short.
    """
    table, allowed = choices
    pure = problem.continuation(table)
    scores = table.reward + pure.value
    temperature = problem.temperature or _faint(scores, allowed, problem.weights)
    plain = choices.logits(scores / temperature)
    start = problem.continuation(table.average(plain.exp()))
    p, q = start.p, start.q
    moves = table.drift - table.average(plain.exp()).drift
    heat = (((pure.p - p) * moves).sum(-1).abs() * allowed).amax(0).nan_to_num(0)
    heat, caution, before = heat.clamp_min(temperature), torch.ones_like(heat), 0 * scores
    for _ in range(_MOST_STEPS):
        weights = choices.logits(table.hamiltonian(p, q) / heat).exp()
        step = _newton_step(problem, table, weights, heat, p, q)
        change = table._replace(reward=0 * table.reward).hamiltonian(step.p, step.q) / heat
        change = ((change - (weights * change).sum(0)) * allowed).nan_to_num(0)
        length = change.abs().amax(0)
        swung = ((change * before).sum(0) < 0) & (length > 0.5 * before.abs().amax(0))
        caution, before = torch.where(swung, 0.5 * caution, (1.5 * caution).clamp_max(1)), change
        share = torch.minimum(caution, _LONGEST / length)[..., None]
        p, q = p + share * step.p, q + share * step.q
        if not ((caution * length > _SETTLED) | (heat > temperature)).any():
            break
        cooler = (heat / _COOLING).clamp_min(temperature)
        cools = (caution * length < _NEAR) & (heat > temperature)
        heat, before = cooler.where(cools, heat), before * ~cools
    logits = choices.logits(table.hamiltonian(p, q) / temperature)
    # Where the next value is convex, the best action may lie on another branch.
    objective, rival = (choices.objective(problem, each) for each in (logits, plain))
    better = ~(objective >= rival - 1e-9 * rival.abs() - 1e-6 * temperature)
    return plain.where(better, logits), rival.where(better, objective)


def _faint(scores: Tensor, allowed: Tensor, weights: Tensor) -> float:
    """Return the temperature that stands in for none."""
    best = scores.masked_fill(~allowed, -math.inf).topk(min(2, len(scores)), 0).values
    gaps = (best[0] - best[-1]).nan_to_num(0, 0, 0)
    least = 1e-12 * best[0].nan_to_num(0, 0, 0).abs().max() + 1e-100
    return float(_FAINT * (weights * gaps).sum() / weights.sum() + least)


def _newton_step(
    problem: BellmanProblem, table: Integrands, weights: Tensor, heat: Tensor, p: Tensor, q: Tensor
) -> Continuation:
    """Return the changes of p and q. One of p moves the drift by its covariance over `heat`."""
    mean = table.average(weights)
    implied, spread = problem.continuation(mean), table.drift - mean.drift
    response = torch.einsum("acni,acnj->cnij", weights[..., None] * spread, spread)
    loop = problem.model.delta * implied.hessian @ response / heat[..., None, None]
    feedback = torch.eye(p.shape[-1]).to(p) - loop
    feedback = feedback + torch.diag_embed((0.3 - feedback.diagonal(dim1=-2, dim2=-1)).clamp_min(0))
    step = torch.linalg.solve_ex(feedback, (implied.p - p)[..., None]).result[..., 0]
    return implied._replace(p=step.nan_to_num(0, 0, 0), q=(implied.q - q).nan_to_num(0, 0, 0))


class ActionTable(NamedTuple):
    """A function of finite actions, by its `values` [C, 1, A]."""

    values: Tensor
    choices: FiniteSet

    @property
    def constant(self) -> Tensor:
        """A usual value, [C, 1]."""
        return self.values.mean(-1)

    def __call__(self, u: Tensor) -> Tensor:
        return picked(self.values, self.choices.index(u))


def refuse_barred_actions() -> SettingError:
    """Return the error for a cross-entropy against agents who cannot take every action."""
    remedy = (
        "some agents may not take an action, so the cross-entropy would pay any other agent "
        "without bound for it; use entropy=se"
    )
    return SettingError("entropy", "ee", remedy)
