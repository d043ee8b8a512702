"""The grid solver beside the finite-difference package mfgsolver, on `crowd_aversion`."""

import json
import subprocess
import time
from pathlib import Path
from typing import Any

import mfgtorch as mfg
from experiments.runs import markdown, parser
from mfgtorch.storage import write_csv

STEPS = (50, 200, 500)


def theirs(python: Path) -> list[dict[str, Any]]:
    """Stopped with hindsight, at the first iteration that is within a tenth of its last error."""
    script = Path(__file__).with_name("finite_differences.py")
    done = subprocess.run([python, "-I", script], check=True, capture_output=True, text=True)
    rows = []
    for grid, marks in json.loads(done.stdout).items():
        error, seconds = next(mark for mark in marks if mark[0] <= 1.1 * marks[-1][0])
        rows.append({"method": f"mfgsolver, {grid} cells", "error": error, "seconds": seconds})
    return rows


def ours(steps: int) -> dict[str, Any]:
    """With its defaults, so it finds its own cells, stops itself and checks its answer."""
    start = time.process_time()
    result = mfg.solve_on_grid(mfg.CrowdAversion(N=steps), settings=mfg.Settings(progress=False))
    seconds, error = time.process_time() - start, result.metrics.action_error
    return {"method": f"solver=grid, N = {steps}", "error": error, "seconds": seconds}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("python", type=Path, help="that of an environment with mfgsolver")
    options = arguments.parse_args()
    ours(2)  # imports are no part of the race
    rows = [*theirs(options.python), *map(ours, STEPS)]
    write_csv(options.out / "benchmark_grid.csv", rows)
    print(markdown(rows))


if __name__ == "__main__":
    main()
