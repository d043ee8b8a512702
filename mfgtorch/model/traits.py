"""What a game declares beyond the paper's: bounds, exits, a discount and kinds of noise."""

import copy
import inspect
import math
from contextlib import suppress
from numbers import Real

import numpy as np
import torch

from mfgtorch.errors import SettingError
from mfgtorch.games import Environment, Game, Problem
from mfgtorch.population import Crowd, States
from mfgtorch.spaces import ActionSpace, Box, StateSpace, action_space_of, state_space_of

_SIZES = {"action_bounds": "action_dim", "state_bounds": "state_dim"}


def defines(game: Problem, name: str) -> bool:
    """Tell whether `game` is a `Game` that replaces the optional method `name`."""
    if not isinstance(game, Game):
        return False
    method = getattr(game, name)
    return callable(method) and getattr(method, "__func__", None) is not getattr(Game, name)


def declared_box(game: Problem, key: str) -> Box | None:
    """Read the `action_bounds` or `state_bounds`. Return None if nothing is bounded."""
    bounds = getattr(game, key, None) if isinstance(game, Game | Environment) else None
    if bounds is None:
        return None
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
    if all(map(math.isinf, ends[0] + ends[1])):
        return None
    return Box(tuple(ends[0]), tuple(ends[1]))


def spaces_of(game: Problem) -> tuple[StateSpace, ActionSpace]:
    """Return the state space and the action space that `game` declares."""
    walls, bounds = (declared_box(game, key) for key in ("state_bounds", "action_bounds"))
    return state_space_of(game.period, walls), action_space_of(bounds)


def discount_of(game: Problem) -> float:
    """Return the discount rate β that solvers apply."""
    if not isinstance(game, Game) or discounts_itself(game, spaces_of(game)[1]):
        return 0.0
    return float(game.discount)


def exit_cause(game: Problem) -> str | None:
    """Name what lets agents leave the game, if anything does."""
    if defines(game, "exits"):
        return "exits"
    return "absorbing walls" if declared_box(game, "state_bounds") and _absorbs(game) else None


def optional_parts(game: Problem) -> list[str]:
    """List the optional parts of a `Game` that it has, and that change its answer."""
    if not isinstance(game, Game):
        return []
    names = [key for key in _SIZES if declared_box(game, key)]
    if discount_of(game):
        names.append("discount")
    if game.noise_dim:
        names.append("noise_dim")
    return names + [name for name in ("exits", "exit_reward") if defines(game, name)]


def _absorbs(game: Problem) -> bool:
    return getattr(game, "boundary", None) == "absorb"


def controls_common_noise(game: Game) -> bool:
    """Tell whether `common_diffusion` takes the action."""
    if not game.common_dim:
        return False
    parameters = inspect.signature(game.common_diffusion).parameters.values()
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    needed = [p for p in positional if p.default is p.empty]
    return len(needed) > 3 or (len(positional) > 3 and positional[3].name == "crowd")


def discounts_itself(game: Game, actions: ActionSpace) -> bool:
    """Tell whether `discount` is a function, or weighs the late running rewards and not the first.

    A reward that it scales at all times, as in ∫ β e^(-βt) r dt, does not count.
    """
    if callable(game.discount):
        return True
    if not isinstance(game.discount, Real) or not game.discount:
        return False
    try:
        other = copy.copy(game)
        vars(other)["discount"] = game.discount / 2
        first, last = (
            torch.allclose(_reward(game, step, actions), _reward(other, step, actions), 0, 0, True)
            for step in (0, game.N - 1)
        )
    except Exception:  # the check of the game's functions names any fault
        return False
    return first and not last


@torch.no_grad()
def _reward(game: Game, step: int, actions: ActionSpace) -> torch.Tensor:
    z = torch.linspace(-1.5, 2, 16, dtype=torch.float64)[None, :, None]
    x, u = game.initial(z.repeat(1, 1, game.initial_dim)), z.repeat(1, 1, game.action_dim)
    x, u = state_space_of(game.period).wrap(x), actions.action(u)
    crowd = Crowd.acting(States.of(x, game.period, step), u, torch.ones_like(u))
    t = z.new_tensor(step * game.T / game.N)
    return torch.as_tensor(game.running_reward(t, x[None], u[None], crowd), dtype=z.dtype)
