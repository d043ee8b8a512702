"""Each cell's window of evenly spaced actions, which moves and scales until it holds the law.

So neither the action's units nor the temperature matter.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from mfgtorch.approximation import cartesian
from mfgtorch.arrays import Array, Mask
from mfgtorch.solvers.grid.tuning import TUNING


@cache
def unit_nodes(nodes: int, dim: int) -> Array:
    """Return the nodes of the unit window, [dim, nodes^dim]."""
    return cartesian([np.linspace(0, 1, nodes)] * dim)


class Refit(NamedTuple):
    """Better windows, [k, n], and what was wrong with the old ones, [n]."""

    low: Array
    high: Array
    fits: Mask  # they were right already
    blind: Mask  # they missed the law's peak or its shape

    @staticmethod
    def of(logits: Array, low: Array, high: Array, nodes: int) -> "Refit":
        """Refit the windows from `low` to `high`, given the `logits` [nodes^k, n] in them."""
        dim, last, cells = len(low), nodes - 1, np.arange(logits.shape[1])
        box = logits.reshape(*[nodes] * dim, -1)
        profiles = box[None] if dim == 1 else np.stack([box.max(1), box.max(0)])
        # Each end is treated as a lower end. For a normal law the depth is linear in the action.
        depth = np.sqrt(-2 * np.concatenate([profiles, profiles[:, ::-1]]))
        live, edge, rows = depth < TUNING.depth, depth[:, 0], np.arange(2 * dim)[:, None]
        first = live.argmax(1)
        inner = first.clip(1, last)
        outer, near = depth[rows, inner - 1, cells], depth[rows, inner, cells]
        shift = inner - np.abs(TUNING.depth - near) / np.maximum(outer - near, 1e-9)
        narrow = np.tile(last - first[:dim] - first[dim:] < 3, (2, 1))
        shift = np.where(narrow & (first > 0), first - 1, np.maximum(shift, -2 * last)) / last
        shift[edge == 0] = -2
        span = high - low
        tiny = (span < 1e-11 * np.abs([low, high]).max(0)).any(0)  # rounding allows no narrower one
        fits = ((edge > TUNING.shallowest) & (shift < TUNING.loosest)).all(0)
        fits |= ~live.any((0, 1)) | (tiny & (edge > 0).all(0))
        blind = (narrow | (edge == 0)).any(0)
        return Refit(low + span * shift[:dim], high - span * shift[dim:], fits, blind)
