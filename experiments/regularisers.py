"""The paper's experiment under a temperature that falls, and under a relative entropy."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

import mfgtorch as mfg
from experiments.paper.sheet import Sheet
from experiments.runs import in_parallel, markdown, parser
from mfgtorch.arrays import Array

GAME = mfg.LinearQuadratic()
SEEDS = range(10)
_PRIOR_SD = 0.5
_QUIET = mfg.Settings(progress=False)


@dataclass(frozen=True)
class Falling(mfg.Regulariser):
    """Shannon's entropy, at a temperature that would reach a fifth of its `first` at the end."""

    first: float = 1.0

    def temperature(self, t: Tensor) -> Tensor:
        return self.first * (1 - 0.8 * t / GAME.T)


# Each with its temperatures, and the cost of a squared action that its prior amounts to.
_TIMES = np.arange(GAME.N) / GAME.N
CASES = {
    "Shannon": (mfg.ShannonEntropy(1.0), np.ones(GAME.N), 0.0),
    "falling": (Falling(), 1 - 0.8 * _TIMES, 0.0),
    "relative": (
        mfg.RelativeEntropy(1.0, torch.distributions.Normal(0.0, _PRIOR_SD)),
        np.ones(GAME.N),
        1 / _PRIOR_SD**2,
    ),
}


def exact(name: str) -> Array:
    """Return the gains and the variances [2, N], by Riccati's recursion for V = -η (x - m)² / 2."""
    _, temperatures, cost = CASES[name]
    delta = GAME.T / GAME.N
    push = GAME.B * delta
    keep = 1 - GAME.A * delta
    eta = GAME.Q_bar
    rows = []
    for temperature in temperatures[::-1]:
        curvature = cost + eta * GAME.D**2
        gain = eta * keep * push / (delta * curvature + eta * push**2)
        rows.append((gain, temperature / curvature))
        eta = delta * GAME.Q + eta * keep * (keep - push * gain)
    return np.array(rows[::-1]).T


def learned(task: tuple[str, int]) -> Array:
    """Return the same from policy gradient. The gain varies under a prior, so each step has one."""
    name, seed = task
    result = mfg.solve(GAME, CASES[name][0], policy=mfg.LinearPolicy(), settings=_QUIET, seed=seed)
    return np.stack([np.asarray(result.gain), result.variance])


def annealed(task: tuple[float, int]) -> Array:
    """Return the exploitability at λ = 1 in each iteration, from a `factor` times that."""
    factor, seed = task
    settings = mfg.Settings(outer_iterations=30, progress=False)
    callback = mfg.Annealing(factor, iterations=10)
    result = mfg.solve(GAME, settings=settings, callbacks=callback, seed=seed)
    return result.history["exploitability"].to_numpy()


def main() -> None:
    out = parser(__doc__).parse_args().out
    tables = {name: np.array(in_parallel(learned, [(name, s) for s in SEEDS])) for name in CASES}
    sheet = Sheet(1, 3)
    for row, quantity in enumerate(("gain", "variance")):
        axes = sheet.next(f"Learned {quantity} (dots) and exact (lines)", "step", quantity)
        axes.set_xticks(range(GAME.N))
        for index, (name, table) in enumerate(tables.items()):
            sheet.band(name, range(GAME.N), table[:, row], "o", color=f"C{index}")
            sheet.band(f"_{name}, exact", range(GAME.N), exact(name)[row], color=f"C{index}")
    sheet.next("Annealing to λ = 1", "outer iteration", "exploitability", log=True)
    for factor in (1.0, 10.0):
        curves = np.array(in_parallel(annealed, [(factor, seed) for seed in SEEDS]))
        sheet.band(f"from λ = {factor:g}", 1 + np.arange(curves.shape[1]), curves)
    sheet.save(out / "regularisers")

    rows = []
    for name, table in tables.items():
        gain, variance = np.abs(table / exact(name) - 1).max((0, 2))
        rows.append(
            {"regulariser": name, "worst gain error": gain, "worst variance error": variance}
        )
    print(markdown(rows))


if __name__ == "__main__":
    main()
