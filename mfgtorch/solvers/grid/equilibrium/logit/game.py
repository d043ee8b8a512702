"""All populations of a game with finite actions, as one table: a policy's flow, and its Q-values.

A table [A, R] has a row R for each population, step and state. Where populations have fewer actions
than others, the rest are not `allowed`.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from mfgtorch.arrays import Array, Mask
from mfgtorch.errors import GameError
from mfgtorch.solvers.grid.checks import check_choices
from mfgtorch.solvers.grid.flow import Behaviour
from mfgtorch.solvers.grid.horizon.base import Horizons
from mfgtorch.solvers.grid.laws import ChoiceLaws
from mfgtorch.solvers.grid.mdp import GridMDP, masses_of, tabulated
from mfgtorch.solvers.grid.search.choices import normalised, soft_maximum
from mfgtorch.solvers.grid.step.base import Decision, SearchEffort

_MOST_ROUNDS = 4  # of finding out which actions are allowed
_EXACT = 1e-9  # a change of the laws that leaves only rounding, as differences of Q-values need


class Play(NamedTuple):
    """What follows if all agents take the laws `logits` [A, R]."""

    logits: Array
    probs: Array
    mass: Array  # [R]
    horizons: Horizons
    finite: Mask  # [A, R], where the reward is


class LogitGame:
    """The populations of `mdp`, under Shannon's entropy. It counts its `plays`.

    Each step's rewards are divided by its `relative` temperature, so that all have the same one.
    """

    def __init__(self, mdp: GridMDP) -> None:
        self.mdp = mdp
        self.entropy = mdp.first.entropy
        self.steps = mdp.first.model.steps
        temperatures = mdp.first.temperatures
        self.temperature = float(temperatures.mean())
        relative = temperatures / self.temperature if self.temperature else np.ones(self.steps)
        self.relative = np.concatenate(
            [relative.repeat(p.mesh.size) for p in mdp.populations.values()]
        )
        self.plays = 0
        self._rows: dict[str, slice] = {}
        self._counts: dict[str, int] = {}  # of each population's actions
        weights = []
        even: list[Array] = []
        for name, population in mdp.populations.items():
            model = population.model
            assert model.action_space.choices is not None
            first = sum(map(len, even))
            size = population.mesh.size
            self._rows[name] = slice(first, first + self.steps * size)
            self._counts[name] = model.action_space.choices.size
            weights.append(
                (model.delta * model.discount_factor ** np.arange(self.steps)).repeat(size)
            )
            even.append(np.full(self.steps * size, 1 / size))
        # The weight of each row's reward in the payoff.
        self.weights = np.concatenate(weights) * self.relative
        self.even = np.concatenate(even)  # each row's share of an even crowd

        self.allowed = np.zeros((max(self._counts.values()), len(self.even)), bool)
        for name in self._rows:
            self.part(self.allowed, name)[:] = True
        self.finite = self.allowed  # what the game allows; a policy may be allowed less
        # Without an end, each search for a law or a value begins at those of the uniform policy.
        self._first_masses: Mapping[str, Array] | None = None
        self._first_decisions: dict[str, Decision] = {}
        self.uniform = self._first_play()

    def leave_out(self, useless: Mask) -> None:
        """Let no policy take these actions [A, R]. A deviation still may."""
        if (useless & self.allowed).any():
            self.allowed = self.allowed & ~useless
            self.uniform = self.play(np.zeros(useless.shape))

    def part(self, table: Array | Mask, name: str) -> Array:
        """View one population's part of a `table` [A, R] or [R]."""
        rows = table[..., self._rows[name]]
        return cast(Array, rows[: self._counts[name]] if table.ndim > 1 else rows)

    def whole(self, parts: Mapping[str, Array | Mask]) -> Array:
        """Invert `part`, for tables of all actions. The rest is 0."""
        table: NDArray[Any] = np.zeros(self.allowed.shape, next(iter(parts.values())).dtype)
        for name, part in parts.items():
            self.part(table, name)[:] = part
        return table

    def normalised(self, logits: Array) -> Array:
        """Return the log-probabilities that `logits` give the allowed actions."""
        return normalised(np.where(self.allowed, logits, -np.inf))

    def play(self, logits: Array) -> Play:
        """Solve the forward equation under the laws `logits`."""
        return self.replay(self.normalised(logits))

    def replay(self, logits: Array) -> Play:
        """Do the same for `normalised` logits, which stay as they are to the last digit."""
        play = self._forward(logits)
        changed = (play.finite != self.finite).any(0) & (play.mass > 0)
        for name, horizon in play.horizons.items() if changed.any() else ():
            if self.part(changed, name).any():
                check_choices(horizon)
                raise GameError(
                    f"{type(horizon.model.game).__name__}.running_reward is -inf in one crowd and "
                    "not in another; let the state and the time alone say what is allowed"
                )
        return play

    def q_values(self, play: Play, temperature: float, verify: bool = False) -> Array:
        """Return the Q-values over δ of one agent who acts best at this `temperature`, [A, R].

        They are 0 where the game does not allow the action. With `verify`, what a planner pays is
        compared with differences.
        """
        effort = SearchEffort(
            _EXACT, within_cells=False, sharp=True, verify=verify, temperature=temperature
        )
        q = self.whole(
            {
                name: each.q_values(self._first_decisions.get(name), effort)
                for name, each in play.horizons.items()
            }
        )
        q /= self.relative
        return q if np.isfinite(q.sum()) else np.nan_to_num(q, posinf=0, neginf=0)

    def shortfall(self, play: Play, q: Array) -> Array:
        """Return what the agents of each row lose against the best response, whose values are `q`.

        That adds up to the exploitability, with no large payoffs subtracted from each other.
        """
        temperature = self.temperature
        gaps = soft_maximum(np.where(self.finite, q, -np.inf), temperature) - q
        return self.weights * play.mass * (play.probs * (gaps + temperature * play.logits)).sum(0)

    def _first_play(self) -> Play:
        """Find the actions that are allowed, and play all of them alike."""
        everything = self.allowed
        for _ in range(_MOST_ROUNDS):
            play = self._forward(self.normalised(np.zeros(everything.shape)))
            before = self.allowed
            self.allowed = self.finite = np.where(play.finite.any(0), play.finite, everything)
            if (before == self.allowed).all():
                break
        for horizon in play.horizons.values():
            check_choices(horizon)
        if self.mdp.stationary:
            self._first_masses = masses_of(play.horizons)
            effort = SearchEffort(_EXACT, within_cells=False)
            self._first_decisions = {
                n: h.best_response(None, effort).decision for n, h in play.horizons.items()
            }
        return play

    def _forward(self, logits: Array) -> Play:
        behaviours = {}
        for name, population in self.mdp.populations.items():
            choices = population.model.action_space.choices
            assert choices is not None
            sites = population.mesh.repeated(self.steps)
            behaviours[name] = Behaviour(ChoiceLaws.of(sites, self.part(logits, name), choices))
        horizons = self.mdp.flow(tabulated(behaviours), None, self._first_masses)
        mass = np.concatenate([np.abs(each.flow.masses[:-1]).ravel() for each in horizons.values()])
        finite = self.whole({name: each.allowed() for name, each in horizons.items()})
        self.plays += 1
        self.mdp.count(len(mass) // self.steps)
        return Play(logits, np.exp(logits), mass, horizons, cast(Mask, finite))
