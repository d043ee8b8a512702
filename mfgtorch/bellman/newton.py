"""The best normal law at each state, by Newton's method on a few actions around its mean.

That is the best law of all wherever the game is quadratic in the action. Elsewhere it is the
start for `gibbs_law`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.arrays import dot, matmul
from mfgtorch.bellman.problem import BellmanProblem
from mfgtorch.spaces import Stencil, action_unit

_MOST_STEPS, _USUAL_STEPS = 45, 8  # after the second, a few stragglers are not waited for
_TOLERANCE = 3e-3  # on the last step, which is still taken
_FLIGHT = 1e4  # the growth of an action that shows a quadratic objective to be unbounded
_CONVEXITY = 0.6  # below this share of the action's own curvature, a second optimum may exist


class NormalLaws(NamedTuple):
    """A normal law at each state, with its objective and its costates."""

    mean: Tensor  # [C, n, k]
    sd: Tensor  # [C, n, k]
    root: Tensor  # [C, n, k, k], the Cholesky factor of the correlations; [1, 1, k, k] if none
    objective: Tensor  # [C, n]
    p: Tensor  # [C, n, d]
    q: Tensor  # [C, n, d]

    def where(self, keep: Tensor, other: "NormalLaws") -> "NormalLaws":
        """Take this law at the states where `keep` is true, and `other` at the rest."""
        return NormalLaws(*(_where(keep, *pair) for pair in zip(self, other, strict=True)))


def _where(keep: Tensor, first: Tensor, second: Tensor) -> Tensor:
    if first.shape[:2] == second.shape[:2] != keep.shape:  # neither law has correlations
        return first
    return torch.where(
        keep.view(*keep.shape, *[1] * (max(first.ndim, second.ndim) - 2)), first, second
    )


def solve_positive(matrix: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """Return `matrix`⁻¹ `vector`, and whether the matrix was positive definite."""
    if matrix.shape[-1] == 1:
        return vector / matrix[..., 0], matrix[..., 0, 0] > 0
    root, failure = torch.linalg.cholesky_ex(matrix)
    half = torch.linalg.solve_triangular(root, vector[..., None], upper=False)
    return torch.linalg.solve_triangular(root.mT, half, upper=True)[..., 0], failure == 0


class _Probe(NamedTuple):
    """A law, and Newton's step from it."""

    law: NormalLaws
    move: Tensor  # of the mean
    widen: Tensor  # of the logarithm of the standard deviation
    root: Tensor
    increase: Tensor  # of the objective, if the move is made
    p_change: Tensor  # of p, likewise
    concave: Tensor


def _probe(
    problem: BellmanProblem,
    stencil: Stencil,
    mean: Tensor,
    sd: Tensor,
    root: Tensor,
    quadratic: bool,
) -> tuple[_Probe, Tensor]:
    """Evaluate the laws. Also tell where the next value is convex enough to matter."""
    temperature, dim = problem.temperature, mean.shape[-1]
    table = problem.integrands(torch.addcmul(mean, sd, stencil.points[:, None, None]))
    weights = 0.5 * torch.tensordot(stencil.hessian, root @ root.mT, ([1, 2], [-2, -1]))
    weights[0] += 1
    average = table.average(weights.flatten() if root.shape[:2] == (1, 1) else weights)
    continuation = problem.continuation(average)
    entropy = (sd * root.diagonal(dim1=-2, dim2=-1)).log().sum(-1)
    entropy = entropy + 0.5 * dim * math.log(2 * math.pi * math.e)
    objective = average.reward + temperature * entropy + continuation.value
    law = NormalLaws(mean, sd, root, objective, continuation.p, continuation.q)

    # Derivatives by the action, in units of its standard deviation.
    hamiltonian = table.hamiltonian(law.p, law.q)
    hamiltonian = hamiltonian - hamiltonian[0]
    gradient = torch.tensordot(hamiltonian, stencil.gradient, ([0], [0]))
    curvature = -torch.tensordot(hamiltonian, stencil.hessian, ([0], [0]))
    sensitivity = torch.tensordot(table.drift, stencil.gradient, ([0], [0]))
    feedback = problem.model.delta * matmul(continuation.hessian, sensitivity)
    full_curvature = curvature - matmul(sensitivity.mT, feedback)
    diagonal, total = (m.diagonal(dim1=-2, dim2=-1) for m in (curvature, full_curvature))
    floor = (0.1 * diagonal.abs()).clamp_min(1e-4 * temperature + 1e-300)
    move, concave = solve_positive(full_curvature, gradient)
    move = torch.where(concave[..., None], move, gradient / torch.maximum(total.abs(), floor))

    if not temperature:  # the best action may then lie on a bound
        limit = problem.action_space.limit
        ahead = mean + sd * gradient.sign()
        pinned = (limit(ahead) != ahead) & ((limit(ahead) - mean).abs() < 1e-9 * sd)
        if dim > 1 and pinned.any():
            loose = (~pinned).to(mean)
            full_curvature = full_curvature * loose[..., None] * loose[..., None, :]
            full_curvature = full_curvature + torch.diag_embed(1 - loose)
            again, concave = solve_positive(full_curvature, gradient * loose)
            move = torch.where(concave[..., None], again, move)
        proposal = mean + sd * move
        move = move.where(limit(proposal) == proposal, (limit(proposal) - mean) / sd)
    widen, target = torch.zeros_like(sd), root
    if temperature:
        variance = temperature / diagonal.clamp_min(1e-300)
        if len(stencil.points) > 2 * dim + 1:
            lower, failure = torch.linalg.cholesky_ex(curvature.flip(-2, -1) / temperature)
            full = torch.linalg.inv_ex(lower).inverse.flip(-2, -1).mT
            full = torch.where(
                failure[..., None, None] == 0, full, torch.diag_embed(variance.sqrt())
            )
            variance = full.square().sum(-1)
            target = full * variance.rsqrt()[..., None]
        # A full step would swing for ever on a quartic cost.
        widen = (variance.log() / (2 if quadratic else 3)).clamp(-7, 2 if quadratic else 1)
    increase, p_change = 0.5 * dot(gradient, move), dot(feedback, move[..., None, :])
    probe = _Probe(law, sd * move, widen, target, increase, p_change, concave)
    return probe, (total < _CONVEXITY * diagonal).any(-1) | ~concave


def newton_ascent(
    problem: BellmanProblem, stencil: Stencil, mean: Tensor, sd: Tensor, quadratic: bool
) -> tuple[NormalLaws, bool]:
    """Climb to the nearest optimum, and tell whether there may be a better one elsewhere.

    Each state has a trust region, so the action's units do not matter. Where there is no optimum,
    the law grows by many orders of magnitude.
    """
    identity = torch.eye(mean.shape[-1]).to(mean)[None, None]
    best, multimodal = _probe(problem, stencil, mean, sd, identity, quadratic)
    weights = problem.weights * best.law.objective.isfinite()
    radius, caution = torch.full_like(weights, 4.0), torch.ones_like(weights)
    convex_start = ~best.concave
    slack = 0.0 if quadratic else 0.05 * problem.temperature  # three nodes see it roughly
    for count in range(_MOST_STEPS):
        law = best.law
        size = action_unit(law.mean, law.sd, weights)
        length = (best.move.abs() / (law.sd + size)).amax(-1)
        share = (radius / length).clamp_max(1)
        move, widen = share[..., None] * best.move, caution[..., None] * best.widen
        if quadratic or not problem.temperature:
            left = torch.maximum(move.abs() / size, widen.abs()).amax(-1).nan_to_num(0)
        else:  # `gibbs_law` only needs to start within a part of a standard deviation
            left = 0.03 * torch.maximum(move.abs() / law.sd, widen.abs()).amax(-1).nan_to_num(0)
        limited = count >= _USUAL_STEPS  # from here on a few stragglers do not hold up the rest
        spread = (weights * left.clamp_max(1).square()).sum() / weights.sum()
        settled = not spread > (_TOLERANCE * (1 + 4 * limited)) ** 2
        if count and settled and (limited or left.max() < 0.1):
            break
        root = best.root
        if root is not identity:
            root = torch.lerp(law.root, root, caution[..., None, None])
        root = root if root is identity else root / root.norm(dim=-1, keepdim=True)
        trial, convex = _probe(
            problem, stencil, law.mean + move, law.sd * widen.exp(), root, quadratic
        )
        better = trial.law.objective >= law.objective - slack - 1e-13 * law.objective.abs()
        better &= trial.law.objective.isfinite()
        # Across a kink the steps can swing for ever between laws of about equal objective.
        scaled = move / law.sd.square()
        swung = better & (dot(trial.move, scaled) < -0.5 * dot(move, scaled))
        calm = better & (dot(trial.widen, widen) >= -0.5 * dot(widen, widen))
        rest = (_where(better, *pair) for pair in zip(trial[1:], best[1:], strict=True))
        best, multimodal = _Probe(trial.law.where(better, law), *rest), multimodal | convex
        radius = torch.where(
            better, torch.where(share < 1, 3 * radius, radius), 0.3 * share * length
        )
        radius = torch.where(swung, 0.5 * share * length, radius)
        caution = torch.where(calm, (1.5 * caution).clamp_max(1), 0.4 * caution)
    # The last step is too small to need a check, except at the stragglers.
    law = best.law
    taken = torch.where(left < (0.1 if quadratic else 0.01), share, 0.0).nan_to_num(0)
    law = law._replace(
        mean=law.mean + taken[..., None] * best.move,
        sd=law.sd * (widen * (taken > 0)[..., None]).exp(),
        objective=law.objective + taken * best.increase,
        p=law.p + taken[..., None] * best.p_change,
    )
    if quadratic and problem.value.quadratic:  # rounding ends such a flight early
        flown = (law.mean.abs() > _FLIGHT * (mean.abs() + sd)).any(-1) & convex_start
        law = law._replace(objective=law.objective.masked_fill(flown, math.inf))
    return law, bool((multimodal & (weights > 0)).any())
