"""Round Gaussian bumps. The columns of `bumps` [D + 1, B] hold each one's centre and width."""

import math

import torch
from torch import Tensor

from mfgtorch.policies.ridges import TURN

_FAINTEST = -60.0  # the least exponent; subnormal numbers are slow


def heights(bumps: Tensor, wrapped: int, y: Tensor) -> Tensor:
    """Every bump at the points `y`, [n, D] → [n, B]. The first `wrapped` axes are periodic."""
    spread = bumps[-1].square()
    if wrapped:
        exponent = _logarithm(y[:, :, None] - bumps[:-1], spread, wrapped)[0]
    else:
        offsets = y.square().sum(1, keepdim=True) + bumps[:-1].square().sum(0)
        exponent = torch.addmm(offsets, y, bumps[:-1], beta=-0.5) / spread
    return exponent.clamp_min(_FAINTEST).exp()


def smoothed(
    bumps: Tensor, wrapped: int, y: Tensor, variance: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean of their weighted sum under N(`y`, `variance`), with its gradient and Hessian."""
    squares = bumps[-1].square()
    spread = squares + variance[:, :, None]
    exponent, slope, bend = _logarithm(y[:, :, None] - bumps[:-1], spread, wrapped)
    height = exponent.clamp_min_(_FAINTEST).exp_() * (weights * (squares / spread).prod(1).sqrt())
    sloped = height[:, None] * slope
    own = height @ bend[0].T if len(bend) == 1 else (height[:, None] * bend).sum(-1)
    return height.sum(1), sloped.sum(-1), sloped @ slope.mT + torch.diag_embed(own)


def _logarithm(gap: Tensor, spread: Tensor, wrapped: int) -> tuple[Tensor, Tensor, Tensor]:
    """That of the bumps [n, B] at the distances `gap` [n, D, B], with two derivatives by axis."""
    bend, laps = -1 / spread, 0
    if wrapped:
        period = TURN * (torch.arange(gap.shape[1], device=gap.device) < wrapped).to(gap)[:, None]
        gap = gap - period * (gap / TURN).round()
        laps = min(math.ceil(4 * float(spread.max()) ** 0.5 / TURN - 0.5), 8)
    if laps < 1:
        slope = gap * bend
        return 0.5 * (slope * gap).sum(1), slope, bend
    images = torch.arange(-laps, laps + 1).to(gap).view(-1, 1, 1, 1)
    gaps = gap + images * period
    slopes = gaps * bend
    parts = (0.5 * slopes * gaps).clamp_min(_FAINTEST).exp() * ((images == 0) | (period > 0))
    total = parts.sum(0)
    slope = (parts * slopes).sum(0) / total
    return total.log().sum(1), slope, bend + (parts * (slopes - slope).square()).sum(0) / total
