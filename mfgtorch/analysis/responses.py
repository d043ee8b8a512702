"""The path of an economy after a shock that nobody has foreseen, and whose course all then know."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from mfgtorch.analysis.attributes import located, numbers_of
from mfgtorch.analysis.steady import LEFT, Steady
from mfgtorch.analysis.transition import Course, Timetable, WeightedEntropy, transition_of
from mfgtorch.api import solve
from mfgtorch.approximation import Mesh, MeshTables
from mfgtorch.arrays import Array, as_array
from mfgtorch.bellman import ValueTables
from mfgtorch.entropy import Regulariser, has_bonus
from mfgtorch.equilibrium import LOOSEST_TOLERANCE, Limit, Settings, price_units
from mfgtorch.errors import ConvergenceWarning, SettingError, check_instance, warn_caller
from mfgtorch.evaluation.deviation import Interval
from mfgtorch.games import Game, Problem, games_of, problem_of
from mfgtorch.inputs import as_numbers
from mfgtorch.model import replaces_leavers
from mfgtorch.population import MeanField
from mfgtorch.reporting.result import Result, results_of
from mfgtorch.runs.entropy_config import ENTROPY_KEYS
from mfgtorch.runs.outcome import overruled
from mfgtorch.runs.trained import Start, Trained
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.storage.changes import NOT_SAVED
from mfgtorch.torch_state import plain_torch

_UNMOVED = 1e-3  # of a shock to an excess demand, by which the reaction may change that

Deviations = dict[str, Array]  # [steps, ...], by the attributes of one game


@plain_torch()
def impulse_response(
    game: Problem,
    steady: Result | Trained,
    shocks: Mapping[str, Any],
    *,
    lasting: bool = False,
    settings: Settings | None = None,
) -> Result:
    """Solve the transition from the steady state of `game` back to it, after some `shocks`.

    Agents learn of them at time 0, and foresee all that follows. The answer is not linearised. If
    the horizon is too short for the crowd to settle, a `ConvergenceWarning` says so.

    Args:
        game: A `Game` or `Populations` with `T = math.inf`.
        steady: Its equilibrium. The transition has the same entropy.
        shocks: The deviations [steps, ...] of some of the game's attributes, by name. In step s an
            attribute is its own value plus `deviations[s]`. Among several populations a name is
            `"population.attribute"`.
        lasting: Keep the last deviations for good. The transition then ends in the steady state of
            that game, which is solved first.
        settings: Those of `solve`.

    Raises:
        SettingError: An attribute has no effect, or cannot change from step to step, as a wall
            cannot. Or `steady` is not the game's Nash equilibrium.

    >>> import mfgtorch as mfg
    >>> game, quiet = mfg.Aiyagari(dt=1.0), mfg.Settings(progress=False)
    >>> steady = mfg.solve(game, settings=quiet)
    >>> boom = [0.001 * 0.7**step for step in range(80)]
    >>> path = mfg.impulse_response(game, steady, {"productivity": boom})
    >>> path.converged, int(path.mean_field.mean[:, 0].argmax())
    (True, 6)
    """
    start = Steady(game, steady)
    check_instance("lasting", lasting, bool, "true or false")
    check_instance("settings", settings, Settings | None, "an mfg.Settings")
    deviations, steps = _parsed(game, shocks)
    courses = {
        name: _course(start, name, deviations.get(name, {}), steps, lasting) for name in start.games
    }
    shocked = max(course.shocked_steps for course in courses.values())  # each feels the others
    courses = {name: course._replace(shocked_steps=shocked) for name, course in courses.items()}
    entropy = _entropy(start, courses)
    config = steady.config
    settings = settings or Settings(progress=config["progress"], device=config["device"])
    run = partial(
        solve,
        settings=replace(settings, actions=config["actions"]),
        seed=config["seed"],
        solver="grid" if start.tables else "learner",
    )

    end = steady
    if lasting:
        final = problem_of({name: course.final for name, course in courses.items()})
        near: Any = Start(NOT_SAVED, start.trained, same_cells=True)
        end = run(final, steady.entropy, start=near)
    games = {
        name: transition_of(course, _part(steady, name), _part(end, name))
        for name, course in courses.items()
    }
    result = run(problem_of(games), entropy, start=end)

    _check_first_markets(result, start, courses)
    ends = [steady, end] if lasting else [steady]
    inherited = sum(_inherited_error(each, result) for each in ends)
    peak, left = _distances(result.mean_field, end.mean_field)
    is_reported = not lasting and _warn_of_unfaded(deviations)
    # No horizon removes that error, which the last step may double.
    if not is_reported and left > LEFT * peak + 2 * inherited:
        warn_caller(
            f"the horizon is too short: {left / peak:.1%} of the response is left after its "
            f"{steps} steps; give the shocks more steps",
            ConvergenceWarning,
        )
    result = _judged(result, inherited / peak, isinstance(end, Result) and not end.converged)
    return _unweighted(result, steady, courses)


def _parsed(problem: Problem, shocks: Mapping[str, Any]) -> tuple[dict[str, Deviations], int]:
    """Return each population's deviations, and the number of steps."""
    wanted = 'a dict of deviations by attribute, such as {"productivity": [0.01, 0.005, 0.0]}'
    check_instance("shocks", shocks, Mapping, wanted)
    if not shocks:
        raise SettingError("shocks", "{}", f"give {wanted}")
    parsed: dict[str, Deviations] = {}
    steps = 0
    for key, given in shocks.items():
        population, name = located(problem, key)
        shape = numbers_of(games_of(problem)[population], name).shape
        table = as_numbers(f"shocks[{key!r}]", given).detach().cpu().double().numpy()
        refusal = partial(SettingError, f"shocks[{key!r}]", f"<shape {list(table.shape)}>")
        if not table.ndim or not len(table) or table.shape[1:] != shape:
            sizes = ", ".join(["steps", *map(str, shape)])
            raise refusal(f"give a deviation for each step, with the shape [{sizes}]")
        if steps and len(table) != steps:
            raise refusal(f"the others have {steps} steps; give all the same length")
        if not np.isfinite(table).all():
            raise refusal("give finite numbers")
        steps = len(table)
        parsed.setdefault(population, {})[name] = table
    return parsed, steps


def _course(
    steady: Steady, population: str, deviations: Deviations, steps: int, lasting: bool
) -> Course:
    """Make the games of one population, whose attributes have these `deviations`."""
    game = steady.games[population]
    if replaces_leavers(game) and not steady.tables:
        remedy = "only a grid replaces those who leave in a transition; solve it with solver=grid"
        raise SettingError("steady", "<a result>", remedy)
    if not deviations:
        return Course(Timetable([game] * steps, ()), game)

    paths = {name: numbers_of(game, name) + table for name, table in deviations.items()}
    values = [{name: path[step] for name, path in paths.items()} for step in range(steps)]
    telling = {steps - 1}
    for name, table in deviations.items():
        entries = table.reshape(steps, -1)
        telling |= {*entries.argmin(0).tolist(), *entries.argmax(0).tolist()}
        if table.any():
            peak = {name: paths[name][np.abs(entries).max(1).argmax()]}
            steady.check_read(population, steady.variation(population, peak, [peak]), peak)

    variation = steady.variation(population, deviations, [values[step] for step in sorted(telling)])
    games = [variation.game_with(each) for each in values]
    varied_entrants = replaces_leavers(game) and "entrants" in steady.readers(population, variation)
    final = games[-1] if lasting else game
    shocked = max(_shocked_steps(table - lasting * table[-1]) for table in deviations.values())
    return Course(Timetable(games, variation.varying), final, shocked, varied_entrants)


def _shocked_steps(deviations: Array) -> int:
    """Count the steps until the `deviations` have faded for good."""
    sizes = np.abs(deviations).reshape(len(deviations), -1).max(1)
    return int(np.flatnonzero(sizes > LEFT * sizes.max()).max(initial=-1)) + 1


def _entropy(steady: Steady, courses: Mapping[str, Course]) -> Regulariser:
    """Return the regulariser of the transition, which has the weights of its rewards."""
    entropy = steady.entropy
    first, *others = (course.weights for course in courses.values())
    if all((each == 1).all() for each in (first, *others)):
        return entropy
    if not steady.tables:
        remedy = "only on a grid can it change from step to step; solve steady with solver=grid"
        raise SettingError("attribute", "discount", remedy)
    if not (entropy.exploring or has_bonus(entropy)):
        return entropy
    if entropy.cross_entropy:
        remedy = "under cross-entropy it cannot change from step to step; use ShannonEntropy"
        raise SettingError("attribute", "discount", remedy)
    if not all(torch.allclose(first, each, 1e-12, 0) for each in others):
        remedy = "all populations share one entropy, which is discounted too; shock all alike"
        raise SettingError("attribute", "discount", remedy)
    return WeightedEntropy(entropy, next(iter(courses.values())).timetable.clock, first)


def _part(answer: Result | Trained, name: str) -> Result | Trained:
    return answer.populations[name] if name else answer


def _check_first_markets(result: Result, steady: Steady, courses: Mapping[str, Course]) -> None:
    """Refuse a shock to an excess demand that is settled before step 0, as wealth is."""
    if result.prices is None or result.outer_iterations == 1:  # no price has been moved
        return

    def excess(games: Mapping[str, Game]) -> Array:
        models = (steady.model_of(name, game) for name, game in games.items())
        demands = [
            each.calls.excess_demand(each.times[0], steady.answer.mean_field.of(each.name)[0])
            for each in models
            if each.price_box
        ]
        return as_array(torch.stack(demands).sum(0))

    calm = excess(steady.games)
    shift = excess({name: course.timetable.games[0] for name, course in courses.items()}) - calm
    unmet = np.abs(result.prices.excess[0] - calm - shift) < _UNMOVED * np.abs(shift)
    if unmet.any():
        remedy = "no price can offset that, since the states are settled by then; begin it later"
        raise SettingError("shocks", "<in step 0>", f"it moves an excess demand, and {remedy}")


def _warn_of_unfaded(deviations: Mapping[str, Deviations]) -> bool:
    """Warn of a shock that is still there in the last step, and tell whether there is one."""
    for population, own in deviations.items():
        for name, table in own.items():
            if _shocked_steps(table) == len(table):
                share = np.abs(table[-1]).max() / np.abs(table).max()
                key = f"{population}.{name}".lstrip(".")
                warn_caller(
                    f"the shock to {key} still has {share:.0%} of its size in the last step; "
                    "give more steps, or lasting=True if it is to stay",
                    ConvergenceWarning,
                )
                return True
    return False


def _distances(path: MeanField, steady: MeanField) -> tuple[float, float]:
    """Measure how far the moments and the prices lie from a `steady` state, at most and at last."""
    gaps = []
    for name, flow in path.flows.items():
        still = steady.of(name)[0]
        deviation = still.variance[0].sqrt()
        unit = deviation + 1e-6 * still.mean[0].abs() + 1e-300
        moves = still.space.difference(flow.mean - still.mean[0]), flow.variance.sqrt() - deviation
        gaps += [(move / unit).abs().flatten(1).amax(1).cpu().numpy() for move in moves]
    if path.price is not None and steady.price is not None:
        prices = steady.price.cpu().numpy()
        gaps.append(np.abs((path.price.cpu().numpy() - prices) / price_units(prices)).max(1))

    peak = max(TUNING.least_response, *(each.max() for each in gaps))
    return float(peak), float(max(each[-1] for each in gaps))


def _inherited_error(steady: Result | Trained, path: Result) -> float:
    """Return the error of a `steady` state that passes for a part of the response along `path`.

    On the path's own cells, only what the solver has left does.
    """
    if not isinstance(steady, Result):
        return 0.0
    if steady.solver == "grid" and _meshes(steady) == _meshes(path):
        return float(steady.curves["outer/residual"][-1])
    return steady.error_estimate or 0.0


def _judged(result: Result, inherited: float, has_failed: bool) -> Result:
    """Add the error that it has `inherited` from a steady state, which perhaps `has_failed`."""
    if result.error_estimate is None:
        return result
    error = result.error_estimate + inherited
    if not result.converged or not (has_failed or error > LOOSEST_TOLERANCE):
        return replace(result, error_estimate=error)
    remedy = (
        f"the steady state's own error may be {inherited:.0%} of the response; solve it with a "
        "lower tolerance, or enlarge the shock"
    )
    warn_caller(remedy, ConvergenceWarning)
    return overruled(result, Limit("policy_class", remedy), error)


def _meshes(result: Result) -> list[Mesh | None]:
    tables = (part.supplement.masses for part in results_of(result).values())
    return [each.mesh if each else None for each in tables]


def _unweighted(result: Result, steady: Result | Trained, courses: Mapping[str, Course]) -> Result:
    """Take the weights of a discount that varies out of all payoffs."""
    weights = {name: course.weights.numpy() for name, course in courses.items()}
    if all((each == 1).all() for each in weights.values()):
        return result

    supplements = {}
    for name, supplement in result.supplements.items():
        values = supplement.values
        if isinstance(values, ValueTables):
            tables = MeshTables(values.tables.mesh, values.tables.tables / weights[name][:, None])
            values = replace(values, tables=tables)
        supplements[name] = replace(supplement, values=values)
    config = result.config | {k: v for k, v in steady.config.items() if k in ENTROPY_KEYS}
    parts = {name: _unweighted(part, steady, courses) for name, part in result.populations.items()}
    result = replace(
        result, supplements=supplements, entropy=steady.entropy, config=config, populations=parts
    )
    return _in_units_of(result, float(weights[result.mean_field.name][0]))


def _in_units_of(result: Result, weight: float) -> Result:
    """Divide the payoffs from time 0 on by their `weight`."""

    def number(value: float | None) -> float | None:
        return None if value is None else value / weight

    def interval(own: Interval | None) -> Interval | None:
        return own and Interval(own.estimate / weight, own.low / weight, own.high / weight)

    metrics = result.metrics
    return replace(
        result,
        metrics=replace(
            metrics, value=number(metrics.value), exploitability=number(metrics.exploitability)
        ),
        value_estimate=interval(result.value_estimate),
        exploitability_estimate=interval(result.exploitability_estimate),
        exploitability_lower_bound=interval(result.exploitability_lower_bound),
    )
