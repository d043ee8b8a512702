"""Tsallis's entropy H_q = (1 - ∫π^q) / (q - 1): its value for a law, and its best law.

Among laws on given actions, the one that maximises the mean score plus λ H_q is

    π(u) = [(q - 1) (score(u) - ν) / (q λ)]₊ ^ (1 / (q - 1)),

where ν makes it add up to 1 (Lee, Choi and Oh, 2018; Peters, Niculae and Martins, 2019).
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import Array
from mfgtorch.spaces.bounded import Bounded, piecewise_nodes
from mfgtorch.spaces.categorical import Categorical
from mfgtorch.spaces.laws import Law, free_law

_MOST_STEPS = 100
_SETTLED = 1e-13  # of the total probability


class TsallisLaw(NamedTuple):
    """A law over Q actions, which lie along the first axis, at each of some states."""

    weights: Array  # [Q, ...]
    entropy: Array  # [...]
    depths: Array  # [Q, ...], the scores' gaps to the best one, over that at which a weight is 0


def tsallis_law(
    scores: Array, temperature: Array | float, q: float, volumes: Array | float = 1.0
) -> TsallisLaw:
    """Return the best law for the `scores` [Q, ...], whose actions stand for these `volumes`.

    With h the highest density to the power q - 1, each density is (h - gap)₊^(1 / (q - 1)).
    Newton's method finds the h at which they add up to 1, within a bracket.
    """
    gaps = np.nan_to_num(scores.max(0) - scores, nan=np.inf, posinf=np.inf)
    gaps = np.where(np.isinf(gaps).all(0), 0.0, gaps) * ((q - 1) / (q * temperature))
    volumes = np.broadcast_to(volumes, gaps.shape)
    power = 1 / (q - 1)

    # The highest density is at least that of the even law, and no action has a weight above 1.
    even = volumes.sum(0) ** (1 - q)
    alone = gaps + volumes ** (1 - q)
    height = alone.min(0) if q > 1 else alone.max(0)
    low, high = np.minimum(even, height), np.maximum(even, height)
    for _ in range(_MOST_STEPS):
        room = np.maximum(height - gaps, 0.0)
        weights = volumes * room**power
        total = weights.sum(0)
        if ((np.abs(total - 1) < _SETTLED) | (high - low <= _SETTLED * high)).all():
            break
        is_above = (total > 1) == (q > 1)
        low = np.where(is_above, low, height)
        high = np.where(is_above, height, high)
        # The total to the power q - 1 is nearly linear in the height.
        slope = (weights / np.maximum(room, 1e-300)).sum(0) / total
        newton = height - (1 - total ** (1 - q)) / slope
        height = np.where((newton >= low) & (newton <= high), newton, np.sqrt(low * high))

    weights = weights / total
    powers = np.where(weights > 0, weights * room, 0.0).sum(0) * total ** (1 - q)
    return TsallisLaw(weights, (1 - powers) / (q - 1), gaps / height)


def tsallis_entropy(law: Law, q: float) -> Tensor:
    """Return H_q of each law, [...].

    For real actions ∫π^q is the mean of π^(q - 1), which is a product over the normal scores.
    """
    if isinstance(law, Categorical):
        return (1 - (q * law.logits).exp().sum(-1)) / (q - 1)
    free = free_law(law)
    dim = free.mean.shape[-1]

    def log_density(z: Tensor) -> Tensor:
        v = free.at(z.view(len(z), *[1] * (free.mean.ndim - 1), dim))
        logs = free.log_prob(v)
        return logs - law.space.log_jacobian(v).sum(-1) if isinstance(law, Bounded) else logs

    points, weights = piecewise_nodes(free.mean.device)
    centre = log_density(points.new_zeros(1, dim))
    integral = ((q - 1) * centre[0]).exp()
    for axis in torch.eye(dim).to(points):
        ratios = ((q - 1) * (log_density(points[:, None] * axis) - centre)).exp()
        integral = integral * torch.tensordot(weights, ratios, 1)
    return (1 - integral) / (q - 1)
