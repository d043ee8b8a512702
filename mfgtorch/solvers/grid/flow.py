"""One population's masses, laws and prices over some steps, from which its crowds are made."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from mfgtorch.approximation import Mesh
from mfgtorch.arrays import Array, Index, Mask, as_states
from mfgtorch.model import Model
from mfgtorch.population import Crowd, Crowds, CrowdSource, FiniteCrowd, MeshLaw, cell_states
from mfgtorch.solvers.grid.crowd import GridCrowd
from mfgtorch.solvers.grid.laws import ChoiceLaws, SiteLaws, allowed_at
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.spaces import ActionSpace, LocalActions

Readings = Counter[tuple[str, str]]  # how often a game has read each member of each population


class CrowdUnknown(BaseException):
    """The game has read a crowd whose masses are yet to be found. No game can catch this."""


class Behaviour(NamedTuple):
    """What all agents do: their laws, and if it is known the Euler step that those amount to."""

    laws: SiteLaws
    motion: Array | None = None  # [rows, n]: ∫bπ and then ∫σ²π, along the mesh's lines

    def among(self, sites: slice) -> "Behaviour":
        """Select some of the sites."""
        motion = None if self.motion is None else self.motion[:, sites]
        return Behaviour(self.laws.among(sites), motion)

    @staticmethod
    def joined(parts: Sequence["Behaviour"]) -> "Behaviour":
        """List the sites of all `parts`, one after the other."""
        laws = parts[0].laws.joined([part.laws for part in parts])
        motions = [part.motion for part in parts if part.motion is not None]
        return Behaviour(laws, np.concatenate(motions, 1) if motions else None)


class Flow:
    """The `masses` [R, size] on `mesh`, with a row for each of the `steps` in which agents act.

    A further row is the crowd after the last of them, which repeats its actions and its `prices`
    [steps, p]. Without masses, the game may read only the step and the prices of a crowd. A crowd
    has `count` particles. With `planning`, the `multipliers` of the markets follow their prices.

    The `behaviour` is set once the agents have decided, since their bounds may read their states.
    """

    behaviour: Behaviour

    def __init__(
        self,
        model: Model,
        mesh: Mesh,
        steps: Index,
        masses: Array | None,
        prices: Tensor | None,
        count: int = 0,
        planning: bool = False,
    ) -> None:
        self.model = model
        self.mesh = mesh
        self.steps = steps
        self.prices = prices
        self.multipliers = None
        if prices is not None and planning:
            self.prices, self.multipliers = prices.chunk(2, 1)
        self.count = count or min(16 * mesh.size, TUNING.particles)
        self.company: Mapping[str, CrowdSource] = {}  # all populations, if there are several
        self.readings: Readings = Counter()
        self.shown: Sequence[Crowd] | None = None  # crowds that the game sees in place of these
        self.bounded_as: Flow | None = None  # in whose crowds the agents have chosen their actions
        self.switched: Array | None = None  # masses [steps, size] that act as at other sites
        self._masses = masses
        self._members: dict[str, Tensor] = {}
        self._finite_crowds: dict[int, FiniteCrowd] = {}

    @property
    def masses(self) -> Array:
        """Each row adds up to the share that is still in the game."""
        if self._masses is None:
            raise CrowdUnknown
        return self._masses

    @cached_property
    def law(self) -> MeshLaw:
        """The law of the states in each row."""
        return MeshLaw.of(self.model.state_space, self.mesh, self.masses)

    @cached_property
    def actors(self) -> Array:
        """The share of each step's agents that acts as at each cell, [steps, size]."""
        steps = len(self.steps)
        if self.switched is None:
            return self.law.mass[:steps]
        return self.law.mass[:steps] + self.switched / self.masses[:steps].sum(1, keepdims=True)

    @cached_property
    def states(self) -> Tensor:
        """The states at the centres of the cells, [1, size, d]."""
        return as_states(cell_states(self.model.state_space, self.mesh)).clone()

    @cached_property
    def times(self) -> Tensor:
        return self.model.clock[self.steps]

    @cached_property
    def space(self) -> ActionSpace:
        """The actions that are allowed at each site."""
        with torch.no_grad():
            return self._allowed()

    def _allowed(self) -> ActionSpace:
        model = self.model
        if not model.calls.varying_bounds:
            return model.action_space
        if self.bounded_as:
            return self.bounded_as.space
        crowds = self.crowds(np.arange(len(self.steps)))
        whole = model.calls.admitted(
            self.times, crowds.for_each(self.states), crowds.as_crowd
        ).space
        return LocalActions(whole.box, whole.low.flatten(0, 1), whole.high.flatten(0, 1))

    @cached_property
    def without_action(self) -> Mask | None:
        """Marks the sites whose bounds allow no action, if there are any."""
        if not isinstance(self.space, LocalActions):
            return None
        empty = ~(self.space.low <= self.space.high).all(-1).numpy()
        return empty if empty.any() else None

    @property
    def vectorises(self) -> bool:
        return self.shown is None and all(
            isinstance(other, Flow) and other.shown is None for other in self.company.values()
        )

    def sites(self, rows: slice) -> slice:
        """Return the sites of some consecutive rows."""
        return slice(rows.start * self.mesh.size, rows.stop * self.mesh.size)

    def acting(self, row: int) -> int:
        """Return the row whose actions and prices the crowd of `row` has."""
        return min(row, len(self.steps) - 1)

    def step_of(self, row: int) -> int:
        """Return the number of the step of a row."""
        return int(self.steps[self.acting(row)]) + (row >= len(self.steps))

    def crowds(self, rows: Index) -> Crowds:
        """Return the crowds of some rows, for one call of the game."""
        return Crowds(self, rows)

    def crowd(self, row: int | Tensor) -> Crowd:
        """Return the crowd of one row, among the other populations."""
        crowd = self.lone_crowd(row)
        if not self.company:
            return crowd
        return crowd.among({name: _lone(other, row) for name, other in self.company.items()})

    def lone_crowd(self, row: int | Tensor) -> Crowd:
        """Return the crowd of one row by itself."""
        if self.shown is not None:
            self.readings[self.model.name, "shown"] += 1
            return self.shown[cast(int, row)]
        if self._masses is None or not (self.model.is_tabular and hasattr(self, "behaviour")):
            return GridCrowd(self, row)
        self.readings[self.model.name, "joint"] += 1
        if isinstance(row, Tensor):
            return self._finite_crowd(row)
        if row not in self._finite_crowds:
            self._finite_crowds[row] = self._finite_crowd(row)
        return self._finite_crowds[row]

    def member(self, name: str) -> Tensor:
        """Return a member of the crowds of all rows, [R, ·, ·]."""
        if name not in self._members:
            self._members |= self._computed(name)
        return self._members[name]

    def show(self, crowds: Sequence[Crowd]) -> None:
        """Let the game see these `crowds`, with one for each row, in place of its own."""
        self.shown = crowds
        for bounds in ("space", "without_action"):
            vars(self).pop(bounds, None)

    def believe(self, name: str, table: Tensor) -> None:
        """Show the game this `table` for a member, whatever the masses and the laws."""
        self._members[name] = table

    def over_actors(self, tables: Array) -> Tensor:
        """Average `tables` [r, sites] over those who act in each row, [R, 1, r]."""
        means = np.einsum("rsn,sn->sr", tables.reshape(-1, *self.actors.shape), self.actors)
        return self._for_all_rows(torch.from_numpy(means))

    def _computed(self, name: str) -> dict[str, Tensor]:
        """Compute the member `name`, and any that come with it and are not known yet."""
        if name == "price":
            assert self.prices is not None
            return {name: self._for_all_rows(self.prices)}
        if name == "alive":
            alive = self.masses.sum(1)
            return {name: torch.from_numpy(np.where(alive < 1 - 1e-9, alive, 1.0))[:, None, None]}
        if name == "particles":
            return {name: self.law.particles(self.count)}
        if name in ("mean", "variance"):
            return {name: self.law.moments[name == "variance"]}
        if name in ("action_mean", "action_variance"):
            return {name: self._action_moments[name == "action_variance"]}
        mean, variance = self.behaviour.laws.free(self.space)
        tables = {
            "precision": 1 / variance,
            "pull": mean / variance,
            "base": 0.5 * (np.log(2 * math.pi * variance) + mean**2 / variance),
        }
        return {key: self.over_actors(table) for key, table in tables.items()}

    @cached_property
    def _action_moments(self) -> tuple[Tensor, Tensor]:
        laws = self.behaviour.laws
        if not self.model.action_space.periods:
            mean = self.over_actors(laws.action)
            centres = mean[: len(self.steps), 0].numpy().T.repeat(self.mesh.size, 1)
            return mean, self.over_actors((laws.action - centres) ** 2 + laws.spread).abs()
        moments = []
        for row in range(len(self.steps)):
            sites = self.sites(slice(row, row + 1))
            u, weights = laws.among(sites).nodes(allowed_at(self.space, sites)).as_tensors()
            shares = (weights * torch.from_numpy(self.actors[row])).reshape(-1, 1)
            moments.append(self.model.action_space.moments(u.flatten(0, 2), shares))
        mean, variance = (torch.stack(same) for same in zip(*moments, strict=True))
        return self._for_all_rows(mean), self._for_all_rows(variance)

    def _for_all_rows(self, table: Tensor) -> Tensor:
        """Lay out a `table` [steps, r] as [R, 1, r]."""
        if self._masses is not None and len(self._masses) > len(table):
            table = torch.cat([table, table[-1:]])
        return table[:, None]

    @cached_property
    def _finite_tables(self) -> tuple[Tensor, Tensor, Tensor]:
        """The masses [R, S], and each row's joint masses and logits [R, S, A]."""
        laws = cast(ChoiceLaws, self.behaviour.laws)
        shape = (len(laws.shares), len(self.steps), -1)
        joint = laws.shares.reshape(shape) * self.masses[: len(self.steps)]
        tables = [table.transpose(1, 2, 0) for table in (joint, laws.logits.reshape(shape))]
        if len(self.masses) > len(self.steps):
            tables = [np.concatenate([table, table[-1:]]) for table in tables]
        return (
            torch.from_numpy(self.masses),
            torch.from_numpy(tables[0]),
            torch.from_numpy(tables[1]),
        )

    def _finite_crowd(self, row: int | Tensor) -> FiniteCrowd:
        def picked(table: Tensor) -> Tensor:
            return table[row] if isinstance(row, int) else table.index_select(0, row[None])[0]

        model = self.model
        assert model.action_space.choices is not None
        mass, joint, logits = map(picked, self._finite_tables)
        price = None if self.prices is None else picked(self.member("price"))[None]
        step = self.step_of(row) if isinstance(row, int) else None
        sets = model.state_space.modes, model.action_space.choices
        return FiniteCrowd(*sets, mass, joint, logits, step, self.count, price)


class FixedCrowds(NamedTuple):
    """Another population's crowds, which are given, with one for each row."""

    crowds: Sequence[Crowd]

    @property
    def vectorises(self) -> bool:
        return False

    def crowd(self, row: int | Tensor) -> Crowd:
        return self.crowds[cast(int, row)]


def _lone(source: CrowdSource, row: int | Tensor) -> Crowd:
    return source.lone_crowd(row) if isinstance(source, Flow) else source.crowd(row)


def introduce(flows: Mapping[str, Flow], others: Mapping[str, CrowdSource]) -> None:
    """Let the populations' `flows` read each other, and any `others`. A lone one has no name."""
    readings: Readings = Counter()
    for name, flow in flows.items():
        flow.readings = readings
        flow.company = {**others, **flows} if name else {}
