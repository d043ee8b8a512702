"""The contract of a regulariser, and what solvers read of one."""

import math
from collections.abc import Callable
from typing import TypeVar, final

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import Array
from mfgtorch.errors import BonusError
from mfgtorch.population import Crowd
from mfgtorch.spaces import (
    ActionSpace,
    Bounded,
    Categorical,
    Law,
    Mapped,
    dithered_nodes,
    free_law,
    tsallis_entropy,
)

Method = TypeVar("Method", bound=Callable[..., object])


class Regulariser:
    """Pays an agent who plays the law π, per unit of time,

        temperature(t) · H_q(π)  +  E_π bonus(t, x, u, crowd)  +  cross_entropy · H_CE(π).

    H_q = (1 - ∫π^q) / (q - 1) is Tsallis's entropy, and H_1 is Shannon's. H_CE is the paper's
    cross-entropy against the crowd's laws.

    A subclass gives `temperature`, and may give the other three. As a dataclass it is saved with
    the run.
    """

    q: float = 1.0  # the index of the entropy; only the grid serves any other than 1
    cross_entropy: float = 0.0  # the weight of H_CE

    def temperature(self, t: Tensor) -> Tensor | float:
        """Return one number for the time `t`. It is above 0 in all steps, or 0 in all."""
        raise NotImplementedError

    def bonus(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor | float:
        """Return a further reward, [...]. It is written as a game's `running_reward` is."""
        return 0.0

    @final
    @property
    def exploring(self) -> bool:
        """Whether there is a temperature, so that the best law is no single point."""
        return temperature_at(self, 0.0) > 0

    @final
    def reward(self, t: Tensor | float, action: Law, crowd: Crowd) -> Tensor:
        """Return the entropies' part of the pay. It broadcasts against the agents' batch shape.

        The bonus is part of the game's reward, as solvers see that.
        """
        temperature = self.temperature(torch.as_tensor(t, dtype=torch.float64))
        if not isinstance(temperature, Tensor) and not temperature:
            return free_law(action).mean.new_zeros(())
        if self.q != 1:
            return temperature * tsallis_entropy(action, self.q)
        return _entropies(action, crowd, temperature, self.cross_entropy)


class Annealed(Regulariser):
    """The entropies of `own`, at a `factor` times its temperature."""

    def __init__(self, own: Regulariser, factor: float) -> None:
        self.own = own
        self.factor = factor
        self.q = own.q
        self.cross_entropy = own.cross_entropy

    def temperature(self, t: Tensor) -> Tensor | float:
        return self.factor * self.own.temperature(t)


def constant(method: Method) -> Method:
    """Mark a `temperature` that does not read the time, so that one call serves all steps."""
    vars(method)["is_constant"] = True
    return method


def is_constant(regulariser: Regulariser) -> bool:
    """Tell whether its `temperature` has been marked as `constant`."""
    return hasattr(regulariser.temperature, "is_constant")


def temperature_at(regulariser: Regulariser, time: Tensor | float) -> float:
    """Return the temperature at one `time`."""
    return float(regulariser.temperature(torch.as_tensor(time, dtype=torch.float64)))


def temperatures_of(regulariser: Regulariser, steps: int, delta: float) -> Array:
    """Return the temperature in each of so many `steps` of the length `delta`."""
    if is_constant(regulariser):
        return np.full(steps, temperature_at(regulariser, 0.0))
    times = torch.arange(steps, dtype=torch.float64) * delta
    return np.array([temperature_at(regulariser, time) for time in times])


def mean_temperature(regulariser: Regulariser, steps: int, delta: float) -> float:
    """Return the mean over the steps. That of a constant is not rounded."""
    temperatures = temperatures_of(regulariser, steps, delta)
    return float(temperatures.mean() if np.ptp(temperatures) else temperatures[0])


def total_temperature(regulariser: Regulariser, steps: int, delta: float) -> float:
    """Return the paper's λ, which sets the scale of exploration: the mean of both weights' sum."""
    return mean_temperature(regulariser, steps, delta) + regulariser.cross_entropy


def is_tsallis(regulariser: Regulariser) -> bool:
    """Tell whether it pays an entropy other than Shannon's. With no temperature it pays none."""
    return regulariser.q != 1 and regulariser.exploring


def has_bonus(regulariser: Regulariser) -> bool:
    """Tell whether it has replaced `bonus`."""
    return getattr(regulariser.bonus, "__func__", None) is not Regulariser.bonus


def bonus_at(
    regulariser: Regulariser, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd
) -> Tensor | float:
    """Call `bonus`, and refuse a value that would broadcast wrongly against a reward."""
    value = regulariser.bonus(t, x, u, crowd)
    if isinstance(value, int | float):
        return value
    if isinstance(value, Tensor) and value.ndim < max(x.ndim, u.ndim):
        return value
    what = f"shape {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
    raise BonusError(
        f"{type(regulariser).__name__}.bonus returned {what} for actions of shape "
        f"{list(u.shape)}; return a tensor of shape {list(u.shape[:-1])}, as .sum(-1) does"
    )


def surprise_at(crowd: Crowd, u: Tensor, space: ActionSpace) -> Tensor:
    """Return the cross-entropy's reward for the single actions `u`, [..., k] → [...]."""
    if space.choices or not space.box:
        return crowd.surprise(u)
    v = space.limit(space.free(u))
    return crowd.surprise(v) + space.log_jacobian(v).sum(-1)


def _entropies(action: Law, crowd: Crowd, temperature: Tensor | float, cross: float) -> Tensor:
    """Return `temperature` times Shannon's entropy, plus `cross` times the cross-entropy."""
    if isinstance(action, Categorical):
        pay = temperature * action.entropy()
        return pay - cross * (action.probs * crowd.pull).sum(-1) if cross else pay
    if isinstance(action, Bounded):  # both entropies change alike under its map
        free = _entropies(action.free, crowd, temperature, cross)
        return free + (temperature + cross) * action.mean_log_jacobian()

    pay = 0.5 * temperature * torch.log(2 * math.pi * math.e * action.variance)
    if cross:
        half = 0.5 * cross * crowd.precision
        pay = pay + half * action.variance + cross * crowd.base
        pay = pay + action.mean * (half * action.mean - cross * crowd.pull)
    pay = pay.squeeze(-1) if pay.shape[-1] == 1 else pay.sum(-1)

    # That is exact for normal laws. Other shapes add to it.
    if isinstance(action, Mapped):
        pay = pay + temperature * action.excess_entropy()
    if cross and crowd.laws is not None:
        pay = pay + cross * _average(crowd.excess_surprise, action)
    return pay


def _average(function: Callable[[Tensor], Tensor], action: Law) -> Tensor:
    points, weights = dithered_nodes(action.mean)
    return (weights[..., 0] * function(action.at(points))).sum(0)
