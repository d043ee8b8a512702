"""One row of a `Flow`, as the `Crowd` that a game reads."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import unrepeated
from mfgtorch.inputs import as_points
from mfgtorch.population import (
    Crowd,
    Curve,
    MeshLaw,
    PairFunction,
    curves_at,
    occupied,
    values_of,
    weighted_sum,
)
from mfgtorch.solvers.grid.laws import allowed_at
from mfgtorch.solvers.grid.particles import actions_of
from mfgtorch.solvers.grid.tuning import TUNING

if TYPE_CHECKING:
    from mfgtorch.solvers.grid.flow import Flow


def _member(name: str) -> Any:
    """Return the property that picks a crowd's row of its flow's member `name`."""

    def picked(crowd: "GridCrowd") -> Tensor | None:
        if name == "price" and crowd.flow.prices is None:
            return None
        crowd.note(name)
        return crowd.flow.member(name).index_select(0, crowd.rows)

    return cached_property(picked)


def _of_particles(name: str) -> Any:
    """Return the property for what a crowd's particles do."""
    return cached_property(lambda crowd: crowd._sample[name])


class GridCrowd(Crowd):
    """A crowd whose moments, means and density are sums over the masses in a `row` of `flow`.

    Each member is a copy, made once it is read. The row may be one that `torch.vmap` runs over.
    What needs to know the row, such as `step`, then raises an error.
    """

    flow: "Flow"
    row: int | Tensor

    def __init__(self, flow: "Flow", row: int | Tensor) -> None:
        space = flow.model.state_space
        vars(self).update(flow=flow, row=row, counts=space.counts, period=space.periods)
        vars(self).update(company={}, _densities={})

    mean = _member("mean")
    variance = _member("variance")
    alive = _member("alive")
    price = _member("price")
    particles = _member("particles")
    action_mean = _member("action_mean")
    action_variance = _member("action_variance")
    precision = _member("precision")
    pull = _member("pull")
    base = _member("base")
    actions = _of_particles("actions")
    draws = _of_particles("draws")
    choices = _of_particles("choices")

    @cached_property
    def rows(self) -> Tensor:
        return self.row[None] if isinstance(self.row, Tensor) else torch.tensor([self.row])

    @cached_property
    def step(self) -> int:
        return self.flow.step_of(int(self.row))

    @cached_property
    def walls(self) -> Any:
        return self.flow.model.state_space.confining()

    @cached_property
    def table(self) -> MeshLaw:
        self.note("table")
        law = self.flow.law
        return MeshLaw(law.space, law.mesh, law.mass[int(self.row)])

    @property
    def dim(self) -> int:
        return self.flow.model.state_dim

    def note(self, name: str) -> None:
        """Count a reading of the member `name`."""
        self.flow.readings[self.flow.model.name, name] += 1

    def tensors(self) -> list[Tensor]:
        """List nothing, since a game can write only to copies."""
        return []

    def cloned(self) -> "GridCrowd":
        return copy.copy(self)

    def average(self, f: Callable[[Tensor], Tensor]) -> Tensor:
        self.note("average")
        return self.flow.law.average(f, self.rows)

    def action_average(self, f: PairFunction) -> Tensor:
        x, u, shares = self.cases()
        values = values_of("action_average", f(x.expand(len(u), *x.shape), u), u.shape[:-1], u)
        return weighted_sum(shares, values).sum(0)

    def cases(self) -> tuple[Tensor, Tensor, Tensor]:
        self.note("action_average")
        flow = self.flow
        rows = np.arange(len(flow.steps))
        if not isinstance(self.row, Tensor):
            rows = rows[[flow.acting(self.row)]]
        cells, x, shares = occupied(flow.law.states, flow.actors[rows])
        sites = (flow.mesh.size * rows[:, None] + cells).ravel()
        if len(rows) > 1 and len(sites) > TUNING.most_vectorised_sites:
            raise MemoryError  # and the steps are taken one by one

        nodes = flow.behaviour.laws.among(sites).nodes(allowed_at(flow.space, sites))
        u, weights = (part[:, 0].unflatten(1, (len(rows), -1)) for part in nodes.as_tensors())
        shares = weights[..., None] * shares
        if isinstance(self.row, Tensor):
            return x, u.index_select(1, self.rows), shares.index_select(1, self.rows)
        return x, u, shares

    def _curves(self, curve: Curve, levels: Any) -> Tensor:
        self.note(curve.__name__)
        return curves_at(curve, self.flow.law.marginals, levels).index_select(0, self.rows)

    def _pairwise(self, f: PairFunction, x: Tensor) -> Tensor:
        self.note("pairwise")
        if isinstance(self.row, Tensor):
            return self.flow.law.pairwise(f, x, self.rows)
        return self.table.pairwise(f, x)

    def _density(self, x: Tensor, bandwidth: float | None) -> Tensor:
        if x.requires_grad:
            return super()._density(x, bandwidth)
        self.note("density")
        distinct = unrepeated(x, 2)
        points = distinct.reshape(1, -1, x.shape[-1])
        if isinstance(self.row, Tensor):
            heights = _Density.apply(points, self.row, self.flow.law, bandwidth)
        else:
            heights = self.flow.law.heights(points, bandwidth, np.array([self.row]))
        return heights.view(distinct.shape[:-1]).expand(x.shape[:-1]).contiguous()

    def _as_states(self, x: Tensor, dim: int) -> Tensor:
        return torch.atleast_2d(as_points(x, dim, self.flow.states))

    @cached_property
    def _sample(self) -> dict[str, Any]:
        self.note("actions")
        return actions_of(self.flow, int(self.row), self.particles)


class _Density(torch.autograd.Function):
    """Takes the density out of `torch.vmap`, under which NumPy cannot read a tensor."""

    @staticmethod
    def forward(x: Tensor, row: Tensor, law: MeshLaw, bandwidth: float | None) -> Tensor:
        return law.heights(x, bandwidth, row.numpy()[None])

    @staticmethod
    def setup_context(*_: Any, **__: Any) -> None:
        pass

    @staticmethod
    def vmap(
        info: Any, axes: Any, x: Tensor, rows: Tensor, law: MeshLaw, bandwidth: float | None
    ) -> tuple[Tensor, int]:
        points = x if axes[0] is None else x.movedim(axes[0], 0)[:, 0]
        return law.heights(points, bandwidth, rows.numpy())[:, None], 0
