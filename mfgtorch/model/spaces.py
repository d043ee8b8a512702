"""The spaces that a problem declares. Only this module reads the shorthands for them."""

import math
from contextlib import suppress

import numpy as np
import torch

from mfgtorch.errors import SettingError, check_choice, check_number
from mfgtorch.games import Environment, Game, Problem, coordinates_of, games_of
from mfgtorch.spaces import (
    BOUNDARIES,
    ActionSpace,
    Box,
    Circle,
    Coordinate,
    Finite,
    Positive,
    Real,
    StateSpace,
    action_space_of,
)

# If all are whole lines, or all the same circle, one stands for them. So a space takes no room
# before its size has been checked.
Coordinates = tuple[Coordinate, ...]


def spaces_of(problem: Problem) -> tuple[StateSpace, ActionSpace]:
    """Return the state space and the action space of one population."""
    actions = _action_coordinates(problem)
    box = _box_of(actions)
    if box is None and has_varying_bounds(problem):
        box = Box((-math.inf,) * problem.action_dim, (math.inf,) * problem.action_dim)
    periods = tuple(float(each.period) if isinstance(each, Circle) else 0.0 for each in actions)
    space = action_space_of(box, _counts(actions), periods * any(periods))
    return StateSpace.of(_state_coordinates(problem)), space


def _state_coordinates(problem: Problem) -> Coordinates:
    """Return `state_space`, or the one that `period` or `state_bounds` and `boundary` stand for."""
    if isinstance(problem, Environment) and problem.counts["state"]:
        return tuple(map(Finite, problem.counts["state"]))
    if isinstance(problem, Game):
        if declared := _declared(problem, "state", ("period", "state_bounds", "boundary")):
            return declared
        if walled := _between_walls(problem):
            return walled
    if problem.period is None:
        return (Real(),)
    check_number("period", problem.period, above=0)
    return (Circle(problem.period),)


def _action_coordinates(problem: Problem) -> Coordinates:
    """Return `action_space`, or the one that fixed `action_bounds` stand for."""
    if isinstance(problem, Environment) and problem.counts["action"]:
        return tuple(map(Finite, problem.counts["action"]))
    varying = has_varying_bounds(problem)
    if isinstance(problem, Game):
        shorthands = () if varying else ("action_bounds",)  # a method narrows the space further
        if declared := _declared(problem, "action", shorthands):
            return declared
    if varying or not isinstance(problem, Game | Environment) or problem.action_bounds is None:
        return (Real(),)
    intervals = _intervals("action_bounds", problem.action_bounds, "action_dim", problem.action_dim)
    return tuple(Real(low, high) for low, high in intervals)


def counts_of(problem: Problem, kind: str) -> tuple[int, ...]:
    """Count each coordinate's values, for the "state" or the "action", if any is `Finite`."""
    if isinstance(problem, Environment):
        return problem.counts[kind]
    return _counts(coordinates_of(problem, f"{kind}_space"))


def has_varying_bounds(problem: Problem) -> bool:
    """Tell whether `action_bounds` is a method, and so may read the state and the crowd."""
    return isinstance(problem, Game) and callable(problem.action_bounds)


def fixed_bounds(problem: Problem) -> dict[str, Box]:
    """Return the finite `action_bounds` and `state_bounds`, however they have been declared."""
    boxes = {
        "action_bounds": _box_of(_action_coordinates(problem)),
        "state_bounds": StateSpace.of(_state_coordinates(problem)).walls,
    }
    return {key: box for key, box in boxes.items() if box}


def price_box(problem: Problem) -> Box | None:
    """Read the first `price_space` that any population declares."""
    for game in games_of(problem).values():
        if coordinates := coordinates_of(game, "price_space"):
            return Box(*zip(*map(_ends, coordinates), strict=True))
    return None


def first_prices(box: Box) -> list[float]:
    """Return the middle of each interval, or one unit from its only end, or else 0."""
    return [
        (low + high) / 2 if high - low < math.inf else min(max(0.0, low + 1), high - 1)
        for low, high in zip(*box, strict=True)
    ]


def box_of(key: str, bounds: object, dim: int) -> Box:
    """Read the `bounds` (low, high) of `dim` action coordinates."""
    return Box(*zip(*_intervals(key, bounds, "action_dim", dim), strict=True))


def _box_of(actions: Coordinates) -> Box | None:
    """Return the bounds of these coordinates of an action, unless none is finite."""
    box = Box(*zip(*map(_ends, actions), strict=True))
    return box if any(map(math.isfinite, box.low + box.high)) else None


def _ends(coordinate: Coordinate) -> tuple[float, float]:
    if isinstance(coordinate, Real):
        low, high = coordinate.ends
        return float(low), float(high)
    if isinstance(coordinate, Positive):
        return 0.0, math.inf
    if isinstance(coordinate, Circle):
        return 0.0, float(coordinate.period)
    return -math.inf, math.inf


def _counts(coordinates: Coordinates) -> tuple[int, ...]:
    counts = tuple(int(each.n) if isinstance(each, Finite) else 0 for each in coordinates)
    return counts if any(counts) else ()


def _declared(game: Game, kind: str, shorthands: tuple[str, ...]) -> Coordinates:
    """Read any space of states or actions, which its size and `shorthands` must not contradict."""
    key = f"{kind}_space"
    coordinates = coordinates_of(game, key)
    if not coordinates:
        return ()
    dim = getattr(game, f"{kind}_dim")
    if dim != len(coordinates):
        raise SettingError(f"{kind}_dim", dim, f"{key} has {len(coordinates)}; remove it")
    for name in shorthands:
        if getattr(game, name) is not None:
            raise SettingError(name, getattr(game, name), f"{key} says that too; remove one")
    for axis, each in enumerate(coordinates):
        if not isinstance(each, Real):
            continue
        if kind == "action" and each.boundary:
            raise SettingError(f"{key}[{axis}]", each, "an action has no boundary; leave it out")
        if kind == "state" and each.bounded and not each.boundary:
            remedy = "a state's bounds need a boundary; give reflect, absorb or clamp"
            raise SettingError(f"{key}[{axis}]", each, remedy)
    return coordinates


def _between_walls(game: Game) -> Coordinates:
    """Return the coordinates that `state_bounds` and `boundary` stand for, if an end is finite."""
    if game.state_bounds is None:
        if game.boundary is not None:
            raise SettingError("boundary", game.boundary, "it needs state_bounds=(low, high)")
        return ()
    intervals = _intervals("state_bounds", game.state_bounds, "state_dim", game.state_dim)
    lines = [Real(low, high) for low, high in intervals]
    if not any(line.bounded for line in lines):
        return ()
    if game.period is not None:
        raise SettingError("period", game.period, "a circle has no state_bounds; remove one")
    if game.boundary is None:
        raise SettingError("boundary", None, "state_bounds need it; give reflect, absorb or clamp")
    check_choice("boundary", game.boundary, BOUNDARIES)
    return tuple(Real(e.low, e.high, game.boundary) if e.bounded else e for e in lines)


def _intervals(key: str, bounds: object, dim_key: str, dim: int) -> list[tuple[float, float]]:
    """Turn `bounds`, which are (low, high), into an interval for each of `dim` coordinates."""
    ends = []
    with suppress(TypeError, ValueError):
        if not isinstance(bounds, str):
            with torch.no_grad():  # an end may be a tensor that requires gradients
                ends = [np.broadcast_to(np.asarray(end, float), dim).tolist() for end in bounds]  # type: ignore[attr-defined]
    if len(ends) != 2 or np.isnan(ends).any():
        remedy = f"give (low, high), each a number or {dim_key}={dim} of them; inf is no bound"
        raise SettingError(key, bounds, remedy)
    if not np.less(*ends).all():
        remedy = "give (low, high) in that order, with each low below its high"
        raise SettingError(key, bounds, remedy)
    return list(zip(*ends, strict=True))
