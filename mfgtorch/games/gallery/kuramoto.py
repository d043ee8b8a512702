"""After Carmona, Cormier and Soner, "Synchronization in a Kuramoto mean field game"."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mfgtorch.entropy import Entropy, ShannonEntropy
from mfgtorch.games.base import Game
from mfgtorch.inputs import check_parameter
from mfgtorch.population import Crowd


@dataclass
class _Oscillators(Game):
    kappa: float = 2.0
    sigma: float = 1.0
    discount: float = 0.5
    bias: float = 0.4
    period = 2 * math.pi

    def __post_init__(self) -> None:
        for key in ("kappa", "sigma", "bias"):
            check_parameter(key, getattr(self, key), least=0)

    def default_entropy(self) -> Entropy:
        return ShannonEntropy(0.1)

    def initial(self, z: Tensor) -> Tensor:
        even = 2 * math.pi * torch.special.ndtr(z)
        return even + self.bias * even.sin()

    def drift(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return u

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> float:
        return self.sigma

    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        cos, sin = crowd.average(torch.cos), crowd.average(torch.sin)
        return -(0.5 * u.square() + self.kappa * (1 - cos * x.cos() - sin * x.sin()))[..., 0]


@dataclass
class Kuramoto(_Oscillators):
    """Phases dX = u dt + σ dW on a circle, with the cost ½u² + κ ∫ 2 sin²((X - y) / 2) μ(dy).

    The even law loses its stability at κ = βσ² + σ⁴/2. The start is that law, drawn by `bias`
    towards the phase π.
    """

    T: float = 12.0
    N: int = 80

    def terminal_reward(self, x: Tensor, crowd: Crowd) -> float:
        return 0.0


@dataclass
class StationaryKuramoto(_Oscillators):
    """The game `Kuramoto` without an end. Below its threshold the stationary law is even."""

    dt: float = 0.1
    T = math.inf
