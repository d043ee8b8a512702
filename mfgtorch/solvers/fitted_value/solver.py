"""Fitted value iteration (Munos and Szepesvári, 2008) inside the mean-field fixed point.

1. Against the frozen crowd, go from the last step to the first. At sampled states find the best
   action law, given the next step's value, and fit both the law and the value (`backup`).
2. Move the policy towards that best response, by Anderson acceleration (`residual`).
3. `MeanFieldUpdate` lets particles follow the new policy, which solves the forward equation.

Once the policy has stopped moving, it goes on with more samples and features (`refinement`).
"""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar, cast

import torch
from torch import Tensor

from mfgtorch.arrays import Array
from mfgtorch.bellman import backward_induction
from mfgtorch.equilibrium import (
    BEYOND_NAMED_POLICIES,
    DEFAULT_TOLERANCE,
    EXPLODED,
    FEWEST_SCENARIOS,
    LARGEST_GAP,
    RUN_OPTIONS,
    UNSETTLED,
    Anderson,
    Assessment,
    Feature,
    Hints,
    Limit,
    Solver,
    Task,
    WarmStart,
    tolerance_of,
)
from mfgtorch.policies import AutoPolicy, Layout, Policy, Schedule, distance, laws_over, policies_of
from mfgtorch.population import MeanField, has_exploded
from mfgtorch.randomness import stream
from mfgtorch.simulation import GameSimulator, Simulator, simulate_forward
from mfgtorch.solvers.fitted_value.backup import Bases, FittedBackup
from mfgtorch.solvers.fitted_value.refinement import (
    Effort,
    PassErrors,
    Refinement,
    finest_level,
    renews,
)
from mfgtorch.solvers.fitted_value.residual import FittedPopulation, PassSummary, set_residuals
from mfgtorch.solvers.fitted_value.tuning import TUNING
from mfgtorch.storage.records import State
from mfgtorch.storage.solver_states import REFINEMENT


class FittedValueSolver(Solver):
    """Learns an `AutoPolicy` by calling the game's functions at sampled states.

    Several populations respond in turn, and take one joint step.
    """

    name, alternative = "fitted_value", "solver=grid for up to two coordinates"
    advice = "Keep the game's functions finite wherever agents can go, or raise model.N"
    supports = (
        Feature.GAME | Feature.AUTO_POLICY | Feature.COMMON_NOISE | Feature.UPDATE_RULE
        | BEYOND_NAMED_POLICIES | RUN_OPTIONS
    )  # fmt: skip
    remedies: ClassVar = {
        Feature.OPTIMIZER: "policy=auto is learned without one; remove it, or use policy=linear",
        Feature.COMPILE: "policy=auto has no rollouts to compile; remove the setting",
        Feature.FEW_SCENARIOS: (
            f"policy=auto needs at least {FEWEST_SCENARIOS}; raise it, or use policy=linear"
        ),
    }
    backup_kind: ClassVar = FittedBackup
    policy: AutoPolicy
    simulators: Mapping[str, GameSimulator]

    def __init__(self, task: Task, simulators: Mapping[str, Simulator], policy: Policy) -> None:
        super().__init__(task, simulators, policy)
        self.refinement = Refinement()
        self.populations = {name: FittedPopulation() for name in simulators}
        # Not attributes of the module, or their weights would count as its own.
        self.copies = {name: copy.deepcopy(self.policy) for name in ("answer", "coarser")}
        self.start: WarmStart | None = None  # its policy plays until the first pass takes over

    def begin(self, start: WarmStart | None) -> None:
        self.start = start
        self.take_prices(start)
        self.believe(self.initial_belief(warm=start is not None))

    @torch.no_grad()
    def training_step(self, batch: object, index: int) -> None:
        anderson, refinement = cast(Anderson, self.trainer.optimizers[0]), self.refinement
        if not index and self._too_coarse() and not self._at_finest_level():
            self.copies["coarser"] = copy.deepcopy(self.policy)
            refinement.advance()
            if self.market:
                self.market.coarser = self.market.prices
            anderson.unlink()
            self.believe(self.population())
        if index:  # the crowd has not reacted to the last step, so the map is another one
            anderson.unlink()

        passes = [self._respond(name, anderson) for name in self.populations]
        if market := self.market:
            market.set_residual(anderson, self._excess_under, self._excess_under(market.prices))
        self.step_optimizer()
        if market:
            market.keep_inside()
        if not self.steps and any(s.model.action_space.box for s in self.simulators.values()):
            anderson.unlink()  # that step did not begin where the crowd was
        self.steps += 1

        if not index:
            residual = max(anderson.residual, self.assessment.gap if self.assessment else 0.0)
            misfits = max(p.misfit for p in passes), max(p.value_misfit for p in passes)
            errors = PassErrors(residual, anderson.length, *misfits)
            refinement.observe(errors)
            if refinement.settled and refinement.level > refinement.first_level:
                changes = [*map(self._change, self.populations), market.change if market else 0.0]
                refinement.compare(errors, max(changes))

    def _respond(self, name: str, anderson: Anderson) -> PassSummary:
        """Take one population's backward pass."""
        population, flow, residuals = (
            self.populations[name],
            self.field.of(name),
            self.refinement.residuals,
        )
        policy = self.policy.of(name)
        renew = not residuals or self.steps == 1 or renews(policy.layout, residuals[-1])
        backup = self._backup(name, policy, flow, population.bases, renew)
        summary = set_residuals(backup, anderson)
        population.observe(summary, backup.model, self.entropy, flow)
        return summary

    def _backup(
        self, name: str, policy: AutoPolicy, flow: MeanField, bases: Bases, renew: bool = False
    ) -> FittedBackup:
        """Set up one population's backward pass, and count it."""
        effort, seed = self._effort(name), self._stream("level", name).initial_seed()
        self.usage.count(effort.samples)
        return self.backup_kind(
            *(self.simulators[name].model, self.entropy, policy, flow, effort, seed, bases),
            renew=renew,
            first=not self.steps,
            incumbent=None if self._player is self.policy else policies_of(self._player)[name],
            planning=self.task.planning,
        )

    def _excess_under(self, prices: Array) -> Array:
        """Return the excess demand of the best response to the belief under these `prices`."""
        assert self.market is not None
        response, field = copy.deepcopy(self.policy), self.field.priced(torch.tensor(prices))
        response.quote(torch.tensor(prices))
        for name, each in self.populations.items():
            policy = response.of(name)
            backup = self._backup(name, policy, field.of(name), copy.deepcopy(each.bases))
            for step, laws, *_ in list(backward_induction(backup)):
                policy.head(step).assign(laws.basis, laws.family, laws.weights)
        return self.market.excess_in(self._flow_of(response))

    def population(
        self,
        generator: torch.Generator | None = None,
        previous: MeanField | None = None,
        lagged: bool = False,
    ) -> MeanField:
        """Simulate the flow on noise that is fixed within a level, so the residual can reach 0."""
        self.policy.quote(self.prices)
        return self._flow_of(self._player, previous if lagged else None)

    def _flow_of(self, policy: Policy, belief: MeanField | None = None) -> MeanField:
        populations = []
        for name, player in policies_of(policy).items():
            effort, beliefs = self._effort(name), belief and belief.of(name)
            sizes, noise = (effort.scenarios, effort.members), self._stream("population", name)
            populations.append(self.simulators[name].stratified(player, *sizes, noise, beliefs))
        return simulate_forward(*populations)

    def end_iteration(self, field: MeanField, gap: Tensor) -> Assessment:
        self.believe(field)
        self.copies["answer"].load_state_dict(self.policy.state_dict())
        lost = any(population.guard.lost_passes for population in self.populations.values())
        lag = float(gap.abs().max()) if self.task.mean_field.remembers else 0.0
        return Assessment(None if lost else self.refinement.error, lag)

    def believe(self, field: MeanField) -> None:
        for name, player in policies_of(self._player).items():
            self.simulators[name].calibrate(player, field.of(name))
        self.field = field

    def on_temperature_change(self) -> None:
        cast(Anderson, self.trainer.optimizers[0]).unlink()
        self.refinement.forget()

    def configure_optimizers(self) -> Anderson:
        return Anderson(
            [*self.policy.parameters(), *([self.market.unknown] if self.market else [])]
        )

    def value(self, population: str = "") -> float:
        return self.populations[population].payoff

    def promised_value(self, population: str = "") -> float | None:
        shifted = self.task.planning or self.entropy.cross_entropy  # their rewards lack a constant
        return None if shifted else self.value(population)

    def readings(self) -> dict[str, float]:
        return {"residual": self.refinement.residuals[-1], "level": self.refinement.level}

    def answer(self) -> AutoPolicy:
        return copy.deepcopy(self.copies["answer"]).requires_grad_(False)

    def hints(self) -> Hints:
        return Hints(self.refinement.level, None if self.task.mean_field.remembers else self.field)

    def standard_errors(self, population: str = "") -> tuple[Schedule, float] | None:
        """Return the change since the level before, which is one independent repetition."""
        if self.refinement.floor is None:
            return None
        policies = [policy.of(population) for policy in (self.policy, self.copies["coarser"])]
        tables = [policy.summary(policy.vector(), self.field.of(population)) for policy in policies]
        return Schedule(*((new - old).abs() for new, old in zip(*tables, strict=True))), 1.0

    def exhausted(self) -> str | None:
        samples, settings = TUNING.default_samples * len(self.populations), self.settings
        if settings.outer_iterations is None and self._exploded():
            return "capacity"
        if settings.outer_iterations is None and self._too_coarse():
            if self._at_finest_level() or self.refinement.stuck:
                return "capacity"
            if settings.tolerance is None and self.within(settings.bar):
                samples //= 2  # nobody has asked for more, so do not wait as long for it
            # Half a level would cost the most and tell nothing.
            next_level = 2 * sum(self._effort(name).samples for name in self.populations)
            samples -= TUNING.passes_per_level * next_level
        return self.reached(samples * self.simulator.steps)

    def stall(self) -> str | None:
        refinement = self.refinement
        if self._exploded():
            return "the crowd exploded"
        wide = self.policy.layout.state_dim > TUNING.radial_dim
        hopeless = TUNING.hopeless_for_ridges if wide else TUNING.hopeless
        if refinement.misfit > hopeless or refinement.value_misfit > 2 * TUNING.hopeless:
            return "their features miss much of the answer"
        if self.exhausted() and not self.within(self.settings.bar):
            return "their finest level was not fine enough"
        return None

    def limit(self, tolerance: float) -> Limit | None:
        refinement, cap = self.refinement, self.exhausted()
        if self._exploded():
            return EXPLODED
        if self.assessment and self.assessment.gap > LARGEST_GAP:
            return Limit("population", "use mean_field=self_consistent")
        layouts = [each.layout for each in policies_of(self.policy).values()]
        if not self.entropy.exploring and any(layout.action_counts for layout in layouts):
            remedy = "no fit follows the best of finite actions; give entropy=se a small lambda_se"
            return Limit("policy_class", remedy)
        if len(refinement.residuals) >= TUNING.restless and refinement.residuals[-1] > tolerance:
            return UNSETTLED
        chosen = getattr(self.settings, cap or "", None) is not None
        if chosen or cap is None or refinement.floor is None or not self._too_coarse():
            return None
        name = "policy_class" if refinement.misfit > 0.7 * refinement.floor else "noise"
        if self._at_finest_level():
            return Limit(name, "the solver has no finer level, so raise tolerance")
        return Limit(name, "raise max_transitions, which allows finer levels")

    def save_state(self) -> State:
        return {
            "refinement": REFINEMENT.dump(self.refinement),
            "populations": {name: each.save_state() for name, each in self.populations.items()},
            "coarser": self.copies["coarser"].state_dict(),
        }

    def load_state(self, state: State) -> None:
        self.refinement = REFINEMENT.parse(Refinement, state["refinement"])
        saved = state["populations"].items()
        self.populations = {name: FittedPopulation.from_state(each) for name, each in saved}
        self.copies["coarser"].load_state_dict(state["coarser"])
        self.copies["answer"].load_state_dict(self.policy.state_dict())

    @staticmethod
    def memory(task: Task, layout: Layout, sizes: Mapping[str, int]) -> dict[str, int]:
        effort = Effort.at(1, layout, replace(task.settings, scenarios=sizes.get("scenarios")))
        return {"policy": effort.memory(layout)}

    @property
    def _player(self) -> Policy:
        return self.start.policy if self.start and not self.steps else self.policy

    def _effort(self, name: str) -> Effort:
        return Effort.at(self.refinement.level, self.policy.of(name).layout, self.settings)

    def _stream(self, use: str, name: str) -> torch.Generator:
        return stream(self.seed, use, self.refinement.level, *filter(None, [name]))

    def _change(self, name: str) -> float:
        """Return one population's distance from its answer at the level before."""
        flow = self.field.of(name)
        coarser, finer = (
            laws_over(p.of(name), flow) for p in (self.copies["coarser"], self.policy)
        )
        return distance(coarser, finer, flow).worst(self.entropy.exploring)

    def _exploded(self) -> bool:
        """Tell whether a crowd has exploded, once the first rough policies have had their turn."""
        if self.steps < TUNING.patience:
            return False
        for name, each in self.simulators.items():
            states = torch.stack([crowd.particles for crowd in self.field.of(name)])
            if has_exploded(each.model.state_space.chart(states)):
                return True
        return False

    def _too_coarse(self) -> bool:
        """Tell whether this level has given all that it can, and that is not enough."""
        settings, error = self.settings, self.refinement.error
        default = DEFAULT_TOLERANCE if settings.outer_iterations is None else TUNING.open_tolerance
        wanted = self.task.sharpened(tolerance_of(settings, default))
        return (
            not self.is_annealed and self.refinement.settled and (error is None or error > wanted)
        )

    def _at_finest_level(self) -> bool:
        return self.refinement.level == finest_level(self.policy.layout, self.settings)
