"""The first meshes and the first answer: from nothing, from a belief, or from an earlier answer."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np
from torch import Tensor

from mfgtorch.approximation import Levels, Mesh
from mfgtorch.arrays import Array, as_array
from mfgtorch.entropy import Regulariser
from mfgtorch.equilibrium import SteadyState, WarmStart
from mfgtorch.errors import DivergenceError
from mfgtorch.games import Stretch
from mfgtorch.model import Model, trial_crowds
from mfgtorch.policies import Policy, policies_of
from mfgtorch.population import Crowd, MeanField
from mfgtorch.randomness import stream
from mfgtorch.simulation import GameSimulator, Simulator, simulate_forward
from mfgtorch.solvers.grid.equilibrium.strategy import GridAnswer
from mfgtorch.solvers.grid.exploitability import start_from_play
from mfgtorch.solvers.grid.flow import Behaviour
from mfgtorch.solvers.grid.mdp import GridMDP, behaviours_of, masses_of
from mfgtorch.solvers.grid.meshes.ranges import refitted, scouting_mesh
from mfgtorch.solvers.grid.meshes.tracers import Traces, trace
from mfgtorch.solvers.grid.meshes.transfer import (
    carried_behaviour,
    carried_decision,
    carried_masses,
)
from mfgtorch.solvers.grid.particles import plain_crowds
from mfgtorch.solvers.grid.played import PolicyRule
from mfgtorch.solvers.grid.population import GridPopulation, Resolution
from mfgtorch.solvers.grid.reach import fits
from mfgtorch.solvers.grid.steady import SteadyStep, starts_from
from mfgtorch.solvers.grid.step.base import Decision, SearchEffort
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.spaces import Categorical, Gaussian, Law


def scouting_meshes(models: Mapping[str, Model]) -> dict[str, Mesh]:
    """Return each population's first mesh."""
    crowds = trial_crowds(models, 0)
    return {name: scouting_mesh(each, crowds, TUNING.first_cells) for name, each in models.items()}


def mdp_on(
    models: Mapping[str, Model],
    entropy: Regulariser,
    meshes: Mapping[str, Mesh],
    planning: bool = False,
) -> GridMDP:
    """Put a game of which nothing is known yet on the `meshes`."""
    populations = {}
    for name, model in models.items():
        resolution = Resolution.first(model, entropy)
        populations[name] = GridPopulation(
            model, entropy, meshes[name], resolution, planning, model.stationary
        )
    return GridMDP(populations)


def at_rest(mdp: GridMDP, prices: Tensor | None) -> GridAnswer:
    """Begin with crowds that stay where they start."""
    horizons = mdp.at_rest(prices)
    return GridAnswer(behaviours_of(horizons), masses_of(horizons), prices, at_rest=True)


def from_beliefs(mdp: GridMDP, prices: Tensor | None, means: Mapping[str, float]) -> GridAnswer:
    """Begin with the best response to crowds that keep their first law, moved to these `means`."""
    horizons = mdp.at_rest(prices)
    for name, mean in means.items():
        flow = horizons[name].flow
        crowds = plain_crowds(flow)
        believed = crowds[0].centred_at(mean)
        flow.shown = [crowd.moved(believed).numbered(crowd.step) for crowd in crowds]
    effort = SearchEffort(TUNING.roughly, scan=True, stepwise=True, within_cells=False)
    responses = mdp.best_responses(horizons, {}, effort)
    return GridAnswer.responding(mdp, horizons, responses, prices)


def from_policy(
    mdp: GridMDP,
    start: WarmStart,
    prices: Tensor | None,
    simulators: Mapping[str, Simulator],
    seed: int,
) -> tuple[GridMDP, GridAnswer]:
    """Begin with the laws of an earlier policy, on meshes that also hold its flow."""
    policies = policies_of(start.policy)
    if mdp.has_lines:
        generator = stream(seed, "population")
        parties = [
            cast(GameSimulator, simulators[name]).stratified(policy, 1, TUNING.particles, generator)
            for name, policy in policies.items()
        ]
        field = simulate_forward(*parties)
        mdp = mdp.on({
            name: _mesh_for(each, policies[name], field.of(name), start.steady.get(name))
            for name, each in mdp.populations.items()
        })  # fmt: skip
    rules = {name: PolicyRule(each, policies[name]) for name, each in mdp.populations.items()}
    horizons = mdp.flow(rules, prices)
    decisions = {name: start_from_play(horizon) for name, horizon in horizons.items()}
    behaviours = {name: decision.behaviour for name, decision in decisions.items()}
    return mdp, GridAnswer(behaviours, masses_of(horizons), prices, decisions)


def steady_step(mdp: GridMDP, start: WarmStart, prices: Tensor | None) -> SteadyStep | None:
    """Return the steady state that `start` is, if the game can be linearised there.

    The game is on the meshes of that state.
    """
    for population in mdp.populations.values():
        model = population.model
        mesh = population.mesh
        dwindles = model.has_exits and not model.replaces_leavers
        if dwindles or population.planning:
            return None
        if not (_suits(model, mesh) and fits(model.game, mesh, 1)):
            return None
    first = np.zeros(0) if prices is None else prices[-1].numpy()
    with suppress(DivergenceError):
        return SteadyStep.of(mdp, start.steady, policies_of(start.policy), first)
    return None


def from_steady(step: SteadyStep, start: WarmStart, prices: Tensor | None) -> GridAnswer | None:
    """Begin with agents who stay in the steady state, if the game starts there or is a `Stretch`.

    It then keeps that state's meshes and masses, so that no error of theirs passes for a response.
    """
    populations = step.mdp.populations
    masses = {name: _first_mass(each, start.steady[name]) for name, each in populations.items()}
    if any(mass is None for mass in masses.values()):
        return None
    answer = GridAnswer({}, {}, prices, steady=step)
    for name, population in populations.items():
        steps = population.model.steps
        population.start = cast(Array, masses[name])
        population.steady_values = step.values[name]
        answer.decisions[name] = Decision.joined([step.decisions[name]] * steps)
        answer.behaviours[name] = answer.decisions[name].behaviour
        answer.masses[name] = np.tile(population.start, (steps + 1, 1))
    return answer


def from_crowds(
    mdp: GridMDP, start: WarmStart, prices: Tensor | None
) -> tuple[GridMDP, GridAnswer]:
    """Begin with an earlier answer's stationary crowds, on meshes that hold them too.

    If `start` hands on its steady tables, the first halving leads to their meshes. The two steady
    states then have the same cells, whose error cancels in their difference.
    """
    field = start.flow
    assert field is not None
    earlier = {name: each.masses.mesh for name, each in start.steady.items()}
    mdp = mdp.on({
        name: mesh.coarser()
        for name, mesh in earlier.items()
        if _suits(mdp.populations[name].model, mesh)
    })  # fmt: skip
    points = {}
    meshes = {}
    for name, population in mdp.populations.items():
        model = population.model
        points[name] = y = as_array(model.state_space.chart(field.of(name)[0].particles)[0]).T
        own = population.mesh.unshifted(y)
        traces = Traces(own.min(1), own.max(1), own, 0 * own)
        meshes[name] = refitted(model, population.mesh, traces, tighten=False) or population.mesh
    mdp = mdp.on(meshes)
    answer = at_rest(mdp, prices)
    for name, y in points.items():
        answer.masses[name] = np.tile(
            meshes[name].binned(np.full(y.shape[1], 1 / y.shape[1]), y), (2, 1)
        )
        answer.behaviours[name] = _acting_as(
            mdp.populations[name], answer.behaviours[name], field.of(name)[0]
        )
    return mdp, answer


def inherits_meshes(mdp: GridMDP, start: WarmStart) -> bool:
    """Tell whether one halving leads to the meshes of the steady state that `start` is."""
    return bool(start.steady) and all(
        mdp.populations[name].mesh.finer() == each.masses.mesh
        for name, each in start.steady.items()
    )


def from_longer_steps(
    mdp: GridMDP, other: GridMDP, answer: GridAnswer, prices: Tensor | None
) -> tuple[GridMDP, GridAnswer]:
    """Begin with the `answer` of the `other` game, whose steps are twice as long."""
    meshes = {name: each.mesh for name, each in mdp.populations.items()}
    for name, population in mdp.populations.items():
        while meshes[name].lines and not fits(population.model.game, meshes[name].finer(), 1):
            meshes[name] = meshes[name].coarser()
        population.resolution = replace(other.populations[name].resolution)
    mdp = mdp.on(meshes)
    moved = carried(answer, other, other.on(meshes))
    if mdp.stationary:
        return mdp, replace(moved, prices=prices)

    started = GridAnswer({}, {}, prices)
    for name, mesh in meshes.items():
        steps = other.first.model.steps
        sites = (np.arange(steps).repeat(2)[:, None] * mesh.size + np.arange(mesh.size)).ravel()
        laws, motion = moved.behaviours[name]
        started.behaviours[name] = Behaviour(
            laws.among(sites), None if motion is None else motion[:, sites]
        )
        started.masses[name] = moved.masses[name].repeat(2, 0)[:-1]
        if name in moved.decisions:
            started.decisions[name] = moved.decisions[name].among(sites)
    return mdp, started


def carried(answer: GridAnswer, old: GridMDP, new: GridMDP) -> GridAnswer:
    """Carry `answer` from the meshes of one game to those of the same game on others."""
    moved = GridAnswer({}, {}, answer.prices, payoffs=answer.payoffs)
    for name, population in old.populations.items():
        model = population.model
        meshes = population.mesh, new.populations[name].mesh
        moved.masses[name] = carried_masses(answer.masses[name], *meshes)
        decision: Decision | None = answer.decisions.get(name)
        if decision:
            moved.decisions[name] = carried_decision(model, decision, *meshes)
        if decision and decision.laws is answer.behaviours[name].laws:
            moved.behaviours[name] = moved.decisions[name].behaviour
        else:
            moved.behaviours[name] = carried_behaviour(model, answer.behaviours[name], *meshes)
    return moved


def _first_mass(population: GridPopulation, steady: SteadyState) -> Array | None:
    """Return the initial mass on the cells of a `steady` state, if the run is to keep those."""
    game = population.model.game
    if not isinstance(game, Stretch):
        return steady.masses.tables[0] if starts_from(population, steady) else None
    if game.first_masses and game.first_masses.mesh == population.mesh:
        return np.asarray(game.first_masses.tables[0])
    return population.start


def _mesh_for(
    population: GridPopulation, policy: Policy, field: MeanField, steady: SteadyState | None
) -> Mesh:
    """Widen a population's mesh until it holds the flow `field` of `policy`.

    A `steady` state's mesh has its cells where a transition towards it needs them.
    """
    model = population.model
    mesh = population.mesh
    if steady and _suits(model, steady.masses.mesh) and any(any(a.centred) for a in mesh.axes):
        pairs = zip(steady.masses.mesh.axes, mesh.axes, strict=True)
        mesh = Mesh(tuple(replace(axis, cells=own.cells) for axis, own in pairs))

    def conduct(step: int, y: Tensor) -> Law:
        law = policy.law_at(step, model.state_space.state(y), field[step])
        return law if isinstance(law, Categorical) else Gaussian(*law)  # it may be for other bounds

    return refitted(model, mesh, trace(model, mesh, field.crowds, conduct), tighten=False) or mesh


def _suits(model: Model, mesh: Mesh) -> bool:
    """Tell whether another game's `mesh` has this one's levels, and meets walls only as it does."""
    space = model.state_space
    levels = {i: axis.values for i, axis in enumerate(mesh.axes) if isinstance(axis, Levels)}
    if levels != model.support.levels:
        return False
    walls = np.array(space.walls or np.array([[-np.inf], [np.inf]]).repeat(mesh.dim, 1))
    for i in mesh.lines:
        axis = mesh.axes[i]
        touched = walls[:, i] == (axis.low, axis.high)
        clamps = touched & ("clamp" in space.boundaries[i : i + 1])
        if axis.low < walls[0, i] or axis.high > walls[1, i] or tuple(clamps) != axis.centred:
            return False
    return True


def _acting_as(population: GridPopulation, behaviour: Behaviour, crowd: Crowd) -> Behaviour:
    """Give all sites the mean action of `crowd`."""
    space = population.model.action_space
    if space.choices:
        return behaviour
    mean, variance = behaviour.laws.comparable(space)
    usual: Array = as_array(space.comparable(crowd.action_mean[0], crowd.action_variance[0]).mean).T
    return behaviour._replace(
        laws=behaviour.laws.with_comparable(usual + 0 * mean, variance, space)
    )
