"""The default zeroth-order estimator."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfgtorch.errors import check_number
from mfgtorch.estimators.base import Estimate, Estimator, Objective


@dataclass(frozen=True)
class CoordinateEstimator(Estimator):
    """Central differences along every coordinate, all on the same noise.

        gᵢ = (ĵ(θ + r eᵢ) - ĵ(θ - r eᵢ)) / 2r      hᵢ = (ĵ(θ + r eᵢ) - 2ĵ(θ) + ĵ(θ - r eᵢ)) / r²

    Unlike random directions, these do not leak one coordinate's noise into another.
    """

    radius: float = 0.01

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

    def rows(self, size: int) -> int:
        return 2 * size + 1

    def bias(self, size: int) -> float:
        return self.radius**2 / 6
