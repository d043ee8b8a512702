"""Tsallis's entropy, whose best laws give poor actions no probability at all."""

from dataclasses import dataclass

from torch import Tensor

from mfgtorch.entropy.base import Regulariser, constant
from mfgtorch.errors import check_number


@dataclass(frozen=True)
class TsallisEntropy(Regulariser):
    """Rewards `lambda_se` times H_q = (1 - ∫π^q) / (q - 1) (Lee, Choi and Oh, 2018).

    Above q = 1 the best law has a bounded support, and at q = 2 it is the sparsemax. Below 1 its
    tails are heavy. Only the grid solves for it.
    """

    lambda_se: float = 1.0
    q: float = 2.0

    def __post_init__(self) -> None:
        check_number("lambda_se", self.lambda_se, least=0)
        check_number("q", self.q, above=0)

    @constant
    def temperature(self, t: Tensor) -> float:
        return self.lambda_se
