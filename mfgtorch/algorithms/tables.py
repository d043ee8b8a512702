"""A game on fixed meshes and actions, whose policies and Q-values are tables [N, S, A].

Several populations stand one after the other along S. Where one has fewer actions than another,
the rest are not allowed.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import Array, Mask, as_array
from mfgtorch.errors import GameError, SettingError
from mfgtorch.policies import GridPolicy, Layout, Policy, is_pure
from mfgtorch.population import FiniteCrowd, MeanField, cell_states
from mfgtorch.solvers.grid.action_values import q_values_on, q_values_under, rewards_on
from mfgtorch.solvers.grid.checks import check_choices
from mfgtorch.solvers.grid.equilibrium.strategy import GridAnswer
from mfgtorch.solvers.grid.exploitability import Figures, examine
from mfgtorch.solvers.grid.flow import Behaviour, Flow
from mfgtorch.solvers.grid.horizon.base import Horizon, Horizons
from mfgtorch.solvers.grid.lattice import Lattice, LatticeLaws
from mfgtorch.solvers.grid.laws import ChoiceLaws, PointLaws, SiteLaws
from mfgtorch.solvers.grid.mdp import GridMDP, Rule, behaviours_of, masses_of, tabulated
from mfgtorch.solvers.grid.particles import field_of
from mfgtorch.solvers.grid.played import PolicyRule
from mfgtorch.solvers.grid.search.choices import best_logits
from mfgtorch.solvers.grid.step.base import SearchEffort
from mfgtorch.solvers.grid.tabulation import Tabulation
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.spaces import IMPOSSIBLE, Law

_EXACT = SearchEffort(1e-9, sharp=True, selfish=True, within_cells=False)  # for finite actions
_THOROUGH = SearchEffort(TUNING.roughly, scan=True, stepwise=True, selfish=True)  # for real ones
_ROUNDING = 1e-4  # by which probabilities in float32 may fail to add up to 1


@dataclass(frozen=True, repr=False)
class TableFlow(MeanField):
    """A flow that keeps the problems of agents among its crowds, on the meshes of its `owner`."""

    horizons: Horizons = field(default_factory=dict)
    owner: object = None


class Tables:
    """The game `mdp`, under fixed `prices`. Its meshes and any lattices suit the `guide`."""

    def __init__(self, mdp: GridMDP, guide: GridAnswer, prices: Tensor | None) -> None:
        self.mdp = mdp
        self.guide = guide
        self.prices = prices
        self.steps = mdp.first.model.steps
        self.delta = mdp.first.model.delta
        self.rows: dict[str, slice] = {}
        for name, population in mdp.populations.items():
            first = max((rows.stop for rows in self.rows.values()), default=0)
            self.rows[name] = slice(first, first + population.mesh.size)
        states = sum(population.mesh.size for population in mdp.populations.values())

        self._guided = mdp.facing(guide.masses, tabulated(guide.behaviours), prices)
        self.lattices = {
            name: Lattice.around(
                horizon.flow.behaviour.laws,
                horizon.flow.space,
                np.abs(horizon.flow.law.mass[:-1]).ravel(),
                TUNING.most_pairs // (self.steps * states),
            )
            for name, horizon in self._guided.items()
            if not horizon.model.action_space.choices
        }
        self.shape = self.steps, states, max(len(self.actions(name)) for name in self.rows)
        self._last: tuple[Array, TableFlow] | None = None  # a table, and its flow

    def states(self, name: str) -> Tensor:
        """Return one population's states, [S, d]."""
        population = self.mdp.populations[name]
        return torch.tensor(cell_states(population.model.state_space, population.mesh).T)

    def actions(self, name: str) -> Tensor:
        """Return one population's actions, [A, k]."""
        choices = self.mdp.populations[name].model.action_space.choices
        return choices.points().clone() if choices else torch.tensor(self.lattices[name].points.T)

    @cached_property
    def allowed(self) -> Mask:
        """Marks the actions that the game allows. Where it allows none, nobody comes."""
        parts = {}
        for name, horizon in self._guided.items():
            if lattice := self.lattices.get(name):
                part = lattice.within(horizon.flow.space, self.steps * horizon.mesh.size)
                part &= np.isfinite(rewards_on(horizon, lattice))
            else:
                part = horizon.allowed()
            parts[name] = part | ~part.any(0)
        return cast(Mask, self._joined(parts, False))

    def checked(self, table: Any) -> Array:
        """Return a user's `table` of probabilities, conditioned on the actions that are allowed."""
        shares = self.read("policy", table)
        totals = shares.sum(-1, keepdims=True)
        if not (shares.min() >= 0 and np.abs(totals - 1).max() < _ROUNDING):
            wrong = ~((shares >= 0).all(-1) & (np.abs(totals[..., 0] - 1) < _ROUNDING))
            step, state = np.argwhere(wrong)[0].tolist()
            what = (
                f"at [{step}, {state}] it has {np.array2string(shares[step, state], threshold=6)}"
            )
            raise SettingError("policy", "<table>", f"{what}; give probabilities that add up to 1")
        if self._bars_some:
            shares = np.where(self.allowed, shares, 0.0)
            shares = np.where(shares.any(-1, keepdims=True), shares, self.allowed)
            totals = shares.sum(-1, keepdims=True)
        return np.asarray(shares / totals)

    def read(self, key: str, table: Any) -> Array:
        """Return a user's `table` as numbers, if it has the right shape."""
        numbers = as_array(table.double()) if isinstance(table, Tensor) else np.array(table, float)
        if numbers.shape != self.shape:
            remedy = f"give one of shape {list(self.shape)}, for the steps, states and actions"
            raise SettingError(key, f"<table of shape {list(numbers.shape)}>", remedy)
        return numbers

    def flow(self, shares: Array) -> TableFlow:
        """Solve the forward equation. The last one is kept, since a step and its check share it."""
        if self._last is None or not np.array_equal(self._last[0], shares):
            rules = {name: self._rule(name, shares) for name in self.rows}
            self._last = shares, self.flow_under(rules)
        return self._last[1]

    def flow_under(self, rules: Mapping[str, Rule]) -> TableFlow:
        """Return the flow of agents who follow the `rules`."""
        horizons = self.mdp.flow(rules, self.prices)
        plain = field_of({name: horizon.flow for name, horizon in horizons.items()})
        return TableFlow(plain.crowds, plain.common, plain.name, plain.company, horizons, self)

    def masses(self, flow: MeanField) -> Array:
        """Return the masses [N + 1, S] of any flow."""
        return np.concatenate(list(self._masses(flow).values()), 1).clip(0)

    def q_values(self, flow: MeanField, shares: Array | None) -> Array:
        """Return δ r + β E V, where V is the value of the policy `shares` or of the best one."""
        parts = {}
        with self.mdp.on_trial():
            for name, horizon in self._facing(flow).items():
                lattice = self.lattices.get(name)
                laws = None if shares is None else self._laws(name, shares, horizon.flow)
                if laws is not None:
                    parts[name] = q_values_under(horizon, laws)
                elif lattice:
                    best = horizon.best_response(self.guide.decisions[name], _THOROUGH)
                    about = (
                        best.decision.behaviour if horizon.population.entropy.exploring else None
                    )
                    parts[name] = q_values_on(horizon, lattice, about, best.next_values)
                else:
                    parts[name] = horizon.q_values(None, _EXACT)
        q = self.delta * self._joined(parts, -np.inf)
        if self._bars_some or not np.isfinite(q.sum()):
            q = self._masked(q, flow)
        return q

    def greedy(self, q: Array) -> Array:
        """Return the laws that maximise the mean of `q` plus δ λ times their entropy."""
        parts = {}
        for name, population in self.mdp.populations.items():
            index = population.entropy.q
            temperature: Any = 0.0
            if population.entropy.exploring:
                temperature = self.delta * population.temperatures.repeat(population.mesh.size)
            if lattice := self.lattices.get(name):  # the entropy is that of a density
                temperature = temperature * lattice.volume ** (1 - index)
            part = self._part(name, np.where(self.allowed, q, -np.inf))
            parts[name] = np.exp(best_logits(part, temperature, index, np.zeros(0), sharp=True))
        return self._joined(parts, 0.0)

    def examined(self, flow: TableFlow) -> dict[str, Figures | None]:
        """Find what the best deviation gains against the crowds of `flow`, on the same meshes."""
        figures = {}
        with self.mdp.on_trial():
            for name, horizon in flow.horizons.items():
                effort = _THOROUGH if name in self.lattices else _EXACT
                figures[name] = examine(horizon, self.guide.decisions.get(name), effort).figures
        return figures

    def policy(self, shares: Array, layout: Layout) -> GridPolicy:
        """Return the policy that plays a table, between the states and the actions too."""
        policy = GridPolicy()
        policy.build(layout)
        for name, horizon in self.flow(shares).horizons.items():
            flow = horizon.flow
            laws = flow.behaviour.laws
            entropy = horizon.population.entropy
            if isinstance(laws, LatticeLaws) and not entropy.exploring:
                laws = PointLaws.of(laws.action, horizon.population.resolution.size)
            Tabulation(flow.mesh, laws, flow.masses, flow.space, entropy).assign_to(policy.of(name))
        policy.quote(self.prices)
        return policy.requires_grad_(False)

    def table(self, policies: Mapping[str, Policy], flow: MeanField) -> Array:
        """Return the table that is nearest to each population's policy, in `flow`."""
        parts = {}
        for name, horizon in self._facing(flow).items():
            policy = policies[name]
            lattice = self.lattices.get(name)
            if lattice and not is_pure(policy, horizon.population.entropy.exploring):
                parts[name] = _densities_on(lattice, policy, horizon)
                continue
            laws = PolicyRule(horizon.population, policy)(horizon.flow).laws
            nodes = laws.nodes(horizon.flow.space)
            parts[name] = lattice.binned(nodes, horizon.flow.space) if lattice else nodes.weights
        return self.checked(self._joined(parts, 0.0))

    def answer(self, policy: GridPolicy) -> GridAnswer:
        """Return what the agents of `policy` do, and where that leads."""
        rules = {n: PolicyRule(each, policy.of(n)) for n, each in self.mdp.populations.items()}
        horizons = self.mdp.flow(rules, self.prices)
        return GridAnswer(behaviours_of(horizons), masses_of(horizons), self.prices)

    @cached_property
    def _bars_some(self) -> bool:
        return not self.allowed.all()

    def _masked(self, q: Array, flow: MeanField) -> Array:
        """Make -∞ of what is not allowed. Refuse a game that is not finite where agents are."""
        broken = self.allowed & ~np.isfinite(q)
        visited = self.masses(flow)[:-1] > TUNING.stray * self.mdp.has_lines
        if (broken.any(-1) & visited).any():
            for name, horizon in self._facing(flow).items():
                if name not in self.lattices:
                    check_choices(horizon)
        if (broken.all(-1, where=self.allowed) & visited).any():
            raise GameError(
                "some agents of this flow have no action under which the game is finite"
            )
        q = np.where(self.allowed & ~broken, q, -np.inf)
        return np.where(np.isfinite(q).any(-1, keepdims=True) | ~self.allowed, q, 0.0)

    def _facing(self, flow: MeanField) -> Horizons:
        """Return each population's problem among the crowds of `flow`."""
        if isinstance(flow, TableFlow) and flow.owner is self:
            return flow.horizons
        rules = tabulated(self.guide.behaviours)
        horizons = self.mdp.facing(self._masses(flow), rules, flow.price)
        for name, horizon in horizons.items():
            horizon.flow.show(flow.flows[name].crowds)
        return horizons

    def _masses(self, flow: MeanField) -> dict[str, Array]:
        if isinstance(flow, TableFlow) and flow.owner is self:
            return masses_of(flow.horizons)
        masses = {}
        for name, population in self.mdp.populations.items():
            rows = []
            for crowd in flow.flows[name]:
                if isinstance(crowd, FiniteCrowd):
                    rows.append(as_array(crowd.mass))
                    continue
                y = as_array(population.model.state_space.chart(crowd.particles)[0]).T
                shares = np.full(y.shape[1], float(crowd.alive) / y.shape[1])
                rows.append(population.mesh.binned(shares, y))
            masses[name] = np.stack(rows)
        return masses

    def _rule(self, name: str, shares: Array) -> Rule:
        return lambda flow: Behaviour(self._laws(name, shares[flow.steps], flow))

    def _laws(self, name: str, shares: Array, flow: Flow) -> SiteLaws:
        """Return one population's laws, from the table for the steps of `flow`."""
        part = self._part(name, shares)
        if choices := flow.model.action_space.choices:
            return ChoiceLaws(choices, np.fmax(np.log(part), IMPOSSIBLE), part)
        return LatticeLaws.of(self.lattices[name], part, flow.space)

    def _part(self, name: str, table: Array) -> Array:
        """Lay out one population's part of a table as [actions, sites]."""
        choices = self.mdp.populations[name].model.action_space.choices
        count = choices.size if choices else self.lattices[name].points.shape[1]
        return np.ascontiguousarray(table[:, self.rows[name], :count].reshape(-1, count).T)

    def _joined(self, parts: Mapping[str, Any], rest: float) -> Array:
        """Invert `_part`. Actions that a population lacks get the `rest`."""
        table = np.full(self.shape, rest)
        for name, part in parts.items():
            table[:, self.rows[name], : len(part)] = part.T.reshape(self.steps, -1, len(part))
        return table


def _densities_on(lattice: Lattice, policy: Policy, horizon: Horizon) -> Array:
    """Return probabilities [A, sites] in proportion to the densities of `policy`."""
    flow = horizon.flow
    u = torch.tensor(lattice.points.T)[:, None, None]
    columns = []
    for row, step in enumerate(flow.steps.tolist()):
        law: Law = policy.law_at(step, flow.states, flow.crowd(row))
        columns.append(law.log_prob(u)[:, 0].clamp_min(-1e300).softmax(0).numpy())
    return np.concatenate(columns, 1)
