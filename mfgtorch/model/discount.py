"""Finds a game that applies `discount` in its own rewards, so that it is not discounted twice."""

import copy
from numbers import Real

import torch

from mfgtorch.games import Game
from mfgtorch.population import Crowd, States
from mfgtorch.spaces import ActionSpace, state_space_of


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
