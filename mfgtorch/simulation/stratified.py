"""Noise for a population whose flow should carry as little sampling error as it can."""

import math

import torch
from torch import Tensor

from mfgtorch.randomness import sobol


class Stratified:
    """Deals each step's Sobol points to the particles, given where they stand.

    On a line they are dealt in the order of the states, so that neighbours spread out evenly
    (array-RQMC; L'Ecuyer, Lécot and Tuffin, 2008). Otherwise they are dealt at random. In both
    cases they are then made exactly white and uncorrelated with the states, so that linear dynamics
    get exact moments. For a given generator the flow is continuous in the policy.
    """

    def __init__(
        self, generator: torch.Generator, scenarios: int, count: int, period: float | None
    ) -> None:
        self.generator, self.shape, self.period = generator, (scenarios, count), period
        self._unwrapped: Tensor | None = None

    def start(self, dim: int) -> Tensor:
        """Draw standard normal points [C, n, dim], of which every long prefix is even."""
        points = self._points(dim)
        return _whitened(points, points[..., :0])

    def step(self, x: Tensor, dim: int) -> Tensor:
        """Draw the noise [C, n, dim] of the particles at `x`, [C, n, d]."""
        count, points = self.shape[1], self._points(dim).to(x)
        if self.period is not None and self._unwrapped is not None:
            # One particle that crossed the seam would otherwise change the rank of all.
            x = x + self.period * ((self._unwrapped - x) / self.period).round()
        self._unwrapped = x
        if x.shape[-1] == 1:
            order = x.argsort(dim=1, stable=True).expand_as(points)
            return _whitened(torch.empty_like(points).scatter_(1, order, points), x)
        return _whitened(points[:, torch.randperm(count, generator=self.generator)], x)

    def _points(self, dim: int) -> Tensor:
        return sobol(self.generator, dim, math.prod(self.shape)).T.reshape(*self.shape, dim)


def _whitened(points: Tensor, x: Tensor) -> Tensor:
    """Give `points` mean 0, unit covariance and no correlation with `x`, if they are enough."""
    count, dim = x.shape[-2:]
    if count < 4 * (dim + points.shape[-1]):
        return points
    both = torch.cat([x, points], -1)
    both = both - both.mean(-2, keepdim=True)
    size = both.square().mean(-2, keepdim=True).sqrt()
    size[..., :dim] += 1e-9 * x.abs().amax(-2, keepdim=True)  # a constant state is only rounding
    both = both / size.clamp_min(1e-300)
    gram = both.mT @ both / count
    gram.diagonal(dim1=-2, dim2=-1)[..., :dim] += 1e-12
    inverse = torch.linalg.inv_ex(torch.linalg.cholesky_ex(gram).L).inverse
    return both @ inverse[..., dim:, :].mT
