"""The game's functions at the sites of some steps, as NumPy's tables."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mfgtorch.arrays import Array, Index, Mask
from mfgtorch.model import Events
from mfgtorch.population import Crowds
from mfgtorch.solvers.grid.flow import Flow
from mfgtorch.solvers.grid.step.moves import EventTable
from mfgtorch.solvers.grid.tables import Selection

_FEW_EVENTS = 8  # among which it does not pay to leave out those that cannot happen


@dataclass(frozen=True)
class Sites:
    """Some of a step's sites, by their `index`. They are `whole` if that lists all in order."""

    index: Index
    x: Array  # [lines, n]
    layer: Index  # [n]; each step has layers of its own
    whole: bool

    def __len__(self) -> int:
        return len(self.index)

    def among(self, some: Selection) -> "Sites":
        """Select some of them."""
        return Sites(self.index[some], self.x[:, some], self.layer[some], False)

    def of(self, table: NDArray[Any]) -> NDArray[Any]:
        """Select their entries of a `table` for all of the step's sites."""
        return table if self.whole else table[..., self.index]


class GameTable(NamedTuple):
    """r [Q, n], b and σ² [lines, Q, n] under Q `actions` at n sites.

    A constant σ² is [lines, 1, 1]. Correlated noise adds the covariance as a last row of σ². Where
    the game is not finite the reward is -∞. There are `events` only if they depend on the action.
    """

    actions: Array  # [k, Q, n]
    reward: Array
    drift: Array
    sigma_sq: Array
    events: EventTable | None
    log_volumes: Array | None = None  # [Q or 1, n], of the actions that each node stands for

    @property
    def has_constant_noise(self) -> bool:
        return self.sigma_sq.shape[1:] == (1, 1)

    def among(self, sites: Selection) -> "GameTable":
        """Select some of the sites."""
        return GameTable(
            self.actions[..., sites],
            self.reward[:, sites],
            self.drift[..., sites],
            self.sigma_sq if self.has_constant_noise else self.sigma_sq[..., sites],
            self.events and self.events.among(sites),
            None if self.log_volumes is None else self.log_volumes[:, sites],
        )

    def hamiltonian(self, costates: Array) -> Array:
        """Return r + p·b + q·σ², up to a constant for each site. The rows of q follow p."""
        score = self.reward
        rows = self.drift if self.has_constant_noise else (*self.drift, *self.sigma_sq)
        for costate, row in zip(costates, rows, strict=False):
            score = score + costate * row
        return score

    def average(self, weights: Array) -> tuple[Array, Array]:
        """Return the mean b [lines, n] and σ² [rows, n or 1] under `weights` [Q, n]."""
        drift, sigma_sq = (
            part[:, 0].copy() if part.shape[1] == 1 else np.einsum("qn,dqn->dn", weights, part)
            for part in (self.drift, self.sigma_sq)
        )
        return drift, sigma_sq


class Batch:
    """Some sites of the steps in `rows` of `flow`, laid out as [steps, m] for one call of the game.

    Unless they are all the sites, a step with fewer than m of them repeats its last.
    """

    def __init__(self, flow: Flow, rows: slice, index: Index | None) -> None:
        self.flow = flow
        size = flow.mesh.size
        self._slots: Index | None = None  # [steps × m], which of the sites stands in each place
        self._places: Index | None = None  # [n], where each site stands
        if index is None:
            self.crowds: Crowds = flow.crowds(np.arange(rows.start, rows.stop))
            self.x = self.crowds.for_each(flow.states)
        else:
            steps = self._lay_out(index // size)
            self.crowds = flow.crowds(rows.start + steps)
            cells = index if self._slots is None else index[self._slots]
            self.x = flow.states[0, torch.from_numpy(cells % size)].view(
                len(steps), -1, flow.mesh.dim
            )
        self.times = flow.times[self.crowds.rows]

    def integrands(self, u: Array, with_events: bool, paid: bool = True) -> GameTable:
        """Call the game under allowed actions `u` [k, Q, n]. The reward is 0 unless `paid`."""
        model = self.flow.model
        actions = self._actions(u)
        states = self.x.expand(len(actions), *self.x.shape)
        with model.calls.allowing():
            parts = model.dynamics.integrands(
                self.times, states, actions, self.crowds.as_crowd, paid=paid
            )
        reward, drift, sigma_sq = (part.numpy() for part in parts)

        lines = self.flow.mesh.lines
        noises = noise_entries(model.state_dim, lines, model.covariance.full)
        table = GameTable(
            u,
            self._listed(reward),
            self._by_coordinate(drift, lines),
            self._by_coordinate(sigma_sq, noises)
            if sigma_sq.ndim > 1
            else sigma_sq[noises, None, None],
            self.events(u) if with_events else None,
        )
        return without_faults(table)

    def events(self, u: Array) -> EventTable:
        """Return the game's events under the actions `u` [k, Q, n], which must be allowed."""
        model = self.flow.model
        mesh = self.flow.mesh
        actions = self._actions(u)
        states = self.x.expand(len(actions), *self.x.shape)
        with model.calls.allowing():
            parts = model.events.at(self.times, states, actions, self.crowds.as_crowd)
        rates, sizes = _possible(Events.joined(parts))
        if len(sizes) > 1 and all(len(part.sizes) == 1 for part in parts):
            sizes = sizes[:1]
        rates = rates.expand(len(rates), *self.x.shape[:-1], -1)
        sizes = sizes.expand(len(sizes), *rates.shape[1:], mesh.dim)

        shifts = np.moveaxis(sizes.numpy(), -2, 0)
        targets = np.zeros(shifts.shape[:-1], np.intp)
        if mesh.layers > 1:
            x = model.state_space.chart(self.x).numpy()
            before, after = (
                np.moveaxis(each, -1, 0) for each in np.broadcast_arrays(x, x + shifts)
            )
            targets = mesh.layer_of(after) - mesh.layer_of(before[:, :1, :1])
            if mesh.is_shifted:
                shifts = shifts - np.moveaxis(mesh.shifts_at(after) - mesh.shifts_at(before), 0, -1)
        return EventTable(
            self._listed(np.moveaxis(rates.numpy(), -1, 0)),
            self._by_coordinate(shifts, mesh.lines),
            self._listed(targets),
        )

    def _lay_out(self, step: Index) -> Index:
        """Place sites that lie in each of these steps. Return the distinct steps."""
        counts = np.bincount(step)
        steps = np.flatnonzero(counts)
        if len(steps) == 1:
            return steps
        counts = counts[steps]
        most = int(counts.max())
        order = np.argsort(step, kind="stable")
        firsts = counts.cumsum() - counts
        ranks = np.minimum(np.arange(most), counts[:, None] - 1)
        self._slots = order[(firsts[:, None] + ranks).ravel()]
        self._places = np.empty(len(step), np.intp)
        padding = most * np.arange(len(steps)) - firsts  # before each step's sites
        self._places[order] = np.arange(len(step)) + padding.repeat(counts)
        return steps

    def _actions(self, u: Array) -> Tensor:
        """Lay out `u` as [Q, steps, m, k]. For speed, the coordinates stay first in memory."""
        u = (
            np.require(u, requirements=["C", "W"])
            if self._slots is None
            else u.take(self._slots, -1)
        )
        return torch.from_numpy(u).view(*u.shape[:2], *self.x.shape[:-1]).permute(1, 2, 3, 0)

    def _listed(self, values: NDArray[Any]) -> NDArray[Any]:
        """Turn the last axes [steps, m] of `values` into one for the sites."""
        values = values.reshape(*values.shape[:-2], values.shape[-2] * values.shape[-1])
        return values if self._places is None else values.take(self._places, -1)

    def _by_coordinate(self, values: Array, entries: list[int]) -> Array:
        """Select `entries` from `values` [..., steps, m, ·], as [entries, ..., n]."""
        table = np.empty((len(entries), *values.shape[:-1]))
        for row, entry in zip(table, entries, strict=True):
            row[:] = values[..., entry]
        return self._listed(table)


def without_faults(table: GameTable) -> GameTable:
    """Give the reward -∞ to each action under which the game is not finite."""
    if np.isfinite(table.reward.sum() + table.drift.sum() + table.sigma_sq.sum()):
        return table
    defined = np.isfinite(table.reward + table.drift.sum(0) + table.sigma_sq.sum(0))
    return table._replace(
        reward=np.where(defined, table.reward, -np.inf),
        drift=np.where(defined, table.drift, 0),
        sigma_sq=np.nan_to_num(table.sigma_sq, posinf=0),
    )


def filled(table: GameTable, actions: Array, known: Mask) -> GameTable:
    """Extend a `table` of the `known` sites to all, with the reward -∞ at the others."""
    whole = table.among((known.cumsum() - 1).clip(0))
    return whole._replace(actions=actions, reward=np.where(known, whole.reward, -np.inf))


def noise_entries(dim: int, lines: list[int], full: bool) -> list[int]:
    """List the entries of σ² that a mesh holds: its lines' variances, and their covariance."""
    if not full:
        return lines
    crossed = [lines[0] * dim + lines[1]] if len(lines) == 2 else []
    return [line * (dim + 1) for line in lines] + crossed


def _possible(events: Events) -> Events:
    """Leave out as many events as cannot happen at any one state, under any of the actions."""
    rates, sizes = events
    if rates.shape[-1] <= _FEW_EVENTS:
        return events
    highest = rates.amax(0, keepdim=True)
    kept = highest.topk(max(int((highest > 0).sum(-1).max()), 1), sorted=False).indices
    sizes = sizes.expand(len(sizes), *highest.shape[1:], -1)
    return Events(rates.take_along_dim(kept, -1), sizes.take_along_dim(kept[..., None], -2))
