"""The laws of single coordinates, from which quantiles and Lorenz curves are read."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from mfgtorch.errors import SettingError
from mfgtorch.inputs import as_numbers

_ROUNDING = 1e-12  # of a sum of shares, so that a level on the edge of an atom still falls into it
_LEAST_TOTAL = 1e-3  # of the mean of |x|. Below it, holdings and debts all but cancel


@dataclass(frozen=True, eq=False)
class Marginal:
    """The distribution functions of j coordinates, which are linear between K knots.

    At the rising `values` [..., j, K] they are `below` [..., j, K], which rises from 0 to 1. An
    atom is a value that appears twice. Autograd can follow both.
    """

    values: Tensor
    below: Tensor

    @staticmethod
    def of_atoms(values: Tensor, shares: Tensor) -> "Marginal":
        """Put the `shares` [..., j, n] on the rising `values` [..., j, n]."""
        sums = torch.nn.functional.pad(shares.cumsum(-1), (1, 0))
        below = torch.stack([sums[..., :-1], sums[..., 1:]], -1).flatten(-2)
        return Marginal(values.repeat_interleave(2, -1), below / sums[..., -1:])

    @staticmethod
    def of_particles(x: Tensor, shares: Tensor | None) -> "Marginal":
        """Return the laws of the particles `x` [C, n, d], with any `shares` [C, n, 1]."""
        values, order = x.mT.sort()
        if shares is None:
            return Marginal.of_atoms(values, x.new_ones(x.shape[-2]))
        return Marginal.of_atoms(values, shares.mT.expand_as(values).gather(-1, order))

    def quantile(self, levels: Tensor) -> Tensor:
        """Return the least values at or below which the shares `levels` [L] lie, [..., j, L]."""
        return self._quantile(levels, self._knot_before(levels))

    def lorenz(self, levels: Tensor) -> Tensor:
        """Return ∫₀ᵖ Q / ∫₀¹ Q at the `levels` p, for the quantile function Q, [..., j, L]."""
        knot = self._knot_before(levels)
        middle = (self._at(self.values, knot) + self._quantile(levels, knot)) / 2
        held = self._at(self._held, knot) + (levels - self._at(self.below, knot)) * middle
        total = self._held[..., -1:]
        positive = total > _LEAST_TOTAL * self._mean_size
        return (held / total.where(positive, 1.0)).where(positive, math.nan)

    @cached_property
    def _shape(self) -> torch.Size:
        return torch.broadcast_shapes(self.values.shape, self.below.shape)

    @cached_property
    def _held(self) -> Tensor:
        """∫ x dF up to each knot."""
        middles = (self.values[..., 1:] + self.values[..., :-1]) / 2
        return torch.nn.functional.pad((middles * self.below.diff()).cumsum(-1), (1, 0))

    @cached_property
    def _mean_size(self) -> Tensor:
        return self._held.detach().diff().abs().sum(-1, keepdim=True)

    def _knot_before(self, levels: Tensor) -> Tensor:
        """Number the knot after which the distribution function reaches each level."""
        wanted = (levels.detach() - _ROUNDING).clamp_min(_ROUNDING)
        below = self.below.detach()
        # One row for each law, also along the hidden axis of `torch.vmap`.
        after = torch.searchsorted(below, wanted + torch.zeros_like(below[..., :1]))
        return (after - 1).clamp(0, self._shape[-1] - 2).expand(*self._shape[:-1], -1)

    def _quantile(self, levels: Tensor, knot: Tensor) -> Tensor:
        start = self._at(self.below, knot)
        way = (levels - start) / (self._at(self.below, knot + 1) - start)
        low = self._at(self.values, knot)
        return low + way.clamp(0, 1) * (self._at(self.values, knot + 1) - low)

    def _at(self, table: Tensor, knot: Tensor) -> Tensor:
        return table.expand(self._shape).gather(-1, knot)


Curve = Callable[[Marginal, Tensor], Tensor]  # `Marginal.quantile` or `Marginal.lorenz`


def curves_at(curve: Curve, marginals: Sequence[Marginal], levels: Any) -> Tensor:
    """Read a `curve` of all coordinates at `levels`, a number or L of them, as [..., L, d]."""
    shares = _as_levels(levels).to(marginals[0].below)
    return torch.cat([curve(each, shares) for each in marginals], -2).mT.contiguous()


def _as_levels(levels: Any) -> Tensor:
    shares = torch.atleast_1d(as_numbers("levels", levels))
    if shares.ndim > 1:
        raise SettingError("levels", f"<shape {list(shares.shape)}>", "give a number or a flat row")
    outside = ~((shares >= 0) & (shares <= 1))
    if outside.any():
        remedy = "give shares of the agents from 0 to 1, such as 0.5 for the median"
        raise SettingError("levels", shares[outside][0].item(), remedy)
    return shares
