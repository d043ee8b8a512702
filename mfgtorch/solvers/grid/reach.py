"""Which games a grid can hold."""

import math

from mfgtorch.games import Game, Populations, Problem
from mfgtorch.solvers.grid.tuning import TUNING


def fits(game: Problem, shape: tuple[int, ...], nodes: int) -> bool:
    """Tell whether a mesh of this `shape`, with `nodes` on each axis of actions, has room."""
    states, cells = game.N * math.prod(shape), max(shape)
    entries = states * nodes**game.action_dim
    return (
        cells <= TUNING.most_side and states <= TUNING.most_cells and entries <= TUNING.most_entries
    )


def why_no_grid(game: Problem) -> str | None:
    """Say why `game` cannot be put on a grid, or return None if it can."""
    if isinstance(game, Populations):
        reasons = {name: why_no_grid(part) for name, part in game.games.items()}
        return next((f"for {name}, {reason}" for name, reason in reasons.items() if reason), None)
    if not isinstance(game, Game):
        return "a grid needs a Game's functions, and this is a black box"
    if game.common_dim:
        return (
            f"a grid cannot follow a common noise, and this game has common_dim={game.common_dim}"
        )
    for name in ("state_dim", "action_dim"):
        if (dim := getattr(game, name)) > 2:
            return f"a grid has room for 2 coordinates, and this game has {name}={dim}"
    cells = 2 * TUNING.first_cells[game.state_dim - 1]
    nodes = TUNING.first_nodes[game.action_dim - 1]
    if not fits(game, (cells,) * game.state_dim, nodes):
        size = cells**game.state_dim
        most = min(TUNING.most_cells, TUNING.most_entries // nodes**game.action_dim) // size
        return f"a grid for this game has room for {most:,} steps, and it has N={game.N}"
    return None
