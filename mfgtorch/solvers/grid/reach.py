"""Which games a grid can hold."""

import math

from mfgtorch.approximation import Mesh
from mfgtorch.games import Game, Populations, Problem, games_of, is_stationary, steps_of
from mfgtorch.model import counts_of, event_functions, price_box, replaces_leavers
from mfgtorch.solvers.grid.tuning import TUNING


def is_tabular(problem: Problem) -> bool:
    """Tell whether all states and actions are finite."""
    return all(
        isinstance(game, Game) and (counts := counts_of(game, kind)) and all(counts)
        for game in games_of(problem).values()
        for kind in ("state", "action")
    )


def is_finite(problem: Problem) -> bool:
    """Tell whether the horizon is finite too, and there are no prices and no entrants."""
    if any(map(replaces_leavers, games_of(problem).values())):
        return False
    return is_tabular(problem) and not (is_stationary(problem) or price_box(problem))


def fits(game: Problem, mesh: Mesh, nodes: int) -> bool:
    """Tell whether `mesh`, with `nodes` on each axis of real actions, has room."""
    side = max(mesh.section.shape, default=0)
    return side <= TUNING.most_side and _most_steps(game, mesh.size, nodes) >= steps_of(game)


def why_no_grid(problem: Problem) -> str | None:
    """Say why `problem` cannot be put on a grid, or return None if it can."""
    reason = _why_no_chain if is_finite(problem) else _why_no_mesh
    reasons = {name: reason(game) for name, game in games_of(problem).items()}
    whose = "for {}, " if isinstance(problem, Populations) else ""
    return next((whose.format(name) + text for name, text in reasons.items() if text), None)


def _why_no_mesh(game: Problem) -> str | None:
    if not isinstance(game, Game):
        return "a grid needs a Game's functions, and this is a black box"
    if game.common_dim:
        return (
            f"a grid cannot follow a common noise, and this game has common_dim={game.common_dim}"
        )
    finite = {kind: list(filter(None, counts_of(game, kind))) for kind in ("state", "action")}
    lines, actions = (getattr(game, f"{kind}_dim") - len(each) for kind, each in finite.items())
    for kind, dim in (("state", lines), ("action", actions)):
        if dim > 2:
            has = f"{dim} real ones in its state" if finite[kind] else f"{kind}_dim={dim}"
            return f"a grid has room for 2 coordinates, and this game has {has}"
    size = math.prod(finite["state"]) * (2 * TUNING.first_checked_cells[lines - 1]) ** lines
    if (most := _most_steps(game, size, TUNING.first_nodes[actions - 1])) < steps_of(game):
        if is_stationary(game):
            return "a grid has no room for so many finite values"
        return f"a grid for this game has room for {most:,} steps, and it has N={game.N}"
    return None


def _why_no_chain(game: Problem) -> str | None:
    pairs = math.prod(counts_of(game, "state") + counts_of(game, "action"))
    if game.N * pairs > TUNING.most_pairs:
        most = TUNING.most_pairs // pairs
        return (
            f"tables of its states and actions have room for {most:,} steps, and it has N={game.N}"
        )
    return None


def _most_steps(game: Problem, size: int, nodes: int) -> int:
    """Return the most steps for which a mesh of this `size` has room."""
    modes = math.prod(filter(None, counts_of(game, "state")))
    if "switching" in event_functions(game) and size * modes > TUNING.most_switches:
        return 0
    choices = counts_of(game, "action")
    # Each finite action has rows of its own in the tables, where a window's nodes have none.
    actions = math.prod(choices) * TUNING.first_nodes[0] if choices else nodes**game.action_dim
    return min(TUNING.most_cells, TUNING.most_entries // actions) // size
