"""The mean-field game of all populations on their meshes: flows, and best responses to them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from mfgtorch.approximation import Mesh
from mfgtorch.arrays import Array, Index
from mfgtorch.entropy import Regulariser
from mfgtorch.equilibrium import Iterate, RootSearch
from mfgtorch.errors import DivergenceError
from mfgtorch.population import Crowd
from mfgtorch.solvers.grid.distances import usual_size
from mfgtorch.solvers.grid.flow import Behaviour, CrowdUnknown, FixedCrowds, Flow, introduce
from mfgtorch.solvers.grid.horizon.base import Horizon, Horizons, Response
from mfgtorch.solvers.grid.horizon.finite import FiniteHorizon
from mfgtorch.solvers.grid.horizon.stationary import StationaryHorizon
from mfgtorch.solvers.grid.laws import idle_laws
from mfgtorch.solvers.grid.played import PolicyRule
from mfgtorch.solvers.grid.population import GridPopulation
from mfgtorch.solvers.grid.step.base import Decision, SearchEffort
from mfgtorch.solvers.grid.step.mesh_step import MeshStep

Rule = Callable[[Flow], Behaviour]  # what agents do in the steps of a flow, given its states
Rules = Mapping[str, Rule]
Masses = Mapping[str, Array]  # [N + 1, size] for each population
Decisions = Mapping[str, Decision]

_SETTLED_LAW = 1e-13  # the change of a stationary law that moves by its own crowd
_MOST_LAWS = 200


def tabulated(behaviours: Mapping[str, Behaviour]) -> Rules:
    """Return the rules of agents whose behaviour is known for all steps."""

    def rule(behaviour: Behaviour) -> Rule:
        def in_flow(flow: Flow) -> Behaviour:
            if len(flow.steps) == flow.model.steps:
                return behaviour
            return behaviour.among(flow.sites(slice(flow.steps[0], flow.steps[-1] + 1)))

        return in_flow

    return {name: rule(behaviour) for name, behaviour in behaviours.items()}


@dataclass
class GridMDP:
    """The `populations`, beside any `others` whose crowds are given for each step.

    `count` is told the cells of each pass of a best response.
    """

    populations: dict[str, GridPopulation]
    count: Callable[[int], object] = lambda cells: None
    others: Mapping[str, Sequence[Crowd]] = field(default_factory=dict)
    moves_read_crowds: bool = False

    @property
    def first(self) -> GridPopulation:
        """One of the populations. All have the same steps and the same entropy."""
        return next(iter(self.populations.values()))

    @property
    def stationary(self) -> bool:
        return self.first.model.stationary

    @property
    def has_lines(self) -> bool:
        """Whether some state has a real coordinate, which cells can only approximate."""
        return any(population.mesh.lines for population in self.populations.values())

    def on(self, meshes: Mapping[str, Mesh]) -> "GridMDP":
        """Return the same game with other `meshes` for some of the populations."""
        moved = {name: self.populations[name].on(mesh) for name, mesh in meshes.items()}
        return replace(self, populations=self.populations | moved)

    def regularise(self, entropy: Regulariser) -> None:
        """Go on at the temperatures of `entropy`."""
        for population in self.populations.values():
            population.regularise(entropy)

    @contextmanager
    def on_trial(self) -> Iterator[None]:
        """Let the searches forget what they learn inside the block."""
        populations = self.populations.values()
        before = [replace(population.resolution) for population in populations]
        try:
            yield
        finally:
            for population, resolution in zip(populations, before, strict=True):
                population.resolution = resolution

    def facing(
        self,
        masses: Masses | None,
        rules: Rules,
        prices: Tensor | None,
        steps: Index | None = None,
        memos: Mapping[str, dict[Any, Any]] | None = None,
        particles: int = 0,
    ) -> Horizons:
        """Return each population's problem among crowds of these `masses` that follow the `rules`.

        There may be other `steps` than all, and other `particles`. The `prices` have a row for
        each of those steps, or for each of all.
        """
        steps = np.arange(self.first.model.steps) if steps is None else steps
        own_prices = prices if prices is None or len(prices) == len(steps) else prices[steps]

        def new_flows() -> dict[str, Flow]:
            flows = {
                name: Flow(
                    each.model,
                    each.mesh,
                    steps,
                    masses[name] if masses else None,
                    own_prices,
                    particles,
                    each.planning,
                )
                for name, each in self.populations.items()
            }
            rows = [*steps.tolist(), int(steps[-1]) + 1]
            introduce(
                flows, {n: FixedCrowds([c[row] for row in rows]) for n, c in self.others.items()}
            )
            return flows

        flows = new_flows()
        for name, flow in flows.items():
            flow.behaviour = rules[name](flow)
        # The game tells which finite actions it allows only in a crowd that has decided.
        restricted = {
            n: r.restricted(flows[n]) for n, r in rules.items() if isinstance(r, PolicyRule)
        }
        if any(restricted.values()):
            behaviours = {
                name: restricted.get(name) or flow.behaviour for name, flow in flows.items()
            }
            flows = new_flows()
            for name, flow in flows.items():
                flow.behaviour = behaviours[name]

        kind = StationaryHorizon if self.stationary else FiniteHorizon
        return {
            name: kind(self.populations[name], flow, memos[name] if memos else None)
            for name, flow in flows.items()
        }

    def at_rest(self, prices: Tensor | None) -> Horizons:
        """Return the problems among crowds that stay where they start, with middling actions."""

        def idle(flow: Flow) -> Behaviour:
            population = self.populations[flow.model.name]
            shape = flow.model.action_dim, len(flow.steps) * flow.mesh.size
            laws = idle_laws(
                flow.space, shape, population.entropy.exploring, population.resolution.nodes
            )
            return Behaviour(laws, np.zeros((population.motion_rows, shape[1])))

        rows = self.first.model.steps + 1
        masses = {name: np.tile(each.start, (rows, 1)) for name, each in self.populations.items()}
        return self.facing(masses, dict.fromkeys(self.populations, idle), prices)

    def flow(self, rules: Rules, prices: Tensor | None, guess: Masses | None = None) -> Horizons:
        """Solve the forward equation of agents who all follow the `rules`, in their own crowds.

        Unless their moves read those crowds, that is linear. A `guess` then speeds up a game
        without an end.
        """
        if not self.moves_read_crowds:
            memos: dict[str, dict[Any, Any]] = {name: {} for name in self.populations}
            with suppress(CrowdUnknown):
                unknown = self.facing(None, rules, prices, memos=memos)
                masses = self.induced(unknown, behaviours_of(unknown))
                return self.facing(masses, tabulated(behaviours_of(unknown)), prices, memos=memos)
            # On a mesh it may have been only these laws that read the crowd.
            self.moves_read_crowds = self.first.model.is_tabular
        if self.stationary:
            return self._fixed_point(rules, prices, guess)
        return self._step_by_step(rules, prices)

    def induced(self, horizons: Horizons, behaviours: Mapping[str, Behaviour]) -> dict[str, Array]:
        """Return the masses of agents with these `behaviours`, among the crowds of `horizons`."""
        return {name: each.masses_under(behaviours[name]) for name, each in horizons.items()}

    def best_responses(
        self, horizons: Horizons, starts: Decisions, effort: SearchEffort
    ) -> dict[str, Response]:
        """Solve each population's Bellman equation, from any of the `starts`."""
        responses = {}
        for name, horizon in horizons.items():
            if not np.isfinite(horizon.flow.masses).all():
                raise DivergenceError("the population's states are not finite")
            resolution = horizon.population.resolution
            if effort.scan:
                resolution.multimodal = False
            responses[name] = response = horizon.best_response(starts.get(name), effort)
            self.count(round(horizon.mesh.size * response.backups))
            if effort.within_cells:
                resolution.rough = bool(response.decision.correction.any())
            measure_actions(horizon, response.decision.behaviour, horizon.flow.masses)
        return responses

    def excess(self, horizons: Horizons, next_values: Mapping[str, Array]) -> Array:
        """Add up the populations' excess demands [N, p] in their crowds.

        Those are followed by a planner's gains from higher prices, given its `next_values`.
        """
        flows = [each.flow for each in horizons.values() if each.model.price_box]
        rows = np.arange(len(flows[0].steps))
        demands = [flow.model.calls.excess_demands(flow.times, flow.crowds(rows)) for flow in flows]
        excess = torch.stack(demands).sum(0).numpy()
        if not self.first.planning:
            return excess
        ((name, horizon),) = horizons.items()
        steps = (cast(MeshStep, horizon.step(slice(row, row + 1))) for row in rows.tolist())
        slopes = [
            step.planners_slope(value) for step, value in zip(steps, next_values[name], strict=True)
        ]
        return np.hstack([excess, np.stack(slopes)])

    def _step_by_step(self, rules: Rules, prices: Tensor | None) -> Horizons:
        masses = {name: [each.start] for name, each in self.populations.items()}
        behaviours: dict[str, list[Behaviour]] = {name: [] for name in masses}
        transitions: dict[str, dict[Any, Any]] = {name: {} for name in masses}
        for step in range(self.first.model.steps):
            present = {name: each[-1][None] for name, each in masses.items()}
            for name, horizon in self.facing(present, rules, prices, np.array([step])).items():
                behaviours[name].append(horizon.flow.behaviour)
                kernel = horizon.step(horizon.rows).kernel(horizon.flow.behaviour)
                masses[name].append(horizon.with_entrants(0, kernel.push(0, masses[name][-1])))
                if horizon.model.is_tabular:
                    transitions[name] |= horizon.memo
        whole = tabulated({name: Behaviour.joined(parts) for name, parts in behaviours.items()})
        stacked = {name: np.stack(each) for name, each in masses.items()}
        return self.facing(stacked, whole, prices, memos=transitions)

    def _fixed_point(self, rules: Rules, prices: Tensor | None, guess: Masses | None) -> Horizons:
        """Find stationary laws that are those of the chains which they themselves give."""
        names = list(self.populations)
        firsts = [guess[name][0] if guess else self.populations[name].start for name in names]
        cuts = np.cumsum([len(mass) for mass in firsts])[:-1]
        point = np.concatenate(firsts)
        search = RootSearch()
        for _ in range(_MOST_LAWS):
            masses = {
                n: np.stack([m, m]) / m.sum()
                for n, m in zip(names, np.split(point, cuts), strict=True)
            }
            horizons = self.facing(masses, rules, prices)
            laws = self.induced(horizons, behaviours_of(horizons))
            residual = np.concatenate([laws[name][0] for name in names]) - point
            if np.abs(residual).sum() < _SETTLED_LAW:
                break
            search.observe(Iterate(point, residual, point, residual))
            point = search.proposal()
            point = point.clip(0) if self.first.model.is_tabular else point
        return horizons


def behaviours_of(horizons: Horizons) -> dict[str, Behaviour]:
    """Return what the crowds do."""
    return {name: each.flow.behaviour for name, each in horizons.items()}


def masses_of(horizons: Horizons) -> dict[str, Array]:
    """Return where the crowds are."""
    return {name: each.flow.masses for name, each in horizons.items()}


def measure_actions(horizon: Horizon, behaviour: Behaviour, masses: Array) -> None:
    """Take the size of a usual action from `behaviour`, unless that is 0 up to rounding."""
    resolution = horizon.population.resolution
    if not horizon.model.action_space.choices:
        size = usual_size(behaviour.laws.action**2, np.abs(masses[horizon.rows]).ravel())
        resolution.size = np.where(size > 1e-9 * resolution.size, size, resolution.size)
