"""The grid solver, as the one Lightning module for every game within its reach.

One outer iteration is one step of a `Strategy` towards the equilibrium on the present meshes. Once
that has settled, the `MeshRefinement` fits the meshes to the crowds, or halves their cells. If it
fails, the next strategy takes over.
"""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from mfgtorch.approximation import Mesh
from mfgtorch.entropy import is_tsallis
from mfgtorch.equilibrium import (
    BEYOND_NAMED_POLICIES,
    Assessment,
    Conclusion,
    Conflict,
    Feature,
    Limit,
    Solver,
    Task,
    WarmStart,
    tolerance_of,
)
from mfgtorch.games import Problem, Stretch
from mfgtorch.policies import GridPolicy, Policy, Schedule
from mfgtorch.population import MeanField
from mfgtorch.simulation import Simulator, models_of
from mfgtorch.solvers.grid import starts
from mfgtorch.solvers.grid.conclusion import conclude
from mfgtorch.solvers.grid.equilibrium.logit.strategy import LogitPaths
from mfgtorch.solvers.grid.equilibrium.mixing import PolicyMixing
from mfgtorch.solvers.grid.equilibrium.newton import FakeNewsNewton
from mfgtorch.solvers.grid.equilibrium.response import ResponseMixing
from mfgtorch.solvers.grid.equilibrium.secant import BeliefSecant
from mfgtorch.solvers.grid.equilibrium.strategy import GridAnswer, Progress, Strategy
from mfgtorch.solvers.grid.linear.stability import is_stable
from mfgtorch.solvers.grid.margins import jump_margins
from mfgtorch.solvers.grid.mdp import GridMDP
from mfgtorch.solvers.grid.meshes.refinement import Coarser, MeshRefinement
from mfgtorch.solvers.grid.particles import field_of
from mfgtorch.solvers.grid.reach import is_finite, why_no_grid
from mfgtorch.solvers.grid.saving import (
    parsed_answer,
    parsed_refinement,
    saved_populations,
    saved_refinement,
)
from mfgtorch.solvers.grid.schedules import schedule_of
from mfgtorch.solvers.grid.tabulation import Tabulation
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.storage.records import State
from mfgtorch.storage.solver_states import as_numpy

_STRATEGIES: dict[str, type[Strategy]] = {
    kind.name: kind
    for kind in (PolicyMixing, BeliefSecant, FakeNewsNewton, ResponseMixing, LogitPaths)
}


class GridSolver(Solver):
    """Learns a `GridPolicy`. Several populations have a mesh each, and take one joint step."""

    name = "grid"
    activity = "on a grid"
    alternative = "solver=learner"
    advice = "Keep the game's functions finite wherever agents can go"
    supports = (
        Feature.GAME | Feature.START | Feature.CONTINUOUS | Feature.SAMPLED | Feature.TSALLIS
        | BEYOND_NAMED_POLICIES
    )  # fmt: skip
    iterations_per_checkpoint = TUNING.iterations_per_checkpoint

    policy: GridPolicy
    strategy: Strategy
    latest: GridAnswer

    def __init__(self, task: Task, simulators: Mapping[str, Simulator], policy: Policy) -> None:
        super().__init__(task, simulators, policy)
        self.models = models_of(simulators)
        self.tolerance = task.sharpened(tolerance_of(task.settings, self.default_tolerance()))
        self.refinement = MeshRefinement()
        self.fallbacks: list[str] = []  # the strategies that are left
        self._is_tabulated = True  # whether `policy` holds the latest answer
        self._field: MeanField | None = None

    @property
    def mdp(self) -> GridMDP:
        return self.strategy.mdp

    @torch.no_grad()
    @np.errstate(all="ignore")
    def begin(self, start: WarmStart | None) -> None:
        for name in self.models:
            self.policy.of(name).stand_still()
        self.take_prices(start)
        mdp, self.latest = self._first_answer(start)
        first, *self.fallbacks = self._order(mdp)
        self.strategy = self._new_strategy(first, mdp)
        self.strategy.begin(self.latest)

    @torch.no_grad()
    @np.errstate(all="ignore")
    def training_step(self, batch: object, index: int) -> None:
        refinement = self.refinement
        is_settled = refinement.progress is Progress.SETTLED and not self.is_annealed
        if refinement.refits or (is_settled and not self._outcome()):
            self._move_meshes()
        elif refinement.progress is Progress.FAILED and self.fallbacks:
            self._fall_back()

        effort = refinement.effort(self.mdp, self.tolerance)
        self.latest = self.strategy.advance(self.latest, effort)
        self._is_tabulated = False
        self._field = None
        if self.market and self.latest.prices is not None:
            self.policy.quote(self.latest.prices[:, : self.market.count])
        refinement.observe(self.strategy, self.latest, self.tolerance)

        if self.strategy.is_blocked:
            refinement.survey(self.mdp, self.latest)
            if not refinement.refits:
                self.strategy.unblock(self.latest, effort)
                if refinement.progress is Progress.SETTLED:
                    refinement.progress = Progress.MOVING
        is_fitted = refinement.surveyed and not refinement.refits
        if is_fitted and refinement.quadrature is None and not self.is_annealed:
            doubled = refinement.choose_nodes(self.mdp, self.latest, self.tolerance)
            if doubled:  # which changes the map that the strategy knows
                self.strategy.move_to(self.mdp, self.latest)
        self.trainer.optimizers[0].param_groups[0]["lr"] = self.strategy.damping
        self.step_optimizer()
        self.steps += 1

    @property
    def field(self) -> MeanField:  # type: ignore[override]
        """The crowds of the latest answer, which are made once they are read."""
        if self._field is None:
            horizons = self.latest.crowds(self.mdp)
            self._field = field_of({name: horizon.flow for name, horizon in horizons.items()})
        return self._field

    def population(self, *_: object, **__: object) -> MeanField:
        return self.field

    def joint_assessment(self) -> Assessment:
        return Assessment(self.refinement.error)

    def end_iteration(self, field: MeanField, gap: Tensor) -> Assessment:
        return self.joint_assessment()

    def believe(self, field: MeanField) -> None:
        self._field = field

    @torch.no_grad()
    @np.errstate(all="ignore")
    def on_temperature_change(self) -> None:
        self.mdp.regularise(self.entropy)
        self.refinement.forget()
        first, *self.fallbacks = self._order(self.mdp)
        self.strategy = self._new_strategy(first, self.mdp)
        self.strategy.begin(self.latest)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """Return an optimizer that moves nothing. Callbacks read its steps, and the damping."""
        return torch.optim.SGD(self.policy.parameters(), lr=self.strategy.damping)

    # When it ends.

    def default_tolerance(self) -> float:
        lines = max(
            model.state_dim - len(model.state_space.finite) for model in self.models.values()
        )
        return TUNING.tolerance[lines > 1]

    def within(self, tolerance: float) -> bool:
        return super().within(tolerance if self.settings.tolerance else min(tolerance, self._bar))

    def stop_reason(self) -> str | None:
        return self.unless_fixed(self._outcome()) or self.exhausted()

    def exhausted(self) -> str | None:
        return self.reached()

    def limit(self, tolerance: float) -> Limit | None:
        if self._outcome() != "capacity":
            return None
        if self.refinement.progress is Progress.FAILED or not self.mdp.has_lines:
            return self.strategy.failure
        if self.refinement.tail > self.refinement.change:
            return Limit(
                "population",
                "a mean is infinite, or much of it comes from beyond the farthest one agent in "
                "10¹⁰; give the state a wall, or make its tail thinner",
            )
        if self.refinement.is_kept:
            return Limit(
                "policy_class",
                "a transition keeps the cells of its steady state, so solve that with a lower "
                "tolerance, or raise this one",
            )
        return Limit(
            "policy_class", "no finer grid is allowed, so raise tolerance or use solver=learner"
        )

    # Its answer.

    @property
    def flow_error(self) -> float:
        return 0.0 if self.mdp.stationary else self.refinement.flow_error

    def value(self, population: str = "") -> float:
        return self.latest.payoffs.get(population, float("nan"))

    def readings(self) -> dict[str, float]:
        return {"residual": self.refinement.residual, "level": len(self.refinement.changes)}

    def iterate(self) -> Policy:
        self._tabulate()
        return self.policy

    def answer(self) -> Policy:
        return copy.deepcopy(self.iterate()).requires_grad_(False)

    @np.errstate(all="ignore")
    def standard_errors(self, population: str = "") -> tuple[Schedule, float] | None:
        """Return the change since the mesh before, as for a learner's levels."""
        if population not in self.refinement.coarser:
            return None
        own = self.mdp.populations[population]
        both = self.latest.behaviours[population].laws, self.refinement.coarser[population].laws
        new, old = (schedule_of(own, laws, self.latest.masses[population]) for laws in both)
        pairs = zip(new, old, strict=True)
        return Schedule(*((cast(Tensor, a) - cast(Tensor, b)).abs() for a, b in pairs)), 1.0

    @torch.no_grad()
    @np.errstate(all="ignore")
    def conclude(self) -> dict[str, Conclusion]:
        self._tabulate()
        mdp = self.mdp
        mdp.regularise(self.task.entropy)
        answer = self.latest
        cut_short = self._outcome() is None
        if cut_short and mdp.stationary:  # on its own mesh a best response shows no error of that
            finer = mdp.on({name: each.mesh.finer() for name, each in mdp.populations.items()})
            for population in finer.populations.values():
                population.resolution.nodes = 2 * population.resolution.nodes - 1
            answer = starts.carried(answer, mdp, finer)
            mdp = finer
        effort = self.refinement.effort(mdp, self.tolerance)
        effort = effort._replace(
            scan=mdp.stationary, stepwise=False, within_cells=True, verify=False
        )
        effort = effort._replace(tolerance=min(effort.tolerance, TUNING.roughly))
        with mdp.on_trial():
            conclusions = conclude(mdp, answer, self.policy, self.settings.particles, effort)
        confirmed = mdp.stationary or not (cut_short and mdp.has_lines)
        is_equilibrium = not (cut_short or self.task.planning) and self.own_limit() is None
        # A transition would pay up to half as much again for what is asked of its steady state.
        is_transition = mdp.first.steady_values is not None
        is_transition |= isinstance(mdp.first.model.game, Stretch)
        stable = is_stable(mdp, answer) if is_equilibrium and not is_transition else None
        return {
            name: each._replace(stake=self.strategy.stake, confirmed=confirmed, stable=stable)
            for name, each in conclusions.items()
        }

    # Checkpoints.

    def state_dict(self, *positional: Any, **named: Any) -> Any:
        self._tabulate()
        return super().state_dict(*positional, **named)

    def save_state(self) -> State:
        strategy = self.strategy
        return {
            "populations": saved_populations(self.mdp, self.latest),
            "prices": self.latest.prices,
            "refinement": saved_refinement(self.refinement),
            "strategy": {
                "name": strategy.name,
                "residuals": strategy.residuals,
                "state": strategy.save_state(),
            },
            "fallbacks": self.fallbacks,
        }

    @torch.no_grad()
    @np.errstate(all="ignore")
    def load_state(self, state: State) -> None:
        saved = as_numpy(state["populations"])
        mdp = self._mdp_on(
            {name: Mesh.from_state_dict(each["mesh"]) for name, each in saved.items()}
        )
        self.latest = parsed_answer(mdp, saved, state["prices"])
        self.refinement = parsed_refinement(mdp, as_numpy(state["refinement"]))
        self.fallbacks = list(state["fallbacks"])
        self.strategy = self._new_strategy(state["strategy"]["name"], mdp)
        self.strategy.load_state(state["strategy"]["state"])
        self.strategy.residuals = list(state["strategy"]["residuals"])

    @classmethod
    def default_policy(cls, problem: Problem) -> Policy:
        return GridPolicy()

    @staticmethod
    def objections(task: Task) -> list[Conflict]:
        reason = why_no_grid(task.problem)
        return [(bool(reason), "solver", "grid", f"{reason}; use the learner, solver=learner")]

    # Its own workings.

    def _mdp_on(self, meshes: Mapping[str, Mesh]) -> GridMDP:
        mdp = starts.mdp_on(self.models, self.entropy, meshes, self.task.planning)
        return replace(mdp, count=self.usage.count)

    def _scouting_mdp(self) -> GridMDP:
        return self._mdp_on(starts.scouting_meshes(self.models))

    def _first_answer(self, start: WarmStart | None) -> tuple[GridMDP, GridAnswer]:
        prices = self.prices
        if start is None:
            mdp = self._scouting_mdp()
            if self.initial_beliefs and not mdp.stationary:
                return mdp, starts.from_beliefs(mdp, prices, self.initial_beliefs)
            return mdp, starts.at_rest(mdp, prices)

        if isinstance(other := start.coarser, GridSolver):
            coarser = other.refinement.coarser
            own = {name: each.mesh for name, each in other.mdp.populations.items()}
            mdp = self._mdp_on(own | {name: each.mesh for name, each in coarser.items()})
            quadrature = other.refinement.quadrature
            self.refinement = MeshRefinement(
                scan=False, stepwise=False, fitted=True, quadrature=quadrature
            )
            return starts.from_longer_steps(mdp, other.mdp, other.latest, prices)
        if start.flow and next(iter(self.models.values())).stationary:
            mdp, answer = starts.from_crowds(self._scouting_mdp(), start, prices)
            if starts.inherits_meshes(mdp, start):  # they are judged once they have been halved
                self.refinement = MeshRefinement(surveyed=True, fitted=True)
            return mdp, answer

        step = None
        if start.steady:
            mdp = self._mdp_on({name: each.masses.mesh for name, each in start.steady.items()})
            step = starts.steady_step(mdp, start, prices)
        if step and (steady := starts.from_steady(step, start, prices)):
            self.refinement = MeshRefinement(stepwise=False, surveyed=True, fitted=True)
            return step.mdp, steady
        mdp, answer = starts.from_policy(
            self._scouting_mdp(), start, prices, self.simulators, self.seed
        )
        return mdp, replace(answer, steady=step)

    def _order(self, mdp: GridMDP) -> list[str]:
        """List the strategies for the game, the likeliest to succeed first."""
        is_softmax = not is_tsallis(self.entropy)
        if is_finite(self.task.problem) and is_softmax:
            return [LogitPaths.name]
        order = [PolicyMixing.name, BeliefSecant.name]
        if mdp.stationary:
            order.reverse()
        if (step := self.latest.steady) and FakeNewsNewton.serves(step):
            return [FakeNewsNewton.name, *order]
        if step and step.mdp is mdp:
            return [ResponseMixing.name, BeliefSecant.name]
        models = self.models.values()
        chooses = all(model.action_space.choices for model in models)
        refills = not mdp.stationary and any(model.replaces_leavers for model in models)
        if chooses and is_softmax and not (self.market or refills):
            order.insert(1, LogitPaths.name)
        return order

    def _new_strategy(self, name: str, mdp: GridMDP) -> Strategy:
        strategy = _STRATEGIES[name](mdp, self.market)
        if isinstance(strategy, LogitPaths):
            strategy.asked = self.settings.tolerance is not None
            strategy.tolerance = self.task.sharpened(
                tolerance_of(self.settings, strategy.tolerance)
            )
        return strategy

    def _fall_back(self) -> None:
        self.strategy = self._new_strategy(self.fallbacks.pop(0), self.mdp)
        if self.market:
            self.market.forget()
        self.strategy.begin(self.latest)

    def _move_meshes(self) -> None:
        """Go on with meshes that hold the crowds better, or with finer ones."""
        refinement = self.refinement
        before = self.mdp
        answer = self.latest
        halving = not refinement.refits
        mdp = before.on(refinement.next_meshes(before))
        self.latest = starts.carried(answer, before, mdp)
        if halving:
            for name, population in before.populations.items():
                laws = self.latest.behaviours[name].laws
                refinement.coarser[name] = Coarser(population.mesh, laws, answer.masses[name])
        if self.market:
            self.market.coarser = self.market.prices if halving else None
        self.strategy.move_to(mdp, self.latest)

    @property
    def _bar(self) -> float:
        if self.settings.tolerance:
            return self.settings.bar
        return self.strategy.bar(self.settings.bar)

    def _outcome(self) -> str | None:
        if self.is_annealed or (self.refinement.progress is Progress.FAILED and self.fallbacks):
            return None
        return self.refinement.outcome(self.mdp, self.tolerance, self.settings.bar)

    @torch.no_grad()
    @np.errstate(all="ignore")
    def _tabulate(self) -> None:
        """Bring `policy` up to the latest answer. That can cost as much as an iteration."""
        if self._is_tabulated:
            return
        answer = self.latest
        for name, horizon in (answer.faced or answer.crowds(self.mdp)).items():
            laws = answer.behaviours[name].laws
            margins = None
            if name in answer.next_values:
                margins = partial(jump_margins, horizon, laws, answer.next_values[name])
            tabulation = Tabulation(
                horizon.mesh,
                laws,
                answer.masses[name],
                horizon.flow.space,
                self.entropy,
                margins,
            )
            with self.mdp.on_trial():
                tabulation.assign_to(self.policy.of(name))
        self._is_tabulated = True
