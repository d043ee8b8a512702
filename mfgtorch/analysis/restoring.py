"""A result on the grid, put back on its meshes beside the game that it has solved."""

import copy
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from mfgtorch.algorithms.policies import check_fit
from mfgtorch.analysis.attributes import check_same_numbers
from mfgtorch.approximation import Levels, Mesh, MeshTables, Stretched
from mfgtorch.arrays import Array
from mfgtorch.bellman import ValueTables
from mfgtorch.entropy import Regulariser
from mfgtorch.equilibrium import price_units
from mfgtorch.errors import NotDifferentiableError, SettingError, check_instance
from mfgtorch.games import Game, Populations, Problem, games_of, is_stationary, problem_of
from mfgtorch.model import Model, check_declarations, probe_supports, thawed, with_bonus
from mfgtorch.policies import policies_of
from mfgtorch.reporting.result import Result
from mfgtorch.solvers.grid import starts
from mfgtorch.solvers.grid.distances import crowd_distance, distance_in
from mfgtorch.solvers.grid.exploitability import start_from_play
from mfgtorch.solvers.grid.horizon.base import Horizons
from mfgtorch.solvers.grid.linear.beliefs import Belief
from mfgtorch.solvers.grid.linear.best_response import EXCESS, BestResponseMap, with_resolution_of
from mfgtorch.solvers.grid.mdp import GridMDP, measure_actions, tabulated
from mfgtorch.solvers.grid.played import PolicyRule
from mfgtorch.solvers.grid.step.base import Decision, SearchEffort
from mfgtorch.solvers.grid.tuning import TUNING

_FAR = 0.02  # a result's distance from its best response, beyond its error, in another game


def check_on_grid(game: object, result: Result) -> None:
    """Refuse a `result` that is no answer of the grid to a game of this form."""
    check_instance("game", game, Game | Populations, "an instance of a Game subclass")
    check_instance("result", result, Result, "the Result of mfg.solve")
    if result.solver != "grid":
        remedy = "only the grid's answers have derivatives; solve with solver=grid"
        raise SettingError("solver", result.solver, remedy)
    if result.extrapolation:
        remedy = "an extrapolated answer has no derivatives; solve without it, in shorter steps"
        raise SettingError("continuous", "true", remedy)
    if result.status != "finished":
        raise SettingError("result", result.status, "give a run that has finished")
    check_declarations(cast(Problem, game))
    games = games_of(cast(Problem, game))
    if is_stationary(cast(Problem, game)) and not result.policy.layout.stationary:
        remedy = "its horizon is finite; give the steady state, and use mfg.jacobian for a response"
        raise SettingError("result", "<a result>", remedy)
    check_fit(result.policy, games, "result")
    check_same_numbers("result", games, result.config)


def snapshot(problem: Problem) -> Problem:
    """Copy `problem`, so that later assignments to its attributes change nothing."""
    games = {name: copy.copy(game) for name, game in games_of(thawed(problem)).items()}
    return problem_of(games)


def mdp_of(problem: Problem, result: Result) -> GridMDP:
    """Put `problem` on the meshes of `result`."""
    models = _models(problem, result.entropy, result.config["actions"] == "sampled")
    meshes = {name: masses_in(result, name).mesh for name in models}
    return starts.mdp_on(models, result.entropy, meshes, result.config["goal"] == "planner")


def nudged_mdp(problem: Problem, near: GridMDP) -> GridMDP:
    """Put `problem` on the meshes of a game `near` it, which move with its walls and levels."""
    first = near.first
    models = _models(problem, first.entropy, first.model.sampled)
    if any(
        each.mesh.dim > len(each.mesh.lines) + len(each.model.state_space.finite)
        for each in near.populations.values()
    ):
        probe_supports(models)
    meshes = {
        name: _moved(each.mesh, each.model, models[name]) for name, each in near.populations.items()
    }
    return with_resolution_of(starts.mdp_on(models, first.entropy, meshes, first.planning), near)


def as_played(
    mdp: GridMDP, result: Result, masses: Mapping[str, Array], prices: Tensor | None
) -> tuple[Horizons, dict[str, Decision]]:
    """Return the problems among `masses` who follow the policy of `result`, and its decisions."""
    policies = policies_of(result.policy)
    rules = {name: PolicyRule(each, policies[name]) for name, each in mdp.populations.items()}
    played = mdp.facing(masses, rules, prices)
    for name, horizon in played.items():
        measure_actions(horizon, horizon.flow.behaviour, masses[name])
    return played, {name: start_from_play(horizon) for name, horizon in played.items()}


def restored(mdp: GridMDP, result: Result) -> BestResponseMap:
    """Return the best-response map of `mdp` at `result`, which must be its equilibrium."""
    masses = {name: masses_in(result, name).tables for name in mdp.populations}
    prices = result.mean_field.price
    if prices is not None and mdp.first.planning:
        assert result.prices and result.prices.multipliers is not None
        prices = torch.cat([prices, torch.tensor(result.prices.multipliers)], 1)

    played, decisions = as_played(mdp, result, masses, prices)
    for name, decision in decisions.items():
        if isinstance(values := result.supplements[name].values, ValueTables):
            decision.value = values.tables.tables[:-1].ravel()

    behaviours = {name: decision.behaviour for name, decision in decisions.items()}
    faced = mdp.facing(masses, tabulated(behaviours), prices)
    responses = mdp.best_responses(faced, decisions, SearchEffort(TUNING.roughly))
    decisions = {name: response.decision for name, response in responses.items()}
    behaviours = {name: decision.behaviour for name, decision in decisions.items()}
    belief = Belief(masses, behaviours, None if prices is None else prices.numpy())
    response = BestResponseMap(mdp, belief, decisions)

    distances = [
        distance_in(each.population, behaviours[name].laws, each.flow.behaviour.laws, masses[name])
        for name, each in played.items()
    ]
    if not mdp.stationary:  # where the least error of a price can move the crowd far
        reached = response.answer.crowds(mdp)
        distances += [
            crowd_distance(played[n].flow.law, each.flow.law) for n, each in reached.items()
        ]
    if belief.prices is not None:
        with suppress(NotDifferentiableError):  # the excess demand may be level
            step = response.clearing.step(belief.prices, response.outputs[EXCESS]) - belief.prices
            step *= (1 - response.clearing.void) / price_units(belief.prices)
            distances.append(float(np.sqrt(np.mean(step**2))))
    if not max(distances) <= _FAR + 2 * (result.error_estimate or 0.0):
        raise SettingError(
            "result",
            f"<{max(distances):.0%} from a best response>",
            "it is no equilibrium of this game with these parameters, or it mixes actions that "
            "tie; solve the game again, with some entropy in the latter case",
        )
    return response


def _models(problem: Problem, entropy: Regulariser, sampled: bool) -> dict[str, Model]:
    games = games_of(problem).items()
    return {n: Model(with_bonus(cast(Game, g), entropy), sampled, name=n) for n, g in games}


def masses_in(result: Result, name: str) -> MeshTables:
    """Return one population's flow on its mesh."""
    masses = result.supplements[name].masses
    assert masses is not None
    return masses


def _moved(mesh: Mesh, old: Model, new: Model) -> Mesh:
    """Let `mesh` follow the walls and the levels of a game, as that changes from `old` to `new`."""
    axes = list(mesh.axes)
    for index, axis in enumerate(mesh.axes):
        if isinstance(axis, Levels):
            levels = new.support.levels.get(index, ())
            axes[index] = replace(axis, values=levels) if len(levels) == axis.cells else axis
        elif old.state_space.walls and new.state_space.walls:
            sides = zip(old.state_space.walls, new.state_space.walls, strict=True)
            ends = {before[index]: after[index] for before, after in sides}
            names = ("low", "high", "focus") if isinstance(axis, Stretched) else ("low", "high")
            places: Any = {key: ends.get(getattr(axis, key), getattr(axis, key)) for key in names}
            axes[index] = replace(axis, **places)
    return Mesh(tuple(axes))
