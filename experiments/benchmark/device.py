"""Default runs of the sampled solvers on one device. Run it once for each, on the same machine."""

from typing import Any

from experiments.runs import markdown, parser, train
from mfgtorch.storage import write_csv

COMMANDS = (
    "entropy=ee lambda_ce=0.5",
    "model=merton",
    "model=cucker_smale solver=learner",
    "model=flocking model.d=10",
    "model=quadcopters",
    "model=congestion",
)


def measure(command: str, device: str) -> dict[str, Any]:
    """One run, with its evaluation."""
    run = train([*command.split(), f"device={device}"])
    return {
        "command": command,
        "converged": run.result["converged"],
        "error_estimate": run.result["error_estimate"],
        "value": f"{run.metric('value'):.6g}",
        "seconds": run.seconds,
    }


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("device", help="such as cpu or cuda")
    options, rows = arguments.parse_args(), []
    measure(COMMANDS[0], options.device)  # the first run also starts the device
    for command in COMMANDS:
        rows.append(measure(command, options.device))
        write_csv(options.out / f"benchmark_{options.device}.csv", rows)
    print(markdown(rows))


if __name__ == "__main__":
    main()
