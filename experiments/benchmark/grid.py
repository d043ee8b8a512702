"""`continuous=true` beside the finite-difference package mfgsolver, on `crowd_aversion`."""

import json
import statistics
import subprocess
import time
from pathlib import Path
from typing import Any

import mfgtorch as mfg
from experiments.runs import markdown, parser
from mfgtorch.storage import write_csv

# The game's own N, and the tolerance. The last is the default.
CALLS = ((4, 0.05), (6, 0.05), (10, None))
REPEATS = 5  # of both sides in turn, since the machine's speed drifts


def theirs(python: Path) -> list[dict[str, Any]]:
    """Stopped with hindsight, at the first iteration that is within a tenth of its last error."""
    script = Path(__file__).with_name("finite_differences.py")
    done = subprocess.run([python, "-I", script], check=True, capture_output=True, text=True)
    rows = []
    for grid, marks in json.loads(done.stdout).items():
        error, seconds = next(mark for mark in marks if mark[0] <= 1.1 * marks[-1][0])
        rows.append({"method": f"mfgsolver, {grid} cells", "error": error, "seconds": seconds})
    return rows


def ours(steps: int, tolerance: float | None) -> dict[str, Any]:
    """The whole public call, which finds its own cells, stops itself and checks its answer."""
    start, settings = time.process_time(), mfg.Settings(tolerance=tolerance, progress=False)
    result = mfg.solve(mfg.CrowdAversion(N=steps), settings=settings, continuous=True)
    seconds, limit = time.process_time() - start, result.extrapolation
    assert result.converged and limit
    method = f"mfgtorch, N = {steps} to {limit.steps[-1]}, tolerance={tolerance}"
    return {"method": method, "error": result.metrics.action_error, "seconds": seconds}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("python", type=Path, help="that of an environment with mfgsolver")
    options = arguments.parse_args()
    ours(*CALLS[0])  # imports are no part of the race
    races = [[*theirs(options.python), *(ours(*call) for call in CALLS)] for _ in range(REPEATS)]
    rows = [
        same[0] | {"seconds": statistics.median(row["seconds"] for row in same)}
        for same in zip(*races, strict=True)
    ]
    write_csv(options.out / "benchmark_grid.csv", rows)
    print(markdown(rows))


if __name__ == "__main__":
    main()
