"""The step on a mesh: a semi-Lagrangian scheme (Carlini and Silva, 2014) over all action laws."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from mfgtorch.approximation import Mesh
from mfgtorch.arrays import Array, Index, Mask
from mfgtorch.solvers.grid.flow import Behaviour
from mfgtorch.solvers.grid.lattice import LatticeLaws
from mfgtorch.solvers.grid.laws import (
    ChoiceLaws,
    Nodes,
    PointLaws,
    SiteLaws,
    allowed_at,
    every_choice,
    mapped,
)
from mfgtorch.solvers.grid.played import PlayedLaws
from mfgtorch.solvers.grid.search.choices import surprises
from mfgtorch.solvers.grid.search.points import bounds_of, integrands_on
from mfgtorch.solvers.grid.search.problem import Linearisation, StepProblem, Term, chunks, motion_of
from mfgtorch.solvers.grid.search.reevaluation import averages_of
from mfgtorch.solvers.grid.step import backup
from mfgtorch.solvers.grid.step.arrival import (
    Exits,
    Landings,
    MeshContinuation,
    Switching,
    layers_of,
)
from mfgtorch.solvers.grid.step.base import (
    EXIT_FUNCTIONS,
    SELFISH,
    Bonus,
    Decision,
    GridStep,
    SearchEffort,
    Valuation,
)
from mfgtorch.solvers.grid.step.cross_entropy import played_surprise, surprise_of
from mfgtorch.solvers.grid.step.integrands import Batch, GameTable, Sites, filled
from mfgtorch.solvers.grid.step.mesh_kernel import MeshKernel
from mfgtorch.solvers.grid.step.moves import EventTable, Move
from mfgtorch.solvers.grid.step.planning import Lagrangian, externality
from mfgtorch.solvers.grid.step.walls import Walls
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.spaces import ActionSpace

Kept = TypeVar("Kept")


class _Events(NamedTuple):
    """The events of some steps. Unless they are `steered` by the action, they are known now."""

    steered: bool = False
    switching: Switching | None = None
    table: EventTable | None = None  # for one step's sites if all steps' are alike, or else for all


class MeshStep(GridStep):
    """It calls the game for all of its steps at once, and keeps what reads no crowd."""

    correction: Array | None = None  # for what lies within the cells, once it is known
    _last_call: tuple[Array, bool, GameTable] | None = None
    _externality: Bonus | None = None

    # The operators.

    def improve(self, next_values: Array, start: Decision | None, effort: SearchEffort) -> Decision:
        return backup.best_decision(self._problem(next_values, effort), start, effort)

    def tilted(
        self, next_values: Array, change: Array, bonus: Bonus | None, start: Decision
    ) -> Behaviour:
        effort = SELFISH._replace(tolerance=TUNING.roughly)
        problem = self._problem(next_values + change, effort)
        bonuses = filter(None, (bonus, self.externality(next_values)))
        problem = problem.plus(*map(_as_term, bonuses))
        return backup.best_decision(problem, start, effort).behaviour

    def externality(self, next_values: Array) -> Bonus | None:
        """Return what any planner pays in its one step. The first `next_values` serve for all."""
        if self.population.planning and self._externality is None:
            term = externality(self._problem(next_values, SearchEffort(0.0)), verify=False)
            self._externality = lambda index, u: term(self.sites.among(index), u, u)
        return self._externality

    def evaluate(self, laws: SiteLaws, next_values: Array) -> Valuation:
        problem = self._problem(next_values, SearchEffort(0.0))
        if self.population.entropy.cross_entropy and isinstance(laws, ChoiceLaws | PlayedLaws):
            problem = problem.plus(played_surprise(self))
        if isinstance(laws, ChoiceLaws):
            return self._evaluate_choices(problem, laws)

        rewards = []
        moves = []
        motions = []
        for part in self._chunks(laws):
            sites = self.sites if part is None else self.sites.among(part)
            some = laws if part is None else laws.among(part)
            if isinstance(some, PlayedLaws):
                v, weights = some.free_nodes()
                table = problem.integrands(sites, v)
                bonus = problem.temperature_at(sites) * some.entropy
            else:
                u, weights = some.nodes(self.space_at(sites))
                table = problem.pure_integrands(sites, u)
                bonus = np.zeros(())
            if isinstance(some, LatticeLaws):
                bonus = problem.temperature_at(sites) * some.entropy(problem.index)
                bonus = bonus + (weights * surprise_of(self, sites, u)).sum(0)
            rewards.append((weights * np.where(weights > 0, table.reward, 0)).sum(0) + bonus)
            moves.append(self._mean_move(sites, table, weights))
            motions.append(motion_of(*table.average(weights)))
        return self._backed_up(
            problem, np.concatenate(rewards), Move.joined(moves), np.concatenate(motions, 1)
        )

    def reevaluate(self, start: Decision, next_values: Array) -> Valuation | None:
        population = self.population
        if population.planning or population.entropy.cross_entropy or self.steered:
            return None
        problem = self._problem(next_values, SearchEffort(0.0))
        if isinstance(start.laws, ChoiceLaws):
            evaluation = self._evaluate_choices(problem, start.laws)
        else:
            is_density = not isinstance(start.laws, PointLaws)
            too_many = len(self.sites) * population.actions_tried > 2 * TUNING.batch
            is_gibbs = (
                not (self.model.sampled or self.model.action_space.periods) and problem.index == 1
            )
            if is_density and (too_many or not is_gibbs):
                return None
            reward, drift, sigma_sq = averages_of(problem, start)
            move = self.move(
                self.sites, drift[:, None], sigma_sq[:, None], self.events_at(self.sites)
            )
            evaluation = self._backed_up(problem, reward, move, start.motion)
        return evaluation._replace(value=evaluation.value + start.correction)

    def kernel(self, behaviour: Behaviour) -> MeshKernel:
        laws, motion = behaviour
        sites = self.sites
        drawn = self.model.sampled and not isinstance(laws, PointLaws)
        if motion is None or drawn:
            u, weights = laws.nodes(self.space_at(sites))
            return self._kernel(self._mean_move(sites, self._moves_under(u), weights))
        events = (
            self.mean_events(laws.nodes(self.space_at(sites)))
            if self.steered
            else self.events_at(sites)
        )
        drift, sigma_sq = self.split(motion)
        return self._kernel(self.move(sites, drift[:, None], sigma_sq[:, None], events).compact())

    def q_values(self, step: int, next_value: Array, effort: SearchEffort) -> Array:
        if self.steps > 1:
            return self._single(step).q_values(0, next_value, effort)
        problem = backup.with_further_rewards(self._problem(next_value[None], effort), effort)[0]
        return problem.q_values(self.sites, self.choice_table(problem))

    def allowed(self) -> Mask:
        return np.isfinite(self.integrands(self.sites, self._every_choice).reward)

    def terminal_value(self, last: Decision | None, effort: SearchEffort) -> Array:
        return backup.terminal_value(self, last, effort)

    def responses(self, actions: Array) -> list[Array]:
        sites = self.sites
        allowed = mapped(self.space_at(sites).clamp, actions)  # bounds matter as far as they bind
        table = self.integrands(sites, allowed)
        parts = [table.reward, table.drift, table.sigma_sq + np.zeros(len(sites))]
        if self.model.calls.varying_bounds:
            parts.append(allowed)
        if (self.model.events and "events" not in self.population.kept) or self.steered:
            events = self._batch(sites).events(allowed)
            # Events have no order, so sums over them stand for each.
            spread = np.cos(2.4 * events.switches)
            parts += [
                (events.rates * each).sum(-3)
                for each in (1, events.shifts, events.switches, spread)
            ]
        if exits := self.exits(Walls.of(self.model.state_space, self.mesh, (0, 1))):
            parts += [table.reshape(-1, 1) for table in exits]
        return parts

    def action_values(self, u: Array, about: Behaviour | None, next_values: Array) -> Array:
        """Return the Q-values of the actions `u` [k, Q, sites], as `grid.action_values` says."""
        sites = self.sites
        problem = self._problem(next_values, SearchEffort(0.0))
        table = problem.pure_integrands(sites, u)
        table = table._replace(reward=table.reward + surprise_of(self, sites, u))
        if about is None or self.model.sampled:
            return problem.q_values(sites, table)

        laws, motion = about
        if motion is None:
            motion = motion_of(*table.average(cast(LatticeLaws, laws).shares))
        gains: Array | float = 0.0
        if table.events:
            events = self.mean_events(laws.nodes(self.space_at(sites)))
            problem = replace(problem, linearisation=Linearisation(motion, events))
            gains = problem.event_gains(sites, table.events) - problem.usual_gains
        value, costates, _ = problem.costates(sites, *self.split(motion))
        rows = len(table.drift) if table.has_constant_noise else len(motion)
        return table.hamiltonian(costates) + gains + value - (costates * motion)[:rows].sum(0)

    def planners_slope(self, next_value: Array) -> Array:
        """Differentiate a planner's Lagrangian in its one step by the prices."""
        return Lagrangian(self._problem(next_value[None], SearchEffort(0.0))).by_prices()

    def values_of(self, laws: Sequence[SiteLaws], index: Index, next_values: Array) -> Array:
        """Return the Q-values [laws, sites] of the central actions of `laws`, at some sites."""
        effort = SearchEffort(0.0)
        problem = backup.with_further_rewards(self._problem(next_values, effort), effort)[0]
        sites = self.sites.among(index)
        if isinstance(laws[0], PointLaws):
            low, high = self.bounds_at(sites)
            u = np.stack([each.action.clip(low, high) for each in laws], 1)
            return problem.q_values(sites, integrands_on(problem, sites, u))
        v = np.stack([each.free(self.space_at(sites))[0] for each in laws], 1)
        return problem.q_values(sites, problem.integrands(sites, v))

    # What the searches ask of it.

    @cached_property
    def sites(self) -> Sites:
        """All of its sites."""
        population = self.population
        key = "sites", self.steps
        if key not in population.kept:
            index = np.arange(self.steps * self.mesh.size)
            layer = layers_of(self.mesh, population.layer, self.steps)
            population.kept[key] = Sites(index, np.tile(population.lines, self.steps), layer, True)
        return cast(Sites, population.kept[key])

    @property
    def sites_mesh(self) -> Mesh:
        """The mesh whose cells are its sites."""
        return self.mesh.repeated(self.steps)

    @cached_property
    def visited(self) -> Mask:
        """Marks the sites at which the crowd has more than a faint mass."""
        return np.asarray(np.abs(self.flow.law.mass[self.rows]).ravel() > TUNING.tail)

    @property
    def steered(self) -> bool:
        """Whether the game's events depend on the action."""
        return self._events.steered

    def space_at(self, sites: Sites) -> ActionSpace:
        """Return the actions that are allowed at the `sites`."""
        return self._space if sites.whole else allowed_at(self._space, sites.index)

    def bounds_at(self, sites: Sites) -> tuple[Array, Array]:
        """Return the lowest and the highest actions [k, n] that the game may be called with."""
        low, high = self._bounds
        return sites.of(low), sites.of(high)

    def integrands(self, sites: Sites, values: Array, free: bool = False) -> GameTable:
        """Call the game under actions [k, Q, n] that are allowed, or under `free` coordinates.

        The last call for all sites is kept.
        """
        last = self._last_call
        if sites.whole and last and last[1] == free and np.array_equal(last[0], values):
            return last[2]
        space = self.space_at(sites)
        u = mapped(space.action, values) if free and space.box else values

        empty = self.flow.without_action if self.model.calls.varying_bounds else None
        known = None if empty is None else ~sites.of(empty[self.flow.sites(self.rows)])
        if known is None or known.all():
            table = self._batch(sites).integrands(u, self.steered)
        elif known.any():
            some = self._batch(sites.among(known)).integrands(u[..., known], self.steered)
            table = filled(some, u, known)
        else:
            lines = np.zeros((len(sites.x), *u.shape[1:]))
            noises = self.population.motion_rows - len(lines)
            table = GameTable(
                u, np.full(u.shape[1:], -np.inf), lines, np.zeros((noises, 1, 1)), None
            )
        if sites.whole:
            self._last_call = values, free, table
        return table

    def choice_table(self, problem: StepProblem) -> GameTable:
        """Call the game under every finite action. A common Euler step is listed once."""
        table = problem.pure_integrands(self.sites, self._every_choice)
        return _with_one_euler_step(table)

    def events_at(self, sites: Sites) -> EventTable | None:
        """Return the events that follow every action alike, unless the continuation has them."""
        table = self._events.table
        if table is None or (sites.whole and table.rates.shape[-1] == len(sites)):
            return table
        return table.among(sites.index % table.rates.shape[-1])

    def mean_events(self, nodes: Nodes) -> EventTable:
        """Average the events that depend on the action over laws with these `nodes`."""
        table = self.integrands(self.sites, nodes.actions)
        assert table.events is not None
        return table.events.averaged(nodes.weights)

    def move(self, sites: Sites, drift: Array, sigma_sq: Array, events: EventTable | None) -> Move:
        """Return the Euler steps with b and σ² [·, Q, n], followed by any `events`."""
        delta = self.model.delta
        return Move.of(sites.x, sites.layer, drift, sigma_sq, delta).then(events, delta)

    def split(self, motion: Array) -> tuple[Array, Array]:
        """Return the b [lines, n] and the σ² [rows, n or 1] of a `motion`."""
        drift, sigma_sq = np.split(motion, [len(self.mesh.lines)])
        return drift, sigma_sq[:, :1] if (sigma_sq == sigma_sq[:, :1]).all() else sigma_sq

    def exits(self, walls: Walls) -> Exits | None:
        """Return who leaves on the padded mesh of `walls`, if anybody can."""
        stage = self.model.exit
        if stage is None:
            return None
        padded = walls.padded

        def tabulated(rows: slice) -> Exits:
            crowds = self.flow.crowds(np.arange(rows.start, rows.stop))
            tables = stage.tables(padded, self.flow.times[rows] + self.model.delta, crowds.as_crowd)
            shape = (len(crowds), padded.layers, *padded.section.shape)
            return Exits(*(padded.layered(table).reshape(shape) for table in tables))

        return self._kept(("exits", padded), EXIT_FUNCTIONS, tabulated)

    # Its own workings.

    def _problem(self, next_values: Array, effort: SearchEffort) -> StepProblem:
        continuation = MeshContinuation(
            self.population, next_values, self._events.switching, self.exits
        )
        return StepProblem(self, continuation, self.temperature(effort))

    def _moves_under(self, u: Array) -> GameTable:
        """Call the game at all sites, and leave out the reward unless it is known already."""
        last = self._last_call
        known = last is not None and not last[1] and np.array_equal(last[0], u)
        if known or (self.model.calls.varying_bounds and self.flow.without_action is not None):
            return self.integrands(self.sites, u)
        return self._whole_batch.integrands(u, self.steered, paid=False)

    def _mean_move(self, sites: Sites, table: GameTable, weights: Array) -> Move:
        """Return the move of laws that have these `weights` on the actions of `table`."""
        if self.model.sampled:
            table = _with_one_euler_step(table)
            events = table.events or self.events_at(sites)
            return self.move(sites, table.drift, table.sigma_sq, events).drawn(weights)
        drift, sigma_sq = table.average(weights)
        events = table.events.averaged(weights) if table.events else self.events_at(sites)
        return self.move(sites, drift[:, None], sigma_sq[:, None], events).compact()

    def _kernel(self, move: Move) -> MeshKernel:
        landings = Landings(self.population, move)
        return MeshKernel(
            self.population, landings, self._events.switching, self.exits(landings.walls)
        )

    def _backed_up(
        self, problem: StepProblem, reward: Array, move: Move, motion: Array
    ) -> Valuation:
        kernel = self._kernel(move)
        value = self.model.delta * reward + problem.continuation.after(kernel.landings)[0]
        return Valuation(value, kernel, motion)

    def _evaluate_choices(self, problem: StepProblem, laws: ChoiceLaws) -> Valuation:
        """Take the value at each cell's centre, and the move of all agents in the cell."""
        table = self.choice_table(problem)
        probs = np.exp(laws.logits)
        paid = problem.temperature * surprises(laws.logits, problem.index)
        gains = problem.q_values(self.sites, table) + paid
        value = self.model.delta * (probs * np.where(probs > 0, gains, 0)).sum(0)
        kernel = self._kernel(self._mean_move(self.sites, table, laws.shares))
        return Valuation(value, kernel, motion_of(*table.average(laws.shares)))

    def _chunks(self, laws: SiteLaws) -> Sequence[slice | None]:
        nodes = laws.count if isinstance(laws, PlayedLaws) else 1
        parts = chunks(len(self.sites), nodes, 2 * TUNING.batch)
        return parts if len(parts) > 1 else [None]

    def _single(self, step: int) -> "MeshStep":
        row = self.rows.start + step
        if ("step", row) not in self.memo:
            self.memo["step", row] = MeshStep(self.population, self.flow, slice(row, row + 1), {})
        return cast(MeshStep, self.memo["step", row])

    def _batch(self, sites: Sites) -> Batch:
        return self._whole_batch if sites.whole else Batch(self.flow, self.rows, sites.index)

    @cached_property
    def _whole_batch(self) -> Batch:
        return Batch(self.flow, self.rows, None)

    @cached_property
    def _space(self) -> ActionSpace:
        return allowed_at(self.flow.space, self.flow.sites(self.rows))

    @cached_property
    def _bounds(self) -> tuple[Array, Array]:
        return bounds_of(self._space, np.empty((self.model.action_dim, len(self.sites))))

    @cached_property
    def _every_choice(self) -> Array:
        choices = self.model.action_space.choices
        assert choices is not None
        return every_choice(choices, len(self.sites))

    @cached_property
    def _events(self) -> _Events:
        if not self.model.events:
            return _Events()
        if self.population.kept.get("steered"):
            return _Events(steered=True)
        return self._kept("events", self.model.events.names, self._probed_events)

    def _probed_events(self, rows: slice) -> _Events:
        """Call the game under two actions, which shows whether its events read them."""
        flow = self.flow
        count = (rows.stop - rows.start) * self.mesh.size
        free = np.array([-0.3, 1.2])[:, None] + np.zeros((self.model.action_dim, 1, count))
        u = mapped(allowed_at(flow.space, flow.sites(rows)).action, free)
        events = Batch(flow, rows, None).events(u)
        if events.rates.shape[1] > 1 or events.switches.shape[1] > 1:
            self.population.kept["steered"] = True
            return _Events(steered=True)
        switching = Switching.of(self.population, events)
        return _Events(False, switching, None if switching else events)

    def _kept(self, key: Any, functions: Sequence[str], compute: Callable[[slice], Kept]) -> Kept:
        """Return what `compute` makes of the game's `functions` in its rows.

        If they read neither the time nor the crowd, one row serves for all steps from now on. If
        they read only the time, the result serves for the same steps in any crowds.
        """
        kept = self.population.kept
        own_key = key, self.flow.steps[self.rows].tobytes()
        for store, each in ((kept, key), (kept, own_key), (self.memo, own_key)):
            if each in store:
                return cast(Kept, store[each])

        calls = self.model.calls
        before = self.flow.readings.total()
        result = None
        if calls.are_timeless(functions):
            result = compute(slice(self.rows.start, self.rows.start + 1))
            if calls.are_timeless(functions):
                kept[key] = result
                return result
        if result is None or self.steps > 1:
            result = compute(self.rows)
        (kept if self.flow.readings.total() == before else self.memo)[own_key] = result
        return result


def _as_term(bonus: Bonus) -> Term:
    return lambda sites, v, u: bonus(sites.index, u)


def _with_one_euler_step(table: GameTable) -> GameTable:
    """Keep the first action's b and σ² alone, if all actions have the same."""
    if any((part != part[:, :1]).any() for part in (table.drift, table.sigma_sq)):
        return table
    return table._replace(drift=table.drift[:, :1], sigma_sq=table.sigma_sq[:, :1])
