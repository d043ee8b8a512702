"""Interbank lending, after Carmona, Fouque and Sun, "Mean Field Games and Systemic Risk"."""

import math
from dataclasses import dataclass

from torch import Tensor

from mfgtorch.errors import SettingError, check_count
from mfgtorch.games.base import Coefficients, Game
from mfgtorch.inputs import check_parameter
from mfgtorch.policies import LinearPolicy, Policy
from mfgtorch.population import Crowd
from mfgtorch.spaces import Gaussian


@dataclass
class SystemicRisk(Game):
    """dX = (ay + u) dt + σ(ρ dW⁰ + √(1 - ρ²) dW), where y = m - X.

    The running cost is ½u² - quy + ½εy² and the terminal cost ½cy².
    """

    a: float = 1.0
    q: float = 1.0
    epsilon: float = 10.0
    c: float = 1.0
    sigma: float = 1.0
    rho: float = 0.0
    T: float = 1.0
    N: int = 20
    mean0: float = 0.0
    var0: float = 4.0

    def __post_init__(self) -> None:
        for key in ("a", "q", "epsilon", "c", "sigma", "var0"):
            check_parameter(key, getattr(self, key), least=0)
        check_parameter("rho", self.rho, least=-1, most=1)
        check_parameter("mean0", self.mean0)
        check_parameter("T", self.T, above=0)
        check_count("N", self.N)
        if self.epsilon < self.q**2:
            remedy = f"the cost is convex only from q² = {self.q**2:g} up; raise it or lower q"
            raise SettingError("epsilon", self.epsilon, remedy)
        self.common_dim = 1 if self.rho else 0

    def default_policy(self) -> Policy:
        """Return a linear policy, unless this is a subclass, which may not be linear-quadratic."""
        return LinearPolicy() if type(self) is SystemicRisk else super().default_policy()

    def initial(self, z: Tensor) -> Tensor:
        return self.mean0 + math.sqrt(self.var0) * z

    def drift(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return self.a * (crowd.mean - x) + u

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> float:
        return self.sigma * math.sqrt(1 - self.rho**2)

    def common_diffusion(self, t: Tensor, x: Tensor, crowd: Crowd) -> float:
        return self.sigma * self.rho

    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        y = crowd.mean - x
        return (u * (self.q * y - 0.5 * u) - 0.5 * self.epsilon * y.square())[..., 0]

    def terminal_reward(self, x: Tensor, crowd: Crowd) -> Tensor:
        return -0.5 * self.c * (crowd.mean - x)[..., 0].square()

    def relaxed(self, t: Tensor, x: Tensor, action: Gaussian, crowd: Crowd) -> Coefficients:
        drift = self.drift(t, x, action.mean, crowd)
        diffusion = self.diffusion(t, x, action.mean, crowd)
        reward = self.running_reward(t, x, action.mean, crowd)
        return Coefficients(drift, diffusion, reward - 0.5 * action.variance[..., 0])
