"""Runs of the product from its own configs, several at a time, reduced to plain numbers."""

import argparse
import gc
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch

import mfgtorch as mfg
from mfgtorch.config import compose
from mfgtorch.policies import GridPolicy
from mfgtorch.runs.description import build

Task = TypeVar("Task")
Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Run:
    """A run's `result.json`, its curves and its solve time."""

    result: dict[str, Any]
    curves: dict[str, list[Any]]
    seconds: float

    @property
    def diverged(self) -> bool:
        return self.result["status"] == "diverged"

    @property
    def training_total(self) -> int:
        """All the paths that training simulated: rewarded ones, pilots and populations."""
        return int(self.result["total_trajectories"] - self.result["evaluation_trajectories"])

    def metric(self, name: str) -> float:
        """A figure from `metrics`; infinite if the run has none."""
        value = self.result["metrics"][name]
        return float("inf") if value is None else value


def train(overrides: Sequence[str]) -> Run:
    """What `python train.py <overrides>` computes, without its folder."""
    job = build(compose([*overrides, "progress=false"]))
    start = time.perf_counter()
    try:
        result = mfg.solve(
            job.problem,
            job.entropy,
            policy=None if isinstance(job.policy, GridPolicy) else job.policy,
            optimizer=job.optimizer,
            mean_field=job.mean_field,
            settings=job.settings,
            evaluate=job.evaluate,
            seed=job.seed,
            goal=job.goal,
            solver=job.solver_setting,
            continuous=job.continuous,
        )
    except mfg.DivergenceError as error:
        result = error.result
    return Run(result.to_json(), result.curves, time.perf_counter() - start)


def in_parallel(function: Callable[[Task], Answer], tasks: Iterable[Task]) -> list[Answer]:
    """One process for each core. Forking, where it is safe, saves importing torch again."""
    torch.set_num_threads(1)
    gc.freeze()  # or each worker's collector keeps walking, and copying, all that was imported
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    with context.Pool(cores) as pool:
        return pool.map(function, tasks, chunksize=1)


def over_seeds(commands: Iterable[str], seeds: Sequence[int], *shared: str) -> dict[str, list[Run]]:
    """The runs of each command, whose overrides are separated by spaces."""
    distinct = list(dict.fromkeys(commands))
    runs = in_parallel(
        train, [[*c.split(), *shared, f"seed={seed}"] for c in distinct for seed in seeds]
    )
    return {c: runs[i * len(seeds) : (i + 1) * len(seeds)] for i, c in enumerate(distinct)}


def parser(description: str | None) -> argparse.ArgumentParser:
    """The arguments that all scripts share."""
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--out", type=Path, default=Path("outputs/experiments"), help="a folder")
    return arguments


def markdown(rows: Sequence[dict[str, Any]]) -> str:
    """Rows as a Markdown table, with three significant digits."""

    def line(cells: Iterable[Any]) -> str:
        shown = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
        return f"| {' | '.join(shown)} |\n"

    return line(rows[0]) + line("---" for _ in rows[0]) + "".join(line(r.values()) for r in rows)
