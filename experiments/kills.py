"""Kill real runs at random moments, resume them, and count those that end bit-identical."""

import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

from experiments.runs import in_parallel, markdown, parser
from mfgtorch.storage import write_csv

_TRAIN = [sys.executable, str(Path(__file__).parent.parent / "train.py")]
_SIGNALS = (signal.SIGKILL, signal.SIGTERM, signal.SIGINT)
_COMMANDS = (
    "entropy=ee",
    "mean_field=damped optimizer=pathwise",
    "mean_field=fictitious_play optimizer/step=adam",
    "experiment=paper_literal optimizer.step.rate=1e-6 inner_steps=4",
)
_LONGEST_WAIT = 1.5  # seconds of training before a kill


def points(folder: Path) -> list[tuple[str, int, float]]:
    """Every TensorBoard point as written, with no purging by the reader."""
    return [
        (value.tag, event.step, value.simple_value)
        for path in sorted(folder.glob("events.out.tfevents.*"))
        for event in LegacyEventFileLoader(str(path)).Load()
        for value in event.summary.value
    ]


def _kill(arguments: list[str], folder: Path, number: signal.Signals, delay: float) -> bool:
    """Signal the run `delay` seconds after it opens its event file; whether that stopped it."""
    earlier = set(folder.glob("events.*"))
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
        while run.poll() is None and not set(folder.glob("events.*")) - earlier:
            time.sleep(0.005)
        time.sleep(delay)
        run.send_signal(number)
    return run.returncode in (-number, 128 + number)


def trial(task: tuple[int, int]) -> dict[str, object]:
    """One run that is killed again and again, beside one that is left alone."""
    index, kills = task
    rng, root = np.random.default_rng(index), Path(tempfile.mkdtemp())
    start = [*_TRAIN, *_COMMANDS[index].split(), f"outer_iterations={40 * kills}"]
    if "literal" not in _COMMANDS[index]:
        start.append("optimizer.max_paths=1024")
    whole, cut, landed = root / "whole", root / "cut", 0
    subprocess.run([*start, f"hydra.run.dir={whole}"], check=True, capture_output=True)
    resume = [*_TRAIN, f"resume={cut}"]
    for attempt in range(kills):
        arguments = resume if attempt else [*start, f"hydra.run.dir={cut}"]
        landed += _kill(arguments, cut, _SIGNALS[attempt % 3], rng.uniform(0, _LONGEST_WAIT))
    subprocess.run(resume, check=True, capture_output=True)
    row = {
        "command": f"`{_COMMANDS[index]}`",
        "kills": landed,
        "same result.json": len({(f / "result.json").read_bytes() for f in (whole, cut)}) == 1,
        "same TensorBoard points": points(whole) == points(cut),
    }
    shutil.rmtree(root)
    return row


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--kills", type=int, default=50)
    options, count = arguments.parse_args(), len(_COMMANDS)
    rows = in_parallel(trial, [(i, len(range(i, options.kills, count))) for i in range(count)])
    write_csv(options.out / "kills.csv", rows)
    print(markdown(rows))


if __name__ == "__main__":
    main()
