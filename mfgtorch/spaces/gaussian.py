"""The normal law with independent coordinates."""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Gaussian(NamedTuple):
    """Independent normal action coordinates. `variance` broadcasts against `mean`, [..., k]."""

    mean: Tensor
    variance: Tensor

    def at(self, z: Tensor) -> Tensor:
        """Map the standard normal points `z` to actions."""
        return self.mean + self.variance.sqrt() * z

    def sample(self, generator: torch.Generator | None = None) -> Tensor:
        """Draw one action for each agent."""
        return self.at(draw_like(self.mean, generator))

    def log_prob(self, u: Tensor) -> Tensor:
        """Return the log-density, [..., k] → [...]."""
        square = (u - self.mean).square() / self.variance
        return -0.5 * (square + torch.log(2 * math.pi * self.variance)).sum(-1)

    def entropy(self) -> Tensor:
        """Return the differential entropy, [...]."""
        entropies = 0.5 * torch.log(2 * math.pi * math.e * self.variance).sum(-1)
        return entropies.expand(self.mean.shape[:-1])

    def with_moments(self, mean: Tensor, variance: Tensor) -> "Gaussian":
        """Return the law of the same shape with other moments."""
        return Gaussian(mean, variance)


def draw_like(mean: Tensor, generator: torch.Generator | None) -> Tensor:
    """Draw standard normal numbers of the shape of `mean`, on its device."""
    device = mean.device if generator is None else generator.device
    return torch.randn(mean.shape, generator=generator, dtype=mean.dtype, device=device).to(mean)
