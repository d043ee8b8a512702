"""The best law at each state, given a fitted worth of the actions.

The fit holds only among the actions that were tried, so the law moves only so far from the old one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.entropy import Entropy
from mfgtorch.laws import Box, Correlated, Free, Gaussian, Law, Shaped
from mfgtorch.population import Crowd
from mfgtorch.values.design import Design

_REACH = 3.0  # the furthest move of the mean, in the old standard deviations
_WIDER, _NARROWER = 2.0, 2.5  # the most that a standard deviation changes
_FLATTEST = 0.25  # the least curvature that a move believes, in the old law's units
_NODES, _SPAN = 41, 6.0
_HURRIED = 1.7  # a move of the mean that shows the best law to be far off
_TILT = 2.0  # the largest spread of the change in a log-density


class Best(NamedTuple):
    """The laws [1, n] of the free coordinates."""

    law: Free
    # Maps small changes [B, H, m] of the fit at the first m states to those of the actions' means
    # and standard deviations there, [B, m, 2k].
    shift: Callable[[Tensor], Tensor]
    coupling: Tensor  # [n], the relative error of a deviation that comes from ignoring correlations
    heeded: Tensor  # [n], about the share of the way to the best mean that the move has gone


@dataclass(frozen=True)
class Reply:
    """At n states, with the `usual` actions [n, k] and the `old` laws of the free coordinates."""

    design: Design
    entropy: Entropy
    delta: float
    box: Box | None
    crowd: Crowd
    old: Gaussian
    usual: Tensor
    shaped: bool  # whether the worth is not quadratic in the action

    def best(self, terms: Tensor) -> Best:
        """For the fit `terms` [1, H, n], as `Design.terms` gives it."""
        return self._gibbs(terms) if self.box or self.shaped else self._normal(terms)

    def worth(self, terms: Tensor, law: Law) -> Tensor:
        """What the laws [1, m] at the first states are worth by a fit and by its errors, [B, m]."""
        count = law.mean.shape[1]
        expected = self.design.expected(law, self.usual[:count], self.shaped)[:, 0]
        found = (terms[:, : len(expected), :count] * expected).sum(1)
        found[:1] += self.delta * self.entropy.reward(law, self.crowd)
        return found

    @property
    def _heat(self) -> float:
        return self.delta * self.entropy.lambda_se

    def _normal(self, terms: Tensor) -> Best:
        """Newton's step, in units of the old standard deviations and of the temperature."""
        design, heat, sd = self.design, self._heat, self.old.variance.sqrt()
        slope, hessian, by_variance = design.quadratic(terms)
        cross, precision = self.delta * self.entropy.lambda_ce, self.crowd.precision[0]
        slope = slope + (hessian * (self.old.mean - self.usual)[:, None]).sum(-1)
        slope = (slope + cross * (precision * self.old.mean - self.crowd.pull[0])) * sd / heat
        hessian = hessian + torch.diag_embed(cross * precision)
        curvatures, axes = _spectrum(-hessian * sd[:, None] * sd[..., None] / heat)
        give = _composed(1 / curvatures.clamp_min(_FLATTEST), axes)
        move = (give * slope[..., None, :]).sum(-1)
        length = move.norm(dim=-1, keepdim=True).clamp_min(1e-9)
        mean = self.old.mean + sd * move * (_REACH / length).clamp_max(1)
        # A law that is still on its way keeps exploring.
        sharpest = (2 * _REACH / length).clamp(1, _NARROWER).square()
        if design.relaxed:
            curvatures = -(2 * by_variance + cross * precision) * sd.square() / heat
        shares = 1 / torch.minimum(curvatures.clamp_min(_WIDER**-2), sharpest)
        law: Free = Gaussian(mean, shares * sd.square())
        if not design.relaxed and sd.shape[1] > 1:
            spread = _composed(shares, axes)
            form = Correlated.form_of(torch.linalg.cholesky_ex(spread).L)
            law = Correlated(mean, spread.diagonal(dim1=-2, dim2=-1) * sd.square(), form)

        def shift(changes: Tensor) -> Tensor:
            some, (tilt, bend, widen) = slice(changes.shape[-1]), design.quadratic(changes)
            tilt = tilt + (bend * (mean - self.usual)[:, some, None]).sum(-1)
            moved = sd[some] * (give[:, some] * (tilt * sd[some])[..., None, :]).sum(-1)
            return torch.cat([moved, widen * law.variance[:, some] ** 1.5], -1) / heat

        return Best(law, shift, torch.zeros_like(sd[:, 0]), (_REACH / length[0, :, 0]).clamp_max(1))

    def _gibbs(self, terms: Tensor) -> Best:
        """Gibbs's law along each coordinate, with the others at their usual actions."""
        centre, sd = self.old.mean, self.old.variance.sqrt()
        nodes = torch.linspace(-_SPAN, _SPAN, _NODES, dtype=torch.float64).to(sd)
        t, normal = nodes[:, None], (-0.5 * nodes.square()).softmax(0)
        found, responses, least = [], [], torch.ones_like(sd[:, 0])
        for index, axis in enumerate(torch.eye(sd.shape[1]).to(sd)):
            v = centre + sd * axis * t[..., None]
            u = self.box.action(v) if self.box else v
            features = self.design.actions(u, u[..., :0], self.usual, self.shaped)
            tilt = (terms[0, : len(features), None] * features).sum(0) / self._heat
            tilt = tilt + self._bonus(v) + 0.5 * t.square()
            tilt = tilt - normal @ tilt
            heeded = (_TILT / (normal @ tilt.square()).sqrt()).clamp_max(1)
            least = torch.minimum(least, heeded)
            tilt = torch.minimum(heeded * tilt, _TILT + 0.3 * t.square())
            weights = (tilt - 0.5 * t.square()).clamp_min(-200).softmax(0)
            mean = nodes @ weights
            spread = (weights * (t - mean).square()).sum(0).sqrt().clamp_min(1 / _NARROWER)
            quantiles = Shaped.quantiles(weights, nodes[:-1] + nodes.diff() / 2) / spread[:, None]
            # A law that is still on its way explores more, or a narrow one would creep.
            hurry = (mean / _HURRIED).pow(4).clamp_max(1)
            spread = spread + hurry * (_WIDER - spread).clamp_min(0)
            gap = u[..., index] - (weights * u[..., index]).sum(0)
            own = (weights * gap.square()).sum(0).sqrt().clamp_min(1e-300)
            scores = torch.stack([gap, 0.5 * (gap.square() / own - own)]) * weights
            responses.append(torch.einsum("oqn,hqn->hno", scores, features) * heeded[:, None])
            found.append((mean, spread, own, Shaped.form_of(quantiles[:, None])))
        means, spreads, sds = (torch.stack(part, -1) for part in list(zip(*found, strict=True))[:3])
        form = torch.cat([each[3] for each in found], -1)
        law = Shaped((centre + sd * means)[None], (sd * spreads).square()[None], form[None])
        response = torch.stack(responses, -1).flatten(2) / self._heat
        ties = self.design.quadratic(terms)[1][0].triu(1) * sds[:, None] * sds[..., None]

        def shift(changes: Tensor) -> Tensor:
            own = response[:, : changes.shape[-1]]
            return (changes[:, : len(own), :, None] * own).sum(1)

        return Best(law, shift, ((ties / self._heat).square().mean(1).sum(1)).clamp_max(1), least)

    def _bonus(self, v: Tensor) -> Tensor | float:
        """What the box and the cross-entropy add to the log-density of the free coordinates."""
        entropy = self.entropy
        found = entropy.total * self.box.log_slope(v).sum(-1) if self.box else 0.0
        if entropy.lambda_ce:
            found = found + entropy.lambda_ce * self.crowd.surprise(v[:, None])[:, 0]
        return found / entropy.lambda_se


def _spectrum(matrix: Tensor) -> tuple[Tensor, Tensor]:
    if matrix.shape[-1] == 1:
        return matrix[..., 0], torch.ones_like(matrix)
    return tuple(torch.linalg.eigh(matrix.nan_to_num()))


def _composed(values: Tensor, axes: Tensor) -> Tensor:
    return (axes * values[..., None, :]) @ axes.mT if axes.shape[-1] > 1 else values[..., None]
