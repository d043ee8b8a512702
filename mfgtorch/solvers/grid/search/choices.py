"""The best law on a finite set of actions: the softmax of their Q-values [A, n].

The `index` of the entropy is 1 for Shannon's. Any other gives Tsallis's law in its place.
"""

import math

import numpy as np
import torch

from mfgtorch.arrays import Array
from mfgtorch.bellman import QValues
from mfgtorch.spaces import IMPOSSIBLE, USUAL_GAP, tsallis_law

Temperature = Array | float  # at each site, or at all. Only the latter can be 0

ROUNDING = 1e-9  # of the Q-values, below which they count as equal
_LEAST = math.log(1e-300)  # an exponent below which the exponential would be slow


def has_temperature(temperature: Temperature) -> bool:
    """Tell whether there is a temperature at all."""
    return isinstance(temperature, np.ndarray) or temperature > 0


def soft_maximum(q: Array, temperature: Temperature, index: float = 1.0) -> Array:
    """Return the best mean of `q` plus the `temperature` times the entropy, λ ln Σ exp(Q / λ)."""
    top = q.max(0)
    if not has_temperature(temperature):
        return top
    if index != 1:
        law = tsallis_law(q, temperature, index)
        mean = (law.weights * np.where(law.weights > 0, q, 0.0)).sum(0)
        return np.asarray(mean + temperature * law.entropy)
    return top + temperature * np.log(np.exp(np.fmax((q - top) / temperature, _LEAST)).sum(0))


def normalised(logits: Array) -> Array:
    """Return the log-probabilities that `logits` give. Those of -∞ become `IMPOSSIBLE`."""
    return np.fmax(logits - soft_maximum(logits, 1.0), IMPOSSIBLE)


def surprises(logits: Array, index: float) -> Array:
    """Return for each action a number whose mean under the laws `logits` is their entropy."""
    return -logits if index == 1 else -np.expm1((index - 1) * logits.clip(_LEAST)) / (index - 1)


def best_logits(
    q: Array, temperature: Temperature, index: float, masses: Array, sharp: bool
) -> Array:
    """Return the best laws' log-probabilities, at sites with these `masses`.

    Without entropy an equilibrium may still be mixed, so a faint temperature stands in. If the laws
    are to be `sharp`, it only mixes actions that tie.
    """
    allowed = q > -np.inf
    gaps = np.where(allowed.any(0), q - q.max(0), 0.0)
    if has_temperature(temperature) and index != 1:
        return np.fmax(np.log(tsallis_law(gaps, temperature, index).weights), IMPOSSIBLE)
    if not has_temperature(temperature) and sharp:
        return normalised(np.where(gaps >= -ROUNDING * np.abs(q.max(0)), 0.0, -np.inf))
    if not has_temperature(temperature):
        scores = QValues(torch.from_numpy(q)[:, None], torch.from_numpy(allowed)[:, None])
        temperature = scores.usual_gap(torch.from_numpy(np.abs(masses))[None]) / USUAL_GAP
    return normalised(gaps / temperature)
