"""Projection pursuit (Friedman and Stuetzle, 1981): the directions along which a function bends.

Radial functions cannot fill more than about three dimensions. Ridges can, if they point rightly.
"""

import torch
from torch import Tensor

from mfgtorch.approximation.basis import Basis
from mfgtorch.approximation.placement import spread_knots
from mfgtorch.approximation.regression import NormalEquations, Regression

_SEARCH_SAMPLES, _SEARCH_STEPS, _SEARCH_RBFS = 4096, 7, 7
_REFINE_STEPS, _ROUNDS = 4, 3
_LEAST_GAIN = 0.03  # the share of the misfit that a new direction must explain
_LEAST_SHARE = 1e-3  # and of what the quadratics leave
_ALIKE, _SAME = 0.9, 0.97  # cosines from which two directions count as one: new, and refined


def pursue(
    quadratics: Basis,
    y: Tensor,
    weights: Tensor,
    target: Tensor,
    known: Tensor,
    count: int,
    generator: torch.Generator,
) -> Tensor:
    """Find unit directions [D, J] for ridges with `count` knots, from the `known` ones."""
    dim, most = y.shape[1], 3 * y.shape[1] // 2
    directions, residual = _refined(quadratics, y, weights, target, known, count)
    whole = weights @ Regression(quadratics, y, weights).residual(target[:, None])[:, 0].square()
    for _ in range(_ROUNDS):
        if directions.shape[1] >= most or weights @ residual.square() < _LEAST_SHARE * whole:
            break
        starts = torch.randn(3 * dim, dim, generator=generator, dtype=y.dtype).to(y)
        stride = -(-len(y) // _SEARCH_SAMPLES)
        candidates, gains = _searched(y[::stride], weights[::stride], residual[::stride], starts)
        before, left = directions.shape[1], float(weights @ residual.square() / whole)
        least = max(_LEAST_GAIN, 0.3 * float(gains.max()), _LEAST_SHARE / left)
        for index in gains.argsort(descending=True).tolist():
            distinct = bool(((candidates[index] @ directions).abs() < _ALIKE).all())
            if distinct and gains[index] > least:
                directions = torch.cat([directions, candidates[index, :, None]], 1)[:, :most]
        if directions.shape[1] == before:
            break
        directions, residual = _refined(quadratics, y, weights, target, directions, count)
    return directions


def _searched(
    y: Tensor, weights: Tensor, residual: Tensor, starts: Tensor
) -> tuple[Tensor, Tensor]:
    """Fit one ridge from each start by Gauss-Newton. Return directions and shares explained."""
    root = (weights / weights.sum()).sqrt()
    wanted, axes = (root * residual)[:, None], starts
    centres = torch.linspace(-2.7, 2.7, _SEARCH_RBFS, dtype=torch.float64).to(y)[:, None]

    def fitted(columns: Tensor) -> tuple[Tensor, Tensor]:
        moment = columns @ wanted
        coefficients = NormalEquations(columns @ columns.mT, 1e-7).solve(moment)
        return coefficients, (coefficients * moment).sum((1, 2)) / wanted.square().sum()

    for _ in range(_SEARCH_STEPS):
        axes = axes / (root * (axes @ y.T)).norm(dim=1, keepdim=True).clamp_min(1e-9)
        gap = (axes @ y.T)[:, None] - centres
        rbfs = root * torch.exp(-0.5 * gap.square().clamp_max(100))
        slope = -(fitted(rbfs)[0].mT @ (rbfs * gap))
        size = slope.norm(dim=-1, keepdim=True).clamp_min(1e-300)
        coefficients, gains = fitted(torch.cat([rbfs, slope / size * y.T], 1))
        turn = _across((coefficients[:, _SEARCH_RBFS:] / size)[..., 0], axes)
        limit = 0.7 * axes.norm(dim=1, keepdim=True) / turn.norm(dim=1, keepdim=True)
        axes = axes + turn * limit.nan_to_num(0).clamp_max(1)
    return axes / axes.norm(dim=1, keepdim=True), gains.nan_to_num(0)


def _across(turns: Tensor, axes: Tensor) -> Tensor:
    """Keep the part of each row of `turns` that changes the direction of that row of `axes`."""
    return turns - axes * (turns * axes).sum(1, keepdim=True) / axes.square().sum(1, keepdim=True)


def _refined(
    quadratics: Basis, y: Tensor, weights: Tensor, target: Tensor, directions: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Turn all directions at once by Gauss-Newton. Return the best, and their residual."""
    best: tuple[Tensor, Tensor, Tensor] | None = None
    for _ in range(_REFINE_STEPS + 1):
        twins = ((directions.T @ directions).abs().triu(1) > _SAME).any(0)
        if twins.any():
            best, directions = None, directions[:, ~twins]
        basis = quadratics.with_ridges(directions, spread_knots(y @ directions, count, False))
        fit = Regression(basis, y, weights)
        coefficients = fit.solve(target[:, None])[:, 0]
        residual = target - fit.features @ coefficients
        misfit = weights @ residual.square()
        stalled = best is not None and not misfit < 0.9 * best[0]
        if best is None or misfit < best[0]:
            best = (misfit, directions, residual)
        if stalled or not directions.shape[1]:
            break
        table = basis.ridges.polynomials(coefficients[basis.sizes[0] :, None])[..., 0]
        slopes = basis.ridges.expectation(y @ directions, y.new_zeros(1, len(table)), table)[1]
        sizes = (fit.weights @ slopes.square()).sqrt().clamp_min(1e-300)
        columns = ((slopes / sizes)[:, :, None] * y[:, None]).flatten(1)
        turns = Regression(basis, y, weights, columns).solve(residual[:, None])
        turns = _across(turns[basis.size :].view(len(sizes), -1) / sizes[:, None], directions.T)
        turns = turns * (0.3 / turns.norm(dim=1, keepdim=True)).nan_to_num(0).clamp_max(1)
        directions = torch.nn.functional.normalize(directions + turns.T, dim=0)
    assert best is not None
    return best[1], best[2]
