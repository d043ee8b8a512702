"""A function of the state and the action, found from its gradients at some points."""

from collections.abc import Callable

import torch
from torch import Tensor

from mfgtorch.approximation.basis import Basis
from mfgtorch.approximation.placement import place_rbfs, spread_knots
from mfgtorch.approximation.regression import NormalEquations
from mfgtorch.spaces import TURN, StateSpace

_KNOTS, _RBFS, _MOST_POINTS = 24, 64, 4096
_STEP = 1e-4  # of the differences, in standard units


def potential(
    space: StateSpace, x: Tensor, u: Tensor, by_x: Tensor, by_u: Tensor, weights: Tensor
) -> Callable[[Tensor], Tensor]:
    """Fit χ and g [C, m, 1 + k], so that χ(x) + g(x)·u has these gradients in each scenario.

    The points (`x`, `u`) are [C, n, ·] and their `weights` [n]. χ is found up to a constant.
    """
    if x.shape[1] > _MOST_POINTS:  # the first are a fair sample, and the last fill its gaps
        kept = torch.arange(_MOST_POINTS, device=x.device) - _MOST_POINTS // 16
        x, u, by_x, by_u = (part[:, kept] for part in (x, u, by_x, by_u))
        weights = weights[kept]
    dim, period = x.shape[-1], space.period
    centre = 0 * x[:, :1] if period else x.mean(1, keepdim=True)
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
    """Choose as many features as `each` points of one scenario can bear."""
    dim, some = y.shape[1], y[:: max(1, len(y) // _MOST_POINTS)]
    basis = Basis.quadratics(torch.zeros_like(y[0]), torch.ones_like(y[0]), wrapped)
    knots = spread_knots(some, max(5, min(_KNOTS, each // 12)), wrapped > 0)
    basis = basis.with_ridges(torch.eye(dim).to(y), knots)
    if dim == 1:
        return basis
    count = max(2, min(_RBFS, each // 8))
    return basis._replace(rbfs=place_rbfs(some, torch.ones_like(some[:, 0]), count, wrapped))


def _solved(rows: Tensor, targets: Tensor, weights: Tensor, quadratics: int) -> Tensor:
    """Fit each scenario by least squares. The leading `quadratics` take all that they can."""
    weighted = (rows * (weights / weights.sum())[:, None]).mT
    gram = weighted @ rows
    first = NormalEquations(gram[:, :quadratics, :quadratics], 1e-13, 1e-13)
    return NormalEquations(gram, 1e-8).solve_after(first, gram, weighted @ targets)
