"""Joins the answers of ever finer Euler games into one in continuous time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from mfgtorch.approximation import MeshTables, edges_of
from mfgtorch.arrays import Array
from mfgtorch.bellman import ValueSum
from mfgtorch.equilibrium import Prices, Solver, price_units
from mfgtorch.evaluation.deviation import Interval
from mfgtorch.evaluation.reference import Reference
from mfgtorch.evaluation.richardson import FINEST, RuleErrors
from mfgtorch.policies import ExtrapolatedPolicy, Layout, Policy
from mfgtorch.population import Crowd, FiniteCrowd, MeanField, extrapolated_crowd
from mfgtorch.randomness import stream
from mfgtorch.reporting.result import Extrapolation, Result, Table, results_of
from mfgtorch.reporting.supplement import Supplement
from mfgtorch.runs.outcome import united
from mfgtorch.simulation import GameSimulator, Simulator, models_of, simulate_forward
from mfgtorch.spaces import Categorical, StateSpace
from mfgtorch.storage.checkpoint import SavedLimit

_COUNTS = ("trajectories", "particles", "total_trajectories", "evaluation_trajectories")


class Level(NamedTuple):
    """The answer of one Euler game, its simulators, and its solver's own error estimates."""

    result: Result
    simulators: Mapping[str, Simulator]
    solver_error: float
    flow_error: float

    @staticmethod
    def of(result: Result, solver: Solver) -> "Level":
        return Level(result, solver.simulators, solver.error_estimate or 0.0, solver.flow_error)

    @property
    def steps(self) -> int:
        return self.result.policy.layout.steps

    def space(self, name: str) -> StateSpace:
        """Return one population's state space, with its walls if they are known."""
        models, layout = models_of(self.simulators), self.result.policy.layout
        return models[name].state_space if models else layout.state_space


def flows_of(levels: Sequence[Level], name: str) -> list[MeanField]:
    """Return one population's flow in each level, at the steps of the first.

    Each level has met other paths of any common noise, so the others play again on the finest's.
    """
    finest, steps, flows = levels[-1].result.mean_field.of(name), levels[0].steps, []
    for level in levels:
        flow = level.result.mean_field.of(name)
        if finest.common.numel() and level is not levels[-1]:
            simulator = cast(GameSimulator, level.simulators[name])
            sizes = finest[0].particles.shape
            noise = stream(level.result.config["seed"], "levels")
            particles = simulator.stratified(level.result.policy, sizes[0], sizes[1], noise)
            particles.common = _coarsened(finest, level.steps)
            flow = simulate_forward(particles)
        flows.append(MeanField(flow.crowds[:: level.steps // steps], _coarsened(flow, steps)))
    return flows


def _coarsened(flow: MeanField, steps: int) -> Tensor:
    """Add up the common noise of `flow` to that of fewer `steps`."""
    stride = len(flow.common) // steps
    return flow.common.unflatten(0, (steps, stride)).sum(1) / math.sqrt(stride)


@torch.no_grad()
def extrapolated(
    levels: Sequence[Level], estimate: RuleErrors, references: Mapping[str, Reference]
) -> Result:
    """Sum the policies, flows, tables and values. The exploitability is the finest game's."""
    first, weights = levels[0].result, estimate.rule.weights(len(levels))
    policy = _policy(levels, weights)
    summary = Extrapolation(
        tuple(first.policy.layout.steps * 2**i for i in range(len(levels))),
        tuple(weights.tolist()), estimate.order, estimate.time_step, estimate.solver,
    )  # fmt: skip
    used, flows = weights != 0, {}
    for name in results_of(first):
        each = [flow for flow, counts in zip(flows_of(levels, name), used, strict=True) if counts]
        flows[name] = _flow(each, weights[used], levels[0].space(name), policy.of(name))
    field, parts = MeanField.joint(flows), {}
    for name in flows:
        results = [results_of(level.result)[name] for level in levels]
        part = _summed(results, weights, policy.of(name), field.of(name), references[name])
        finest = levels[-1].result.mean_field.of(name)
        parts[name] = replace(
            part,
            error_estimate=estimate.error,
            extrapolation=summary,
            finest_flow=finest,
            prices=_prices(results, weights, estimate),
        )
    return united(parts, policy, first.curves)


def chooses_outright(result: Result) -> bool:
    """Tell whether some agents take the best of finite actions, with no entropy.

    Such a law leaps from level to level where two actions are all but tied, so it has no series.
    """
    layouts = [part.policy.layout for part in results_of(result).values()]
    return not result.has_exploration and any(layout.action_counts for layout in layouts)


def _policy(levels: Sequence[Level], weights: Array) -> ExtrapolatedPolicy:
    first = levels[0].result
    if chooses_outright(first):
        weights = FINEST.weights(len(levels))
    kept = [index for index, weight in enumerate(weights) if weight or not index]
    policies = [levels[index].result.policy for index in kept]
    return ExtrapolatedPolicy(policies, weights[kept].tolist(), not first.has_exploration)


def _flow(
    flows: Sequence[MeanField], weights: Array, space: StateSpace, policy: Policy
) -> MeanField:
    shares, crowds = flows[0].common.new_tensor(weights), list[Crowd]()
    for step, same in enumerate(zip(*flows, strict=True)):
        waiting = extrapolated_crowd(same, shares, space, step)
        if step == policy.layout.steps:
            crowds.append(_last(waiting, crowds[-1]))
        elif isinstance(waiting, FiniteCrowd):
            crowds.append(_choosing(waiting, policy))
        else:
            crowds.append(_acting(waiting, policy, same, shares))
    return MeanField(tuple(crowds), flows[-1].common).plain()


def _acting(waiting: Crowd, policy: Policy, levels: Sequence[Crowd], shares: Tensor) -> Crowd:
    """Let particles follow `policy`. The moments of their actions are summed over the `levels`."""

    def total(name: str) -> Tensor:
        return torch.stack([getattr(crowd, name) for crowd in levels], -1) @ shares

    if waiting.price is not None:  # which bounds may read
        waiting = waiting.priced(total("price")[0, 0])
    crowd = Crowd.playing(waiting, policy.law_at(waiting.step, waiting.particles, waiting))
    space = policy.layout.action_space
    means = space.beside_last(torch.stack([level.action_mean for level in levels]))
    mean = space.wrap(torch.tensordot(shares, means, 1))
    variance = total("action_variance").clamp_min(0)
    return replace(crowd, action_mean=mean, action_variance=variance)


def _choosing(waiting: FiniteCrowd, policy: Policy) -> FiniteCrowd:
    """Let the mass at each finite state follow `policy`."""
    states, options, mass, step = waiting.states, waiting.options, waiting.mass, waiting.step
    law = cast(Categorical, policy.law_at(step, states.points(mass.device), waiting))
    joint = mass[:, None] * law.probs
    return FiniteCrowd(states, options, mass, joint, law.logits, step, waiting.count)


def _last(final: Crowd, before: Crowd) -> Crowd:
    """Give the `final` states the actions of the crowd `before`, as every flow does."""
    if isinstance(final, FiniteCrowd) and isinstance(before, FiniteCrowd):
        return before.having(final.mass, before.joint).at_step(final.step)
    return before.moved(final)


def _summed(
    results: Sequence[Result], weights: Array, policy: Policy, flow: MeanField, known: Reference
) -> Result:
    """Extrapolate one population's figures."""
    first, finest, steps = results[0], results[-1], policy.layout.steps
    counts: Any = {name: sum(getattr(result, name) for result in results) for name in _COUNTS}
    results, weights = results[-int(np.count_nonzero(weights)) :], weights[weights != 0]
    values, errors = [r.metrics.value for r in results], [r.standard_errors for r in results]
    value = None if None in values else float(weights @ np.array(values))
    supplement = _supplement(results, weights, steps, first.supplement.delta)
    simulated = finest.value_estimate and finest.value_estimate.estimate == finest.metrics.value
    if supplement.values and simulated and not supplement.values.unknown(0):
        # That value has only been simulated, and the weights would enlarge its noise.
        value = float(supplement.values.at(0, flow[0].particles, flow[0]).mean())
    metrics = known.metrics(policy, policy.vector(), flow)
    return replace(
        first,
        **counts,
        policy=policy,
        mean_field=flow,
        learned=_table([result.learned for result in results], weights, policy.layout, 1),
        standard_errors=None if None in errors else _table(errors, weights, policy.layout, 2),
        metrics=replace(metrics, value=value, exploitability=finest.metrics.exploitability),
        discrete=None,
        value_estimate=_interval([result.value_estimate for result in results], weights),
        exploitability_estimate=finest.exploitability_estimate,
        exploitability_lower_bound=finest.exploitability_lower_bound,
        skipped=finest.skipped,
        supplements={flow.name: supplement},
    )


def _prices(results: Sequence[Result], weights: Array, estimate: RuleErrors) -> Prices | None:
    """Sum the prices. Their errors are the levels' own, and what is left of the time step's."""
    known = [result.prices for result in results if result.prices]
    if not known:
        return None
    steps = len(known[0].value)
    rows = [[p.value, 0 * p.value if p.error is None else p.error, p.excess] for p in known]
    values, errors, excess = np.stack([np.stack(r)[:, :: len(r[0]) // steps] for r in rows], 1)
    value, own = np.tensordot(weights, values, 1), np.tensordot(np.abs(weights), errors, 1)
    return Prices(value, own + estimate.time_step * price_units(value), excess[-1])


def _table(tables: Sequence[Any], weights: Array, layout: Layout, power: int) -> Table:
    """Sum tables, or with the `power` 2 their independent errors."""
    steps = layout.steps

    def column(name: str) -> Any:
        parts = [getattr(table, name) for table in tables]
        if parts[0] is None:
            return None
        rows = np.stack([part[:: len(part) // steps] if np.ndim(part) else part for part in parts])
        if name == "offset" and power == 1:  # it is an action, and may be an angle
            actions = torch.from_numpy(rows).view(len(rows), steps, -1)
            rows = layout.action_space.beside_last(actions).numpy().reshape(rows.shape)
        total = np.tensordot(weights**power, rows**power, 1) ** (1 / power)
        return total if total.ndim else float(total)

    return Table(*map(column, ("gain", "variance", "offset")))


def _interval(intervals: Sequence[Interval | None], weights: Array) -> Interval | None:
    known = [(each.estimate, each.high - each.estimate) for each in intervals if each]
    if len(known) < len(intervals):
        return None
    terms = weights * np.array(known).T
    estimate, half = float(terms[0].sum()), float(np.linalg.norm(terms[1]))
    return Interval(estimate, estimate - half, estimate + half)


def _supplement(
    results: Sequence[Result], weights: Array, steps: int, delta: float | None
) -> Supplement:
    pairs = [(result.supplement, result.policy.layout.steps // steps) for result in results]
    values = [each.values.every(stride) for each, stride in pairs if each.values]
    tables = [each.masses.every(stride) for each, stride in pairs if each.masses]
    function = (
        ValueSum(tuple(values), tuple(weights.tolist())) if len(values) == len(pairs) else None
    )
    if not tables:
        return Supplement(delta, function)
    mesh = tables[-1].mesh
    masses = np.stack([each.rebinned([edges_of(axis) for axis in mesh.axes]) for each in tables])
    summed = np.tensordot(weights, masses, 1).reshape(steps + 1, -1)
    drifts = [d.mesh.resampled(d.tables, mesh) for each, _ in pairs if (d := each.drifts)]
    drift = MeshTables(mesh, np.tensordot(weights, drifts, 1)) if drifts else None
    return Supplement(delta, function, MeshTables(mesh, summed), drift)


def saved_limit(result: Result) -> SavedLimit | None:
    """Return what a checkpoint must hold of an extrapolated `result`."""
    policy = result.policy
    if not isinstance(policy, ExtrapolatedPolicy) or result.finest_flow is None:
        return None
    finer = [policy.level(index) for index in range(1, len(policy.weights))]
    levels = [(level.layout.state_dict(), level.state_dict()) for level in finer]
    return SavedLimit(levels, policy.weights, policy.pure, result.finest_flow.state_dict())
