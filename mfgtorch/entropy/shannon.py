"""The entropy regularisers of the paper's section 2."""

from dataclasses import dataclass, field
from typing import TypeGuard

from torch import Tensor

from mfgtorch.entropy.base import Regulariser, constant
from mfgtorch.errors import SettingError, check_number


@dataclass(frozen=True)
class Entropy(Regulariser):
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

    @constant
    def temperature(self, t: Tensor) -> float:
        return self.lambda_se

    @property
    def cross_entropy(self) -> float:  # type: ignore[override]
        return self.lambda_ce

    @property
    def total(self) -> float:
        """The total temperature λ = λ_SE + λ_CE."""
        return self.lambda_se + self.lambda_ce

    @property
    def ratio(self) -> float:
        """The ratio ρ = λ / λ_SE, which is 1 without cross-entropy."""
        return self.total / self.lambda_se if self.lambda_ce else 1.0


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


def is_from_paper(regulariser: Regulariser) -> TypeGuard[Entropy]:
    """Tell whether it is one of these and no subclass, so that the paper's formulas hold for it."""
    return type(regulariser) in (Entropy, ShannonEntropy, EnhancedEntropy, NoEntropy)
