"""Equilibria on fixed meshes, stable or not, by Newton's method on z = G(z) from many beliefs."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mfgtorch.arrays import Array
from mfgtorch.equilibrium import price_units
from mfgtorch.errors import DivergenceError, GameError
from mfgtorch.solvers.grid.distances import crowd_distance
from mfgtorch.solvers.grid.flow import Behaviour
from mfgtorch.solvers.grid.krylov import Krylov
from mfgtorch.solvers.grid.linear.beliefs import PRICES, Belief, Tables, slopes
from mfgtorch.solvers.grid.linear.best_response import EXCESS, BestResponseMap
from mfgtorch.solvers.grid.linear.stability import NEUTRAL, disturbance, waves
from mfgtorch.solvers.grid.mdp import GridMDP
from mfgtorch.solvers.grid.step.base import Decision, SearchEffort
from mfgtorch.solvers.grid.tuning import TUNING

SAME = 0.03  # the distance within which two equilibria are one
_FOUND = 2e-3  # a residual
_MOST_STEPS = 12
_PATIENCE = 3
_IDLE = 1e-2  # an action that counts as none
_DAMPING = 0.6
_FORCING = 0.02  # the share of the residual that Newton's equation may leave
_MOST_PRODUCTS = 20
_FAR = 3.0  # how far a first belief is drawn, in the logarithm of masses and in sizes of actions
_APPROACH = 0.8  # the longest step of a price, as a share of the way to an end


class Root(NamedTuple):
    """An equilibrium. It is `neutral` if others lie next to it, as under a symmetry."""

    belief: Belief
    values: Array  # of the populations
    neutral: bool


def far_beliefs(mdp: GridMDP, near: Belief, count: int, seed: int) -> list[Belief]:
    """Draw beliefs all over the meshes, in opposite pairs. A further one spreads agents evenly.

    In every other pair the crowd changes sides, and in later ones more often.
    """
    steps = 1 if mdp.stationary else mdp.first.model.steps
    beliefs = []
    for index in range(count):
        pair = index // 2
        generator = np.random.default_rng([seed, pair])
        turns = generator.integers(1, steps + 1, pair % 2 * (1 + pair // 4) * (steps > 1))
        signs = (-1.0) ** (index + (np.arange(steps + 1)[:, None] >= turns).sum(1))
        beliefs.append(_drawn(mdp, near, generator, _FAR * signs))
    return [*beliefs, _drawn(mdp, near, np.random.default_rng(seed), np.zeros(steps + 1))]


def _drawn(mdp: GridMDP, near: Belief, generator: np.random.Generator, scales: Array) -> Belief:
    """Draw one direction, and go so far along it at each time. Actions lead to the next one's."""
    masses = {}
    behaviours = {}
    for name, (laws, motion) in near.behaviours.items():
        population = mdp.populations[name]
        heights = np.exp(scales[:, None] * waves(generator, population.mesh, (1,)))
        shares = heights / heights.sum(1, keepdims=True)
        masses[name] = near.masses[name].sum(1, keepdims=True) * shares
        space = population.model.action_space
        mean, variance = laws.comparable(space)
        noise = scales[1:].repeat(population.mesh.size) * generator.normal(size=(len(mean), 1))
        if space.choices:
            mean = np.exp(noise) + 0 * mean
        else:
            mean = mean + noise * np.sqrt((mean**2 + variance).mean(1, keepdims=True))
        behaviours[name] = Behaviour(laws.with_comparable(mean, variance, space), motion)

    if near.prices is None:
        return Belief(masses, behaviours, None)
    low, high = _price_ends(mdp)
    noise = scales[1:, None] * generator.normal(size=len(low))
    prices = np.where(
        np.isfinite(high - low),
        low + (high - low) * (0.5 + 0.4 * np.tanh(noise)),
        near.prices + noise * price_units(near.prices),
    )
    return _stepped(mdp, Belief(masses, behaviours, near.prices), {PRICES: prices - near.prices})


def _price_ends(mdp: GridMDP) -> Array:
    return np.array(next(box for each in mdp.populations.values() if (box := each.model.price_box)))


def halfway(mdp: GridMDP, first: Belief, second: Belief) -> Belief:
    """Return the belief between two."""
    return first.moved(slopes(mdp, second.tables(), first.tables(), 1.0), 0.5)


def root_from(mdp: GridMDP, belief: Belief, damped: int, known: Sequence[Root]) -> Root | None:
    """Take some `damped` best responses, and then Newton's steps. Give up near a `known` root."""
    decisions: Mapping[str, Decision] = {}
    sizes = []
    with suppress(DivergenceError, GameError, np.linalg.LinAlgError):
        for step in range(damped + _MOST_STEPS):
            effort = SearchEffort(TUNING.roughly, scan=step in (0, damped), within_cells=False)
            responses = mdp.best_responses(belief.faced_in(mdp), decisions, effort)
            decisions = {name: response.decision for name, response in responses.items()}
            response = BestResponseMap(mdp, belief, decisions, within_cells=False)
            residual = _residual(response)
            reached = _with_shapes(mdp, _stepped(mdp, belief, residual), decisions)
            if any(distance(mdp, root.belief, reached) < SAME for root in known):
                return None
            size = np.linalg.norm(response.metric.of_change(residual))
            if size < _FOUND:
                values = np.array(list(response.answer.payoffs.values()))
                return Root(reached, values, _is_neutral(response))

            if step < damped:
                change = {key: _DAMPING * table for key, table in residual.items()}
            else:
                sizes.append(size)
                if len(sizes) > _PATIENCE and min(sizes[-_PATIENCE:]) > min(sizes[:-_PATIENCE]):
                    return None
                change = residual | response.metric.change(_krylov(response, residual).step()[0])
            belief = _with_shapes(mdp, _stepped(mdp, belief, change), decisions)
    return None


def distance(mdp: GridMDP, first: Belief, second: Belief) -> float:
    """Measure how far apart two beliefs are, in their crowds, their actions and their prices."""
    distances = []
    ones, others = first.faced_in(mdp), second.faced_in(mdp)
    for name, population in mdp.populations.items():
        one, other = ones[name].flow, others[name].flow
        distances.append(crowd_distance(one.law, other.law))
        space = population.model.action_space
        means = [flow.behaviour.laws.comparable(space)[0] for flow in (one, other)]
        gaps = one.over_actors(means[0]) - other.over_actors(means[1])
        unit = one.over_actors(means[0] ** 2) + other.over_actors(means[1] ** 2)
        distances.append(math.sqrt(gaps.square().mean() / (unit.abs().mean() + _IDLE**2)))
    if first.prices is not None and second.prices is not None:
        relative = (first.prices - second.prices) / price_units(first.prices)
        distances.append(np.sqrt(np.mean(relative**2)))
    return float(max(distances))


def _residual(response: BestResponseMap) -> Tables:
    """Return G(z) - z."""
    outputs = dict(response.outputs)
    tables = response.belief.tables()
    if PRICES in tables:
        outputs[PRICES] = response.clearing.step(tables[PRICES], outputs[EXCESS])
    return slopes(response.mdp, outputs, {k: t for k, t in tables.items() if k in outputs}, 1.0)


def _krylov(response: BestResponseMap, right: Tables, left: float = _FORCING) -> Krylov:
    metric = response.metric

    def system(vector: Array) -> Array:
        return np.asarray(vector - metric.of_change(response.product(metric.change(vector))))

    return Krylov.of(system, metric.of_change(right), left, _MOST_PRODUCTS)


def _is_neutral(response: BestResponseMap) -> bool:
    changes = disturbance(response.mdp, response.belief)
    if not response.metric.of_change(changes).any():
        return False
    return bool(np.abs(_krylov(response, changes, _FOUND).eigenvalues).min() < NEUTRAL)


def _stepped(mdp: GridMDP, belief: Belief, change: Tables) -> Belief:
    """Add `change`, as far as masses of finite states stay positive and prices in their space."""
    moved = belief.moved(change, 1.0)
    if mdp.first.model.is_tabular:
        masses = {name: each.clip(0) for name, each in moved.masses.items()}
        moved = moved._replace(masses=masses)
    if belief.prices is None or moved.prices is None:
        return moved
    low, high = (belief.prices + _APPROACH * (end - belief.prices) for end in _price_ends(mdp))
    return moved._replace(prices=moved.prices.clip(low, high))


def _with_shapes(mdp: GridMDP, belief: Belief, decisions: Mapping[str, Decision]) -> Belief:
    """Give the believed laws the shapes of the best ones, and moments that laws can have."""
    behaviours = {}
    for name, decision in decisions.items():
        space = mdp.populations[name].model.action_space
        mean, variance = belief.behaviours[name].laws.comparable(space)
        variance = np.maximum(variance, 0.1 * decision.laws.comparable(space)[1])
        laws = decision.laws.with_comparable(mean, variance, space)
        behaviours[name] = Behaviour(laws, decision.motion)
    return belief._replace(behaviours=behaviours)
