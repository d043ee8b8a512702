"""The walls of a state space on a mesh. Steps land on a padded mesh, and are brought back.

Beyond a clamp a value is constant, so it has a kink there, which the mesh would round off. Noise
rounds it off anyway. Where none reaches the wall, a step is stopped at the wall before it meets the
mesh, and the table is continued smoothly beyond the wall.
"""

from collections.abc import Collection
from functools import lru_cache

import numpy as np
import torch

from mfgtorch.approximation import MARGIN, AxisMap, Mesh, adjoint_along, apply_along
from mfgtorch.arrays import Array, Mask
from mfgtorch.spaces import StateSpace

_PADDING = {1: 2, 2: 1}  # beyond a wall, in lengths of the mesh, by the number of its lines
_QUIET_PADDING = MARGIN + 2  # cells, which is as far as a step without noise is spread
_REACH = 4.0  # deviations of a step
_FAINT = 0.2  # a deviation, in cells, that moves a value less than the mesh rounds it off
_ROUNDING = 1e-9  # of a landing on the wall, in cells


class Walls:
    """The walls of `space` that `mesh` touches. Steps along the `quiet` lines stop at clamps."""

    def __init__(self, space: StateSpace, mesh: Mesh, quiet: tuple[int, ...]) -> None:
        self.quiet = quiet
        self.section = mesh.section
        self.maps: list[AxisMap | None] = []  # from each line to the padded one
        self.ends = touched_walls(space, mesh)
        axes = list(mesh.axes)
        for line, index in enumerate(mesh.lines):
            axis = mesh.axes[index]
            touched = np.isfinite(self.ends[:, line])
            if not touched.any():
                self.maps.append(None)
                continue
            padding = _QUIET_PADDING if line in quiet else _PADDING[mesh.rank] * axis.cells
            axes[index] = axis.padded(*(padding * touched).tolist())
            centres = axes[index].centres
            if line in quiet:  # the table is mirrored in its value at the wall
                stopped = centres.clip(*self.ends[:, line])
                matrix = 2 * axis.interpolation(stopped) - axis.interpolation(2 * stopped - centres)
            else:
                points = torch.from_numpy(centres)[:, None].expand(-1, mesh.dim)
                matrix = axis.interpolation(space.confine(points)[:, index].numpy())
            self.maps.append(AxisMap(matrix))
        self.padded = Mesh(tuple(axes))

    @staticmethod
    def of(space: StateSpace, mesh: Mesh, noisy: Collection[int]) -> "Walls":
        """Return the walls, where steps along the `noisy` lines land beyond any clamp."""
        quiet = tuple(line for line in _clamped_lines(space, mesh) if line not in noisy)
        return _walls(space, mesh, quiet)

    def reached(self, mean: Array, variance: Array) -> list[int]:
        """List the quiet lines along which noise takes some of these steps to a clamp."""
        lines = []
        for line in self.quiet:
            if variance[line].any():
                axis = self.section.axes[line]
                widths = np.diff(axis.centres)[[0, -1]]
                for end, width in zip(self.ends[:, line], widths, strict=True):
                    least = np.maximum(np.abs(mean[line] - end) / _REACH, _FAINT * width)
                    if line not in lines and (variance[line] > least**2).any():
                        lines.append(line)
        return lines

    def stop(self, mean: Array) -> Array:
        """Stop the landings [lines, m] at the clamps of the quiet lines."""
        if not self.quiet:
            return mean
        stopped = mean.copy()
        for line in self.quiet:
            stopped[line].clip(*self.ends[:, line], out=stopped[line])
        return stopped

    def passes(self, mean: Array) -> Mask:
        """Mark the coordinates of the landings that no clamp stops."""
        return np.abs(self.stop(mean) - mean) <= _ROUNDING * self.padded.section.width

    def unfold(self, values: Array) -> Array:
        """Take layers of values from the mesh to the padded mesh."""
        return apply_along(self.maps, values)

    def fold(self, masses: Array) -> Array:
        """Take layers of masses from the padded mesh back to the mesh."""
        return adjoint_along(self.maps, masses)


@lru_cache(maxsize=8)
def touched_walls(space: StateSpace, mesh: Mesh) -> Array:
    """Return the walls [2, lines] at which `mesh` ends. An end that is no wall has ±∞."""
    none = np.array([[-np.inf], [np.inf]]).repeat(len(mesh.lines), 1)
    if not space.walls or not mesh.lines:
        return none
    walls = np.array(space.walls)[:, mesh.lines]
    ends = np.array([(axis.low, axis.high) for axis in mesh.section.axes]).T
    return np.where(ends == walls, walls, none)


@lru_cache(maxsize=8)
def _clamped_lines(space: StateSpace, mesh: Mesh) -> tuple[int, ...]:
    touched = np.asarray(np.isfinite(touched_walls(space, mesh)).any(0))
    lines = enumerate(mesh.lines)
    return tuple(line for line, i in lines if touched[line] and space.boundaries[i] == "clamp")


@lru_cache(maxsize=8)
def _walls(space: StateSpace, mesh: Mesh, quiet: tuple[int, ...]) -> Walls:
    return Walls(space, mesh, quiet)
