"""What a game has beyond the paper's: bounds, exits, and kinds of noise."""

import inspect
import math
from contextlib import suppress

import numpy as np

from mfgtorch.errors import SettingError
from mfgtorch.games.base import Game, Problem
from mfgtorch.games.discount import discounts_itself
from mfgtorch.games.environment import Environment
from mfgtorch.laws import Box

_SIZES = {"action_bounds": "action_dim", "state_bounds": "state_dim"}


def defines(game: Problem, name: str) -> bool:
    """Whether `game` is a `Game` that replaces the optional method `name`."""
    if not isinstance(game, Game):
        return False
    method = getattr(game, name)
    return callable(method) and getattr(method, "__func__", None) is not getattr(Game, name)


def box_of(game: Problem, key: str) -> Box | None:
    """The `action_bounds` or `state_bounds`, or None if nothing is bounded."""
    given = getattr(game, key, None) if isinstance(game, Game | Environment) else None
    if given is None:
        return None
    dim, ends = getattr(game, _SIZES[key]), []
    with suppress(TypeError, ValueError):
        if not isinstance(given, str):
            ends = [np.broadcast_to(np.asarray(end, float), dim).tolist() for end in given]
    if len(ends) != 2 or np.isnan(ends).any():
        remedy = f"give (low, high), each a number or {_SIZES[key]}={dim} of them; inf is no bound"
        raise SettingError(key, given, remedy)
    if not np.less(*ends).all():
        raise SettingError(
            key, given, "give (low, high) in that order, with each low below its high"
        )
    if all(map(math.isinf, ends[0] + ends[1])):
        return None
    return Box(tuple(ends[0]), tuple(ends[1]))


def discount_of(game: Problem) -> float:
    """The β that solvers apply."""
    if not isinstance(game, Game) or discounts_itself(game, box_of(game, "action_bounds")):
        return 0.0
    return float(game.discount)


def leaving(game: Problem) -> str | None:
    """The name of what lets agents leave the game, if anything does."""
    if defines(game, "exits"):
        return "exits"
    return "absorbing walls" if box_of(game, "state_bounds") and _absorbs(game) else None


def additions(game: Problem) -> list[str]:
    """The names of the optional parts of a `Game` that change its answer, and that it has."""
    if not isinstance(game, Game):
        return []
    found = [key for key in _SIZES if box_of(game, key)]
    if discount_of(game):
        found.append("discount")
    if game.noise_dim:
        found.append("noise_dim")
    return found + [name for name in ("exits", "exit_reward") if defines(game, name)]


def _absorbs(game: Problem) -> bool:
    return getattr(game, "boundary", None) == "absorb"


def steers_common_noise(game: Game) -> bool:
    """Whether `common_diffusion` takes the action."""
    if not game.common_dim:
        return False
    found = inspect.signature(game.common_diffusion).parameters.values()
    plain = [p for p in found if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    needed = [p for p in plain if p.default is p.empty]
    return len(needed) > 3 or (len(plain) > 3 and plain[3].name == "crowd")
