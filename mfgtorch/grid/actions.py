"""Bounded actions on a grid. As for the sweeps, laws are over the free coordinates of a `Box`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgtorch.laws import Box
from mfgtorch.values.mesh import Array


def mapped(function: Callable[[Tensor], Tensor], values: Array) -> Array:
    """A method of a `Box`, for an array with the coordinates on its first axis."""
    return function(torch.tensor(values).movedim(0, -1)).movedim(-1, 0).numpy()


class Moments(NamedTuple):
    """Tables [k, n] of the free coordinates' means and variances, then of the actions'."""

    mean: Array
    variance: Array
    action: Array
    spread: Array

    @staticmethod
    def around(action: Array, spread: Array, box: Box | None) -> "Moments":
        """From the actions' own. The free ones are only rough."""
        if box is None:
            return Moments(action, spread, action, spread)
        free = mapped(lambda u: box.held(box.free(u)), action)
        variance = np.minimum(spread * np.exp(-2 * mapped(box.log_slope, free)), 1)
        return Moments(free, variance, mapped(box.clamp, action), spread)

    @staticmethod
    def idle(dim: int, count: int, box: Box | None) -> "Moments":
        """Of standard normal free coordinates, roughly."""
        zero = np.zeros((dim, count))
        if box is None:
            return Moments(zero, zero + 1, zero, zero + 1)
        return Moments(
            zero, zero + 1, mapped(box.action, zero), np.exp(2 * mapped(box.log_slope, zero))
        )
