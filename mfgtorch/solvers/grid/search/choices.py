"""The best law on a finite set of actions: the softmax of their Q-values [A, n]."""

import math

import numpy as np
import torch

from mfgtorch.arrays import Array
from mfgtorch.bellman import QValues
from mfgtorch.spaces import IMPOSSIBLE, USUAL_GAP

ROUNDING = 1e-9  # of the Q-values, below which they count as equal
_LEAST = math.log(1e-300)  # an exponent below which the exponential would be slow


def soft_maximum(q: Array, temperature: float) -> Array:
    """Return the best mean of `q` plus the `temperature` times the entropy, λ ln Σ exp(Q / λ)."""
    top = q.max(0)
    if not temperature:
        return top
    return top + temperature * np.log(np.exp(np.fmax((q - top) / temperature, _LEAST)).sum(0))


def normalised(logits: Array) -> Array:
    """Return the log-probabilities that `logits` give. Those of -∞ become `IMPOSSIBLE`."""
    return np.fmax(logits - soft_maximum(logits, 1.0), IMPOSSIBLE)


def best_logits(q: Array, temperature: float, masses: Array, sharp: bool) -> Array:
    """Return the best laws' log-probabilities, at sites with these `masses`.

    Without entropy an equilibrium may still be mixed, so a faint temperature stands in. If the laws
    are to be `sharp`, it only mixes actions that tie.
    """
    allowed = q > -np.inf
    gaps = np.where(allowed.any(0), q - q.max(0), 0.0)
    if not temperature and sharp:
        return normalised(np.where(gaps >= -ROUNDING * np.abs(q.max(0)), 0.0, -np.inf))
    if not temperature:
        scores = QValues(torch.from_numpy(q)[:, None], torch.from_numpy(allowed)[:, None])
        temperature = scores.usual_gap(torch.from_numpy(np.abs(masses))[None]) / USUAL_GAP
    return normalised(gaps / temperature)
