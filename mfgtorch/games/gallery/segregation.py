"""After Achdou, Bardi and Cirant, "Mean field games models of segregation"."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfgtorch.entropy import Entropy, ShannonEntropy
from mfgtorch.games.base import Game
from mfgtorch.inputs import check_parameter
from mfgtorch.population import Crowd


@dataclass
class Segregation(Game):
    """One of two `Populations`. Its members move by dX = u dt + σ dW between walls at 0 and 1.

    They pay ½u², `aversion` times the density of the population `other`, and `crowding` times
    their own. They start spread over the whole street, with a slight `lean` to the right.
    """

    other: str
    lean: float = 0.1
    aversion: float = 1.0
    crowding: float = 0.1
    sigma: float = 0.3
    T: float = 2.0
    N: int = 20
    state_bounds = (0.0, 1.0)
    boundary = "reflect"

    def __post_init__(self) -> None:
        check_parameter("sigma", self.sigma, least=0)

    def default_entropy(self) -> Entropy:
        return ShannonEntropy(0.05)

    def initial(self, z: Tensor) -> Tensor:
        return torch.special.ndtr(z + self.lean)

    def drift(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return u

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> float:
        return self.sigma

    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        others, own = (each.density(x, bandwidth=0.1) for each in (crowd.of(self.other), crowd))
        return -0.5 * u[..., 0].square() - self.aversion * others - self.crowding * own

    def terminal_reward(self, x: Tensor, crowd: Crowd) -> float:
        return 0.0
