"""Whether damped best responses lead back to an equilibrium.

They do if no eigenvalue of the best response's derivative A has a real part above 1. Arnoldi's
method begins with a random change v of the crowds, which also breaks any symmetry. Let p be the
polynomial with p(1) = 1 whose roots are its Ritz values. If all of those lie left of 1, then
|p(λ)| ≥ 1 for a real λ above 1. So once p(A) v is small, v has hardly any part that is unstable.
"""

from contextlib import suppress

import numpy as np

from mfgtorch.approximation import Mesh
from mfgtorch.arrays import Array
from mfgtorch.equilibrium import price_units
from mfgtorch.errors import DivergenceError, GameError
from mfgtorch.solvers.grid import starts
from mfgtorch.solvers.grid.distances import distance_in
from mfgtorch.solvers.grid.equilibrium.strategy import GridAnswer
from mfgtorch.solvers.grid.krylov import Krylov
from mfgtorch.solvers.grid.linear.beliefs import (
    MOMENTS,
    OF_CROWDS,
    PRICES,
    Belief,
    Metric,
    Tables,
    added,
    keys_read,
)
from mfgtorch.solvers.grid.linear.best_response import (
    EXCESS,
    ROUGH_NUDGE,
    BestResponseMap,
    with_resolution_of,
)
from mfgtorch.solvers.grid.mdp import GridMDP

_CELLS = 32, 16  # along each of one line or two, for a first look
_NODES = 13, 9  # and along each of one coordinate of an action or two
_DOUBTFUL = 0.8  # a real part from which that look needs the answer's own mesh
NEUTRAL = 0.01  # beyond 1, as far as the error of an answer can move the eigenvalue of a symmetry
_LEFT = 0.002  # of v
_MOST_PRODUCTS = 12, 60  # for the first look, and for the second
_FAR = 0.25  # the distance from a best response at which a policy mixes where that would not
_WAVES = 4


def is_stable(mdp: GridMDP, answer: GridAnswer) -> bool | None:
    """Tell whether the equilibrium `answer` is stable, unless that cannot be found cheaply."""
    meshes = {}
    for name, population in mdp.populations.items():
        mesh = population.mesh
        meshes[name] = mesh.scaled(min(_CELLS[mesh.rank - 1] / max(mesh.section.shape or [1]), 1))
    coarse = with_resolution_of(mdp.on(meshes), mdp)
    for population in coarse.populations.values():
        resolution = population.resolution
        resolution.nodes = min(resolution.nodes, _NODES[population.model.action_dim > 1])
        resolution.multimodal = False
    with suppress(DivergenceError, GameError):
        growth = _growth(coarse, starts.carried(answer, mdp, coarse), closely=False)
        if growth is not None and growth > _DOUBTFUL:
            growth = _growth(mdp, answer, closely=True)
        return None if growth is None else growth <= 1 + NEUTRAL
    return None


def _growth(mdp: GridMDP, answer: GridAnswer, closely: bool) -> float | None:
    """Return the largest real part of an eigenvalue."""
    prices = None if answer.prices is None else answer.prices.numpy()
    belief = Belief(answer.masses, answer.behaviours, prices)
    own_crowds = closely and not mdp.stationary
    response = BestResponseMap(mdp, belief, answer.decisions, closely, own_crowds)
    response.nudge = ROUGH_NUDGE
    derivative = _Derivative(response) if prices is None else _with_markets(response)
    if derivative is None:
        return None
    metric = derivative.metric
    first = metric.of_change(disturbance(mdp, belief))
    if not first.any():
        return 0.0
    for name, population in mdp.populations.items():
        best, played = response.answer.behaviours[name].laws, answer.behaviours[name].laws
        if distance_in(population, best, played, answer.masses[name]) > _FAR:
            return None

    def system(vector: Array) -> Array:
        return np.asarray(vector - metric.of_change(derivative.times(metric.change(vector))))

    krylov = Krylov.of(system, first, _LEFT, _MOST_PRODUCTS[closely])
    growth = float(1 - krylov.eigenvalues.real.min())
    is_found = krylov.step()[1] <= _LEFT * krylov.size or abs(growth - 1) < NEUTRAL
    return growth if is_found or (growth > _DOUBTFUL and not closely) else None


class _Derivative:
    """The best response's derivative A, by those tables of the crowds that the game has read."""

    def __init__(self, response: BestResponseMap) -> None:
        self.response = response
        keys = keys_read(response.mdp, response.belief, response.faced)
        self.metric = Metric(response.belief, [key for key in keys if key[1] in OF_CROWDS])

    def times(self, changes: Tables) -> Tables:
        return self.response.along(changes)


class _PricedByBelief(_Derivative):
    """Prices clear the markets of the believed crowd. Those have the `slopes` [N, p, p]."""

    def __init__(self, response: BestResponseMap, slopes: Array) -> None:
        self.excess = response.mdp.excess(response.faced, {})
        self.slopes = slopes
        super().__init__(response)

    def times(self, changes: Tables) -> Tables:
        excess = _excess_at(self.response, changes) - self.excess
        prices = np.linalg.solve(self.slopes, -excess[..., None] / ROUGH_NUDGE)[..., 0]
        return self.response.along(changes | {PRICES: prices.astype(float)})


class _PricedByResponse(_Derivative):
    """Prices clear the markets of the best response, in a game with one step."""

    def times(self, changes: Tables) -> Tables:
        response = self.response
        found = response.along(changes)
        prices = -found[EXCESS][0] @ response.clearing.inverse
        return added(found, *response.by_price_levels, shares=np.r_[1, prices])


def _with_markets(response: BestResponseMap) -> _Derivative | None:
    """Let prices follow the belief, unless only agents' responses can clear some market."""
    prices = response.belief.prices
    assert prices is not None
    units = price_units(prices)
    calm = _excess_at(response, {})
    changes = [_excess_at(response, {PRICES: each + 0 * prices}) - calm for each in np.diag(units)]
    slopes = np.stack(changes, -1) / (ROUGH_NUDGE * units)
    if (np.linalg.matrix_rank(slopes) == len(units)).all():
        return _PricedByBelief(response, slopes)
    derivative = _PricedByResponse(response)
    return derivative if len(prices) == 1 or not derivative.metric.scales else None


def _excess_at(response: BestResponseMap, changes: Tables) -> Array:
    mdp = response.mdp
    return mdp.excess(response.belief.moved(changes, ROUGH_NUDGE).faced_in(mdp), {})


def disturbance(mdp: GridMDP, belief: Belief) -> Tables:
    """Draw a change of the masses and of the actions, which is smooth along the lines."""
    generator = np.random.default_rng(0)
    changes = {}
    for (name, kind), table in belief.tables().items():
        if kind != "masses" and kind not in MOMENTS:
            continue
        mesh = mdp.populations[name].mesh
        count = 1 if kind == "masses" else len(table)
        noise = waves(generator, mesh, (count, 1))
        passing = waves(generator, mesh, (count, table.size // (count * mesh.size)))
        noise = (noise + 0.5 * (not mdp.stationary) * passing).reshape(table.shape)

        if kind == "action":
            laws = belief.behaviours[name].laws
            noise = noise * np.sqrt(laws.action**2 + laws.spread)
        elif kind == "spread":
            noise = noise * table
        else:  # the totals stay
            axis = 1 if kind == "masses" else 0
            totals = table.sum(axis, keepdims=True) + 1e-300
            noise = table * (noise - (table * noise).sum(axis, keepdims=True) / totals)
        changes[name, kind] = noise
    return changes


def waves(generator: np.random.Generator, mesh: Mesh, shape: tuple[int, ...]) -> Array:
    """Draw tables [*shape, size] of normal numbers, which are smooth along the lines."""
    few = mesh.scaled(min(_WAVES / min(mesh.section.shape or [1]), 1))
    return few.resampled(generator.normal(size=(*shape, few.size)), mesh)
