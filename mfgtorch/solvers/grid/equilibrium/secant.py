"""The secant method on the crowd that agents believe in, with a bracket where a step overshoots.

The unknowns are the believed masses, behaviour and prices. One step finds the best response to them
and the masses that it leads to. `CrowdNorm` compares the two crowds, and `RootSearch` chooses the
next belief. A price takes Newton's step on its excess demand.

It suits a crowd that reacts strongly in a few directions, as a stationary one does.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import Array
from mfgtorch.equilibrium import Iterate, RootSearch, price_units
from mfgtorch.errors import DivergenceError
from mfgtorch.solvers.grid.distances import crowd_distance
from mfgtorch.solvers.grid.equilibrium.crowd_norm import CrowdNorm
from mfgtorch.solvers.grid.equilibrium.rows import Rows
from mfgtorch.solvers.grid.equilibrium.strategy import GridAnswer, Progress, Strategy
from mfgtorch.solvers.grid.horizon.base import Horizons
from mfgtorch.solvers.grid.mdp import tabulated
from mfgtorch.solvers.grid.step.base import SearchEffort
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.storage.records import State
from mfgtorch.storage.solver_states import CROWD_NORM, as_numpy

_GOAL = 0.5  # of the usual goal, since one more step is cheap and gains much


class BeliefSecant(Strategy):
    """Each of the `beliefs` is one population's masses [N + 1, size] and then its `Rows`, flat."""

    name = "secant"
    patience = TUNING.secant_patience
    beliefs: dict[str, Array]
    norms: dict[str, CrowdNorm]
    search = RootSearch()
    sensitivity = 0.0  # how far the crowds move with the prices, both measured relatively
    excess = np.zeros(0)
    _blocked = False

    def begin(self, start: GridAnswer) -> None:
        self.beliefs = {name: self._belief(name, start) for name in self.mdp.populations}
        self.norms = {}
        self._restart()

    def advance(self, last: GridAnswer, effort: SearchEffort) -> GridAnswer:
        if self.search.base:
            self._place(self.search.proposal())
        base = self.search.base
        if np.linalg.norm(base.residual) > TUNING.rough if base else not effort.within_cells:
            effort = effort._replace(tolerance=max(effort.tolerance, TUNING.roughly))
        try:
            answer, unsettled = self._respond(last, self.prices, effort)
            latest = self._compared(answer, effort)
        except DivergenceError:  # the game need not be defined for a crowd that is only tried
            if not self.search.may_retreat:
                raise
            self.search.fail()
            self.residuals.append(math.inf)
            return last

        self._blocked = False
        refusals = self.search.refusals
        is_kept = self.search.observe(latest)
        error = self.search.error + unsettled
        if market := self.market:
            # Wealth can react a hundredfold to what is left of the interest rate's error.
            error += self.sensitivity * market.size(market.step)
            prices_lead = 2 * market.size(market.step) > np.linalg.norm(latest.residual)
            if self.search.refusals > refusals and prices_lead:  # the Jacobian points the wrong way
                market.jacobian = None
                self._restart()
            elif is_kept:
                self._keep_prices_inside()
        self.residuals.append(error)
        return answer

    def progress(self, goal: float) -> Progress:
        progress = super().progress(_GOAL * goal)
        if self.market and progress is not Progress.MOVING:
            self._blocked |= progress is Progress.FAILED or bool(self.market.pressed)
        return progress

    @property
    def damping(self) -> float:
        return self.search.damping

    @property
    def is_blocked(self) -> bool:
        return self._blocked

    def unblock(self, last: GridAnswer, effort: SearchEffort) -> None:
        assert self.market is not None
        self.market.rescue(self.excess, partial(self._excess_under, last, effort))
        self._restart()

    def save_state(self) -> State:
        return {
            "beliefs": self.beliefs,
            "norms": {name: CROWD_NORM.dump(norm) for name, norm in self.norms.items()},
            "search": self.search.state_dict(),
            "sensitivity": self.sensitivity,
        }

    def load_state(self, state: State) -> None:
        state = as_numpy(state)
        self.beliefs = state["beliefs"]
        self.norms = {
            name: CROWD_NORM.parse(CrowdNorm, each) for name, each in state["norms"].items()
        }
        self.search = RootSearch.from_state_dict(state["search"])
        self.sensitivity = state["sensitivity"]

    def _belief(self, name: str, answer: GridAnswer) -> Array:
        rows = Rows(self.mdp.populations[name]).of(answer.behaviours[name])
        return np.concatenate([answer.masses[name].ravel(), rows.ravel()])

    def _believed(self, last: GridAnswer, prices: Tensor | None) -> Horizons:
        """Return the problems among the believed crowds, whose laws have the `last` shapes."""
        masses = {}
        behaviours = {}
        for name, population in self.mdp.populations.items():
            size = population.mesh.size
            steps = population.model.steps
            mass, rows = np.split(self.beliefs[name], [(steps + 1) * size])
            masses[name] = mass.reshape(-1, size)
            if population.model.is_tabular:
                masses[name] = masses[name].clip(0)
            if self.mdp.stationary:
                masses[name] = masses[name] / masses[name].sum(1, keepdims=True)
            behaviours[name] = Rows(population).behaviour(
                rows.reshape(-1, steps * size), last.behaviours[name].laws
            )
        return self.mdp.facing(masses, tabulated(behaviours), prices)

    def _respond(
        self, last: GridAnswer, prices: Tensor | None, effort: SearchEffort
    ) -> tuple[GridAnswer, float]:
        """Let all respond to the beliefs. Also return what policy iteration has left."""
        faced = self._believed(last, prices)
        responses = self.mdp.best_responses(faced, last.decisions, effort)
        answer = GridAnswer.responding(self.mdp, faced, responses, prices)
        return answer, max(response.unsettled for response in responses.values())

    def _compared(self, answer: GridAnswer, effort: SearchEffort) -> Iterate:
        """Return the beliefs, with their step and their residual."""
        assert answer.faced is not None
        reached = answer.crowds(self.mdp)
        parts = []
        for name, believed in answer.faced.items():
            if name not in self.norms:
                self.norms[name] = CrowdNorm.around(
                    believed, answer.behaviours[name].laws, answer.masses[name]
                )
            found = self.norms[name](reached[name])
            place = self.norms[name](believed)
            belief = self.beliefs[name]
            parts.append((belief, self._belief(name, answer) - belief, place, found - place))
        if market := self.market:
            self.excess = self.mdp.excess(reached, answer.next_values)
            step = market.newton(self.excess, partial(self._excess_under, answer, effort))
            units = price_units(market.probed, market.high - market.low) * math.sqrt(len(step))
            parts.append((market.prices, step, market.prices / units, step / units))
        return Iterate(
            *(np.concatenate([p.ravel() for p in same]) for same in zip(*parts, strict=True))
        )

    def _keep_prices_inside(self) -> None:
        """Shorten the search's new direction as far as the prices' space demands."""
        market = self.market
        search = self.search
        assert market is not None
        market.step = search.direction[-market.step.size :].reshape(market.step.shape)
        wanted = search.share * market.step
        self._blocked = market.press(wanted)
        search.share *= float(np.nanmin(np.append(market.shortened(wanted) / wanted, 1.0)))

    def _excess_under(self, answer: GridAnswer, effort: SearchEffort, prices: Array) -> Array:
        """Return the excess demand of the best response under other `prices`."""
        assert self.market is not None
        exact = effort._replace(
            tolerance=min(effort.tolerance, TUNING.roughly), scan=False, stepwise=False
        )
        with self.mdp.on_trial():
            other = self._respond(answer, torch.tensor(prices), exact)[0]
        tried = other.crowds(self.mdp)
        before = answer.crowds(self.mdp)
        moved = max(
            crowd_distance(before[name].flow.law, each.flow.law) for name, each in tried.items()
        )
        nudge = self.market.size(prices - self.market.prices)
        self.sensitivity = max(self.sensitivity, moved / (nudge + 1e-300))
        return self.mdp.excess(tried, other.next_values)

    def _place(self, point: Array) -> None:
        """Take the beliefs and the prices from one vector."""
        for name, belief in self.beliefs.items():
            self.beliefs[name], point = np.split(point, [len(belief)])
        if self.market:
            self.market.prices = point.reshape(self.market.step.shape)

    def _restart(self) -> None:
        """Begin a new search. A market's Jacobian sets the length of its first step."""
        self.search = self.search.renewed()
        self._blocked = False
        if market := self.market:
            market.pressed = 0
            if market.jacobian is None or market.stale:
                market.jacobian = None
                self.search.damping = 1.0
                self.sensitivity = 0.0
