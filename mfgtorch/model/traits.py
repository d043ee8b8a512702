"""What a game declares beyond the paper's: exits, events, entrants, a discount, kinds of noise."""

import inspect

from mfgtorch.games import Game, Problem, Stretch, is_stationary
from mfgtorch.inputs import plain
from mfgtorch.model.spaces import fixed_bounds, has_varying_bounds, price_box, spaces_of

JUMPS = ("jump_rates", "jump_sizes")


def defines(game: Problem, name: str) -> bool:
    """Tell whether `game` is a `Game` that replaces the optional method `name`, and not by None."""
    if not isinstance(game, Game):
        return False
    method = getattr(game, name)
    return method is not None and getattr(method, "__func__", None) is not getattr(Game, name)


def event_functions(game: Problem) -> list[str]:
    """List the functions that give a game's events."""
    return [name for name in ("switching", *JUMPS) if defines(game, name)]


def discount_of(game: Problem) -> float:
    """Return the discount rate β. A simulator has none."""
    return float(plain(game.discount)) if isinstance(game, Game) else 0.0


def exit_cause(game: Problem) -> str | None:
    """Name what lets agents leave the game, if anything does."""
    if defines(game, "exits"):
        return "exits"
    return "absorbing walls" if isinstance(game, Game) and spaces_of(game)[0].absorbing() else None


def replaces_leavers(game: Problem) -> bool:
    """Tell whether agents leave, and entrants take their places."""
    return (is_stationary(game) or isinstance(game, Stretch)) and exit_cause(game) is not None


def optional_parts(game: Problem) -> list[str]:
    """List the optional parts of a `Game` that it has, and that change its answer."""
    if not isinstance(game, Game):
        return []
    names = list(fixed_bounds(game))
    if has_varying_bounds(game) and "action_bounds" not in names:
        names.append("action_bounds")
    if price_box(game):
        names.append("excess_demand")
    if defines(game, "entrants"):
        names.append("entrants")
    names += [name for name in ("discount", "noise_dim") if getattr(game, name)]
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
