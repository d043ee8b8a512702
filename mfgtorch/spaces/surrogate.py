"""A cheap stand-in for a costly function of the action, such as an average over a crowd."""

from collections.abc import Callable

import torch
from torch import Tensor

from mfgtorch.spaces.quadrature import Stencil

_REACH = 8.0  # of the tables, in units of `scale`
_BLOCK = 16  # nodes in one call of the function


class Surrogate:
    """A quadratic plus, if `rough`, a tabulated remainder along each axis.

    It is exact for quadratics, and accurate for any sum of functions of single coordinates.
    `function` maps actions [Q, ..., 1, k] to [Q, ..., 1]; `centre` and `scale` are [..., 1, k].
    """

    def __init__(
        self, function: Callable[[Tensor], Tensor], centre: Tensor, scale: Tensor, rough: bool
    ) -> None:
        self.centre, self.scale, dim = centre, scale, centre.shape[-1]

        def values(points: Tensor) -> Tensor:
            blocks = points.view(-1, *[1] * (centre.ndim - 1), dim).split(_BLOCK)
            return torch.cat([function(centre + scale * block) for block in blocks]).movedim(0, -1)

        stencil = Stencil.of(dim, True, centre.device)
        known = values(stencil.points)
        self.constant, self.slope = known[..., 0], known @ stencil.gradient
        self.curvature = torch.tensordot(known[..., 0, :], stencil.hessian, 1)
        self.table: Tensor | None = None
        if rough:
            nodes = torch.linspace(-_REACH, _REACH, 385 if dim == 1 else 97, dtype=centre.dtype)
            points = (torch.eye(dim)[:, None] * nodes[:, None]).flatten(0, 1).to(centre)
            remainder = values(points) - known @ stencil.through(points).T
            self.table = remainder.nan_to_num(0, 0, 0).unflatten(-1, (dim, -1)).contiguous()

    def __call__(self, u: Tensor) -> Tensor:
        y = (u - self.centre) / self.scale
        total = self.constant + (y * (self.slope + 0.5 * y @ self.curvature)).sum(-1)
        return total if self.table is None else total + _interpolate(self.table, y).sum(-1)


def _interpolate(table: Tensor, y: Tensor) -> Tensor:
    """Interpolate by Catmull and Rom's cubic, which keeps the curvature that narrow laws need.

    Beyond the table it goes on as the parabola through three points of its outer half.
    """
    count = table.shape[-1]
    position = ((y.nan_to_num() + _REACH) * ((count - 1) / (2 * _REACH))).clamp(1, count - 2 - 1e-9)
    cell = position.detach().floor()
    rows = torch.arange(table.numel() // count, device=y.device).view(table.shape[:-1]) * count
    a, b, c, d = (table.take(rows + cell.long() + offset) for offset in (-1, 0, 1, 2))
    s = position - cell
    inside = b + 0.5 * s * (c - a + s * (2 * a - 5 * b + 4 * c - d + s * (3 * (b - c) + d - a)))
    stride, right = (count - 1) // 8, y > 0
    edge, near, far = (
        torch.where(right, table[..., -2 - i * stride], table[..., 1 + i * stride])
        for i in range(3)
    )
    beyond = (y.abs() * ((count - 1) / (2 * _REACH)) - 0.5 * (count - 3)).clamp_min(0) / stride
    return inside + beyond * (edge - near + 0.5 * (1 + beyond) * (edge - 2 * near + far))
