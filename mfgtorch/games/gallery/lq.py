"""The linear-quadratic game of Guo, Xu and Zariphopoulou, section 3."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfgtorch.errors import check_count
from mfgtorch.games.base import Coefficients, Game
from mfgtorch.inputs import check_parameter
from mfgtorch.policies import ConstantGainPolicy, Policy
from mfgtorch.population import Crowd
from mfgtorch.spaces import Gaussian


@dataclass
class LinearQuadratic(Game):
    """dX = (A(m - X) + Bu) dt + Du dW, with rewards -Q/2 (X - m)² and -Q̄/2 (X_T - m_T)².

    The defaults are the paper's experiment. The initial state is N(`mean0`, `var0`).
    """

    A: float = 2.0
    B: float = 3.0
    D: float = 2.0
    Q: float = 3.0
    Q_bar: float = 2.0
    T: float = 0.1
    N: int = 5
    mean0: float = 0.1
    var0: float = 0.99
    initial_belief: float | None = 0.0

    def __post_init__(self) -> None:
        for key in ("B", "mean0"):
            check_parameter(key, getattr(self, key))
        for key in ("A", "Q", "var0"):
            check_parameter(key, getattr(self, key), least=0)
        for key in ("D", "Q_bar", "T"):
            check_parameter(key, getattr(self, key), above=0)
        check_count("N", self.N)

    def default_policy(self) -> Policy:
        return ConstantGainPolicy()

    def initial(self, z: Tensor) -> Tensor:
        return self.mean0 + self.var0**0.5 * z

    def drift(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return self.A * (crowd.mean - x) + self.B * u

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return self.D * u

    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return -0.5 * self.Q * (x - crowd.mean)[..., 0].square()

    def terminal_reward(self, x: Tensor, crowd: Crowd) -> Tensor:
        return -0.5 * self.Q_bar * (x - crowd.mean)[..., 0].square()

    def relaxed(self, t: Tensor, x: Tensor, action: Gaussian, crowd: Crowd) -> Coefficients:
        u = action.mean
        return Coefficients(
            self.drift(t, x, u, crowd),
            self.D * torch.addcmul(action.variance, u, u).sqrt(),
            self.running_reward(t, x, u, crowd),
        )
