"""Gibbs's law π(u) ∝ exp(score(u) / λ) on a finite set of actions, for torch or NumPy.

It maximises the mean score plus λ times the entropy (Wang, Zariphopoulou and Zhou, 2020).
"""

from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import Array

Values = TypeVar("Values", Tensor, Array)
LEAST_LOGIT = -200.0  # below it the exponential would be slow


class Gibbs(NamedTuple, Generic[Values]):
    """A law over Q actions, which lie along the first axis, at each of some states."""

    logits: Values  # [Q, ...], at most 0
    weights: Values  # [Q, ...]
    entropy: Values  # [...], against the counting measure


def gibbs(scores: Values, temperature: Values | float = 1.0) -> Gibbs[Values]:
    """Return Gibbs's law for the `scores` [Q, ...]. A score of -∞ gets next to no weight."""
    xp: Any = torch if isinstance(scores, Tensor) else np
    floor = torch.clamp_min if xp is torch else np.fmax
    logits: Any = floor((scores - xp.amax(scores, 0)) / temperature, LEAST_LOGIT)
    weights = xp.exp(logits)
    total = weights.sum(0)
    weights /= total
    return Gibbs(logits, weights, xp.log(total) - (weights * logits).sum(0))
