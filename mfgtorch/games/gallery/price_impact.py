"""Traders who liquidate a position while their average trading rate moves the price."""

from dataclasses import dataclass

from torch import Tensor

from mfgtorch.errors import check_count
from mfgtorch.games.base import Coefficients, Game
from mfgtorch.inputs import check_parameter
from mfgtorch.policies import LinearPolicy, Policy
from mfgtorch.population import Crowd
from mfgtorch.spaces import Gaussian


@dataclass
class PriceImpact(Game):
    """dX = u dt + σ dW. The running cost is ½c_α u² + ½c_x X² - γXᾱ and the terminal ½c_g X².

    X is an inventory, u a trading rate and ᾱ the population's mean rate.
    """

    c_alpha: float = 1.0
    c_x: float = 2.0
    c_g: float = 0.3
    gamma: float = 1.0
    sigma: float = 0.5
    T: float = 1.0
    N: int = 20
    mean0: float = 1.0
    var0: float = 0.25

    def __post_init__(self) -> None:
        for key in ("c_x", "c_g", "gamma", "sigma", "var0"):
            check_parameter(key, getattr(self, key), least=0)
        for key in ("c_alpha", "T"):
            check_parameter(key, getattr(self, key), above=0)
        check_parameter("mean0", self.mean0)
        check_count("N", self.N)

    def default_policy(self) -> Policy:
        """Return a linear policy, unless this is a subclass, which may not be linear-quadratic."""
        return LinearPolicy() if type(self) is PriceImpact else super().default_policy()

    def initial(self, z: Tensor) -> Tensor:
        return self.mean0 + self.var0**0.5 * z

    def drift(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return u

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> float:
        return self.sigma

    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        holding = x * (self.gamma * crowd.action_mean - 0.5 * self.c_x * x)
        return (holding - 0.5 * self.c_alpha * u.square())[..., 0]

    def terminal_reward(self, x: Tensor, crowd: Crowd) -> Tensor:
        return -0.5 * self.c_g * x[..., 0].square()

    def relaxed(self, t: Tensor, x: Tensor, action: Gaussian, crowd: Crowd) -> Coefficients:
        drift = self.drift(t, x, action.mean, crowd)
        diffusion = self.diffusion(t, x, action.mean, crowd)
        reward = self.running_reward(t, x, action.mean, crowd)
        return Coefficients(drift, diffusion, reward - 0.5 * self.c_alpha * action.variance[..., 0])
