"""Which games a grid can hold."""

from mfgtorch.errors import SettingError
from mfgtorch.games.base import Game, Problem
from mfgtorch.games.populations import Populations
from mfgtorch.grid.ranges import FIRST_CELLS

FIRST_NODES, MOST_NODES = {1: 17, 2: 13}, 257  # actions along each axis of a window
MOST_ENTRIES = 2**27  # steps times cells times actions
MOST_CELLS = 2**20  # over all steps
_MOST_SIDE = 4096


def fits(game: Problem, cells: int, nodes: int) -> bool:
    """Whether a grid with this many `cells` and `nodes` along each axis is within the limits."""
    states = game.N * cells**game.state_dim
    entries = states * nodes**game.action_dim
    return cells <= _MOST_SIDE and states <= MOST_CELLS and entries <= MOST_ENTRIES


def obstacle(game: Problem) -> str | None:
    """Why `game` cannot be put on a grid, or None if it can."""
    if isinstance(game, Populations):
        reasons = {name: obstacle(own) for name, own in game.games.items()}
        return next((f"for {name}, {reason}" for name, reason in reasons.items() if reason), None)
    if not isinstance(game, Game):
        return "a grid needs a Game's functions, and this is a black box"
    if game.common_dim:
        return (
            f"a grid cannot follow a common noise, and this game has common_dim={game.common_dim}"
        )
    for name in ("state_dim", "action_dim"):
        if getattr(game, name) > 2:
            return (
                f"a grid has room for 2 coordinates, and this game has {name}={getattr(game, name)}"
            )
    cells, nodes = 2 * FIRST_CELLS[game.state_dim], FIRST_NODES[game.action_dim]
    if not fits(game, cells, nodes):
        size = cells**game.state_dim
        most = min(MOST_CELLS // size, MOST_ENTRIES // (size * nodes**game.action_dim))
        return f"a grid for this game has room for {most:,} steps, and it has N={game.N}"
    return None


def check_reach(game: Problem, key: str, remedy: str) -> None:
    """Refuse the setting `key`=grid for a game that no grid can hold."""
    if reason := obstacle(game):
        raise SettingError(key, "grid", f"{reason}; {remedy}")
