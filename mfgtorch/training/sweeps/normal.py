"""The best normal law at each state, by Newton's method on a few actions around its mean.

That is the best law of all wherever the game is quadratic in the action. Elsewhere it is the
start for `gibbs`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.laws.quadrature import Stencil
from mfgtorch.training.sweeps.choice import Choice, dot

_MOST_STEPS, _USUAL_STEPS = 45, 8
_TOLERANCE = 3e-3  # on the last step, which is still taken
_FLIGHT = 1e4
_BENT = 0.6  # below this share of the action's own curvature, a second optimum may exist


class Normal(NamedTuple):
    """A normal law at each state, and what it is worth."""

    mean: Tensor  # [C, n, k]
    sd: Tensor  # [C, n, k]
    root: Tensor  # [C, n, k, k], the Cholesky factor of the correlations; [1, 1, k, k] if none
    worth: Tensor  # [C, n], the objective of the `Choice`
    slope: Tensor  # [C, n, d], p
    bend: Tensor  # [C, n, d], q

    def where(self, keep: Tensor, other: "Normal") -> "Normal":
        """This law at the states where `keep` is true, and `other` at the rest."""
        return Normal(*(_where(keep, *pair) for pair in zip(self, other, strict=True)))


def _where(keep: Tensor, first: Tensor, second: Tensor) -> Tensor:
    if first.shape[:2] == second.shape[:2] != keep.shape:  # neither law has correlations
        return first
    return torch.where(
        keep.view(*keep.shape, *[1] * (max(first.ndim, second.ndim) - 2)), first, second
    )


def action_size(mean: Tensor, sd: Tensor, weights: Tensor) -> Tensor:
    """The unit [k] for errors of the mean action: its own size, or a tenth of the exploration's."""
    square = (mean.square() + 0.01 * sd.square()).nan_to_num(0, 0).flatten(0, -2)
    return (weights.flatten() @ square / weights.sum()).sqrt()


def solve_positive(matrix: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """`matrix`⁻¹ `vector`, and whether the matrix was positive definite."""
    if matrix.shape[-1] == 1:
        return vector / matrix[..., 0], matrix[..., 0, 0] > 0
    root, failure = torch.linalg.cholesky_ex(matrix)
    half = torch.linalg.solve_triangular(root, vector[..., None], upper=False)
    return torch.linalg.solve_triangular(root.mT, half, upper=True)[..., 0], failure == 0


def product(first: Tensor, second: Tensor) -> Tensor:
    """The matrix product, without the overhead that it has for a batch of single numbers."""
    return first * second if first.shape[-1] == 1 else first @ second


class _Probe(NamedTuple):
    """A law, and Newton's step from it."""

    law: Normal
    move: Tensor  # of the mean
    widen: Tensor  # of the logarithm of the standard deviation
    root: Tensor
    gain: Tensor  # of the worth, if the move is made
    turn: Tensor  # of p, likewise
    concave: Tensor


def _probe(
    choice: Choice, stencil: Stencil, mean: Tensor, sd: Tensor, root: Tensor, quadratic: bool
) -> tuple[_Probe, Tensor]:
    """Evaluate the laws. Also tell where the next value is convex enough to matter."""
    heat, dim = choice.temperature, mean.shape[-1]
    tables = choice.tables(torch.addcmul(mean, sd, stencil.points[:, None, None]))
    weights = 0.5 * torch.tensordot(stencil.hessian, root @ root.mT, ([1, 2], [-2, -1]))
    weights[0] += 1
    average = tables.average(weights.flatten() if root.shape[:2] == (1, 1) else weights)
    later = choice.later(average)
    entropy = (sd * root.diagonal(dim1=-2, dim2=-1)).log().sum(-1) + 0.5 * dim * math.log(
        2 * math.pi * math.e
    )
    worth = average.reward + heat * entropy + later.value
    law = Normal(mean, sd, root, worth, later.gradient, later.bend)

    # Derivatives by the action, in units of its standard deviation.
    score = tables.score(law.slope, law.bend)
    score = score - score[0]
    gradient = torch.tensordot(score, stencil.gradient, ([0], [0]))
    own = -torch.tensordot(score, stencil.hessian, ([0], [0]))
    push = torch.tensordot(tables.drift, stencil.gradient, ([0], [0]))
    reply = choice.dynamics.delta * product(later.hessian, push)
    whole = own - product(push.mT, reply)
    diagonal, total = (m.diagonal(dim1=-2, dim2=-1) for m in (own, whole))
    floor = (0.1 * diagonal.abs()).clamp_min(1e-4 * heat + 1e-300)
    move, concave = solve_positive(whole, gradient)
    move = torch.where(concave[..., None], move, gradient / torch.maximum(total.abs(), floor))

    if not heat and (box := choice.dynamics.box):  # with no entropy, the best may be on a bound
        pinned = (box.held(mean + sd * gradient.sign()) - mean).abs() < 1e-9 * sd
        if dim > 1 and pinned.any():
            loose = (~pinned).to(mean)
            whole = whole * loose[..., None] * loose[..., None, :] + torch.diag_embed(1 - loose)
            again, concave = solve_positive(whole, gradient * loose)
            move = torch.where(concave[..., None], again, move)
        move = (box.held(mean + sd * move) - mean) / sd
    widen, target = torch.zeros_like(sd), root
    if heat:
        variance = heat / diagonal.clamp_min(1e-300)
        if len(stencil.points) > 2 * dim + 1:
            lower, failure = torch.linalg.cholesky_ex(own.flip(-2, -1) / heat)
            full = torch.linalg.inv_ex(lower).inverse.flip(-2, -1).mT
            full = torch.where(
                failure[..., None, None] == 0, full, torch.diag_embed(variance.sqrt())
            )
            variance = full.square().sum(-1)
            target = full * variance.rsqrt()[..., None]
        # A full step would swing for ever on a quartic cost.
        widen = (variance.log() / (2 if quadratic else 3)).clamp(-7, 2 if quadratic else 1)
    probe = _Probe(
        law,
        sd * move,
        widen,
        target,
        0.5 * dot(gradient, move),
        dot(reply, move[..., None, :]),
        concave,
    )
    return probe, (total < _BENT * diagonal).any(-1) | ~concave


def climb(
    choice: Choice, stencil: Stencil, mean: Tensor, sd: Tensor, quadratic: bool
) -> tuple[Normal, bool]:
    """The local optimum next to the given laws, and whether there may be a better one elsewhere.

    Each state has a trust region, so the action's units do not matter. Where there is no optimum,
    the law grows by many orders of magnitude.
    """
    identity = torch.eye(mean.shape[-1]).to(mean)[None, None]
    best, bent = _probe(choice, stencil, mean, sd, identity, quadratic)
    weights = choice.weights * best.law.worth.isfinite()
    radius, caution = torch.full_like(weights, 4.0), torch.ones_like(weights)
    convex_start = ~best.concave
    slack = 0.0 if quadratic else 0.05 * choice.temperature  # three nodes see the worth roughly
    for count in range(_MOST_STEPS):
        law = best.law
        size = action_size(law.mean, law.sd, weights)
        length = (best.move.abs() / (law.sd + size)).amax(-1)
        share = (radius / length).clamp_max(1)
        move, widen = share[..., None] * best.move, caution[..., None] * best.widen
        if quadratic or not choice.temperature:
            left = torch.maximum(move.abs() / size, widen.abs()).amax(-1).nan_to_num(0)
        else:  # `gibbs` only needs to start within a part of a standard deviation
            left = 0.03 * torch.maximum(move.abs() / law.sd, widen.abs()).amax(-1).nan_to_num(0)
        limited = count >= _USUAL_STEPS  # from here on a few stragglers do not hold up the rest
        spread = (weights * left.clamp_max(1).square()).sum() / weights.sum()
        if (
            count
            and not spread > (_TOLERANCE * (1 + 4 * limited)) ** 2
            and (limited or left.max() < 0.1)
        ):
            break
        root = (
            best.root
            if best.root is identity
            else torch.lerp(law.root, best.root, caution[..., None, None])
        )
        root = root if root is identity else root / root.norm(dim=-1, keepdim=True)
        trial, convex = _probe(
            choice, stencil, law.mean + move, law.sd * widen.exp(), root, quadratic
        )
        better = trial.law.worth >= law.worth - slack - 1e-13 * law.worth.abs()
        better &= trial.law.worth.isfinite()
        # Across a kink the steps can swing for ever between laws of about equal worth.
        swung = better & (
            dot(trial.move, move / law.sd.square()) < -0.5 * dot(move, move / law.sd.square())
        )
        calm = better & (dot(trial.widen, widen) >= -0.5 * dot(widen, widen))
        rest = (_where(better, *pair) for pair in zip(trial[1:], best[1:], strict=True))
        best, bent = _Probe(trial.law.where(better, law), *rest), bent | convex
        radius = torch.where(
            better, torch.where(share < 1, 3 * radius, radius), 0.3 * share * length
        )
        radius = torch.where(swung, 0.5 * share * length, radius)
        caution = torch.where(calm, (1.5 * caution).clamp_max(1), 0.4 * caution)
    # The last step is too small to need a check, except at the stragglers.
    law, taken = (
        best.law,
        torch.where(left < (0.1 if quadratic else 0.01), share, 0.0).nan_to_num(0),
    )
    law = law._replace(
        mean=law.mean + taken[..., None] * best.move,
        sd=law.sd * (widen * (taken > 0)[..., None]).exp(),
        worth=law.worth + taken * best.gain,
        slope=law.slope + taken[..., None] * best.turn,
    )
    if quadratic and choice.value.quadratic:  # rounding ends such a flight early
        flown = (law.mean.abs() > _FLIGHT * (mean.abs() + sd)).any(-1) & convex_start
        law = law._replace(worth=law.worth.masked_fill(flown, math.inf))
    return law, bool((bent & (weights > 0)).any())
