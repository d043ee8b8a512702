"""The estimator of the paper's Algorithm 1, lines 5 to 9."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfgtorch.errors import SettingError, check_count, check_number
from mfgtorch.estimators.base import Estimate, Estimator, Objective


@dataclass(frozen=True)
class SphereEstimator(Estimator):
    """g = (P / n r²) Σⱼ ĵ(θ + Uⱼ) Uⱼ, with n points Uⱼ uniform on the sphere of radius r.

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
