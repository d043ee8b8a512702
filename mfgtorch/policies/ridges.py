"""Ridges: cubic splines, each a function of the distance along one direction."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import BSpline
from torch import Tensor

TURN = 2 * math.pi  # the period of a periodic coordinate, in standard units
_FAR = 12.0  # standard deviations beyond which a knot is not felt


def pieces_of(knots: Tensor, periodic: bool) -> Tensor:
    """The B-splines on `knots` [J, K] as polynomials: [J, K + 1 pieces, 4 powers, 4 splines].

    The first and the last piece lie outside the knots, where each spline goes on as a quadratic.
    """
    found = []
    for row in knots.cpu().numpy():
        count = len(row)
        ends = (row[-4:-1] - TURN, row[1:4] + TURN) if periodic else (row[[0] * 3], row[[-1] * 3])
        # At most four consecutive splines are active, so every fourth can share a column.
        spline = BSpline(
            np.concatenate([ends[0], row, ends[1]]), np.eye(4)[np.arange(count + 2) % 4], 3
        )
        table = np.stack([spline(row, nu=power) / math.factorial(power) for power in range(4)], 1)
        columns = (np.minimum(np.arange(count), count - 2)[:, None] + np.arange(4)) % 4
        table = np.take_along_axis(table, columns[:, None], 2)[[0, *range(count)]]
        table[[0, -1], 3] = 0
        found.append(table)
    return torch.from_numpy(np.array(found).reshape(len(knots), knots.shape[1] + 1, 4, 4)).to(knots)


class Ridges(NamedTuple):
    """J splines with K knots each. A periodic one's last knot is its first plus a `TURN`."""

    knots: Tensor  # [J, K]
    pieces: Tensor
    periodic: bool

    @property
    def each(self) -> int:
        """The number of B-splines along one direction."""
        return self.knots.shape[1] + (-1 if self.periodic else 2)

    @property
    def size(self) -> int:
        return len(self.knots) * self.each

    def locate(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The piece that holds each of the places `t` [n, J], over all J, and the way into it."""
        knots, count = self.knots, self.knots.shape[1]
        if self.periodic:
            t = knots[:, 0] + (t - knots[:, 0]) % TURN
        piece = torch.searchsorted(knots, t.detach().T.contiguous(), right=True).T
        if self.periodic:
            piece = piece.clamp(1, count - 1)
        piece = piece + torch.arange(len(knots), device=t.device) * (count + 1)
        return piece, t - torch.cat([knots[:, :1], knots], 1).take(piece)

    def features(self, t: Tensor) -> Tensor:
        """Every B-spline, [n, J] → [n, size]."""
        piece, way = self.locate(t)
        values = _cubic(self.pieces.flatten(0, 1)[piece], way[..., None])
        columns = self._windows().flatten(0, 1)[piece]
        return t.new_zeros(len(t), self.size).scatter_(1, columns.flatten(1), values.flatten(1))

    def combine(self, t: Tensor, weights: Tensor) -> Tensor:
        """`features(t) @ weights`, at a cost that does not grow with the knots."""
        piece, way = self.locate(t)
        square = way.square()
        powers = torch.stack([torch.ones_like(way), way, square, square * way], -1).flatten(1)
        rows = (4 * piece[..., None] + torch.arange(4, device=t.device)).flatten(1)
        table = self.polynomials(weights).flatten(0, 2)
        if powers.requires_grad and not table.requires_grad:
            table.requires_grad_()  # torch 2.5 cannot differentiate by the powers alone
        return torch.nn.functional.embedding_bag(rows, table, per_sample_weights=powers, mode="sum")

    def polynomials(self, weights: Tensor) -> Tensor:
        """The coefficients [J, K + 1, 4, outputs] of each piece, for `weights` [size, outputs]."""
        return self.pieces @ weights[self._windows()]

    def roughness(self) -> Tensor:
        """Rows [pieces, size] that give each piece's cubic term over its length."""
        terms = self.pieces[:, 1:-1, 3] * self.knots.diff()[..., None] ** 3
        rows = terms.new_zeros(terms.shape[:2].numel(), self.size)
        return rows.scatter_(1, self._windows()[:, 1:-1].flatten(0, 1), terms.flatten(0, 1))

    def smoothed(self, t: Tensor, variance: Tensor, table: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """E g(t + √`variance` z) with its two derivatives, each [n, J], from the `polynomials`.

        That is the average of the local cubic, plus a term for each knot that the noise can cross.
        """
        piece, way = self.locate(t)
        a, b, c, d = table.flatten(0, 1)[piece].unbind(-1)
        variance = variance.clamp_max(TURN**2) if self.periodic else variance
        half = c + 3 * d * way
        value = a + way * (b + way * (c + way * d)) + variance * half
        slope = b + way * (c + half) + 3 * variance * d
        sd, knots, jumps = variance.sqrt(), self.knots, table[..., 3].diff()
        widest = float(sd.max())
        if not widest > 0:
            return value, slope, 2 * half
        if self.periodic:
            t, laps = knots[:, 0] + (t - knots[:, 0]) % TURN, math.ceil(8 * widest / TURN)
            knots, jumps = knots[:, :-1], table[:, 1:-1, 3] - table[:, 1:-1, 3].roll(1, 1)
            if 16 * widest > TURN:
                knots = torch.cat([knots + lap * TURN for lap in range(-laps, laps + 1)], 1)
                jumps = jumps.repeat(1, 2 * laps + 1)
        gap = t[..., None] - knots
        if self.periodic and 16 * widest <= TURN:
            gap -= TURN * (gap / TURN).round()
        # Each eᵢ is E (z - far)₊ⁱ.
        far = (gap.abs() / sd.clamp_min(1e-30)[..., None]).clamp_max_(_FAR)
        e0 = torch.special.erfc(far * math.sqrt(0.5)).mul_(0.5)
        e1 = far.square().mul_(-0.5).sub_(0.5 * math.log(TURN)).exp_().addcmul_(far, e0, value=-1)
        e2 = e0.addcmul_(far, e1, value=-1)
        e3 = (2 * e1).addcmul_(far, e2, value=-1)
        e1, e2, e3 = (e.mul_(jumps).sum(-1) for e in (e1, e2.copysign_(gap), e3))
        return value + sd * variance * e3, slope - 3 * variance * e2, 2 * half + 6 * sd * e1

    def walls(
        self, t: Tensor, variance: Tensor, table: Tensor, trend: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The same for all that would make a ridge rise beyond its knots, where nothing is known.

        That includes any upward curvature `trend` [J] that other features have along it.
        """
        sides, ends = t.new_tensor([-1, 1]), table[:, [0, -1]]
        rise = (sides * ends[..., 1]).clamp_min(0)
        curve = (ends[..., 2] + 0.5 * trend.clamp_min(0)[:, None]).clamp_min(0)
        past = sides * (t[..., None] - self.knots[:, [0, -1]])
        sd = variance.sqrt().clamp_min(1e-30)[..., None]
        z = (past / sd).clamp(-_FAR, _FAR)
        mass, height = torch.special.ndtr(z), (-0.5 * z.square()).exp() / math.sqrt(TURN)
        first = past * mass + sd * height
        return (
            (rise * first + curve * (past * first + sd.square() * mass)).sum(-1),
            (sides * (rise * mass + 2 * curve * first)).sum(-1),
            (rise * height * (z.abs() < _FAR) / sd + 2 * curve * mass).sum(-1),
        )

    def _windows(self) -> Tensor:
        """The four B-splines that are active on each piece, [J, K + 1, 4]."""
        (ridges, count), device = self.knots.shape, self.knots.device
        first = torch.arange(-1, count, device=device).clamp(0, count - 2)
        windows = (first[:, None] + torch.arange(4, device=device)) % self.each
        return windows + self.each * torch.arange(ridges, device=device)[:, None, None]


def _cubic(coefficients: Tensor, way: Tensor) -> Tensor:
    a, b, c, d = coefficients.unbind(-2)
    return torch.addcmul(a, way, torch.addcmul(b, way, torch.addcmul(c, way, d)))
