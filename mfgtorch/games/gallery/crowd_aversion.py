"""Crowd aversion on a circle, after Almulla, Ferreira and Gomes. It is not linear-quadratic."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mfgtorch.errors import check_count
from mfgtorch.games.base import Coefficients, Game
from mfgtorch.inputs import check_parameter
from mfgtorch.policies import NeuralPolicy, Policy
from mfgtorch.population import Crowd
from mfgtorch.spaces import Gaussian

_CELLS = 4096  # of the table that inverts the initial distribution function


@dataclass
class CrowdAversion(Game):
    """dX = u dt + σ dW on [0, 1), with the running cost ½u² + ln μ(X) - f(X).

    f = (2π²σ² + 2/σ²) sin 2πx - 2π² cos² 2πx, the terminal cost is -sin 2πX, and the initial
    density is proportional to exp(2 sin 2πx / σ²).
    """

    sigma: float = 1.0
    T: float = 0.2
    N: int = 200
    period = 1.0

    def __post_init__(self) -> None:
        for key in ("sigma", "T"):
            check_parameter(key, getattr(self, key), above=0)
        check_count("N", self.N)

    def parametric_policy(self) -> Policy:
        return NeuralPolicy()

    def initial(self, z: Tensor) -> Tensor:
        edges = np.linspace(0, 1, _CELLS + 1)
        mass = np.exp(2 * (np.sin(math.pi * (edges[1:] + edges[:-1])) - 1) / self.sigma**2)
        cumulative = np.append(0, mass.cumsum()) / mass.sum()
        quantiles = np.interp(torch.special.ndtr(z).cpu().numpy(), cumulative, edges)
        return torch.from_numpy(quantiles).to(z)

    def drift(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return u

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> float:
        return self.sigma

    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        sine = torch.sin(2 * math.pi * x[..., 0])
        slope = 2 * (math.pi * self.sigma) ** 2 + 2 / self.sigma**2
        landscape = slope * sine - 2 * math.pi**2 * (1 - sine.square())
        return landscape - 0.5 * u[..., 0].square() - crowd.density(x).log()

    def terminal_reward(self, x: Tensor, crowd: Crowd) -> Tensor:
        return torch.sin(2 * math.pi * x[..., 0])

    def relaxed(self, t: Tensor, x: Tensor, action: Gaussian, crowd: Crowd) -> Coefficients:
        drift = self.drift(t, x, action.mean, crowd)
        diffusion = self.diffusion(t, x, action.mean, crowd)
        reward = self.running_reward(t, x, action.mean, crowd)
        return Coefficients(drift, diffusion, reward - 0.5 * action.variance[..., 0])
