"""Gibbs's law on given actions, with the costates p and q that the law itself leads to.

The best law is π ∝ exp((r + p·b + q·σ²) / λ), where p and q are the continuation value's
derivatives at the landing under π. Newton's method finds that fixed point.
"""

from typing import NamedTuple

import numpy as np

from mfgtorch.arrays import Array
from mfgtorch.solvers.grid.search.densities import as_gibbs, best_law
from mfgtorch.solvers.grid.search.problem import StepProblem
from mfgtorch.solvers.grid.step.integrands import GameTable, Sites
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.spaces import LEAST_LOGIT, Gibbs, gibbs

_FAINT = 1e-3  # the weight of all the other actions, when a law sits on one
_CROWDED = 0.6  # the weight of one action, from which it does


class _Iterate(NamedTuple):
    """Gibbs's laws at some costates, and Newton's step on those."""

    law: Gibbs[Array]
    objective: Array
    step: Array
    change: Array  # the step's squared length, in standard deviations of the law


def mean_reward(law: Gibbs[Array], rewards: Array) -> Array:
    """Average `rewards` [Q, n] under `law`. The result is -∞ only where all of them are."""
    mean = np.einsum("qn,qn->n", law.weights, rewards)
    if np.isfinite(mean).all():
        return mean
    mean = (law.weights * np.where(law.logits > LEAST_LOGIT, rewards, 0)).sum(0)
    return mean + np.where(np.isfinite(rewards.max(0)), 0, -np.inf)


def costates_near(problem: StepProblem, sites: Sites, table: GameTable, law: Gibbs[Array]) -> Array:
    """Find costates that level the Hamiltonian across `law`, so that Gibbs's law lies near it."""
    costates = problem.costates(sites, *table.average(law.weights))[1]
    lines = len(table.drift)
    if not lines:
        return costates
    if (law.weights.max(0) > _CROWDED).any():  # a single action shows no slope
        third = -np.partition(law.logits, -3, 0)[-3]
        law = gibbs(law.logits / np.maximum(third / 2, 1))

    # Regress the Hamiltonian on the drift.
    gaps = table.drift - table.average(law.weights)[0][:, None]
    score = np.nan_to_num(table.hamiltonian(costates), neginf=0)
    covariance = np.einsum("iqn,jqn->nij", gaps * law.weights, gaps)
    tilt = np.einsum("iqn,qn->ni", gaps * law.weights, score - mean_reward(law, score))
    ridge = (1e-6 * np.trace(covariance, axis1=1, axis2=2) + 1e-300)[:, None, None] * np.eye(lines)
    costates[:lines] -= np.nan_to_num(
        np.linalg.solve(covariance + ridge, tilt[..., None])[..., 0].T
    )
    return costates


def consistent_law(
    problem: StepProblem, sites: Sites, table: GameTable, start: Array, trust: float
) -> tuple[Gibbs[Array], Array]:
    """Return the best laws and their costates, by Newton's method from the costates `start`.

    A step that lowers the objective is shortened, so each law climbs to a local optimum. One of at
    most `trust` standard deviations is the last, and is not checked.
    """
    best = start.copy()
    whole = table
    every = sites
    _, objective, step, change = _iterate(problem, sites, table, best)
    share = np.minimum(1, TUNING.longest_step / np.sqrt(change))
    active = np.arange(len(sites))
    for _ in range(TUNING.costate_steps):
        enough = np.where(share == 1, trust, TUNING.settled_step)
        moving = (share**2 * change > enough**2)[active]
        if not moving.any():
            break
        if 2 * moving.sum() < len(active):
            active = active[moving]
            table = table.among(moving)
            sites = sites.among(moving)
        trial = best[:, active] + share[active] * step[:, active]
        new = _iterate(problem, sites, table, trial)

        better = new.objective >= objective[active] - 1e-13 * np.abs(new.objective)
        # A step that has hardly shortened the next one swings about the optimum.
        swung = ((new.step * step[:, active]).sum(0) < 0) & (new.change > 0.25 * change[active])
        share[active] *= np.where(better, np.where(swung, 0.6, 1.5), 0.3)
        taken = active[better]
        best[:, taken] = trial[:, better]
        step[:, taken] = new.step[:, better]
        objective[taken] = new.objective[better]
        change[taken] = new.change[better]
        share = np.minimum(share, np.minimum(1, TUNING.longest_step / np.sqrt(change)))

    best += step * ((share == 1) & (change <= trust**2))
    return best_law(problem, every, whole, whole.hamiltonian(best)), best


def _iterate(problem: StepProblem, sites: Sites, table: GameTable, costates: Array) -> _Iterate:
    law = best_law(problem, sites, table, table.hamiltonian(costates))
    weights, temperature = as_gibbs(problem, sites, table, law)
    drift, sigma_sq = table.average(law.weights)
    value, implied, hessian = problem.costates(sites, drift, sigma_sq)
    step = implied - costates

    # A change in p moves the mean drift by the drift's covariance over λ, which changes p again.
    if weights is not law.weights:
        drift, sigma_sq = table.average(weights)
    gaps = table.drift - drift[:, None]
    covariance = np.einsum("iqn,jqn->ijn", gaps * weights, gaps)
    loop = (hessian[:, :, None] * covariance).sum(1) * (problem.delta / temperature)
    if len(drift) == 1:
        step[0] /= np.maximum(1 - loop[0, 0], 0.2)
    elif len(drift) == 2:
        (a, b), (c, d) = np.eye(2)[..., None] - loop
        determinant = a * d - b * c
        newton = np.stack([d * step[0] - b * step[1], a * step[1] - c * step[0]]) / determinant
        step[:2] = np.where((determinant > 0.1) & (a + d > 0), newton, step[:2])

    moved = np.einsum("dn,dqn->qn", step[: len(drift)], gaps)
    if not table.has_constant_noise:
        moved += np.einsum("dn,dqn->qn", step[len(drift) :], table.sigma_sq - sigma_sq[:, None])
    # A law that sits on one action would seem settled at any costates, so the others count too.
    moved *= moved
    change = np.einsum("qn,qn->n", weights, moved) + _FAINT * moved.mean(0)
    if not np.isfinite(step.sum() + change.sum()):
        step = np.nan_to_num(step)
        change = np.nan_to_num(change)
    objective = mean_reward(law, table.reward) + problem.temperature_at(sites) * law.entropy + value
    return _Iterate(law, objective, step, np.abs(change) / temperature**2 + 1e-300)
