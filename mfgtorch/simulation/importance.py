"""Importance sampling for games whose noise grows with the state or the action.

There, rare paths that stray far carry much of the reward's gradient. A pilot run of the current
policy leans each increment towards straying, and the likelihood ratios weigh it back.
"""

import math

import torch
from torch import Tensor

from mfgtorch.mean_field import MeanField
from mfgtorch.policies import Policy
from mfgtorch.simulation.dynamics import Dynamics
from mfgtorch.simulation.noise import Noise

_CAUTION = 2.0  # c in the guide h(x) = c d + Σ (x - m)² / Var μ; larger leans less


def tilted(dynamics: Dynamics, policy: Policy, field: MeanField, noise: Noise) -> Noise:
    """`noise` leant towards large h, with its weights; unchanged if the diffusion is uniform."""
    game, dim = dynamics.game, dynamics.game.state_dim
    if game.period is not None:
        return noise
    plans = policy.plan(policy.vector()[None]).steps()
    widening = 1 + 0.4 / math.sqrt(game.initial_dim)
    initial = widening * noise.initial
    log_weight = 0.5 * (noise.initial.square() - initial.square()).sum(-1)
    x, steps, leant = dynamics.start(initial), [], False
    for s, (t, plan, draw) in enumerate(zip(dynamics.times, plans, noise.steps, strict=True)):
        crowd, ahead = field[s], field[s + 1]
        drift, diffusion, _ = dynamics.coefficients(t, x, policy.act(plan, x, crowd), crowd, draw)
        if not isinstance(diffusion, Tensor) or diffusion.ndim < x.ndim:
            return noise
        leant = leant or bool((diffusion != diffusion[:, :, :1]).any())
        expected = dynamics.expected(t, x, drift, crowd, field.common[s])
        scale = ahead.variance.clamp_min(1e-200).rsqrt()
        p, q = (expected - ahead.mean) * scale, diffusion * (math.sqrt(dynamics.delta) * scale)
        # The normal law with the mean and second moment of φ(z) h(p + qz), normalised.
        share = 2 * q / (_CAUTION * dim + (p.square() + q.square()).sum(-1, keepdim=True))
        spread = (1 + share * q).sqrt()
        own = draw[..., :dim]
        moved = torch.addcmul(share * p, spread, own)
        log_weight = log_weight + (0.5 * (own.square() - moved.square()) + spread.log()).sum(-1)
        steps.append(torch.cat([moved, draw[..., dim:]], -1))
        x = dynamics.diffuse(expected, diffusion, moved)
    if not leant:
        return noise
    return Noise(initial, torch.stack(steps), log_weight[0].softmax(-1) * log_weight.shape[-1])
