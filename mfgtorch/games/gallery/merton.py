"""Merton's investors, who envy each other's wealth.

After Lacker and Zariphopoulou, "Mean field and n-agent games for optimal investment under relative
performance criteria", with their power utility.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfgtorch.entropy import Entropy, NoEntropy
from mfgtorch.games.base import Game
from mfgtorch.inputs import check_parameter
from mfgtorch.population import Crowd
from mfgtorch.spaces import Positive


@dataclass
class Merton(Game):
    """dX = uX (μ dt + ν dW + σ dW⁰), with a power utility of X / G^θ at the end.

    G is the population's geometric mean, and γ the relative risk aversion. Without entropy all
    hold the share μ / (γν² + σ²(γ + θ(1 - γ))) in stocks, on any number of steps.
    """

    mu: float = 0.08
    nu: float = 0.15
    sigma: float = 0.2
    theta: float = 0.6
    gamma: float = 3.0
    sd0: float = 0.5  # of the logarithm of wealth
    T: float = 2.0
    N: int = 8
    state_space = (Positive(),)

    def __post_init__(self) -> None:
        for key in ("nu", "gamma"):
            check_parameter(key, getattr(self, key), above=0)
        check_parameter("theta", self.theta, least=0, most=1)
        self.common_dim = int(self.sigma != 0)

    def default_entropy(self) -> Entropy:
        return NoEntropy()

    def initial(self, z: Tensor) -> Tensor:
        return torch.exp(self.sd0 * z)

    def drift(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return self.mu * u * x

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return self.nu * u * x

    def common_diffusion(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return self.sigma * (u * x)[..., None]

    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> float:
        return 0.0

    def terminal_reward(self, x: Tensor, crowd: Crowd) -> Tensor:
        lead, power = (x.log() - self.theta * crowd.average(torch.log))[..., 0], 1 - self.gamma
        return torch.expm1(power * lead) / power if power else lead
