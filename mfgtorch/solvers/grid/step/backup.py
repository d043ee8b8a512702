"""The soft Bellman backup on a mesh: from the next values to the best laws and their values."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from mfgtorch.approximation import MeshTables
from mfgtorch.arrays import Array, as_array, as_states, like
from mfgtorch.model import Model
from mfgtorch.population import Crowd
from mfgtorch.solvers.grid.faults import check_terminal, fault_at
from mfgtorch.solvers.grid.laws import ChoiceLaws, idle_laws
from mfgtorch.solvers.grid.search.choices import best_logits, soft_maximum
from mfgtorch.solvers.grid.search.problem import Linearisation, Optima, Precision, StepProblem
from mfgtorch.solvers.grid.search.search import Search
from mfgtorch.solvers.grid.step.base import (
    UNBOUNDED,
    UNDEFINED,
    Decision,
    SearchEffort,
    nearest_known,
    penalised,
)
from mfgtorch.solvers.grid.step.cross_entropy import AnticipatedSurprise, played_surprise
from mfgtorch.solvers.grid.step.planning import externality, terminal_externality
from mfgtorch.solvers.grid.step.subcell import is_quiet, running_correction, terminal_correction

if TYPE_CHECKING:
    from mfgtorch.solvers.grid.step.mesh_step import MeshStep

_SAME_VALUES = 1e-9
_MOST_LINEARISATIONS = 5
_SETTLED = 1e-6  # the objective's error, beside the gain from events; it is of second order


def best_decision(problem: StepProblem, start: Decision | None, effort: SearchEffort) -> Decision:
    """Solve `problem`, with any further rewards, from the laws of `start` or from idle ones."""
    step = problem.step
    model = step.model
    first = _first_guess(step, start)
    if step.steered and problem.exploring and not model.sampled:
        problem = _linearised(problem, first)
    problem, surprise = with_further_rewards(problem, effort)

    leapt = False
    if model.action_space.choices:
        optima = _best_choices(problem, effort.sharp)
    else:
        optima, leapt = _best_real_actions(problem, first, effort)

    objective = optima.objective
    known = np.isfinite(objective)
    faults = np.zeros(len(known), np.int8)
    if not known.all():
        faults[~known] = np.where(objective[~known] == np.inf, UNBOUNDED, UNDEFINED)
        _check_some_law(step, faults)
        objective = penalised(step.mesh, objective, known)
        optima = optima.among(nearest_known(step.mesh, known)[0])

    correction = np.zeros(len(known))
    if effort.within_cells and (effort.scan or step.population.resolution.rough):
        if step.correction is None:  # it hardly changes with the laws
            step.correction = model.delta * running_correction(step, optima)
        correction = step.correction
    value = model.delta * objective + correction
    if surprise:
        value += model.delta * surprise.constant(optima)
    return Decision(optima.laws, value, optima.motion, faults, correction, leapt)


def with_further_rewards(
    problem: StepProblem, effort: SearchEffort
) -> tuple[StepProblem, AnticipatedSurprise | None]:
    """Add what a planner and the cross-entropy pay. Also return the latter, if anticipated."""
    population = problem.step.population
    if population.planning and not effort.selfish:
        problem = problem.plus(externality(problem, effort.verify))
    if not population.entropy.cross_entropy:
        return problem, None
    if effort.selfish:
        return problem.plus(played_surprise(problem.step)), None
    surprise = AnticipatedSurprise(problem)
    return problem.plus(surprise.term()), surprise


def terminal_value(step: "MeshStep", last: Decision | None, effort: SearchEffort) -> Array:
    """Tabulate the terminal reward, and keep it if it reads no crowd."""
    population = step.population
    flow = step.flow
    quiet = True if last is None else is_quiet(step.model, step.mesh, last.motion)
    key = "terminal", effort.within_cells, quiet
    if (value := population.kept.get(key)) is None:
        before = flow.readings.total()
        value = _terminal_rewards(step, effort.within_cells, quiet)
        if flow.readings.total() == before:
            population.kept[key] = value
    if population.planning and not effort.selfish:
        return value + terminal_externality(step, effort.verify)
    return value


def terminal_rewards(model: Model, crowd: Crowd, x: Array) -> Array:
    """Return g at the points `x` [d, n] of the chart."""
    states = model.state_space.state(as_states(x))
    reward = like(states, model.calls.terminal_reward(states, crowd))
    return np.broadcast_to(as_array(reward), (1, x.shape[1]))[0].copy()


def _terminal_rewards(step: "MeshStep", within_cells: bool, quiet: bool) -> Array:
    model = step.model
    mesh = step.mesh
    crowd = step.flow.crowd(len(step.flow.steps))
    value = terminal_rewards(model, crowd, mesh.points)
    if (steady := step.population.steady_values) is not None:
        # A steady state's `value_function` smooths its table a little, which would be a shock.
        read = MeshTables(mesh, steady[None]).at(0, mesh.points)
        if np.ptp(value - read) <= _SAME_VALUES * np.ptp(read):
            return np.asarray(value + steady - read)
    if not (known := np.isfinite(value)).all():
        check_terminal(step.flow, step.flow.law.mass[-1] * ~known, 0.5)
        value = penalised(mesh, value, known)
    if within_cells:
        value += terminal_correction(
            model, mesh, value, lambda x: terminal_rewards(model, crowd, x), quiet
        )
    return value


def _first_guess(step: "MeshStep", start: Decision | None) -> Optima:
    count = len(step.sites)
    if start is not None:
        objective = np.where(start.faults == UNDEFINED, -np.inf, 0.0)
        return Optima(start.laws, np.zeros(count), objective, start.motion)
    population = step.population
    resolution = population.resolution
    space = step.space_at(step.sites)
    laws = idle_laws(
        space, (step.model.action_dim, count), population.entropy.exploring, resolution.nodes
    )
    return Optima(laws, np.zeros(count), np.zeros(count), np.zeros((population.motion_rows, count)))


def _best_choices(problem: StepProblem, sharp: bool) -> Optima:
    """Try every finite action."""
    step = problem.step
    choices = step.model.action_space.choices
    assert choices is not None
    table = step.choice_table(problem)
    q = np.fmax(problem.q_values(step.sites, table), -np.inf)
    masses = step.flow.law.mass[step.rows].ravel()
    logits = best_logits(q, problem.temperature, problem.index, masses, sharp)
    laws = ChoiceLaws.of(step.sites_mesh, logits, choices)

    allowed = q > -np.inf
    objective = soft_maximum(q, problem.temperature, problem.index)
    if not problem.exploring:  # that of the faint temperature's law, which is the one played
        objective = (np.exp(logits) * np.where(allowed, q, 0)).sum(0)
    reward = (laws.shares * np.where(allowed, table.reward, 0)).sum(0)
    return Optima.of(
        laws, reward, np.where(allowed.any(0), objective, -np.inf), *table.average(laws.shares)
    )


def _best_real_actions(
    problem: StepProblem, start: Optima, effort: SearchEffort
) -> tuple[Optima, bool]:
    """Search, and tell whether a scan has found better optima.

    A linearisation of events follows the answer until it stays there.
    """
    resolution = problem.step.population.resolution
    leapt = False
    for count in range(_MOST_LINEARISATIONS):
        search = Search(problem, resolution, Precision.of(effort))
        optima = search.solve(start, effort.scan and not count)
        leapt |= search.leapt
        if problem.linearisation is None:
            break
        moved = _linearised(problem, optima)
        error, gain = _linearisation_error(problem, moved)
        optima.objective += error
        masses = np.abs(problem.step.flow.law.mass[problem.step.rows]).ravel()
        if not masses @ np.abs(error) > _SETTLED * masses @ np.abs(gain):
            break
        problem = moved
        start = optima if np.isfinite(optima.objective).all() else start
    return optima, leapt


def _linearised(problem: StepProblem, optima: Optima) -> StepProblem:
    """Take the events that depend on the action at the laws of `optima`."""
    step = problem.step
    nodes = optima.laws.nodes(step.space_at(step.sites))
    events = step.mean_events(nodes._replace(weights=np.nan_to_num(nodes.weights)))
    return replace(problem, linearisation=Linearisation(np.nan_to_num(optima.motion), events))


def _linearisation_error(assumed: StepProblem, found: StepProblem) -> tuple[Array, Array]:
    """Return what the objective of the laws `found` lacks, and what they gain by their events."""
    assert assumed.linearisation is not None and found.linearisation is not None
    step = found.step
    sites = step.sites
    drift, sigma_sq = step.split(found.linearisation.motion)

    def value(events: Linearisation) -> Array:
        move = step.move(sites, drift[:, None], sigma_sq[:, None], events.events)
        return found.continuation.value(move)[0] / found.delta

    gain = assumed.event_gains(sites, found.linearisation.events)[0]
    error = value(found.linearisation) - value(assumed.linearisation) - (gain - assumed.usual_gains)
    return np.nan_to_num(error, posinf=0, neginf=0), np.nan_to_num(gain, posinf=0, neginf=0)


def _check_some_law(step: "MeshStep", faults: NDArray[np.int8]) -> None:
    """Refuse a step in which no state at all has a best law."""
    by_step = faults.reshape(step.steps, -1)
    for index in np.flatnonzero(by_step.all(1))[::-1].tolist():
        unbounded = bool((by_step[index] == UNBOUNDED).any())
        raise fault_at(step.flow, step.rows.start + index, None, None, unbounded)
