"""The best policy so far, and Newton's method for one that is a softmax of its own Q-values."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfgtorch.arrays import Array
from mfgtorch.solvers.grid.equilibrium.logit.game import LogitGame, Play
from mfgtorch.solvers.grid.equilibrium.logit.stakes import Stakes
from mfgtorch.solvers.grid.equilibrium.logit.tuning import TUNING
from mfgtorch.solvers.grid.krylov import Krylov
from mfgtorch.solvers.grid.search.choices import ROUNDING

_SHARES = (1.0, 0.5, 0.2)  # of Newton's step, that are tried in turn


class _Point(NamedTuple):
    play: Play
    residual: Array
    weights: Array

    @property
    def size(self) -> float:
        return float(np.linalg.norm(self.weights * self.residual))


class LogitSearch:
    """Keeps the `best` of the plays that it has judged, until their `error` is within `tolerance`.

    Without entropy that error is the exploitability over that of the `Stakes`, since an
    equilibrium's policy need not be unique. With it, it is the distance from the best response.
    """

    def __init__(self, game: LogitGame, tolerance: float) -> None:
        self.game = game
        self.tolerance = tolerance
        self.target = game.temperature
        self.scale, self.unit, useless = Stakes.of(game)
        game.leave_out(useless)
        play = self.best = game.uniform
        self.best_q = np.zeros(play.logits.shape)  # of the best response to it
        self.error = math.inf
        self.judge(play)
        room = TUNING.vector_bytes // play.logits.nbytes
        self.vectors = min(max(room, TUNING.fewest_vectors), TUNING.most_vectors)

    @property
    def done(self) -> bool:
        return self.error <= self.tolerance

    def judge(self, play: Play) -> Array:
        """Keep `play` if it is the best so far. Return the Q-values of the best response to it."""
        game = self.game
        q = self.game.q_values(play, self.target)
        if self.target:
            error = self.distance(play, self.response(q))
        else:
            error = max(float(game.shortfall(play, q).sum() / (self.unit + 1e-300)), 0.0)
        if error < self.error:
            self.best = play
            self.best_q = q
            self.error = error
        return q

    def try_greedy(self, play: Play) -> None:
        """Judge the best response to `play`, which is the answer if an equilibrium is pure."""
        if not (self.target or self.done):
            self.judge(self.game.play(self.response(self.game.q_values(play, 0.0))))

    def response(self, q: Array) -> Array:
        """Return the logits of the best response, whose Q-values are `q`."""
        q = q - np.where(self.game.allowed, q, -np.inf).max(0)
        return self.game.normalised(q / (self.target or ROUNDING * self.scale))

    def centred(self, table: Array, play: Play) -> Array:
        """Take from each row of `table` its mean under the laws of `play`."""
        return np.where(self.game.allowed, table - (play.probs * table).sum(0), 0.0)

    def masses(self, play: Play) -> Array:
        """Return the weight [R] of each row in a norm. A state that nobody visits counts too."""
        return (play.mass + TUNING.least_mass * self.game.even) / self.game.steps

    def distance(self, play: Play, logits: Array) -> float:
        """Measure the laws of `play` against others, by Hellinger's distance in Fisher's units."""
        gaps = np.sqrt(play.probs) - np.exp(logits / 2)
        return 2 * math.sqrt(self.masses(play) @ (gaps**2).sum(0))

    def solve(
        self,
        logits: Array,
        wanted: Callable[[Play], Array],
        enough: Callable[[Play], float],
        most: int,
    ) -> tuple[Play, int] | None:
        """Find laws whose logits are those `wanted` of them, from `logits`, in `most` steps.

        It is the Jacobian-free Newton-Krylov method (Knoll and Keyes, 2004), in Fisher's metric.
        Return their play and the steps taken once the residual is small `enough`, or else None.
        """

        def at(logits: Array) -> _Point:
            play = self.game.play(logits)
            self.judge(play)
            aim = wanted(play)
            likely = np.maximum(play.probs, np.exp(self.game.normalised(aim)))
            weights = np.sqrt(self.masses(play) * (likely + TUNING.least_probability))
            return _Point(play._replace(logits=logits), self.centred(logits - aim, play), weights)

        point = at(logits)
        for count in range(most + 1):
            if self.done or point.size <= enough(point.play):
                return point.play._replace(logits=self.game.normalised(point.play.logits)), count
            if count == most:
                break
            step = self._newton_step(point, wanted)
            for share in _SHARES:
                trial = at(point.play.logits + share * step)
                if self.done or trial.size < (1 - 0.2 * share) * point.size:
                    point = trial
                    break
            else:
                break
        return None

    def _newton_step(self, point: _Point, wanted: Callable[[Play], Array]) -> Array:
        play, residual, weights = point
        shape = point.residual.shape

        def product(vector: Array) -> Array:
            change = vector.reshape(shape) / weights
            size = TUNING.difference / np.abs(change).max()
            logits = play.logits + size * change
            moved = self.centred(logits - wanted(self.game.play(logits)), play) - residual
            return (weights * (moved / size + change - self.centred(change, play))).ravel()

        b = -(weights * residual).ravel()
        return (
            Krylov.of(product, b, TUNING.forcing, self.vectors).step()[0].reshape(shape) / weights
        )
