"""Laws on a mesh whose readings autograd can follow back to the masses."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfgtorch.approximation import Mesh, along_axes
from mfgtorch.arrays import Array, Index
from mfgtorch.population.marginals import Marginal
from mfgtorch.population.mesh_density import smoothed_along
from mfgtorch.population.mesh_marginals import marginals_of
from mfgtorch.population.on_mesh import MeshLaw, occupied
from mfgtorch.spaces import StateSpace

_NUDGE = 1e-6  # of a state, in its spread over the mesh


def with_slope(value: Tensor, linear: Tensor) -> Tensor:
    """Return `value`, with the gradient of `linear` added to its own."""
    return value + (linear - linear.detach())


@dataclass(frozen=True, eq=False)
class TapedLaw(MeshLaw):
    """The `MeshLaw` of the tensor `taped` [R, size]. Every reading has the value that it had."""

    taped: Tensor = field(kw_only=True)
    _densities: dict[tuple[float | None, Mesh], Tensor] = field(
        default_factory=dict, init=False, repr=False
    )

    @staticmethod
    def of_tensor(space: StateSpace, mesh: Mesh, masses: Tensor) -> "TapedLaw":
        """Return the law of those who are still in the game."""
        mass = MeshLaw.of(space, mesh, masses.detach().numpy()).mass
        shares = masses / masses.sum(1, keepdim=True).clamp_min(1e-300)
        return TapedLaw(space, mesh, mass, taped=with_slope(torch.from_numpy(mass), shares))

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        return self.space.moments(torch.from_numpy(self.states.T)[None], self.taped[..., None])

    @cached_property
    def marginals(self) -> list[Marginal]:
        return marginals_of(self.space, self.mesh, self.taped)

    def heights(self, x: Tensor, bandwidth: float | None, rows: Index | Tensor) -> Tensor:
        """Return the density at the states `x` [1, m, d]. `rows` is a tensor under `torch.vmap`."""
        fixed = x.detach()

        def plain(states: Tensor) -> Tensor:
            if not isinstance(rows, Tensor):
                return MeshLaw.heights(self, states, bandwidth, rows)
            every = np.arange(len(self.mass))
            return MeshLaw.heights(self, states, bandwidth, every).index_select(0, rows)

        points = self.charted(x)
        onto = self._smoothed(bandwidth, self._lie_beyond(points))[0]
        tables = self._density_on(onto, bandwidth).index_select(0, torch.as_tensor(rows))
        corners = onto.corners(points, cubic=True)
        linear = torch.stack([torch.from_numpy(each) * tables[:, i] for i, each in corners]).sum(0)
        heights = plain(fixed)
        linear = self.space.nought_outside(linear, fixed)
        if x.requires_grad:  # the states may move with a parameter, or with the crowd
            for axis in self.mesh.lines:
                shift = fixed.new_zeros(self.mesh.dim)
                shift[axis] = _NUDGE * np.ptp(self.states[axis])
                slope = (plain(fixed + shift) - plain(fixed - shift)) / (2 * shift[axis])
                linear = linear + slope * x[..., axis]
        return with_slope(heights, linear)

    def _density_on(self, onto: Mesh, bandwidth: float | None) -> Tensor:
        if (bandwidth, onto) not in self._densities:
            matrices = [
                smoothed_along(self.space, i, axis, target, bandwidth, np.eye(axis.cells), 0)
                for i, (axis, target) in enumerate(zip(self.mesh.axes, onto.axes, strict=True))
            ]
            self._densities[bandwidth, onto] = self._times(matrices)
        return self._densities[bandwidth, onto]

    def _times(self, matrices: list[Array]) -> Tensor:
        product: Any = along_axes([torch.from_numpy(each) for each in matrices], self._weights)
        return product

    @property
    def _weights(self) -> Any:
        return self.taped

    def _along_axes(self, matrices: list[Any]) -> Tensor:
        return self._times([matrix.toarray() for matrix in matrices])

    def _reached(
        self, states: Array, mass: Tensor, left_out: float
    ) -> tuple[Index, Tensor, Tensor]:
        cells, x, shares = occupied(states, mass.detach().numpy(), left_out)
        return cells, x, with_slope(shares, mass[:, cells, None] * (shares != 0))
