"""Judges any policy by fitted value iteration, so that no policy class limits the verdict.

It only calls the game's functions, so it serves in any dimension and with common noise.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.bellman import backward_induction
from mfgtorch.equilibrium import Anderson
from mfgtorch.errors import RunawayError
from mfgtorch.evaluation.deviation import Interval
from mfgtorch.evaluation.scores import paired
from mfgtorch.policies import AutoPolicy, Policy, blank_policy, distance, laws_over
from mfgtorch.population import MeanField
from mfgtorch.randomness import stream
from mfgtorch.simulation import GameSimulator
from mfgtorch.solvers.fitted_value.backup import Bases, FittedBackup
from mfgtorch.solvers.fitted_value.refinement import Effort, renews
from mfgtorch.solvers.fitted_value.residual import set_residuals
from mfgtorch.spaces import Distance, Law

_BATCHES = 8
_MOST_ROUNDS = 24
_CLOSE = 0.15  # how far the iteration may still be from its equilibrium, in the policy's distances
_MARGIN = 1.1  # for the iteration's own error


class BestDeviation(NamedTuple):
    """The best response to the policy's own flow."""

    deviation: Policy
    shortfall: Interval | None  # what the policy loses against it; None if that is unbounded
    residual: float  # the policy's relative distance from it


@dataclass
class Audit:
    """Examines `policy`, whose flow is `field`. `populate` simulates another policy's flow.

    If `planning`, a best response also counts its effect on the others.
    """

    simulator: GameSimulator
    policy: Policy
    field: MeanField
    effort: Effort
    seed: int
    populate: Callable[[Policy], MeanField]
    planning: bool = False

    @cached_property
    @torch.no_grad()
    def best_response(self) -> BestDeviation:
        """One backward pass, whose values judge the best laws and the policy's along its flow.

        With exact values the shortfalls would add up to the exploitability.
        """
        try:
            return self._respond(anticipate=False)
        except RunawayError:
            if not self.simulator.entropy.cross_entropy:
                raise
            return self._respond(anticipate=True)._replace(shortfall=None)

    @torch.no_grad()
    def distance_from_equilibrium(self, negligible: float) -> float:
        """Bound the policy's relative distance from the equilibrium next to it, generously.

        The residual alone can be far larger or smaller, since the crowd reacts. So a copy of the
        policy iterates until it has all but arrived, or what is left is `negligible`.
        """
        rival = self._blank()
        anderson = Anderson(rival.parameters())
        backup = self._backup(rival, anticipate=True)
        for count in range(_MOST_ROUNDS):
            self.simulator.usage.count(self.effort.samples)
            set_residuals(backup, anderson)
            anderson.step()
            field, left = self.populate(rival), max(anderson.residual, anderson.length)
            laws = (
                self.policy.law_at(s, field.probes(s), self.field[s]) for s in range(len(field) - 1)
            )
            gap = distance(laws, laws_over(rival, field), field).worst(self._exploring)
            if count and left < max(_CLOSE * gap, negligible):
                break
            renew = renews(rival.layout, left)
            backup = replace(backup, field=field, incumbent=None, scouts=None, renew=renew)
        return _MARGIN * gap + left

    @property
    def _exploring(self) -> bool:
        return self.simulator.entropy.exploring

    @cached_property
    def _scouts(self) -> MeanField | None:
        """The flow of agents who do nothing, since a poor policy may herd away from what pays.

        `auto` has begun from such a crowd, so it needs none.
        """
        return None if isinstance(self.policy, AutoPolicy) else self.populate(self._blank())

    def _blank(self) -> AutoPolicy:
        """Return a policy to fill in, with the features of the audited one if that has any."""
        if isinstance(self.policy, AutoPolicy):
            return copy.deepcopy(self.policy)
        return blank_policy(self.policy.layout, self.simulator.device)

    def _backup(self, lender: AutoPolicy, anticipate: bool) -> FittedBackup:
        simulator, seed = self.simulator, stream(self.seed, "deviation").initial_seed()
        return FittedBackup(
            *(simulator.model, simulator.entropy, lender, self.field, self.effort, seed, Bases()),
            anticipate=anticipate,
            incumbent=self.policy,
            scouts=self._scouts,
            planning=self.planning,
        )

    def _respond(self, anticipate: bool) -> BestDeviation:
        self.simulator.usage.count(self.effort.samples)
        deviation, losses, pairs = self._blank(), [], list[tuple[Law, Law]]()
        decisions = backward_induction(self._backup(deviation, anticipate))
        for step, laws, _, quality, loss in decisions:
            assert loss is not None
            if quality.lost and not anticipate and self.simulator.entropy.cross_entropy:
                raise RunawayError
            deviation.head(step).assign(laws.basis, laws.family, laws.weights)
            losses.append(_batches(loss.payoff))
            pairs.insert(0, (loss.played, loss.best))
        shortfall = Interval.of(torch.stack(losses).sum(0))
        residual = Distance.of(pairs, self.field.alive[:-1]).worst(self._exploring)
        bounded = math.isfinite(shortfall.estimate)
        return BestDeviation(deviation, shortfall if bounded else None, residual)


def _batches(losses: Tensor) -> Tensor:
    """Average `losses` [C, n] over independent parts of the crowd."""
    if len(losses) > 1:
        return paired(losses.nanmean(1))
    return torch.stack([losses[0, first::_BATCHES].nanmean() for first in range(_BATCHES)])
