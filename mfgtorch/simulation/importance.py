"""Importance sampling for games whose noise grows with the state or the action.

There, rare paths that stray far carry much of the reward's gradient. A pilot run of the current
policy leans each increment towards straying, and the likelihood ratios weigh it back.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mfgtorch.approximation import NormalEquations
from mfgtorch.model import Model
from mfgtorch.policies import Policy, plans_of
from mfgtorch.population import MeanField
from mfgtorch.simulation.noise import Noise
from mfgtorch.spaces import EUCLIDEAN

_CAUTION = 1.0  # c in the guide h(x) = c d + Σ (x - m)² / Var μ; larger leans less
_MOST_CONTROLS = 320  # their regression costs the square of their number
_BLOCKS = 20
_PATHS_PER_CONTROL = 8
_FOLDS = 4
_LEAST_NOISE = 0.1  # of the median variance; without a floor, a control's variance can be infinite


def importance_sampled(
    model: Model, policy: Policy, field: MeanField, noise: Noise, piloting: Callable[[], None]
) -> Noise:
    """Tilt `noise` towards large h, and weigh it. Return it as it is if the diffusion is uniform.

    `piloting` is called if the pilot run goes beyond its first step.
    """
    dim, horizon = model.state_dim, model.steps
    if model.state_space != EUCLIDEAN or model.has_exits or model.covariance.full:
        return noise
    if model.events:  # the pilot would leave them out
        return noise
    plans = plans_of(policy)
    initial = (1 + 0.4 / math.sqrt(model.initial_dim)) * noise.initial
    log_weight = 0.5 * (noise.initial.square() - initial.square()).sum(-1)
    # Each step has control variates of its own, unless there are so many that blocks must share.
    blocks = horizon if 3 * dim * horizon <= _MOST_CONTROLS else min(horizon, _BLOCKS)
    calibrate = 3 * dim * blocks <= min(_MOST_CONTROLS, log_weight.numel() / _PATHS_PER_CONTROL)
    controls = initial.new_zeros(blocks * calibrate, *log_weight.shape, 3 * dim)
    x, steps, tilted = model.start(initial), [], False
    for s, (t, plan, draw) in enumerate(zip(model.times, plans, noise.steps, strict=True)):
        crowd, ahead = field[s], field[s + 1]
        motion = model.dynamics.motion(t, x, policy.act(plan, x, crowd), crowd, draw)
        diffusion = motion.diffusion
        if not isinstance(diffusion, Tensor) or diffusion.ndim < x.ndim:
            return noise
        if not s:
            piloting()
        tilted = tilted or bool((diffusion != diffusion[:, :, :1]).any())
        expected = model.transition.mean(t, x, motion, crowd, field.common[s])
        scale = ahead.variance.clamp_min(1e-24).rsqrt()
        p, q = (expected - ahead.mean) * scale, diffusion * (math.sqrt(model.delta) * scale)
        variance = q.square()
        # The normal law with the mean and second moment of φ(z) h(p + qz), normalised.
        share = 2 * q / (_CAUTION * dim + (p.square() + variance).sum(-1, keepdim=True))
        spread = (1 + share * q).sqrt()
        untilted = draw[..., :dim]
        z = torch.addcmul(share * p, spread, untilted)
        log_weight = log_weight + (0.5 * (untilted.square() - z.square()) + spread.log()).sum(-1)
        if calibrate:  # the leading noise in the derivatives of (p + qz)² by a gain or a variance
            floor = _LEAST_NOISE * variance.median(-2, keepdim=True).values + 1e-30
            terms = [z * p * q, z * p * q / variance.maximum(floor), z.square() - 1]
            controls[s * blocks // horizon] += torch.cat(terms, -1)
        steps.append(torch.cat([z, draw[..., dim:]], -1))
        x = model.transition.diffuse(expected, diffusion, z)
    if not tilted:
        return noise
    if not log_weight.isfinite().all():  # the pilot has strayed where the game is not defined
        return noise
    weights = log_weight[0].softmax(-1) * log_weight.shape[-1]
    if calibrate:
        weights = _calibrated(weights, controls[:, 0].movedim(0, -2).flatten(-2))
    return Noise(initial, torch.stack(steps), weights)


def _calibrated(weights: Tensor, controls: Tensor) -> Tensor:
    """Correct the `weights` by the control variates `controls` [C, n, F], whose true mean is 0.

    Each fold of the antithetic pairs is corrected by a regression on the other folds. One that
    saw the fold itself would have a bias of order F / n.
    """
    weighted = (weights[..., None] * controls).flatten(0, 1)
    weighted = weighted / weighted.norm(dim=0).clamp_min(1e-300)
    half = weights.shape[-1] // 2
    pairs = torch.arange(len(weights) * half, device=weights.device).view(-1, half)
    folds = (pairs * _FOLDS // pairs.numel()).repeat(1, 2).flatten()
    parts = [weighted[folds == fold] for fold in range(_FOLDS)]
    grams = torch.stack([part.T @ part for part in parts])
    sums = torch.stack([part.sum(0) for part in parts])[..., None]
    slopes = NormalEquations(grams.sum(0) - grams, 1e-6).solve(sums)[..., 0]
    corrections = (weighted @ slopes.T).scatter(1, folds[:, None], 0.0).sum(1)
    weights = weights * (1 - corrections).view_as(weights)
    return weights / weights.mean(-1, keepdim=True)
