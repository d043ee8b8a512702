"""Birds on a line who match the speeds of their neighbours.

After Nourian, Caines and Malhamé, "Mean field analysis of controlled Cucker-Smale type flocking".
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfgtorch.entropy import Entropy, NoEntropy
from mfgtorch.games.base import Game
from mfgtorch.inputs import check_parameter
from mfgtorch.population import Crowd


@dataclass
class CuckerSmale(Game):
    """dX = V dt and dV = u dt + σ dW, with the running cost ½u² + ½κ²a².

    The pull a is the mean of (V' - V) / (1 + (X' - X)²)^β over the other birds. At β = 0 distance
    does not matter, and the game is `Flocking`.
    """

    beta: float = 0.5
    kappa: float = 2.0
    sigma: float = 0.3
    T: float = 2.0
    N: int = 10
    state_dim = 2

    def __post_init__(self) -> None:
        check_parameter("beta", self.beta, least=0)

    def default_entropy(self) -> Entropy:
        return NoEntropy()

    def initial(self, z: Tensor) -> Tensor:
        return z

    def drift(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return torch.cat(torch.broadcast_tensors(x[..., 1:], u), -1)

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return self.sigma * x.new_tensor([0.0, 1.0])

    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        def pull(own: Tensor, other: Tensor) -> Tensor:
            distance, lead = (other - own).chunk(2, -1)
            return lead / (1 + distance.square()) ** self.beta

        return -0.5 * (u.square() + (self.kappa * crowd.pairwise(pull, x)).square())[..., 0]

    def terminal_reward(self, x: Tensor, crowd: Crowd) -> float:
        return 0.0
