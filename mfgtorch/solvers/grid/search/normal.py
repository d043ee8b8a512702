"""The best laws where the game is quadratic in a free action: normal ones, by Newton's method.

One call of the game at a few actions gives each site's quadratics, and shows whether they are
exact. With H the Hamiltonian's Hessian by the action, the best covariance is -λ H⁻¹. The best mean
also counts how it moves the landing, and so the costates.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from mfgtorch.arrays import Array, Index, Mask
from mfgtorch.solvers.grid.laws import DensityLaws, PointLaws, SiteLaws
from mfgtorch.solvers.grid.search.matrices import determinant, inverse, is_positive, times
from mfgtorch.solvers.grid.search.problem import Optima, StepProblem
from mfgtorch.solvers.grid.step.integrands import Sites
from mfgtorch.solvers.grid.tuning import TUNING

# Actions around the first guess, in its units. They are uneven, so that no kink hides by symmetry.
_NODES = {
    1: np.array([[0.0, -5.3, -3.4, -1.9, -0.8, 0.6, 1.5, 3.1, 5.6]]),
    2: np.array([
        [0.0, 5.2, -1.1, -4.6, 0.7, 1.9, -2.3, 3.6, -3.3, 0.9, -0.8],
        [0.0, 0.8, 5.4, -1.3, -5.1, 1.6, 1.4, -3.2, -3.9, -1.2, -0.5],
    ]),
}  # fmt: skip
_ROUNDING = 1e-12  # a misfit, beside the values
_NEGLIGIBLE = 1e-7  # and beside their range


@cache
def _fit(dim: int) -> Array:
    """Return the map from values at the nodes to the constant, gradient, Hessian and misfits."""
    z = _NODES[dim]
    features = np.concatenate([z[:1] ** 0, z, 0.5 * (z[:, None] * z).reshape(dim * dim, -1)]).T
    solution = np.linalg.pinv(features)
    return np.concatenate([solution, np.eye(z.shape[1]) - features @ solution])


class Quadratics(NamedTuple):
    """R functions of the standardised action at each of n sites: r, b, and σ² if that varies."""

    constant: Array  # [R, n]
    gradient: Array  # [R, k, n]
    hessian: Array  # [R, k, k, n]
    noise: Array | None  # σ², if it does not
    lines: int

    @staticmethod
    def fitted(
        problem: StepProblem, sites: Sites, centre: Array, unit: Array
    ) -> tuple["Quadratics", Mask]:
        """Call the game around `centre`. Return the quadratics, and where they are exact."""
        dim = len(centre)
        table = problem.integrands(sites, centre[:, None] + unit[:, None] * _NODES[dim][..., None])
        rows = [table.reward[None], table.drift]
        values = np.concatenate(rows if table.has_constant_noise else [*rows, table.sigma_sq])
        rises = values - values[:, :1]
        terms = _fit(dim) @ rises

        fitted = 1 + dim + dim * dim
        slack = _ROUNDING * np.abs(values[:, 0]) + _NEGLIGIBLE * np.abs(rises).max(1)
        exact = (np.abs(terms[:, fitted:]).max(1) <= slack).all(0)
        terms[:, 0] = values[:, 0]  # a fitted one has the rounding of the largest rise
        if not exact.all():
            terms = np.where(exact, terms, 0)
        hessian = terms[:, 1 + dim : fitted].reshape(len(values), dim, dim, -1)
        noise = table.sigma_sq[:, 0] if table.has_constant_noise else None
        return Quadratics(
            terms[:, 0], terms[:, 1 : 1 + dim], hessian, noise, len(table.drift)
        ), exact

    def among(self, sites: Index) -> "Quadratics":
        constant, gradient, hessian = (part[..., sites] for part in self[:3])
        return Quadratics(constant, gradient, hessian, self.noise, self.lines)

    def at(self, z: Array, covariance: Array) -> tuple[Array, Array, Array, Array]:
        """Return the means of r, b and σ² under N(`z`, `covariance`), and all gradients at `z`."""
        slope = self.gradient + (self.hessian * z).sum(2)
        rise = ((self.gradient + slope) * z).sum(1)
        means = self.constant + 0.5 * (rise + (self.hessian * covariance).sum((1, 2)))
        noise = self.noise
        if noise is None:
            noise = means[1 + self.lines :]
            noise[: self.lines] = noise[: self.lines].clip(0)  # the row after them is a covariance
        return means[0], means[1 : 1 + self.lines], noise, slope


class _Iterate(NamedTuple):
    """A law at each site, and where Newton's step would take it. The last axis is the sites'."""

    z: Array
    covariance: Array
    objective: Array
    step: Array
    target: Array  # the covariance after the step
    gain: Array  # of the objective
    length: Array  # of the step, or infinity if the objective has no maximum nearby


def standardised(start: SiteLaws, size: Array) -> tuple[Array, Array, Array]:
    """Return the centre and the unit [k, n] of the quadratics, and the covariance in that unit."""
    dim, count = start.action.shape
    reach = (TUNING.quadratic_reach * size) ** 2
    if not isinstance(start, DensityLaws):
        return start.action, np.sqrt(reach) + np.zeros(count), np.zeros((dim, dim, count))
    unit = np.sqrt(start.variance + reach)
    covariance = np.eye(dim)[..., None] * (start.variance / unit**2)
    if dim == 2:
        most = 0.999 * np.sqrt(start.variance.prod(0))
        covariance[0, 1] = covariance[1, 0] = start.covariance.clip(-most, most) / unit.prod(0)
    return start.mean, unit, covariance


def normal_entropy(unit: Array, covariance: Array) -> Array:
    """Return the entropy of normal laws with this standardised `covariance`."""
    constant = len(unit) / 2 * math.log(2 * math.pi * math.e)
    return np.asarray(0.5 * np.log(determinant(covariance)) + np.log(unit).sum(0) + constant)


def normal_laws(
    problem: StepProblem, sites: Sites, start: SiteLaws, size: Array, nodes: int, trust: float
) -> tuple[Optima, Mask, Mask]:
    """Climb from `start`, among actions of the usual `size`. Without entropy laws are points.

    A step of at most `trust` units is not checked. Return the laws, the sites at which they are the
    nearest optima, and those that are quadratic.
    """
    centre, unit, covariance = standardised(start, size)
    for calls_left in reversed(range(TUNING.quadratic_calls)):
        quadratics, exact = Quadratics.fitted(problem, sites, centre, unit)
        z, covariance, objective, solved = _climb(
            problem, sites, quadratics, covariance, exact, trust
        )
        # The law must lie where the quadratics have been seen to hold.
        deviation = np.sqrt(covariance.diagonal().T)
        far = solved & (np.abs(z) + 2 * deviation > TUNING.depth).any(0)
        if not (calls_left and far.any()):
            break
        wider = np.where(far, np.maximum(deviation, 1), 1)
        centre = np.where(solved, centre + unit * z, centre)
        unit = unit * wider
        covariance = covariance / (wider * wider[:, None])

    reward, drift, sigma_sq, _ = quadratics.at(z, covariance)
    mean = centre + unit * z
    laws: SiteLaws = PointLaws.of(mean, size)
    if problem.exploring:
        variance = covariance.diagonal().T * unit**2
        laws = DensityLaws.normal(mean, variance, nodes, covariance[0, -1] * unit[0] * unit[-1])
        objective = objective + problem.temperature_at(sites) * normal_entropy(unit, covariance)
    return Optima.of(laws, reward, objective, drift, sigma_sq), solved & ~far, exact


def _climb(
    problem: StepProblem,
    sites: Sites,
    quadratics: Quadratics,
    covariance: Array,
    wanted: Mask,
    trust: float,
) -> tuple[Array, Array, Array, Mask]:
    """Return the best means and covariances, their objective, and where they have been found.

    That objective leaves out the entropy.
    """
    best = _iterate(problem, sites, quadratics, np.zeros(covariance.shape[1:]), covariance, trust)
    share = np.ones(len(sites))  # of Newton's step, which is cut where that has failed
    for _ in range(TUNING.newton_steps):
        moving = wanted & (best.length > trust) & np.isfinite(best.length)
        if not moving.any():
            break
        whole = 2 * moving.sum() > len(moving)
        active = np.arange(len(moving)) if whole else np.flatnonzero(moving)
        old = best if whole else _Iterate(*(part[..., active] for part in best))
        way = share[active]
        trial = old.z + way * old.step, old.covariance + way * (old.target - old.covariance)
        if whole:
            new = _iterate(problem, sites, quadratics, *trial, trust)
        else:
            new = _iterate(problem, sites.among(active), quadratics.among(active), *trial, trust)

        better = new.objective >= old.objective - 1e-12 * np.abs(old.objective)
        if whole and better.all():
            best = new
        else:
            for table, part in zip(best, new, strict=True):
                table[..., active[better]] = part[..., better]
        share[active] = np.where(better, np.minimum(2 * way, 1), 0.3 * way)
        # At a kink of the value no step gains, however short.
        best.length[active] = np.where(better, best.length[active], 0.3 * old.length)

    solved = wanted & (best.length <= trust) & np.isfinite(best.objective)
    last = solved & (share == 1)  # that step is too short to need a check
    z = np.where(last, best.z + best.step, best.z)
    covariance = np.where(last, best.target, best.covariance)
    objective = np.where(last, best.objective + best.gain, best.objective)
    if problem.exploring:
        objective -= 0.5 * problem.temperature_at(sites) * np.log(determinant(covariance))
    return z, covariance, objective, solved


def _iterate(
    problem: StepProblem,
    sites: Sites,
    quadratics: Quadratics,
    z: Array,
    covariance: Array,
    trust: float,
) -> _Iterate:
    """Evaluate the laws N(`z`, `covariance`), and find Newton's step from them."""
    temperature = problem.temperature_at(sites)
    reward, drift, sigma_sq, slopes = quadratics.at(z, covariance)
    value, costates, hessian = problem.costates(sites, drift, sigma_sq)
    costates = costates[: len(slopes) - 1]
    objective = reward + value
    gradient = slopes[0] + (costates[:, None] * slopes[1:]).sum(0)

    # The Hamiltonian's own curvature, and with it that of the next value along the drift.
    own = -quadratics.hessian[0] - (costates[:, None, None] * quadratics.hessian[1:]).sum(0)
    steering = slopes[1 : 1 + len(drift)]
    bent = (hessian[:, :, None] * steering).sum(1)
    curvature = own - problem.delta * (steering[:, :, None] * bent[:, None]).sum(0)
    concave = is_positive(curvature - TUNING.least_curvature * own)
    # Where the next value is convex, a step that counts on little of that still gains.
    curvature = np.where(concave, curvature, TUNING.least_curvature * own)

    step = times(inverse(curvature), gradient)
    length = np.abs(step).max(0)
    gain = 0.5 * (gradient * step).sum(0)
    target = covariance
    if problem.exploring:
        target = temperature * inverse(own)
        volume = determinant(covariance)
        growth = np.log(determinant(target) / volume)
        objective += 0.5 * temperature * np.log(volume)
        gain += 0.5 * (temperature * growth - (own * (target - covariance)).sum((0, 1)))
        length = np.maximum(length, np.abs(growth))

    length = np.where(concave, length, np.maximum(length, 2 * trust))
    length = np.where(is_positive(own if problem.exploring else curvature), length, np.inf)
    return _Iterate(z, covariance.copy(), objective, step, target.copy(), gain, length)
