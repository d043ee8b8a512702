"""The grid solver beside the finite-difference package mfgsolver, on `crowd_aversion`."""

import json
import math
import subprocess
import time
from pathlib import Path
from typing import Any

import torch

import mfgtorch as mfg
from experiments.runs import markdown, parser
from mfgtorch.storage import write_csv
from mfgtorch.theory import circle

STEPS, EXTRAPOLATED = (50, 200, 500), (25, 50)


def theirs(python: Path) -> list[dict[str, Any]]:
    """Stopped with hindsight, at the first iteration that is within a tenth of its last error."""
    script = Path(__file__).with_name("finite_differences.py")
    done = subprocess.run([python, "-I", script], check=True, capture_output=True, text=True)
    rows = []
    for grid, marks in json.loads(done.stdout).items():
        error, seconds = next(mark for mark in marks if mark[0] <= 1.1 * marks[-1][0])
        rows.append({"method": f"mfgsolver, {grid} cells", "error": error, "seconds": seconds})
    return rows


def solved(steps: int) -> mfg.Result:
    """With the defaults, so it finds its own cells, stops itself and checks its answer."""
    return mfg.solve_on_grid(mfg.CrowdAversion(N=steps), settings=mfg.Settings(progress=False))


def ours(steps: int) -> dict[str, Any]:
    """One solve."""
    start = time.process_time()
    result = solved(steps)
    seconds, error = time.process_time() - start, result.metrics.action_error
    return {"method": f"solver=grid, N = {steps}", "error": error, "seconds": seconds}


@torch.no_grad()
def extrapolated(steps: int) -> dict[str, Any]:
    """Two solves, and Richardson's rule on their mean actions at the times that they share."""
    start = time.process_time()
    x = (torch.arange(400, dtype=torch.float64)[None, :, None] + 0.5) / 400
    coarse, fine = (
        torch.stack([r.policy(k * s, x, r.mean_field[k * s]).mean for s in range(steps)])
        for k, r in ((1, solved(steps)), (2, solved(2 * steps)))
    )
    seconds = time.process_time() - start
    exact, density = circle.mean_action(x.numpy()), circle.density(mfg.CrowdAversion(), x.numpy())
    wrong = (((2 * fine - coarse).numpy() - exact) ** 2 * density).mean()
    error = math.sqrt(wrong / (exact**2 * density).mean())
    method = f"solver=grid, N = {steps} and {2 * steps}, extrapolated"
    return {"method": method, "error": error, "seconds": seconds}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("python", type=Path, help="that of an environment with mfgsolver")
    options = arguments.parse_args()
    solved(2)  # imports are no part of the race
    rows = [*theirs(options.python), *map(ours, STEPS), *map(extrapolated, EXTRAPOLATED)]
    write_csv(options.out / "benchmark_grid.csv", rows)
    print(markdown(rows))


if __name__ == "__main__":
    main()
