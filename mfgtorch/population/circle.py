"""Means and distances that do not depend on where a circle's seam is."""

import math

import torch
from torch import Tensor


def shortest(difference: Tensor, period: float | None) -> Tensor:
    """A difference of states, the short way round if there is a `period`."""
    return difference if period is None else difference - period * torch.round(difference / period)


def resultant(x: Tensor, period: float, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The means [..., 1, d] of the cosines and the sines of `x` [..., n, d].

    `weights` [n] or [..., n, 1] add up to 1.
    """
    angles = x * (2 * math.pi / period)
    cosine, sine = (average(part, weights) for part in (angles.cos(), angles.sin()))
    return cosine, sine


def moments(
    x: Tensor, period: float | None, weights: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The mean and the variance [..., 1, d] of `x` [..., n, d].

    On a circle they are the direction of the resultant, and the mean squared arc to it.
    """
    if period is None:
        mean = average(x, weights)
    else:
        cosine, sine = resultant(x, period, weights)
        # The second remainder is for a tiny negative angle, which the first rounds up to `period`.
        mean = torch.atan2(sine, cosine) * (period / (2 * math.pi)) % period % period
    return mean, average(shortest(x - mean, period).square(), weights)


def average(values: Tensor, weights: Tensor | None = None) -> Tensor:
    """The mean [..., 1, d] of `values` [..., n, d]."""
    if weights is None:
        return values.mean(-2, keepdim=True)
    return weights[None] @ values if weights.ndim == 1 else (weights * values).sum(-2, keepdim=True)
