"""The best law on a finite set of actions: the softmax of their Q-values.

Each agent draws one action, and takes that action's own step. So with W the continuation value,

    Q(x, u) = r(x, u) + W(x + δ b(x, u), δ σ²(x, u)) / δ,    π(u | x) ∝ exp(Q(x, u) / λ).
"""

import math
from typing import NamedTuple

from torch import Tensor

from mfgtorch.arrays import picked
from mfgtorch.bellman.problem import BellmanProblem
from mfgtorch.errors import SettingError
from mfgtorch.spaces import IMPOSSIBLE, USUAL_GAP, FiniteSet


class QValues(NamedTuple):
    """The `values` [A, C, n] of every action, which are 0 for those that are not `allowed`."""

    values: Tensor
    allowed: Tensor

    @staticmethod
    def of(problem: BellmanProblem) -> "QValues":
        choices = problem.model.action_space.choices
        assert choices is not None
        table = problem.integrands(choices.points(problem.x.device)[:, None, None])
        allowed = (table.reward + table.drift.sum(-1) + table.sigma_sq.sum(-1)).isfinite()
        return QValues(table.reward.where(allowed, 0.0), allowed)

    def logits(self, scores: Tensor) -> Tensor:
        """Normalise `scores` [A, C, n] over the allowed actions."""
        return scores.masked_fill(~self.allowed, -1e300).log_softmax(0).clamp_min(IMPOSSIBLE)

    def objective(self, logits: Tensor, temperature: float) -> Tensor:
        """Evaluate the laws with these `logits`. It is -∞ where no action is allowed."""
        total = (logits.exp() * (self.values - temperature * logits)).sum(0)
        return total.where(self.allowed.any(0), -math.inf)

    def best(self, temperature: float, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the best laws' logits [A, C, n] and their objective, for states with `weights`.

        Without entropy an equilibrium may still be mixed, so a faint temperature stands in.
        """
        logits = self.logits(self.values / (temperature or self.usual_gap(weights) / USUAL_GAP))
        return logits, self.objective(logits, temperature)

    def usual_gap(self, weights: Tensor) -> float:
        """Return the crowd's mean gap between the two best actions.

        A gap beyond the best values themselves is a penalty that bars an action, and is left out.
        """
        ranked = self.values.masked_fill(~self.allowed, -math.inf)
        ranked = ranked.topk(min(2, len(ranked)), 0).values
        best = ranked[0].nan_to_num(0, 0, 0)
        shares = weights / weights.sum()
        size = (shares * best.square()).sum().sqrt()
        gaps = ranked[0] - ranked[-1]
        counted = shares * (gaps <= size)
        mean = (counted * gaps.nan_to_num(0, 0, 0)).sum() / (counted.sum() + 1e-300)
        return float(mean + 1e-9 * size + 1e-100)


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
