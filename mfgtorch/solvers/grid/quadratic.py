"""The best laws where the game is quadratic in a free action: normal ones, by Newton's method.

One call of the game at a few actions gives each cell's quadratics, and shows whether they are
exact. Without entropy the laws are points.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from mfgtorch.arrays import Array, Mask
from mfgtorch.model import Move
from mfgtorch.solvers.grid.laws import CellLaws, Moments
from mfgtorch.solvers.grid.matrices import determinant, inverse, is_positive, times
from mfgtorch.solvers.grid.problem import GridProblem
from mfgtorch.solvers.grid.tuning import TUNING

# Actions around the first guess, in its units. They are uneven, so that no kink hides by symmetry.
_NODES = {
    1: np.array([[0.0, -5.3, -3.4, -1.9, -0.8, 0.6, 1.5, 3.1, 5.6]]),
    2: np.array([
        [0.0, 5.2, -1.1, -4.6, 0.7, 1.9, -2.3, 3.6, -3.3, 0.9, -0.8],
        [0.0, 0.8, 5.4, -1.3, -5.1, 1.6, 1.4, -3.2, -3.9, -1.2, -0.5],
    ]),
}  # fmt: skip
_ROUNDING, _NEGLIGIBLE = 1e-12, 1e-7  # a misfit, beside the values and beside their range


@cache
def _fit(dim: int) -> Array:
    """Return the map from values at the nodes to the constant, gradient, Hessian and misfits."""
    z = _NODES[dim]
    features = np.concatenate([z[:1] ** 0, z, 0.5 * (z[:, None] * z).reshape(dim * dim, -1)]).T
    solution = np.linalg.pinv(features)
    return np.concatenate([solution, np.eye(z.shape[1]) - features @ solution])


class _Quadratics(NamedTuple):
    """R functions of the standardised action at each of n cells: r, b, and σ² if that varies."""

    constant: Array  # [R, n]
    gradient: Array  # [R, k, n]
    hessian: Array  # [R, k, k, n]
    noise: Array | None  # σ², if it does not

    def among(self, cells: Mask) -> "_Quadratics":
        noise = self.noise
        noise = noise if noise is None or noise.shape[1] == 1 else noise[:, cells]
        constant, gradient, hessian = (part[..., cells] for part in self[:3])
        return _Quadratics(constant, gradient, hessian, noise)

    def at(self, z: Array, covariance: Array, dim: int) -> tuple[Array, Array, Array, Array]:
        """Return the means of r, b and σ² under N(`z`, `covariance`), and all gradients at `z`."""
        slope = self.gradient + np.einsum("rijn,jn->rin", self.hessian, z)
        rise = np.einsum("rin,in->rn", self.gradient + slope, z)
        means = self.constant + 0.5 * (rise + np.einsum("rijn,ijn->rn", self.hessian, covariance))
        noise = self.noise
        if noise is None:
            noise = means[1 + dim :]
            noise[:dim] = noise[:dim].clip(0)  # the row after them is a covariance
        return means[0], means[1 : 1 + dim], noise, slope


class _Iterate(NamedTuple):
    """A law at each cell, and where Newton's step would take it. The last axis is the cells'."""

    z: Array
    covariance: Array
    objective: Array
    step: Array
    target: Array  # the covariance after the step
    gain: Array  # of the objective
    length: Array  # of the step, or infinity if the objective has no maximum nearby


def normal_laws(
    problem: GridProblem, x: Array, start: CellLaws, temperature: float, size: Array, nodes: int
) -> tuple[CellLaws, Mask, Mask]:
    """Climb from `start`, among actions of the usual `size` [k, 1].

    Return the laws, the cells at which they are the nearest optima, and those that are quadratic.
    """
    dim, centre = len(size), start.mean
    unit = np.sqrt(start.variance * bool(temperature) + (TUNING.quadratic_reach * size) ** 2)
    covariance = np.eye(dim)[..., None] * (start.variance / unit**2 * bool(temperature))
    for _ in range(TUNING.quadratic_calls):
        quadratics, exact = _fitted(problem, x, centre, unit)
        z, covariance, objective, solved = _climb(
            problem, x, quadratics, covariance, temperature, exact
        )
        # The law must lie where the quadratics have been seen to hold.
        far = solved & (np.abs(z) + 2 * np.sqrt(covariance.diagonal().T) > TUNING.depth).any(0)
        if not far.any():
            break
        wider = np.where(far, np.sqrt(np.maximum(covariance.diagonal().T, 1)), 1)
        last, centre = (centre, unit), np.where(solved, centre + unit * z, centre)
        unit, covariance = unit * wider, covariance / (wider * wider[:, None])
    else:
        covariance, (centre, unit) = covariance * (wider * wider[:, None]), last
    reward, drift, sigma_sq, _ = quadratics.at(z, covariance, len(x))
    mean, move = centre + unit * z, Move.single(drift, sigma_sq)
    if not temperature:
        laws = CellLaws.points(problem.model.action_space, mean, size, reward, objective, move)
        return laws, solved & ~far, exact
    variance, cross = covariance.diagonal().T * unit**2, covariance[0, -1] * unit[0] * unit[-1]
    objective = objective + temperature * (
        np.log(unit).sum(0) + dim / 2 * math.log(2 * math.pi * math.e)
    )
    laws = CellLaws.near(Moments(mean, variance, mean.copy(), variance.copy()), move)
    marginals = np.tile(_normal_weights(nodes)[:, None], (dim, 1, x.shape[1]))
    laws = laws._replace(covariance=cross, marginals=marginals, reward=reward, objective=objective)
    return laws, solved & ~far, exact


@cache
def _normal_weights(nodes: int) -> Array:
    weights = np.exp(-0.5 * np.linspace(-TUNING.depth, TUNING.depth, nodes) ** 2)
    return weights / weights.sum()


def _fitted(problem: GridProblem, x: Array, centre: Array, unit: Array) -> tuple[_Quadratics, Mask]:
    """Call the game around `centre`. Return the quadratics, and the cells where they are exact."""
    dim = len(centre)
    table = problem.integrands(x, centre[:, None] + unit[:, None] * _NODES[dim][..., None])
    varies = table.sigma_sq.shape[1] > 1
    values = np.concatenate([table.reward[None], table.drift, *[table.sigma_sq] * varies])
    rises = values - values[:, :1]
    terms = np.split(_fit(dim) @ rises, [1, 1 + dim, 1 + dim + dim * dim], 1)
    slack = _ROUNDING * np.abs(values[:, 0]) + _NEGLIGIBLE * np.abs(rises).max(1)
    exact = (np.abs(terms[3]).max(1) <= slack).all(0)
    if not exact.all():
        terms, values = [np.where(exact, part, 0) for part in terms], np.where(exact, values, 0)
    hessian = terms[2].reshape(len(values), dim, dim, -1)
    noise = None if varies else table.sigma_sq[:, 0]
    return _Quadratics(values[:, 0] + terms[0][:, 0], terms[1], hessian, noise), exact


def _climb(
    problem: GridProblem,
    x: Array,
    quadratics: _Quadratics,
    covariance: Array,
    temperature: float,
    wanted: Mask,
) -> tuple[Array, Array, Array, Mask]:
    """Return the best means and covariances, their objective, and where they have been found."""
    best = _iterate(problem, x, quadratics, np.zeros(covariance.shape[1:]), covariance, temperature)
    share = np.ones(x.shape[1])
    for _ in range(TUNING.newton_steps):
        active = wanted & (best.length > TUNING.last_step) & np.isfinite(best.length)
        if not active.any():
            break
        whole = 2 * active.sum() > len(active)
        cells = np.arange(len(active)) if whole else np.flatnonzero(active)
        old = best if whole else _Iterate(*(part[..., cells] for part in best))
        some, way = quadratics if whole else quadratics.among(active), share[cells]
        trial = old.z + way * old.step, old.covariance + way * (old.target - old.covariance)
        new = _iterate(problem, x[:, cells], some, *trial, temperature)
        better = new.objective >= old.objective - 1e-12 * np.abs(old.objective)
        if whole and better.all():
            best = new
        else:
            for table, part in zip(best, new, strict=True):
                table[..., cells[better]] = part[..., better]
        share[cells] = np.where(better, np.minimum(2 * way, 1), 0.3 * way)
        # At a kink of the value no step gains, however short.
        best.length[cells] = np.where(better, best.length[cells], 0.3 * old.length)
    solved = wanted & (best.length <= TUNING.last_step) & np.isfinite(best.objective)
    last = solved & (share == 1)  # that step is too short to need a check
    z = np.where(last, best.z + best.step, best.z)
    covariance = np.where(last, best.target, best.covariance)
    return z, covariance, np.where(last, best.objective + best.gain, best.objective), solved


def _iterate(
    problem: GridProblem,
    x: Array,
    quadratics: _Quadratics,
    z: Array,
    covariance: Array,
    temperature: float,
) -> _Iterate:
    dim = len(x)
    reward, drift, sigma_sq, slopes = quadratics.at(z, covariance, dim)
    value, costates, hessian = problem.continuation(x, drift, sigma_sq)
    costates, objective = costates[: len(slopes) - 1], reward + value
    gradient = slopes[0] + np.einsum("rn,rin->in", costates, slopes[1:])
    own = -quadratics.hessian[0] - np.einsum("rn,rijn->ijn", costates, quadratics.hessian[1:])
    moved = np.einsum("abn,bjn->ajn", hessian, slopes[1 : 1 + dim])
    curvature = own - problem.model.delta * np.einsum("ain,ajn->ijn", slopes[1 : 1 + dim], moved)
    costly, concave = is_positive(own), is_positive(curvature - TUNING.least_curvature * own)
    # Where the next value is convex, a step that counts on little of that still gains.
    curvature = np.where(concave, curvature, TUNING.least_curvature * own)
    step = times(inverse(curvature), gradient)
    length, gain, target = np.abs(step).max(0), 0.5 * (gradient * step).sum(0), covariance
    if temperature:
        target, volume = temperature * inverse(own), determinant(covariance)
        objective += 0.5 * temperature * np.log(volume)
        growth = np.log(determinant(target) / volume)
        gain += 0.5 * (temperature * growth - (own * (target - covariance)).sum((0, 1)))
        length = np.maximum(length, np.abs(growth))
    bounded = costly if temperature else is_positive(curvature)
    length = np.where(
        bounded, np.where(concave, length, np.maximum(length, 2 * TUNING.last_step)), np.inf
    )
    return _Iterate(z, covariance.copy(), objective, step, target.copy(), gain, length)
