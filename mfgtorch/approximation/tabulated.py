"""A value with kinks and jumps in one or two dimensions, where a table beats a fit."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgtorch.approximation.axes import Axis
from mfgtorch.approximation.basis import Jet
from mfgtorch.approximation.mesh import Mesh
from mfgtorch.approximation.mesh_function import MeshFunction
from mfgtorch.arrays import Array


class TabulatedValue(NamedTuple):
    """A value function on a mesh. `blur` [d] is the least variance that it is averaged over.

    Under common noise there are tables on a line for each of [J, C] crowds. They lie end to end.
    """

    mesh: Mesh
    function: MeshFunction
    blur: Tensor
    offsets: Tensor | None = None  # [J, C, 1, 1]

    @staticmethod
    def of(mesh: Mesh, tables: Array, blur: Tensor) -> "TabulatedValue":
        """Build the value from `tables` [size] or [J, C, size]."""
        if tables.ndim < 3:
            return TabulatedValue(mesh, MeshFunction(mesh, tables), blur)
        (axis,) = mesh.axes
        extra = axis.cells // 2  # so that no step's noise reaches the next table
        padding = [(0, 0), (0, 0), (extra, extra)]
        padded = np.pad(tables, padding, "wrap" if axis.periodic else "edge")
        low, count = axis.low - extra * axis.width, padded[..., 0].size
        length = padded.shape[-1] * axis.width
        offsets = length * torch.arange(count).to(blur).view(*tables.shape[:2], 1, 1)
        line = Mesh((Axis(low, low + count * length, padded.size),))
        return TabulatedValue(mesh, MeshFunction(line, padded), blur, offsets)

    @property
    def quadratic(self) -> bool:
        return False

    def expected(self, points: Tensor, variance: Tensor, full: bool = False) -> Jet[Tensor]:
        batch, dim = points.shape[:-1], len(self.blur)
        rows = variance[None] if variance.ndim == 1 else variance.expand(*batch, -1).flatten(0, -2)
        diagonal = torch.maximum(rows[:, :: dim + 1] if full else rows, self.blur)
        lines = self.mesh.lines
        crossed = [lines[0] * dim + lines[1]] if full and len(lines) == 2 else []
        rows = torch.cat([diagonal, rows[:, crossed]], 1)
        x = self._placed(points).flatten(0, -2)
        known = x.isfinite().all(-1) & rows.isfinite().all(-1)
        arrays = (part.nan_to_num(0, 0, 0).T.contiguous().cpu().numpy() for part in (x, rows))
        value, *slopes = (
            torch.from_numpy(p).to(x).movedim(-1, 0) for p in self.function.jet(*arrays)
        )
        value = torch.where(known, value, torch.nan)
        return Jet(*(part.unflatten(0, batch) for part in (value, *slopes)))

    def _placed(self, points: Tensor) -> Tensor:
        """Find where the `coordinates` of states lie among the tables."""
        if self.offsets is None:
            return points
        (axis,) = self.mesh.axes
        if axis.periodic:
            return points[..., :1] % axis.high + self.offsets
        # The state is the sum of the first two coordinates, x - m and m.
        return points[..., :2].sum(-1, keepdim=True).clamp(axis.low, axis.high) + self.offsets
