"""A steady state, as one step of its own game, or of a finite horizon that passes through it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch

from mfgtorch.arrays import Array
from mfgtorch.equilibrium import SteadyState
from mfgtorch.model import Model
from mfgtorch.policies import Policy
from mfgtorch.randomness import even_normal
from mfgtorch.solvers.grid.distances import distance
from mfgtorch.solvers.grid.exploitability import start_from_play
from mfgtorch.solvers.grid.flow import Behaviour, Flow
from mfgtorch.solvers.grid.horizon.base import Horizon, Horizons
from mfgtorch.solvers.grid.mdp import GridMDP, Rule, measure_actions
from mfgtorch.solvers.grid.meshes.transfer import carried_decision, carried_masses
from mfgtorch.solvers.grid.played import PolicyRule
from mfgtorch.solvers.grid.population import GridPopulation
from mfgtorch.solvers.grid.step.base import Decision, SearchEffort
from mfgtorch.solvers.grid.tuning import TUNING

_EXACT = SearchEffort(TUNING.roughly, within_cells=False)
_UNVISITED = 1e-4  # the weight of a cell without agents, beside that of a usual one
_TURN = 0.01  # the share of a whole turn, by which a jump at the seam may differ from it
_COMPARED = 64  # draws of an initial law


@dataclass
class SteadyStep:
    """The last step of `mdp`, with each population's stationary `masses` and next `values` [size].

    The `decisions` are the best under those and the `prices` [p]. A shock has faded by that step.
    """

    mdp: GridMDP
    masses: dict[str, Array]
    values: dict[str, Array]
    prices: Array
    decisions: dict[str, Decision]
    as_read: Horizons = field(default_factory=dict)  # a copy, whose `readings` are the game's

    @staticmethod
    def of(
        mdp: GridMDP,
        steady: Mapping[str, SteadyState],
        policies: Mapping[str, Policy],
        prices: Array,
    ) -> "SteadyStep":
        """Build it on the meshes of a `steady` state, whose agents follow the `policies`."""
        for population in mdp.populations.values():
            population.repeats = True
        masses = {name: each.masses.tables[0] for name, each in steady.items()}
        values = {name: each.values.tables[0] for name, each in steady.items()}
        step = SteadyStep(mdp, masses, values, prices, {})

        rules = {name: PolicyRule(each, policies[name]) for name, each in mdp.populations.items()}
        for name, horizon in step._facing(1, rules, {}, None).items():
            measure_actions(horizon, horizon.flow.behaviour, horizon.flow.masses)
            step.decisions[name] = start_from_play(horizon)
        return step._settled()

    def coarser(self) -> "SteadyStep":
        """Return the same on meshes whose cells are twice as wide."""
        old = {name: each.mesh for name, each in self.mdp.populations.items()}
        new = {name: mesh.coarser() for name, mesh in old.items()}
        step = SteadyStep(self.mdp.on(new), {}, {}, self.prices, {})
        for name, population in self.mdp.populations.items():
            meshes = old[name], new[name]
            step.masses[name] = carried_masses(self.masses[name][None], *meshes)[0]
            step.values[name] = old[name].resampled(self.values[name], new[name])
            step.decisions[name] = carried_decision(population.model, self.decisions[name], *meshes)
        return step._settled()

    def under(self, models: Mapping[str, Model]) -> "SteadyStep":
        """Return the same step, in which some populations have slightly other `models`."""
        populations = {
            name: replace(each, model=models.get(name, each.model), kept={})
            for name, each in self.mdp.populations.items()
        }
        return replace(self, mdp=replace(self.mdp, populations=populations))

    def mesh_error(self) -> float:
        """Return how far the best laws lie from those on `coarser` meshes."""
        coarser = self.coarser()
        errors = []
        for name, population in self.mdp.populations.items():
            space = population.model.action_space
            old = coarser.mdp.populations[name].mesh
            carried = coarser.decisions[name].laws.resampled(old, population.mesh, space)
            weights = np.abs(self.masses[name])
            laws = self.decisions[name].laws
            errors.append(
                distance(
                    population.mesh, laws, carried, weights, space, population.entropy.exploring
                )
            )
        return max(errors)

    def copies(
        self,
        count: int,
        behaviours: Mapping[str, Behaviour] | None = None,
        masses: Mapping[str, Array] | None = None,
        prices: Array | None = None,
        bounded_as: Horizons | None = None,
    ) -> Horizons:
        """Return the step so many times over, as the rows of one flow.

        The rows may have other `behaviours`, `masses` [count, size] or `prices` [count, p]. Their
        actions may be `bounded_as` in other copies.
        """
        own = behaviours or {
            n: Behaviour.joined([d.behaviour] * count) for n, d in self.decisions.items()
        }

        def rule(flow: Flow) -> Behaviour:
            return own[flow.model.name]

        horizons = self._facing(count, dict.fromkeys(own, rule), masses or {}, prices)
        for name, other in (bounded_as or {}).items():
            horizons[name].flow.bounded_as = other.flow
        return horizons

    def pushed(self, horizons: Horizons, behaviours: Mapping[str, Behaviour]) -> dict[str, Array]:
        """Return the next masses [count, size] of agents who behave so in some `copies`."""
        masses = {}
        for name, horizon in horizons.items():
            kernel = horizon.step(horizon.rows).kernel(behaviours[name])
            stayers = (kernel.push(row, self.masses[name]) for row in range(kernel.steps))
            masses[name] = np.stack([horizon.with_entrants(*pair) for pair in enumerate(stayers)])
        return masses

    def unwrapped(self, changes: Array) -> Array:
        """Take any whole turn of a circle out of some small `changes`, as of a mean at the seam."""
        for population in self.mdp.populations.values():
            for space in (population.model.state_space, population.model.action_space):
                for period in filter(None, np.ravel(space.periods or 0)):
                    is_turn = np.isclose(np.abs(changes), period, _TURN)
                    changes = changes - is_turn * np.sign(changes) * period
        return changes

    def improved(
        self, horizons: Horizons, changes: Mapping[str, Array] | None = None
    ) -> dict[str, Decision]:
        """Return the best decisions in some `copies`, after any `changes` of the next values."""
        decisions = {}
        for name, horizon in horizons.items():
            count = len(horizon.flow.steps)
            values = self.values[name] + (changes[name] if changes else np.zeros((count, 1)))
            start = Decision.joined([self.decisions[name]] * count)
            decisions[name] = horizon.step(horizon.rows).improve(values, start, _EXACT)
        return decisions

    def _settled(self) -> "SteadyStep":
        for _ in range(2):  # the second search takes Newton's step from very near
            self.as_read = self.copies(1)
            self.decisions = self.improved(self.as_read)
        if any(each.model.replaces_leavers for each in self.as_read.values()):
            self.pushed(self.as_read, {n: each.behaviour for n, each in self.decisions.items()})
        return self

    def _facing(
        self,
        count: int,
        rules: Mapping[str, Rule],
        masses: Mapping[str, Array],
        prices: Array | None,
    ) -> Horizons:
        own = {name: np.tile(mass, (count, 1)) for name, mass in self.masses.items()} | dict(masses)
        prices = np.tile(self.prices, (count, 1)) if prices is None else prices
        steps = np.full(count, self.mdp.first.model.steps - 1)
        return self.mdp.facing(own, rules, torch.tensor(prices) if prices.size else None, steps)


class SteadyChain:
    """The Markov chain of the steady step that `horizon` has, applied again and again."""

    def __init__(self, horizon: Horizon) -> None:
        self.horizon = horizon
        self.kernel = horizon.step(horizon.rows).kernel(horizon.flow.behaviour)
        self.mass = horizon.flow.masses[0]

    def earlier_values(self, changes: Array, count: int) -> Array:
        """Return (βP)ˢ `changes` for s = 0 … `count` - 1, [·, count, size], as agents feel it."""
        expect = self.kernel.repeated(forwards=False)
        discount = self.horizon.model.discount_factor
        tables = _iterated(expect, self._without_constant(changes), count)
        tables *= discount ** np.arange(count)[:, None]
        return tables

    def expectations(self, functions: Array, count: int) -> Array:
        """Return the means of `functions` of the state after 0 … `count` - 1 steps, likewise.

        Each is up to a constant. Whoever leaves is followed by an entrant.
        """
        expect = self.kernel.repeated(forwards=True)
        if not self.horizon.model.replaces_leavers:
            return _iterated(expect, functions, count)
        return _iterated(lambda each: expect(each - self._entrants @ each), functions, count)

    def accumulated(self, changes: Array) -> Array:
        """Return the change of the masses in each step, if each adds its `changes` to the next."""
        total = np.zeros_like(changes)
        for step, change in enumerate(changes[:-1]):
            pushed = self.kernel.push(0, self.mass + total[step]) - self.kernel.push(0, self.mass)
            if self.horizon.model.replaces_leavers:
                pushed -= pushed.sum() * self._entrants
            total[step + 1] = pushed + change
        return total

    def felt(self, functions: Array, unit: float = 1.0) -> Array:
        """Weigh `functions` [..., size], in some `unit`, by the crowd that meets them."""
        weights = np.sqrt(np.abs(self.mass) + _UNVISITED / len(self.mass))
        felt = self._without_constant(functions)
        felt *= weights / unit
        return felt

    def _without_constant(self, functions: Array) -> Array:
        """Take off their means, which move nobody unless agents can leave."""
        if self.horizon.model.has_exits:
            return functions.copy()
        return np.asarray(functions - (functions @ self.mass)[..., None])

    @cached_property
    def _entrants(self) -> Array:
        return self.horizon.with_entrants(0, 0 * self.mass)


def _iterated(function: Callable[[Array], Array], rows: Array, count: int) -> Array:
    """Apply a linear `function` to each of the `rows`, 0 … `count` - 1 times."""
    tables = np.empty((len(rows), count, rows.shape[1]))
    for row, table in zip(rows, tables, strict=True):
        table[0] = row
        for step in range(1, count):
            table[step] = function(table[step - 1])
    return tables


def starts_from(population: GridPopulation, steady: SteadyState) -> bool:
    """Tell whether the game's initial law is the `state_law` of the `steady` state."""
    model = population.model
    z = even_normal(_COMPARED, model.initial_dim)[None]
    return torch.equal(model.start(z), steady.draw(z))
