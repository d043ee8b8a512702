"""Fitted value iteration for games without an end.

The backward pass becomes the backup's fixed point (`endless`), and the forward pass goes on until
the particles have settled. All else is as over a finite horizon.
"""

import copy
from collections.abc import Mapping
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from mfgtorch.equilibrium import Assessment, Conclusion, Feature, Limit, Task
from mfgtorch.errors import DivergenceError, NoEquilibriumError
from mfgtorch.policies import Policy, policies_of
from mfgtorch.population import MeanField, bounded_features
from mfgtorch.randomness import stream
from mfgtorch.simulation import FEWEST_STEPS, EndlessParticles, Settled, Simulator, settle, standing
from mfgtorch.solvers.fitted_value.endless import EndlessBackup, examine, payoff_of
from mfgtorch.solvers.fitted_value.solver import FittedValueSolver
from mfgtorch.solvers.fitted_value.tuning import TUNING
from mfgtorch.storage.records import State
from mfgtorch.storage.solver_states import SETTLING

_SPREADING = 1.15  # the growth of a crowd's variance in one pass, which no noise explains
_ONE_BY_ONE = "a game without an end updates its crowd after each step; remove the setting"
_SLOW = Limit(
    "population", "the particles take too many steps to settle; lengthen dt, or use solver=grid"
)


class StationaryFittedSolver(FittedValueSolver):
    """Its particles have last taken `usual` steps to settle, unless they have not `arrived`."""

    state_name, backup_kind = "stationary_fitted_value", EndlessBackup
    advice = "Keep the game's functions finite wherever agents can go, or lower model.dt"
    supports = FittedValueSolver.supports & ~(Feature.UPDATE_RULE | Feature.INNER_STEPS)
    remedies: ClassVar = FittedValueSolver.remedies | dict.fromkeys(
        (Feature.UPDATE_RULE, Feature.INNER_STEPS), _ONE_BY_ONE
    )

    def __init__(self, task: Task, simulators: Mapping[str, Simulator], policy: Policy) -> None:
        super().__init__(task, simulators, policy)
        self.usual, self.arrived, self.escapes = FEWEST_STEPS, True, 0
        self.coarser_field: MeanField | None = None  # at the end of the level before

    def training_step(self, batch: object, index: int) -> None:
        if self._too_coarse() and not self._at_finest_level():
            self.coarser_field = self.field
        super().training_step(batch, index)
        if self.escapes:  # the crowd has not followed the policy
            self.trainer.optimizers[0].unlink()  # type: ignore[attr-defined]

    def population(self, *_: object, **__: object) -> MeanField:
        """Let the particles settle, from the present belief. One that explodes is not taken up."""
        self.policy.quote(self.prices)
        if not self.steps:
            return standing(self._particles(self._player, self.start and self.start.flow))
        flow, self.usual, self.arrived = self._settled(self.policy)
        spreading = flow is None or (not self.arrived and _has_spread(self.field, flow))
        self.escapes = self.escapes + 1 if spreading else 0
        if self.escapes >= TUNING.most_escapes and (flow or self.refinement.residuals[-1] < 0.1):
            grows = "explode" if flow is None else f"still spread after {self.usual:,} more steps"
            raise NoEquilibriumError.restless("", f"simulated agents {grows}")
        return flow or standing(self._particles(self.policy, self.field))

    def end_iteration(self, field: MeanField, gap: Tensor) -> Assessment:
        assessment = super().end_iteration(field, gap)
        return assessment if self.arrived else Assessment(None)

    def value(self, population: str = "") -> float:
        return payoff_of(self.simulators[population].model, super().value(population))

    def exhausted(self) -> str | None:
        hopeless = not (self.arrived or self.escapes) and self.refinement.settled
        return (
            "capacity"
            if hopeless and self.settings.outer_iterations is None
            else super().exhausted()
        )

    def limit(self, tolerance: float) -> Limit | None:
        return super().limit(tolerance) if self.arrived else _SLOW

    @torch.no_grad()
    def conclude(self) -> dict[str, Conclusion]:
        """Examine the answer with a best response on other samples, and features chosen afresh."""
        answer, conclusions = self.answer(), {}
        for name, each in self.populations.items():
            flow, policy, effort = self.field.of(name), answer.of(name), self._effort(name)
            seed, model = stream(self.seed, "deviation").initial_seed(), self.simulators[name].model
            parts = (policy, flow, effort._replace(samples=2 * effort.samples), seed)
            backup = EndlessBackup(
                model,
                self.entropy,
                *parts,
                copy.deepcopy(each.bases),
                renew=True,
                anticipate=False,
                incumbent=policy,
            )
            try:
                deviation, losses, residual, value, values = examine(backup)
            except DivergenceError as cause:
                why = f"its best response diverged: {cause}" if self.entropy.cross_entropy else None
                conclusions[name] = Conclusion(flow, None, None, None, 0, None, None, why)
                continue
            gain = max(float(losses.nanmean()), 0.0)
            conclusions[name] = Conclusion(
                flow, value, gain, deviation, 2 * effort.samples, values, None, residual=residual
            )
        return conclusions

    def save_state(self) -> State:
        coarser = self.coarser_field and self.coarser_field.state_dict()
        return super().save_state() | SETTLING.dump(self) | {"coarser_field": coarser}

    def load_state(self, state: State) -> None:
        super().load_state(state)
        SETTLING.restore(self, state)
        coarser = state["coarser_field"]
        self.coarser_field = coarser and MeanField.from_state_dict(coarser, self.simulator.device)

    def _flow_of(self, policy: Policy, belief: MeanField | None = None) -> MeanField:
        if (flow := self._settled(policy).flow) is None:
            raise DivergenceError("the population's states are not finite")
        return flow

    def _settled(self, policy: Policy) -> Settled:
        return settle(self._particles(policy, self.field), self.usual)

    def _particles(self, policy: Policy, field: MeanField | None) -> list[EndlessParticles]:
        populations = []
        for name, player in policies_of(policy).items():
            model, count = self.simulators[name].model, self._effort(name).members
            start = field.of(name)[0].particles if field else None
            self.usage.count(particles=count)
            populations.append(
                EndlessParticles(model, player, count, self._stream("population", name), start)
            )
        return populations

    def _change(self, name: str) -> float:
        """Count the crowd's change too, since slight errors of the action add up in it."""
        assert self.coarser_field is not None
        new, old = self.field.of(name)[0], self.coarser_field.of(name)[0]
        scale = torch.hypot(new.variance.sqrt(), 0.02 * new.mean) + 1e-9
        features = partial(bounded_features, new, scale)
        moved = (new.average(features) - old.average(features)).square().mean().sqrt()
        return max(super()._change(name), float(moved))


def _has_spread(before: MeanField, after: MeanField) -> bool:
    """Tell whether some crowd has become much wider, or has moved by more than its width."""
    for name, flow in after.flows.items():
        old, new = before.of(name)[0], flow[0]
        if (
            new.variance + new.space.difference(new.mean - old.mean).square()
            > _SPREADING * old.variance
        ).any():
            return True
    return False
