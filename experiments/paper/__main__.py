"""Regenerate the paper's study: figures, the data behind them, and a table of claims."""

import numpy as np

from experiments.paper import figures
from experiments.paper.claims import claims
from experiments.paper.measures import metric
from experiments.paper.plan import Plan
from experiments.runs import markdown, over_seeds, parser
from mfgtorch.storage import write_atomically, write_csv


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--quick", action="store_true", help="two seeds and short runs")
    options = arguments.parse_args()
    plan, out = Plan(options.quick), options.out
    print(f"running {len(set(plan.commands()))} settings on {len(plan.seeds)} seeds", flush=True)
    shared = ["evaluate.exploitability=false", "particles=512"] * plan.quick
    found = over_seeds(plan.commands(), plan.seeds, *shared)

    figures.shannon(plan, found, 1, out / "figure1")
    figures.shannon(plan, found, 3, out / "figure2")
    figures.temperatures(plan, found, out / "figure3")
    figures.ablation(plan, found, out / "ablation")
    figures.enhanced(plan, found, out / "enhanced")
    figures.time_step(plan, found, out / "time_step")
    names = ("gain_error", "variance_error", "exploitability")
    write_csv(
        out / "runs.csv",
        [
            {"command": command, "seed": seed}
            | {key: run.result[key] for key in ("status", "converged", "steps", "trajectories")}
            | {"total_trajectories": run.training_total}
            | run.result["metrics"]
            for command, runs in found.items()
            for seed, run in zip(plan.seeds, runs, strict=True)
        ],
    )
    stages = [
        {"stage": stage, "diverged": sum(run.diverged for run in found[command])}
        | {f"median {name}": float(np.median(metric(found[command], name))) for name in names}
        for stage, command in plan.ablation().items()
    ]
    table = claims(plan, found)
    write_csv(out / "claims.csv", table)
    note = "A quick run: too short to judge the claims.\n\n" if plan.quick else ""
    text = f"{note}{markdown(table)}\n{markdown(stages)}"
    write_atomically(out / "claims.md", text.encode())
    print(f"{text}\nwrote figures, their data and claims.md to {out}")


if __name__ == "__main__":
    main()
