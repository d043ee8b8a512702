"""The names that a problem gives its coordinates, which must tell a table's columns apart."""

from mfgtorch.errors import SettingError
from mfgtorch.games import Problem, coordinates_of, games_of
from mfgtorch.spaces import Names

_SPACES = ("state_space", "action_space", "price_space")
# The tables of an answer and of paths. Beyond the plane a function's name ends with a coordinate's.
_FUNCTIONS = ("density", "value", "action_mean", "action_sd", "action_probability", "drift")
_COLUMNS = (
    "step", "time", "agent", "scenario", "population", "state", "action", "choice", "market",
    "reward", "alive", "mean", "variance", "crowd_action_mean", *_FUNCTIONS,
)  # fmt: skip


def names_of(game: Problem) -> Names:
    """Return the names that one population has given."""
    return Names.of(*(coordinates_of(game, key) for key in _SPACES))


def price_names(problem: Problem) -> tuple[str | None, ...]:
    """Return the first names that any population gives the prices."""
    given = (names_of(game).prices for game in games_of(problem).values())
    return next(filter(None, given), ())


def check_names(game: Problem, problem: Problem) -> None:
    """Refuse a name in `game`, one of the populations of `problem`, that is already taken."""
    own, shared = names_of(game), price_names(problem)
    if own.prices and own.prices != shared:
        remedy = "all populations trade in the same markets; give them the same names, or only one"
        raise SettingError("price_space", own.prices, remedy)
    if not own:
        return

    # What a coordinate is called for want of a name, or of one that NetCDF can hold, is taken too.
    unnamed = [own.dimension(i) for i in range(game.state_dim) if own.dimension(i) != own.state(i)]
    unnamed += [own.state(i) for i in range(game.state_dim) if not own.state(i, "")]
    unnamed += [own.action(i) for i in range(game.action_dim) if not own.action(i, "")]
    unnamed += [own.price(i) for i, name in enumerate(own.prices) if not name]
    columns = set(_COLUMNS)
    if game.state_dim > 2:
        columns |= {f"{f}_{own.dimension(i)}" for f in _FUNCTIONS for i in range(game.state_dim)}
    has_markets = any(coordinates_of(each, "price_space") for each in games_of(problem).values())

    taken = set(unnamed)
    for key, names in zip(_SPACES, (own.states, own.actions, own.prices), strict=True):
        # A price's figure is `price_<name>`, beside `price_of_anarchy`.
        fixed = ["of_anarchy"] if key == "price_space" else ["price"] * has_markets
        for index, name in enumerate(names):
            if name in columns or name in fixed:
                remedy = "the tables of an answer have a column of that name; choose another"
                raise SettingError(f"{key}[{index}].name", name, remedy)
            if name in taken:
                remedy = "another coordinate is called that; choose another"
                raise SettingError(f"{key}[{index}].name", name, remedy)
            if name:
                taken.add(name)
