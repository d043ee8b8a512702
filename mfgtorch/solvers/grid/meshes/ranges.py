"""Where to put a mesh: first far around agents who do nothing, then close around the crowd."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.special import ndtr

from mfgtorch.approximation import Axis, Levels, Mesh, ShiftedLevels, Stretched
from mfgtorch.arrays import Array, as_states
from mfgtorch.model import Model
from mfgtorch.population import Crowd
from mfgtorch.randomness import even_normal, normal, stream
from mfgtorch.solvers.grid.laws import idle_laws
from mfgtorch.solvers.grid.meshes.tracers import Conduct, Traces, trace
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.spaces import Gaussian

# An axis is judged by how well so many cells would resolve the crowd's quantiles at these scores.
_SCORES = np.arange(-2.5, 2.6, 0.5)
_CELLS = 48
_SHARES = np.diff(ndtr(_SCORES / 1.3))  # the tails count for a little more than their mass
_FAR_APART = 20.0  # standard deviations of a type
_FEWEST_OF_A_TYPE = 2  # in a sample of the initial law
_SCALES = np.geomspace(1e-6, 0.3, 24)  # of a stretched axis, beside its length


@dataclass
class _Coordinate:
    """The `traces` along the coordinate `index` of `model`."""

    model: Model
    traces: Traces
    index: int

    @property
    def ends(self) -> Array:
        return np.array([self.traces.least[self.index], self.traces.most[self.index]])

    @cached_property
    def limits(self) -> Array:
        """How far an axis may reach: to a wall, but not as far as a singular edge."""
        ends = (torch.from_numpy(end) for end in self.traces[:2])
        limits = torch.stack(self.model.support.range(*ends)).numpy()[:, self.index]
        return limits.clip(*self.walls)

    @cached_property
    def walls(self) -> Array:
        walls = self.model.state_space.walls
        return np.array(walls)[:, self.index] if walls else np.array([-np.inf, np.inf])

    @cached_property
    def _pieces(self) -> tuple[Array, Array]:
        """The crowd's quantiles, and the usual noise of a step from between each two of them."""
        points = self.traces.points[self.index]
        noise = self.traces.noise[self.index]
        if not len(points):
            points = self.ends
            noise = np.zeros(2)
        order = np.argsort(points)
        ranks = (ndtr(_SCORES) * (len(points) - 1)).astype(np.intp)
        sums = np.append(0, noise[order].cumsum())[ranks]
        return points[order][ranks], np.diff(sums) / np.maximum(np.diff(ranks), 1)

    def fixed(self, cells: int) -> Axis | None:
        """Return the axis, if it does not depend on where the crowd goes."""
        if levels := self.model.support.levels.get(self.index):
            return Levels.of(levels)
        period = self.model.state_space.period_of(self.index)
        return Axis(0.0, period, cells, periodic=True) if period else None

    def coarseness(self, axis: Axis) -> float:
        """Measure from 0 to 1 how coarse the cells of `axis` are, beside the crowd's own scales."""
        gaps = np.diff(axis.warp(self._pieces[0]))
        return float(self._coarseness(gaps, axis.width * axis.cells))

    def axis(self, ends: Array, cells: int, stretch: bool) -> Axis:
        """Lay `cells` between `ends`. If they may `stretch`, they are as fine as can be."""
        # A mesh knows only the walls at which it ends, and agents who are traced stay just inside.
        ends = np.where(np.abs(self.walls - ends) < np.diff(ends) / cells, self.walls, ends)
        low, high = ends.clip(*self.limits).tolist()
        clamps = "clamp" in self.model.state_space.boundaries[self.index : self.index + 1]
        centred = (clamps and low == self.walls[0].item(), clamps and high == self.walls[1].item())
        even = Axis(low, high, cells, centred=centred)
        quantiles, noise = self._pieces
        if (edge := self._near_edge(even)) is not None:
            scale = min(abs(low - edge), abs(high - edge))
            return Stretched(low, high, cells, False, centred, edge, scale)
        if not stretch:
            return even
        foci = np.append(quantiles, self.ends)[:, None, None]
        scales = (high - low) * _SCALES[:, None]
        warped = np.arcsinh((np.append(quantiles, [low, high]) - foci) / scales)
        costs = self._coarseness(np.diff(warped[..., :-2]), np.diff(warped[..., -2:]))
        # One step's noise must not reach over cells of very different widths.
        nearest = np.clip(foci, quantiles[:-1], quantiles[1:]) - foci
        middle = (quantiles[:-1] + quantiles[1:]) / 2 - foci
        costs[(noise > TUNING.gentlest * np.hypot(scales, (nearest + middle) / 2)).any(-1)] = np.inf
        focus, scale = np.unravel_index(costs.argmin(), costs.shape)
        if costs.min() >= self.coarseness(even):
            return even
        return Stretched(low, high, cells, False, centred, foci[focus].item(), scales[scale].item())

    def stretches(self, cells: int, idle: bool = False) -> bool:
        """Tell whether the crowd itself needs a stretched axis, whatever the margins around it.

        Noise makes its steps costly and less exact, and `idle` agents say little of where the
        crowd will go. Then it is only for a crowd that twice the even cells would not resolve, or
        whose noise grows widely from a wall, as wealth's does. That is costly on even cells too.
        """
        if not np.diff(self.ends):
            return False
        even, best = (self.axis(self.ends, 2 * cells, stretch) for stretch in (False, True))
        quantiles, noise = self._pieces
        wary = idle or noise.any()
        farthest = noise[[-1, 0]][np.isfinite(self.walls)]  # from each wall
        varies = not idle and (farthest > TUNING.varying_noise * noise.min()).any()
        resolved = self._coarseness(np.diff(quantiles), _CELLS * even.width) < TUNING.unresolved
        if wary and resolved and not varies:
            return False
        return TUNING.stretching[int(wary)] * self.coarseness(best) < self.coarseness(even)

    def around(self, cells: int, margins: Array, stretch: bool) -> Axis:
        """Cover the traces, with `margins` that are shares of the cells."""
        tight = self.axis(self.ends, cells, stretch)
        length = np.diff(self.ends)
        ends = tight.at(np.array([-0.5 - margins[0] * cells, cells - 0.5 + margins[1] * cells]))
        return self.axis(ends.clip(self.ends[0] - length, self.ends[1] + length), cells, stretch)

    def scouting(self, cells: int, factor: float, steered: Traces) -> Axis:
        """Cover `factor` times the traces' range, but no more than `steered` agents reach."""
        centre = self.ends.mean()
        half = np.diff(self.ends).item() / 2
        stretch = self.stretches(cells, idle=True)
        reach = np.array([steered.least[self.index], steered.most[self.index]])
        if half > 1e-6 * abs(centre) + 1e-12:
            close = self.around(cells, np.full(2, TUNING.margin), stretch)
            reach = np.array([min(reach[0], close.low), max(reach[1], close.high)])
        else:  # all stand still at one point
            half = max(abs(centre), 1)
            reach += np.array([-1, 1]) * TUNING.margin * half
        return self.axis((centre + factor * np.array([-half, half])).clip(*reach), cells, stretch)

    def _near_edge(self, even: Axis) -> float | None:
        """Return a singular edge that is too near for `even` cells, to be graded towards.

        Where one step's noise reaches the edge, it has smoothed away what finer cells could show.
        """
        quantiles, noise = self._pieces
        middles = (quantiles[1:] + quantiles[:-1]) / 2
        edges = self.model.support.edges
        low, high = np.array(edges)[:, self.index].tolist() if edges else (-math.inf, math.inf)
        for edge, distance in ((low, even.low - low), (high, high - even.high)):
            reached = (TUNING.edge_reach * noise > np.abs(middles - edge)).any()
            if 0 < distance < TUNING.edge_cells * even.width and not reached:
                return float(edge)
        return None

    def _coarseness(self, gaps: Array, length: Array | float) -> Array:
        """Score the quantiles' `gaps` along an axis of this `length`. An atom needs no cells."""
        quantiles = self._pieces[0]
        shares = _SHARES * (np.diff(quantiles) > 1e-9 * np.ptp(quantiles))
        return (shares / (1 + (_CELLS * gaps / length) ** 2)).sum(-1) / (shares.sum() + 1e-300)


def finite_mesh(model: Model) -> Mesh:
    """Return the mesh with a cell for each state, where all are finite."""
    return Mesh(tuple(Levels.of(levels) for levels in model.support.levels.values()))


def scouting_mesh(model: Model, company: Mapping[str, Crowd], counts: tuple[int, int]) -> Mesh:
    """Cover a wide range around where noise and drift alone would lead, in the trial `company`.

    `counts` holds the cells along each line, for a mesh of one line and of two.
    """
    if model.state_space.all_finite:
        return finite_mesh(model)
    idle = idle_laws(model.action_space, (model.action_dim, 1), True, 1)
    crowd = company[model.name]
    mean = as_states(idle.action)
    variance = as_states(idle.spread)
    crowds = [replace(crowd, step=step) for step in range(model.steps)]
    standing = Gaussian(mean.expand(1, 2 * TUNING.tracers, -1), variance)
    levels = _levels_of(model)
    traces = trace(model, levels, crowds, lambda step, y: standing, crossing=1.0)
    steered = traces.joined(trace(model, levels, crowds, _constant_actions(model), crossing=1.0))
    # A coordinate that takes a few values leaves the others room for more cells.
    dim = max(model.state_dim - len(model.support.levels), 1) - 1
    axes = []
    for index in range(model.state_dim):
        along = _Coordinate(model, traces, index)
        cells = counts[dim]
        if index in model.support.levels:
            axes.append(levels.axes[index])
        else:
            axes.append(along.fixed(cells) or along.scouting(cells, TUNING.scouting[dim], steered))
    return Mesh(tuple(axes))


def _levels_of(model: Model) -> Mesh:
    """Return a mesh with the game's levels, and one cell along each line.

    Where the values of a finite coordinate start far apart along a line that has no ends, each gets
    cells of its own there. Agents who switch would need the other type's cells too.
    """
    space = model.state_space
    levels = model.support.levels
    axes: list[Axis] = [
        Levels.of(levels[i]) if i in levels else Axis(0.0, 1.0, 1) for i in range(model.state_dim)
    ]
    ends = [np.array(each) for each in (space.walls, model.support.edges) if each]
    free = [
        i not in levels
        and not space.period_of(i)
        and all(np.isinf(each[:, i]).all() for each in ends)
        for i in range(model.state_dim)
    ]
    if not (space.finite and any(free)):
        return Mesh(tuple(axes))

    z = even_normal(TUNING.samples, model.initial_dim)[None]
    y = space.chart(model.start(z))[0].numpy().copy()
    for index in space.finite:
        level = y[:, index].round().astype(np.intp)
        counts = np.bincount(level, minlength=axes[index].cells)
        if counts.min() < _FEWEST_OF_A_TYPE:
            continue
        means = np.stack([np.bincount(level, column) for column in y.T], 1) / counts[:, None]
        spread = (y - means[level]).std(0)
        apart = free & (np.ptp(means, axis=0) > _FAR_APART * spread) & (spread > 0)
        if apart.any() and "switching" not in model.events.names:
            shifts = (means - means[0]) * apart
            y -= shifts[level]
            axes[index] = ShiftedLevels(
                -math.inf,
                math.inf,
                len(counts),
                values=levels[index],
                shifts=tuple(map(tuple, shifts.tolist())),
            )
    return Mesh(tuple(axes))


def _constant_actions(model: Model) -> Conduct:
    """Return the conduct of agents who each keep to one action, of any size."""
    v = normal(stream(0, "wild"), 1, 2 * TUNING.tracers, model.action_dim)
    u = model.action_space.action(v * 10 ** (torch.arange(v.shape[1])[:, None] % 5 - 1.0))
    return lambda step, y: Gaussian(u, torch.zeros_like(u))


def refitted(model: Model, mesh: Mesh, traces: Traces, tighten: bool) -> Mesh | None:
    """Return a mesh that holds the `traces` better, or None if this one will do."""
    axes = list(mesh.axes)
    for index, old in enumerate(mesh.axes):
        along = _Coordinate(model, traces, index)
        if along.fixed(old.cells) or np.diff(along.ends) < 1e-9 * (old.high - old.low):
            continue
        passed = np.array([along.ends[0] < old.low, along.ends[1] > old.high])
        stretch = along.stretches(old.cells)
        new = along.around(old.cells, np.where(passed, TUNING.widening, TUNING.margin), stretch)
        if passed.any() and not tighten:  # the other end stays
            new = along.axis(
                np.where(passed, (new.low, new.high), (old.low, old.high)), old.cells, stretch
            )
        looser = along.coarseness(new) < TUNING.loose * along.coarseness(old)
        if passed.any() or (tighten and (looser or new.high - new.low < (old.high - old.low) / 4)):
            axes[index] = new
    return None if tuple(axes) == mesh.axes else Mesh(tuple(axes))
