"""Judges any policy by backward sweeps, so that no policy class limits the verdict.

Like the sweeps' learner it only calls the game's functions, in any dimension and with common noise.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.errors import NoBestResponseError
from mfgtorch.evaluation.deviation import Interval
from mfgtorch.evaluation.differences import Difference, laws_over, members
from mfgtorch.evaluation.scores import paired
from mfgtorch.laws import Gaussian
from mfgtorch.policies import AutoPolicy, Policy
from mfgtorch.population import MeanField
from mfgtorch.simulation.noise import stream
from mfgtorch.simulation.simulator import GameSimulator
from mfgtorch.training.sweeps.anderson import Anderson
from mfgtorch.training.sweeps.backward import Sweep
from mfgtorch.training.sweeps.refinement import Effort, renews
from mfgtorch.training.sweeps.update import aim

_BATCHES = 8
_MOST_ROUNDS = 24
_CLOSE = 0.15  # how far the sweeps may still be from their equilibrium, in the policy's distances
_MARGIN = 1.1  # for the sweeps' own error


class Reply(NamedTuple):
    """The best response to the policy's own flow."""

    deviation: Policy
    shortfall: Interval | None  # what the policy loses against it; None if that is unbounded
    residual: float  # the policy's relative distance from it


@dataclass
class Audit:
    """Of `policy`, whose flow is `field`. `populate` simulates the flow of another policy.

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
    def reply(self) -> Reply:
        """One sweep. Its values judge both the best laws and the policy's, along the policy's flow.

        With exact values the shortfalls would add up to the exploitability.
        """
        try:
            return self._reply(anticipate=False)
        except NoBestResponseError:
            if not self.simulator.entropy.lambda_ce:
                raise
            return self._reply(anticipate=True)._replace(shortfall=None)

    @torch.no_grad()
    def distance(self, negligible: float) -> float:
        """A generous figure for the policy's relative distance from the equilibrium next to it.

        The residual alone can be far larger or smaller, since the crowd reacts. So a copy of the
        policy takes sweeps until it has all but arrived, or what is left is `negligible`.
        """
        rival = self._blank()
        anderson = Anderson(rival.parameters())
        sweep = self._sweep(rival, anticipate=True)
        for count in range(_MOST_ROUNDS):
            self.simulator.count(self.effort.samples)
            aim(sweep, anderson)
            anderson.step()
            field, left = self.populate(rival), max(anderson.residual, anderson.length)
            own = (self.policy(s, members(field[s]), self.field[s]) for s in range(len(field) - 1))
            pairs = zip(own, laws_over(rival, field), strict=True)
            found = Difference.of(pairs, field).worst(self._exploring)
            if count and left < max(_CLOSE * found, negligible):
                break
            sweep = replace(
                sweep, field=field, incumbent=None, scouts=None, renew=renews(rival.layout, left)
            )
        return _MARGIN * found + left

    @property
    def _exploring(self) -> bool:
        return self.simulator.entropy.total > 0

    @cached_property
    def _scouts(self) -> MeanField | None:
        """Agents who do nothing. A poor policy may herd its crowd away from where it pays to be.

        `auto` has begun from such a crowd, so it needs none.
        """
        return None if isinstance(self.policy, AutoPolicy) else self.populate(self._blank())

    def _blank(self) -> AutoPolicy:
        """A policy to fill in. It has the features of the audited one, if that has any."""
        if isinstance(self.policy, AutoPolicy):
            return copy.deepcopy(self.policy)
        blank = AutoPolicy()
        blank.build(self.policy.layout)
        return blank.to(self.simulator.device)

    def _sweep(self, lender: AutoPolicy, anticipate: bool) -> Sweep:
        simulator, seed = self.simulator, stream(self.seed, "deviation").initial_seed()
        return Sweep(
            simulator.dynamics,
            simulator.entropy,
            lender,
            self.field,
            self.effort,
            seed,
            anticipate=anticipate,
            incumbent=self.policy,
            scouts=self._scouts,
            planning=self.planning,
        )

    def _reply(self, anticipate: bool) -> Reply:
        self.simulator.count(self.effort.samples)
        deviation, losses, pairs = self._blank(), [], list[tuple[Gaussian, Gaussian]]()
        for fit in self._sweep(deviation, anticipate):
            assert fit.shortfall is not None
            if fit.quality.lost and not anticipate and self.simulator.entropy.lambda_ce:
                raise NoBestResponseError
            deviation.head(fit.step).assign(fit.basis, fit.family, fit.weights)
            losses.append(_batches(fit.shortfall.payoff))
            pairs.insert(0, (Gaussian(*fit.shortfall.own), Gaussian(*fit.shortfall.best)))
        shortfall = Interval.of(torch.stack(losses).sum(0))
        residual = Difference.of(pairs, self.field).worst(self._exploring)
        return Reply(deviation, shortfall if math.isfinite(shortfall.estimate) else None, residual)


def _batches(losses: Tensor) -> Tensor:
    """The means of `losses` [C, n] over independent parts of the crowd."""
    if len(losses) > 1:
        return paired(losses.nanmean(1))
    return torch.stack([losses[0, first::_BATCHES].nanmean() for first in range(_BATCHES)])
