"""Gradient estimates from a function of parameter vectors. They know nothing of games."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from mfgtorch.errors import SettingError, check_count, check_number


class Objective(NamedTuple):
    """A noisy reward as a function of the parameters.

    `values(vectors, groups=1)` maps [B, P] to the rewards [B]. Rows that are equal modulo `groups`
    share their noise. `gradient(vector)` returns the reward of [P] and its gradient, by autograd.
    """

    values: Callable[..., Tensor]
    gradient: Callable[[Tensor], tuple[Tensor, Tensor]]


class Estimate(NamedTuple):
    """The reward, its gradient [P] and, if measured, the diagonal of its Hessian [P]."""

    value: Tensor
    gradient: Tensor
    curvature: Tensor | None = None


class Estimator(ABC):
    """Estimates the gradient of an objective at one parameter vector: lines 5 to 9 of Algorithm 1.

    A subclass gives `estimate`. As a dataclass it is saved with the run.
    """

    differentiates: ClassVar[bool] = False  # whether it calls `objective.gradient`
    measures_curvature: ClassVar[bool] = False  # which Newton's step needs

    @abstractmethod
    def estimate(
        self, objective: Objective, vector: Tensor, generator: torch.Generator
    ) -> Estimate:
        """Make one estimate. `generator` serves any random directions."""

    def rows(self, size: int) -> int:
        """Count the parameter vectors of length `size` that one estimate scores, for its budget."""
        return 2 * size + 1

    def bias(self, size: int) -> float:
        """Return the relative error that smoothing causes in a variance on a log scale."""
        return 0.0


@dataclass(frozen=True)
class CoordinateEstimator(Estimator):
    """Central differences along every coordinate, all on the same noise.

        gᵢ = (ĵ(θ + r eᵢ) - ĵ(θ - r eᵢ)) / 2r      hᵢ = (ĵ(θ + r eᵢ) - 2ĵ(θ) + ĵ(θ - r eᵢ)) / r²

    Unlike random directions, these do not leak one coordinate's noise into another.
    """

    radius: float = 0.01
    measures_curvature: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_number("radius", self.radius, least=1e-6)

    def estimate(
        self, objective: Objective, vector: Tensor, generator: torch.Generator
    ) -> Estimate:
        axes = torch.diag(torch.full_like(vector, self.radius))
        pairs = torch.stack([vector + axes, vector - axes], 1).flatten(0, 1)
        values = objective.values(torch.cat([pairs, vector[None]]), 1)
        centre = values[-1]
        up, down = values[0:-1:2] - centre, values[1::2] - centre
        return Estimate(centre, (up - down) / (2 * self.radius), (up + down) / self.radius**2)

    def bias(self, size: int) -> float:
        return self.radius**2 / 6


@dataclass(frozen=True)
class SphereEstimator(Estimator):
    """The estimator of Algorithm 1, lines 5 to 9, after Flaxman, Kalai and McMahan (2005).

        g = (P / n r²) Σⱼ ĵ(θ + Uⱼ) Uⱼ, with n points Uⱼ uniform on the sphere of radius r

    It is unbiased for the reward averaged over the ball. The paper omits the factor P, as
    `dimension_factor=False` does. With `paired` the points come as ±U on shared noise, where
    the simulator lets its noise be shared.
    """

    radius: float = 0.01
    points: int = 50
    paired: bool = False
    dimension_factor: bool = True

    def __post_init__(self) -> None:
        check_number("radius", self.radius, above=0)
        check_count("points", self.points)
        if self.paired and self.points % 2:
            raise SettingError("points", self.points, "pairs need an even number")

    def estimate(
        self, objective: Objective, vector: Tensor, generator: torch.Generator
    ) -> Estimate:
        groups = self.points // 2 if self.paired else self.points
        drawn = torch.randn(groups, len(vector), generator=generator, dtype=vector.dtype)
        shifts = (self.radius * drawn / drawn.norm(dim=1, keepdim=True)).to(vector.device)
        if self.paired:
            shifts = torch.cat([shifts, -shifts])
        values = objective.values(vector + shifts, groups)
        factor = len(vector) if self.dimension_factor else 1
        return Estimate(values.mean(), factor * (values @ shifts) / (self.points * self.radius**2))

    def rows(self, size: int) -> int:
        return self.points

    def bias(self, size: int) -> float:
        return self.radius**2 / (size + 2)


@dataclass(frozen=True)
class PathwiseEstimator(Estimator):
    """Differentiates the reward ĵ(θ) by autograd, on fixed noise.

    Its cost does not grow with the number of parameters. It misses any jump in b, σ, r or g.
    """

    differentiates: ClassVar[bool] = True

    def estimate(
        self, objective: Objective, vector: Tensor, generator: torch.Generator
    ) -> Estimate:
        return Estimate(*objective.gradient(vector))

    def rows(self, size: int) -> int:
        return 1
