"""The discounted total of each agent's rewards, up to its leaving."""

import torch
from torch import Tensor

from mfgtorch.model import Model, Step


class Payoff:
    """Adds rewards to `total`, [...]. `present` marks those still in the game, if any have left."""

    def __init__(self, model: Model, total: Tensor) -> None:
        self.model, self.total = model, total
        self.present: Tensor | None = None

    def add(self, t: Tensor, step: Step, bonus: Tensor) -> None:
        """Add the reward of the `step` that began at the time `t`, and its entropy `bonus`."""
        rate = self.model.discount_rate
        for reward in (step.reward, bonus):
            reward = reward * torch.exp(-rate * t) if rate else reward
            self.total = torch.add(self.total, self._earned(reward), alpha=self.model.delta)
        if step.gone is not None:
            self.present = ~step.gone if self.present is None else self.present & ~step.gone

    def final(self, terminal: Tensor | float) -> Tensor:
        """Return the total with the `terminal` reward."""
        weight = self.model.discount_factor**self.model.steps
        return torch.add(self.total, self._earned(terminal), alpha=weight)

    def _earned(self, reward: Tensor | float) -> Tensor | float:
        if self.present is None:
            return reward
        return torch.where(self.present, reward, self.total.new_zeros(()))
