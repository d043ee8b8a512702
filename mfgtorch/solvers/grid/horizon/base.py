"""What a horizon offers: the best response, the masses that laws lead to, and sums of rewards."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mfgtorch.arrays import Array, Mask
from mfgtorch.solvers.grid.flow import Behaviour, Flow
from mfgtorch.solvers.grid.meshes.initial import entering_mass
from mfgtorch.solvers.grid.population import GridPopulation
from mfgtorch.solvers.grid.step.base import Decision, GridStep, Kernel, SearchEffort
from mfgtorch.solvers.grid.step.mesh_step import MeshStep
from mfgtorch.solvers.grid.step.table_step import TableStep
from mfgtorch.solvers.grid.tuning import TUNING


class Response(NamedTuple):
    """A best response: the `decision` at all sites, given the `next_values` [N, size]."""

    decision: Decision
    next_values: Array
    backups: float  # how often each site has been improved, on average
    unsettled: float = 0.0  # the last change of the laws, if policy iteration has not ended


class Horizon(ABC):
    """The problem of one agent of `population` in the crowds of `flow`.

    Values are [N, size] for the steps in which agents act. Masses have a further row for the end.
    `memo` may hold what steps have worked out in the same crowds.
    """

    def __init__(
        self, population: GridPopulation, flow: Flow, memo: dict[Any, Any] | None = None
    ) -> None:
        self.population = population
        self.model = population.model
        self.mesh = population.mesh
        self.flow = flow
        self.memo = {} if memo is None else memo
        self._steps: dict[tuple[int, int], GridStep] = {}

    @abstractmethod
    def best_response(self, start: Decision | None, effort: SearchEffort) -> Response:
        """Solve the Bellman equation, from any decision that was made in other crowds."""

    @abstractmethod
    def q_values(self, start: Decision | None, effort: SearchEffort) -> Array:
        """Return the best response's Q-values over δ for all finite actions, [A, sites]."""

    @abstractmethod
    def masses(self, kernels: Iterable[Kernel]) -> Array:
        """Return the masses of agents who move by the `kernels` of one block after another."""

    @abstractmethod
    def accumulated(self, kernels: Sequence[Kernel], rewards: Array) -> Array:
        """Solve V = `rewards` + β P V, where P is of the `kernels` of one block after another."""

    @abstractmethod
    def payoff(self, masses: Array, values: Array, next_values: Array) -> float:
        """Return the mean payoff of agents with these `masses`, whose backup has given `values`."""

    def step(self, rows: slice) -> GridStep:
        """Return the step for some consecutive rows of the flow."""
        key = rows.start, rows.stop
        if key not in self._steps:
            kind = TableStep if self.model.is_tabular else MeshStep
            self._steps[key] = kind(self.population, self.flow, rows, self.memo)
        return self._steps[key]

    @property
    def rows(self) -> slice:
        """All rows in which agents act."""
        return slice(0, len(self.flow.steps))

    def blocks(self) -> list[slice]:
        """Split the rows into blocks, each of which is worked on at once."""
        count = len(self.flow.steps)
        entries = count * self.mesh.size * self.population.actions_tried
        parts = 1 if self.model.is_tabular else min(-(-entries // TUNING.batch), count)
        edges = np.arange(parts + 1) * count // parts
        return [slice(*pair) for pair in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True)]

    def batches(self) -> list[slice]:
        """Return the `blocks`, or single rows where a planner pays on a mesh."""
        if self.population.planning and not self.model.is_tabular:
            return [slice(row, row + 1) for row in range(len(self.flow.steps))]
        return self.blocks()

    def kernels(self, behaviour: Behaviour) -> Iterable[Kernel]:
        """Yield each block's kernel, for agents who behave so."""
        for rows in self.blocks():
            yield self.step(rows).kernel(behaviour.among(self.flow.sites(rows)))

    def allowed(self) -> Mask:
        """Mark the finite actions [A, sites] whose reward is finite."""
        return np.concatenate([self.step(rows).allowed() for rows in self.blocks()], 1)

    def with_entrants(self, row: int, mass: Array) -> Array:
        """Fill up the `mass` that is left after the step in `row`, if leavers are replaced."""
        if not self.model.replaces_leavers:
            return mass
        return np.asarray(mass + (1 - mass.sum()) * entering_mass(self.population, self.flow, row))

    def masses_under(self, behaviour: Behaviour) -> Array:
        """Return the masses of a few agents who behave so among these crowds."""
        return self.masses(self.kernels(behaviour))


Horizons = dict[str, Horizon]  # by population; a lone one has the empty name
