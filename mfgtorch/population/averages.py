"""Means of a game's own functions over a crowd, and a few weighted particles that stand for it."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from mfgtorch.arrays import unrepeated
from mfgtorch.errors import CrowdError
from mfgtorch.spaces import StateSpace

PairFunction = Callable[[Tensor, Tensor], Tensor]

_BLOCK = 2**17  # entries of one call of a pair's function, so that it stays in the cache
_FEWEST = 256  # representatives; beyond that they grow like the root of the particles
_KERNELS, _KERNEL_WIDTH = 64, 0.6  # whose means they match, and their width in deviations
_RIDGE = 1e-5


def values_of(method: str, value: object, batch: torch.Size, like: Tensor) -> Tensor:
    """Check what a function has returned to the crowd's `method`, for points of shape `batch`."""
    if not isinstance(value, Tensor) or value.ndim != len(batch) + 1:
        what = f"shape {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise CrowdError(
            f"gives crowd.{method} a function that returns {what} for points {list(batch)}; "
            "it must keep a last axis, as x[..., :1] and sum(-1, keepdim=True) do"
        )
    return value.to(like.dtype)


def weighted_sum(shares: Tensor, values: Tensor) -> Tensor:
    """Sum `values` [..., m, j] with the `shares` [..., m, 1], to [..., 1, j].

    They need not be finite where nobody is.
    """
    return (shares * values.where(values.isfinite() | (shares != 0), 0.0)).sum(-2, keepdim=True)


def pair_values(f: PairFunction, x: Tensor, others: Tensor) -> Iterator[Tensor]:
    """Yield f(`x`, y) for the `others` y [..., n, d], some at a time, with those on a first axis.

    The remaining axes are those of `x`, so `f` may read the crowd's moments too.
    """
    others = others.movedim(-2, 0).unsqueeze(-2)
    others = others.view(len(others), *[1] * (x.ndim + 1 - others.ndim), *others.shape[1:])
    x = x[(None,) * (others.ndim - x.ndim)]
    for y in others.split(max(1, _BLOCK // x.numel())):
        batch = torch.Size(map(max, x.shape[:-1], y.shape[:-1]))
        values = values_of("pairwise", f(x, y), batch, x)
        yield values.expand(len(y), *values.shape[1:])


def pairwise_mean(f: PairFunction, x: Tensor, others: Tensor, weights: Tensor) -> Tensor:
    """Sum f(`x`, y) over the `others` y [..., n, d], with their `weights` [..., n, 1]."""
    once = unrepeated(x, others.ndim)
    weights, total, start = weights.movedim(-2, 0).unsqueeze(-2), x.new_zeros(()), 0
    for values in pair_values(f, once, others):
        shares, start = weights[start : start + len(values)], start + len(values)
        if shares[0].numel() == 1:  # a product of matrices, in whatever layout the values have
            sums = shares.flatten() @ values.movedim(-1, 0).flatten(2)
            total = total + sums.view(-1, *values.shape[1:-1]).movedim(0, -1)
        else:
            shape = (len(shares), *[1] * (values.ndim - shares.ndim), *shares.shape[1:])
            total = total + (shares.view(shape) * values).sum(0)
    total = total[0] if total.ndim > x.ndim and len(total) == 1 else total
    return total.expand(*torch.broadcast_shapes(x.shape[:-1], total.shape[:-1]), -1)


def representatives(particles: Tensor, space: StateSpace) -> tuple[Tensor, Tensor]:
    """Choose a few of the `particles` [..., n, d], with weights [..., m, 1] for sums over pairs.

    The weights are calibrated (Deville and Särndal, 1992), so that the few have the means of all
    for quadratics and for some Gaussian kernels. They move continuously with the particles.
    """
    total, dim = particles.shape[-2:]
    count = min(total, max(_FEWEST, 4 * math.isqrt(total)))
    even = torch.full_like(particles[..., :count, :1], 1 / count)
    if count == total:
        return particles, even
    mean, variance = space.moments(particles)
    scale = variance.sqrt() + 1e-9 * mean.abs() + 1e-300
    y = space.difference(particles - mean) / scale
    features = [y] if 4 * dim < count else []
    if dim * (dim + 1) < count / 4:
        features += [y[..., axis:] * y[..., axis, None] for axis in range(dim)]
    gaps = torch.cdist(y, y[..., :_KERNELS, :]).square() / (_KERNEL_WIDTH**2 * dim)
    table = torch.cat([*features, torch.exp(-0.5 * gaps)], -1)
    few = table[..., :count, :] - table[..., :count, :].mean(-2, keepdim=True)
    lack = table.mean(-2, keepdim=True) - table[..., :count, :].mean(-2, keepdim=True)
    gram = few.mT @ few / count + _RIDGE * torch.eye(table.shape[-1]).to(few)
    return particles[..., :count, :], even + few @ torch.linalg.solve_ex(gram, lack.mT)[0] / count
