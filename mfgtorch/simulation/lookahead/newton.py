"""One step of policy iteration at single states, by Newton's method on the Q-function.

Policy iteration converges quadratically (Puterman and Brumelle, 1979), so near a best response
this step is the policy's whole distance from it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.approximation import least_squares
from mfgtorch.simulation.lookahead.replicas import ProbeAgents, Replicas
from mfgtorch.simulation.lookahead.shape import shape_change
from mfgtorch.simulation.walk import Choice, Walker
from mfgtorch.spaces import mean_and_sd

_PERTURBATION = 0.05  # in standard deviations, or without entropy in the actions' unit
_PERTURBATIONS_EACH = 8  # for each coordinate of a choice
_FEWEST_PERTURBATIONS = 2  # for each probe
_LOCAL = 3.0  # the most by which one state's curvature is taken to differ from the step's
_FLAT = 1e-6  # the least curvature, against the largest
_SMALL = 1e-4  # the share of a step at which the change of the moments is read


class NewtonChange(NamedTuple):
    """What the probes [C, n] of one step would change, by G independent groups of replicas."""

    laws: Tensor  # [C, n, 2k], the actions' means and deviations
    changes: Tensor  # [G, C, n, 2k], of those
    gains: Tensor  # [C, n], in payoff
    shape: Tensor  # [C, n', 2k], the further change if the law need not be normal
    inverse: Tensor  # [k, k], the inverse curvature by the mean, in the units of `scale_of`
    sensitivity: Tensor  # [k], the mean square of the action's derivative by its free coordinate


def scale_of(walker: Walker, choice: Choice, unit: Tensor) -> Tensor:
    """Return the units of the mean in which the curvature is most alike between states."""
    return choice.log_sd.exp() if walker.entropy.exploring else unit.expand_as(choice.mean)


def cross(first: Tensor, second: Tensor) -> Tensor:
    """Average the products over all pairs of different groups, in which their noise cancels."""
    count = len(first)
    return (first.sum(0) * second.sum(0) - (first * second).sum(0)) / (count * (count - 1))


def improve(
    replicas: Replicas, probes: ProbeAgents, unit: Tensor, groups: int, pairs: int
) -> NewtonChange:
    """Look ahead from `probes`, with `groups` of so many `pairs` of replicas each."""
    walker, (mean, _) = replicas.walker, probes.choice
    exploring, space, dim = walker.entropy.exploring, walker.model.action_space, mean.shape[-1]
    # Without entropy the deviation is no choice, and its scale of 0 leaves it out.
    scale = scale_of(walker, probes.choice, unit)
    scale, size = torch.cat([scale, torch.full_like(scale, exploring)], -1), dim * (1 + exploring)
    # Replicas whose noises cancel each other share a perturbation.
    alike = 4 if pairs >= 4 else 2
    wanted = max(
        _FEWEST_PERTURBATIONS, pairs // 4, _PERTURBATIONS_EACH * size // mean.shape[:-1].numel()
    )
    sizes = (min(wanted, 2 * groups * pairs // alike), *scale.shape)
    signs = 2 * torch.randint(2, sizes, generator=replicas.generator) - 1
    perturbations = (_PERTURBATION * scale * signs.to(scale)).repeat_interleave(alike, 0)
    if space.box and not exploring:
        ahead = mean + perturbations[..., :dim]
        perturbations[..., :dim] *= torch.where(space.clamp(ahead) == ahead, 1.0, -1.0)
    slopes = replicas.slopes(probes, groups, pairs, perturbations)
    falls = (slopes.choice[: len(perturbations)] - slopes.perturbed) * scale
    falls = falls.unflatten(0, (-1, alike)).mean(1)
    inverse, local = _curvature((perturbations / scale)[::alike, ..., :size], falls[..., :size])
    gradients = slopes.choice.unflatten(0, (groups, -1)).mean(1)[..., :size]
    scale, laws = scale[..., :size], mean_and_sd(walker.law(probes.choice))
    free = torch.ones_like(scale)
    if space.box and not exploring:
        free = (space.clamp(mean + gradients.mean(0).sign() * scale) != mean).to(scale)
    steps = (gradients * scale * free) @ inverse * scale * free / local
    if exploring:
        moved = Choice(*(torch.cat(probes.choice, -1) + _SMALL * steps).chunk(2, -1))
        changes = (mean_and_sd(walker.law(moved)) - laws) / _SMALL
        shape = shape_change(walker, probes, slopes, replicas.generator)
        sensitivity = (laws[..., dim:] / scale[..., :dim]).square().mean((0, 1))
    else:
        steps = space.clamp(mean + steps) - mean
        changes = torch.cat([steps, torch.zeros_like(steps)], -1)
        shape, sensitivity = torch.zeros_like(laws[:, :1]), torch.ones_like(unit)
    gains = 0.5 * cross(gradients, steps).sum(-1)
    return NewtonChange(laws, changes, gains, shape, inverse[:dim, :dim], sensitivity)


def _curvature(perturbations: Tensor, falls: Tensor) -> tuple[Tensor, Tensor]:
    """Regress the gradients' `falls` on the `perturbations` [R, C, n, p].

    Return the inverse of that matrix, and each probe's curvature [C, n, 1] against it.
    """
    moves, drops = [each.flatten(0, -2).T.nan_to_num(0, 0, 0) for each in (perturbations, falls)]
    hessian = least_squares(moves, drops, 1e-9 * _PERTURBATION**2)
    sizes, axes = torch.linalg.eigh(0.5 * (hessian + hessian.T))
    # Noise spreads the eigenvalues, and would put some near 0 (Wigner's semicircle).
    sizes, (size, count) = sizes.abs(), moves.shape
    blur = (drops - hessian @ moves).square().mean() * 2 * size / max(count - size, 1)
    least = torch.minimum(blur.sqrt() / _PERTURBATION, sizes.median() / 2)
    sizes = sizes.clamp_min(float(least + _FLAT * sizes.max()) + 1e-100)
    inverse = (axes / sizes) @ axes.T
    each = (falls @ inverse * perturbations).sum(-1) / perturbations.square().sum(-1)
    # The probes' differences are kept as far as they are not noise (empirical Bayes).
    local, noise = each.mean(0), each.var(0).mean() / len(each)
    trust = (1 - noise / local.var()).nan_to_num(0).clamp(0, 1)
    return inverse, (1 + trust * (local - 1)).clamp(1 / _LOCAL, _LOCAL)[..., None]
