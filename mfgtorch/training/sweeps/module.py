"""The learner of `policy=auto`. One inner step is one backward sweep, and one step towards it.

1. Against the frozen crowd, go from the last step to the first. At sampled states find the best
   action law, given the next step's value, and fit both the law and the value (`backward`).
2. Move the policy towards that best response, by Anderson's rule (`anderson`).
3. Once it has stopped moving, go on with more samples and features (`refinement`).

After each outer iteration `MeanFieldUpdate` lets the population follow the new policy.
"""

import copy
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mfgtorch.policies import AutoPolicy, Policy, Schedule
from mfgtorch.policies.stepwise import policies_of
from mfgtorch.population import MeanField
from mfgtorch.simulation.joint import meet, parts_of
from mfgtorch.simulation.march import flows_of
from mfgtorch.simulation.noise import stream
from mfgtorch.simulation.simulator import Simulator
from mfgtorch.training.learner import Assessment, Learner, Limit, WarmStart
from mfgtorch.training.settings import DEFAULT_TOLERANCE, LOOSEST_TOLERANCE, Settings
from mfgtorch.training.stopping import LARGEST_GAP, converged, reached
from mfgtorch.training.sweeps.anderson import Anderson
from mfgtorch.training.sweeps.backward import Sweep
from mfgtorch.training.sweeps.bounds import pays_without_end
from mfgtorch.training.sweeps.refinement import (
    Effort,
    Reading,
    Refinement,
    distance,
    finest_level,
    renews,
)
from mfgtorch.training.sweeps.side import Side
from mfgtorch.training.sweeps.update import Response, aim

_OPEN_TOLERANCE = 1e-3  # what a run of a fixed length refines towards
_MOST_SAMPLES = 120_000  # in each step of a default run
_LEVEL_SWEEPS = 3  # that a level is expected to need
_RESTLESS = 12  # sweeps at one level after which a large residual is blamed on the population


class SweepLearner(Learner):
    """Learns an `AutoPolicy` by calling the game's functions at sampled states.

    With `lags`, the update rule keeps a belief that differs from the policy's own flow. The
    policy of a `start` plays until the first sweep, which takes over its laws. If `planning`, it
    solves the planner's problem. Several populations are swept in turn, and take one joint step.
    """

    policy: AutoPolicy
    advice = "Keep the game's functions finite wherever agents can go, or raise model.N"

    def __init__(
        self,
        simulator: Simulator,
        policy: AutoPolicy,
        settings: Settings,
        seed: int,
        lags: bool,
        start: WarmStart | None = None,
        planning: bool = False,
    ) -> None:
        super().__init__(simulator, policy, settings, seed)
        self.inner_steps, self.lags = settings.inner_steps or 1, lags
        self.refinement, self.planning, self.parts = Refinement(), planning, parts_of(simulator)
        self.sides = {name: Side() for name in self.parts}
        # Not attributes of the module, or their weights would count as its own.
        self.copies = {"answer": copy.deepcopy(policy), "coarser": copy.deepcopy(policy)}
        self.start = start
        self.believe(self.initial_belief(warm=start is not None))

    @property
    def player(self) -> Policy:
        return self.start.policy if self.start and not self.steps else self.policy

    def effort(self, name: str) -> Effort:
        """That for one population, at the present level."""
        return Effort.at(self.refinement.level, self.policy.of(name).layout, self.settings)

    @torch.no_grad()
    def training_step(self, batch: object, index: int) -> None:
        optimizer, anderson, refinement = (
            self.optimizers(),
            self.trainer.optimizers[0],
            self.refinement,
        )
        assert isinstance(anderson, Anderson) and not isinstance(optimizer, list)
        if not index and self._too_coarse() and not self._at_finest_level():
            self.copies["coarser"] = copy.deepcopy(self.policy)
            refinement.advance()
            anderson.unlink()
            self.believe(self.population())
        if index:  # the crowd has not replied to the last step, so the map is another one
            anderson.unlink()
        responses = [self._respond(name, anderson) for name in self.sides]
        optimizer.step()
        if not self.steps and any(part.dynamics.box for part in self.parts.values()):
            anderson.unlink()  # that step did not begin where the crowd was
        self.steps += 1
        if not index:
            gap = self.assessment.gap if self.assessment else 0.0
            misfits = (max(r.misfit for r in responses), max(r.value_misfit for r in responses))
            reading = Reading(max(anderson.residual, gap), anderson.length, *misfits)
            refinement.observe(reading)
            if refinement.settled and refinement.level:
                refinement.compare(reading, max(map(self._change, self.sides)))

    def _respond(self, name: str, anderson: Anderson) -> Response:
        """Sweep for one population."""
        side, policy, field = self.sides[name], self.policy.of(name), self.field.of(name)
        residuals, dynamics = self.refinement.residuals, self.parts[name].dynamics
        sweep = Sweep(
            dynamics,
            self.entropy,
            policy,
            field,
            self.effort(name),
            self._stream("level", name).initial_seed(),
            renew=not residuals or self.steps == 1 or renews(policy.layout, residuals[-1]),
            first=not self.steps,
            incumbent=None if self.player is self.policy else policies_of(self.player)[name],
            planning=self.planning,
            terminal=side.terminal,
            landings=side.landings,
        )
        response = aim(sweep, anderson)
        endless = partial(pays_without_end, dynamics, field)
        side.watch.check(response.lost, response.lost_step, float(response.size.max()), endless)
        side.watch.check_left(field, name)
        side.terminal, side.payoff = sweep.terminal, response.payoff
        self.simulator.trajectories += sweep.effort.samples
        return response

    def _stream(self, use: str, name: str) -> torch.Generator:
        return stream(self.seed, use, self.refinement.level, *filter(None, [name]))

    def _change(self, name: str) -> float:
        """One population's distance from its answer at the level before."""
        policies = (policy.of(name) for policy in (self.policy, self.copies["coarser"]))
        return distance(next(policies), next(policies), self.field.of(name), self.entropy.total > 0)

    def _too_coarse(self) -> bool:
        """Whether this level has given all that it can, and that is not enough."""
        settings, error = self.settings, self.refinement.error
        default = DEFAULT_TOLERANCE if settings.outer_iterations is None else _OPEN_TOLERANCE
        wanted = min(settings.tolerance or default, LOOSEST_TOLERANCE)
        return self.refinement.settled and (error is None or error > wanted)

    def _at_finest_level(self) -> bool:
        return self.refinement.level == finest_level(self.policy.layout, self.settings)

    def configure_optimizers(self) -> Anderson:
        return Anderson(self.policy.parameters())

    def population(
        self,
        generator: torch.Generator | None = None,
        previous: MeanField | None = None,
        lagged: bool = False,
    ) -> MeanField:
        """Its noise is the same throughout a level, so that the residual can fall to 0."""
        marches = {}
        for name, player in policies_of(self.player).items():
            effort, beliefs = self.effort(name), previous.of(name) if previous and lagged else None
            sizes, noise = (effort.scenarios, effort.members), self._stream("population", name)
            marches[name] = self.parts[name].march(player, *sizes, noise, beliefs)
            if name:
                self.simulator.count(particles=effort.scenarios * effort.members)
        return MeanField.joint(flows_of(marches))

    def end_iteration(self, field: MeanField, gap: Tensor) -> None:
        self.believe(field)
        self.copies["answer"].load_state_dict(self.policy.state_dict())
        lost = any(side.watch.lost_sweeps for side in self.sides.values())
        lag = float(gap.abs().max()) if self.lags else 0.0
        error = None if lost else self.refinement.error
        self.assessment = Assessment(self.policy.vector(), error, lag)

    def believe(self, field: MeanField) -> None:
        for name, player in policies_of(self.player).items():
            meet(self.parts[name], field.of(name))
            self.parts[name].calibrate(player, field.of(name))
        self.field = field

    def value(self, population: str = "") -> float:
        return self.sides[population].payoff

    def readings(self) -> dict[str, float]:
        return {"residual": self.refinement.residuals[-1], "level": self.refinement.level}

    def answer(self) -> AutoPolicy:
        return copy.deepcopy(self.copies["answer"]).requires_grad_(False)

    def standard_errors(self, population: str = "") -> tuple[Schedule, float] | None:
        """The change since the level before, which is one independent repetition."""
        if self.refinement.floor is None:
            return None
        policies = [policy.of(population) for policy in (self.policy, self.copies["coarser"])]
        tables = [policy.summary(policy.vector(), self.field.of(population)) for policy in policies]
        return Schedule(*((new - old).abs() for new, old in zip(*tables, strict=True))), 1.0

    def exhausted(self) -> str | None:
        cap, settings = _MOST_SAMPLES * len(self.sides) * self.simulator.steps, self.settings
        if settings.outer_iterations is None and self._too_coarse():
            if self._at_finest_level():
                return "capacity"
            if settings.tolerance is None and converged(self):
                cap //= 2  # nobody has asked for more, so do not wait as long for it
            # Half a level would cost the most and tell nothing.
            samples = sum(self.effort(name).samples for name in self.sides)
            cap -= _LEVEL_SWEEPS * 2 * samples * self.simulator.steps
        return reached(self, cap)

    def limit(self, tolerance: float) -> Limit | None:
        refinement, cap = self.refinement, self.exhausted()
        if self.lags and self.assessment and self.assessment.gap > LARGEST_GAP:
            return Limit("population", "use mean_field=self_consistent")
        if len(refinement.residuals) >= _RESTLESS and refinement.residuals[-1] > tolerance:
            return Limit("population", "raise lambda_se, or weaken the game's interaction")
        chosen = getattr(self.settings, cap or "", None) is not None
        if chosen or cap is None or refinement.floor is None or not self._too_coarse():
            return None
        name = "policy_class" if refinement.misfit > 0.7 * refinement.floor else "noise"
        if self._at_finest_level():
            return Limit(name, "the learner has no finer level, so raise tolerance")
        return Limit(name, "raise max_transitions, which allows finer levels")

    def method_state(self) -> dict[str, Any]:
        return {
            "refinement": vars(self.refinement),
            "sides": {name: side.state_dict() for name, side in self.sides.items()},
            "coarser": self.copies["coarser"].state_dict(),
        }

    def load_method_state(self, state: dict[str, Any]) -> None:
        self.refinement = Refinement(**state["refinement"])
        self.sides = {name: Side.from_state_dict(side) for name, side in state["sides"].items()}
        self.copies["coarser"].load_state_dict(state["coarser"])
        self.copies["answer"].load_state_dict(self.policy.state_dict())
