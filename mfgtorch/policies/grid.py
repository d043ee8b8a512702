"""A policy that is a table over a grid of states: what the grid solver returns."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor, nn

from mfgtorch.approximation import Levels, Mesh, ShiftedLevels, Stretched, cubic_weights
from mfgtorch.arrays import Index
from mfgtorch.policies.base import Schedule
from mfgtorch.policies.stepwise import Resizable, StepwisePolicy, fitted_schedule
from mfgtorch.population import MeanField, MeshLaw, States
from mfgtorch.spaces import (
    FAMILIES,
    ActionSpace,
    Family,
    FreeLaw,
    Gaussian,
    Law,
    LocalActions,
    law_of,
)

PADDING = 2  # cells of a table beyond each end of its mesh, which cubic interpolation reads
_FEW_OUTPUTS = 4  # for which a sum is faster than a product of matrices


class GridPolicy(Resizable, StepwisePolicy):
    """Interpolates each step's laws between the centres of a mesh's cells.

    Beyond the mesh the mean continues linearly, and the rest stays as at the edge. A coordinate
    that takes a few values is read as the nearest of them.
    """

    ends: Tensor  # [2, d], of the mesh in the state's chart
    stretch: Tensor  # [2, d], the focus and the scale of each axis; the scale of an even one is 0
    levels: Tensor  # [d, L], filled up with infinity
    shifts: Tensor  # [d, L, d], of the cells at each level of each axis; or empty
    jumps: Tensor  # [N, cells along each axis], those next to a jump of the action; or empty
    margins: Tensor  # like `jumps`, by which the action beats that across a jump; or empty
    family_index: Tensor
    pure: Tensor  # whether the table holds the `unregularised` numbers of laws without entropy
    limits: Tensor  # like `table`, the low and then the high bounds of the action, if those vary

    def lay_out(self) -> None:
        self.table = nn.Parameter(torch.zeros(0, dtype=torch.float64))
        for name in ("ends", "stretch"):
            self.register_buffer(name, self.table.new_zeros(2, self.layout.state_dim))
        self.register_buffer("levels", self.table.new_zeros(self.layout.state_dim, 0))
        for name in ("shifts", "margins"):
            self.register_buffer(name, self.table.new_zeros(0))
        self.register_buffer("jumps", torch.zeros(0, dtype=torch.bool))
        self.register_buffer("family_index", torch.tensor(0))
        self.register_buffer("pure", torch.tensor(False))
        if self.layout.varying_bounds:
            self.register_buffer("limits", self.table.new_zeros(0))

    def assign(
        self, mesh: Mesh, family: Family, table: Tensor, jumps: Tensor, pure: bool = False
    ) -> None:
        """Take the laws' numbers on `mesh`, [N, cells along each axis, outputs]."""
        self.table.data = table.contiguous()
        self.jumps = jumps if jumps.any() else jumps.new_zeros(0)
        self.margins = self.ends.new_zeros(0)
        numbers = (part.to(self.ends) for part in _numbers_of(mesh))
        self.ends, self.stretch, self.levels, self.shifts = numbers
        self.family_index.fill_(FAMILIES.index(family))
        self.pure.fill_(pure)

    def stand_still(self) -> None:
        """Play standard normal free coordinates everywhere, until a solver assigns a table."""
        layout = self.layout
        mesh = Mesh((Levels.of((0.0,)),) * layout.state_dim)
        table = self.ends.new_zeros(layout.steps, *mesh.shape, 2 * layout.free_dim)
        self.assign(mesh, None, table, torch.zeros(0, dtype=torch.bool))

    def repeat_steps(self, times: int) -> None:
        self.table.data, self.jumps, self.margins = (
            t.repeat_interleave(times, 0) for t in (self.table.data, self.jumps, self.margins)
        )
        if self.layout.varying_bounds:
            self.limits = self.limits.repeat_interleave(times, 0)

    def law(self, step: int, points: Tensor) -> FreeLaw:
        return self._free_law(self.layout.action_space, step, points)

    def law_within(self, space: ActionSpace, step: int, points: Tensor) -> Law:
        return space.law(self._free_law(space, step, points))

    def single_action(self, step: int, x: Tensor, crowd: States) -> Tensor:
        if not self.pure:
            return super().single_action(step, x, crowd)
        numbers = self._read(self.table[step, ..., : self.layout.free_dim], step, x)
        return _action_of(self.actions_at(step, x, crowd), numbers)

    @torch.no_grad()
    def summary(self, vector: Tensor, field: MeanField, rough: bool = False) -> Schedule:
        """Sum the laws up at the cells, if the crowds are masses on those."""
        layout = self.layout
        tables = [crowd.table for crowd in field.crowds[:-1] if crowd.table]
        if not tables or layout.varying_bounds or not self.is_on(tables[0].mesh):
            return super().summary(vector, field, rough)
        masses = np.stack([table.mass for table in tables])
        crowds = MeshLaw(layout.state_space, tables[0].mesh, masses)
        laws = self.laws_at_centres(np.arange(layout.steps), layout.action_space)
        return schedule_on_mesh(crowds, layout.action_space, laws.mean[0], laws.variance[0])

    def is_on(self, mesh: Mesh) -> bool:
        """Tell whether the cells of its table are those of `mesh`, with `PADDING`."""
        padded = mesh.padded(PADDING)
        own = (self.ends, self.stretch, self.levels, self.shifts)
        return self.table.shape[1:-1] == padded.shape and all(
            map(torch.equal, own, _numbers_of(padded))
        )

    def laws_at_centres(self, steps: Index, space: ActionSpace) -> Law:
        """Return the laws [1, steps × cells] at the centres of the mesh that it `is_on`."""
        return space.law(self._law_of(space, self._at_centres(steps)[None]))

    def actions_at_centres(self, steps: Index, space: ActionSpace) -> Tensor:
        """Return in the same way the actions [steps × cells, k] of a pure policy."""
        return _action_of(space, self._at_centres(steps)[:, : self.layout.free_dim])

    def _at_centres(self, steps: Index) -> Tensor:
        space = self.layout.state_space
        padded = [not (exact or space.period_of(axis)) for axis, exact in enumerate(self._exact)]
        inner = [slice(PADDING, -PADDING) if each else slice(None) for each in padded]
        return self.table.detach()[(torch.from_numpy(steps), *inner)].flatten(0, -2)

    def saved_actions_at(self, step: int, x: Tensor) -> ActionSpace:
        """Interpolate the bounds that the game had at the cells, in the run's own crowd."""
        box = self.layout.action_space.box
        if box is None or not self.limits.numel():
            return super().saved_actions_at(step, x)
        table, (inside, beyond) = self.limits[step], self._places(x)
        nearest = _at(table, inside.nan_to_num().round().long())
        ends = self._continued(table.nan_to_num(0, 0, 0), inside, beyond)
        low, high = ends.where(nearest.isfinite(), nearest).chunk(2, -1)
        return LocalActions(box, low, high.maximum(low))

    def _free_law(self, space: ActionSpace, step: int, points: Tensor) -> FreeLaw:
        return self._law_of(space, self._read(self.table[step], step, points))

    def _read(self, table: Tensor, step: int, points: Tensor) -> Tensor:
        """Interpolate the first columns of a step's `table`, or all."""
        dim = self.layout.free_dim
        inside, beyond = self._places(points)
        outputs = _interpolated(table, inside, self._exact)
        if self.jumps.numel():  # a mean of two optima is a poor action
            cell = inside.detach().nan_to_num().round().long()
            near = _at(self.jumps[step], cell)[..., None]
            if self.margins.numel() and self.margins[step].any():
                cell = self._on_own_side(step, inside.detach().nan_to_num(), cell)
            outputs = torch.where(near, _one_sided(table, inside, cell), outputs)
        if beyond.any():
            mean = self._continued(table[..., :dim], inside, beyond, outputs[..., :dim])
            outputs = torch.cat([mean, outputs[..., dim:]], -1)
        return outputs

    def _on_own_side(self, step: int, place: Tensor, nearest: Tensor) -> Tensor:
        """Replace the `nearest` cell of each `place`, if the `margins` put a jump between them."""
        offsets = [torch.arange(1 if exact else 2).to(nearest) for exact in self._exact]
        corners = torch.cartesian_prod(*offsets).view(-1, *[1] * (place.ndim - 1), len(offsets))
        corners = corners + place.floor().long()
        weights = (1 - (corners - place).abs()).prod(-1)
        margins = _at(self.margins[step], corners)

        actions = self.table.detach()[step, ..., : self.layout.free_dim]
        size = actions[self.jumps[step]].abs().mean(0) + 1e-300
        gaps = ((_at(actions, corners) - _at(actions, nearest)) / size).norm(dim=-1)
        across = gaps > gaps.amax(0) / 2
        lead = (weights * margins.where(~across, -margins)).sum(0)
        has_crossed = (margins > 0).all(0) & (lead < 0)
        other = corners.take_along_dim((weights * across).argmax(0)[None, ..., None], 0)[0]
        return other.where(has_crossed[..., None], nearest)

    def _law_of(self, space: ActionSpace, outputs: Tensor) -> FreeLaw:
        law = law_of(outputs, self.layout.free_dim, FAMILIES[int(self.family_index)])
        if self.pure:
            law = Gaussian(space.from_unregularised(law.mean), law.variance)
        return space.unembedded(law)

    @property
    def shaped(self) -> bool:
        """Whether its laws have more than a mean and a variance for each free coordinate."""
        return FAMILIES[int(self.family_index)] is not None

    @property
    def _exact(self) -> list[bool]:
        """Whether each axis has only a few levels."""
        return self.ends[0].isinf().tolist()

    def _continued(
        self, table: Tensor, inside: Tensor, beyond: Tensor, edge: Tensor | None = None
    ) -> Tensor:
        """Continue `table` linearly `beyond` the places `inside`, where its values are `edge`."""
        edge = _interpolated(table, inside, self._exact) if edge is None else edge
        far = (16 * beyond / inside.new_tensor(table.shape[:-1])).abs().amax(-1, keepdim=True)
        behind = _interpolated(table, inside - beyond / far.clamp_min(1e-300), self._exact)
        return edge + (edge - behind) * far

    def _places(self, x: Tensor) -> tuple[Tensor, Tensor]:
        y = self.layout.state_space.chart(x)
        for axis in self.layout.state_space.finite if self.shifts.numel() else ():
            y = y - self.shifts[axis, self._place(axis, y[..., axis])[0].long()]
        columns = y.unbind(-1)
        inside, beyond = zip(*(self._place(i, y) for i, y in enumerate(columns)), strict=True)
        return torch.stack(inside, -1), torch.stack(beyond, -1)

    def _place(self, axis: int, y: Tensor) -> tuple[Tensor, Tensor]:
        """Measure `y` in cells from the first centre: within the table, and beyond it."""
        (low, high), (focus, scale) = self.ends[:, axis].tolist(), self.stretch[:, axis].tolist()
        cells = self.table.shape[1 + axis]
        if math.isinf(low):
            levels = self.levels[axis, :cells]
            nearest = torch.bucketize(y.contiguous(), (levels[1:] + levels[:-1]) / 2)
            return nearest.to(y), torch.zeros_like(y)
        if scale:
            y, (low, high) = (
                ((y - focus) / scale).asinh(),
                (math.asinh((e - focus) / scale) for e in (low, high)),
            )
        place = (y - low) * (cells / (high - low)) - 0.5
        inside = place if self.layout.state_space.period_of(axis) else place.clamp(1, cells - 2)
        return inside, place - inside


def _action_of(space: ActionSpace, numbers: Tensor) -> Tensor:
    """Return the actions that a pure policy's `numbers` stand for."""
    return space.clamp(space.unembedded(Gaussian(numbers, numbers)).mean)


def _numbers_of(mesh: Mesh) -> tuple[Tensor, ...]:
    """Describe `mesh` by a policy's `ends`, `stretch`, `levels` and `shifts`."""
    ends = np.array([(axis.low, axis.high) for axis in mesh.axes]).T
    stretch = np.zeros((2, mesh.dim))
    most = max(axis.cells * isinstance(axis, Levels) for axis in mesh.axes)
    levels = np.full((mesh.dim, most), math.inf)
    shifts = np.zeros((mesh.dim, most, mesh.dim) if mesh.is_shifted else 0)
    for i, axis in enumerate(mesh.axes):
        if isinstance(axis, Stretched):
            stretch[:, i] = axis.focus, axis.scale
        elif isinstance(axis, Levels):
            levels[i, : axis.cells] = axis.values
        if isinstance(axis, ShiftedLevels):
            shifts[i, : axis.cells] = axis.shifts
    return tuple(map(torch.tensor, (ends, stretch, levels, shifts)))


def _at(table: Tensor, cell: Tensor) -> Tensor:
    """Read `table` at the whole places `cell` [..., d]. Its axes wrap around."""
    return table[(cell % cell.new_tensor(table.shape[: cell.shape[-1]])).unbind(-1)]


def _interpolated(table: Tensor, place: Tensor, exact: list[bool]) -> Tensor:
    """Interpolate `table` cubically at `place` [..., d], in cells. Its axes wrap around.

    Along the axes that are `exact`, all places are whole numbers.
    """
    index = torch.zeros(1, dtype=torch.long, device=place.device)
    shares = place.new_ones(1)
    for own, cells, is_exact in zip(place.unbind(-1), table.shape[:-1], exact, strict=True):
        left = own.detach().nan_to_num().floor()[..., None]
        if is_exact:
            index = index * cells + left.long()
            continue
        around = (left.long() + torch.arange(-1, 3, device=place.device)) % cells
        way = own[..., None] - left
        square = way * way
        powers = torch.cat([way, square, square * way], -1)
        constant, factors = _cubic_factors(place.device)
        weights = constant + powers @ factors
        index = (index[..., None] * cells + around[..., None, :]).flatten(-2)
        shares = (shares[..., None] * weights[..., None, :]).flatten(-2)
    rows = table.flatten(0, -2).index_select(0, index.flatten()).unflatten(0, index.shape)
    if rows.shape[-1] > _FEW_OUTPUTS:
        return (shares[..., None, :] @ rows)[..., 0, :]
    return (shares[..., None] * rows).sum(-2)


@cache
def _cubic_factors(device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the constant [4] of `cubic_weights`, and the factors [3, 4] of its powers."""
    ways = np.arange(4.0)
    factors = np.polynomial.polynomial.polyfit(ways, np.stack(cubic_weights(ways), 1), 3).round(9)
    with torch.inference_mode(False):
        return torch.tensor(factors[0], device=device), torch.tensor(factors[1:], device=device)


def _one_sided(table: Tensor, place: Tensor, cell: Tensor) -> Tensor:
    """Continue `table` from the nearest `cell` by the gentler slope, so never by a jump's."""
    values = total = _at(table, cell)
    for axis, shift in enumerate(torch.eye(place.shape[-1]).to(cell)):
        ahead, behind = _at(table, cell + shift) - values, values - _at(table, cell - shift)
        slope = torch.where(ahead.abs() < behind.abs(), ahead, behind)
        total = total + (place - cell)[..., axis, None] * slope
    return total


def schedule_on_mesh(
    law: MeshLaw, actions: ActionSpace, mean: Tensor, variance: Tensor
) -> Schedule:
    """Fit a line to each step's `mean` action, and average its `variance`, under the N `law`s.

    Both are [N × cells, k].
    """
    gaps = law.space.difference(law.moments[0] - torch.from_numpy(law.states.T))
    mean = mean.unflatten(0, law.mass.shape)
    variance = variance.unflatten(0, law.mass.shape)
    weights = torch.from_numpy(law.mass.clip(0))
    if actions.periods:  # cut each circle opposite to the mean
        usual = actions.moments(mean.movedim(1, 0), weights.T[..., None])[0][:, None]
        mean = usual + actions.difference(mean - usual)
    size = torch.from_numpy(np.abs(law.states).max(1))
    return fitted_schedule(gaps, mean, variance, weights, size)
