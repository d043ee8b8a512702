"""Gaussian radial basis functions. The columns of `rbfs` [D + 1, B] hold centres and widths."""

import itertools
import math

import torch
from torch import Tensor

from mfgtorch.spaces import TURN

_FAINTEST = -60.0  # the least exponent; subnormal numbers are slow
_REACH, _MOST_IMAGES = 4.5, 17  # on a circle, images count up to this many widths away


def rbf_values(rbfs: Tensor, wrapped: int, y: Tensor) -> Tensor:
    """Evaluate every function at `y`, [n, D] → [n, B]. The first `wrapped` axes are periodic."""
    spread, free, centres = rbfs[-1].square(), y[:, wrapped:], rbfs[wrapped:-1]
    offsets = free.square().sum(1, keepdim=True) + centres.square().sum(0)
    exponent = torch.addmm(offsets, free, centres, beta=-0.5) / spread
    if wrapped:
        gap, _, others = _images(y[:, :wrapped, None] - rbfs[:wrapped], spread)
        exponent = exponent - 0.5 * gap.square().sum(1) / spread
        if len(others):
            exponent = exponent + others.sum(0).log1p().sum(1)
    return exponent.clamp_min_(_FAINTEST).exp()


def rbf_expectation(
    rbfs: Tensor, wrapped: int, y: Tensor, variance: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Average their weighted sum over N(`y`, `variance`), with its gradient and Hessian."""
    squares = rbfs[-1].square()
    spread = squares + variance[:, :, None]
    gap, curvature = y[:, :, None] - rbfs[:-1], -1 / spread
    if wrapped:
        gap[:, :wrapped], shifts, others = _images(gap[:, :wrapped], spread[:, :wrapped])
    slope = gap * curvature
    exponent = 0.5 * (slope * gap).sum(1)
    if wrapped and len(others):
        total, diagonal = 1 + others.sum(0), curvature[:, :wrapped]
        first, second = ((others * shifts**power).sum(0) / total for power in (1, 2))
        exponent += total.log().sum(1)
        slope[:, :wrapped] += first * diagonal
        curvature = curvature.expand_as(slope).clone()
        curvature[:, :wrapped] += (second - first.square()) * diagonal.square()
    height = exponent.clamp_min_(_FAINTEST).exp_() * (weights * (squares / spread).prod(1).sqrt())
    sloped = height[:, None] * slope
    diagonal = (
        height @ curvature[0].T if len(curvature) == 1 else (height[:, None] * curvature).sum(-1)
    )
    return height.sum(1), sloped.sum(-1), sloped @ slope.mT + torch.diag_embed(diagonal)


def rbf_correlated_expectation(
    rbfs: Tensor, wrapped: int, y: Tensor, covariance: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Average their weighted sum under a full `covariance` [n or 1, D, D], along its axes."""
    variance, axes = torch.linalg.eigh(covariance.nan_to_num(0, 0, 0))
    squares = rbfs[-1].square()
    spread = squares + variance.clamp_min(0)[:, :, None]
    gap, size = y[:, :, None] - rbfs[:-1], weights * (squares / spread).prod(1).sqrt()
    gap[:, :wrapped], shifts, _ = _images(gap[:, :wrapped], spread.amax(1, keepdim=True))
    value, gradient, hessian = (y.new_zeros(len(y), *y.shape[1:] * order) for order in range(3))
    for laps in itertools.product(range(len(shifts) + 1), repeat=wrapped):
        image = gap.clone()
        for axis, lap in enumerate(laps):
            image[:, axis] += shifts[lap - 1, :, axis] if lap else 0
        turned = axes.mT @ image
        slope = -turned / spread
        height = (0.5 * (slope * turned).sum(1)).clamp_min_(_FAINTEST).exp_() * size
        sloped = height[:, None] * slope
        value += height.sum(1)
        gradient += sloped.sum(-1)
        hessian += sloped @ slope.mT - torch.diag_embed((height[:, None] / spread).sum(-1))
    return value, (axes @ gradient[..., None])[..., 0], axes @ hessian @ axes.mT


def _images(gap: Tensor, spread: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the gap to the nearest image on a circle, and the others' shifts and heights."""
    gap = gap - TURN * (gap / TURN).round()
    count = min(math.ceil(_REACH * float(spread.max()) ** 0.5 / math.pi), _MOST_IMAGES)
    laps = gap.new_tensor([(i + 1) // 2 * (-1) ** i * TURN for i in range(1, count)])
    shifts = laps.view(-1, 1, 1, 1) * torch.ones_like(gap).copysign_(gap.detach())
    return gap, shifts, (-shifts * (gap + 0.5 * shifts) / spread).clamp_min(_FAINTEST).exp()
