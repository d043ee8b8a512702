"""Policy improvement: the best law at each state, under a fitted Q-function.

The fit holds only among the actions that were tried, so the law moves only so far from the old one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor

from mfgtorch.entropy import Regulariser, temperature_at
from mfgtorch.population import Crowd
from mfgtorch.solvers.fitted_q.design import Design
from mfgtorch.solvers.fitted_q.masks import Masks
from mfgtorch.solvers.fitted_q.tuning import TUNING
from mfgtorch.spaces import (
    ActionSpace,
    Categorical,
    Correlated,
    FiniteSet,
    FreeLaw,
    Gaussian,
    Law,
    Shaped,
    gibbs,
    restricted,
)

_NODES, _SPAN = 41, 6.0  # actions along each coordinate, and their reach in standard deviations
_HALVINGS = 32  # of a step of the logits
_CERTAIN = 1e-6  # the standard deviation of a finite action that a mask leaves no choice in


class Improved(NamedTuple):
    """The improved laws [1, n] of the free coordinates, and how they respond to the fit."""

    law: FreeLaw
    # Maps small changes [B, H, m] of the fit at the first m states to those of the actions' means
    # and standard deviations there, [B, m, 2k].
    shift: Callable[[Tensor], Tensor]
    coupling: Tensor  # [n], the relative error of a deviation that comes from ignoring correlations
    progress: Tensor  # [n], about the share of the way to the best mean that the move has gone


@dataclass(frozen=True)
class Improvement:
    """Improves the `old` laws of the free coordinates at n states, near the `usual` actions."""

    design: Design
    entropy: Regulariser
    delta: float
    space: ActionSpace
    crowd: Crowd
    old: Gaussian
    usual: Tensor
    shaped: bool  # whether the Q-function is not quadratic in the action
    masks: Masks | None = None

    def law(self, free: FreeLaw) -> Law:
        """Return the actions' laws [1, m] at the first states, from those of free coordinates."""
        law = self.space.law(free)
        return restricted(law, self.masks.allowed[: free.mean.shape[-2]]) if self.masks else law

    def best(self, terms: Tensor) -> Improved:
        """Return the best laws under the fit `terms` [1, H, n], as `Design.terms` gives it."""
        if self.space.choices:
            return self._softmax(terms, self.space.choices)
        return self._gibbs(terms) if self.space.box or self.shaped else self._normal(terms)

    def q_values(self, terms: Tensor, law: Law) -> Tensor:
        """Average a fit and its errors under the laws [1, m] at the first states, [B, m]."""
        count = law.mean.shape[1]
        expected = self.design.expected(law, self.usual[:count], self.shaped)[:, 0]
        values = (terms[:, : len(expected), :count] * expected).sum(1)
        values[:1] += self.delta * self.entropy.reward(self._time, law, self.crowd)
        return values

    @property
    def _time(self) -> float:
        return self.crowd.step * self.delta

    @property
    def _temperature(self) -> float:
        return self.delta * temperature_at(self.entropy, self._time)

    def _normal(self, terms: Tensor) -> Improved:
        """Take Newton's step, in units of the old standard deviations and the temperature."""
        design, temperature, sd = self.design, self._temperature, self.old.variance.sqrt()
        slope, hessian, by_variance = design.quadratic(terms)
        cross, precision = self.delta * self.entropy.cross_entropy, self.crowd.precision[0]
        slope = slope + (hessian * (self.old.mean - self.usual)[:, None]).sum(-1)
        slope = slope + cross * (precision * self.old.mean - self.crowd.pull[0])
        slope = slope * sd / temperature
        hessian = hessian + torch.diag_embed(cross * precision)
        curvatures, axes = _spectrum(-hessian * sd[:, None] * sd[..., None] / temperature)
        inverse = _composed(1 / curvatures.clamp_min(TUNING.flattest), axes)
        move = (inverse * slope[..., None, :]).sum(-1)
        length = move.norm(dim=-1, keepdim=True).clamp_min(1e-9)
        mean = self.old.mean + sd * move * (TUNING.reach / length).clamp_max(1)
        # A law that is still on its way keeps exploring.
        sharpest = (2 * TUNING.reach / length).clamp(1, TUNING.narrower).square()
        if design.relaxed:
            curvatures = -(2 * by_variance + cross * precision) * sd.square() / temperature
        shares = 1 / torch.minimum(curvatures.clamp_min(TUNING.wider**-2), sharpest)
        law: FreeLaw = Gaussian(mean, shares * sd.square())
        if not design.relaxed and sd.shape[1] > 1:
            spread = _composed(shares, axes)
            form = Correlated.form_of(torch.linalg.cholesky_ex(spread).L)
            law = Correlated(mean, spread.diagonal(dim1=-2, dim2=-1) * sd.square(), form)

        def shift(changes: Tensor) -> Tensor:
            some, (tilt, curvature, widen) = slice(changes.shape[-1]), design.quadratic(changes)
            tilt = tilt + (curvature * (mean - self.usual)[:, some, None]).sum(-1)
            moved = sd[some] * (inverse[:, some] * (tilt * sd[some])[..., None, :]).sum(-1)
            return torch.cat([moved, widen * law.variance[:, some] ** 1.5], -1) / temperature

        progress = (TUNING.reach / length[0, :, 0]).clamp_max(1)
        return Improved(law, shift, torch.zeros_like(sd[:, 0]), progress)

    def _softmax(self, terms: Tensor, choices: FiniteSet) -> Improved:
        """Move the logits towards the Q-values over the temperature."""
        parts = (self.space, self.crowd, self.entropy, self.delta, TUNING.divergence)
        free, share = mirror_step(self.old.mean, terms[0, 1:].T, *parts, self.masks)
        law = cast(Categorical, self.law(free))
        progress = torch.full_like(self.old.mean[:, :1], share)
        gaps = choices.points(terms.device) - law.mean[0, :, None]
        sd = law.variance[0, :, None].sqrt()
        scores = torch.cat([gaps, 0.5 * (gaps.square() / sd - sd)], -1)
        scores = scores.where(sd.repeat(1, 1, 2) > _CERTAIN, 0.0)
        response = scores * (law.probs[0] / self._temperature)[..., None]

        def shift(changes: Tensor) -> Tensor:
            return torch.einsum("ban,nao->bno", changes[:, 1:], response[: changes.shape[-1]])

        return Improved(free, shift, 0 * progress[:, 0], progress[:, 0])

    def _gibbs(self, terms: Tensor) -> Improved:
        """Take Gibbs's law along each coordinate, with the others at their usual actions."""
        centre, sd = self.old.mean, self.old.variance.sqrt()
        nodes = torch.linspace(-_SPAN, _SPAN, _NODES, dtype=torch.float64).to(sd)
        t, normal = nodes[:, None], (-0.5 * nodes.square()).softmax(0)
        marginals, responses, least = [], [], torch.ones_like(sd[:, 0])
        for index, axis in enumerate(torch.eye(sd.shape[1]).to(sd)):
            v = centre + sd * axis * t[..., None]
            u = self.space.action(v)
            features = self.design.actions(u, u[..., :0], self.usual, self.shaped)
            tilt = (terms[0, : len(features), None] * features).sum(0) / self._temperature
            tilt = tilt + self._bonus(v) + 0.5 * t.square()
            tilt = tilt - normal @ tilt
            progress = (TUNING.tilt / (normal @ tilt.square()).sqrt()).clamp_max(1)
            least = torch.minimum(least, progress)
            tilt = torch.minimum(progress * tilt, TUNING.tilt + 0.3 * t.square())
            weights = gibbs(tilt - 0.5 * t.square()).weights
            mean = nodes @ weights
            spread = (weights * (t - mean).square()).sum(0).sqrt().clamp_min(1 / TUNING.narrower)
            quantiles = Shaped.quantiles(weights, nodes[:-1] + nodes.diff() / 2) / spread[:, None]
            # A law that is still on its way explores more, or a narrow one would creep.
            hurry = (mean / TUNING.hurried).pow(4).clamp_max(1)
            spread = spread + hurry * (TUNING.wider - spread).clamp_min(0)
            gap = u[..., index] - (weights * u[..., index]).sum(0)
            deviation = (weights * gap.square()).sum(0).sqrt().clamp_min(1e-300)
            scores = torch.stack([gap, 0.5 * (gap.square() / deviation - deviation)]) * weights
            responses.append(torch.einsum("oqn,hqn->hno", scores, features) * progress[:, None])
            marginals.append((mean, spread, deviation, Shaped.form_of(quantiles[:, None])))
        *moments, forms = zip(*marginals, strict=True)
        (means, spreads, sds), form = (torch.stack(m, -1) for m in moments), torch.cat(forms, -1)
        law = Shaped((centre + sd * means)[None], (sd * spreads).square()[None], form[None])
        response = torch.stack(responses, -1).flatten(2) / self._temperature
        couplings = self.design.quadratic(terms)[1][0].triu(1) * sds[:, None] * sds[..., None]

        def shift(changes: Tensor) -> Tensor:
            part = response[:, : changes.shape[-1]]
            return (changes[:, : len(part), :, None] * part).sum(1)

        coupling = (couplings / self._temperature).square().mean(1).sum(1).clamp_max(1)
        return Improved(law, shift, coupling, least)

    def _bonus(self, v: Tensor) -> Tensor:
        """Return what bounds and cross-entropy add to the free coordinates' log-density."""
        temperature = temperature_at(self.entropy, self._time)
        cross = self.entropy.cross_entropy
        bonus = (temperature + cross) * self.space.log_jacobian(v).sum(-1)
        if cross:
            bonus = bonus + cross * self.crowd.surprise(v[:, None])[:, 0]
        return bonus / temperature


def mirror_step(
    logits: Tensor,
    q: Tensor,
    space: ActionSpace,
    crowd: Crowd,
    entropy: Regulariser,
    delta: float,
    divergence: float,
    masks: Masks | None = None,
) -> tuple[Gaussian, float]:
    """Move `logits` [n, A] towards the best ones for `q` (Geist, Scherrer and Pietquin, 2019).

    Return the free laws [1, n], within a mean Kullback-Leibler `divergence` of the old ones, and
    the share of the way that they have gone. All states have the same, so one whose actions differ
    little keeps exploring. No action dies out, unless the `masks` forbid it.
    """
    assert space.choices
    if entropy.cross_entropy:
        q = q - delta * entropy.cross_entropy * crowd.pull[0]
    allowed = masks.allowed if masks else torch.ones_like(logits, dtype=torch.bool)
    old = logits.where(allowed, -torch.inf).log_softmax(-1)
    shares = 0.5 ** torch.arange(_HALVINGS).to(q)
    best = q / (delta * temperature_at(entropy, crowd.step * delta))
    tried = torch.lerp(logits.log_softmax(-1), best, shares[:, None, None])
    tried = tried.where(allowed, -torch.inf)
    tried = (tried - tried.amax(-1, keepdim=True)).clamp_min(-TUNING.rarest)
    tried = tried.where(allowed, -torch.inf).log_softmax(-1)
    divergences = (tried.exp() * (tried - old)).where(allowed, 0.0).sum(-1).mean(-1)
    index = min(int((divergences > divergence).sum()), _HALVINGS - 1)
    if masks:
        new = masks.moved(logits, torch.lerp(logits, best, shares[index]))
    else:
        new = tried[index] - tried[index].mean(-1, keepdim=True)
    return Categorical.of(new[None], space.choices).free, float(shares[index])


def _spectrum(matrix: Tensor) -> tuple[Tensor, Tensor]:
    if matrix.shape[-1] == 1:
        return matrix[..., 0], torch.ones_like(matrix)
    return tuple(torch.linalg.eigh(matrix.nan_to_num()))


def _composed(values: Tensor, axes: Tensor) -> Tensor:
    return (axes * values[..., None, :]) @ axes.mT if axes.shape[-1] > 1 else values[..., None]
