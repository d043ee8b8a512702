"""Fund managers who are judged against each other.

After Lacker and Zariphopoulou, "Mean field and n-agent games for optimal investment under relative
performance criteria".
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfgtorch.entropy import Entropy, NoEntropy
from mfgtorch.games.base import Game
from mfgtorch.inputs import check_parameter
from mfgtorch.population import Crowd


@dataclass
class Portfolio(Game):
    """dX = u (μ dt + ν dW + σ dW⁰), with the utility -exp(-(X - θm) / δ) at the end.

    Without entropy all hold the constant δμ / (σ²(1 - θ) + ν²), on any number of steps.
    """

    mu: float = 0.1
    nu: float = 0.2
    sigma: float = 0.3
    theta: float = 0.5
    delta: float = 1.0
    sd0: float = 0.3
    T: float = 1.0
    N: int = 10
    common_dim = 1

    def __post_init__(self) -> None:
        for key in ("nu", "delta"):
            check_parameter(key, getattr(self, key), above=0)
        check_parameter("theta", self.theta, least=0, most=1)

    def default_entropy(self) -> Entropy:
        return NoEntropy()

    def initial(self, z: Tensor) -> Tensor:
        return self.sd0 * z

    def drift(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return self.mu * u

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return self.nu * u

    def common_diffusion(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return self.sigma * u[..., None]

    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> float:
        return 0.0

    def terminal_reward(self, x: Tensor, crowd: Crowd) -> Tensor:
        return -torch.exp((self.theta * crowd.mean - x)[..., 0] / self.delta)
