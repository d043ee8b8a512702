"""What every step offers: `improve`, and a `Kernel` with `expect`, `push` and its matrix."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mfgtorch.approximation import Mesh
from mfgtorch.arrays import Array, Index, Mask
from mfgtorch.solvers.grid.flow import Behaviour, Flow
from mfgtorch.solvers.grid.laws import SiteLaws
from mfgtorch.solvers.grid.population import GridPopulation
from mfgtorch.solvers.grid.search.choices import Temperature
from mfgtorch.solvers.grid.tables import SiteTables

# Why a site has no best law: the objective has no upper bound, or the game is not finite there.
UNBOUNDED = 1
UNDEFINED = 2

MOST_REPEATED = 2**18  # entries, up to which a matrix is faster than the stages of its kernel

# A further reward [Q, n] for the actions [k, Q, n] at some sites, which it is given by their index.
Bonus = Callable[[Index, Array], Array]

EXIT_FUNCTIONS = ("exits", "exit_reward")


class SearchEffort(NamedTuple):
    """How hard to look for a best response, and whose it is."""

    tolerance: float  # the relative change of the laws at which policy iteration ends
    scan: bool = False  # whether to look for other optima, far from the last ones
    stepwise: bool = False  # whether to go back one step at a time, since no values are known
    within_cells: bool = True  # whether to give kinks and jumps their place within a cell
    sharp: bool = False  # whether finite actions without entropy mix only where they tie
    selfish: bool = False  # whether to leave out what a planner pays
    verify: bool = False  # whether to compare a planner's derivatives with differences
    temperature: float | None = None  # in place of the entropy's own, on average over the steps


SELFISH = SearchEffort(0.0, within_cells=False, selfish=True)  # for one agent's values at the sites


@dataclass
class Decision(SiteTables):
    """The best `laws` at some sites, and their `value`.

    A site with one of the `faults` has the law of its nearest neighbour, and a lower value.
    """

    laws: SiteLaws
    value: Array
    motion: Array  # as in `Behaviour`
    faults: NDArray[np.int8]
    correction: Array  # the part of the value that comes from within the cells
    leapt: bool = False  # whether a scan has found a better optimum

    @property
    def behaviour(self) -> Behaviour:
        return Behaviour(self.laws, self.motion)


class Kernel(ABC):
    """The transition matrices P of some steps under given laws. They lose those who leave.

    ⟨`push` μ, V⟩ = ⟨μ, `expect` V⟩, except within three cells of an end of the mesh that is no
    wall. There the mass is kept, while a stationary value is continued.
    """

    steps: int

    @abstractmethod
    def expect(self, step: int, value: Array) -> Array:
        """Return P `value`, for one of its steps."""

    @abstractmethod
    def push(self, step: int, mass: Array) -> Array:
        """Return Pᵀ `mass`, for one of its steps."""

    @abstractmethod
    def matrix(self, forwards: bool, most_entries: int) -> sparse.csr_array | None:
        """Return P of its one step, as `push` or else as `expect` has it, if that has room."""

    def repeated(self, forwards: bool) -> Callable[[Array], Array]:
        """Return the product with that matrix, in the form that is fastest for many uses."""
        matrix = self.matrix(forwards, MOST_REPEATED)
        return partial(self.expect, 0) if matrix is None else matrix.__matmul__

    def copy_rows(self, sources: Index) -> None:
        """Let each site move as the one among the `sources` does."""
        raise NotImplementedError

    @property
    def leaves_mesh(self) -> bool:
        """Whether the mean step from some site passes an end of the mesh that is no wall."""
        return False


def by_step(kernels: Iterable[Kernel]) -> list[tuple[Kernel, int]]:
    """List the steps of consecutive `kernels`, each as its kernel and its number in that."""
    return [(kernel, step) for kernel in kernels for step in range(kernel.steps)]


class Valuation(NamedTuple):
    """The values r δ + β P V of some laws, given the next values V, and the kernel P of those."""

    value: Array  # it is not finite where the game is not
    kernel: Kernel
    motion: Array


class GridStep(ABC):
    """The steps in the consecutive `rows` of `flow`, for one agent of `population`.

    Values are [steps × size] for its sites, and the next values are [steps, size]. `memo` holds
    what any step has worked out in the same crowds.
    """

    def __init__(
        self, population: GridPopulation, flow: Flow, rows: slice, memo: dict[Any, Any]
    ) -> None:
        self.population = population
        self.model = population.model
        self.mesh = population.mesh
        self.flow = flow
        self.rows = rows
        self.memo = memo
        self.steps = rows.stop - rows.start

    def temperatures(self, effort: SearchEffort) -> Array:
        """Return the temperature in each of its steps, for a search with this `effort`."""
        every = self.population.temperatures
        own = every[self.flow.steps[self.rows]]
        if effort.temperature is None:
            return own
        return effort.temperature * (own / every.mean() if every[0] else np.ones(self.steps))

    def temperature(self, effort: SearchEffort) -> Temperature:
        """Return it at each site, or as one number if all have the same."""
        temperatures = self.temperatures(effort)
        if (temperatures == temperatures[0]).all():
            return float(temperatures[0])
        return temperatures.repeat(self.mesh.size)

    @abstractmethod
    def improve(self, next_values: Array, start: Decision | None, effort: SearchEffort) -> Decision:
        """Return the best laws and values under the `next_values`. Search from any `start`."""

    @abstractmethod
    def tilted(
        self, next_values: Array, change: Array, bonus: Bonus | None, start: Decision
    ) -> Behaviour:
        """Return the best laws near `start`, after a small `change` of the values and a `bonus`.

        What a planner pays stays as it is under the `next_values` themselves.
        """

    @abstractmethod
    def evaluate(self, laws: SiteLaws, next_values: Array) -> Valuation:
        """Return what agents earn who play `laws`, entropy included."""

    def reevaluate(self, start: Decision, next_values: Array) -> Valuation | None:
        """Evaluate a decision that was made in other crowds, if `improve` can reuse that work."""
        return None

    @abstractmethod
    def kernel(self, behaviour: Behaviour) -> Kernel:
        """Return the transitions of agents who behave so."""

    @abstractmethod
    def q_values(self, step: int, next_value: Array, effort: SearchEffort) -> Array:
        """Return r + β E V / δ under each finite action in one of its steps, [A, size].

        It is -∞ where the action is not allowed.
        """

    @abstractmethod
    def allowed(self) -> Mask:
        """Mark the finite actions [A, sites] whose reward is finite."""

    @abstractmethod
    def terminal_value(self, last: Decision | None, effort: SearchEffort) -> Array:
        """Return the value after the last step, in which agents take about the `last` laws."""

    @abstractmethod
    def responses(self, actions: Array) -> list[Array]:
        """List what the game returns under the `actions` [k, Q, sites], the reward first.

        The last axis of each runs over the sites, or has another length if it belongs to none.
        """


def nearest_known(mesh: Mesh, known: Mask) -> tuple[Index, Array]:
    """Find for each site the nearest of its own step that is `known`, and its distance in cells."""
    nearest = np.arange(len(known))
    distances = np.zeros(len(known))
    for step in np.flatnonzero(~known.reshape(-1, mesh.size).all(1)):
        own = slice(step * mesh.size, (step + 1) * mesh.size)
        cells, distances[own] = mesh.nearest(known[own])
        nearest[own] = own.start + cells
    return nearest, distances


def penalised(mesh: Mesh, values: Array, known: Mask) -> Array:
    """Continue `values` beyond the `known` sites downwards, so that no agent is drawn there."""
    nearest, distances = nearest_known(mesh, known)
    box = values[nearest].reshape(-1, *mesh.shape)
    slopes = np.zeros(box.shape)
    for axis, cells in enumerate(mesh.shape, 1):
        if cells > 1:
            slopes = np.maximum(slopes, np.abs(np.gradient(box, axis=axis)))
    return box.ravel() - 2 * distances * slopes.ravel()[nearest]
