"""The entropy regularisers of the paper's section 2."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from mfgtorch.errors import SettingError, check_number
from mfgtorch.population import Crowd
from mfgtorch.spaces import Bounded, Categorical, Law, Mapped, dithered_nodes


@dataclass(frozen=True)
class Entropy:
    """The running reward λ_SE H_SE(π) + λ_CE H_CE(π, α, μ)."""

    lambda_se: float
    lambda_ce: float

    def __post_init__(self) -> None:
        check_number("lambda_se", self.lambda_se, least=0)
        check_number("lambda_ce", self.lambda_ce, least=0)
        if self.lambda_ce > 0 and self.lambda_se == 0:
            raise SettingError(
                "lambda_se", self.lambda_se, "with lambda_ce > 0 an equilibrium needs lambda_se > 0"
            )

    @property
    def total(self) -> float:
        """The total temperature λ = λ_SE + λ_CE."""
        return self.lambda_se + self.lambda_ce

    @property
    def exploring(self) -> bool:
        """Whether there is a temperature, so that the best law is no single point."""
        return self.total > 0

    @property
    def ratio(self) -> float:
        """The ratio ρ = λ / λ_SE, which is 1 without cross-entropy."""
        return self.total / self.lambda_se if self.lambda_ce else 1.0

    def reward(self, action: Law, crowd: Crowd) -> Tensor:
        """Return the bonus per unit of time. It broadcasts against the agents' batch shape."""
        if isinstance(action, Categorical):
            bonus = self.lambda_se * action.entropy()
            if self.lambda_ce:
                bonus = bonus - self.lambda_ce * (action.probs * crowd.pull).sum(-1)
            return bonus
        if isinstance(action, Bounded):  # both entropies change alike under its map
            free = self.reward(action.free, crowd)
            return free + self.total * action.mean_log_jacobian() if self.total else free
        if not self.total:
            return action.variance.new_zeros(())
        bonus = 0.5 * self.lambda_se * torch.log(2 * math.pi * math.e * action.variance)
        if self.lambda_ce:
            half, pull = 0.5 * self.lambda_ce * crowd.precision, self.lambda_ce * crowd.pull
            bonus = bonus + half * action.variance + self.lambda_ce * crowd.base
            bonus = bonus + action.mean * (half * action.mean - pull)
        bonus = bonus.squeeze(-1) if bonus.shape[-1] == 1 else bonus.sum(-1)
        # That is exact for normal laws. Other shapes add to it.
        if isinstance(action, Mapped):
            bonus = bonus + self.lambda_se * action.excess_entropy()
        if self.lambda_ce and crowd.laws is not None:
            bonus = bonus + self.lambda_ce * _average(crowd.excess_surprise, action)
        return bonus


def _average(function: Callable[[Tensor], Tensor], action: Law) -> Tensor:
    points, weights = dithered_nodes(action.mean)
    return (weights[..., 0] * function(action.at(points))).sum(0)


@dataclass(frozen=True)
class ShannonEntropy(Entropy):
    """Rewards the entropy of the action's law, at the temperature `lambda_se`."""

    lambda_se: float = 1.0
    lambda_ce: float = field(default=0.0, init=False)


@dataclass(frozen=True)
class EnhancedEntropy(Entropy):
    """Adds the cross-entropy against the population's actions, at the rate `lambda_ce`."""

    lambda_se: float = 1.0
    lambda_ce: float = 0.5


@dataclass(frozen=True)
class NoEntropy(Entropy):
    """Leaves the game unregularised, so that the best action is a single point."""

    lambda_se: float = field(default=0.0, init=False)
    lambda_ce: float = field(default=0.0, init=False)
