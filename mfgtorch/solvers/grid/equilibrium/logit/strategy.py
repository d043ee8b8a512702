"""Takes the `paths` one after the other, until one of them reaches the equilibrium."""

import math
from typing import Any

import numpy as np

from mfgtorch.equilibrium import Limit
from mfgtorch.solvers.grid.equilibrium.logit.game import LogitGame
from mfgtorch.solvers.grid.equilibrium.logit.paths import (
    Cooling,
    DampedResponses,
    Descent,
    LeastSquares,
    Path,
    Proximal,
)
from mfgtorch.solvers.grid.equilibrium.logit.search import LogitSearch
from mfgtorch.solvers.grid.equilibrium.logit.tuning import TUNING
from mfgtorch.solvers.grid.equilibrium.strategy import GridAnswer, Progress, Strategy
from mfgtorch.solvers.grid.laws import ChoiceLaws
from mfgtorch.solvers.grid.mdp import behaviours_of, masses_of
from mfgtorch.solvers.grid.search.choices import soft_maximum
from mfgtorch.solvers.grid.step.base import SearchEffort
from mfgtorch.storage.records import State
from mfgtorch.storage.solver_states import PATHS, as_numpy

_KINDS: dict[str, Any] = {
    "descent": Descent,
    "damped": DampedResponses,
    "cooling": Cooling,
    "proximal": Proximal,
    "least_squares": LeastSquares,
}


class LogitPaths(Strategy):
    """Its unknown is the policy, and its answer the best policy that it has played.

    The residual is the error of `LogitSearch`, which is small enough at `tolerance`. That is the
    user's if it is `asked`, and then no run settles for less.
    """

    name = "logit"
    failure = Limit(
        "population",
        "no equilibrium was found at this temperature; raise lambda_se, or smooth how the game "
        "reads the crowd, since with a jump there may be none",
    )
    tolerance = TUNING.tolerance
    asked = False
    search: LogitSearch
    paths: list[Path]

    def begin(self, start: GridAnswer) -> None:
        self.search = search = LogitSearch(LogitGame(self.mdp), self.tolerance)
        game = search.game
        uniform = game.uniform.logits
        self.paths = [Descent(uniform, 1 / search.scale), Cooling(uniform)]
        if start.at_rest:
            return
        # Stay near the start, if an equilibrium is there.
        laws = {name: behaviour.laws for name, behaviour in start.behaviours.items()}
        logits = game.whole(
            {n: each.logits for n, each in laws.items() if isinstance(each, ChoiceLaws)}
        )
        search.judge(game.play(logits))
        floor = game.normalised(logits).clip(TUNING.least_logit)
        self.paths.insert(0, Proximal(game.normalised(floor), 1 / search.scale))

    def advance(self, last: GridAnswer, effort: SearchEffort) -> GridAnswer:
        search = self.search
        paths = self.paths
        if paths and not search.done and not paths[0].advance(search):
            ended = paths.pop(0)
            if isinstance(ended, Descent) and search.error < TUNING.near:
                paths.insert(0, Proximal(ended.logits, max(8 * ended.beta, 1 / search.scale)))
            if isinstance(ended, Cooling):
                point = ended.logits, ended.beta or 1 / search.scale
                paths += [DampedResponses(ended.logits), Proximal(*point), LeastSquares(*point)]
        self.residuals.append(search.error)
        return self._answer(effort)

    def progress(self, goal: float) -> Progress:
        game = self.search.game
        work = game.plays * (game.allowed.size + TUNING.step_work * game.steps)
        modest = not self.asked and work > TUNING.ample_work
        if self.search.done or (modest and self.search.error <= TUNING.bar / 2):
            return Progress.SETTLED
        if self.paths:
            return Progress.MOVING
        return Progress.SETTLED if self.search.error <= TUNING.bar else Progress.FAILED

    def bar(self, usual: float) -> float:
        return TUNING.bar

    @property
    def stake(self) -> float:
        return float(self.search.unit)

    def save_state(self) -> State:
        names = {kind: name for name, kind in _KINDS.items()}
        paths = [[names[type(path)], PATHS[names[type(path)]].dump(path)] for path in self.paths]
        return {"best": self.search.best.logits, "paths": paths, "plays": self.search.game.plays}

    def load_state(self, state: State) -> None:
        state = as_numpy(state)
        self.search = search = LogitSearch(LogitGame(self.mdp), self.tolerance)
        self.paths = [PATHS[name].parse(_KINDS[name], saved) for name, saved in state["paths"]]
        search.error = math.inf
        search.judge(search.game.replay(state["best"]))
        search.game.plays = state["plays"]

    def _answer(self, effort: SearchEffort) -> GridAnswer:
        """Return the best play, whose payoff is its best response's less what it falls short."""
        search = self.search
        game = search.game
        horizons = search.best.horizons
        answer = GridAnswer(behaviours_of(horizons), masses_of(horizons), None, faced=horizons)
        if not all(
            each.model.is_tabular and not each.model.stationary for each in horizons.values()
        ):
            responses = self.mdp.best_responses(horizons, {}, effort._replace(scan=False))
            own = GridAnswer.of(horizons, responses, answer.masses, None)
            answer.decisions = own.decisions
            answer.payoffs = own.payoffs
            return answer
        q = np.where(game.finite, search.best_q, -np.inf)
        values = soft_maximum(q, search.target) * game.relative
        shortfall = game.shortfall(search.best, search.best_q)
        for name, horizon in horizons.items():
            first = horizon.model.delta * game.part(values, name)[: horizon.mesh.size]
            answer.payoffs[name] = float(
                horizon.population.start @ first - game.part(shortfall, name).sum()
            )
        return answer
