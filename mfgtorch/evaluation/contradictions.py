"""A check by plain simulation, which must confirm what a solver says of its answer.

It shares nothing with any solver but the game's functions, so it catches gross errors that two
meshes or two fits have in common.
"""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.equilibrium import EXPLODED, Limit
from mfgtorch.evaluation.deviation import Interval
from mfgtorch.evaluation.scores import paired
from mfgtorch.policies import Policy, is_pure
from mfgtorch.population import Crowd, MeanField, bounded_features, has_exploded
from mfgtorch.randomness import stream
from mfgtorch.simulation import Cut, GameSimulator, Noise, Paths, follow_paths

REPLICATES = 8
STEADY_STEPS = 32  # for which agents are followed through a game that stays as it is
_VALUE_SHARE = 0.03  # of the stake, by which two values may differ beyond the simulation's noise
_GAIN_SHARE = 0.05  # of the stake, that a deviation may gain
_COMPARED_STEPS = 8
_FLOW_SLACK = 0.05  # between two means of bounded functions, beyond the noise


class Claims(NamedTuple):
    """What a run says of its answer."""

    value: float | None
    exploitability: float | None
    flow: bool  # whether its flow was computed, and not simulated
    alternative: str  # the setting that would try another solver
    stake: float = 0.0  # a floor for the trial's own, since an equilibrium's rewards may all be 0


class Trial:
    """About so many `paths` of agents who follow `policy` in `field`, on noise of their own."""

    repeats = 1.0  # how many times as long the game is as the paths

    def __init__(
        self,
        simulator: GameSimulator,
        policy: Policy,
        field: MeanField,
        paths: int,
        seed: int,
        cut: Cut | None = None,
    ) -> None:
        self.cut = cut
        self.simulator, self.policy, self.field = simulator, policy, field
        generator, scenarios = stream(seed, "trial"), len(field[0].mean)
        parts = 1 if scenarios > 1 else REPLICATES
        each = 2 * math.ceil(paths / (2 * parts * scenarios))
        draws = (simulator.source.balanced(generator, scenarios, each, True) for _ in range(parts))
        self.noise = Noise.joined(list(draws))

    @cached_property
    def paths(self) -> Paths:
        return self._follow(self.policy)

    @cached_property
    def stake(self) -> float:
        """What the usual agent earns and pays in all. No rare disaster can inflate it."""
        return float(self.paths.rewards.abs().sum(0).nanmedian())

    def check_defined(self) -> None:
        """Name any function of the game that fails on the paths, or is NaN there."""
        if self.paths.rewards.isnan().any():
            with self.simulator.model.calls.strictly():
                self._follow(self.policy)

    def value(self) -> Interval:
        """Estimate the policy's payoff."""
        return Interval.of(_replicates(self.paths))

    def gain(self, deviation: Policy) -> Interval:
        """Estimate what `deviation` gains, on the same noise."""
        return Interval.of(_replicates(self._follow(deviation)) - _replicates(self.paths))

    def contradiction(self, claims: Claims) -> Limit | None:
        """Say how the paths contradict the `claims`, if they do."""
        value, exploitability, flow, other, least = claims
        y = self.simulator.model.state_space.chart(self.paths.states)
        if has_exploded(y.where(self.paths.present[..., None], y[0])):
            return EXPLODED
        remedy = f"state any limit as a bound or a space and not as a penalty, or try {other}"
        simulated, stake = self.value(), max(self.stake, least)
        slack = _VALUE_SHARE * stake + simulated.high - simulated.low
        if value is not None and self._exceeds(abs(value - simulated.estimate), slack):
            what = (
                f"the solver's value is {value:.4g}, but its policy earns {simulated.estimate:.4g}"
            )
            return Limit("policy_class", f"{what}; {remedy}")
        stake *= self.repeats
        if exploitability is not None and self._exceeds(exploitability, _GAIN_SHARE * stake):
            what = f"a deviation gains {exploitability:.3g}, where {stake:.3g} is at stake"
            return Limit("policy_class", f"{what}; {remedy}")
        if flow and (step := self._first_mismatch()) is not None:
            what = f"from step {step} on, simulated agents are not where the solver's crowd is"
            return Limit("population", f"{what}; try {other}")
        return None

    def _exceeds(self, amount: float, slack: float) -> bool:
        """Tell whether an `amount` of payoff is beyond the `slack`, and beyond what can be told."""
        return not (amount <= slack + 1e-9 or amount <= slack + 2 * self.repeats * self._probe_cost)

    @cached_property
    def _probe_cost(self) -> float:
        """What a pure policy's narrow laws lose beside its actions. A solver may count that in.

        It matters where doing nothing is best, since nothing else is then at stake.
        """
        if not is_pure(self.policy, self.simulator.entropy.exploring):
            return 0.0
        change = self._follow(self.policy, probing=True).rewards - self.paths.rewards
        return float(change.sum(0).abs().nanmedian())

    def _follow(self, policy: Policy, probing: bool = False) -> Paths:
        simulator = self.simulator
        simulator.usage.count(self.noise.initial.shape[1:3].numel())
        inputs = (simulator.model, simulator.entropy, policy, self.field, self.noise)
        return follow_paths(*inputs, probing, self.cut)

    def _first_mismatch(self) -> int | None:
        """Return the first step at which the paths and the crowd differ on a test function."""
        field, paths = self.field, self.paths
        crowds, counted = self._expected()
        least = 0.1 * self._squared_range().sqrt() + 1e-9 * field.mean.abs().amax(0) + 1e-300

        def differ(step: int) -> bool:
            crowd = crowds[step]
            tests = partial(bounded_features, crowd, torch.hypot(crowd.variance.sqrt(), least))
            each = torch.where(counted[step, ..., None], tests(paths.states[step]), 0.0)
            gap = each.mean(1) - (crowd.alive * crowd.average(tests))[:, 0]
            return bool(
                (gap.abs() > _FLOW_SLACK + 4 * each.std(1) / math.sqrt(each.shape[1])).any()
            )

        # A gross error lasts, so a few steps show it.
        steps = range(len(crowds))
        if not any(map(differ, [*steps[: -1 : -(-len(steps) // _COMPARED_STEPS)], steps[-1]])):
            return None
        return next(filter(differ, steps))

    def _squared_range(self) -> Tensor:
        """Measure how far agents get from where they start."""
        field = self.field
        moved = field[0].space.difference(field.mean - field.mean[0])
        return (moved.square() + field.variance).amax(0)

    def _expected(self) -> tuple[Sequence[Crowd], Tensor]:
        """Return the crowd of each step, and mark the paths that belong to it."""
        return self.field.crowds[: len(self.paths.present)], self.paths.present


def _replicates(paths: Paths) -> Tensor:
    """Average the payoffs over independent parts: pairs of scenarios, or else sets of paths."""
    payoffs = paths.rewards.sum(0)
    return paired(payoffs.mean(1)) if len(payoffs) > 1 else payoffs.view(REPLICATES, -1).mean(1)
