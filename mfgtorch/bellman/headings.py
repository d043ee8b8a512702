"""The best law of an action on a circle, by the searches that serve a line.

Along a line, Gibbs's law exp(H(v) / λ) of a periodic Hamiltonian has no finite mass. So the search
is paid λ ln w(v - c), where the window w adds up to 1 over all turns: Σ_j w(v + j P) = 1. Its
answer, wound round the circle, is then exactly Gibbs's law there, and has exactly its objective.
The centre c is the law's rough direction, so that no mode is cut in two.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from mfgtorch.bellman.hamiltonian import RewardTerm
from mfgtorch.spaces import TURN

_TRIED = 24  # directions on each circle
_SHARPNESS = 40.0  # the window falls from 1 to 0 like a logistic function of so many turns


@dataclass(frozen=True)
class OneTurn(RewardTerm):
    """The reward λ ln w(v - `centre`), for centres [C, n, k] and the coordinates with `periods`."""

    centre: Tensor
    periods: tuple[float, ...]
    temperature: float

    def __call__(self, x: Tensor, v: Tensor, u: Tensor) -> Tensor:
        circles = [axis for axis, period in enumerate(self.periods) if period]
        turns = (v - self.centre)[..., circles] / v.new_tensor(self.periods)[circles]
        # w is a normal density over its own sum over all turns, of which the nearest three count.
        nearest = turns - turns.round()
        wound = torch.stack([-0.5 * _SHARPNESS * (nearest + j) ** 2 for j in (-1, 0, 1)])
        return self.temperature * (-0.5 * _SHARPNESS * turns**2 - wound.logsumexp(0)).sum(-1)

    def among(self, part: slice | Tensor) -> "OneTurn":
        return OneTurn(self.centre[:, part], self.periods, self.temperature)


def best_directions(
    q_values: Callable[[Tensor], Tensor], periods: tuple[float, ...], temperature: float, v: Tensor
) -> Tensor:
    """Turn each circle's coordinate of the actions `v` [C, n, k] roughly towards the best law.

    `q_values` maps free coordinates [Q, C, n, k] to [Q, C, n].
    """
    v = v.clone()
    angles = torch.arange(_TRIED).to(v)[:, None, None] * (TURN / _TRIED)
    for axis in [axis for axis, period in enumerate(periods) if period]:
        radius = periods[axis] / TURN
        tried = v.repeat(_TRIED, 1, 1, 1)
        tried[..., axis] = radius * angles
        scores = q_values(tried).nan_to_num(-1e300, None, -1e300)
        weights = ((scores - scores.amax(0)) / (temperature or 1e-100)).softmax(0)
        sine = (weights * angles.sin()).sum(0)
        cosine = (weights * angles.cos()).sum(0)
        v[..., axis] = radius * torch.atan2(sine, cosine + 1e-9)  # an even law points to 0
    return v
