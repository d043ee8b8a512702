"""What is at stake in a finite game, in a measure that actions which nobody takes cannot move.

The uniform policy's exploitability is the usual scale of errors. But a huge penalty on a useless
action would inflate it without bound. So agents who best respond set a limit for the gaps between
Q-values, and an action that falls further behind than that is left out.
"""

import math
from typing import NamedTuple

import numpy as np

from mfgtorch.arrays import Array, Mask
from mfgtorch.solvers.grid.equilibrium.logit.game import LogitGame, Play
from mfgtorch.solvers.grid.equilibrium.logit.tuning import TUNING
from mfgtorch.solvers.grid.search.choices import ROUNDING, soft_maximum
from mfgtorch.spaces import IMPOSSIBLE


class Stakes(NamedTuple):
    """The scales of a game."""

    gap: float  # the usual one between Q-values, which is the temperature at which they matter
    exploitability: float  # of the policy that takes all serious actions alike
    useless: Mask  # [A, R], the actions that no policy need try

    @staticmethod
    def of(game: LogitGame) -> "Stakes":
        """Measure them in the uniform policy's crowd, and in that of the best response to it."""
        uniform = game.uniform
        temperature = game.temperature
        q = game.q_values(uniform, temperature, verify=True)
        gaps = _behind(game, q)
        greedy = game.play(np.where(gaps == 0, 0.0, IMPOSSIBLE))
        greedy_q = game.q_values(greedy, temperature)
        usual = _usual_gap(game, greedy, greedy_q) + temperature
        size = float(np.abs(q[(gaps == 0) & (greedy.mass > 0)]).max())

        serious = gaps <= TUNING.serious * usual
        logits = game.normalised(np.where(serious, 0.0, IMPOSSIBLE))
        play = uniform._replace(logits=logits, probs=np.exp(logits))
        centred = np.where(serious, q - (play.probs * q).sum(0), 0.0)
        spread = math.sqrt(play.mass @ (play.probs * centred**2).sum(0) / play.mass.sum())
        loss = float(game.shortfall(play, q).sum())

        useless = np.minimum(gaps, _behind(game, greedy_q)) > TUNING.useless * usual
        least_loss = (TUNING.least_stake * usual + ROUNDING * size) * (game.weights @ play.mass)
        return Stakes(
            max(spread, TUNING.least_stake * usual) + ROUNDING * size + 1e-300,
            max(loss, float(least_loss)),
            useless & (not game.entropy.cross_entropy),  # that pays for what nobody does
        )


def _behind(game: LogitGame, q: Array) -> Array:
    """Return how far each action falls behind the best, [A, R]. That is ∞ if it is barred."""
    q = np.where(game.allowed, q, -np.inf)
    return np.asarray(q.max(0) - q)


def _usual_gap(game: LogitGame, play: Play, q: Array) -> float:
    """Return what one choice can matter to the agents of `play`, who took no action by mistake.

    It is the spread of their values within a step, plus what they regret in their own crowd.
    """
    best = soft_maximum(np.where(game.allowed, q, -np.inf), 0.0)
    squares = 0.0
    for name in play.horizons:
        mass, values = (
            game.part(table, name).reshape(game.steps, -1) for table in (play.mass, best)
        )
        means = (mass * values).sum(1, keepdims=True) / (mass.sum(1, keepdims=True) + 1e-300)
        squares += float((mass * (values - means) ** 2).sum())
    regret = play.mass @ (play.probs * (best - q)).sum(0) / play.mass.sum()
    return math.sqrt(squares / play.mass.sum()) + float(regret)
