"""The density of a crowd in many coordinates, as a mixture of normal laws.

It starts as one law. While the particles of a component are clearly not normal along some axis,
that component is split there, and all are refitted by EM (Dempster, Laird and Rubin, 1977).
"""

import math
from typing import NamedTuple, cast

import torch
from torch import Tensor
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal

from mfgtorch.spaces import StateSpace, average

MOST_KERNEL_COORDINATES = 3  # beyond which kernels would need more particles than a crowd has
_MOST_COMPONENTS = 12
_ROUNDS = 12  # of EM after each split
_CLEAR = 5.0  # standard errors of a skewness or a kurtosis
_PRICE = 2.0  # in log likelihood, of each further parameter
_RIDGE = 1e-6
_WAVES = (1.0, 2.0)  # frequencies of the functions on which the score is tested


class _Fit(NamedTuple):
    law: MixtureSameFamily  # its batch shape is [C, 1]
    shares: Tensor  # [C, K, n], of each particle, that each component takes
    likelihood: float  # the mean logarithm


class Mixture:
    """Fits `particles` [C, n, d] with any `shares` [C, n, 1]. Calling it gives the log density.

    Gradients by the particles pass through the last step of EM.
    """

    def __init__(self, particles: Tensor, space: StateSpace, shares: Tensor | None) -> None:
        self.space, (self.centre, variance) = space, space.moments(particles.detach(), shares)
        self.spread = (variance + 1e-12).sqrt()
        y, count = self._standard(particles), particles.shape[-2]
        self.weights = torch.full_like(y[..., :1], 1 / count) if shares is None else shares
        self.y, taken = y.detach(), torch.ones_like(y[..., :1].detach()).mT
        self.law, price = _law(y, self.weights.mT), _PRICE * math.comb(y.shape[-1] + 2, 2) / count
        with torch.no_grad():
            best, split = None, self._split(self.law, taken)
            while split is not None and split.shape[-2] <= _MOST_COMPONENTS:
                fit = self._refit(split, _ROUNDS)
                if not fit.likelihood > (best or self._refit(taken, 1)).likelihood + price:
                    break
                best, split = fit, self._split(fit.law, fit.shares)
        if best:
            self.law = _law(y, best.shares * self.weights.mT)

    def __call__(self, x: Tensor) -> Tensor:
        y = self._standard(x)
        heights = _heights(self.law, y.movedim(-3, 0).flatten(1, -2)).logsumexp(-2)
        heights = heights.view(y.movedim(-3, 0).shape[:-1]).movedim(0, -2)
        return heights - self.spread.log().sum(-1)

    def _standard(self, x: Tensor) -> Tensor:
        return self.space.difference(x - self.centre) / self.spread

    def _refit(self, shares: Tensor, rounds: int) -> _Fit:
        for _ in range(rounds):
            law = _law(self.y, shares * self.weights.mT)
            heights = _heights(law, self.y)
            shares = heights.softmax(-2)
        likelihood = (heights.logsumexp(-2) * self.weights[..., 0]).sum(-1).mean()
        return _Fit(law, shares, float(likelihood))

    def _split(self, law: MixtureSameFamily, shares: Tensor) -> Tensor | None:
        """Divide each scenario's least normal component, if they are clearly not normal."""
        weights = (shares * self.weights.mT)[..., None]
        laws = cast(MultivariateNormal, law.component_distribution)
        counts = weights.sum(-2) * self.y.shape[-2]
        weights = weights / weights.sum(-2, keepdim=True).clamp_min(1e-300)
        gaps = self.y[:, None] - laws.loc[:, 0, :, None]
        z = torch.cat(_frames(gaps, laws.covariance_matrix[:, 0]), -1)
        square, rows = z.square(), weights.mT
        skews = (rows @ (square * z))[..., 0, :] * (counts / 6).sqrt()
        tails = ((rows @ square.square())[..., 0, :] - 3) * (counts / 24).sqrt()
        flat = (rows @ square)[..., 0, :] < 0.5  # there is no spread to split
        oddness = torch.maximum(skews.abs(), tails.abs()).masked_fill(flat, 0.0).flatten(1)
        if not oddness.amax(-1).mean() > _CLEAR:
            return None
        rows, worst = torch.arange(len(z), device=z.device), oddness.argmax(-1)
        component, axis = worst // z.shape[-1], worst % z.shape[-1]
        along = z[rows, component, :, axis]
        heavy = (tails > skews.abs())[rows, component, axis, None]  # then the core parts from them
        sides = torch.where(heavy, along.abs() - 1, along)
        part = shares[rows, component] * (4 * sides).sigmoid()
        rest = shares.index_put((rows, component), -part, accumulate=True)
        return torch.cat([rest, part[:, None]], -2)

    def score_error(self) -> float:
        """Estimate the relative error of the log density's gradient, from Stein's identity.

        The true gradient s has E[s f + f'] = 0 for every f. What the mixture's leaves, for waves f
        along each axis, is its error's projection on those waves (Hyvärinen, 2005).
        """
        with torch.enable_grad():
            y = self.y.clone().requires_grad_()
            (score,) = torch.autograd.grad(_heights(self.law, y).logsumexp(-2).sum(), y)
        covariance = self.y.mT @ (self.y * self.weights)
        frames, errors = _frames(torch.eye(y.shape[-1]).to(y), covariance), []
        for frame in frames:
            z, slope = self.y @ frame, score @ torch.linalg.inv(frame).mT
            waves = z.new_tensor(_WAVES).repeat(2)
            angles = z[..., None] * waves + z.new_tensor([0.0, math.pi / 2]).repeat_interleave(2)
            tests, weights = angles.sin().movedim(1, -1), self.weights.mT[:, None]
            terms = (slope[..., None] * angles.sin() + waves * angles.cos()).movedim(1, -1)
            inverse = torch.linalg.pinv((tests * weights) @ tests.mT, rtol=1e-3, hermitian=True)
            means, weighted = (terms * weights).sum(-1, keepdim=True), terms * weights
            squares = (means @ means.mT - weighted @ weighted.mT) * inverse  # less their own noise
            live = average(z.square(), self.weights) > 0.5
            size = (average(slope.square(), self.weights) * live).sum()
            errors.append(float((squares.sum((-1, -2)) * live[:, 0]).sum() / size.clamp_min(1.0)))
        return math.sqrt(max(*errors, 0.0))


def _law(y: Tensor, weights: Tensor) -> MixtureSameFamily:
    """Return the mixture that fits points `y` [C, n, d] which count by `weights` [C, K, n]."""
    total, (count, dim) = weights.sum(-1, keepdim=True).clamp_min(1e-300), y.shape[-2:]
    means = weights @ y / total
    gaps = y[:, None] - means[:, :, None]
    covariance = (gaps * (weights / total)[..., None]).mT @ gaps
    # A component with few particles for each coordinate would otherwise collapse onto them.
    ridge = _RIDGE + (dim / (total * count + dim)).pow(3)[..., None]
    root = torch.linalg.cholesky_ex(covariance + ridge * torch.eye(dim).to(y)).L
    laws = MultivariateNormal(means[:, None], scale_tril=root[:, None], validate_args=False)
    return MixtureSameFamily(Categorical(total.mT, validate_args=False), laws, validate_args=False)


def _heights(law: MixtureSameFamily, y: Tensor) -> Tensor:
    """Return each component's weighted log density [C, K, m] at the points `y` [C, m, d]."""
    own = law.component_distribution.log_prob(y.movedim(1, 0)[:, :, None, None])
    return (own + law.mixture_distribution.logits)[:, :, 0].movedim(0, -1)


def _frames(gaps: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Whiten `gaps` along the principal axes, and along those nearest to the coordinates."""
    sizes, axes = torch.linalg.eigh(covariance)
    principal = gaps @ (axes * sizes.clamp_min(_RIDGE).rsqrt()[..., None, :])
    return principal, principal @ axes.mT
