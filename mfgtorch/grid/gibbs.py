"""The best law on a given set of actions: π ∝ exp((r + p·b + q·σ²) / λ), with its own p and q."""

from typing import NamedTuple

import numpy as np

from mfgtorch.grid.stage import Stage, Tables
from mfgtorch.values.mesh import Array
from mfgtorch.values.transition import Jet, Surface

_MOST_STEPS = 30
_SETTLED = 1e-8  # the squared change of the law, in its standard deviations
_LONGEST = 4.0  # step, likewise
_FAINT = 1e-3
_DEEPEST = -200.0  # logit; below it the exponential would be slow


class Weighted(NamedTuple):
    """A law over Q actions at n states."""

    logits: Array  # [Q, n], at most 0
    weights: Array  # [Q, n]
    entropy: Array  # [n], of the weights

    @staticmethod
    def of(scores: Array, heat: float) -> "Weighted":
        logits = np.fmax((scores - scores.max(0)) / heat, _DEEPEST)
        weights = np.exp(logits)
        total = weights.sum(0)
        weights /= total
        return Weighted(logits, weights, np.log(total) - np.einsum("qn,qn->n", weights, logits))

    def mean(self, rewards: Array) -> Array:
        """The average of `rewards` [Q, n], which is -∞ only where all of them are."""
        found = np.einsum("qn,qn->n", self.weights, rewards)
        if np.isfinite(found).all():
            return found
        return (self.weights * np.where(self.logits > _DEEPEST, rewards, 0)).sum(0) + np.where(
            np.isfinite(rewards.max(0)), 0, -np.inf
        )


def prices(stage: Stage, later: Jet) -> Array:
    """p and q, one row for each of b and σ². The heat equation gives q."""
    cross = [later.hessian[:1, -1]] if stage.dynamics.covariance.full else []
    return np.concatenate([later.gradient, 0.5 * later.hessian.diagonal().T, *cross])


def prices_near(stage: Stage, value: Surface, x: Array, tables: Tables, law: Weighted) -> Array:
    """Prices under which the score is level across `law`, so that Gibbs's law lies near it."""
    dim, (drift, square) = len(x), tables.average(law.weights)
    given = prices(stage, stage.later(value, x, drift, square))
    if (law.entropy < 1).any():  # a single action shows no slope
        law = Weighted.of(law.logits / np.maximum(-np.partition(law.logits, -3, 0)[-3] / 2, 1), 1.0)
    spread = tables.drift - tables.average(law.weights)[0][:, None]
    score = np.nan_to_num(tables.score(given[:dim], given[dim:]), neginf=0)
    covariance = np.einsum("iqn,jqn->nij", spread * law.weights, spread)
    tilt = np.einsum("iqn,qn->ni", spread * law.weights, score - law.mean(score))
    ridge = (1e-6 * np.trace(covariance, axis1=1, axis2=2) + 1e-300)[:, None, None] * np.eye(dim)
    turn = np.linalg.solve(covariance + ridge, tilt[..., None])[..., 0].T
    given[:dim] -= np.nan_to_num(turn)
    return given


def balanced(
    stage: Stage, value: Surface, x: Array, tables: Tables, start: Array, heat: float
) -> tuple[Weighted, Array]:
    """The best laws and their `prices`, by Newton's method from the prices `start`.

    A step that lowers the objective is shortened, so each law climbs to a local optimum.
    """
    best = start.copy()
    law, worth, turn, change = _tried(stage, value, x, tables, best, heat)
    share, active = np.minimum(1, _LONGEST / np.sqrt(change)), np.arange(x.shape[1])
    for _ in range(_MOST_STEPS):
        moving = (share**2 * change > _SETTLED)[active]
        if not moving.any():
            break
        if 2 * moving.sum() < len(active):
            active, tables = active[moving], tables.among(moving)
        trial = best[:, active] + share[active] * turn[:, active]
        found, reached, onward, left = _tried(stage, value, x[:, active], tables, trial, heat)
        better = reached >= worth[active] - 1e-13 * np.abs(reached)
        taken = active[better]
        if len(taken) == len(worth):
            law = found
        else:
            for whole, part in zip(law, found, strict=True):
                whole[..., taken] = part[..., better]
        # A step that has hardly shortened the next one swings about the optimum.
        swung = ((onward * turn[:, active]).sum(0) < 0) & (left > 0.25 * change[active])
        share[active] *= np.where(better, np.where(swung, 0.6, 1.5), 0.3)
        best[:, taken], turn[:, taken] = trial[:, better], onward[:, better]
        worth[taken], change[taken] = reached[better], left[better]
        share = np.minimum(share, np.minimum(1, _LONGEST / np.sqrt(change)))
    return law, best


def _tried(
    stage: Stage, value: Surface, x: Array, tables: Tables, given: Array, heat: float
) -> tuple[Weighted, Array, Array, Array]:
    """The laws at the prices `given`, their objective, Newton's step and its squared length."""
    dim = len(x)
    law = Weighted.of(tables.score(given[:dim], given[dim:]), heat)
    drift, square = tables.average(law.weights)
    later = stage.later(value, x, drift, square)
    turn, spread = prices(stage, later) - given, tables.drift - drift[:, None]
    # A change in p moves the mean drift by the drift's covariance over λ, which changes p again.
    covariance = np.einsum("iqn,jqn->ijn", spread * law.weights, spread)
    loop = np.einsum("ijn,jkn->ikn", later.hessian, covariance) * (stage.dynamics.delta / heat)
    if dim == 1:
        turn[0] /= np.maximum(1 - loop[0, 0], 0.2)
    else:
        (a, b), (c, d) = np.eye(2)[..., None] - loop
        determinant = a * d - b * c
        newton = np.stack([d * turn[0] - b * turn[1], a * turn[1] - c * turn[0]]) / determinant
        turn[:2] = np.where((determinant > 0.1) & (a + d > 0), newton, turn[:2])
    moved = np.einsum("dn,dqn->qn", turn[:dim], spread)
    if tables.square.shape[1] > 1:
        moved += np.einsum("dn,dqn->qn", turn[dim:], tables.square - square[:, None])
    # A law that sits on one action would seem settled at any prices, so the others count a little.
    change = np.einsum("qn,qn,qn->n", law.weights + _FAINT / len(moved), moved, moved)
    worth = law.mean(tables.reward) + heat * law.entropy + later.value
    if not np.isfinite(turn.sum() + change.sum()):
        turn, change = np.nan_to_num(turn), np.nan_to_num(change)
    return law, worth, turn, np.abs(change) / heat**2 + 1e-300
