"""mfgsolver on `crowd_aversion`. It needs numpy<2, so this file imports nothing of the project.

It prints, for each grid, the error and the time after each iteration, as JSON.
"""

import contextlib
import io
import json
import math
import time
from typing import Any

import numpy as np
from mfgsolver.base import MfgBase

GRIDS = ((100, 20), (400, 20), (1600, 20))  # cells in space and in time
_HORIZON, _ITERATIONS = 0.2, 10


class Circle(MfgBase):  # type: ignore[misc]
    """The game with σ = 1, as a cost."""

    def M0_func(self, x: Any) -> Any:
        return np.exp(2 * np.sin(2 * math.pi * x))

    def UT_func(self, x: Any) -> Any:
        return -np.sin(2 * math.pi * x)

    def F1_func(self, m: Any) -> Any:
        return np.ones_like(m)

    def F2_func(self, m: Any) -> Any:
        sine = np.sin(2 * math.pi * self.xs)
        return np.log(m) - (2 * math.pi**2 + 2) * sine + 2 * math.pi**2 * (1 - sine**2)


def progress(cells: int, steps: int) -> list[tuple[float, float]]:
    """The mean action's relative error in L² under the equilibrium, and the seconds so far."""
    start = time.process_time()
    game, marks = Circle(nv=0.5, Nx=cells, Nt=steps, T=_HORIZON), []
    exact = 2 * math.pi * np.cos(2 * math.pi * game.xs)
    for _ in range(_ITERATIONS):
        with contextlib.redirect_stdout(io.StringIO()):
            game.solve(maxit=1)
        wrong = ((game.QL + game.QR + exact) ** 2).mean(0) @ game.M0
        marks.append((math.sqrt(wrong / (exact**2 @ game.M0)), time.process_time() - start))
    return marks


if __name__ == "__main__":
    print(json.dumps({f"{cells} × {steps}": progress(cells, steps) for cells, steps in GRIDS}))
