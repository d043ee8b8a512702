"""Several populations on one clock."""

from collections.abc import Mapping
from typing import Any

from mfgtorch.entropy import Regulariser
from mfgtorch.errors import SettingError, check_instance
from mfgtorch.games.base import Game, Problem
from mfgtorch.games.clock import is_stationary
from mfgtorch.policies import AutoPolicy, Policy


class Populations(Problem):
    """Several games on one clock. Each keyword names a population and gives its game.

    A game reads another population as `crowd.of(name)`. They may differ in all but their time
    steps. They trade in the same markets, whose excess demand is the sum of theirs.
    """

    def __init__(self, **games: Game) -> None:
        if len(games) < 2:
            remedy = "name at least two, as in Populations(red=game, blue=other)"
            raise SettingError("populations", ", ".join(games) or None, remedy)
        for name, game in games.items():
            if not name.isidentifier() or name.startswith("_"):
                remedy = "use letters, digits and underscores, and begin with a letter"
                raise SettingError("population", repr(name), remedy)
            check_instance(name, game, Game, "an instance of a Game subclass")
        self.games = games
        (first, one), *others = games.items()
        for key in ("T", "dt" if is_stationary(one) else "N"):
            shared = getattr(one, key, None)
            for name, game in others:
                if (value := getattr(game, key, None)) != shared:
                    remedy = f"all populations share one clock, and {first} has {key}={shared}"
                    raise SettingError(f"{name}.{key}", value, f"{remedy}; make them equal")
            setattr(self, key, shared)

    def default_entropy(self) -> Regulariser:
        """Return the one that all its games have, or else that of any problem."""
        entropies = {game.default_entropy() for game in self.games.values()}
        if len(entropies) == 1:
            return entropies.pop()
        return super().default_entropy()

    def default_policy(self) -> Policy:
        return AutoPolicy()

    def __repr__(self) -> str:
        return f"Populations({', '.join(f'{n}={game!r}' for n, game in self.games.items())})"


def games_of(problem: Problem) -> dict[str, Problem]:
    """Return each population's game. A lone one has the empty name."""
    return dict(problem.games) if isinstance(problem, Populations) else {"": problem}


def problem_of(games: Mapping[str, Any]) -> Problem:
    """Put the `games` of `games_of` together again."""
    return games[""] if "" in games else Populations(**games)
