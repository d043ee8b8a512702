"""Functions of the state whose averages under Gaussian noise are known in closed form.

They are all quadratics, which make linear-quadratic games exact; splines along some directions; and
radial basis functions. Points are standardised first, so nothing depends on units.
"""

import math
from collections.abc import Iterator
from typing import Generic, NamedTuple

import torch
from torch import Tensor

from mfgtorch.approximation.radial import rbf_correlated_expectation, rbf_expectation, rbf_values
from mfgtorch.approximation.splines import Ridges, pieces_of
from mfgtorch.spaces import TURN, StateSpace, Values

_BLOCK = 2**15  # entries of one intermediate tensor, so that it stays in the processor's cache


class Jet(NamedTuple, Generic[Values]):
    """A function's value, gradient and Hessian at some points."""

    value: Values
    gradient: Values
    hessian: Values


class Basis(NamedTuple):
    """A set of features in D dimensions. All but the first two fields are in standard units.

    The first `wrapped` coordinates are periodic: quadratics leave them out, and the ridges then
    run along them.
    """

    centre: Tensor  # [D]
    scale: Tensor  # [D]
    box: Tensor  # [2, D - wrapped], the least and the most that the samples had
    directions: Tensor  # [D, J], of length 1
    knots: Tensor
    pieces: Tensor
    rbfs: Tensor

    @staticmethod
    def quadratics(centre: Tensor, scale: Tensor, wrapped: int) -> "Basis":
        """Return the basis that has the quadratics alone."""
        dim, unit = len(centre), torch.ones_like(centre[wrapped:])
        empty = (
            centre.new_zeros(shape) for shape in ((dim, 0), (0, 4), (0, 5, 4, 4), (dim + 1, 0))
        )
        return Basis(centre, scale, torch.stack([-unit, unit]), *empty)

    @staticmethod
    def on(space: StateSpace, centre: Tensor, scale: Tensor, dim: int) -> "Basis":
        """Return the quadratics for points whose first `dim` coordinates lie in `space`."""
        if space.period:
            centre, scale = centre.clone(), scale.clone()
            centre[:dim], scale[:dim] = 0, space.period / TURN
        return Basis.quadratics(centre, scale, dim if space.period else 0)

    def covering(self, points: Tensor) -> "Basis":
        """Set `box` to the range of the `points` [n, D], and to at least one unit each way."""
        y = self.standard(points)[:, self.wrapped :]
        return self._replace(box=torch.stack([y.amin(0).clamp_max(-1), y.amax(0).clamp_min(1)]))

    def with_ridges(self, directions: Tensor, knots: Tensor) -> "Basis":
        """Replace the ridges by those along `directions`, with these `knots`."""
        pieces = pieces_of(knots, self.wrapped > 0)
        return self._replace(directions=directions, knots=knots.contiguous(), pieces=pieces)

    @property
    def wrapped(self) -> int:
        return len(self.centre) - self.box.shape[1]

    @property
    def ridges(self) -> Ridges:
        return Ridges(self.knots, self.pieces, self.wrapped > 0)

    @property
    def sizes(self) -> list[int]:
        """The numbers of quadratics, splines and radial functions, which come in this order."""
        return [math.comb(self.box.shape[1] + 2, 2), self.ridges.size, self.rbfs.shape[1]]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def quadratic(self) -> bool:
        """Whether the basis has nothing but quadratics."""
        return not (len(self.knots) or self.rbfs.shape[1])

    def standard(self, points: Tensor) -> Tensor:
        return (points - self.centre) / self.scale

    def features(self, y: Tensor) -> Tensor:
        """Evaluate every feature at the standardised points `y`, [n, D] → [n, size]."""
        groups = [self._monomials(y)]
        if len(self.knots):
            groups.append(self.ridges.features(y @ self.directions))
        if self.rbfs.shape[1]:
            blocks = _blocks(y, self.rbfs.numel())
            groups.append(torch.cat([rbf_values(self.rbfs, self.wrapped, b) for b in blocks]))
        return torch.cat(groups, -1)

    def combine(self, y: Tensor, weights: Tensor) -> Tensor:
        """Compute `features(y) @ weights`, without holding all the features."""
        polynomial, splines, radial = weights.split(self.sizes)
        total = torch.cat([self._monomials(b) @ polynomial for b in _blocks(y, len(polynomial))])
        if len(splines):
            total = total + self.ridges.combine(y @ self.directions, splines)
        if len(radial):
            blocks = _blocks(y, len(radial) * (1 + self.wrapped))
            total = total + torch.cat(
                [rbf_values(self.rbfs, self.wrapped, b) @ radial for b in blocks]
            )
        return total

    def excess(self, y: Tensor) -> Tensor:
        """Return the factor [n, 1], at least 1, by which `y` lies beyond the samples."""
        if not self.box.shape[1]:
            return torch.ones_like(y[:, :1])
        places, (low, high) = y[:, self.wrapped :], self.box
        if len(self.knots) and not self.wrapped:
            places = torch.cat([places, y @ self.directions], 1)
            low = torch.cat([low, self.knots[:, 0].clamp_max(-1)])
            high = torch.cat([high, self.knots[:, -1].clamp_min(1)])
        return torch.maximum(places / low, places / high).amax(1, keepdim=True).clamp_min(1)

    def expectation(self, y: Tensor, variance: Tensor, weights: Tensor) -> Jet[Tensor]:
        """Return E f(y + √`variance` z), where `variance` is [n or 1, D] or [n or 1, D, D].

        f is `features` @ `weights`, except that beyond its knots a ridge never rises.
        """
        polynomial, splines, radial = weights.split(self.sizes)
        jets = [self._quadratic(y, variance, polynomial)]
        if len(splines):
            jets.append(self._ridge_jet(y, variance, splines, jets[0].hessian[0]))
        if len(radial):
            expectation = rbf_expectation if variance.ndim == 2 else rbf_correlated_expectation
            parts = [
                expectation(self.rbfs, self.wrapped, *block, radial)
                for block in _paired_blocks(y, variance, self.rbfs.numel())
            ]
            jets.append(Jet(*map(torch.cat, zip(*parts, strict=True))))
        return Jet(*(sum(parts[1:], parts[0]) for parts in zip(*jets, strict=True)))

    def trend(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradient [D] and Hessian [D, D] of the quadratics' part, at the centre."""
        dim, free = len(self.centre), self.box.shape[1]
        slope, half = weights.new_zeros(dim), weights.new_zeros(dim, dim)
        rows, columns = torch.triu_indices(free, free, device=weights.device) + self.wrapped
        slope[self.wrapped :] = weights[1 : 1 + free]
        half[rows, columns] = weights[1 + free : self.sizes[0]]
        return slope, half + half.T

    def _monomials(self, y: Tensor) -> Tensor:
        free = y[:, self.wrapped :]
        products = [free[:, axis:] * free[:, axis, None] for axis in range(free.shape[1])]
        return torch.cat([torch.ones_like(y[:, :1]), free, *products], -1)

    def _quadratic(self, y: Tensor, variance: Tensor, weights: Tensor) -> Jet[Tensor]:
        slope, hessian = self.trend(weights)
        rise = y @ hessian
        entries = hessian.diagonal() if variance.ndim == 2 else hessian.flatten()
        value = weights[0] + (y * (slope + 0.5 * rise)).sum(-1)
        value = value + 0.5 * variance.flatten(1) @ entries
        return Jet(value, slope + rise, hessian.expand(len(y), -1, -1))

    def _ridge_jet(
        self, y: Tensor, variance: Tensor, weights: Tensor, hessian: Tensor
    ) -> Jet[Tensor]:
        ridges, axes = self.ridges, self.directions
        t, table = y @ axes, ridges.polynomials(weights[:, None])[..., 0]
        if variance.ndim == 2:
            spread = variance @ axes.square()
        else:
            spread = (axes * (variance @ axes)).sum(1).clamp_min(0)
        parts = [
            ridges.expectation(*b, table) for b in _paired_blocks(t, spread, self.knots.numel())
        ]
        value, slope, curvature = map(torch.cat, zip(*parts, strict=True))
        if not self.wrapped:
            rise = ridges.outward_rise(t, spread, table, (axes * (hessian @ axes)).sum(0))
            value, slope, curvature = value - rise[0], slope - rise[1], curvature - rise[2]
        outer = (axes[:, None] * axes).flatten(0, 1).T
        return Jet(
            value.sum(-1), slope @ axes.T, (curvature @ outer).unflatten(-1, (len(axes), -1))
        )


def _blocks(rows: Tensor, entries: int) -> tuple[Tensor, ...]:
    """Split `rows` so that intermediate tensors, of `entries` for each row, fit in the cache."""
    return rows.split(max(128, _BLOCK // entries))


def _paired_blocks(rows: Tensor, variance: Tensor, entries: int) -> Iterator[tuple[Tensor, Tensor]]:
    blocks = _blocks(rows, entries)
    spreads = _blocks(variance, entries) if len(variance) > 1 else [variance] * len(blocks)
    return zip(blocks, spreads, strict=True)
