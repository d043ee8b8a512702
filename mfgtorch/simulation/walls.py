"""What happens where a step ends: a circle wraps, a wall mirrors or absorbs, an exit lets out."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.games.traits import box_of, defines, leaving
from mfgtorch.population import Crowd
from mfgtorch.simulation.calls import Calls


class Arrival(NamedTuple):
    """The next states, who has left, and what those are paid. Theirs are mere placeholders."""

    x: Tensor
    gone: Tensor | None = None  # [...]; None if nobody can leave
    reward: Tensor | float = 0.0


class Walls:
    """The state space of the game behind `calls`."""

    def __init__(self, calls: Calls) -> None:
        self.calls, game = calls, calls.game
        self.box, self.period = box_of(game, "state_bounds"), game.period
        self.absorbing = self.box is not None and game.boundary == "absorb"
        self.doors, self.leaky = defines(game, "exits"), leaving(game) is not None
        self.present = self.leaky or self.box is not None

    def wrap(self, x: Tensor) -> Tensor:
        """Periodic states, back in [0, period)."""
        return x if self.period is None else torch.remainder(x, self.period)

    def arrive(self, t: Tensor, landing: Tensor, crowd: Crowd, paid: bool = True) -> Arrival:
        """For steps that began in `crowd`, and end at `landing` at the time `t`."""
        landing = self.wrap(landing)
        if not self.leaky:
            return Arrival(self.mirrored(landing))
        gone = torch.zeros_like(landing[..., 0], dtype=torch.bool)
        if self.box and self.absorbing:
            gone = ~self.box.holds(landing)
        if self.doors:
            gone = gone | self.calls("exits", t, landing, None, crowd)
        reward: Tensor | float = 0.0
        if paid and defines(self.calls.game, "exit_reward") and gone.any():
            # It need only be defined where agents leave.
            first = landing[gone][0]
            places = torch.where(gone[..., None], landing, first)
            found = self.calls("exit_reward", t, places, None, crowd)
            reward = torch.where(gone, torch.as_tensor(found, dtype=first.dtype).to(first), 0.0)
        return Arrival(self.mirrored(landing), gone, reward)

    def mirrored(self, x: Tensor) -> Tensor:
        """`x`, folded at the walls as often as it takes."""
        if self.box is None:
            return x
        columns = zip(x.unbind(-1), *self.box, strict=True)
        return torch.stack([_folded(*column) for column in columns], -1)


def _folded(x: Tensor, low: float, high: float) -> Tensor:
    if math.isfinite(length := high - low):
        folded = (high - ((x - low) % (2 * length) - length).abs()).clamp(low, high)
        return torch.where((x < low) | (x > high), folded, x)
    if math.isfinite(low):
        return torch.where(x < low, 2 * low - x, x)
    return torch.where(x > high, 2 * high - x, x) if math.isfinite(high) else x
