"""What networks of mixed quality say of themselves, on games with 3 to 50 coordinates."""

import math
from typing import Any

import numpy as np

import mfgtorch as mfg
from experiments.planted import Planted, Shaken
from experiments.runs import in_parallel, markdown, parser
from mfgtorch.storage import write_csv

SIZES = ((3, 2), (6, 3), (12, 4), (25, 5), (50, 6))  # of the state and the action
KINDS: dict[str, tuple[type[Planted], dict[str, Any], float]] = {
    "with entropy": (Planted, {}, 0.1),
    "strong herding": (Planted, {"herding": 0.8}, 0.0),
    "bounded actions": (Planted, {"bound": 0.8}, 0.0),
    "common noise": (Shaken, {"N": 3}, 0.0),
}
METHODS: dict[str, tuple[dict[str, int], int]] = {
    "width 2, 100 steps": ({"width": 2, "depth": 1}, 1),
    "100 steps": ({}, 1),
    "400 steps": ({}, 4),
}


def measure(task: tuple[int, str, tuple[int, int], str]) -> dict[str, Any]:
    """Each run has a game and a seed of its own."""
    number, kind, (d, k), method = task
    (cls, keys, temperature), (sizes, iterations) = KINDS[kind], METHODS[method]
    game = cls(**{"d": d, "k": k, "draw": 100 + number, "N": 4} | keys)
    result = mfg.solve(
        game,
        mfg.ShannonEntropy(temperature),
        policy=mfg.NeuralPolicy(**sizes),  # type: ignore[arg-type]
        settings=mfg.Settings(iterations, progress=False),
        seed=number,
    )
    row = {"kind": kind, "d": d, "method": method, "error": game.error_of(result.policy)}
    row |= {"estimate": result.error_estimate or math.inf, "converged": result.converged}
    print(row, flush=True)
    return row


def summary(name: str, runs: list[dict[str, Any]]) -> dict[str, Any]:
    errors, estimates, converged = (
        np.array([run[key] for run in runs]) for key in ("error", "estimate", "converged")
    )
    return {
        "runs": name,
        "median error": f"{np.median(errors):.1%}",
        "converged": f"{converged.sum()} of {len(runs)}",
        "worst of those": f"{errors[converged].max():.1%}" if converged.any() else "",
        "error within the estimate": f"{(errors <= estimates).sum()} of {len(runs)}",
        "median estimate / error": float(np.median(estimates / errors)),
    }


def main() -> None:
    out = parser(__doc__).parse_args().out
    tasks = [(kind, size, method) for size in SIZES for kind in KINDS for method in METHODS]
    runs = in_parallel(measure, [(number, *task) for number, task in enumerate(tasks)])
    write_csv(out / "wide_honesty.csv", runs)
    groups = {name: [r for r in runs if name in r.values()] for name in (*METHODS, *KINDS)}
    print(markdown([summary(name, group) for name, group in (groups | {"all": runs}).items()]))


if __name__ == "__main__":
    main()
