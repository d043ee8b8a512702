"""A game's time steps. One without an end has a single step, which repeats."""

import math
from numbers import Real

from mfgtorch.approximation import MeshTables
from mfgtorch.games.base import Problem


class Stretch:
    """Marks a game whose finite horizon is cut from one without an end, so leavers are replaced."""

    first_masses: MeshTables | None  # its initial law, if a grid has found that
    shocked_steps: int  # after which its functions are all but those of the game without an end


def is_stationary(problem: Problem) -> bool:
    """Tell whether the horizon `T` is infinite."""
    horizon = getattr(problem, "T", None)
    return isinstance(horizon, Real) and horizon == math.inf


def steps_of(problem: Problem) -> int:
    """Count the steps that differ from each other."""
    return 1 if is_stationary(problem) else int(problem.N)


def delta_of(problem: Problem) -> float:
    """Return the length δ of a step."""
    return float(problem.dt) if is_stationary(problem) else float(problem.T) / int(problem.N)
