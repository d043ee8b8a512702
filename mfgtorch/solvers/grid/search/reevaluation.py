"""What the last best laws earn in new crowds, from the call with which their next search begins."""

from typing import NamedTuple

import numpy as np

from mfgtorch.arrays import Array
from mfgtorch.solvers.grid.laws import DensityLaws, PointLaws
from mfgtorch.solvers.grid.search.costates import mean_reward
from mfgtorch.solvers.grid.search.densities import best_law
from mfgtorch.solvers.grid.search.normal import Quadratics, normal_entropy, standardised
from mfgtorch.solvers.grid.search.points import first_stencil, integrands_on
from mfgtorch.solvers.grid.search.problem import StepProblem
from mfgtorch.solvers.grid.search.windows import WindowSearch
from mfgtorch.solvers.grid.step.base import Decision


class Averages(NamedTuple):
    """The laws' mean reward with its entropy, which is NaN where unknown, and their b and σ²."""

    reward: Array
    drift: Array
    sigma_sq: Array


def averages_of(problem: StepProblem, start: Decision) -> Averages:
    """Average the game under the laws of `start`, or under laws next to those."""
    sites = problem.step.sites
    resolution = problem.step.population.resolution
    laws = start.laws

    if resolution.quadratic:
        centre, unit, covariance = standardised(laws, resolution.size)
        quadratics, exact = Quadratics.fitted(problem, sites, centre, unit)
        reward, drift, sigma_sq, _ = quadratics.at(np.zeros(centre.shape), covariance)
        if problem.exploring:
            reward = reward + problem.temperature * normal_entropy(unit, covariance)
        if exact.all():
            return Averages(reward, drift, sigma_sq)
        before = problem.step.split(start.motion)
        drift, sigma_sq = (
            np.where(exact, *pair) for pair in zip((drift, sigma_sq), before, strict=True)
        )
        return Averages(np.where(exact, reward, np.nan), drift, sigma_sq)

    if isinstance(laws, PointLaws):
        stencil, action = first_stencil(problem, sites, laws, resolution.size)
        table = integrands_on(problem, sites, stencil.actions)
        weights = stencil.weights(action)
        return Averages(np.einsum("qn,qn->n", weights, table.reward), *table.average(weights))

    # A window's weights are not kept. Gibbs's law at the same costates stands for them.
    assert isinstance(laws, DensityLaws)
    search = WindowSearch(problem, resolution.nodes, 0.0)
    table = search.integrands(sites, laws.low, laws.high)
    law = best_law(
        problem, sites, table, table.hamiltonian(problem.costates_of(sites, start.motion))
    )
    entropy = problem.temperature * law.entropy
    return Averages(mean_reward(law, table.reward) + entropy, *table.average(law.weights))
