"""The best single action at every site, which is the best law without entropy.

It is Newton's method on differences of the Q-function, within a trust region and the action's
bounds. A short step to the top of a parabola is taken on trust, so a start that is nearly right
costs one call of the game. Any other step must gain, so kinks and forbidden actions only slow it.
"""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np
import torch

from mfgtorch.approximation import cartesian
from mfgtorch.arrays import Array, Index, Mask
from mfgtorch.solvers.grid.laws import PointLaws, mapped
from mfgtorch.solvers.grid.search.matrices import inverse, is_positive, times
from mfgtorch.solvers.grid.search.problem import Optima, Precision, StepProblem
from mfgtorch.solvers.grid.step.integrands import GameTable, Sites
from mfgtorch.solvers.grid.tables import Selection
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.spaces import ActionSpace

_ROUNDING = 1e-15  # of a score. A coordinate that changes no more than that stays where it is
_HAIR = 1e-11  # of the size of a bound
_NEAR_BOUND = 4.0  # distances from a bound, which are the largest unit of an action beside it


class ActionStencil(NamedTuple):
    """3^k actions around `centre` [k, n], which lie `gap` apart and between `low` and `high`."""

    action: Array  # which is the centre, unless it is too near a bound
    centre: Array
    gap: Array
    unit: Array  # the size against which a change of the action is measured
    low: Array
    high: Array

    @staticmethod
    def around(
        action: Array, low: Array, high: Array, size: Array, coarseness: Array | float
    ) -> "ActionStencil":
        """Lay one out, whose gap is a share `coarseness` of its unit."""
        unit = np.minimum(size + 0.1 * np.abs(action), high - low)
        # A reward may have a pole at a bound, as ln u has, so the unit shrinks towards it.
        distance = np.minimum(action - low, high - action)
        unit = np.where(
            distance > TUNING.on_bound * unit, np.minimum(unit, _NEAR_BOUND * distance), unit
        )
        gap = coarseness * unit
        return ActionStencil(
            action, np.minimum(np.maximum(action, low + gap), high - gap), gap, unit, low, high
        )

    @property
    def actions(self) -> Array:
        """The actions [k, Q, n]. Rounding takes none beyond a bound."""
        actions = self.centre[:, None] + self.gap[:, None] * _offsets(len(self.gap))
        return np.minimum(
            np.maximum(actions, self.low[:, None], out=actions), self.high[:, None], out=actions
        )

    def among(self, some: Selection) -> "ActionStencil":
        return ActionStencil(*(part[:, some] for part in self))

    def leaves_bound(self, target: Array) -> Mask:
        """Mark the sites where `target` leaves a bound that the stencil touches.

        The reward may have a pole there, beside which a parabola means nothing.
        """
        room = np.minimum(self.centre - self.low, self.high - self.centre)
        touches = room <= self.gap * (1 + 1e-6)
        stays = (target <= self.low) | (target >= self.high)
        return np.asarray((touches & ~stays).any(0))

    def weights(self, action: Array) -> Array:
        """Return the weights [Q, n] that read at `action` the parabolas through its actions."""
        way = (action - self.centre) / (self.gap + 1e-300)
        half = 0.5 * way
        lines = np.stack([half * (way - 1), 1 - way * way, half * (way + 1)], 1)
        return lines[0] if len(lines) == 1 else (lines[0][:, None] * lines[1]).reshape(9, -1)

    def newton(self, scores: Array, reach: Array) -> tuple[Array, Mask]:
        """Return the top of the parabola through the `scores` [Q, n], within the bounds.

        Where it has no top, go uphill by `reach`. Also mark where it has one.
        """
        gradient, hessian = _differences(scores, len(self.gap))
        rounding = _ROUNDING * np.abs(scores[len(scores) // 2])
        flat = np.maximum(np.abs(gradient), np.abs(hessian.diagonal().T)) <= rounding
        end = np.where(gradient > 0, self.high, self.low)
        pinned = np.abs(end - self.centre) <= self.gap * (1 + 1e-6)  # the slope presses on a bound
        pinned |= flat
        if len(gradient) == 1:
            concave = (hessian[0, 0] < 0) | pinned[0]
            step = -gradient / hessian[0]
        else:
            step, concave = _joint_step(gradient, hessian, pinned)
        uphill = np.where(hessian.diagonal().T < 0, step * self.gap, np.sign(gradient) * reach)
        target = np.minimum(np.maximum(self.centre + uphill, self.low), self.high)
        return np.where(pinned, np.where(flat, self.action, end), target), concave


@cache
def _offsets(dim: int) -> Array:
    return cartesian([np.arange(-1.0, 2.0)] * dim)[..., None]


@cache
def _centre_first(dim: int) -> Index:
    return np.argsort(np.abs(_offsets(dim)).sum(0).ravel(), kind="stable")


def _differences(scores: Array, dim: int) -> tuple[Array, Array]:
    """Return the gradient and the Hessian from the `scores` [Q, n], in units of the gaps."""
    if dim == 1:
        return (scores[2:] - scores[:1]) / 2, (scores[2:] - 2 * scores[1] + scores[0])[None]
    box = scores.reshape(3, 3, -1)
    lines = np.stack([box[:, 1], box[1]])
    first, second = lines[:, 2] - 2 * lines[:, 1] + lines[:, 0]
    cross = (box[2, 2] + box[0, 0] - box[0, 2] - box[2, 0]) / 4
    return (lines[:, 2] - lines[:, 0]) / 2, np.array([[first, cross], [cross, second]])


def _joint_step(gradient: Array, hessian: Array, pinned: Mask) -> tuple[Array, Mask]:
    """Return Newton's step in the coordinates that are not `pinned`, and where there is one.

    Elsewhere each coordinate takes its own.
    """
    free = ~pinned
    curvature = -hessian * (free & free[:, None]) + np.eye(len(gradient))[..., None] * pinned
    concave = is_positive(curvature)
    step = times(inverse(curvature), gradient * free)
    return np.where(concave, step, -gradient / hessian.diagonal().T), concave


def bounds_of(space: ActionSpace, like: Array) -> tuple[Array, Array]:
    """Return the lowest and the highest actions [k, n] that a game may be called with.

    They lie a hair inside, since a reward may have a pole at a bound that has been rounded.
    """
    low, high = np.empty((2, *like.shape))
    low.T[:], high.T[:] = (end.numpy() for end in space.ends(torch.from_numpy(like.T)))
    if not space.box:
        return low, high
    width = high - low
    ends = []
    for end, inwards in ((low, 1), (high, -1)):
        size = np.maximum(np.abs(end), np.where(width < np.inf, width, 0))
        hair = np.minimum(_HAIR * size * (end != 0) + 1e-300, width / 2)
        ends.append(np.where(np.isfinite(end), end + inwards * hair, end))
    return ends[0], ends[1]


def first_stencil(
    problem: StepProblem, sites: Sites, start: PointLaws, size: Array
) -> tuple[ActionStencil, Array]:
    """Return the stencil about `start`, and that action. One that lay on a bound follows it."""
    low, high = problem.step.bounds_at(sites)
    action = np.minimum(np.maximum(start.action, low), high)
    if start.side.any():
        followed = np.where(start.side > 0.5, high, np.where(start.side < -0.5, low, action))
        action = np.where(np.isfinite(followed), followed, action)
    return ActionStencil.around(action, low, high, size, TUNING.difference), action


def integrands_on(problem: StepProblem, sites: Sites, actions: Array) -> GameTable:
    """Call the game under `actions` within the bounds, but perhaps past a circle's seam."""
    space = problem.step.model.action_space
    return problem.pure_integrands(sites, mapped(space.wrap, actions) if space.periods else actions)


def best_points(
    problem: StepProblem, sites: Sites, start: PointLaws, size: Array, precision: Precision
) -> Optima:
    """Climb from `start`, among actions of the usual `size` [k, 1]."""
    stencil, action = first_stencil(problem, sites, start, size)
    table = integrands_on(problem, sites, stencil.actions)
    scores = problem.q_values(sites, table)
    target, concave = stencil.newton(scores, stencil.unit)
    short = (np.abs(target - action) <= precision.trust * stencil.unit).all(0)
    trusted = short & concave & np.isfinite(scores.sum(0)) & (table.events is None)
    trusted &= ~stencil.leaves_bound(target)
    optima = _read(stencil, table, scores, target, size)
    if len(rest := np.flatnonzero(~trusted)):
        _Climb(problem, sites, optima, size, precision).run(
            rest, stencil.among(rest), scores[:, rest]
        )
    return optima


def _read(
    stencil: ActionStencil, table: GameTable, scores: Array, action: Array, size: Array
) -> Optima:
    """Return the laws of `action`, with what the parabolas on `stencil` give there."""
    weights = stencil.weights(action)
    drift, sigma_sq = table.average(weights)
    sigma_sq[: len(drift)].clip(0, out=sigma_sq[: len(drift)])
    reward = np.einsum("qn,qn->n", weights, table.reward)
    objective = np.einsum("qn,qn->n", weights, scores)
    return Optima.of(
        _laws(stencil.low, stencil.high, action, size), reward, objective, drift, sigma_sq
    )


def _laws(low: Array, high: Array, action: Array, size: Array) -> PointLaws:
    side = (action >= high) - (action <= low).astype(float)
    return PointLaws.of(action, size, side)


class _Climb:
    """Takes checked steps at some of the `sites`, and writes where they end into `optima`.

    It keeps the `best` action that each site has seen, and its score, which is the `most`.
    """

    def __init__(
        self, problem: StepProblem, sites: Sites, optima: Optima, size: Array, precision: Precision
    ) -> None:
        self.problem = problem
        self.sites = sites
        self.optima = optima
        self.size = size
        self.precision = precision
        self.best = np.zeros(optima.laws.action.shape)
        self.most = np.full(len(sites), -np.inf)
        self.step = np.zeros(self.best.shape)  # the last, from the best action
        self.radius = np.ones(len(sites))  # of the trust region, in units
        self.runaway = np.zeros(self.best.shape)

    def run(self, active: Index, stencil: ActionStencil, scores: Array) -> None:
        """Go on from the `scores` of a first `stencil` at the `active` sites."""
        self.best[:, active] = stencil.centre
        self.runaway[:, active] = TUNING.runaway * (np.abs(stencil.centre) + self.size)
        unread = np.zeros(len(self.sites), bool)
        unread[active] = True
        length = np.zeros(len(active))  # of the step that has led to the stencil, in units
        table = None
        for calls in itertools.count():
            target, concave = stencil.newton(scores, self.radius[active] * stencil.unit)
            moved, sure, going = self._choose_step(active, stencil, scores, target, length)
            sure &= concave & ~stencil.leaves_bound(target)
            if table is not None and table.events is None and sure.any():
                action = target[:, sure]
                read = _read(
                    stencil.among(sure), table.among(sure), scores[:, sure], action, self.size
                )
                self.optima.put(active[sure], read)
                unread[active[sure]] = False
                going &= ~sure
            going &= calls < self._most_calls(active, moved)
            if not going.any():
                break

            active = active[going]
            length = moved[going]
            coarseness = (length / 8).clip(TUNING.difference, 0.125)
            ends = stencil.low[:, going], stencil.high[:, going]
            stencil = ActionStencil.around(
                (self.best + self.step)[:, active], *ends, self.size, coarseness
            )
            some = self.sites.among(active)
            table = integrands_on(self.problem, some, stencil.actions)
            scores = self.problem.q_values(some, table)
        if unread.any():
            self._finish(np.flatnonzero(unread))

    def _choose_step(
        self, active: Index, stencil: ActionStencil, scores: Array, target: Array, length: Array
    ) -> tuple[Array, Mask, Mask]:
        """Note the `scores`, and set the next step towards Newton's `target`.

        Return its length, where it can be taken on trust, and where it is worth taking at all.
        """
        scores = np.fmax(scores, -np.inf)
        order = _centre_first(len(stencil.gap))  # so that a tie moves no action
        top = order[scores[order].argmax(0)], np.arange(len(active))
        winner = stencil.actions[:, top[0], top[1]]
        beside = length <= TUNING.difference  # the stencil holds the best action
        # On a bound another coordinate may not matter. It then takes its limit from inside.
        better = np.where(beside, scores[top] > self.most[active], scores[top] >= self.most[active])
        here = np.where(better, winner, self.best[:, active])
        self.best[:, active] = here
        self.most[active] = np.maximum(scores[top], self.most[active])

        reach = self.radius[active] * stencil.unit
        # Beside a forbidden action the differences mean nothing, but the best node shows the way.
        rough = ~np.isfinite(scores).all(0) | np.isnan(target).any(0)
        away = (here + 2 * (winner - stencil.centre)).clip(stencil.low, stencil.high)
        onward = np.where(rough, away, target) - here
        excess = np.maximum((np.abs(onward) / (reach + 1e-300)).max(0), 1)

        move = np.where(better | beside, onward / excess, self.step[:, active] / 4)
        self.step[:, active] = move
        grown = self.radius[active] * np.where(excess > 1, 3, 1)
        self.radius[active] = np.where(better, grown, np.maximum(length / 2, TUNING.difference))

        moved = (np.abs(move) / (stencil.unit + 1e-300)).max(0)
        # Newton's steps shrink ever faster, so one that is far below the last leaves little.
        off_centre = (np.abs(target - stencil.centre) / (stencil.unit + 1e-300)).max(0)
        short = off_centre <= np.maximum(
            self.precision.trust, TUNING.closing_in * np.minimum(length, 1)
        )
        sure = better & ~rough & short & (excess == 1)
        arrived = (
            (moved <= TUNING.difference) & (length <= 8 * TUNING.difference) & (better | beside)
        )
        has_run_away = (np.abs(here) >= self.runaway[:, active]).any(0)
        hopeless = ~np.isfinite(self.most[active]) | has_run_away
        return moved, sure, ~(arrived | (beside & ~better) | hopeless)

    def _most_calls(self, active: Index, moved: Array) -> Array | int:
        """Return the calls that these sites are worth. A later search goes on from the last."""
        if self.precision.hasty:
            return TUNING.hasty_rounds
        visited = self.problem.step.visited[self.sites.index[active]]
        closing_in = np.where(visited, *TUNING.closing_rounds)
        return np.where(moved >= 1, TUNING.most_rounds, closing_in)

    def _finish(self, index: Index) -> None:
        """Take the last step at these sites, but only if it gains."""
        sites = self.sites.among(index)
        low, high = self.problem.step.bounds_at(sites)
        best = self.best[:, index]
        both = np.stack([best, (best + np.nan_to_num(self.step[:, index])).clip(low, high)], 1)
        table = integrands_on(self.problem, sites, both)
        scores = np.fmax(self.problem.q_values(sites, table), -np.inf)
        stays = scores[0] > scores[1]
        objective = scores.max(0)
        objective[(np.abs(best) >= self.runaway[:, index]).any(0) & (objective > -np.inf)] = np.inf
        laws = _laws(low, high, np.where(stays, both[:, 0], both[:, 1]), self.size)
        reward = np.where(stays, table.reward[0], table.reward[1])
        motion = table.average(np.stack([stays, ~stays]))
        self.optima.put(index, Optima.of(laws, reward, objective, *motion))
