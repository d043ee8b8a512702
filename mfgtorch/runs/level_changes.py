"""How an answer changes from one time step to the next finer one, in all that it reports."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import Array, as_array
from mfgtorch.evaluation.richardson import Estimate, best_estimate
from mfgtorch.policies import Policy
from mfgtorch.population import MeanField, States, charted, extrapolated_states
from mfgtorch.reporting.result import Result, results_of
from mfgtorch.runs.extrapolation import Level, flows_of
from mfgtorch.spaces import TURN, RelativeNorm, StateSpace, mean_and_sd

_STEPS, _PROBES = 32, 1024  # at which the policies are compared, at most


@torch.no_grad()
def estimate_of(levels: Sequence[Level]) -> Estimate:
    """Choose how to extrapolate, from the levels' policies, flows and values."""
    errors = np.array([level.scatter for level in levels])

    def best(parts: list[Tensor]) -> Estimate:
        return best_estimate([as_array(part.flatten(1).nan_to_num(0)) for part in parts], errors)

    parts: list[Tensor] = []
    for name in results_of(levels[0].result):
        results, flows = [results_of(each.result)[name] for each in levels], flows_of(levels, name)
        space = levels[0].space(name)
        own = [_flows(flows, space), *_values(results, flows[-1])]
        # Policies differ the most beside a wall, where an Euler game has too many agents.
        weights = best(own).rule.weights(len(levels))
        parts += [*own, *_policies(results, _limit(flows, weights, space))]
    # What a check has found beyond that is common to the levels, so no weights enlarge it.
    estimate = best(parts)
    checked = [level.result.error_estimate or 0.0 for level in levels[-1 - estimate.rule.terms :]]
    return estimate._replace(solver=max(estimate.solver, *checked))


def _limit(flows: Sequence[MeanField], weights: Array, space: StateSpace) -> list[States]:
    """Extrapolate the crowds of the steps at which policies are compared."""
    count, shares = len(flows[0]) - 1, flows[0].common.new_tensor(weights[weights != 0])
    steps = np.unique(np.linspace(0, count - 1, min(count, _STEPS)).round().astype(int)).tolist()
    crowds = {step: [flow[step] for flow in flows[-len(shares) :]] for step in steps}
    return [extrapolated_states(same, shares, space, step) for step, same in crowds.items()]


def _probes(crowd: States) -> Tensor:
    return crowd.particles[:, : max(4, _PROBES // len(crowd.mean))]


def _policies(results: Sequence[Result], crowds: Sequence[States]) -> Iterator[Tensor]:
    """Yield the mean actions under the `RelativeNorm`, and their deviations if there is entropy."""

    def table(policy: Policy) -> Tensor:
        stride = policy.layout.steps // results[0].policy.layout.steps
        laws = (policy(stride * crowd.step, _probes(crowd), crowd) for crowd in crowds)
        return torch.stack([mean_and_sd(law).flatten(0, 1) for law in laws])

    tables = torch.stack([table(result.policy) for result in results])
    alive = torch.stack([crowd.alive.mean() for crowd in crowds])
    norm = RelativeNorm(tables[-1].nan_to_num(0), alive[:, None])
    scaled = tables / norm.units * (norm.weights[..., None] / (len(norm.units) / 2)).sqrt()
    yield from scaled.chunk(2, -1)[: 1 + (results[0].config["lambda_se"] > 0)]


def _flows(flows: Sequence[MeanField], space: StateSpace) -> Tensor:
    """Return each flow's means and variances in units of its spread, and its share alive."""
    tables = torch.stack([torch.stack([_moments(crowd, space) for crowd in f]) for f in flows])
    (mean, variance), alive = tables[-1].unbind(1), torch.stack([flow.alive for flow in flows])
    circles = mean.new_tensor([space.period_of(axis) for axis in range(mean.shape[1])]) > 0
    square = variance.mean(0) + mean.var(0) + 1e-12 * mean.square().mean(0) + 1e-200
    units = torch.where(circles, 1.0, torch.stack([square.sqrt(), 2 * square]))
    shares = (alive[-1] / alive[-1].sum() / mean.shape[1]).sqrt()[:, None, None]
    return torch.cat([(tables / units * shares).flatten(1), alive / math.sqrt(len(mean))], 1)


def _moments(crowd: States, space: StateSpace) -> Tensor:
    """Return the mean and the variance [2, d] over all scenarios, or on a circle the resultant."""
    periods = crowd.mean.new_tensor([space.period_of(axis) for axis in range(crowd.dim)])
    angles, seen = TURN * crowd.particles / periods, charted(crowd, space)
    resultant = torch.stack([angles.cos(), angles.sin()]).mean((1, 2))
    return torch.where(periods > 0, resultant, torch.stack([seen.mean, seen.variance]).mean((1, 2)))


def _values(results: Sequence[Result], flow: MeanField) -> list[Tensor]:
    """Return the first step's values beside the largest size that they have, if all are known."""
    functions = [values for result in results if (values := result.supplement.values)]
    if len(functions) < len(results) or any(values.unknown(0) for values in functions):
        return []
    tables = torch.stack([values.at(0, _probes(flow[0]), flow[0]) for values in functions])
    count, sizes = len(flow) - 1, [tables[-1].square().mean()]
    for step in (step for step in (count // 2, count) if not functions[0].unknown(step)):
        sizes.append(functions[0].at(step, _probes(flow[step]), flow[step]).square().nanmean())
    return [tables / (torch.stack(sizes).max() * tables[0].numel() + 1e-300).sqrt()]
