"""Measure mfgtorch beside CMA-ES, PGPE, PPO, MFGLib, sequence-jacobian, NumPy and a network."""

from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmark import (
    baselines,
    derivatives,
    economy,
    evolution,
    finite,
    network,
    ppo,
    scaling,
    sizes,
    tabular,
    throughput,
    wide,
)
from experiments.paper.sheet import Sheet
from experiments.runs import in_parallel, markdown, parser, train
from mfgtorch.storage import write_atomically, write_csv

SEEDS, TUNING_SEEDS = range(10), range(100, 103)
_NO_ESTIMATES = "evaluate.exploitability=false"  # the peers make none


def _tuned(method: str, sampling: str) -> evolution.Peer:
    """The setting with the least median exploitability at the largest budget."""
    peers = evolution.grid(method, sampling)
    marks = in_parallel(evolution.race, [(peer, seed) for peer in peers for seed in TUNING_SEEDS])
    final = np.array(marks)[:, -1, 2].reshape(len(peers), -1)
    return peers[int(np.nanargmin(np.median(final, axis=1)))]


def _ours(seed: int) -> list[tuple[float, float, float]]:
    commands = (
        ["experiment=paper_budget", f"outer_iterations={k}", f"seed={seed}", _NO_ESTIMATES]
        for k in (8, 12, 16, 20)
    )
    return [(r.training_total, r.seconds, r.metric("exploitability")) for r in map(train, commands)]


def _race(out: Path) -> list[dict[str, Any]]:
    marks, settings = (
        {"mfgtorch": np.array(in_parallel(_ours, SEEDS))},
        {"mfgtorch": "experiment=paper_budget"},
    )
    for sampling, suffix in (("sobol", ""), ("importance", " + our sampler")):
        for method in ("CMA-ES", "PGPE"):
            peer = _tuned(method, sampling)
            marks[method + suffix] = np.array(
                in_parallel(evolution.race, [(peer, s) for s in SEEDS])
            )
            settings[method + suffix] = ", ".join(
                f"{k} {v}" for k, v in list(vars(peer).items())[2:] if v
            )
    sheet = Sheet(1, 2, 5.2)
    scales = {"all simulated paths": evolution.BUDGETS, "seconds": (0.05, 0.1, 0.2, 0.5, 1)}
    for column, (name, ticks) in enumerate(scales.items()):
        axes = sheet.next(f"Error against {name}", name, "exploitability", log=True)
        axes.set_xscale("log")
        axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
        axes.minorticks_off()
        for label, values in marks.items():
            shown = label if column else f"_{label}"  # one legend serves both panels
            sheet.band(shown, np.median(values[..., column], axis=0), values[..., 2], "o-")
    sheet.save(out / "benchmark")
    final = {label: np.median(values[:, -1], axis=0) for label, values in marks.items()}
    return [
        {
            "method": label,
            "settings": settings[label],
            "seconds": seconds,
            "median exploitability": gap,
        }
        | {"times mfgtorch's": gap / final["mfgtorch"][2]}
        for label, (_, seconds, gap) in final.items()
    ]


def _against_tables() -> list[dict[str, Any]]:
    rows = [row for grid in tabular.GRIDS for row in tabular.prior_descent(*grid)]
    for command in ("entropy=se", "experiment=paper_budget"):
        runs = [train([command, f"seed={seed}"]) for seed in SEEDS]
        error, seconds = np.median(
            [(run.metric("gain_error"), run.seconds) for run in runs], axis=0
        )
        rows.append({"method": f"mfgtorch, {command}", "gain error": error, "seconds": seconds})
    return rows


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("parts", nargs="*", help="the measurements to make (default: all)")
    options, text = arguments.parse_args(), ""
    out = options.out
    parts = {
        "network": lambda: network.race(out),
        "wide": lambda: wide.race(out),
        "growth": wide.growth,
        "scaling": scaling.scaling,
        "tenfold": sizes.tenfold,
        "overhead": sizes.overhead,
        "ppo": lambda: ppo.race(out),
        "race": lambda: _race(out),
        "tabular": _against_tables,
        "finite": lambda: finite.race(out),
        "baselines": baselines.race,
        "steady_state": lambda: economy.steady_states(out),
        "transition": lambda: economy.transitions(out),
        "jacobian": economy.jacobians,
        "calibration": economy.calibrations,
        "gradients": derivatives.gradients,
        "stability": derivatives.stability,
        "throughput": throughput.throughput,
        "start_up": throughput.start_up,
    }
    for name in set(options.parts) - set(parts):
        arguments.error(f"no part {name}; choose from {', '.join(parts)}")
    for name in options.parts or parts:
        rows = parts[name]()
        write_csv(out / f"benchmark_{name}.csv", rows)
        print(markdown(rows), flush=True)
        text += markdown(rows) + "\n"
    write_atomically(out / "benchmark.md", text.encode())


if __name__ == "__main__":
    main()
