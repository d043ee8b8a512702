"""One progress bar while training, and a short table afterwards."""

import math
from typing import Any

import lightning as pl
import numpy as np
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from mfgtorch.evaluation.deviation import Interval
from mfgtorch.policies import AutoPolicy
from mfgtorch.reporting.result import Result
from mfgtorch.training.learner import Learner

_ROWS = 5  # steps of one schedule in the table


class ProgressBar(pl.Callback):
    """Outer iterations done, and the learner's own error estimate."""

    def __init__(self, learner: Learner) -> None:
        self.learner = learner
        columns = (TextColumn("learning"), BarColumn(24), TextColumn("{task.description}"))
        self.bar = Progress(
            *columns, TimeElapsedColumn(), console=Console(stderr=True), refresh_per_second=4
        )
        self.task = self.bar.add_task("", total=learner.settings.outer_iterations)

    def on_train_start(self, *_: Any) -> None:
        self.bar.start()

    def on_train_epoch_end(self, *_: Any) -> None:
        done, answer = self.learner.iterations, self.learner.assessment
        error = "" if answer is None or answer.error is None else f", error ≲ {answer.error:.2%}"
        if not error and (residual := self.learner.readings().get("residual")) is not None:
            error = f", residual {residual:.2%}"
        self.bar.update(self.task, completed=done, description=f"iteration {done}{error}")

    def on_train_end(self, *_: Any) -> None:
        self.bar.update(self.task, total=self.learner.iterations)

    def close(self) -> None:
        if self.bar.live.is_started:
            self.bar.stop()


def _first(values: Any, step: int) -> float | None:
    """The first coordinate at `step` of a schedule, or the constant."""
    if values is None:
        return None
    return float(values if np.ndim(values) == 0 else np.ravel(values[step])[0])


def _cell(value: float | None, digits: int = 6) -> str:
    return "" if value is None else f"{value:.{digits}g}"


def _interval(found: Interval) -> str:
    return f"{found.estimate:.3g} (95% interval {found.low:.3g} to {found.high:.3g})"


def show(result: Result) -> None:
    """Learned against reference values, the verdict and the run's folder."""
    references = {"discrete": result.discrete, "continuous": result.continuous}
    known = {name: solution for name, solution in references.items() if solution}
    table = Table("", "learned", "std. error", *known, box=box.SIMPLE_HEAD, show_edge=False)
    steps = np.unique(np.linspace(0, len(result.variance) - 1, _ROWS).round().astype(int))
    for name in ("gain", "variance"):
        values = getattr(result.learned, name)
        for step in [] if values is None else steps if np.ndim(values) else [0]:
            table.add_row(
                f"{name}[{step}]" if np.ndim(values) else name,
                _cell(_first(values, step)),
                _cell(_first(getattr(result.standard_errors, name, None), step), 2),
                *(_cell(_first(getattr(solution, name), step)) for solution in known.values()),
            )
    metrics = result.metrics
    table.add_row("value", _cell(metrics.value), "", *(_cell(s.value) for s in known.values()))
    console = Console(highlight=False, markup=False, emoji=False)
    console.print(table)

    names = ("gain", "variance", "action" if metrics.gain_error is None else "", "density")
    errors = {name: getattr(metrics, f"{name}_error", None) for name in names}
    found = ", ".join(f"{name} {error:.2%}" for name, error in errors.items() if error is not None)
    lines = [f"error against the {next(iter(known))} equilibrium: {found}"] if found else []
    if isinstance(result.policy, AutoPolicy):
        lines.insert(0, "the gains are the policy's best linear fit, and the variances its means")
    if metrics.exploitability is not None:
        exact = metrics.exploitability
        lines.append(f"exploitability: {'unbounded' if exact == math.inf else f'{exact:.3g}'}")
    if result.exploitability_lower_bound:
        lines.append(f"exploitability, lower bound: {_interval(result.exploitability_lower_bound)}")
    lines += [f"gain from deviating among {n}: {_interval(g)}" for n, g in result.players.items()]
    lines += [verdict(result), f"run folder: {result.run_dir}"]
    console.print("\n".join(lines), soft_wrap=True)


def verdict(result: Result) -> str:
    """One line on whether to trust the run."""
    own = "unavailable" if result.error_estimate is None else f"{result.error_estimate:.2%}"
    effort = f"{result.outer_iterations} outer iterations, {result.trajectories:,} trajectories"
    if result.converged:
        return f"converged: own error estimate {own} ({effort})"
    remedy = f"raise {result.stopped_by} to go on"
    if result.stopped_by == "tolerance":
        remedy = "see the warning above"
    elif result.stopped_by == "capacity":
        remedy = "the learner has no finer level, so more training would not help"
    return f"NOT converged: own error estimate {own} ({effort}); {remedy}"
