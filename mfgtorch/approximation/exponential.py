"""A line plus one exponential, which is the value of a game with a power or exponential utility.

Its policy hangs on the ratio of two derivatives over many orders of magnitude, where splines fail.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.approximation.basis import Jet
from mfgtorch.approximation.regression import least_squares

_STEPS, _SETTLED = 24, 1e-7  # of the search for the rate
_STEEPEST = 300.0  # exponent, beyond which it would overflow
_RIDGE = 1e-13


class Exponential(NamedTuple):
    """The function `weight` exp(`rate`·y) of standardised points y."""

    rate: Tensor  # [D]
    weight: Tensor

    def expectation(self, y: Tensor, variance: Tensor) -> Jet[Tensor]:
        """Return its mean around `y` [n, D], for a `variance` [n or 1, D] or [n or 1, D, D]."""
        square = torch.outer(self.rate, self.rate)
        lift = variance.flatten(1) @ (square.diagonal() if variance.ndim == 2 else square.flatten())
        value = self.weight * (y @ self.rate + 0.5 * lift).clamp_max(_STEEPEST).exp()
        return Jet(value, value[:, None] * self.rate, value[:, None, None] * square)


def fit_exponential(
    y: Tensor, weights: Tensor, values: Tensor, rate: Tensor, unit: float
) -> tuple[Tensor, Exponential, float]:
    """Fit `values` [n] by variable projection (Golub and Pereyra, 1973), from a first `rate`.

    Return the line's coefficients [1 + D], the exponential, and the root mean square misfit.
    That is relative to the values' `unit` plus their distance from the median.
    """
    line, shares = torch.cat([torch.ones_like(y[:, :1]), y], 1), (weights / weights.sum()).sqrt()
    for _ in range(_STEPS):
        growth = (y @ rate).clamp_max(_STEEPEST).exp()[:, None]
        root = shares / (0.5 + 0.5 * growth[:, 0])
        design, targets = torch.cat([line, growth], 1).T * root, (values * root)[None]
        (fitted,) = least_squares(design, targets, 1e-300, _RIDGE)
        left, found = targets - fitted @ design, Exponential(rate, fitted[-1])
        # A Gauss-Newton step, with the linear coefficients free to follow.
        slopes = torch.cat([design, (growth * y).T * root])
        step = least_squares(slopes, left, 1e-300, _RIDGE)[0, -len(rate) :] / fitted[-1]
        if not step.norm() > _SETTLED:
            break
        rate = rate + step * (0.5 * rate.norm() / step.norm()).clamp_max(1)
    size = unit + (values - values.median()).abs()
    misfits = (values - line @ fitted[:-1] - fitted[-1] * growth[:, 0]) / size
    return fitted[:-1], found, float((shares * misfits).norm())
