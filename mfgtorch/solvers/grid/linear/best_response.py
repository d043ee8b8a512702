"""The best-response map G of a game, and its derivatives at an equilibrium.

G takes a belief z to the best responses, the masses that they lead to, and prices that have taken
one step towards clearing their markets. An equilibrium has z = G(z, θ). By the implicit function
theorem its derivative by a parameter θ solves

    dz = G_z dz + G_θ.

GMRES needs only products with G_z. Each is a difference of two best responses, of which the second
starts from the first (Knoll and Keyes, 2004). No iteration towards the equilibrium is unrolled.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfgtorch.arrays import Array
from mfgtorch.solvers.grid.equilibrium.strategy import GridAnswer
from mfgtorch.solvers.grid.flow import Behaviour
from mfgtorch.solvers.grid.horizon.stationary import StationaryHorizon
from mfgtorch.solvers.grid.linear.beliefs import (
    OF_CROWDS,
    PRICES,
    Belief,
    Metric,
    Tables,
    added,
    keys_read,
    slopes,
)
from mfgtorch.solvers.grid.linear.gmres import singular, solved
from mfgtorch.solvers.grid.linear.switches import switches_of
from mfgtorch.solvers.grid.linear.welfare import welfare_of
from mfgtorch.solvers.grid.mdp import GridMDP, masses_of, tabulated
from mfgtorch.solvers.grid.step.base import Decision, SearchEffort, by_step
from mfgtorch.solvers.grid.tuning import TUNING

NUDGE = 1e-5  # the relative size of a difference
ROUGH_NUDGE = 3e-4  # the same, for a game that may compute in single precision
_TOO_LARGE = 10.0  # nudges, beyond which a response is taken again for a smaller one
_MOST_GAIN = 1e4
_EXACT = 1e-7  # a change of the laws that no difference shows
_VOID = 1e-8  # an excess demand's change beside the largest, from which no price can be found

EXCESS = ("", "excess")


class Clearing(NamedTuple):
    """One step of the prices [N, p] towards clearing their markets.

    It is Newton's for a change of the prices in all steps alike, whose slopes have this `inverse`.
    Where the excess is settled beforehand it is `void`, and the price is the next, as in `Market`.
    """

    inverse: Array  # [p, p]
    void: Array  # [N, p], 1 or 0

    def step(self, prices: Array, excess: Array) -> Array:
        """Return the next prices, or their change for a change of both arguments."""
        following = np.vstack([prices[1:], prices[-1:]])
        return np.where(self.void, following, prices - excess @ self.inverse)

    def transposed(self, slope: Array) -> tuple[Array, Array]:
        """Take a `slope` by the next prices back to the prices and to the excess."""
        cleared = slope * (1 - self.void)
        by_prices = cleared.copy()
        by_prices[1:] += (slope * self.void)[:-1]
        return by_prices, -cleared @ self.inverse.T


class BestResponseMap:
    """G near the `belief` of an equilibrium of `mdp`, with searches from the `starts`.

    With `own_crowds`, agents move in the crowds that they make, and not in the believed ones.
    A change of its outputs is like the belief's tables, with each population's value beside them.
    """

    def __init__(
        self,
        mdp: GridMDP,
        belief: Belief,
        starts: Mapping[str, Decision],
        within_cells: bool = True,
        own_crowds: bool = False,
    ) -> None:
        self.mdp = mdp
        self.starts = starts
        self.own_crowds = own_crowds
        self.nudge = NUDGE
        # One Newton step is exact to first order, unless the rewards read the values.
        reads_values = mdp.first.planning or mdp.first.entropy.cross_entropy
        tolerance = _EXACT if reads_values else TUNING.roughly
        self.effort = SearchEffort(tolerance, within_cells=within_cells)

        self.answer = answer = self._responding(mdp, belief)
        assert answer.faced is not None
        self.faced = answer.faced
        self.switches = {}
        for name, horizon in self.faced.items():
            play = answer.decisions[name], answer.next_values[name], answer.masses[name]
            if (switches := switches_of(horizon, *play)) is not None:
                self.switches[name] = switches
        none = {name: 0 * answer.masses[name][:-1] for name in self.switches}
        self.belief = belief._replace(switched=none)

        self.metric = Metric(self.belief, keys_read(mdp, self.belief, self.faced))
        self._kernels = {
            name: list(self.faced[name].kernels(answer.behaviours[name])) for name in self.switches
        }
        # G at the belief itself, with the excess demands in place of the next prices.
        self.outputs = self._outputs(mdp, answer)
        self._gain = 1.0  # the largest ratio so far of a product to its vector

    @cached_property
    def whole_metric(self) -> Metric:
        """The metric of the crowds and the prices, also where the game does not read them."""
        return Metric(
            self.belief, [k for k in self.belief.tables() if k == PRICES or k[1] in OF_CROWDS]
        )

    @cached_property
    def by_price_levels(self) -> list[Tables]:
        """For each market, the outputs' slopes by its price in all steps at once."""
        prices = self.belief.prices
        assert prices is not None
        markets = np.eye(prices.shape[1])
        return [self.along({PRICES: each + 0 * prices}) for each in markets]

    @cached_property
    def clearing(self) -> Clearing:
        effects = np.stack([each[EXCESS] for each in self.by_price_levels])
        sizes = np.abs(effects).sum(0)
        matrix = effects.mean(1)
        if np.linalg.matrix_rank(matrix / (sizes.max(0) + 1e-300)) < len(matrix):
            raise singular()
        return Clearing(np.linalg.inv(matrix), 1.0 * (sizes <= _VOID * sizes.max(0)))

    def product(self, changes: Tables, nudge: float | None = None) -> Tables:
        """Return G_z times the `changes`."""
        return self.cleared(self.along(changes, nudge), changes)

    def by_game(self, nudged: GridMDP, step: float) -> Tables:
        """Return the slopes of the `outputs`, from the game that is `nudged` by a `step` of θ."""
        return self._slopes(nudged, self.belief, step)

    def along(self, changes: Tables, nudge: float | None = None) -> Tables:
        """Return the slopes of the `outputs` along the `changes` of the belief."""
        nudge = nudge or self.nudge
        size = float(np.linalg.norm(self.metric.of_change(changes)))
        if not size:
            return {key: np.zeros(table.shape) for key, table in self.outputs.items()}
        while True:
            step = nudge / (size * self._gain)
            found = self._slopes(self.mdp, self.belief.moved(changes, step), step)
            response = step * float(np.linalg.norm(self.whole_metric.of_change(found)))
            if response <= _TOO_LARGE * nudge or self._gain > _MOST_GAIN:
                return found
            self._gain *= response / nudge

    def cleared(self, found: Tables, changes: Tables) -> Tables:
        """Add the change of the next prices to the slopes `found` along the `changes`."""
        if EXCESS not in found:
            return found
        prices = changes.get(PRICES, 0 * found[EXCESS])
        return found | {PRICES: self.clearing.step(prices, found[EXCESS])}

    def reaction(self, impact: Tables) -> Tables:
        """Return the change of the equilibrium, whose first round is the `impact` G_θ."""
        metric = self.metric
        later = solved(metric.of_change, metric.change, self.product, impact)
        return added(impact, later)

    def _responding(self, mdp: GridMDP, belief: Belief) -> GridAnswer:
        faced = belief.faced_in(mdp)
        prices = belief.quoted
        with mdp.on_trial():
            responses = mdp.best_responses(faced, self.starts, self.effort)
            if not self.own_crowds:
                return GridAnswer.responding(mdp, faced, responses, prices)
            laws = {name: Behaviour(each.decision.laws) for name, each in responses.items()}
            masses = masses_of(mdp.flow(tabulated(laws), prices))
            return GridAnswer.of(faced, responses, masses, prices)

    def _outputs(self, mdp: GridMDP, answer: GridAnswer) -> Tables:
        faced = answer.faced
        assert faced is not None
        reached = self._reached(answer)
        tables = reached.tables()
        payoffs = welfare_of(mdp, answer) if mdp.first.planning else answer.payoffs
        for name, payoff in payoffs.items():
            tables[name, "value"] = np.array(payoff)
            if mdp.stationary and not mdp.populations[name].model.averages:
                shift = reached.masses[name][0] - answer.masses[name][0]
                tables[name, "value"] += shift @ answer.decisions[name].value
        if tables.pop(PRICES, None) is not None:
            excess = mdp.excess(reached.faced_in(mdp), answer.next_values)
            if mdp.first.planning:  # its gains from higher prices go with the values that it had
                markets = excess.shape[1] // 2
                excess[:, markets:] = mdp.excess(faced, answer.next_values)[:, markets:]
            tables[EXCESS] = excess
        return tables

    def _reached(self, answer: GridAnswer) -> Belief:
        """Return the crowds that the best responses make, with those who have changed sides."""
        masses = dict(answer.masses)
        switched = {}
        for name, switches in self.switches.items():
            change = answer.decisions[name].value - self.answer.decisions[name].value
            switched[name] = (switches @ change).reshape(len(masses[name]) - 1, -1)
            masses[name] = masses[name] + self._spread(name, switched[name])
        prices = None if answer.prices is None else answer.prices.numpy()
        return Belief(masses, answer.behaviours, prices, switched)

    def _spread(self, name: str, switched: Array) -> Array:
        """Return the change of one population's masses that those who have `switched` cause."""
        horizon = self.faced[name]
        kernels = self._kernels[name]
        if isinstance(horizon, StationaryHorizon):
            change = horizon.chain(kernels[0]).visits(kernels[0].push(0, switched[0]), 1.0)
            return np.asarray(change - self.answer.masses[name] * change.sum())
        changes = [0 * switched[0]]
        for (kernel, index), each in zip(by_step(kernels), switched, strict=True):
            changes.append(kernel.push(index, changes[-1] + each))
        return np.stack(changes)

    def _slopes(self, mdp: GridMDP, belief: Belief, step: float) -> Tables:
        after = self._outputs(mdp, self._responding(mdp, belief))
        return slopes(self.mdp, after, self.outputs, step)


def with_resolution_of(mdp: GridMDP, other: GridMDP) -> GridMDP:
    """Give the populations of `mdp` what the searches have learned of the `other` game."""
    for name, population in mdp.populations.items():
        population.resolution = replace(other.populations[name].resolution)
    return mdp
