"""A function of the state and the action, found from its gradients at some points."""

from collections.abc import Callable

import torch
from torch import Tensor

from mfgtorch.policies.features import Basis
from mfgtorch.policies.ridges import TURN
from mfgtorch.values.placement import around, spread_knots

_KNOTS, _BUMPS, _MOST_POINTS = 24, 64, 4096
_STEP = 1e-4  # of the differences, in standard units


def potential(
    period: float | None, x: Tensor, u: Tensor, by_x: Tensor, by_u: Tensor, weights: Tensor
) -> Callable[[Tensor], Tensor]:
    """χ and g [C, m, 1 + k], such that χ(x) + g(x)·u has about these gradients in each scenario.

    The points (`x`, `u`) are [C, n, ·] and their `weights` [n]. χ is found up to a constant.
    """
    if x.shape[1] > _MOST_POINTS:  # the first are a fair sample, and the last fill its gaps
        kept = torch.arange(_MOST_POINTS, device=x.device) - _MOST_POINTS // 16
        x, u, by_x, by_u, weights = (
            x[:, kept],
            u[:, kept],
            by_x[:, kept],
            by_u[:, kept],
            weights[kept],
        )
    dim, centre = x.shape[-1], 0 * x[:, :1] if period else x.mean(1, keepdim=True)
    scale = (x - centre).square().mean((0, 1)).sqrt() + 1e-9 * x.abs().max() + 1e-300
    scale = torch.full_like(scale, period / TURN) if period else scale
    y = (x - centre) / scale
    basis = _basis(y.flatten(0, 1), dim if period else 0, x.shape[1])

    def features(points: Tensor) -> Tensor:
        return basis.features(points.flatten(0, -2)).unflatten(0, points.shape[:-1])

    steps = _STEP * torch.eye(dim).to(y)
    slopes = (features(y[:, :, None] + steps) - features(y[:, :, None] - steps)) / (2 * _STEP)
    gain = _solved(features(y), by_u, weights, basis.sizes[0])
    wanted = by_x * scale - (slopes @ gain[:, None] * u[:, :, None]).sum(-1)
    each = weights.repeat_interleave(dim)
    level = _solved(slopes.flatten(1, 2), wanted.flatten(1)[..., None], each, basis.sizes[0])
    return lambda at: features((at - centre) / scale) @ torch.cat([level, gain], -1)


def _basis(y: Tensor, wrapped: int, each: int) -> Basis:
    """As many features as `each` points of one scenario can bear."""
    dim, some = y.shape[1], y[:: max(1, len(y) // _MOST_POINTS)]
    basis = Basis.plain(torch.zeros_like(y[0]), torch.ones_like(y[0]), wrapped)
    knots = spread_knots(some, max(5, min(_KNOTS, each // 12)), wrapped > 0)
    basis = basis.with_ridges(torch.eye(dim).to(y), knots)
    if dim == 1:
        return basis
    count = max(2, min(_BUMPS, each // 8))
    return basis._replace(bumps=around(some, torch.ones_like(some[:, 0]), count, wrapped))


def _solved(rows: Tensor, targets: Tensor, weights: Tensor, plain: int) -> Tensor:
    """Least squares in each scenario. The first `plain` features take all that they can."""
    weighted = (rows * (weights / weights.sum())[:, None]).mT
    gram, moments = weighted @ rows, weighted @ targets
    identity = torch.eye(gram.shape[-1]).to(gram)
    first = torch.linalg.solve_ex((gram + 1e-13 * identity)[:, :plain, :plain], moments[:, :plain])
    found = torch.nn.functional.pad(first.result, (0, 0, 0, len(identity) - plain))
    return found + torch.linalg.solve_ex(gram + 1e-8 * identity, moments - gram @ found).result
