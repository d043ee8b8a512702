"""Agents in many dimensions who pay for the logarithm of the density: APAC-Net's analytic test."""

import math
from dataclasses import dataclass

from torch import Tensor

from mfgtorch.entropy import Entropy, NoEntropy
from mfgtorch.errors import check_count
from mfgtorch.games.base import Game
from mfgtorch.inputs import check_parameter
from mfgtorch.population import Crowd


@dataclass
class Congestion(Game):
    """dX = u dt + √2 dW, with the running cost ½‖u‖² + ½‖x‖² + γ ln ρ(x).

    Agents start from N(0, I / α) and pay ½α‖x‖² at the end, where α² + γα = 1. In continuous time
    the crowd then keeps its law, and the action is -αx.
    """

    d: int = 50
    gamma: float = 1.0
    T: float = 1.0
    N: int = 32

    def __post_init__(self) -> None:
        check_count("d", self.d)
        check_parameter("gamma", self.gamma, least=0)
        self.state_dim = self.action_dim = self.d

    @property
    def alpha(self) -> float:
        return ((self.gamma**2 + 4) ** 0.5 - self.gamma) / 2

    def default_entropy(self) -> Entropy:
        return NoEntropy()

    def initial(self, z: Tensor) -> Tensor:
        return z / self.alpha**0.5

    def drift(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return u

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> float:
        return math.sqrt(2)

    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return -0.5 * (u.square().sum(-1) + x.square().sum(-1)) - self.gamma * crowd.log_density(x)

    def terminal_reward(self, x: Tensor, crowd: Crowd) -> Tensor:
        return -0.5 * self.alpha * x.square().sum(-1)
