"""Models of a value function, which can be averaged over one step's Gaussian noise."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from mfgtorch.approximation.basis import Basis, Jet
from mfgtorch.approximation.exponential import Exponential


class ValueModel(Protocol):
    """What a Bellman backup needs of the next step's value V."""

    @property
    def quadratic(self) -> bool:
        """Whether V is exactly a quadratic."""

    def expected(self, points: Tensor, variance: Tensor, full: bool = False) -> Jet[Tensor]:
        """Return E V(`points` + √`variance` z), with its derivatives by the d state coordinates.

        `points` is [..., D], and `variance` is [d] or broadcasts against [..., d]. If `full`, it
        is a covariance, with d² entries.
        """


class FittedValue(NamedTuple):
    """A value function that is a weighted sum of the features of a basis, and any `exponential`.

    Unless it is a quadratic, it is averaged over at least the variance `blur` [d]. That keeps a
    jump in a coordinate without noise wide enough for the features to follow.
    """

    basis: Basis
    weights: Tensor  # [size]
    blur: Tensor
    trusted: float = 0.95  # the share of the samples' box in which the fit is not capped
    exponential: Exponential | None = None

    @property
    def quadratic(self) -> bool:
        return self.basis.quadratic and self.exponential is None

    def scaled(self, factor: float) -> "FittedValue":
        """Multiply V by a number."""
        growth = self.exponential and self.exponential._replace(
            weight=factor * self.exponential.weight
        )
        return self._replace(weights=factor * self.weights, exponential=growth)

    def at(self, points: Tensor) -> Tensor:
        """Evaluate V itself, [..., D] → [...], up to the very edge of the samples."""
        none = torch.zeros_like(self.blur)
        return self._replace(blur=none, trusted=1.0).expected(points, none).value

    def expected(self, points: Tensor, variance: Tensor, full: bool = False) -> Jet[Tensor]:
        basis, batch, dim = self.basis, points.shape[:-1], len(self.blur)
        scale, exact = basis.scale[:dim], basis.quadratic
        least = torch.zeros_like(self.blur) if exact else self.blur
        rows = variance[None] if variance.ndim == 1 else variance.expand(*batch, -1).flatten(0, -2)
        if full and not exact and not rows[:, torch.eye(dim).flatten() == 0].any():
            rows, full = rows[:, :: dim + 1], False  # independent noises are much cheaper
        if full:
            rows = rows.view(-1, dim, dim)
            lack = (least - rows.diagonal(dim1=1, dim2=2)).clamp_min(0)
            spread = (rows + torch.diag_embed(lack)) / (scale[:, None] * scale)
        else:
            spread = torch.maximum(rows, least) / scale.square()
        spread = torch.nn.functional.pad(spread, (0, points.shape[-1] - dim) * (1 + full))
        y = basis.standard(points).flatten(0, -2)
        if exact or basis.wrapped:
            value, gradient, hessian = basis.expectation(y, spread, self.weights)
        else:
            value, gradient, hessian = self._capped(y, spread, dim)
        if self.exponential:
            more = self.exponential.expectation(y, spread)
            value, gradient, hessian = value + more[0], gradient + more[1], hessian + more[2]
        return Jet(
            value.view(batch),
            (gradient[:, :dim] / scale).view(*batch, dim),
            (hessian[:, :dim, :dim] / (scale[:, None] * scale)).view(*batch, dim, dim),
        )

    def _capped(self, y: Tensor, spread: Tensor, dim: int) -> Jet[Tensor]:
        """Outside the samples' box, gain no more on its edge than the concave part of the trend.

        A best response seeks out any overestimate there, and each earlier step would add to it.
        """
        basis, count = self.basis, len(y)
        edge = torch.cat([y[:, :dim].clamp(*(self.trusted * basis.box[:, :dim])), y[:, dim:]], 1)
        rows = (edge != y).any(1).nonzero()[:, 0]
        if not len(rows):
            return basis.expectation(y, spread, self.weights)
        edge, far = edge[rows], y[rows]
        spread = spread if len(spread) == 1 else torch.cat([spread, spread[rows]])
        both = basis.expectation(torch.cat([y, edge]), spread, self.weights)
        value, gradient, hessian = (part[count:] for part in both)
        slope, curvature = basis.trend(self.weights)
        curvatures, axes = torch.linalg.eigh(curvature.nan_to_num())
        curvature = (axes * curvatures.clamp_max(0)) @ axes.T
        free = (edge == far).to(y)
        cap = Jet(
            value + ((far - edge) * (slope + 0.5 * (far + edge) @ curvature)).sum(-1),
            slope + far @ curvature + free * (gradient - slope - edge @ curvature),
            curvature + free[:, :, None] * free[:, None] * (hessian - curvature),
        )
        lower = cap.value < both.value[rows]
        capped, pairs = (rows[lower],), zip(both, cap, strict=True)
        return Jet(*(whole[:count].index_put(capped, part[lower]) for whole, part in pairs))
