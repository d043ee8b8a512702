"""An economy's way back to its steady state, after productivity has jumped."""

from dataclasses import asdict

import torch
from torch import Tensor

import mfgtorch as mfg


def after_shock(
    economy: mfg.Aiyagari, steady: mfg.Result, size: float, persistence: float, steps: int
) -> mfg.Aiyagari:
    """Raise productivity by the share `size`, of which `persistence` is left after unit time."""
    start = steady.state_law()

    class Transition(mfg.Aiyagari):
        T, N = steps * economy.dt, steps

        def productivity_at(self, t: Tensor) -> Tensor:
            return self.productivity * (1 + size * torch.pow(persistence, t))

        def initial(self, z: Tensor) -> Tensor:
            return start(z)

        def terminal_reward(self, x: Tensor, crowd: mfg.Crowd) -> Tensor:
            return steady.value_function(0, x)

    return Transition(**asdict(economy))
