"""The discounted total of each agent's rewards, up to its leaving."""

import torch
from torch import Tensor

from mfgtorch.simulation.dynamics import Dynamics, Step, add_scaled


class Account:
    """Adds to `total`, [...]. `present` marks those still in the game, if any have left."""

    def __init__(self, dynamics: Dynamics, total: Tensor) -> None:
        self.dynamics, self.total = dynamics, total
        self.present: Tensor | None = None

    def add(self, t: Tensor, step: Step, bonus: Tensor) -> None:
        """The `step` that began at the time `t`, and its entropy `bonus`."""
        rate = self.dynamics.rate
        for reward in (step.reward, bonus):
            reward = reward * torch.exp(-rate * t) if rate else reward
            self.total = add_scaled(self.total, self._earned(reward), self.dynamics.delta)
        if step.gone is not None:
            self.present = ~step.gone if self.present is None else self.present & ~step.gone

    def closed(self, terminal: Tensor | float) -> Tensor:
        """The total with the `terminal` reward."""
        weight = self.dynamics.keep ** int(self.dynamics.game.N)
        return add_scaled(self.total, self._earned(terminal), weight)

    def _earned(self, reward: Tensor | float) -> Tensor | float:
        if self.present is None:
            return reward
        return torch.where(self.present, reward, self.total.new_zeros(()))
