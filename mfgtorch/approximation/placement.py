"""Where to put knots and radial functions, given samples and how much each one matters."""

import torch
from torch import Tensor

from mfgtorch.approximation.splines import Ridges
from mfgtorch.spaces import TURN

_OVERLAP = 1.1  # a radial function's width over its distance from its neighbours
_FEWEST = 3  # samples for each piece of a spline, and for each dimension within that width
_WORTHY = 0.25  # the share of the worst piece's misfit from which another is split too
_LLOYD_STEPS = 4


def spread_knots(places: Tensor, count: int, periodic: bool) -> Tensor:
    """Place knots [J, `count`] half-way between even spacing and quantiles of `places`."""
    places = (places % TURN if periodic else places).T.sort().values
    offset = places - places[:, :1]
    length = torch.full_like(offset[:, -1:], TURN) if periodic else offset[:, -1:].clamp_min(1e-9)
    # A crowd that stands on one point needs no more knots than a single sample there.
    ranks = (offset.diff(prepend=offset[:, :1]) > 1e-9 * length).cumsum(1).to(places)
    shares = 0.5 * (ranks / ranks[:, -1:].clamp_min(1) + offset / length)
    levels = torch.linspace(0, 1, count, dtype=torch.float64).to(places).repeat(len(places), 1)
    index = torch.searchsorted(shares.contiguous(), levels).clamp_max(places.shape[1] - 1)
    # Sparse samples in the tails must not leave a piece empty.
    steps = torch.arange(count, device=places.device) * min(_FEWEST, places.shape[1] // count)
    index = (index - steps).clamp_max(places.shape[1] - 1 - steps[-1]).cummax(1).values + steps
    knots = places.gather(1, index)
    knots[:, -1:] = places[:, :1] + length
    return _distinct(knots)


def _distinct(knots: Tensor) -> Tensor:
    """Separate knots that coincide, as samples can."""
    even = torch.linspace(0, 1, knots.shape[1], dtype=torch.float64).to(knots)
    even = even * (knots[:, -1:] - knots[:, :1]).clamp_min(1e-3) + knots[:, :1]
    return torch.lerp(knots, even, 1e-4)


def split_knots(ridges: Ridges, places: Tensor, misfit: Tensor, count: int) -> Tensor:
    """Add up to `count` knots to each ridge, where the samples' `misfit` is largest."""
    piece, offset = ridges.locate(places)

    def totals(values: Tensor) -> Tensor:
        sums = values.new_zeros(ridges.pieces.shape[:2].numel())
        sums.index_add_(0, piece.flatten(), values.expand_as(offset).flatten())
        return sums.view(len(ridges.knots), -1)[:, 1:-1]

    counts, lengths = totals(torch.ones_like(offset)), ridges.knots.diff()
    middle = (totals(offset) / counts.clamp_min(1)).clamp(0.25 * lengths, 0.75 * lengths)
    roomy = (counts >= 2 * _FEWEST * len(ridges.knots)) & (lengths > 1e-4)
    scores = torch.where(roomy, totals(misfit[:, None]), -1.0)
    # At a jump, a few pieces split again and again do more than many split once.
    worthy = (scores > _WORTHY * scores.amax(1, keepdim=True).clamp_min(0)).sum(1)
    worst = scores.topk(min(count, int(roomy.sum(1).min()), int(worthy.max()))).indices
    more = (ridges.knots[:, :-1] + middle).gather(1, worst)
    return torch.cat([ridges.knots, more], 1).sort().values


def place_rbfs(y: Tensor, mass: Tensor, count: int, wrapped: int) -> Tensor:
    """Place radial functions [D + 1, count] by k-means on the samples `y`, [n, D]."""

    def gaps(first: Tensor, second: Tensor) -> Tensor:
        gap = first - second
        gap[..., :wrapped] -= TURN * (gap[..., :wrapped] / TURN).round()
        return gap

    def distances(first: Tensor, second: Tensor) -> Tensor:
        if not wrapped:
            return torch.cdist(first, second)
        return torch.cat([gaps(rows[:, None], second).norm(dim=-1) for rows in first.split(256)])

    levels = (torch.arange(count).to(y) + 0.5) / count
    chosen = torch.searchsorted(mass.cumsum(0) / mass.sum(), levels).clamp_max(len(y) - 1)
    centres = y[chosen.unique()]
    for _ in range(_LLOYD_STEPS):
        owner = distances(y, centres).argmin(1)
        pull = torch.zeros_like(centres).index_add(
            0, owner, mass[:, None] * gaps(y, centres[owner])
        )
        counts = torch.zeros_like(centres[:, 0]).index_add(0, owner, mass)
        centres = centres + pull / counts.clamp_min(1e-300)[:, None]
    near = min(len(centres) - 1, y.shape[1] + 1)
    spacing = distances(centres, centres).topk(near + 1, largest=False).values.sum(1) / max(near, 1)
    support = distances(centres, y).kthvalue(min(len(y), _FEWEST * y.shape[1])).values
    widths = torch.maximum(_OVERLAP * spacing, support).clamp_min(1e-4)
    if wrapped:
        widths = widths.clamp_max(TURN / 5)
    return torch.cat([centres.T, widths[None]])
