"""An exhaustible resource, after Chan and Sircar, "Bertrand and Cournot mean field games"."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mfgtorch.entropy import Entropy, ShannonEntropy
from mfgtorch.games.base import Game
from mfgtorch.inputs import check_parameter
from mfgtorch.population import Crowd


@dataclass
class Cournot(Game):
    """Each producer sells u ≥ 0 from its reserve, dX = -u dt + σ dW, and leaves when that is spent.

    Its price is 1 - u - `rivalry` times the total output. Reserves start even on [low, high].
    """

    rivalry: float = 1.0
    sigma: float = 0.2
    discount: float = 0.3
    low: float = 0.2
    high: float = 1.2
    T: float = 5.0
    N: int = 25
    action_bounds = state_bounds = (0.0, math.inf)
    boundary = "absorb"

    def __post_init__(self) -> None:
        for key in ("sigma", "low"):
            check_parameter(key, getattr(self, key), above=0)
        check_parameter("rivalry", self.rivalry, least=0)
        check_parameter("high", self.high, least=self.low)

    def default_entropy(self) -> Entropy:
        return ShannonEntropy(0.01)

    def initial(self, z: Tensor) -> Tensor:
        return self.low + (self.high - self.low) * torch.special.ndtr(z)

    def drift(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return -u

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> float:
        return self.sigma

    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return (u * (1 - u - self.rivalry * crowd.alive * crowd.action_mean))[..., 0]

    def terminal_reward(self, x: Tensor, crowd: Crowd) -> float:
        return 0.0
