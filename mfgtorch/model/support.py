"""Where a game's agents can be, as far as its functions show it without any declaration."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from mfgtorch.spaces import Box

_SHARE = 0.6  # of the outermost agent's distance from an edge, which no sample or cell comes within


@dataclass(frozen=True)
class Support:
    """The few `levels` that some coordinates take, and the `edges` at which the game is singular.

    Both are in the state space's chart. Wealth under a logarithm has an edge at 0, for one.
    """

    levels: dict[int, tuple[float, ...]] = field(default_factory=dict)
    edges: Box | None = None

    def snap(self, y: Tensor) -> Tensor:
        """Move the points `y` [..., d] to the nearest levels."""
        y = y.clone() if self.levels else y
        for axis, levels in self.levels.items():
            values = y.new_tensor(levels)
            middles = (values[1:] + values[:-1]) / 2
            y[..., axis] = values[torch.bucketize(y[..., axis].contiguous(), middles)]
        return y

    def beyond(self, y: Tensor) -> Tensor:
        """Mark the coordinates of the points `y` [..., d] that have reached or passed an edge."""
        if self.edges is None:
            return torch.zeros_like(y, dtype=torch.bool)
        return (y <= y.new_tensor(self.edges.low)) | (y >= y.new_tensor(self.edges.high))

    def range(self, least: Tensor, most: Tensor) -> tuple[Tensor, Tensor]:
        """Return how far to look beyond agents who lie between `least` and `most`, [..., d].

        An edge that agents have passed is no limit.
        """
        if self.edges is None:
            return torch.full_like(least, -torch.inf), torch.full_like(most, torch.inf)
        low, high = (least.new_tensor(ends) for ends in self.edges)
        return (
            torch.where(least > low, _SHARE * least + (1 - _SHARE) * low, -torch.inf),
            torch.where(most < high, _SHARE * most + (1 - _SHARE) * high, torch.inf),
        )
