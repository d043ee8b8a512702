"""A steady state, as one step of a game over a finite horizon that passes through it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch

from mfgtorch.arrays import Array
from mfgtorch.equilibrium import SteadyState
from mfgtorch.policies import Policy
from mfgtorch.randomness import even_normal
from mfgtorch.solvers.grid.distances import distance
from mfgtorch.solvers.grid.exploitability import start_from_play
from mfgtorch.solvers.grid.flow import Behaviour, Flow
from mfgtorch.solvers.grid.horizon.base import Horizons
from mfgtorch.solvers.grid.mdp import GridMDP, Rule, measure_actions
from mfgtorch.solvers.grid.meshes.transfer import carried_decision, carried_masses
from mfgtorch.solvers.grid.played import PolicyRule
from mfgtorch.solvers.grid.population import GridPopulation
from mfgtorch.solvers.grid.step.base import Decision, SearchEffort
from mfgtorch.solvers.grid.tuning import TUNING

_EXACT = SearchEffort(TUNING.roughly, within_cells=False)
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
    ) -> Horizons:
        """Return the step so many times over, as the rows of one flow.

        The rows may have other `behaviours`, `masses` [count, size] or `prices` [count, p].
        """
        own = behaviours or {
            n: Behaviour.joined([d.behaviour] * count) for n, d in self.decisions.items()
        }

        def rule(flow: Flow) -> Behaviour:
            return own[flow.model.name]

        return self._facing(count, dict.fromkeys(own, rule), masses or {}, prices)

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
            self.decisions = self.improved(self.copies(1))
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


def starts_from(population: GridPopulation, steady: SteadyState) -> bool:
    """Tell whether the game's initial law is the `state_law` of the `steady` state."""
    model = population.model
    z = even_normal(_COMPARED, model.initial_dim)[None]
    return torch.equal(model.start(z), steady.draw(z))
