"""How an answer changes from one time step to the next finer one, in all that it reports."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import Array, as_array, as_states, spaced_steps
from mfgtorch.equilibrium import price_units
from mfgtorch.evaluation.richardson import Aspect, RuleErrors, best_estimate, finest_error
from mfgtorch.policies import Policy
from mfgtorch.population import MeanField, States, bounded_features, extrapolated_crowd
from mfgtorch.reporting.result import Result, results_of
from mfgtorch.runs.extrapolation import Level, chooses_outright, flows_of
from mfgtorch.spaces import ZERO_ACTION, RelativeNorm, StateSpace, mean_and_sd

_STEPS, _PROBES = 32, 1024  # at which the policies are compared, at most
_SAMPLING = 0.7  # the usual deviation of one particle's `bounded_features`


@torch.no_grad()
def estimate_of(levels: Sequence[Level], skipped: int = 0) -> RuleErrors:
    """Choose how to extrapolate, from the policies, flows and values after `skipped` levels."""
    errors = np.array([level.solver_error for level in levels[skipped:]])
    flow_errors = np.array([level.flow_error for level in levels])

    def used(aspects: Sequence[Aspect]) -> list[Aspect]:
        return [aspect.without(skipped) for aspect in aspects]

    aspects: list[Aspect] = []
    unsummed: list[Aspect] = []  # of laws that are the finest level's
    outright = chooses_outright(levels[0].result)
    for name in results_of(levels[0].result):
        results, flows = [results_of(each.result)[name] for each in levels], flows_of(levels, name)
        own = [_flows(results, flows, flow_errors), *_values(results, flows[-1])]
        own += (
            _means(flows, results[0].supplement.masses is None)
            if results[0].policy.layout.stationary
            else []
        )
        # Policies differ the most beside a wall, where an Euler game has too many agents.
        weights = best_estimate(used(own), errors).rule.weights(len(levels))
        own += _prices(results)
        aspects += own
        if outright and results[0].policy.layout.action_counts:
            unsummed.append(_choices(results))
        else:
            laws = _policies(results, _limit(flows, weights, levels[0].space(name)))
            (unsummed if outright else aspects).extend(laws)
    estimate = best_estimate(used(aspects), errors)
    if unsummed:
        kinks = [_kink(part) for part in results_of(levels[-1].result).values()]
        left = max(estimate.time_step, finest_error(used(unsummed), errors), *kinks)
        estimate = estimate._replace(time_step=left)
    # What a check has found beyond that is common to the levels, so no weights enlarge it.
    checked = [level.result.error_estimate or 0.0 for level in levels[-1 - estimate.rule.terms :]]
    # The meshes' error of the flow may hide as much of the time step's.
    return estimate._replace(solver=max(estimate.solver, *checked, float(flow_errors[-1])))


def _limit(flows: Sequence[MeanField], weights: Array, space: StateSpace) -> list[States]:
    """Extrapolate the crowds of the steps at which policies are compared."""
    count, shares = len(flows[0]) - 1, flows[0].common.new_tensor(weights[weights != 0])
    steps = spaced_steps(count - 1, _STEPS)
    crowds = {step: [flow[step] for flow in flows[-len(shares) :]] for step in steps}
    return [extrapolated_crowd(same, shares, space, step) for step, same in crowds.items()]


def _probes(crowd: States) -> Tensor:
    return crowd.particles[:, : max(4, _PROBES // len(crowd.mean))]


def _policies(results: Sequence[Result], crowds: Sequence[States]) -> list[Aspect]:
    """Return the mean actions under the `RelativeNorm`, and with entropy their deviations."""

    def table(policy: Policy) -> Tensor:
        stride = policy.layout.steps // results[0].policy.layout.steps
        laws = (policy.law_at(stride * crowd.step, _probes(crowd), crowd) for crowd in crowds)
        return torch.stack([mean_and_sd(law).flatten(0, 1) for law in laws])

    tables = torch.stack([table(result.policy) for result in results])
    alive = torch.stack([crowd.alive.mean() for crowd in crowds])
    norm = RelativeNorm(tables[-1].nan_to_num(0), alive[:, None])
    scaled = tables / norm.units * (norm.weights[..., None] / (len(norm.units) / 2)).sqrt()
    exploring = results[0].config["lambda_se"] > 0
    return [Aspect(_rows(part)) for part in scaled.chunk(2, -1)[: 1 + exploring]]


def _choices(results: Sequence[Result]) -> Aspect:
    """Return the crowd's mean finite action over each of the first level's steps, in its range.

    Unlike the action at one instant, that moves only a little when a switch comes a step later.
    """
    layout = results[0].policy.layout

    def means(flow: MeanField) -> Tensor:
        each = torch.stack([(crowd.alive * crowd.action_mean).mean((0, 1)) for crowd in flow])
        return each[:-1].unflatten(0, (layout.steps, -1)).mean(1)

    table = torch.stack([means(result.mean_field) for result in results])
    ranges = (table.new_tensor(layout.action_counts) - 1).clamp_min(1)
    return Aspect(_rows(table / ranges / math.sqrt(table[0].numel())))


def _kink(result: Result) -> float:
    """Measure how far the mean flow moves if those who switch their action do so a step later.

    Levels share their times, so they can all switch at the same one, and all be up to a step off.
    """
    flow = result.mean_field
    if result.supplement.masses is None or len(flow) < 3:  # a sampled flow is all kinks
        return 0.0
    moves = flow[0].space.difference(flow.mean.diff(dim=0))
    scale = (flow.variance.mean(0) + flow.mean.var(0)).sqrt() + 1e-300
    return float((moves.diff(dim=0) / scale).square().mean(1).sqrt().max())


def _flows(results: Sequence[Result], flows: Sequence[MeanField], mesh_errors: Array) -> Aspect:
    """Return each flow's means of `bounded_features`, which no heavy tail can make noisy."""
    last, space = flows[-1], results[0].policy.layout.state_space
    square = last.variance.mean(0) + last.mean.var(0) + 1e-12 * last.mean.square().mean(0)
    scale, size = square.sqrt() + 1e-300, math.sqrt(len(last) * last[0].dim)

    def means(result: Result, flow: MeanField) -> Tensor:
        if not (masses := result.supplement.masses):
            each = (
                c.alive * bounded_features(f, scale, c.particles)
                for c, f in zip(flow, last, strict=True)
            )
            return torch.stack([features.mean((0, 1)) for features in each])
        x = space.state(as_states(masses.mesh.points))
        tables = torch.from_numpy(masses.tables[:: (len(masses.tables) - 1) // (len(last) - 1)])
        return torch.stack(
            [mass @ bounded_features(f, scale, x)[0] for mass, f in zip(tables, last, strict=True)]
        )

    table, sampled = (
        torch.stack(list(map(means, results, flows))),
        results[0].supplement.masses is None,
    )
    return Aspect(_rows(table / size), sampled * _SAMPLING / _roots(flows) + mesh_errors)


def _means(flows: Sequence[MeanField], sampled: bool) -> list[Aspect]:
    """Return a stationary crowd's mean along each line. Prices are often a function of that."""
    last = flows[-1][0]
    size = (last.mean.square() + ZERO_ACTION * last.variance).sqrt() + 1e-300
    means = torch.cat([flow[0].mean / size for flow in flows])[:, 0]
    noise = sampled * as_array((last.variance.sqrt() / size).flatten())
    lines = [axis for axis in range(last.dim) if not last.space.period_of(axis)]
    return [Aspect(_rows(means[:, axis, None]), noise[axis] / _roots(flows)) for axis in lines]


def _roots(flows: Sequence[MeanField]) -> Array:
    """Return the root of each flow's number of particles."""
    return np.sqrt([flow[0].particles.shape[:2].numel() for flow in flows])


def _prices(results: Sequence[Result]) -> list[Aspect]:
    """Return each market's prices at the steps of the first level."""
    known = [result.prices.value for result in results if result.prices]
    if not known:
        return []
    steps = len(known[0])
    table = np.stack([each[:: len(each) // steps] for each in known]) / price_units(known[-1])
    return [Aspect(market / math.sqrt(steps)) for market in np.moveaxis(table, -1, 0)]


def _rows(table: Tensor) -> Array:
    return as_array(table.flatten(1).nan_to_num(0))


def _values(results: Sequence[Result], flow: MeanField) -> list[Aspect]:
    """Return the first step's values beside the largest size that they have, if all are known."""
    functions = [values for result in results if (values := result.supplement.values)]
    if len(functions) < len(results) or any(values.unknown(0) for values in functions):
        return []
    tables = torch.stack([values.at(0, _probes(flow[0]), flow[0]) for values in functions])
    count, sizes = len(flow) - 1, [tables[-1].square().mean()]
    for step in (step for step in (count // 2, count) if not functions[0].unknown(step)):
        sizes.append(functions[0].at(step, _probes(flow[step]), flow[step]).square().nanmean())
    return [Aspect(_rows(tables / (torch.stack(sizes).max() * tables[0].numel() + 1e-300).sqrt()))]
