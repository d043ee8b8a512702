"""What a law loses by being normal, with independent coordinates.

The best law is proportional to exp(H / λ), where H is the Hamiltonian. Newton's step accounts for
the part of H that is linear or a square in each coordinate. The rest reweights draws of the law.
"""

import math

import torch
from torch import Tensor

from mfgtorch.approximation import least_squares
from mfgtorch.entropy import temperature_at
from mfgtorch.randomness import sobol
from mfgtorch.simulation.lookahead.replicas import ProbeAgents, Slopes
from mfgtorch.simulation.walk import Walker

_DRAWS, _DRAWS_EACH = 512, 16  # at least, and for each action coordinate
_PROBES, _ENTRIES = 32, 2**19
_WIDE, _WIDE_SHARE = 3.0, 0.25  # some draws are so much wider, to find another peak


def shape_change(
    walker: Walker, probes: ProbeAgents, slopes: Slopes, generator: torch.Generator
) -> Tensor:
    """Return the change [C, n', 2k] of the actions' means and deviations, at the first probes."""
    model, entropy, space = walker.model, walker.entropy, walker.model.action_space
    z, weights = (each.to(probes.x) for each in _draws(model.action_dim, generator))
    some = slice(max(1, min(_PROBES, _ENTRIES // z.numel()) // len(probes.x)))
    x, mean, log_sd = (each[:, some] for each in (probes.x, *probes.choice))
    v = mean + log_sd.exp() * z[:, None, None]
    u, t = space.action(v), model.times[probes.crowd.step]
    reward, drift, sigma_sq = model.dynamics.integrands(
        t, x.expand(len(z), *x.shape), u, probes.crowd
    )
    temperature = temperature_at(entropy, t)
    heights = reward + (temperature + entropy.cross_entropy) * space.log_jacobian(v).sum(-1)
    for values, slope in ((drift, slopes.drift), (sigma_sq, slopes.sigma_sq)):
        if values.ndim == u.ndim:
            terms = (values - values[:1]) * slope[:, some].nan_to_num(0, 0, 0)
            heights = heights + terms.sum(-1) / model.delta
    heights = (heights - heights[:1]).flatten(1) / temperature
    design, root = torch.cat([torch.ones_like(z[:, :1]), z, z.square()], -1), weights.sqrt()
    fit = least_squares((design * root).T, (heights.nan_to_num(0, 0, 0) * root).T, 1e-12)
    rest = (heights - design @ fit.T).nan_to_num(-math.inf)
    best = (weights.log() + rest).softmax(0).view(*u.shape[:-1], 1)
    return _moments(u, best) - _moments(u, weights.view(-1, 1, 1, 1))


def _draws(dim: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Draw points [Q, k] from a mixture, and weigh them [Q, 1] to stand for the standard normal."""
    half = max(_DRAWS, _DRAWS_EACH * dim) // 2
    z = sobol(generator, dim, half).T.clone()
    z[half - int(_WIDE_SHARE * half) :] *= _WIDE
    z = torch.cat([z, -z])
    square = z.square().sum(-1, keepdim=True)
    ratio = (0.5 * square * (1 - _WIDE**-2) - dim * math.log(_WIDE)).clamp_max(600).exp()
    weights = 1 / (1 - _WIDE_SHARE + _WIDE_SHARE * ratio)
    return z, weights / weights.sum()


def _moments(u: Tensor, weights: Tensor) -> Tensor:
    mean = (weights * u).sum(0)
    return torch.cat([mean, (weights * (u - mean).square()).sum(0).sqrt()], -1)
