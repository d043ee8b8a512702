"""Errors against a known equilibrium, for the games that have one."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import Array, as_array
from mfgtorch.entropy import Entropy, Regulariser, is_from_paper
from mfgtorch.games import Problem, is_stationary
from mfgtorch.games.gallery.crowd_aversion import CrowdAversion
from mfgtorch.games.gallery.lq import LinearQuadratic
from mfgtorch.model import optional_parts, with_plain_numbers
from mfgtorch.policies import ConstantGainPolicy, LinearPolicy, Policy
from mfgtorch.population import MeanField
from mfgtorch.theory import ContinuousEquilibrium, Feedback, circle, discrete
from mfgtorch.theory.continuous import riccati_equilibrium
from mfgtorch.theory.quadratic import Quadratic, as_quadratic


@dataclass(frozen=True)
class Metrics:
    """Figures about a policy; None where unknown. docs/results.md defines each."""

    value: float | None = None
    exploitability: float | None = None
    relative_error: float | None = None
    gain_error: float | None = None
    variance_error: float | None = None
    action_error: float | None = None
    mean_flow_error: float | None = None
    density_error: float | None = None
    deviation_error: float | None = None


@dataclass(frozen=True)
class Solution:
    """An equilibrium at the N decision times. A closed form gives one coordinate for all."""

    gain: Array | None
    variance: Array
    value: float
    offset: Array | None = None
    mean: Array | None = None
    error_estimate: float | None = None  # of one that a grid has found


def named_solutions(discrete: Solution | None, continuous: Solution | None) -> dict[str, Solution]:
    """Return those of the two that are known, by the names that reports give them."""
    first = "discrete" if discrete and discrete.error_estimate is None else "grid"
    return {
        name: solution
        for name, solution in ((first, discrete), ("continuous", continuous))
        if solution
    }


def worst_relative(learned: Array, exact: Array) -> float | None:
    """Return the largest relative error. An exact 0 is measured by the largest value."""
    largest = np.abs(exact).max()
    if not largest:
        return None
    return float((np.abs(learned - exact) / np.where(exact == 0, largest, np.abs(exact))).max())


class Reference:
    """A game with no known equilibrium; subclasses know more."""

    discrete: Solution | None = None
    continuous: Solution | None = None

    def in_continuous_time(self) -> "Reference":
        """Return what is known of the answer as the time step goes to 0."""
        return self

    def relative_error(self, policy: Policy, vector: Tensor, mean: Tensor) -> float | None:
        """Return the paper's |J(policy, m) - J*| / |J*| under the mean flow [N + 1, d]."""
        return None

    def action(self, step: int, x: Tensor, mean: Tensor) -> Tensor | None:
        """Return the equilibrium's mean action at `x`, in a population with this mean."""
        return None

    @torch.no_grad()
    def metrics(self, policy: Policy, vector: Tensor, field: MeanField) -> Metrics:
        """Return all that is known about the parameters `vector`, believed to induce `field`."""
        exact = self.discrete or self.continuous
        if exact is None:
            return Metrics()
        plan, miss, size = policy.plan(vector[None]), 0.0, 0.0
        for s in range(0, len(field) - 1, math.ceil(len(field) / 50)):
            x = field[s].particles[None, :, :1024]
            best = self.action(s, x, field[s].mean)
            assert best is not None
            miss += float((policy.act(plan.at(s), x, field[s]).mean - best).square().sum())
            size += float(best.square().sum())
        variance = as_array(policy.summary(vector, field, rough=True).variance[:, 0])
        return Metrics(
            variance_error=worst_relative(variance.T, exact.variance),
            action_error=math.sqrt(miss / size) if size else None,
        )


class QuadraticReference(Reference):
    """Exact figures for linear policies; errors are against the discrete equilibrium."""

    discrete: Solution

    def __init__(self, game: Problem, terms: Quadratic, entropy: Entropy, sampled: bool) -> None:
        self.terms, self.entropy, self.sampled = terms, entropy, sampled
        self.common_noise = bool(getattr(game, "common_dim", 0))
        equilibrium = discrete.equilibrium(terms, entropy, sampled=sampled)
        gain, variance, offset = equilibrium.policy.per_step(terms.N)
        mean = np.asarray(equilibrium.population.mean)
        self.discrete = Solution(gain, variance, terms.copies * equilibrium.value, offset, mean)
        if isinstance(game, LinearQuadratic):
            theorem = ContinuousEquilibrium(game, entropy)
            times = np.arange(terms.N) * terms.delta
            policy, value = Feedback(theorem.gain, theorem.variance(times)), theorem.value
        else:
            policy, value = riccati_equilibrium(terms, entropy)
        gain, variance, offset = policy.per_step(terms.N)
        self.continuous = Solution(gain, variance, terms.copies * value, offset)

    def in_continuous_time(self) -> Reference:
        assert self.continuous is not None
        return RiccatiReference(self.continuous)

    def relative_error(self, policy: Policy, vector: Tensor, mean: Tensor) -> float | None:
        parts = self._coordinates(policy, vector)
        if parts is None or not self.discrete.value:
            return None
        return abs(self._value(parts, as_array(mean)) / self.discrete.value - 1)

    def action(self, step: int, x: Tensor, mean: Tensor) -> Tensor:
        exact: Any = self.discrete
        centre = mean if self.common_noise else float(exact.mean[step])
        return float(exact.gain[step]) * (centre - x) + float(exact.offset[step])

    def metrics(self, policy: Policy, vector: Tensor, field: MeanField) -> Metrics:
        exact: Any = self.discrete
        miss = np.abs(as_array(field.mean) - exact.mean[:, None]).max()
        metrics = replace(
            super().metrics(policy, vector, field),
            mean_flow_error=float(miss / (np.abs(exact.mean).max() or 1.0)),
            relative_error=self.relative_error(policy, vector, field.mean),
            gain_error=_gain_error(policy, vector, field, exact),
        )
        parts = self._coordinates(policy, vector)
        if parts is None:
            return metrics
        with np.errstate(all="ignore"):
            gains = [
                discrete.exploitability(self.terms, self.entropy, part, sampled=self.sampled)
                for part in parts
            ]
        return replace(metrics, value=self._value(parts, None), exploitability=sum(gains))

    def _coordinates(self, policy: Policy, vector: Tensor) -> list[Feedback] | None:
        """Return a scalar policy for each coordinate, if it is linear and couples none."""
        kind = type(policy)  # a subclass may bend the mean, and its table would not show that
        means = (LinearPolicy.mean, ConstantGainPolicy.mean)
        if kind.mean not in means or kind.act is not Policy.act:
            return None
        variance, gain, offset = policy.schedule(vector[None])
        if gain is None or offset is None:
            return None
        diagonal = gain.diagonal(dim1=-2, dim2=-1)
        if not torch.equal(torch.diag_embed(diagonal), gain):
            return None
        columns = (as_array(values[:, 0]).T for values in (diagonal, variance, offset))
        return [Feedback(*row) for row in zip(*columns, strict=True)]

    def _value(self, parts: list[Feedback], mean: Array | None) -> float:
        """Return the payoff in the policy's own population, moved to any given `mean`."""
        total = 0.0
        with np.errstate(all="ignore"):
            for index, part in enumerate(parts):
                crowd = discrete.induced_population(self.terms, part, sampled=self.sampled)
                if mean is not None:
                    crowd = replace(crowd, mean=mean[:, index])
                total += discrete.payoff(
                    self.terms, self.entropy, part, crowd, sampled=self.sampled
                )
        return total


class RiccatiReference(Reference):
    """Errors against the `continuous` equilibrium of a linear-quadratic game."""

    def __init__(self, continuous: Solution) -> None:
        self.continuous = continuous

    def action(self, step: int, x: Tensor, mean: Tensor) -> Tensor:
        exact: Any = self.continuous
        return float(exact.gain[step]) * (mean - x) + float(exact.offset[step])

    def metrics(self, policy: Policy, vector: Tensor, field: MeanField) -> Metrics:
        error = _gain_error(policy, vector, field, self.continuous)
        return replace(super().metrics(policy, vector, field), gain_error=error)


def _gain_error(policy: Policy, vector: Tensor, field: MeanField, exact: Any) -> float | None:
    gain = policy.summary(vector, field, rough=True).gain
    if gain is None:
        return None
    best = exact.gain[:, None, None] * np.eye(gain.shape[-1])
    return worst_relative(as_array(gain[:, 0]), best)


class CircleReference(Reference):
    """Errors against the continuous-time solution, so they include the Euler scheme's own."""

    def __init__(self, game: CrowdAversion, entropy: Entropy) -> None:
        self.game = game
        self.continuous = Solution(
            None, np.full(game.N, entropy.total), circle.value(game, entropy)
        )

    def action(self, step: int, x: Tensor, mean: Tensor) -> Tensor:
        return torch.from_numpy(circle.mean_action(as_array(x))).to(x)

    def metrics(self, policy: Policy, vector: Tensor, field: MeanField) -> Metrics:
        grid = (np.arange(256) + 0.5) / 256
        x, exact = torch.from_numpy(grid).to(vector).view(1, -1, 1), circle.density(self.game, grid)
        crowds = field.crowds[:: -math.ceil(len(field) / 50)]
        worst = max(np.abs(as_array(crowd.density(x)) - exact).mean() for crowd in crowds)
        return replace(super().metrics(policy, vector, field), density_error=float(worst))


def reference_for(game: Problem, entropy: Regulariser, sampled: bool = False) -> Reference:
    """Return what is known about the equilibrium of `game`."""
    if is_stationary(game) or not is_from_paper(entropy):
        return Reference()
    game = with_plain_numbers(game)
    terms = as_quadratic(game)
    if terms is not None:
        return QuadraticReference(game, terms, entropy, sampled)
    if type(game) is CrowdAversion and not (entropy.lambda_ce or optional_parts(game)):
        return CircleReference(game, entropy)
    return Reference()
