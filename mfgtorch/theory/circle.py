"""The stationary equilibrium of `CrowdAversion`, in continuous time and without cross-entropy."""

import math

import numpy as np
from scipy.special import i0e, i1e

from mfgtorch.arrays import Array
from mfgtorch.entropy import Entropy
from mfgtorch.games.gallery.crowd_aversion import CrowdAversion


def mean_action(x: Array) -> Array:
    """2π cos 2πx, at every time."""
    return 2 * math.pi * np.cos(2 * math.pi * x)


def density(game: CrowdAversion, x: Array) -> Array:
    """Return the population's law, proportional to exp(2 sin 2πx / σ²) at every time."""
    focus = 2 / game.sigma**2
    return np.exp(focus * (np.sin(2 * math.pi * x) - 1)) / float(i0e(focus))


def value(game: CrowdAversion, entropy: Entropy) -> float:
    """E Ṽ(0, ξ), where Ṽ(t, x) = sin 2πx + (T - t)(ln I₀(2/σ²) + ½λ ln 2πλ)."""
    focus, total = 2 / game.sigma**2, entropy.total
    exploring = 0.5 * total * math.log(2 * math.pi * total) if total else 0.0
    return float(i1e(focus) / i0e(focus) + game.T * (focus + math.log(i0e(focus)) + exploring))
