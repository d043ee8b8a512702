"""Fitted value iteration and the grid solver on games that are not quadratic, against a mesh."""

import itertools
import time
from functools import cache
from typing import Any

import numpy as np

import mfgtorch as mfg
from experiments.runs import in_parallel, markdown, parser
from experiments.walkers import KINDS, Equilibrium, equilibrium
from mfgtorch.storage import write_csv

SEEDS, TOLERANCES, TEMPERATURE = range(10), (None, 0.0005), 0.2


@cache
def _exact(kind: str) -> Equilibrium:
    return equilibrium(KINDS[kind](), reach=7, cell=0.005)


def learn(task: tuple[str, float | None, int]) -> tuple[float, float, bool, float]:
    """The error, the run's own estimate of it, whether it converged, and its seconds."""
    kind, tolerance, seed = task
    settings, start = mfg.Settings(tolerance=tolerance, progress=False), time.process_time()
    entropy = mfg.ShannonEntropy(TEMPERATURE)
    result = mfg.solve(KINDS[kind](), entropy, settings=settings, seed=seed, solver="learner")
    seconds = time.process_time() - start
    return _exact(kind).error_of(result), result.error_estimate or np.inf, result.converged, seconds


def measure(kind: str, tolerance: float | None) -> dict[str, Any]:
    """One row of the table, over the seeds."""
    _exact(kind)  # before the workers fork
    runs = in_parallel(learn, [(kind, tolerance, seed) for seed in SEEDS])
    errors, estimates, converged, seconds = np.array(runs).T
    return {
        "game": kind,
        "tolerance": tolerance or "default",
        "mean action": f"{np.median(errors):.2%} / {errors.max():.2%}",
        "median estimate": f"{np.median(estimates):.2%}",
        "within the estimate": f"{(errors <= estimates).sum()}/{len(runs)}",
        "converged": f"{converged.sum():.0f}/{len(runs)}",
        "median seconds": float(np.median(seconds)),
    }


def on_grid(kind: str) -> dict[str, Any]:
    """The grid solver's row."""
    start, quiet = time.process_time(), mfg.Settings(progress=False)
    result = mfg.solve_on_grid(KINDS[kind](), mfg.ShannonEntropy(TEMPERATURE), settings=quiet)
    return {
        "game": kind,
        "seconds": time.process_time() - start,
        "mean action": f"{_exact(kind).error_of(result):.3%}",
        "estimate": f"{result.error_estimate:.3%}",
    }


def main() -> None:
    out = parser(__doc__).parse_args().out
    rows = list(itertools.starmap(measure, itertools.product(KINDS, TOLERANCES)))
    write_csv(out / "kinds.csv", rows)
    grids = [on_grid(kind) for kind in KINDS]
    write_csv(out / "kinds_on_grid.csv", grids)
    print(markdown(rows), markdown(grids), sep="\n")


if __name__ == "__main__":
    main()
