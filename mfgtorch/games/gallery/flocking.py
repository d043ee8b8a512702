"""Birds that steer their velocities towards the flock's, in any dimension."""

from dataclasses import dataclass

from torch import Tensor

from mfgtorch.errors import check_count
from mfgtorch.games.base import Coefficients, Game
from mfgtorch.inputs import check_parameter
from mfgtorch.policies import Policy, SmoothPolicy
from mfgtorch.population import Crowd
from mfgtorch.spaces import Gaussian


@dataclass
class Flocking(Game):
    """dV = u dt + σ dW in `d` dimensions, with the running cost ½‖u‖² + ½κ²‖m - V‖²."""

    d: int = 3
    kappa: float = 2.0
    sigma: float = 0.5
    T: float = 1.0
    N: int = 20
    mean0: float = 1.0
    var0: float = 1.0

    def __post_init__(self) -> None:
        for key in ("d", "N"):
            check_count(key, getattr(self, key))
        for key in ("kappa", "T"):
            check_parameter(key, getattr(self, key), above=0)
        for key in ("sigma", "var0"):
            check_parameter(key, getattr(self, key), least=0)
        check_parameter("mean0", self.mean0)
        self.state_dim = self.action_dim = self.d

    def default_policy(self) -> Policy:
        return SmoothPolicy(diagonal=True)

    def initial(self, z: Tensor) -> Tensor:
        return self.mean0 + self.var0**0.5 * z

    def drift(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return u

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> float:
        return self.sigma

    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return -0.5 * (u.square() + self.kappa**2 * (crowd.mean - x).square()).sum(-1)

    def terminal_reward(self, x: Tensor, crowd: Crowd) -> float:
        return 0.0

    def relaxed(self, t: Tensor, x: Tensor, action: Gaussian, crowd: Crowd) -> Coefficients:
        drift = self.drift(t, x, action.mean, crowd)
        diffusion = self.diffusion(t, x, action.mean, crowd)
        reward = self.running_reward(t, x, action.mean, crowd)
        return Coefficients(drift, diffusion, reward - 0.5 * action.variance.sum(-1))
