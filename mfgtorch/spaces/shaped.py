"""Independent coordinates of any shape: peaked, skewed, clipped or with two modes.

Each is a monotone, piecewise linear map of a normal variable. Unlike a smoother spline, that has
its moments and its entropy in closed form, so the mean and the variance can be set exactly.
"""

import math
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import norm
from torch import Tensor

from mfgtorch.arrays import picked
from mfgtorch.spaces.mapped import Mapped

_HALF = np.array([0.35, 0.7, 1.05, 1.4, 1.8, 2.3, 3.0, 4.0, 5.5])
# The normal scores at which a shape's quantiles are given. The outer pieces run on to infinity.
SCORES = np.concatenate([-_HALF[::-1], [0], _HALF])
_PIECES = len(SCORES) - 1
_LEAST_TAIL = 1e-14  # of a mass that can be told from 1


class _Ramps(NamedTuple):
    """Ramp i is z clamped to piece i, less its mean. A map is a sum of ramps times slopes."""

    knots: Tensor  # [pieces - 1]
    mass: Tensor  # [pieces]
    covariance: Tensor  # [pieces, pieces]
    at_knots: Tensor  # [pieces, pieces - 1]


@cache
def _ramps(device: torch.device) -> _Ramps:
    edges = np.concatenate([[-40.0], SCORES[1:-1], [40.0]])
    low, high = edges[:-1], edges[1:]
    mass, first = np.diff(norm.cdf(edges)), -np.diff(norm.pdf(edges))
    second = mass - np.diff(edges * norm.pdf(edges))
    # On piece j, ramp i is constant[i, j] + slope[i, j] z.
    slope = np.eye(_PIECES)
    constant = np.triu(high[:, None] + 0 * slope, 1) + np.tril(low[:, None] + 0 * slope, -1)
    mean = constant @ mass + first
    constant = constant - mean[:, None]
    cross = constant * first
    covariance = (constant * mass) @ constant.T + cross + cross.T + np.diag(second)
    at_knots = np.clip(edges[1:-1], low[:, None], high[:, None]) - mean[:, None]
    with torch.inference_mode(False):
        parts = (edges[1:-1], mass, covariance, at_knots)
        return _Ramps(*(torch.tensor(part, device=device) for part in parts))


def normal_scores(weights: Tensor) -> Tensor:
    """Return the normal score of the mass below each gap between nodes, [Q - 1, ...]."""
    below, above = weights.cumsum(0)[:-1], weights.flip(0).cumsum(0).flip(0)[1:]
    score = torch.special.ndtri(torch.minimum(below, above).clamp_min(1e-300))
    return torch.where(below < above, score, -score)


class Shaped(Mapped):
    """A piecewise linear map of a normal law, whose `form` holds the logarithms of the slopes."""

    @staticmethod
    def count(dim: int) -> int:
        return dim * _PIECES

    @staticmethod
    def quantiles(weights: Tensor, edges: Tensor) -> Tensor:
        """Find where laws with `weights` [Q, ...] between the `edges` reach the `SCORES`."""
        below = weights.movedim(0, -1).contiguous().cumsum(-1)
        below = (below[..., :-1] / below[..., -1:]).clamp_(_LEAST_TAIL, 1 - _LEAST_TAIL)
        wanted = below.new_tensor(SCORES)
        levels = torch.special.ndtr(wanted).expand(*below.shape[:-1], -1).contiguous()
        right = torch.searchsorted(below, levels).clamp_(1, len(edges) - 1)
        low, high = (torch.special.ndtri(below.gather(-1, each)) for each in (right - 1, right))
        share = (wanted - low) / (high - low).clamp_min(1e-9)
        return torch.lerp(edges[right - 1], edges[right], share.clamp(-8, 9))

    @staticmethod
    def form_of(quantiles: Tensor) -> Tensor:
        """Return the form with the standardised `quantiles` [..., k, len(SCORES)]."""
        slopes = quantiles.diff(dim=-1) / quantiles.new_tensor(np.diff(SCORES))
        return slopes.clamp_min(math.exp(-5)).log().flatten(-2)

    @cached_property
    def _pieces(self) -> tuple[Tensor, Tensor, Tensor]:
        """The map's slopes and intercepts [..., k, pieces], and its values at the knots."""
        ramps = _ramps(self.form.device)
        slopes = self.form.unflatten(-1, (-1, _PIECES)).clamp(-8, 8).exp()
        slopes = slopes * ((slopes @ ramps.covariance) * slopes).sum(-1, keepdim=True).rsqrt()
        values = slopes @ ramps.at_knots
        last = values[..., -1:] - slopes[..., -1:] * ramps.knots[-1]
        return slopes, torch.cat([values - slopes[..., :-1] * ramps.knots, last], -1), values

    def _forward(self, z: Tensor) -> Tensor:
        slopes, intercepts, _ = self._pieces
        piece = torch.bucketize(z.contiguous(), _ramps(z.device).knots)
        return torch.addcmul(picked(intercepts, piece), picked(slopes, piece), z)

    def _backward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        slopes, intercepts, values = self._pieces
        piece = (y[..., None] > values).sum(-1)
        slope = picked(slopes, piece)
        return (y - picked(intercepts, piece)) / slope, slope.log().sum(-1)

    def excess_entropy(self) -> Tensor:
        return (self._pieces[0].log() @ _ramps(self.form.device).mass).sum(-1)
