"""The game of docs/tutorial.md: commuters cross a square to a station and dislike crowds."""

from dataclasses import dataclass

import torch
from torch import Tensor

import mfgtorch as mfg


@dataclass
class Commuters(mfg.Game):
    aversion: float = 1.0
    station: float = 1.0
    T: float = 1.0
    N: int = 10

    def initial(self, z: Tensor) -> Tensor:
        return -1 + 0.3 * z

    def drift(self, t: Tensor, x: Tensor, u: Tensor, crowd: mfg.Crowd) -> Tensor:
        return 3 * torch.tanh(u / 3)  # nobody walks faster than 3

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor, crowd: mfg.Crowd) -> float:
        return 0.3

    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: mfg.Crowd) -> Tensor:
        return -0.5 * u.square().sum(-1) - self.aversion * crowd.density(x, bandwidth=0.2)

    def terminal_reward(self, x: Tensor, crowd: mfg.Crowd) -> Tensor:
        return -2 * (x - self.station).square().sum(-1)
