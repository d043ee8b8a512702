"""The estimator for simulators that autograd can differentiate."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfgtorch.estimators.base import Estimate, Estimator, Objective


@dataclass(frozen=True)
class PathwiseEstimator(Estimator):
    """g = ∇ĵ(θ) on fixed noise. Its cost does not grow with the number of parameters.

    It misses the effect of any jump in b, σ, r or g.
    """

    def estimate(
        self, objective: Objective, vector: Tensor, generator: torch.Generator
    ) -> Estimate:
        return Estimate(*objective.gradient(vector))

    def rows(self, size: int) -> int:
        return 1

    def bias(self, size: int) -> float:
        return 0.0
