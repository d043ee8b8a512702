"""A safeguarded multisecant method, for a fixed point that reacts strongly in a few directions.

Near the rate of time preference a crowd's wealth reacts a hundredfold to the wealth it expects,
and beyond it without limit. No damping suits both that and the other directions. So each step is
Anderson's (1965), which in one direction is the secant method. A step that overshoots is not kept:
it brackets a root on its line, which is then closed in on.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mfgtorch.arrays import Array
from mfgtorch.storage.records import State
from mfgtorch.storage.solver_states import ROOT_SEARCH

_MEMORY = 12
_ENOUGH = 0.5  # the share of the residual, along itself, that a kept step may leave or overshoot
_WORSE = 3.0  # the growth of the whole residual that refuses a step
_MOST_TRIALS = 8  # on one line
_MARGIN = 0.15  # their least distance from a bracket's ends
_DISTRUST = 3e-3  # of an earlier point, for each multiple of the nearest one's distance
_NEAR = 1e-5  # a residual at which the map is linear, and a bracket would only chase its noise
_GROWTH = 4.0  # of one step over the last
_FAR = 1e-3  # a residual that a step may not go against
_MOST_REFUSALS = 8  # of such steps


class Iterate(NamedTuple):
    """A `point`, and the plain `step` of the iteration from there.

    The `place` and the `residual` are the same two, measured so that lengths are relative sizes.
    """

    point: Array
    step: Array
    place: Array
    residual: Array

    def minus(self, other: "Iterate") -> "Iterate":
        return Iterate(*(mine - theirs for mine, theirs in zip(self, other, strict=True)))


@dataclass
class RootSearch:
    """Proposes points. `error` is the distance of the last one from the root, if it was kept."""

    damping: float = 1.0
    refusals: int = 0
    error: float = math.inf
    history: list[Iterate] = field(default_factory=list)
    base: Iterate | None = None  # the last point that was kept
    direction: Array = field(default_factory=lambda: np.zeros(0))
    trials: list[tuple[float, float]] = field(default_factory=list)  # shares, and residuals left
    share: float = 1.0  # of the direction, at the point that is being tried

    def renewed(self) -> "RootSearch":
        """Return a search for a map that is much like this one, in other coordinates."""
        return RootSearch(self.damping, self.refusals)

    def observe(self, latest: Iterate) -> bool:
        """Take up the point last proposed, and tell whether it is kept."""
        base = self.base
        size = float(np.linalg.norm(latest.residual))
        self.history = [*self.history[-_MEMORY:], latest]
        before = float(np.linalg.norm(base.residual)) if base else 0.0
        if base and before > _NEAR and len(self.trials) <= _MOST_TRIALS:
            left = float(latest.residual @ base.residual) / before**2
            left = -size / before if size > _WORSE * before and left < size / before / 2 else left
            self.trials = [*self.trials, (self.share, left)]
            bracketed = min(value for _, value in self.trials) < -_ENOUGH
            if bracketed and abs(left) > _ENOUGH:
                self.share = self._within_bracket()
                self.error = math.inf
                return False
        self._turn(latest, size)
        return True

    def fail(self) -> None:
        """Note that the map is not defined at the point last proposed."""
        self.trials = [*self.trials, (self.share, -1.0)]
        self.share = self._within_bracket()
        self.error = math.inf

    @property
    def may_retreat(self) -> bool:
        """Whether there is a point to fall back towards, after one that has failed."""
        return self.base is not None and len(self.trials) <= _MOST_TRIALS

    def proposal(self) -> Array:
        """Return the next point to try."""
        assert self.base is not None
        return self.base.point + self.share * self.direction

    def _within_bracket(self) -> float:
        """Apply regula falsi, on a scale that tames a pole."""
        high, beyond = min(trial for trial in self.trials if trial[1] < 0)
        low, short = max(trial for trial in self.trials if trial[0] < high)
        way = math.asinh(short) / (math.asinh(short) - math.asinh(beyond))
        return low + (high - low) * min(max(way, _MARGIN), 1 - _MARGIN)

    def _turn(self, latest: Iterate, size: float) -> None:
        """Choose the direction from `latest`, whose residual has this `size`."""
        pairs = [each.minus(latest) for each in self.history[:-1]]
        pairs = [pair for pair in pairs if pair.place.any() and pair.residual.any()]
        mixed = latest._replace(point=0 * latest.point, place=0 * latest.place)
        reach = size
        if pairs:
            tables = Iterate(*map(np.stack, zip(*pairs, strict=True)))
            distances, changes = (np.linalg.norm(part, axis=1) for part in tables[2:])
            nearest = distances.argmin()
            scaled = tables.residual / changes[:, None]
            ridge = np.diag((_DISTRUST * distances / distances[nearest]) ** 2)
            mix = np.linalg.solve(scaled @ scaled.T + ridge, -scaled @ latest.residual) / changes
            mixed = Iterate(*(own + mix @ part for own, part in zip(mixed, tables, strict=True)))
            self.damping = min(float(distances[nearest] / changes[nearest]), 1.0)
            assert self.base is not None
            reach = max(size, _GROWTH * float(np.linalg.norm(latest.place - self.base.place)))
        move = mixed.place + self.damping * mixed.residual
        self.direction = mixed.point + self.damping * mixed.step
        length = np.linalg.norm(move)
        self.base = latest
        self.trials = [(0.0, 1.0)]
        self.error = max(size, float(length))
        self.share = min(1.0, reach / (float(length) + 1e-300))
        # Going against a large residual leads to an equilibrium that repels all play nearby. Only
        # if that keeps happening may there be no other.
        if move @ latest.residual < 0 and size > _FAR and self.refusals < _MOST_REFUSALS:
            self.direction = latest.step
            self.share = 1.0
            self.refusals = self.refusals + 1

    def state_dict(self) -> State:
        iterates = {"history": [list(each) for each in self.history]}
        return {**ROOT_SEARCH.dump(self), **iterates, "base": self.base and list(self.base)}

    @staticmethod
    def from_state_dict(state: State) -> "RootSearch":
        history = [Iterate(*each) for each in state["history"]]
        base = state["base"]
        return ROOT_SEARCH.parse(RootSearch, state, history=history, base=base and Iterate(*base))
