"""Step rules: how a gradient estimate becomes a move of the parameters."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn

from mfgtorch.errors import check_number
from mfgtorch.solvers.policy_gradient.estimators import Estimate
from mfgtorch.solvers.policy_gradient.geometry import Geometry, ratio

Memory = dict[str, Tensor]  # what a rule carries between steps; it is saved in checkpoints


class StepRule:
    """Line 10 of Algorithm 1. Step i has the size `rate` / (1 + i / `decay_steps`), or `rate`.

    A subclass may replace any of the three methods. As a dataclass it is saved with the run.
    """

    rate: float = 0.05
    decay_steps: float | None = None
    self_scaling: ClassVar[bool] = False  # whether a rate of 1 jumps to the optimum

    def __post_init__(self) -> None:
        check_number("rate", self.rate, above=0)
        if self.decay_steps is not None:
            check_number("decay_steps", self.decay_steps, above=0)

    def rate_at(self, step: int) -> float:
        """Return the size of step number `step`."""
        return self.rate / (1 + step / self.decay_steps) if self.decay_steps else self.rate

    def torch_optimizer(self, parameters: Iterable[nn.Parameter]) -> torch.optim.Optimizer:
        """Build the optimizer that follows `direction` uphill."""
        return torch.optim.SGD(parameters, lr=self.rate, maximize=True)

    def direction(
        self, vector: Tensor, estimate: Estimate, geometry: Geometry, memory: Memory
    ) -> Tensor:
        """Return what the optimizer is handed as the gradient, [P].

        `memory` is a dict of tensors that is kept from step to step, and saved.
        `geometry.natural(vector, g)` is F⁻¹g, for the policy's Fisher information F.
        """
        return estimate.gradient


@dataclass(frozen=True)
class GradientStep(StepRule):
    """Plain gradient ascent, θ ← θ + η g, which is line 10 of Algorithm 1."""

    rate: float = 0.05
    decay_steps: float | None = None


@dataclass(frozen=True)
class AdamStep(StepRule):
    """Adam, with a short memory: a long one recalls the large first gradients and stalls."""

    rate: float = 0.05
    decay_steps: float | None = 50.0

    def torch_optimizer(self, parameters: Iterable[nn.Parameter]) -> torch.optim.Optimizer:
        return torch.optim.Adam(parameters, lr=self.rate, betas=(0.8, 0.95), maximize=True)


def _mean_brake(distance: Tensor, geometry: Geometry) -> Tensor:
    """Return factors that hold the mean back while the population explores too little.

    The bonus for differing from a narrow crowd can outweigh every cost, and a mean that chased
    it would run away before the variances had grown.
    """
    shortfall = distance[geometry.is_variance].max().clamp_min(0)
    hold = 1 / (1 + (2 * (geometry.ratio - 1) * shortfall).square())
    return torch.where(geometry.is_variance, 1.0, hold)


@dataclass(frozen=True)
class NewtonStep(StepRule):
    """A diagonal Newton step in a trust region, θᵢ ← θᵢ + η gᵢ / |hᵢ|, at any reward's scale.

    Under cross-entropy, λ_CE Fᵢᵢ joins the curvature. It stands for the crowd's reaction, without
    which the variances would overshoot by the factor ρ.
    """

    rate: float = 0.8
    decay_steps: float | None = None
    self_scaling: ClassVar[bool] = True

    def direction(
        self, vector: Tensor, estimate: Estimate, geometry: Geometry, memory: Memory
    ) -> Tensor:
        assert estimate.curvature is not None
        is_variance, cross = geometry.is_variance, geometry.cross
        curvature = -estimate.curvature
        if cross:
            reaction = cross * geometry.fisher_diagonal(vector)
            curvature = torch.where(
                is_variance,
                torch.maximum(curvature + reaction, 0.5 * reaction),
                curvature.clamp_min(0) + 0.5 * reaction,
            )
        distance = ratio(estimate.gradient, self._steadied(curvature.abs(), memory))
        distance = distance.clamp(-1e12, 1e12)
        hold = _mean_brake(distance, geometry)
        move = distance * hold * self._acceleration(distance, hold > 0.5, memory)
        reach = vector.abs().clamp_min(1)
        return torch.where(is_variance, move.asinh().clamp(-3, 3), move.clamp(-reach, reach))

    @staticmethod
    def _steadied(curvature: Tensor, memory: Memory) -> Tensor:
        """Use the past curvature if it is near the new one: dividing by noise biases a step."""
        used = memory.get("curvature", curvature).clamp(curvature / 1.5, curvature * 1.5)
        memory["curvature"] = 0.5 * (used + curvature)
        return used

    @staticmethod
    def _acceleration(distance: Tensor, free: Tensor, memory: Memory) -> Tensor:
        """Double a step while the distance fails to shrink, as on a steep reward's wall."""
        change = distance / memory.get("distance", -distance)
        streak = memory.get("streak", torch.zeros_like(distance))
        streak = torch.where(free & (change > 0.4), streak + 1, 0.0)
        memory.update(distance=distance, streak=streak)
        return 2 ** (streak - 2).clamp(0, 8)


@dataclass(frozen=True)
class NaturalStep(StepRule):
    """A natural gradient step in a trust region, θ ← θ + η (λF)⁻¹ g. It needs λ > 0."""

    rate: float = 0.5
    decay_steps: float | None = 10.0
    self_scaling: ClassVar[bool] = True

    def direction(
        self, vector: Tensor, estimate: Estimate, geometry: Geometry, memory: Memory
    ) -> Tensor:
        is_variance = geometry.is_variance
        distance = geometry.natural(vector, estimate.gradient) / geometry.total
        # A variance that is too large by some factor overstates the mean's step by that factor.
        excess = (-distance[is_variance].min()).clamp_min(1)
        move = distance * _mean_brake(distance, geometry)
        move = torch.where(is_variance, move.clamp(-2, 2), move / excess)
        return torch.where(is_variance, move, move * self._trusted(vector, move, geometry))

    @staticmethod
    def _trusted(vector: Tensor, move: Tensor, geometry: Geometry) -> float:
        """Find the share of `move` that changes the actions moderately, and about linearly."""
        mean, log_variance = geometry.outputs(vector[None])
        reach = (mean.square() + 4 * log_variance.exp()).mean().sqrt()
        share = 1.0
        for _ in range(30):
            half, whole = geometry.outputs(vector + share * torch.stack([move / 2, move]))[0] - mean
            size = whole.square().mean().sqrt()
            if size <= reach and (whole - 2 * half).square().mean().sqrt() <= 0.25 * size:
                break
            share /= 2
        return share
