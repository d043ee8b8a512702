"""Runs the command line in real processes.

Importing torch takes seconds, so most processes are forked from a server that has done it.
"""

import gc
import json
import multiprocessing
import os
import sys
import tempfile
import time
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

ROOT = Path(__file__).parent.parent
SHORT = ("outer_iterations=4", "optimizer.paths=32", "optimizer.max_paths=32", "particles=64")
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    ["mfgtorch.runs.runner", "mfgtorch.runs.description", "mfgtorch.cli.main"]
)


def _enter(folder, arguments, log, before):
    gc.freeze()
    os.chdir(folder)
    descriptor = os.open(log, os.O_WRONLY | os.O_APPEND)
    os.dup2(descriptor, 1)
    os.dup2(descriptor, 2)
    sys.argv = ["train.py", *map(str, arguments)]
    if before:
        before()
    from mfgtorch.cli.main import main

    main()


@dataclass
class Finished:
    code: int
    output: str


class Running:
    def __init__(self, folder, *arguments, before=None):
        descriptor, self.log = tempfile.mkstemp()
        os.close(descriptor)
        self.process = _CONTEXT.Process(target=_enter, args=(folder, arguments, self.log, before))
        self.process.start()

    def until(self, condition):
        while not condition():
            assert self.process.is_alive(), Path(self.log).read_text()
            time.sleep(0.002)
        return self

    def signal(self, number):
        os.kill(self.process.pid, number)
        return self

    def wait(self):
        self.process.join(300)
        self.process.kill()
        output = Path(self.log).read_text()
        Path(self.log).unlink()
        return Finished(self.process.exitcode, output)


def command(folder, *arguments, code=0, before=None):
    """The output of `python train.py <arguments>` in `folder`, which must exit with `code`."""
    finished = Running(folder, *arguments, before=before).wait()
    assert finished.code == code, finished.output
    return finished.output


def result(folder):
    def refuse(token):
        raise AssertionError(f"{token} is not strict JSON")

    return json.loads((folder / "result.json").read_text(), parse_constant=refuse)


def events(folder):
    """Every point of every tag as written, with no purging by the reader."""
    points = defaultdict(list)
    for path in sorted(folder.glob("events.out.tfevents.*")):
        for event in LegacyEventFileLoader(str(path)).Load():
            for value in event.summary.value:
                points[value.tag].append((event.step, value.simple_value))
    return dict(points)
