"""Checks of what a game declares in its attributes."""

import math
import warnings

from mfgtorch.errors import SettingError, check_choice, check_count, check_number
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
from mfgtorch.model.traits import (
    JUMPS,
    counts_of,
    declared_box,
    defines,
    discounts_itself,
    event_functions,
    exit_cause,
    has_entrants,
    has_varying_bounds,
    own_weight,
    price_box,
    spaces_of,
    takes_step_arguments,
)
from mfgtorch.spaces import BOUNDARIES, Box, Positive, Real

_SHORTHAND = {"state": ("period", "state_bounds"), "action": ("action_bounds",)}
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
            if isinstance(game, Game):
                _check_game(game)
                if name and game.common_dim:
                    remedy = "several populations cannot share a common noise yet; set it to 0"
                    raise SettingError("common_dim", game.common_dim, remedy)
                _check_prices(game, price_box(problem))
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
    if has_entrants(game) and not (takes_step_arguments(game, "entrants", 2) and exit_cause(game)):
        remedy = "it must be a method of (z, crowd), in a game that agents can leave; or rename it"
        raise SettingError("entrants", "<function>", remedy)


def _check_prices(game: Game, shared: Box | None) -> None:
    coordinates = coordinates_of(game, "price_space")
    if not coordinates:
        if takes_step_arguments(game, "excess_demand", 2):
            what = f"{type(game).__name__}.excess_demand has no effect, unless the game calls it"
            warnings.warn(f"{what}; declare a price_space, such as (mfg.Real(),)", stacklevel=2)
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
    if not takes_step_arguments(game, "excess_demand", 2):
        remedy = "a price_space needs it, as a method of (t, crowd)"
        raise SettingError("excess_demand", "<missing>", remedy)
    if game.common_dim:
        remedy = "prices cannot follow a common noise yet; set it to 0, or remove price_space"
        raise SettingError("common_dim", game.common_dim, remedy)


def _check_sizes(game: Problem) -> None:
    for key in ("state_dim", "action_dim"):
        check_count(key, getattr(game, key, None))
    if game.period is not None:
        check_number("period", game.period, above=0)
    if game.initial_belief is not None:
        check_number("initial_belief", game.initial_belief)


def _check_game(game: Game) -> None:
    check_count("common_dim", game.common_dim, least=0)
    check_count("initial_dim", game.initial_dim)
    check_count("quadrature_nodes", game.quadrature_nodes, least=2)
    if game.noise_dim is not None:
        check_count("noise_dim", game.noise_dim)
    for kind in _SHORTHAND:
        _check_space(game, kind)
    declared_box(game, "action_bounds")
    if has_varying_bounds(game) and not takes_step_arguments(game, "action_bounds", 3):
        raise SettingError("action_bounds", "<function>", "as a method it takes (t, x, crowd)")
    _check_finite_sets(game)
    _check_events(game)
    _check_discount(game)
    if game.state_bounds is not None and declared_box(game, "state_bounds"):
        if game.period is not None:
            raise SettingError("period", game.period, "a circle has no state_bounds; remove one")
        if game.boundary is None:
            raise SettingError(
                "boundary", None, "state_bounds need it; give reflect, absorb or clamp"
            )
        check_choice("boundary", game.boundary, BOUNDARIES)
    elif game.state_bounds is None and str(game.boundary) in BOUNDARIES:
        raise SettingError("boundary", game.boundary, "it needs state_bounds=(low, high)")
    if defines(game, "exit_reward") and not exit_cause(game):
        remedy = "nobody can leave this game; define exits, or give an absorbing boundary"
        raise SettingError("exit_reward", "<function>", remedy)


def _check_space(game: Game, kind: str) -> None:
    """Refuse a space of states or actions that another attribute, or its use, contradicts."""
    key = f"{kind}_space"
    if not (coordinates := coordinates_of(game, key)):
        return
    if (dim := getattr(game, f"{kind}_dim")) != len(coordinates):
        raise SettingError(f"{kind}_dim", dim, f"{key} has {len(coordinates)}; remove it")
    for name in _SHORTHAND[kind]:
        narrows = name == "action_bounds" and has_varying_bounds(game)
        if narrows and counts_of(game, kind):
            remedy = "it is for real actions; bar a Finite one by the reward -inf"
            raise SettingError(name, "<function>", remedy)
        if getattr(game, name) is not None and not narrows:
            raise SettingError(name, getattr(game, name), f"{key} says that too; remove one")
    for axis, each in enumerate(coordinates):
        if not isinstance(each, Real):
            continue
        if kind == "action" and each.boundary:
            raise SettingError(f"{key}[{axis}]", each, "an action has no boundary; leave it out")
        if kind == "state" and each.bounded and not each.boundary:
            remedy = "a state's bounds need a boundary; give reflect, absorb or clamp"
            raise SettingError(f"{key}[{axis}]", each, remedy)


def _check_finite_sets(game: Game) -> None:
    states, actions = spaces_of(game)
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


def _check_events(game: Game) -> None:
    """Refuse events that cannot be read. A game with nothing finite may mean something else."""
    states, used = spaces_of(game)[0], event_functions(game)
    if "switching" in used and not takes_step_arguments(game, "switching"):
        remedy = "with a Finite state it must be a method of (t, x, u, crowd); or rename it"
        raise SettingError("switching", game.switching, remedy)  # type: ignore[attr-defined]
    if "switching" in used and states.modes.size > _MOST_SWITCHED:
        remedy = (
            f"it would give {states.modes.size:,} rates at each state, and the limit is "
            f"{_MOST_SWITCHED:,}; give the few transitions as jump_rates and jump_sizes"
        )
        raise SettingError("switching", "<function>", remedy)
    for name in [name for name in ("switching", *JUMPS) if name not in used]:
        if not takes_step_arguments(game, name):
            continue
        remedy = "declare a mfg.Finite coordinate in state_space"
        if name in JUMPS:
            remedy = "define both jump_rates and jump_sizes, of (t, x, u, crowd)"
        if states.counts or counts_of(game, "action"):
            raise SettingError(name, "<function>", f"it would have no effect; {remedy}")
        what = f"{type(game).__name__}.{name} has no effect, unless the game itself calls it"
        warnings.warn(f"{what}; {remedy}", stacklevel=2)


def _check_discount(game: Game) -> None:
    name = type(game).__name__
    if discounts_itself(game):
        warnings.warn(
            f"{name} applies `discount` itself, so it is not applied again, and the "
            "entropy is not discounted; rename it, or make it a rate that the rewards do not apply",
            stacklevel=2,
        )
        return
    check_number(
        "discount", game.discount, least=0, most=_MOST_DECAY / delta_of(game) / steps_of(game)
    )
    growth = own_weight(game)
    if growth is not None and not math.isclose(growth, game.discount, rel_tol=1e-4):
        warnings.warn(
            f"{name} weighs its rewards by `discount` in a way of its own, and they are also "
            "discounted at that rate; if that is once too often, rename it",
            stacklevel=2,
        )


def _warn_of_unread(owner: object, keys: tuple[str, ...], method: str) -> None:
    """Warn of a simulator's attributes that would have an effect in a `Game`."""
    for key in keys:
        if getattr(owner, key, None) is not None:
            warnings.warn(
                f"{type(owner).__name__}.{key} has no effect, unless its own {method} applies it",
                stacklevel=2,
            )
