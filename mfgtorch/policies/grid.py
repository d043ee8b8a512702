"""A policy that is a table over a grid of states: what the grid solver returns."""

import itertools
import math

import torch
from torch import Tensor, nn

from mfgtorch.approximation import cubic_weights
from mfgtorch.policies.stepwise import Resizable, StepwisePolicy
from mfgtorch.spaces import FAMILIES, Family, FreeLaw, law_of


class GridPolicy(Resizable, StepwisePolicy):
    """Interpolates each step's laws between the centres of equal cells.

    Beyond the grid the mean continues linearly, and the rest stays as at the edge.
    """

    ends: Tensor  # [2, d], of the grid
    family_index: Tensor

    def lay_out(self) -> None:
        self.table = nn.Parameter(torch.zeros(0, dtype=torch.float64))
        self.register_buffer("ends", self.table.new_zeros(2, self.layout.state_dim))
        self.register_buffer("family_index", torch.tensor(0))

    def assign(self, ends: Tensor, family: Family, table: Tensor) -> None:
        """Take the laws' numbers, [N, cells along each axis, outputs]."""
        self.ends, self.table.data = ends, table.contiguous()
        self.family_index.fill_(FAMILIES.index(family))

    def stand_still(self) -> None:
        """Play standard normal free coordinates everywhere, until a solver assigns a table."""
        steps, dim, actions = self.layout.steps, self.layout.state_dim, self.layout.action_dim
        ends = self.ends.new_tensor([[0.0], [self.layout.period or 1.0]]).repeat(1, dim)
        self.assign(ends, None, ends.new_zeros(steps, *[4] * dim, 2 * actions))

    def law(self, step: int, points: Tensor) -> FreeLaw:
        table, dim = self.table[step], self.layout.action_dim
        cells, (low, high) = len(table), self.ends
        place = (points - low) * (cells / (high - low)) - 0.5
        inside = place if self.layout.period else place.clamp(1, cells - 2)
        outputs = _interpolated(table, inside)
        beyond = (place - inside).abs().amax(-1, keepdim=True)
        if beyond.any():
            stride = cells / 16 / beyond.clamp_min(1e-300)
            behind = _interpolated(table[..., :dim], inside - stride * (place - inside))
            mean = outputs[..., :dim] + (outputs[..., :dim] - behind) * (beyond * 16 / cells)
            outputs = torch.cat([mean, outputs[..., dim:]], -1)
        return law_of(outputs, dim, FAMILIES[int(self.family_index)])


def _interpolated(table: Tensor, place: Tensor) -> Tensor:
    """Interpolate `table` at `place` [..., d], in cells. Its axes wrap around."""
    left = place.detach().nan_to_num().floor()
    weights, taps = cubic_weights(place - left), []
    for axis in range(place.shape[-1]):
        cell = left[..., axis].long()
        taps.append(
            [((cell + i) % len(table), w[..., axis, None]) for i, w in enumerate(weights, -1)]
        )
    total = place.new_zeros(())
    for corner in itertools.product(*taps):
        index, shares = zip(*corner, strict=True)
        total = total + math.prod(shares) * table[index]
    return total
