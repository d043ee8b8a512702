"""Ways to the equilibrium of a finite game. Each takes over where the one before has ended.

Without entropy an equilibrium is mostly mixed, so no best response is near it. With a high
temperature it is easy to find, so the temperature is lowered from there. `Descent` does that most
cheaply, and `Proximal` steps finish what it has brought near. If play cycles, `Cooling` follows the
equilibria themselves. If that path turns back, `DampedResponses` and then `Proximal` steps let play
drift to another branch. Last, `LeastSquares` goes on cooling with policies that are as near to an
equilibrium as it can find.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mfgtorch.arrays import Array
from mfgtorch.solvers.grid.equilibrium.logit.game import Play
from mfgtorch.solvers.grid.equilibrium.logit.search import LogitSearch
from mfgtorch.solvers.grid.equilibrium.logit.tuning import TUNING
from mfgtorch.solvers.grid.krylov import Krylov


class Path(Protocol):
    """A method that moves a policy towards an equilibrium."""

    def advance(self, search: LogitSearch) -> bool:
        """Take one step, and tell whether there can be another."""


@dataclass
class Descent:
    """Mirror descent (Pérolat et al., 2022), whose temperature is one over the sum of its steps.

    Each step solves the forward equation once. Its length `beta` follows how fast the Q-values have
    been changing (Malitsky and Mishchenko, 2020).
    """

    logits: Array
    beta: float

    def advance(self, search: LogitSearch) -> bool:
        game = search.game
        before = search.error
        play = game.replay(self.logits)
        q = search.judge(play)
        floor = -np.inf if search.target else TUNING.least_logit
        for _ in range(TUNING.descent_steps):
            if search.done:
                break
            logits = (play.logits + self.beta * q) / (1 + self.beta * search.target)
            new = game.play(game.normalised(logits).clip(floor))
            next_q = search.judge(new)
            middle = (play.probs + new.probs) / 2
            change = next_q - q - (middle * (next_q - q)).sum(0)
            speed = math.sqrt(search.masses(new) @ (middle * change**2).sum(0)) + 1e-300
            safe = TUNING.descent_share * search.distance(play, new.logits) / speed
            play = new
            q = next_q
            self.beta = min(TUNING.descent_growth * self.beta, safe)
        self.logits = play.logits
        return self.beta > 0 and search.error < before / 2


@dataclass
class Cooling:
    """The path of logit equilibria (McKelvey and Palfrey, 1995), by a predictor and a corrector.

    Its last point has the `logits` and the inverse temperature `beta`. The next two fields hold the
    point before.
    """

    logits: Array
    beta: float = 0.0
    earlier: Array | None = None
    earlier_beta: float = 0.0
    fall: float = TUNING.first_fall

    def advance(self, search: LogitSearch) -> bool:
        game = search.game
        last = 1 / search.target if search.target else math.inf
        if not self.beta and self.fall == TUNING.first_fall:
            search.try_greedy(game.uniform)
        if search.done:
            return False
        beta = self.beta or math.exp(-TUNING.first_fall) / search.scale
        beta = min(beta * math.exp(self.fall), last)
        close = 0.0 if beta == last else TUNING.residual * min(1, 10 * math.sqrt(search.error))
        found = search.solve(
            self._predicted(beta),
            lambda play: beta * game.q_values(play, 1 / beta),
            lambda _: close,
            10 if beta == last else 4,
        )
        if found is None and not self.beta:  # even the first temperature was too low
            self.fall = math.log(beta * search.scale / 4) + TUNING.first_fall
            return beta * search.scale > TUNING.coldest
        if found is None:
            self.fall = math.log(beta / self.beta) / 2
            return self.fall > TUNING.least_fall
        play, steps = found
        fall = self.fall if self.beta else TUNING.first_fall
        self.fall = min(fall * (1.7 if steps < 2 else 1.2 if steps < 3 else 1), TUNING.most_fall)
        self.earlier = self.logits
        self.earlier_beta = self.beta
        self.logits = play.logits
        self.beta = beta
        if not (search.target or search.done):
            search.judge(game.play(self._predicted(math.inf)))
            search.try_greedy(play)
        return beta < last and beta * search.scale < 1 / TUNING.coldest

    def _predicted(self, beta: float) -> Array:
        """Extrapolate to `beta`: linearly in the temperature, and for fading actions in `beta`."""
        if self.earlier is None:
            return self.logits
        change = self.logits - self.earlier
        share = self.earlier_beta / (self.beta - self.earlier_beta)
        change = change - (np.exp(self.logits) * change).sum(0)
        fading = change < (math.log(self.earlier_beta / self.beta) if share else 0.0)
        if beta == math.inf:
            probs = np.exp(self.logits) + share * (np.exp(self.logits) - np.exp(self.earlier))
            likeliest = self.logits == self.logits.max(0)
            return np.where(likeliest | ~fading, np.log(probs.clip(1e-300)), -np.inf)
        way = (beta - self.beta) / (self.beta - self.earlier_beta)
        return self.logits + change * way * (
            np.where(fading, 1, self.earlier_beta / beta) if share else 0.5
        )


@dataclass
class Proximal:
    """Implicit mirror descent: each step's entropy is against the last policy (Eckstein, 1993).

    `beta` is the length of the next step.
    """

    logits: Array
    beta: float
    record: float = math.inf  # the error at the last progress
    idle: int = 0  # steps since then

    def advance(self, search: LogitSearch) -> bool:
        game = search.game
        target = search.target
        prior = self.logits
        beta = self.beta
        found = search.solve(
            prior,
            lambda play: (prior + beta * game.q_values(play, target)) / (1 + beta * target),
            lambda play: TUNING.residual * min(search.distance(play, prior), 1),
            3,
        )
        self.beta *= (4, 4, 2, 1.3)[found[1]] if found else 1 / 3
        if found:
            floor = -np.inf if target else TUNING.least_logit
            self.logits = game.normalised(np.maximum(found[0].logits, floor))
        self.idle += 1
        if search.error < TUNING.progress * self.record:
            self.record = search.error
            self.idle = 0
        return self.idle < TUNING.patience and self.beta * search.scale < 1 / TUNING.coldest


@dataclass
class DampedResponses:
    """Best responses, each mixed with the last policy, for a pure equilibrium off the path."""

    logits: Array
    rounds: int = 0

    def advance(self, search: LogitSearch) -> bool:
        game = search.game
        keep = math.log(1 - TUNING.damping)
        for _ in range(TUNING.descent_steps):
            best = search.response(search.judge(game.play(self.logits)))
            if search.done:
                break
            self.logits = np.logaddexp(self.logits + keep, best + math.log(TUNING.damping))
        self.rounds += 1
        return self.rounds < TUNING.damped_rounds


@dataclass
class LeastSquares:
    """Gauss-Newton steps on a smoothed complementarity problem (Chen and Mangasarian, 1996).

    Its `unknown` is about a likely action's probability, and an unlikely one's loss of Q-value.
    """

    logits: Array
    beta: float
    unknown: Array | None = None
    radius: float = 0.1  # of the trust region
    stage: int = 0

    def advance(self, search: LogitSearch) -> bool:
        game = search.game
        price = TUNING.payoff_weight / search.scale
        if self.unknown is None:
            shares = np.exp(self.logits) * self.beta / price
            inverse = np.log(-np.expm1(-shares.clip(1e-300)))
            inverse = np.where(shares < 1e-12, self.logits + math.log(self.beta / price), inverse)
            self.unknown = np.where(game.allowed, price / self.beta * (shares + inverse), 0.0)
        self.beta = min(TUNING.cooling * self.beta, 1 / (search.target or 1e-300))
        self.stage = self.stage + 1
        self.radius = max(self.radius, 0.01)
        weights = np.sqrt(search.masses(game.play(self.logits)))

        def residual(unknown: Array) -> tuple[Array, Play]:
            scaled = unknown * self.beta / price
            logits = np.where(scaled < -30, scaled, np.log(np.logaddexp(0, scaled)))
            play = game.play(logits)
            gaps = search.centred(logits / self.beta - game.q_values(play, 1 / self.beta), play)
            total = price / self.beta * (np.exp(logits) * game.allowed).sum(0)
            return weights * np.where(game.allowed, price * gaps + total - 1, unknown), play

        here = residual(self.unknown)[0]
        for _ in range(TUNING.steps_each):
            size = np.linalg.norm(here)
            here = self._step(search, residual, here, weights)
            if search.done or not np.linalg.norm(here) < 0.9 * size:
                break
        return self.stage < TUNING.stages

    def _step(
        self,
        search: LogitSearch,
        residual: Callable[[Array], tuple[Array, Play]],
        here: Array,
        weights: Array,
    ) -> Array:
        """Take one step within the trust region, and return the residual there."""
        unknown = self.unknown
        assert unknown is not None

        def product(vector: Array) -> Array:
            change = vector.reshape(here.shape) / weights
            size = 0.1 * TUNING.difference / np.abs(change).max()
            return (residual(unknown + size * change)[0] - here).ravel() / size

        krylov = Krylov.of(product, -here.ravel(), TUNING.forcing / 2, search.vectors)
        for _ in range(8):
            step, promised = krylov.step(self.radius)
            trial = unknown + step.reshape(here.shape) / weights
            there, play = residual(trial)
            search.judge(play)
            if np.linalg.norm(there) < krylov.size - 0.1 * (krylov.size - promised):
                self.unknown = trial
                self.radius = 2 * self.radius
                return there
            self.radius = float(np.linalg.norm(step)) / 3
        return here
