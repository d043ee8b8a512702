"""A value with kinks and jumps in one or two dimensions, where a table beats a fit."""

from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.policies.features import Jet
from mfgtorch.values.transition import Surface


class Tabulated(NamedTuple):
    """It stands in for a `Value`. `blur` [d] is the least variance that it is averaged over."""

    surface: Surface
    blur: Tensor

    @property
    def quadratic(self) -> bool:
        return False

    def expected(self, points: Tensor, variance: Tensor, full: bool = False) -> Jet:
        """See `Value.expected`."""
        batch, dim = points.shape[:-1], len(self.blur)
        rows = variance[None] if variance.ndim == 1 else variance.expand(*batch, -1).flatten(0, -2)
        own = torch.maximum(rows[:, :: dim + 1] if full else rows, self.blur)
        rows = torch.cat([own, rows[:, 1:2]], 1) if full else own
        x = points.flatten(0, -2)
        known = x.isfinite().all(-1) & rows.isfinite().all(-1)
        given = (part.nan_to_num(0, 0, 0).T.contiguous().cpu().numpy() for part in (x, rows))
        value, *slopes = (
            torch.from_numpy(p).to(x).movedim(-1, 0) for p in self.surface.jet(*given)
        )
        value = torch.where(known, value, torch.nan)
        return Jet(*(part.unflatten(0, batch) for part in (value, *slopes)))
