"""The best single action at every cell, which is the best law without entropy.

It is Newton's method on differences of the Q-function, within a trust region and the action's
bounds. It keeps the best action that it has seen, so kinks and forbidden actions only slow it.
"""

from functools import cache

import numpy as np
import torch

from mfgtorch.approximation import cartesian
from mfgtorch.arrays import Array
from mfgtorch.model import Move
from mfgtorch.solvers.grid.laws import CellLaws
from mfgtorch.solvers.grid.matrices import inverse, is_positive, times
from mfgtorch.solvers.grid.problem import GridProblem
from mfgtorch.solvers.grid.tuning import TUNING


@cache
def _stencil(dim: int) -> Array:
    """Return the 3^k nodes [k, Q, 1] of the differences."""
    return cartesian([np.arange(-1.0, 2.0)] * dim)[..., None]


def _derivatives(scores: Array, dim: int) -> tuple[Array, Array]:
    """Return the gradient and the Hessian from the `scores` [Q, n] on the stencil."""
    if dim == 1:
        return (scores[2:] - scores[:1]) / 2, (scores[2:] - 2 * scores[1] + scores[0])[None]
    box = scores.reshape(3, 3, -1)
    lines = np.stack([box[:, 1], box[1]])
    first, second = lines[:, 2] - 2 * lines[:, 1] + lines[:, 0]
    cross = (box[2, 2] + box[0, 0] - box[0, 2] - box[2, 0]) / 4
    return (lines[:, 2] - lines[:, 0]) / 2, np.array([[first, cross], [cross, second]])


def _proposal(gradient: Array, hessian: Array, down: Array, up: Array, far: Array) -> Array:
    """Return Newton's step between `down` and `up`, or a step of `far` uphill if there is none."""
    pinned = np.where(gradient > 0, up, -down) <= 1 + 1e-9  # on a bound that the slope presses on
    free, identity = ~pinned, np.eye(len(gradient))[..., None]
    curvature = -hessian * (free * free[:, None]) + identity * pinned
    newton = times(inverse(curvature), gradient * free)
    own = curvature.diagonal().T
    uphill = np.where(own > 0, gradient / own, np.sign(gradient) * far)
    step = np.where(is_positive(curvature), newton, uphill)
    return np.where(pinned, np.sign(gradient) * np.inf, step).clip(down, up)


def best_points(problem: GridProblem, x: Array, start: Array, size: Array) -> CellLaws:
    """Climb from the actions `start` [k, n], among actions of the usual `size` [k, 1]."""
    space, problem, (dim, count) = problem.actions_at(x), problem.direct(), start.shape
    like = torch.from_numpy(start.T)
    lowest, highest = (end.expand_as(like).numpy().T for end in space.ends(like))
    stencil, best = _stencil(dim), start.clip(lowest, highest)
    most, step, cells = np.full(count, -np.inf), np.zeros_like(best), np.arange(count)
    radius, runaway = np.ones(count), TUNING.runaway * (np.abs(best) + size)
    for _ in range(TUNING.most_rounds):
        here, move, low, high = (part[:, cells] for part in (best, step, lowest, highest))
        unit = np.minimum(size + 0.1 * np.abs(here), high - low)
        length = (np.abs(move) / unit).max(0)
        gap = unit * np.clip(length / 8, TUNING.difference, 0.25)
        centre = np.clip(here + move, low + gap, high - gap)
        nodes = centre[:, None] + gap[:, None] * stencil
        some = x if len(cells) == count else x[:, cells]  # the same states keep their bounds
        scores = problem.q_values(some, problem.integrands(some, nodes))
        scores = np.fmax(scores, -np.inf)
        index = np.arange(len(cells))
        top = scores.argmax(0)
        reached, winner = scores[top, index], nodes[:, top, index]
        better = reached > most[cells]
        here = np.where(better, winner, here)
        best[:, cells], most[cells] = here, np.maximum(reached, most[cells])

        reach = radius[cells] * unit
        ends = (low - centre) / gap, (high - centre) / gap
        aim = centre + gap * _proposal(*_derivatives(scores, dim), *ends, reach / gap)
        # Beside a forbidden action the differences mean nothing, but the best node shows the way.
        rough = ~np.isfinite(scores).all(0) | np.isnan(aim).any(0)
        aim = np.where(rough, here + 2 * (winner - centre), aim).clip(low, high)
        onward, beside = aim - here, length <= TUNING.difference
        excess = np.maximum((np.abs(onward) / reach).max(0), 1)
        step[:, cells] = move = np.where(better | beside, onward / excess, move / 4)
        grown = radius[cells] * np.where(excess > 1, 3, 1)
        radius[cells] = np.where(better, grown, np.maximum(length / 2, TUNING.difference))
        short = (np.abs(move) / unit).max(0) <= TUNING.difference
        done = (short & (length <= 8 * TUNING.difference) & (better | beside)) | (beside & ~better)
        cells = cells[~done & np.isfinite(most[cells]) & (np.abs(here) < runaway[:, cells]).all(0)]
        if not len(cells):
            break
    # The last step is taken only if it gains.
    both = np.stack([best, (best + np.nan_to_num(step)).clip(lowest, highest)], 1)
    table = problem.integrands(x, both)
    scores = np.fmax(problem.q_values(x, table), -np.inf)
    weights = np.stack([scores[0] > scores[1], scores[0] <= scores[1]])
    actions, objective = np.where(weights[0], both[:, 0], both[:, 1]), scores.max(0)
    objective[(np.abs(best) >= runaway).any(0) & (objective > -np.inf)] = np.inf
    paid = np.where(weights[0], table.reward[0], table.reward[1])
    moved = Move.single(*table.average(weights))
    return CellLaws.points(space, actions, size, paid, objective, moved)
