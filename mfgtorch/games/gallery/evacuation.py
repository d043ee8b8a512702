"""A room that empties, after Achdou and Lasry, "Mean field games for modeling crowd motion"."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfgtorch.entropy import Entropy, ShannonEntropy
from mfgtorch.games.base import Game
from mfgtorch.inputs import check_parameter
from mfgtorch.population import Crowd


@dataclass
class Evacuation(Game):
    """dX = u dt + σ dW in the unit square, whose right wall has a `door` of this width.

    Inside, an agent pays `hurry` + ½‖u‖² (1 + `jam` times the density of those still there) for
    each unit of time, and `trapped` at the end. All start in the left half.
    """

    door: float = 0.3
    hurry: float = 1.0
    jam: float = 0.5
    trapped: float = 1.0
    sigma: float = 0.3
    T: float = 1.5
    N: int = 15
    state_dim = action_dim = 2
    state_bounds = (0.0, 1.0)
    boundary = "reflect"

    def __post_init__(self) -> None:
        for key in ("door", "sigma"):
            check_parameter(key, getattr(self, key), above=0)
        check_parameter("jam", self.jam, least=0)

    def default_entropy(self) -> Entropy:
        return ShannonEntropy(0.05)

    def initial(self, z: Tensor) -> Tensor:
        return torch.special.ndtr(z) * z.new_tensor([0.5, 1.0])

    def drift(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return u

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> float:
        return self.sigma

    def exits(self, t: Tensor, x: Tensor, crowd: Crowd) -> Tensor:
        return (x[..., 0] > 1) & ((x[..., 1] - 0.5).abs() < self.door / 2)

    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        crowding = crowd.alive[..., 0] * crowd.density(x, bandwidth=0.08)
        return -self.hurry - 0.5 * u.square().sum(-1) * (1 + self.jam * crowding)

    def terminal_reward(self, x: Tensor, crowd: Crowd) -> float:
        return -self.trapped
