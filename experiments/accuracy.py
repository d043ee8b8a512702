"""The accuracy tables of the docs: errors over seeds, and the coverage of the error bars."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from experiments.runs import Run, markdown, over_seeds, parser
from mfgtorch.storage import write_csv

SECTIONS: dict[str, tuple[int, list[str]]] = {  # the number of seeds, and the commands
    "paper": (
        10,
        [
            "entropy=se",
            "lambda_se=3",
            "entropy=ee lambda_ce=0.5",
            "experiment=paper_budget",
            "entropy=ee lambda_ce=2",
            "optimizer=pathwise",
        ],
    ),
    "frontier": (3, [f"entropy=ee lambda_ce={value}" for value in (3, 5, 7, 10)]),
    "long": (2, ["model.N=50", "model.N=500 policy=smooth"]),
    "games": (
        3,
        [
            "model=systemic_risk",
            "model=systemic_risk model.rho=0.5",
            "model=price_impact",
            "model=flocking",
            "model=flocking model.d=10",
            "model=crowd_aversion",
        ],
    ),
    "coverage": (
        100,
        ["tolerance=0.01", "experiment=paper_budget", "entropy=ee lambda_ce=0.5 tolerance=0.01"],
    ),
    "long_coverage": (60, ["model.N=50 outer_iterations=12"]),
}
_ERRORS = ("gain", "variance", "action", "mean_flow", "density")


def errors(runs: Sequence[Run]) -> dict[str, Any]:
    """The median and the worst of each error over the seeds."""
    row: dict[str, Any] = {}
    for name in _ERRORS:
        values = [run.metric(f"{name}_error") for run in runs]
        known = np.isfinite(values).any()
        row[name] = f"{np.median(values):.2%} / {max(values):.2%}" if known else "-"
    return row | {
        "worst exploitability": max(run.metric("exploitability") for run in runs),
        "converged": f"{sum(run.result['converged'] for run in runs)}/{len(runs)}",
        "median trajectories": float(np.median([run.result["trajectories"] for run in runs])),
        "with pilots and populations": float(np.median([run.training_total for run in runs])),
        "longest seconds": max(run.seconds for run in runs),
    }


def coverage(runs: Sequence[Run]) -> dict[str, Any]:
    """How often the 95% intervals, and the error estimate, contain the truth."""
    row = {}
    for name in ("gain", "variance"):
        hits = []
        for result in (run.result for run in runs):
            bars = result["standard_errors"]
            miss = np.subtract(result["policy"][name], result["reference"]["discrete"][name])
            half = stdtrit(bars["degrees_of_freedom"], 0.975) * np.array(bars[name])
            hits.append(np.mean(np.abs(miss) <= half))
        row[f"{name} covered"] = f"{np.mean(hits):.1%}"
    worst = np.array([max(r.metric("gain_error"), r.metric("variance_error")) for r in runs])
    bounded = worst <= np.array([run.result["error_estimate"] or np.inf for run in runs])
    return row | {
        "all errors within the estimate": f"{bounded.mean():.0%}",
        "worst": f"{worst.max():.2%}",
    }


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("section", choices=SECTIONS)
    options = arguments.parse_args()
    seeds, commands = SECTIONS[options.section]
    summarise = coverage if options.section.endswith("coverage") else errors
    results = over_seeds(commands, range(seeds))
    rows = [{"command": f"`{command}`", **summarise(runs)} for command, runs in results.items()]
    write_csv(options.out / f"accuracy_{options.section}.csv", rows)
    print(markdown(rows))


if __name__ == "__main__":
    main()
