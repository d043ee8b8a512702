"""Checks of what a game declares in its attributes."""

import inspect
import warnings

from mfgtorch.errors import SettingError, check_count, check_number
from mfgtorch.games import (
    BlackBox,
    Environment,
    Game,
    Problem,
    coordinates_of,
    delta_of,
    games_of,
    is_stationary,
    steps_of,
)
from mfgtorch.inputs import check_parameter
from mfgtorch.model.names import check_names
from mfgtorch.model.spaces import counts_of, has_varying_bounds, price_box, spaces_of
from mfgtorch.model.traits import JUMPS, defines, exit_cause, replaces_leavers
from mfgtorch.spaces import ActionSpace, Box, Positive, Real, StateSpace

_STEP = ("t", "x", "u", "crowd")
_HOOKS = {
    "exits": ("t", "x", "crowd"),
    "exit_reward": ("t", "x", "crowd"),
    "entrants": ("z", "crowd"),
    "switching": _STEP,
    "jump_rates": _STEP,
    "jump_sizes": _STEP,
    "excess_demand": ("t", "crowd"),
}
# Finite sets. `switching` has a rate for each pair of modes, and a law a logit for each action.
_MOST_MODES, _MOST_SWITCHED, _MOST_CHOICES = 2**24, 2048, 4096
_MOST_PRICES = 16  # each costs solves of its own
_MOST_DECAY = 200.0  # βT; the weights of later steps would underflow


def check_declarations(problem: Problem) -> None:
    """Refuse sizes and bounds that make no sense, or that would have no effect."""
    for name, game in games_of(problem).items():
        try:
            _check_clock(game)
            _check_sizes(game)
            spaces = spaces_of(game)
            if isinstance(game, Game):
                _check_game(game, *spaces)
                if name and game.common_dim:
                    remedy = "several populations cannot share a common noise yet; set it to 0"
                    raise SettingError("common_dim", game.common_dim, remedy)
                _check_prices(game, price_box(problem))
                check_names(game, problem)
            elif isinstance(game, BlackBox):
                _warn_of_unread(game, ("action_bounds", "state_bounds", "discount"), "simulate")
            elif isinstance(game, Environment):
                for owner in (game, getattr(game.env, "unwrapped", game.env)):
                    _warn_of_unread(owner, ("discount",), "step")
        except SettingError as error:
            raise error.under(f"model.{name}" if name else "model") from None


def _check_clock(game: Problem) -> None:
    if not (is_stationary(game) and isinstance(game, Game)):
        if isinstance(game, Game) and isinstance(horizon := getattr(game, "T", None), str):
            raise SettingError("T", horizon, "give a number, or inf for a game without an end")
        check_number("T", getattr(game, "T", None), above=0)
        check_count("N", getattr(game, "N", None))
        if isinstance(game, Game) and not defines(game, "terminal_reward"):
            remedy = "define it; only a game with T = inf does without"
            raise SettingError("terminal_reward", "<missing>", remedy)
        return
    if not hasattr(game, "dt"):
        raise SettingError("dt", "<missing>", "a game with T = inf needs the length of its step")
    check_number("dt", game.dt, above=0)
    unused = {
        "N": getattr(game, "N", None),
        "terminal_reward": "<function>" if defines(game, "terminal_reward") else None,
        "initial_belief": game.initial_belief,
    }
    for key in [key for key, value in unused.items() if value is not None]:
        remedy = "a game with T = inf has no use for it; remove it, or set it to None"
        raise SettingError(key, unused[key], remedy)
    if game.common_dim:
        remedy = "under a common noise no crowd is stationary; set it to 0, or give a finite T"
        raise SettingError("common_dim", game.common_dim, remedy)


def _check_prices(game: Game, shared: Box | None) -> None:
    coordinates = coordinates_of(game, "price_space")
    if not coordinates:
        if defines(game, "excess_demand"):
            remedy = "excess_demand needs one, such as (mfg.Real(),); or set excess_demand = None"
            raise SettingError("price_space", game.price_space, remedy)
        return
    for index, each in enumerate(coordinates):
        if not isinstance(each, Real | Positive) or getattr(each, "boundary", None):
            remedy = "give mfg.Real(low, high) with no boundary, or mfg.Positive()"
            raise SettingError(f"price_space[{index}]", each, remedy)
    if len(coordinates) > _MOST_PRICES:
        raise SettingError("price_space", f"<{len(coordinates)}>", f"give at most {_MOST_PRICES}")
    if price_box(game) != shared:
        remedy = "all populations trade in the same markets; give them the same, or only one"
        raise SettingError("price_space", coordinates, remedy)
    if not defines(game, "excess_demand"):
        remedy = "a price_space needs it, as a method of (t, crowd)"
        raise SettingError("excess_demand", "<missing>", remedy)
    if game.common_dim:
        remedy = "prices cannot follow a common noise yet; set it to 0, or remove price_space"
        raise SettingError("common_dim", game.common_dim, remedy)


def _check_sizes(game: Problem) -> None:
    for key in ("state_dim", "action_dim"):
        check_count(key, getattr(game, key, None))
    if game.initial_belief is not None:
        check_number("initial_belief", game.initial_belief)


def _check_game(game: Game, states: StateSpace, actions: ActionSpace) -> None:
    check_count("common_dim", game.common_dim, least=0)
    check_count("initial_dim", game.initial_dim)
    check_count("quadrature_nodes", game.quadrature_nodes, least=2)
    if game.noise_dim is not None:
        check_count("noise_dim", game.noise_dim)
    for name, arguments in _HOOKS.items():
        if defines(game, name):
            _check_signature(game, name, arguments)
    if has_varying_bounds(game):
        _check_signature(game, "action_bounds", ("t", "x", "crowd"))
    _check_finite_sets(game, states, actions)
    _check_events(game, states)
    _check_exits(game)
    longest = delta_of(game) * steps_of(game)
    check_parameter("discount", game.discount, least=0, most=_MOST_DECAY / longest)


def _check_signature(game: Game, name: str, arguments: tuple[str, ...]) -> None:
    member = getattr(game, name)
    try:
        inspect.signature(member).bind(*arguments)
    except (TypeError, ValueError):
        remedy = f"that name is for a method of ({', '.join(arguments)}); make it one, or rename it"
        raise SettingError(name, "<function>" if callable(member) else member, remedy) from None


def _check_exits(game: Game) -> None:
    for name in ("exit_reward", "entrants"):
        if defines(game, name) and not exit_cause(game):
            remedy = "nobody can leave this game; define exits, or give an absorbing boundary"
            raise SettingError(name, "<function>", remedy)
    if defines(game, "entrants") and not replaces_leavers(game):
        remedy = "only a game with T = inf replaces those who leave; set entrants = None"
        raise SettingError("entrants", "<function>", remedy)


def _check_finite_sets(game: Game, states: StateSpace, actions: ActionSpace) -> None:
    if actions.periods and has_varying_bounds(game):
        remedy = "a Circle has no ends to move; declare that action as mfg.Real(0, period)"
        raise SettingError("action_bounds", "<function>", remedy)
    if actions.choices and has_varying_bounds(game):
        remedy = "it is for real actions; bar a Finite one by the reward -inf"
        raise SettingError("action_bounds", "<function>", remedy)
    if not states.all_finite:
        for name in [name for name in ("drift", "diffusion") if not defines(game, name)]:
            remedy = "define it; only a game whose states are all mfg.Finite does without"
            raise SettingError(name, "<missing>", remedy)
    if not all(counts_of(game, "action")):
        remedy = "its coordinates must be all Finite or none; give the real ones a few values too"
        raise SettingError("action_space", game.action_space, remedy)
    if actions.choices and actions.choices.size > _MOST_CHOICES:
        remedy = f"it has {actions.choices.size:,} actions; give at most {_MOST_CHOICES:,}"
        raise SettingError("action_space", game.action_space, remedy)
    if states.modes.size > _MOST_MODES:
        remedy = f"it has {states.modes.size:,} finite values; give at most {_MOST_MODES:,}"
        raise SettingError("state_space", game.state_space, remedy)
    if states.counts and game.initial_belief is not None:
        remedy = "a Finite state cannot be moved to another mean; remove it"
        raise SettingError("initial_belief", game.initial_belief, remedy)
    for name in [name for name in ("common_dim", "noise_dim") if getattr(game, name)]:
        if states.all_finite:
            remedy = "no noise moves a Finite state, and this game has no other; remove it"
            raise SettingError(name, getattr(game, name), remedy)


def _check_events(game: Game, states: StateSpace) -> None:
    """Refuse events that would have no effect, or that have no room."""
    if defines(game, "switching") and not states.counts:
        remedy = "it would have no effect; declare a mfg.Finite coordinate in state_space"
        raise SettingError("switching", "<function>", remedy)
    if defines(game, "switching") and states.modes.size > _MOST_SWITCHED:
        remedy = (
            f"it would give {states.modes.size:,} rates at each state, and the limit is "
            f"{_MOST_SWITCHED:,}; give the few transitions as jump_rates and jump_sizes"
        )
        raise SettingError("switching", "<function>", remedy)
    defined = [name for name in JUMPS if defines(game, name)]
    if len(defined) == 1:
        remedy = "it would have no effect; define both jump_rates and jump_sizes"
        raise SettingError(defined[0], "<function>", remedy)


def _warn_of_unread(owner: object, keys: tuple[str, ...], method: str) -> None:
    """Warn of a simulator's attributes that would have an effect in a `Game`."""
    for key in keys:
        if getattr(owner, key, None) is not None:
            warnings.warn(
                f"{type(owner).__name__}.{key} has no effect, unless its own {method} applies it",
                stacklevel=2,
            )
