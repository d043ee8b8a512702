"""The interface between an estimator and the function that it probes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Objective(NamedTuple):
    """A noisy reward as a function of the parameters."""

    # (vectors [B, P], G) → rewards [B]. Rows that are equal modulo G share their noise.
    values: Callable[[Tensor, int], Tensor]
    # vector [P] → its reward and the gradient of it, by autograd.
    gradient: Callable[[Tensor], tuple[Tensor, Tensor]]


class Estimate(NamedTuple):
    """The reward, its gradient [P] and, if measured, the diagonal of its Hessian [P]."""

    value: Tensor
    gradient: Tensor
    curvature: Tensor | None = None


class Estimator(ABC):
    """Estimates the gradient of an objective at one parameter vector."""

    @abstractmethod
    def estimate(
        self, objective: Objective, vector: Tensor, generator: torch.Generator
    ) -> Estimate:
        """One estimate; `generator` serves any random directions."""

    @abstractmethod
    def rows(self, size: int) -> int:
        """How many parameter vectors of length `size` one estimate scores."""

    @abstractmethod
    def bias(self, size: int) -> float:
        """The relative error that smoothing causes in a variance learned on a log scale."""
