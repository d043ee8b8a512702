"""One population's density, value and action on regular points, for tables and pictures."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

from mfgtorch.approximation import MeshTables, cartesian
from mfgtorch.arrays import Array, as_array, as_states
from mfgtorch.errors import RunError, SettingError, check_count
from mfgtorch.policies import Policy
from mfgtorch.population import MeanField
from mfgtorch.reporting.rulers import Ruler
from mfgtorch.reporting.supplement import Supplement
from mfgtorch.spaces import Categorical, Law, Names

Along = tuple[int, ...]  # the coordinates that vary; the others stay at the crowd's usual state
_POINTS = {1: 201, 2: 65}  # along each axis of a table, by its number of axes
_USUAL_ENTRIES, _MOST_ENTRIES = 2**21, 2**25  # states over all steps and scenarios
_CHUNK = 2**14


class Laws(NamedTuple):
    """The actions' means and standard deviations, each [C, points along each axis, k]."""

    mean: Array
    sd: Array


@dataclass(frozen=True)
class Sections:
    """Every table has an axis for the scenarios, and then one for each coordinate of `along`."""

    policy: Policy
    flow: MeanField
    supplement: Supplement
    exploring: bool
    rulers: tuple[Ruler, ...]
    _rebinned: dict[Along, Array] = field(default_factory=dict, repr=False)

    @staticmethod
    def of(
        parts: Mapping[str, tuple[Policy, MeanField, Supplement]],
        exploring: bool,
        points: int | None = None,
        shared: bool = False,
    ) -> dict[str, "Sections"]:
        """Choose the points of each population, which with `shared` are the same for all."""
        rulers = {name: _rulers(*part, points) for name, part in parts.items()}
        if shared and len(parts) > 1:
            joined = [Ruler.joined(same) for same in zip(*rulers.values(), strict=False)]
            sizes = {(len(rulers[name]), p.layout.action_dim) for name, (p, *_) in parts.items()}
            if None in joined or len(sizes) > 1:
                remedy = f"their spaces differ; take the table of .populations[{min(parts)!r}]"
                raise SettingError("populations", ", ".join(parts), remedy)
            rulers = dict.fromkeys(parts, tuple(filter(None, joined)))
        return {name: Sections(*part, exploring, rulers[name]) for name, part in parts.items()}

    @property
    def names(self) -> Names:
        return self.policy.layout.names

    def label(self, axis: int) -> str:
        """Name a coordinate along a picture's axis."""
        return self.names.state(axis, "state" if len(self.rulers) == 1 else None)

    def level_label(self, axis: int, level: int) -> str:
        """Say that a coordinate is at one of its levels."""
        return f"{self.names.state(axis)} = {self.rulers[axis].points[level]:.3g}"

    @property
    def times(self) -> Array:
        if self.supplement.delta is None:
            raise RunError("this checkpoint does not tell the game's T; resume the run to add it")
        return self.supplement.delta * np.arange(len(self.flow), dtype=float)

    def density(self, step: int, along: Along, atoms: bool = True) -> Array:
        """Return the marginal density of those who are still in the game, with any `atoms`."""
        volumes = cartesian([self.rulers[i].widths for i in along]).prod(0)
        masses = self._mesh_masses(along)[step, None] if self.supplement.masses else None
        masses = self._particle_masses(step, along) if masses is None else masses
        masses = masses if atoms else (masses - self.atoms(along)).clip(0)
        return masses / volumes.reshape(masses.shape[1:])

    def atoms(self, along: Along) -> Array:
        """Return the first step's masses on the clamps of the main coordinate, if on a grid."""
        masses, main = self.supplement.masses, self.policy.layout.state_space.main
        if masses is None or not any((axis := masses.mesh.axes[main]).centred):
            return np.zeros(self._shape(along))
        atoms = axis.atoms(np.moveaxis(masses.tables[0].reshape(masses.mesh.shape), main, 0))
        alone = replace(masses, tables=np.moveaxis(atoms, 0, main).reshape(1, -1))
        return self._on_rulers(alone, along)[0]

    def drift(self, along: Along) -> Array | None:
        """Return the main coordinate's mean drift, if a grid has solved a game without an end."""
        space, drifts = self.policy.layout.state_space, self.supplement.drifts
        if drifts is None or space.all_finite:
            return None
        y = as_array(space.chart(self._states(0, along)))[0].T
        return self._shaped(torch.from_numpy(drifts.at(space.main, y))[None], along)

    @torch.no_grad()
    def value(self, step: int, along: Along) -> Array:
        """Return the value function, or NaN where the run has none."""
        values, x = self.supplement.values, self._states(step, along)
        if values is None or values.unknown(step):
            return self._shaped(math.nan * x[..., 0], along)
        return self._shaped(values.at(step, x, self.flow[step]), along)

    @torch.no_grad()
    def laws(self, step: int, along: Along) -> Laws:
        """Return the action's moments. Nobody acts at the last step, so they are NaN there."""
        x, layout = self._states(step, along), self.policy.layout
        if step == layout.steps:
            nothing = self._shaped(x.new_full((*x.shape[:2], layout.action_dim), math.nan), along)
            return Laws(nothing, nothing)
        laws = self._laws(step, x)
        mean = torch.cat([law.mean for law in laws], 1)
        sd = torch.cat([law.variance.sqrt().expand_as(law.mean) for law in laws], 1)
        return Laws(self._shaped(mean, along), self._shaped(sd * self.exploring, along))

    @torch.no_grad()
    def probabilities(self, step: int, along: Along) -> Array:
        """Return those of finite actions, [C, points along each axis, A], or NaN as `laws` does."""
        x, layout = self._states(step, along), self.policy.layout
        if step == layout.steps:
            return self._shaped(x.new_full((*x.shape[:2], layout.free_dim), math.nan), along)
        laws = [cast(Categorical, law) for law in self._laws(step, x)]
        return self._shaped(torch.cat([law.probs for law in laws], 1), along)

    def _laws(self, step: int, x: Tensor) -> list[Law]:
        parts = x.split(_CHUNK // len(x) + 1, 1)
        return [self.policy.law_at(step, part, self.flow[step]) for part in parts]

    def _states(self, step: int, along: Along) -> Tensor:
        crowd = self.flow[step]
        points = as_states(cartesian([self.rulers[i].points for i in along])).to(crowd.mean)
        x = crowd.mean.repeat(1, points.shape[1], 1)
        for axis, ruler in enumerate(self.rulers):
            if axis in along:
                x[..., axis] = points[..., along.index(axis)]
            elif ruler.levels:  # their mean would be none of them
                levels = torch.from_numpy(ruler.points).to(x)
                x[..., axis] = levels[(x[..., axis, None] - levels).abs().argmin(-1)]
        return x

    def _shaped(self, values: Tensor, along: Along) -> Array:
        return as_array(values.unflatten(1, self._shape(along)))

    def _mesh_masses(self, along: Along) -> Array:
        masses = self.supplement.masses
        assert masses is not None
        if along not in self._rebinned:
            shares = self._on_rulers(masses, along).reshape(len(self.flow), -1).clip(0)
            shares /= masses.tables.sum(1, keepdims=True).clip(1e-300)
            self._rebinned[along] = shares.reshape(-1, *self._shape(along))
        return self._rebinned[along]

    def _on_rulers(self, masses: MeshTables, along: Along) -> Array:
        everything = np.array([-np.inf, np.inf])
        edges = [r.edges if i in along else everything for i, r in enumerate(self.rulers)]
        return masses.between(edges).reshape(-1, *self._shape(along))

    def _shape(self, along: Along) -> list[int]:
        return [len(self.rulers[i].points) for i in along]

    def _particle_masses(self, step: int, along: Along) -> Array:
        """Smooth a histogram by twicing (Tukey, 1977), which adds no variance."""
        rulers, space = [self.rulers[i] for i in along], self.policy.layout.state_space
        y = as_array(space.chart(self.flow[step].particles))[..., list(along)]
        count, lines = y.shape[1], sum(not ruler.levels for ruler in rulers)
        sizes = [np.ones(len(r.points)) if r.levels else np.diff(r.edges) for r in rulers]
        volumes = cartesian(sizes).prod(0).reshape([len(size) for size in sizes])
        modes = ["wrap" if ruler.periodic else "mirror" for ruler in rulers]
        tables = []
        for rows in y:
            spread = np.minimum(rows.std(0), np.diff(np.quantile(rows, [0.25, 0.75], 0), axis=0)[0])
            widths = spread * count ** (-1 / (lines + 4))
            cells = [
                0.0 if r.levels else w / size.max()
                for r, w, size in zip(rulers, widths, sizes, strict=True)
            ]
            counts = np.histogramdd(rows, [ruler.edges for ruler in rulers])[0]
            once = gaussian_filter(counts / volumes, cells, mode=modes)
            masses = (2 * once - gaussian_filter(once, cells, mode=modes)).clip(0) * volumes
            tables.append(masses * counts.sum() / (count * max(masses.sum(), 1e-300)))
        return np.stack(tables)


def _rulers(
    policy: Policy, flow: MeanField, supplement: Supplement, points: int | None
) -> tuple[Ruler, ...]:
    dim, space = policy.layout.state_dim, policy.layout.state_space
    axes, tables = (dim, 1) if dim in _POINTS else (1, dim)
    if dim == 2 and len(space.finite) == 1 and max(space.counts) <= _POINTS[2]:
        axes, tables = 1, max(space.counts)
    tables *= len(flow) * len(flow[0].mean)
    if points is None:
        points = min(_POINTS[axes], max(int((_USUAL_ENTRIES / tables) ** (1 / axes)), 9))
    check_count("points", points, least=2)
    if tables * points**axes > _MOST_ENTRIES:
        most = int((_MOST_ENTRIES / tables) ** (1 / axes))
        raise SettingError("points", points, f"the table would be too large; give at most {most}")
    return tuple(Ruler.around(flow, supplement.masses, space, i, points) for i in range(dim))
