"""The maximisation inside one soft Bellman backup, at the sites of a `MeshStep`.

With W the continuation value, the objective of a law π at the state x is

    ∫ r π + λ H(π) + W(x + δ ∫ b π, δ ∫ σ² π) / δ.

If actions are drawn, W is under the first integral instead.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mfgtorch.arrays import Array
from mfgtorch.solvers.grid.laws import SiteLaws, mapped
from mfgtorch.solvers.grid.search.choices import Temperature, has_temperature
from mfgtorch.solvers.grid.step.arrival import MeshContinuation
from mfgtorch.solvers.grid.step.base import SearchEffort
from mfgtorch.solvers.grid.step.integrands import GameTable, Sites
from mfgtorch.solvers.grid.step.moves import EventTable, Move
from mfgtorch.solvers.grid.tables import SiteTables
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.spaces import ActionSpace

if TYPE_CHECKING:
    from mfgtorch.solvers.grid.step.mesh_step import MeshStep

# A further reward [Q, n] at some sites, for free coordinates and their actions [k, Q, n].
Term = Callable[[Sites, Array, Array], Array]


class Precision(NamedTuple):
    """A Newton step of at most `trust` units is taken unchecked.

    A search that is `hasty` takes only a few others, since another search will go on from there.
    """

    trust: float
    hasty: bool = False

    @staticmethod
    def of(effort: SearchEffort) -> "Precision":
        if effort.tolerance >= TUNING.hasty and not effort.scan:
            return Precision(TUNING.hasty, hasty=True)
        return Precision(min(TUNING.trust, effort.tolerance))


@dataclass
class Optima(SiteTables):
    """The best `laws` that a search has found at some sites."""

    laws: SiteLaws
    reward: Array  # ∫rπ
    objective: Array  # -∞ where the game is undefined, and ∞ where it is unbounded
    motion: Array  # ∫bπ and then ∫σ²π

    @staticmethod
    def of(
        laws: SiteLaws, reward: Array, objective: Array, drift: Array, sigma_sq: Array
    ) -> "Optima":
        """Build them from b [lines, n] and σ² [rows, n or 1]."""
        return Optima(laws, np.array(reward), objective, motion_of(drift, sigma_sq))


def motion_of(drift: Array, sigma_sq: Array) -> Array:
    """Put b [lines, n] above σ² [rows, n or 1]."""
    motion = np.empty((len(drift) + len(sigma_sq), drift.shape[1]))
    motion[: len(drift)] = drift
    motion[len(drift) :] = sigma_sq
    return motion


@dataclass(frozen=True)
class Linearisation:
    """Events that depend on the action, taken at the `motion` and the mean `events` of some laws.

    Both the mean over events and the gain from each depend on the law that is sought. Taking them
    at a law nearby leaves a problem that every search can solve.
    """

    motion: Array
    events: EventTable


@dataclass(frozen=True)
class StepProblem:
    """The sites of `step` at the `temperature`, with further `terms` of the reward."""

    step: "MeshStep"
    continuation: MeshContinuation
    temperature: Temperature  # at all of its sites
    terms: tuple[Term, ...] = ()
    linearisation: Linearisation | None = None

    @property
    def delta(self) -> float:
        return self.step.model.delta

    @property
    def exploring(self) -> bool:
        """Whether there is a temperature, so that the best laws are no single actions."""
        return has_temperature(self.temperature)

    @property
    def index(self) -> float:
        """The entropy's q, which is 1 for Shannon's."""
        return self.step.population.entropy.q

    def temperature_at(self, sites: Sites) -> Temperature:
        """Return the temperature at the `sites`."""
        everywhere = self.temperature
        return sites.of(everywhere) if isinstance(everywhere, np.ndarray) else everywhere

    def plus(self, *terms: Term) -> "StepProblem":
        """Add terms to the reward."""
        return replace(self, terms=(*self.terms, *terms))

    def space_at(self, sites: Sites) -> ActionSpace:
        """Return the actions that are allowed at the `sites`."""
        return self.step.space_at(sites)

    def integrands(self, sites: Sites, v: Array) -> GameTable:
        """Call the game under the actions with the free coordinates `v` [k, Q, n].

        Under Shannon's entropy, the reward includes what the map to bounded actions adds to that.
        """
        table = self.step.integrands(sites, v, free=True)
        reward = self._with_terms(sites, v, table)
        if self.step.model.action_space.box and self.index == 1:
            stretch = mapped(self.space_at(sites).log_jacobian, v).sum(0)
            cross = self.step.population.entropy.cross_entropy
            reward = reward + (self.temperature_at(sites) + cross) * stretch
        if self.linearisation:
            assert table.events is not None
            reward = reward + self.event_gains(sites, table.events) - sites.of(self.usual_gains)
            return table._replace(reward=reward, events=None)
        return table._replace(reward=reward)

    def pure_integrands(self, sites: Sites, u: Array) -> GameTable:
        """Call the game under the actions `u` [k, Q, n] themselves, which must be allowed."""
        table = self.step.integrands(sites, u)
        return table._replace(reward=self._with_terms(sites, u, table))

    def q_values(self, sites: Sites, table: GameTable) -> Array:
        """Return r + W / δ under each pure action, [Q, n]."""
        move = self.step.move(
            sites, table.drift, table.sigma_sq, table.events or self._events(sites)
        )
        return table.reward + self.continuation.value(move) / self.delta

    def costates(self, sites: Sites, drift: Array, sigma_sq: Array) -> tuple[Array, Array, Array]:
        """Return W / δ after a relaxed step with this b and σ², the costates and W's Hessian.

        The costates p and q are W's derivatives by the step's mean and variance. By the heat
        equation, q is half of the second derivative by the mean.
        """
        move = self.step.move(sites, drift[:, None], sigma_sq[:, None], self._events(sites))
        value, gradient, hessian = self.continuation.jet(move)
        crossed = [hessian[0, 1:]] if len(sigma_sq) > len(drift) else []
        costates = np.concatenate([gradient, 0.5 * hessian.diagonal().T, *crossed])
        return value / self.delta, costates, hessian

    def costates_of(self, sites: Sites, motion: Array) -> Array:
        """Return the costates of a `motion` at the `sites`."""
        return self.costates(sites, *self.step.split(motion))[1]

    def event_gains(self, sites: Sites, events: EventTable) -> Array:
        """Sum each event's rate times the change of value that it brings, [Q, n]."""
        assert self.linearisation is not None
        drift, sigma_sq = self.step.split(sites.of(self.linearisation.motion))
        euler = self.step.move(sites, drift[:, None], sigma_sq[:, None], None)
        move = euler.then(events._replace(rates=events.rates[:, :1]), self.delta)
        outcomes, actions, count = move.shape

        def apart(table: Array) -> Array:
            if table.shape[-3:] == (1, 1, 1):
                return table
            table = np.broadcast_to(table, (*table.shape[:-3], *move.shape))
            return table.reshape(*table.shape[:-3], 1, outcomes * actions, count)

        each = Move(euler.chances, *map(apart, move[1:]))  # type: ignore[arg-type]
        values = self.continuation.value(each).reshape(move.shape)
        return np.asarray((events.rates * (values[1:] - values[0])).sum(0))

    @cached_property
    def usual_gains(self) -> Array:
        """The `event_gains` of the linearisation's own events, at all sites."""
        assert self.linearisation is not None
        return self.event_gains(self.step.sites, self.linearisation.events)[0]

    def _events(self, sites: Sites) -> EventTable | None:
        """Return the events that follow every action's Euler step alike."""
        if self.linearisation is None:
            return self.step.events_at(sites)
        events = self.linearisation.events
        return events if sites.whole else events.among(sites.index)

    def _with_terms(self, sites: Sites, v: Array, table: GameTable) -> Array:
        reward = table.reward
        for term in self.terms:
            reward = reward + term(sites, v, table.actions)
        return np.where(np.isfinite(reward), reward, -np.inf) if self.terms else reward


def chunks(sites: int, actions: int, most: int = 2**16) -> list[slice]:
    """Split the sites into equal parts, each with about so many entries at `most`."""
    parts = -(-sites * actions // most)
    size = -(-sites // parts)
    return [slice(start, min(start + size, sites)) for start in range(0, sites, size)]
