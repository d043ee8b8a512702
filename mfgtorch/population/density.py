"""Gaussian kernel density estimates of a cloud of particles."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mfgtorch.population.circle import moments, shortest

_NODES = 512  # of the table that serves one-dimensional states
_PAIRWISE_PARTICLES = 512  # the most that a pairwise sum reads
_PAIRWISE_BLOCK = 32
_FEW_PARTICLES = 12  # for which a table is not worth building
_FLOOR = 1e-3  # of one particle's weight, so that the logarithm is finite far from the crowd


def _bandwidth(particles: Tensor, period: float | None, bandwidth: float | None) -> Tensor:
    """The given bandwidth or Silverman's, shape [..., 1, d]."""
    count, dim = particles.shape[-2:]
    if bandwidth is not None:
        return torch.full_like(particles[..., :1, :], bandwidth)
    spread = (moments(particles, period)[1] + 1e-12).sqrt()
    return spread * float((4 / ((dim + 2) * count)) ** (1 / (dim + 4)))


class BinnedDensity:
    """One dimension: bin once, smooth by FFT, then interpolate at constant cost per query."""

    def __init__(self, particles: Tensor, period: float | None, bandwidth: float | None) -> None:
        x, width = particles[..., 0], _bandwidth(particles, period, bandwidth)[..., 0]
        self.periodic = period is not None
        if period is None:
            low, high = x.amin(-1, keepdim=True), x.amax(-1, keepdim=True)
            width = torch.maximum(width, 2 * (high - low) / _NODES)
            self.start, self.cell = low - 5 * width, (high - low + 10 * width) / _NODES
        else:
            self.start, self.cell = torch.zeros_like(width), torch.full_like(width, period / _NODES)
            width = torch.maximum(width, 2 * self.cell)
        left, share = self._locate(x)
        mass = x.new_zeros(*x.shape[:-1], _NODES)
        mass = mass.scatter_add(-1, left, 1 - share).scatter_add(-1, (left + 1) % _NODES, share)
        frequency = torch.fft.rfftfreq(_NODES, dtype=x.dtype, device=x.device)
        kernel = torch.exp(-2 * (math.pi * frequency * width / self.cell) ** 2)
        smooth = torch.fft.irfft(torch.fft.rfft(mass) * kernel, _NODES).clamp_min(0)
        self.table = (smooth / self.cell + _FLOOR / width) / x.shape[-1]
        self.rows = torch.arange(width.numel(), device=x.device).view(width.shape) * _NODES

    def _locate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        position = (x - self.start) / self.cell
        if not self.periodic:
            position = position.clamp(0, _NODES - 1)
        left = position.detach().floor()
        return left.long() % _NODES, position - left

    def __call__(self, x: Tensor) -> Tensor:
        left, share = self._locate(x[..., 0])
        below = self.table.take(self.rows + left)
        return torch.lerp(below, self.table.take(self.rows + (left + 1) % _NODES), share)


class PairwiseDensity:
    """A sum of product kernels over the particles, or over a subsample of many."""

    def __init__(self, particles: Tensor, period: float | None, bandwidth: float | None) -> None:
        self.particles = particles[..., :_PAIRWISE_PARTICLES, :]
        self.width, self.period = _bandwidth(self.particles, period, bandwidth), period

    def __call__(self, x: Tensor) -> Tensor:
        count, dim = self.particles.shape[-2:]
        total = x.new_full((), _FLOOR)
        for block in self.particles.split(_PAIRWISE_BLOCK, dim=-2):
            gap = shortest(x.unsqueeze(-2) - block.unsqueeze(-3), self.period)
            scaled = gap / self.width.unsqueeze(-2)
            total = total + torch.exp(-0.5 * scaled.square().sum(-1)).sum(-1)
        return total / (count * self.width.prod(-1) * math.sqrt(2 * math.pi) ** dim)


def kernel_density(
    particles: Tensor, period: float | None, bandwidth: float | None
) -> Callable[[Tensor], Tensor]:
    """The estimate for `particles` [..., n, d], by the cheaper method."""
    count, dim = particles.shape[-2:]
    kind = BinnedDensity if dim == 1 and count > _FEW_PARTICLES else PairwiseDensity
    return kind(particles, period, bandwidth)
