"""Newton's method on the paths of the aggregates and the prices, for a transition.

Each step solves the `LinearSystem` for the gaps between the `Aggregates` that agents believe in and
those that they bring about, and for the excess demands. Its derivatives are the steady state's,
which `fake_news` gives. `RootSearch` corrects those by the steps so far.

A transition is judged by its response: an error counts against the largest distance of the
unknowns from their steady values.
"""

import math
from functools import cached_property

import numpy as np

from mfgtorch.arrays import Array
from mfgtorch.equilibrium import Iterate, RootSearch
from mfgtorch.errors import DivergenceError
from mfgtorch.solvers.grid.equilibrium.aggregates import Aggregates
from mfgtorch.solvers.grid.equilibrium.fake_news import FakeNews
from mfgtorch.solvers.grid.equilibrium.linear_system import LinearSystem
from mfgtorch.solvers.grid.equilibrium.strategy import GridAnswer, Progress, Strategy
from mfgtorch.solvers.grid.horizon.base import Horizons
from mfgtorch.solvers.grid.mdp import GridMDP, tabulated
from mfgtorch.solvers.grid.steady import SteadyStep
from mfgtorch.solvers.grid.step.base import SearchEffort
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.storage.records import State
from mfgtorch.storage.solver_states import NEWTON, as_numpy


class FakeNewsNewton(Strategy):
    """Its unknowns are the `believed` aggregates [N + 1, m], and the prices of any market.

    The `jacobians` are those on the steady state's meshes, and then on coarser ones if the run is
    to keep those meshes.
    """

    name = "newton"
    patience = TUNING.patience
    aggregates: Aggregates
    believed: Array
    steady: Array  # the aggregates and then the prices
    units: Array  # like those
    jacobians: list[Array]
    search = RootSearch()
    is_misled = False

    @staticmethod
    def serves(step: SteadyStep) -> bool:
        """Tell whether the game reads only such unknowns, and not too many."""
        calm = step.as_read
        aggregates = Aggregates.read_in(calm)
        count = (aggregates.width + len(step.prices)) * step.mdp.first.model.steps
        return 0 < count <= TUNING.most_unknowns and aggregates.are_all_read_in(calm)

    def begin(self, start: GridAnswer) -> None:
        step = start.steady
        assert step is not None
        calm = step.as_read
        self.aggregates = aggregates = Aggregates.read_in(calm)
        self.steady = np.r_[aggregates.of(calm)[0], step.prices]
        self.units = np.r_[aggregates.units(calm), self.market.units if self.market else []]
        steps = [step, step.coarser()] if step.mdp is self.mdp else [step]
        self.jacobians = [self._jacobian_at(each) for each in steps]
        self.believed = aggregates.of(start.crowds(self.mdp))
        self.search = RootSearch()

    def move_to(self, mdp: GridMDP, start: GridAnswer) -> None:
        """Keep the unknowns and the derivatives, which belong to no mesh."""
        if mdp is not self.mdp:
            self.jacobians = self.jacobians[:1]
        self.mdp = mdp
        self.residuals = []
        self.search = self.search.renewed()

    def advance(self, last: GridAnswer, effort: SearchEffort) -> GridAnswer:
        mdp = self.mdp
        if self.search.base:
            self._place(self.search.proposal())
        effort = effort._replace(tolerance=min(effort.tolerance, TUNING.block_change))
        try:
            faced = mdp.facing(last.masses, tabulated(last.behaviours), self.prices)
            responses = mdp.best_responses(
                self.aggregates.show(self.believed, faced), last.decisions, effort
            )
            answer = GridAnswer.responding(mdp, faced, responses, self.prices)
            is_whole = self.aggregates.are_all_read_in(faced)
            reached = answer.crowds(mdp)
            step, miss = self._newton_step(reached)
        except DivergenceError:  # the game need not be defined for paths that are only tried
            if not self.search.may_retreat:
                raise
            self.search.fail()
            self.residuals.append(math.inf)
            return last

        unknowns = self._unknowns
        sizes = np.abs(
            np.concatenate([step / self.units, miss / self.units[: self.aggregates.width]], 1)
        )
        error = float(sizes.max())
        if not is_whole:  # some step reads more than the last, so another strategy must serve
            self.is_misled = True
        self.search.observe(
            Iterate(
                *(
                    each.ravel()
                    for each in (unknowns, step, unknowns / self.units, step / self.units)
                )
            )
        )
        self.residuals.append(error / self._response)
        if self.market:
            self.market.response = self._response
        return answer

    def progress(self, goal: float) -> Progress:
        """Give up also if a price has long been held back, for which other strategies can look."""
        held = self.market is not None and self.market.pressed > self.patience
        return Progress.FAILED if held or self.is_misled else super().progress(goal)

    @property
    def mesh_error(self) -> float | None:
        """How far the same shock would move the unknowns under the coarser meshes' derivatives."""
        if len(self.jacobians) == 1:
            return None
        deviations = (self._unknowns - self.steady)[:-1]
        outputs = np.tensordot(self.jacobians[0] - self.jacobians[1], deviations)
        moments, excess = np.split(outputs, [self.aggregates.width], 1)
        market = self.market
        before = market.step if market else np.zeros(0)
        moved = self._solved(moments, excess[:-1])
        if market:
            market.step = before
            market.coarser = market.prices + moved[:-1, self.aggregates.width :]
        return float(np.abs(moved / self.units).max()) / self._response

    def save_state(self) -> State:
        return NEWTON.dump(self) | {
            "moments": self.aggregates.moments,
            "search": self.search.state_dict(),
        }

    def load_state(self, state: State) -> None:
        state = as_numpy(state)
        NEWTON.restore(self, state)
        self.aggregates = Aggregates([tuple(each) for each in state["moments"]])
        self.search = RootSearch.from_state_dict(state["search"])
        if self.market:
            self.market.response = self._response

    @property
    def _unknowns(self) -> Array:
        """The aggregates and the prices [N + 1, ·]. The last row repeats the prices before it."""
        if not self.market:
            return self.believed
        prices = self.market.prices
        return np.hstack([self.believed, np.vstack([prices, prices[-1:]])])

    @property
    def _response(self) -> float:
        return max(
            float(np.abs((self._unknowns - self.steady) / self.units).max()), TUNING.least_response
        )

    def _place(self, point: Array) -> None:
        self.believed, prices = np.split(
            point.reshape(len(self.believed), -1), [self.aggregates.width], 1
        )
        if self.market:
            self.market.prices = prices[:-1]

    def _newton_step(self, reached: Horizons) -> tuple[Array, Array]:
        """Return the step like `_unknowns`, and how far the aggregates lie from where it leads."""
        gaps = self.aggregates.of(reached) - self.believed
        excess = self.mdp.excess(reached, {}) if self.market else np.zeros(0)
        if not np.isfinite(gaps).all():
            raise DivergenceError("the population's states are not finite")
        step = self._solved(gaps, excess)
        if self.market:
            self.market.press(self.market.step)
        return step, gaps - step[:, : self.aggregates.width]

    def _jacobian_at(self, step: SteadyStep) -> Array:
        algorithm = FakeNews(step, self.mdp.first.model.steps)
        return algorithm.jacobian(self.aggregates, algorithm.news(self.aggregates, self.units))

    def _solved(self, gaps: Array, excess: Array) -> Array:
        """Solve Newton's equations for the `gaps` M - m and the `excess`."""

        def clearing(left: Array) -> Array:
            assert self.market is not None
            self.market.jacobian = self._system.by_prices
            return self.market.newton(left.reshape(excess.shape), None, bounded=True).ravel()

        moments, prices = self._system.solved(gaps.ravel(), excess.ravel(), clearing)
        moments = moments.reshape(gaps.shape)
        if not self.market:
            return moments
        prices = prices.reshape(excess.shape)
        return np.hstack([moments, np.vstack([prices, prices[-1:]])])

    @cached_property
    def _system(self) -> LinearSystem:
        return LinearSystem(self.jacobians[0], self.aggregates.width)
