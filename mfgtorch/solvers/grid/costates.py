"""Gibbs's law on given actions, with the costates p and q that the law itself leads to."""

import numpy as np

from mfgtorch.arrays import Array
from mfgtorch.solvers.grid.problem import GridIntegrands, GridProblem
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.spaces import LEAST_LOGIT, Gibbs, gibbs

_FAINT = 1e-3  # the weight of all the other actions, when a law sits on one


def mean_reward(law: Gibbs[Array], rewards: Array) -> Array:
    """Average `rewards` [Q, n] under `law`. The result is -∞ only where all of them are."""
    mean = np.einsum("qn,qn->n", law.weights, rewards)
    if np.isfinite(mean).all():
        return mean
    mean = (law.weights * np.where(law.logits > LEAST_LOGIT, rewards, 0)).sum(0)
    return mean + np.where(np.isfinite(rewards.max(0)), 0, -np.inf)


def costates_near(
    problem: GridProblem, x: Array, table: GridIntegrands, law: Gibbs[Array]
) -> Array:
    """Find costates that level the Hamiltonian across `law`, so that Gibbs's law lies near it."""
    dim, costates = len(x), problem.continuation(x, *table.average(law.weights))[1]
    if (law.entropy < 1).any():  # a single action shows no slope
        law = gibbs(law.logits / np.maximum(-np.partition(law.logits, -3, 0)[-3] / 2, 1))
    spread = table.drift - table.average(law.weights)[0][:, None]
    score = np.nan_to_num(table.hamiltonian(costates), neginf=0)
    covariance = np.einsum("iqn,jqn->nij", spread * law.weights, spread)
    tilt = np.einsum("iqn,qn->ni", spread * law.weights, score - mean_reward(law, score))
    ridge = (1e-6 * np.trace(covariance, axis1=1, axis2=2) + 1e-300)[:, None, None] * np.eye(dim)
    costates[:dim] -= np.nan_to_num(np.linalg.solve(covariance + ridge, tilt[..., None])[..., 0].T)
    return costates


def consistent_law(
    problem: GridProblem, x: Array, table: GridIntegrands, start: Array, temperature: float
) -> tuple[Gibbs[Array], Array]:
    """Return the best laws and their costates, by Newton's method from the costates `start`.

    A step that lowers the objective is shortened, so each law climbs to a local optimum.
    """
    best, longest = start.copy(), TUNING.longest_step
    law, objective, step, change = _newton_step(problem, x, table, best, temperature)
    share, active = np.minimum(1, longest / np.sqrt(change)), np.arange(x.shape[1])
    for _ in range(TUNING.costate_steps):
        moving = (share**2 * change > TUNING.settled_step**2)[active]
        if not moving.any():
            break
        if 2 * moving.sum() < len(active):
            active, table = active[moving], table.among(moving)
        trial = best[:, active] + share[active] * step[:, active]
        new, reached, onward, left = _newton_step(problem, x[:, active], table, trial, temperature)
        better = reached >= objective[active] - 1e-13 * np.abs(reached)
        taken = active[better]
        if len(taken) == len(objective):
            law = new
        else:
            for whole, part in zip(law, new, strict=True):
                whole[..., taken] = part[..., better]
        # A step that has hardly shortened the next one swings about the optimum.
        swung = ((onward * step[:, active]).sum(0) < 0) & (left > 0.25 * change[active])
        share[active] *= np.where(better, np.where(swung, 0.6, 1.5), 0.3)
        best[:, taken], step[:, taken] = trial[:, better], onward[:, better]
        objective[taken], change[taken] = reached[better], left[better]
        share = np.minimum(share, np.minimum(1, longest / np.sqrt(change)))
    return law, best


def _newton_step(
    problem: GridProblem, x: Array, table: GridIntegrands, costates: Array, temperature: float
) -> tuple[Gibbs[Array], Array, Array, Array]:
    """Return the laws at `costates`, their objective, Newton's step and its squared length."""
    dim, law = len(x), gibbs(table.hamiltonian(costates), temperature)
    drift, sigma_sq = table.average(law.weights)
    value, implied, hessian = problem.continuation(x, drift, sigma_sq)
    step, spread = implied - costates, table.drift - drift[:, None]
    # A change in p moves the mean drift by the drift's covariance over λ, which changes p again.
    covariance = np.einsum("iqn,jqn->ijn", spread * law.weights, spread)
    loop = np.einsum("ijn,jkn->ikn", hessian, covariance) * (problem.model.delta / temperature)
    lines = problem.value.mesh.lines
    if len(lines) == 1:
        (line,) = lines
        step[line] /= np.maximum(1 - loop[line, line], 0.2)
    elif lines:
        (a, b), (c, d) = np.eye(2)[..., None] - loop[lines][:, lines]
        determinant, (first, second) = a * d - b * c, step[lines]
        newton = np.stack([d * first - b * second, a * second - c * first]) / determinant
        step[lines] = np.where((determinant > 0.1) & (a + d > 0), newton, step[lines])
    moved = np.einsum("dn,dqn->qn", step[:dim], spread)
    if table.sigma_sq.shape[1] > 1:
        moved += np.einsum("dn,dqn->qn", step[dim:], table.sigma_sq - sigma_sq[:, None])
    # A law that sits on one action would seem settled at any costates, so the others count too.
    change = np.einsum("qn,qn,qn->n", law.weights + _FAINT / len(moved), moved, moved)
    objective = mean_reward(law, table.reward) + temperature * law.entropy + value
    if not np.isfinite(step.sum() + change.sum()):
        step, change = np.nan_to_num(step), np.nan_to_num(change)
    return law, objective, step, np.abs(change) / temperature**2 + 1e-300
