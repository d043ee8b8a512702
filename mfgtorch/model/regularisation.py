"""A regulariser meets a game: the check that they fit, and its bonus as part of the reward."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from mfgtorch.entropy import Regulariser, RelativeEntropy, bonus_at, check_regulariser, has_bonus
from mfgtorch.errors import SettingError
from mfgtorch.games import Game, Problem, delta_of, games_of, is_stationary, steps_of
from mfgtorch.model.spaces import has_varying_bounds, spaces_of
from mfgtorch.population import Crowd


@dataclass(frozen=True)
class _RewardWithBonus:
    """A game's `reward` plus the bonus of `regulariser`. Messages call it by its `title`."""

    reward: Callable[..., Any]
    regulariser: Regulariser
    title: str

    def __call__(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Any:
        return self.reward(t, x, u, crowd) + bonus_at(self.regulariser, t, x, u, crowd)


def with_bonus(game: Game, regulariser: Regulariser) -> Game:
    """Return `game`, or a copy whose running reward includes the bonus.

    So every solver and every check honours a bonus, and none knows of it.
    """
    if not has_bonus(regulariser):
        return game
    title = f"{type(game).__name__}.running_reward plus {type(regulariser).__name__}.bonus"
    twin = copy.copy(game)
    reward = _RewardWithBonus(game.running_reward, regulariser, title)
    object.__setattr__(twin, "running_reward", reward)
    object.__setattr__(twin, "relaxed", None)  # a closed form would leave the bonus out
    return twin


def check_regularised(problem: Problem, regulariser: Regulariser) -> None:
    """Refuse a regulariser that is unsound, or that has no meaning in `problem`."""
    check_regulariser(regulariser, steps_of(problem), delta_of(problem), is_stationary(problem))
    for game in games_of(problem).values():
        space = spaces_of(game)[1]
        varying = has_varying_bounds(game)
        if isinstance(regulariser, RelativeEntropy):
            regulariser.check_prior(space, game.action_dim)
        if regulariser.cross_entropy and varying:
            raise SettingError(
                "entropy",
                "ee",
                "where action_bounds vary, the cross-entropy pays without bound for an action that "
                "another agent may not take; use entropy=se",
            )
        if regulariser.cross_entropy and space.periods:
            remedy = (
                "a crowd's cross-entropy is summed up by normal laws, which no Circle action has"
            )
            raise SettingError("entropy", "ee", f"{remedy}; use entropy=se")
        if regulariser.q != 1 and space.periods:
            remedy = "only Shannon's entropy splits into that of a direction and of its turns"
            raise SettingError("q", regulariser.q, f"{remedy}; give a Circle action q=1")
