"""What agents believe of the crowds and the prices, and small changes of that as tables."""

import copy
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import Array
from mfgtorch.equilibrium import price_units
from mfgtorch.solvers.grid.flow import Behaviour
from mfgtorch.solvers.grid.horizon.base import Horizons
from mfgtorch.solvers.grid.laws import ChoiceLaws, PointLaws, SiteLaws, mapped
from mfgtorch.solvers.grid.mdp import GridMDP, tabulated
from mfgtorch.solvers.grid.tuning import TUNING

Key = tuple[str, str]  # a population, and the name of one of its tables
Tables = dict[Key, Array]

PRICES: Key = ("", "prices")
MOMENTS = ("action", "spread", "shares")  # the tables of laws that results show
OF_CROWDS = ("masses", "switched", *MOMENTS)  # all but the shapes of densities
_OF_NODES = {"action_average", "actions"}  # the readings that show more of laws than their moments
_OF_LAWS = {"action_mean", "action_variance", "joint", *_OF_NODES}


class Belief(NamedTuple):
    """Each population's `masses` [N + 1, size] and `behaviours`, and any `prices` [N, p].

    Where a policy jumps, some masses [N, size] may have `switched` to the action across the jump.
    """

    masses: dict[str, Array]
    behaviours: dict[str, Behaviour]
    prices: Array | None
    switched: Mapping[str, Array] = {}

    @property
    def quoted(self) -> Tensor | None:
        """The prices, as a game reads them."""
        return None if self.prices is None else torch.tensor(self.prices)

    def faced_in(self, mdp: GridMDP) -> Horizons:
        """Return the problems of agents who believe this."""
        horizons = mdp.facing(self.masses, tabulated(self.behaviours), self.quoted)
        for name, masses in self.switched.items():
            horizons[name].flow.switched = masses
        return horizons

    def tables(self) -> Tables:
        """List all that varies smoothly with the game."""
        tables = {} if self.prices is None else {PRICES: self.prices}
        for name, (laws, motion) in self.behaviours.items():
            tables[name, "masses"] = self.masses[name]
            tables |= {(name, table): getattr(laws, table) for table in _tables_of(laws)}
            if motion is not None:
                tables[name, "motion"] = motion
        return tables | {(name, "switched"): masses for name, masses in self.switched.items()}

    def moved(self, changes: Mapping[Key, Array], share: float) -> "Belief":
        """Add a `share` of the `changes`."""
        tables = self.tables()
        tables |= {key: tables[key] + share * changes[key] for key in changes.keys() & tables}
        behaviours = {}
        for name, behaviour in self.behaviours.items():
            laws = copy.copy(behaviour.laws)
            for table in _tables_of(laws):
                setattr(laws, table, tables[name, table])
            behaviours[name] = Behaviour(laws, tables.get((name, "motion")))
        masses = {name: tables[name, "masses"] for name in self.masses}
        switched = {name: tables[name, "switched"] for name in self.switched}
        return Belief(masses, behaviours, tables.get(PRICES), switched)


def _tables_of(laws: SiteLaws) -> list[str]:
    if isinstance(laws, PointLaws):
        return ["action"]
    if isinstance(laws, ChoiceLaws):
        return ["shares", "logits"]
    return [name for name, table in vars(laws).items() if table.size]


def slopes(mdp: GridMDP, after: Tables, before: Tables, step: float) -> Tables:
    """Return the difference quotients of two lists of tables. An angle takes the shorter way."""
    changes = {key: after[key] - table for key, table in before.items()}
    for name, population in mdp.populations.items():
        space = population.model.action_space
        if space.periods and (name, "action") in changes:
            changes[name, "action"] = mapped(space.difference, changes[name, "action"])
    return {key: np.nan_to_num(each / step, posinf=0, neginf=0) for key, each in changes.items()}


def added(*terms: Tables, shares: Array | None = None) -> Tables:
    """Add up lists of tables, or these `shares` of them. A missing table counts as 0."""
    total: Tables = {}
    for index, term in enumerate(terms):
        share = 1.0 if shares is None else shares[index]
        total |= {key: total.get(key, 0.0) + share * table for key, table in term.items()}
    return total


def inner(gradients: Tables, changes: Tables) -> float:
    """Return the change of a number that has these `gradients`."""
    return sum(float((gradients[key] * changes[key]).sum()) for key in gradients if key in changes)


def keys_read(mdp: GridMDP, belief: Belief, faced: Horizons) -> list[Key]:
    """List the tables of `belief` that the game has read, in the problems `faced` under it."""
    readings = next(iter(faced.values())).flow.readings
    every = list(belief.tables())
    if mdp.first.planning or mdp.first.entropy.cross_entropy:
        return every

    def is_read(name: str, table: str) -> bool:
        members = {member for whose, member in readings if whose == name} - {"price"}
        if table == "masses":
            return bool(members)
        if table in (*MOMENTS, "switched"):
            return bool(members & _OF_LAWS)
        return table not in ("logits", "motion") and bool(members & _OF_NODES)

    return [key for key in every if key == PRICES or is_read(*key)]


class Metric:
    """Lays out changes of some tables as one vector, whose length is their relative size.

    A slope by those tables is laid out so that its product with a change stays the same.
    """

    def __init__(self, belief: Belief, keys: Iterable[Key]) -> None:
        tables = belief.tables()
        self.scales = {key: _scale(belief, key, tables[key]) for key in keys}

    def of_change(self, changes: Mapping[Key, Array]) -> Array:
        return self._joined(changes, 1)

    def of_slope(self, gradients: Mapping[Key, Array]) -> Array:
        return self._joined(gradients, -1)

    def change(self, vector: Array) -> Tables:
        return self._parted(vector, -1)

    def slope(self, vector: Array) -> Tables:
        return self._parted(vector, 1)

    def _joined(self, tables: Mapping[Key, Array], power: int) -> Array:
        parts = [(tables.get(key, 0) * scale**power).ravel() for key, scale in self.scales.items()]
        return np.concatenate([np.zeros(0), *parts])

    def _parted(self, vector: Array, power: int) -> Tables:
        ends = np.cumsum([scale.size for scale in self.scales.values()], dtype=int)
        parts = zip(self.scales.items(), np.split(vector, ends), strict=False)
        return {key: part.reshape(scale.shape) * scale**power for (key, scale), part in parts}


def _scale(belief: Belief, key: Key, table: Array) -> Array:
    """Return the factors for one `table`. Sites that nobody visits count a little too."""
    if key == PRICES:
        return np.ones(table.shape) / (price_units(table) * np.sqrt(len(table)))
    name, kind = key
    masses = np.abs(belief.masses[name])
    masses = masses + TUNING.everywhere * masses.mean()
    if kind == "masses":
        return np.asarray((masses * masses.sum()) ** -0.5)

    if kind == "switched":  # they gather in a few cells, and count by their total
        return np.full(table.shape, len(table) ** -0.5)

    weights = masses[:-1].ravel() / masses[:-1].sum()
    squares = np.ones(table.shape) if kind in ("shares", "logits") else table**2
    if kind in ("action", "mean", "covariance"):  # it may be 0 everywhere
        laws = belief.behaviours[name].laws
        spread = laws.spread if kind == "action" else getattr(laws, "variance")  # noqa: B009
        squares = squares + (spread.prod(0) if kind == "covariance" else spread)
    size = float((squares @ weights).sum()) or 1.0
    return np.broadcast_to(np.sqrt(weights / size), table.shape)
