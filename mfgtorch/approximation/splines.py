"""Cubic splines: ridge functions of the distance along one direction, and functions of time."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import BSpline
from torch import Tensor

from mfgtorch.spaces import TURN

_FAR = 12.0  # standard deviations beyond which a knot is not felt


def pieces_of(knots: Tensor, periodic: bool) -> Tensor:
    """Expand the B-splines on `knots` [J, K] as [J, K + 1 pieces, 4 powers, 4 splines].

    The first and the last piece lie outside the knots, where each spline goes on as a quadratic.
    """
    tables = []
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
        tables.append(table)
    pieces = np.array(tables).reshape(len(knots), knots.shape[1] + 1, 4, 4)
    return torch.from_numpy(pieces).to(knots)


class Ridges(NamedTuple):
    """J splines with K knots each. A periodic one's last knot is its first plus a `TURN`."""

    knots: Tensor  # [J, K]
    pieces: Tensor
    periodic: bool

    @property
    def splines_each(self) -> int:
        """The number of B-splines along one direction."""
        return self.knots.shape[1] + (-1 if self.periodic else 2)

    @property
    def size(self) -> int:
        return len(self.knots) * self.splines_each

    def locate(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """Find the piece that holds each of the places `t` [n, J], and the offset into it."""
        knots, count = self.knots, self.knots.shape[1]
        if self.periodic:
            t = knots[:, 0] + (t - knots[:, 0]) % TURN
        piece = torch.searchsorted(knots, t.detach().T.contiguous(), right=True).T
        if self.periodic:
            piece = piece.clamp(1, count - 1)
        piece = piece + torch.arange(len(knots), device=t.device) * (count + 1)
        return piece, t - torch.cat([knots[:, :1], knots], 1).take(piece)

    def features(self, t: Tensor) -> Tensor:
        """Evaluate every B-spline, [n, J] → [n, size]."""
        piece, offset = self.locate(t)
        values = _cubic(self.pieces.flatten(0, 1)[piece], offset[..., None])
        columns = self._windows().flatten(0, 1)[piece]
        return t.new_zeros(len(t), self.size).scatter_(1, columns.flatten(1), values.flatten(1))

    def combine(self, t: Tensor, weights: Tensor) -> Tensor:
        """Compute `features(t) @ weights`, at a cost that does not grow with the knots."""
        piece, offset = self.locate(t)
        square = offset.square()
        powers = torch.stack(
            [torch.ones_like(offset), offset, square, square * offset], -1
        ).flatten(1)
        rows = (4 * piece[..., None] + torch.arange(4, device=t.device)).flatten(1)
        table = self.polynomials(weights).flatten(0, 2)
        if powers.requires_grad and not table.requires_grad:
            table.requires_grad_()  # torch 2.5 cannot differentiate by the powers alone
        return torch.nn.functional.embedding_bag(rows, table, per_sample_weights=powers, mode="sum")

    def polynomials(self, weights: Tensor) -> Tensor:
        """Return each piece's coefficients [J, K + 1, 4, outputs] under `weights`."""
        return self.pieces @ weights[self._windows()]

    def roughness(self) -> Tensor:
        """Return rows [pieces, size] that give each piece's cubic term over its length."""
        terms = self.pieces[:, 1:-1, 3] * self.knots.diff()[..., None] ** 3
        rows = terms.new_zeros(terms.shape[:2].numel(), self.size)
        return rows.scatter_(1, self._windows()[:, 1:-1].flatten(0, 1), terms.flatten(0, 1))

    def expectation(
        self, t: Tensor, variance: Tensor, table: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return E g(t + √`variance` z) and two derivatives, each [n, J], from the `polynomials`.

        That is the average of the local cubic, plus a term for each knot that the noise can cross.
        """
        piece, offset = self.locate(t)
        a, b, c, d = table.flatten(0, 1)[piece].unbind(-1)
        variance = variance.clamp_max(TURN**2) if self.periodic else variance
        half = c + 3 * d * offset
        value = a + offset * (b + offset * (c + offset * d)) + variance * half
        slope = b + offset * (c + half) + 3 * variance * d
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

    def outward_rise(
        self, t: Tensor, variance: Tensor, table: Tensor, trend: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Average the part of a ridge that rises beyond its knots, where nothing is known.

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
        """Return the four B-splines that are active on each piece, [J, K + 1, 4]."""
        (ridges, count), device = self.knots.shape, self.knots.device
        first = torch.arange(-1, count, device=device).clamp(0, count - 2)
        windows = (first[:, None] + torch.arange(4, device=device)) % self.splines_each
        return windows + self.splines_each * torch.arange(ridges, device=device)[:, None, None]


def _cubic(coefficients: Tensor, offset: Tensor) -> Tensor:
    a, b, c, d = coefficients.unbind(-2)
    return torch.addcmul(a, offset, torch.addcmul(b, offset, torch.addcmul(c, offset, d)))


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _spline_basis(steps: int, knots: int) -> Tensor:
    """Return orthogonal yet local cubic splines [steps, knots], whose sum is constant.

    Orthogonality lets each coefficient take its own Newton step.
    """
    degree = min(3, knots - 1)
    edges = np.pad(np.linspace(0, 1, knots - degree + 1), degree, mode="edge")
    splines = BSpline.design_matrix(np.linspace(0, 1, steps), edges, degree).toarray()
    left, _, right = np.linalg.svd(splines, full_matrices=False)
    nearest_orthonormal = left @ right
    return torch.from_numpy(nearest_orthonormal * nearest_orthonormal.sum(0))


def over_time(coefficients: Tensor, steps: int) -> Tensor:
    """Spread coefficients [B, knots, ...] over time: [steps, B, ...]."""
    knots = coefficients.shape[1]
    if knots == steps:
        return coefficients.transpose(0, 1)
    return torch.tensordot(_spline_basis(steps, knots).to(coefficients), coefficients, ([1], [1]))
