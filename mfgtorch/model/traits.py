"""What a game declares beyond the paper's: spaces, exits, events, a discount and kinds of noise."""

import copy
import inspect
import math
import numbers
from contextlib import suppress

import numpy as np
import torch

from mfgtorch.errors import SettingError
from mfgtorch.games import Environment, Game, Problem, coordinates_of, games_of, is_stationary
from mfgtorch.population import Crowd, States
from mfgtorch.spaces import (
    ActionSpace,
    Box,
    Circle,
    Coordinate,
    Finite,
    Periods,
    Positive,
    Real,
    StateSpace,
    action_space_of,
)

JUMPS = ("jump_rates", "jump_sizes")
_SIZES = {"action_bounds": "action_dim", "state_bounds": "state_dim"}


def defines(game: Problem, name: str) -> bool:
    """Tell whether `game` is a `Game` that replaces the optional method `name`."""
    if not isinstance(game, Game):
        return False
    method = getattr(game, name)
    return callable(method) and getattr(method, "__func__", None) is not getattr(Game, name)


def declared_box(game: Problem, key: str) -> Box | None:
    """Read the `action_bounds` or `state_bounds`, or their like in a space. None is no bound."""
    if coordinates := coordinates_of(game, key.replace("bounds", "space")):
        pairs = (_ends(each, key == "action_bounds") for each in coordinates)
        ends = [list(side) for side in zip(*pairs, strict=True)]
    else:
        ends = _shorthand_ends(game, key)
    if all(math.isinf(end) for side in ends for end in side):
        return None
    return Box(tuple(ends[0]), tuple(ends[1]))


def _ends(coordinate: Coordinate, action: bool) -> tuple[float, float]:
    if isinstance(coordinate, Real):
        return float(coordinate.low), float(coordinate.high)
    if not action or isinstance(coordinate, Finite):  # it keeps to its set without any wall
        return -math.inf, math.inf
    return 0.0, float(coordinate.period) if isinstance(coordinate, Circle) else math.inf


def _shorthand_ends(game: Problem, key: str) -> list[list[float]]:
    bounds = getattr(game, key, None) if isinstance(game, Game | Environment) else None
    if bounds is None or (key == "action_bounds" and has_varying_bounds(game)):
        return []
    dim, ends = getattr(game, _SIZES[key]), []
    with suppress(TypeError, ValueError):
        if not isinstance(bounds, str):
            ends = [np.broadcast_to(np.asarray(end, float), dim).tolist() for end in bounds]
    if len(ends) != 2 or np.isnan(ends).any():
        remedy = f"give (low, high), each a number or {_SIZES[key]}={dim} of them; inf is no bound"
        raise SettingError(key, bounds, remedy)
    if not np.less(*ends).all():
        raise SettingError(
            key, bounds, "give (low, high) in that order, with each low below its high"
        )
    return ends


def periods_of(game: Problem) -> Periods:
    """Return the periods of the state's coordinates."""
    coordinates = coordinates_of(game, "state_space")
    if not coordinates:
        return None if game.period is None else float(game.period)
    periods = tuple(float(c.period) if isinstance(c, Circle) else 0.0 for c in coordinates)
    return periods if len(set(periods)) > 1 else periods[0] or None


def spaces_of(game: Problem) -> tuple[StateSpace, ActionSpace]:
    """Return the state space and the action space that `game` declares."""
    walls, bounds = (declared_box(game, key) for key in ("state_bounds", "action_bounds"))
    coordinates = coordinates_of(game, "state_space")
    owners = coordinates or [game] * game.state_dim if walls else ()
    boundaries = tuple(getattr(owner, "boundary", None) for owner in owners)
    positive = tuple(axis for axis, c in enumerate(coordinates) if isinstance(c, Positive))
    states = StateSpace(periods_of(game), walls, boundaries, positive, counts_of(game, "state"))
    if has_varying_bounds(game):  # they lie within any fixed ones
        bounds = bounds or Box((-math.inf,) * game.action_dim, (math.inf,) * game.action_dim)
    return states, action_space_of(bounds, counts_of(game, "action"))


def has_varying_bounds(game: Problem) -> bool:
    """Tell whether `action_bounds` is a method, and so may read the state and the crowd."""
    return isinstance(game, Game) and callable(game.action_bounds)


def price_box(problem: Problem) -> Box | None:
    """Read the first `price_space` that any population declares."""
    for game in games_of(problem).values():
        if coordinates := coordinates_of(game, "price_space"):
            return Box(*zip(*(_ends(each, True) for each in coordinates), strict=True))
    return None


def first_prices(box: Box) -> list[float]:
    """Return the middle of each interval, or one unit from its only end, or else 0."""
    return [
        (low + high) / 2 if high - low < math.inf else min(max(0.0, low + 1), high - 1)
        for low, high in zip(*box, strict=True)
    ]


def has_entrants(game: Problem) -> bool:
    """Tell whether a game without an end says who replaces the agents that leave."""
    return is_stationary(game) and hasattr(game, "entrants")


def counts_of(game: Problem, kind: str) -> tuple[int, ...]:
    """Count each coordinate's values, for the "state" or the "action", if any is `Finite`."""
    if isinstance(game, Environment):
        return game.counts[kind]
    coordinates = coordinates_of(game, f"{kind}_space")
    counts = tuple(int(c.n) if isinstance(c, Finite) else 0 for c in coordinates)
    return counts if any(counts) else ()


def takes_step_arguments(game: Problem, name: str, count: int = 4) -> bool:
    """Tell whether a `Game` has a member `name` that takes (t, x, u, crowd), or another `count`."""
    try:
        inspect.signature(getattr(game, name)).bind(*range(count))
    except (AttributeError, TypeError, ValueError):
        return False
    return isinstance(game, Game)


def event_functions(game: Problem) -> list[str]:
    """List the functions that give a game's events. Members that only share their names do not."""
    switches = isinstance(game, Game) and counts_of(game, "state") and hasattr(game, "switching")
    jumps = all(takes_step_arguments(game, name) for name in JUMPS)
    return ["switching"] * bool(switches) + list(JUMPS) * jumps


def discount_of(game: Problem) -> float:
    """Return the discount rate β that solvers apply."""
    return float(game.discount) if isinstance(game, Game) and not discounts_itself(game) else 0.0


def exit_cause(game: Problem) -> str | None:
    """Name what lets agents leave the game, if anything does."""
    if defines(game, "exits"):
        return "exits"
    return "absorbing walls" if isinstance(game, Game) and spaces_of(game)[0].absorbing() else None


def optional_parts(game: Problem) -> list[str]:
    """List the optional parts of a `Game` that it has, and that change its answer."""
    if not isinstance(game, Game):
        return []
    names = [key for key in _SIZES if declared_box(game, key)]
    names += ["action_bounds"] * (has_varying_bounds(game) and "action_bounds" not in names)
    names += ["excess_demand"] * bool(price_box(game)) + ["entrants"] * has_entrants(game)
    if discount_of(game):
        names.append("discount")
    if game.noise_dim:
        names.append("noise_dim")
    names += event_functions(game)
    return names + [name for name in ("exits", "exit_reward") if defines(game, name)]


def controls_common_noise(game: Game) -> bool:
    """Tell whether `common_diffusion` takes the action."""
    if not game.common_dim:
        return False
    parameters = inspect.signature(game.common_diffusion).parameters.values()
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    needed = [p for p in positional if p.default is p.empty]
    return len(needed) > 3 or (len(positional) > 3 and positional[3].name == "crowd")


def discounts_itself(game: Game) -> bool:
    """Tell whether `discount` is a function, or a rate β that weighs the running reward by e^(-βt).

    A reward that it scales at all times too, as in ∫ β e^(-βt) r dt, does not count.
    """
    if callable(game.discount):
        return True
    weight = own_weight(game)
    return weight is not None and math.isclose(weight, -game.discount, rel_tol=1e-4)


@torch.no_grad()
def own_weight(game: Game) -> float | None:
    """Return the rate at which `discount` makes the whole running reward grow in time, if it does.

    Halving `discount` must leave the first step's reward alone, and scale all of the last one's.
    """
    if not isinstance(game.discount, numbers.Real) or not game.discount:
        return None
    if is_stationary(game) or game.N < 2 or has_varying_bounds(game) or price_box(game):
        return None  # only games from before `discount` had a meaning have applied it themselves
    try:
        halved = copy.copy(game)
        vars(halved)["discount"] = game.discount / 2
        first, last = (_reward(game, s) / _reward(halved, s) for s in (0, game.N - 1))
    except Exception:  # the check of the game's functions names any fault
        return None
    first, last = first[~first.isnan()], last[~last.isnan()]
    if (first != 1).any() or not len(last) or not torch.allclose(last, last[0]) or last[0] == 1:
        return None
    return 2 * float(last[0].log()) / ((game.N - 1) * game.T / game.N)


def _reward(game: Game, step: int) -> torch.Tensor:
    z = torch.linspace(-1.5, 2, 16, dtype=torch.float64)[None, :, None]
    (states, actions), t = spaces_of(game), z.new_tensor(step * game.T / game.N)
    x = states.wrap(game.initial(z.repeat(1, 1, game.initial_dim)))
    u = actions.action(z.repeat(1, 1, game.action_dim))
    crowd = Crowd.trying(States.within(states, x, step), u)
    return torch.as_tensor(game.running_reward(t, x[None], u[None], crowd), dtype=z.dtype).flatten()
