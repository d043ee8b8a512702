"""How far the answer of policy gradient can be trusted, judged from its own history."""

import math
from typing import Any, NamedTuple

import torch
from scipy.special import stdtrit
from torch import Tensor

from mfgtorch.equilibrium import Assessment
from mfgtorch.policies import Policy, Schedule
from mfgtorch.solvers.policy_gradient.estimators import Estimate
from mfgtorch.solvers.policy_gradient.geometry import Geometry
from mfgtorch.solvers.policy_gradient.history import ESTIMATES, History
from mfgtorch.solvers.policy_gradient.optimizer import Optimizer
from mfgtorch.solvers.policy_gradient.tuning import TUNING


class Spread(NamedTuple):
    """Squared standard errors, and the degrees of freedom behind them."""

    variance: Tensor
    freedom: float

    @property
    def quantile(self) -> float:
        """The half-width of a 95% interval, in standard errors."""
        return float(stdtrit(self.freedom, 0.975))


def spread(series: Tensor, weights: Tensor, averaged: bool) -> Spread | None:
    """Estimate the error of the weighted average of `series` [n, ...], or of its last entry.

    An entry's variance is taken as inverse to its weight. Correlation between neighbours, and so
    any drift, widens the error as in a first-order autoregression.
    """
    count = len(series)
    if count < TUNING.fewest_records:
        return None
    share = (weights / weights.sum()).view(-1, *[1] * (series.ndim - 1))
    residuals = share.sqrt() * (series - (share * series).sum(0))
    variance = residuals.square().sum(0) / (count - 1)
    if not averaged:
        return Spread(variance / share[-1], count - 1)
    total = float(residuals.square().sum())
    lag = float((residuals[1:] * residuals[:-1]).sum()) / total if total else 0.0
    lag = min(max(lag + (1 + 3 * lag) / count, 0.0), 0.9)  # less its small-sample bias
    return Spread(variance * (1 + lag) / (1 - lag), max(3.0, (count - 1) * (1 - lag) / (1 + lag)))


class ErrorParts(NamedTuple):
    """The sources of the largest relative error in a mean action or a variance."""

    scatter: float  # the half-width of a 95% interval, from the iterates
    residual: float  # the distance that the remaining gradient still points to
    bias: float  # of the estimator's smoothing


def assess(history: History, last: Tensor, geometry: Geometry, method: Optimizer) -> Assessment:
    """Return the answer, with the sum of its `ErrorParts` as its error."""
    vector = history.average("vector") if method.average else last
    parts = error_parts(history, vector, geometry, method)
    return Assessment(parts and sum(parts), float(history.tail("gap").mean(0).abs().max()), vector)


def error_parts(
    history: History, vector: Tensor, geometry: Geometry, method: Optimizer
) -> ErrorParts | None:
    """Split up the error of the answer `vector`, once that can be estimated."""
    weights = history.tail("weight")
    if len(weights) < TUNING.fewest_records:
        return None
    names = [name for name in ESTIMATES if name in history.records[-1]]
    distance = geometry.distance(vector, Estimate(*map(history.average, names)))
    if distance is None:
        return None

    small = 1e-3  # a network is linear over this share of the distance
    shares = torch.full_like(vector, small).masked_fill(geometry.is_variance, 1.0)
    nudged = vector + distance * shares
    means, log_variances = geometry.outputs(
        torch.cat([history.tail("vector"), vector[None], nudged[None]])
    )
    if not geometry.total:
        log_variances = log_variances.clamp_min(math.log(TUNING.negligible_variance))
    # A step's actions are measured against their own size, unless that is all but zero.
    size = means[-2].square().mean((1, 2), keepdim=True)
    floor = 0.1 * size.mean() + 1e-4 * log_variances[-2].exp().mean((1, 2), keepdim=True)
    if geometry.policy.linear:
        means = means / torch.maximum(size, floor).sqrt()
    else:  # a network shares its weights between the steps, so they are judged together
        means = (means / torch.maximum(size, floor).mean().sqrt()).flatten(1, 2)[:, None]

    errors = []
    for outputs, axes, stretch in ((means, (1, 2), 1 / small), (log_variances, (1,), 1.0)):
        scatter = spread(outputs[:-2], weights, method.average)
        assert scatter is not None
        residual = stretch * (outputs[-1] - outputs[-2]).square().mean(axes).sqrt()
        width = scatter.quantile * scatter.variance.mean(axes).sqrt()
        errors.append(torch.stack([width.flatten(), residual.flatten()], 1))
    each = torch.cat(errors)
    width, residual = each[each.sum(1).argmax()]
    parts = ErrorParts(float(width), float(residual), method.estimator.bias(len(vector)))
    return parts if each.isfinite().all() else None


def standard_errors(
    history: History, policy: Policy, vector: Tensor, method: Optimizer
) -> tuple[Schedule, float] | None:
    """Return the standard errors of the table of `vector`, and their degrees of freedom."""
    weights = history.tail("weight")
    spreads = [
        None if part is None else spread(part.transpose(0, 1), weights, method.average)
        for part in policy.schedule(history.tail("vector"))
    ]
    if not spreads[0]:
        return None
    # Where the noise cancels entirely, the estimator's smoothing is all the error there is.
    bias = method.estimator.bias(len(vector))
    errors: Any = [
        None if s is None or part is None else torch.hypot(s.variance.sqrt()[:, None], bias * part)
        for s, part in zip(spreads, policy.schedule(vector[None]), strict=True)
    ]
    return Schedule(*errors), min(s.freedom for s in spreads if s)
