"""The exploitability of any policy, confirmed on ever finer grids."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch

from mfgtorch.approximation import Mesh, MeshTables
from mfgtorch.bellman import ValueTables
from mfgtorch.entropy import Regulariser
from mfgtorch.errors import DivergenceError
from mfgtorch.model import Model, trial_crowds
from mfgtorch.policies import GridPolicy, Policy, StepwisePolicy
from mfgtorch.population import Crowd
from mfgtorch.simulation import bounds_of
from mfgtorch.solvers.grid.exploitability import Examination, Figures, examine, start_from_play
from mfgtorch.solvers.grid.horizon.base import Horizon
from mfgtorch.solvers.grid.mdp import GridMDP
from mfgtorch.solvers.grid.meshes.ranges import refitted, scouting_mesh
from mfgtorch.solvers.grid.meshes.survey import survey
from mfgtorch.solvers.grid.meshes.tracers import Traces, following, trace
from mfgtorch.solvers.grid.played import PolicyRule
from mfgtorch.solvers.grid.population import GridPopulation, Resolution
from mfgtorch.solvers.grid.reach import fits
from mfgtorch.solvers.grid.step.base import Decision, SearchEffort
from mfgtorch.solvers.grid.tabulation import Tabulation
from mfgtorch.solvers.grid.tuning import TUNING

Company = Sequence[Mapping[str, Crowd]]  # the populations at each step; empty for a lone one

_OTHER_CELLS = 1.5  # times as many as a grid's own policy has, at whose cells no error would show
_THOROUGH = SearchEffort(TUNING.trust, scan=True, stepwise=True)


class Certificate(NamedTuple):
    """Figures that have been confirmed, with the `error` of their exploitability."""

    figures: Figures
    error: float
    deviation: GridPolicy | None  # None if the gain is unbounded, like the next
    values: ValueTables | None


@torch.no_grad()
@np.errstate(all="ignore")
def certify(
    model: Model,
    entropy: Regulariser,
    policy: Policy,
    others: Company,
    count: Callable[[int], object],
) -> Certificate:
    """Examine `policy` on ever finer grids, until one agrees with the last, or with the policy.

    `count` is told the cells of each pass before it is made.
    """
    support = model.support
    model = Model(model.game, model.sampled, "cpu", model.name)
    model.support = support
    policy = copy.deepcopy(policy).cpu()
    if isinstance(policy, StepwisePolicy):
        policy.bind(bounds_of({"": model}))
    names = [name for name in others[0] if name != model.name]
    fixed = {name: [step[name].to("cpu") for step in others] for name in names}

    population = _first_population(model, entropy, policy, {n: c[0] for n, c in fixed.items()})
    coarser: Figures | None = None
    finest: Certificate | None = None
    halved = False
    for _ in range(TUNING.most_ranges):
        mesh = population.mesh
        too_fine = max(mesh.section.shape, default=0) > TUNING.most_checked_cells[mesh.rank - 1]
        if too_fine or not fits(model.game, mesh, population.resolution.nodes):
            break
        count(2 * mesh.size)
        mdp = GridMDP({model.name: population}, others=fixed)
        rules = {model.name: PolicyRule(population, policy)}
        horizon = mdp.flow(rules, getattr(policy, "prices", None))[model.name]
        played = start_from_play(horizon)
        examination = examine(horizon, played, _THOROUGH)
        figures = examination.figures

        refit = _refit(horizon, played, examination.best, tighten=not halved)
        if refit and refit.reaches_beyond(mesh):
            population = population.on(refit)
            coarser = None
            continue
        if figures is None and halved:
            raise DivergenceError("the game is not finite at states that a deviation reaches")
        if figures and refit is None:
            error = _error(figures, coarser)
            finest = _certificate(horizon, examination, policy, error)
            if error is not None:
                return finest

        population = population.on(refit or mesh)
        if refit is None or mesh.rank == 1:  # on a line, close in and halve the cells at once
            population = population.on(population.mesh.finer())
            halved = True
            if model.action_dim == 1:
                resolution = population.resolution
                resolution.nodes = min(2 * resolution.nodes - 1, TUNING.most_nodes)
        coarser = figures
    if finest and isinstance(policy, GridPolicy):  # no other check stands behind this one
        return finest
    raise DivergenceError("no two grids within the limits agree on it")


def _first_population(
    model: Model, entropy: Regulariser, policy: Policy, others: Mapping[str, Crowd]
) -> GridPopulation:
    company = trial_crowds({model.name: model}, 0, others=others, price=policy.price(0))
    mesh = scouting_mesh(model, company, TUNING.first_checked_cells)
    resolution = Resolution.first(model, entropy)
    if isinstance(policy, GridPolicy):
        mesh = mesh.scaled(_OTHER_CELLS)
        resolution.nodes += 2 * (resolution.nodes // 4)
    if model.action_dim == 1 and isinstance(policy, StepwisePolicy) and policy.shaped:
        resolution.nodes = 4 * resolution.nodes - 3  # the best laws may have a kink then
    return GridPopulation(model, entropy, mesh, resolution)


def _refit(horizon: Horizon, played: Decision, best: Decision | None, tighten: bool) -> Mesh | None:
    """Return a better mesh for those who follow the policy and for those who deviate, if any."""
    flow = horizon.flow
    model = flow.model
    mesh = flow.mesh
    if not mesh.lines:
        return None

    if model.stationary:  # no simulation is long enough to show where agents end up
        surveys = [survey(horizon.population, flow.masses, played.behaviour)]
        if best:
            deviating = horizon.masses_under(best.behaviour)
            surveys.append(survey(horizon.population, deviating, best.behaviour))
        traces = [each.traces for each in surveys]
        tighten |= any(each.cramped for each in surveys)
    else:
        laws = [flow.behaviour.laws, *([best.laws] if best else [])]
        crowds = [flow.crowd(row) for row in range(len(flow.steps))]
        traces = [trace(model, mesh, crowds, following(model, mesh, each)) for each in laws]
    return refitted(model, mesh, reduce(Traces.joined, traces), tighten)


def _certificate(
    horizon: Horizon, examination: Examination, policy: Policy, error: float | None
) -> Certificate:
    figures, best, values = examination
    assert figures is not None
    flow = horizon.flow
    deviation = None
    if best is not None:
        entropy = horizon.population.entropy
        tabulation = Tabulation(flow.mesh, best.laws, flow.masses, flow.space, entropy)
        deviation = tabulation.policy(policy.layout)
    tables = None if values is None else ValueTables(policy.layout, MeshTables(flow.mesh, values))
    return Certificate(
        figures, figures.exploitability if error is None else error, deviation, tables
    )


def _error(figures: Figures, coarser: Figures | None) -> float | None:
    """Return the error of the exploitability, or None if that is not yet small enough."""
    gain = figures.exploitability
    if coarser is not None and gain == coarser.exploitability:
        return 0.0
    if coarser is None or math.inf in (gain, coarser.exploitability):
        return gain if figures.residual < TUNING.slight else None
    change = abs(gain - coarser.exploitability)
    if figures.residual < TUNING.slight:
        return min(change, gain)
    allowed = gain * (TUNING.agreement + (TUNING.slight / figures.residual) ** 2)
    return change if change <= allowed else None
