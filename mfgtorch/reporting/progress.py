"""One progress bar while training, in a terminal or in a notebook."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import lightning as pl
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from mfgtorch.equilibrium import Solver
from mfgtorch.reporting.display import clock

_PAUSE = 0.25  # seconds between two redrawings


def in_notebook() -> bool:
    """Tell whether a Jupyter kernel is running this code."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


class _TerminalBar:
    def __init__(self, activity: str) -> None:
        columns = (TextColumn(activity), BarColumn(24), TextColumn("{task.description}"))
        options: Any = {"console": Console(stderr=True), "refresh_per_second": 1 / _PAUSE}
        self.bar = Progress(*columns, TimeElapsedColumn(), **options)
        self.task = self.bar.add_task("", total=None)
        self.bar.start()

    def update(self, text: str, done: int, total: int | None) -> None:
        self.bar.update(self.task, completed=done, total=total, description=text)

    def close(self) -> None:
        self.bar.stop()


class _NotebookBar:
    """One output that is rewritten. Rich's own would need ipywidgets."""

    def __init__(self, activity: str) -> None:
        from IPython.display import DisplayHandle

        self.activity, self.handle = activity, DisplayHandle()
        self.begun = self.drawn = time.monotonic()
        self.state: tuple[str, int, int | None] = ("", 0, None)
        self.handle.display(self._output(), raw=True)

    def update(self, text: str, done: int, total: int | None) -> None:
        self.state = text, done, total
        if time.monotonic() > self.drawn + _PAUSE:
            self._draw()

    def close(self) -> None:
        text, done, total = self.state
        self.state = text, done, total or done + 1  # or a stopped run's bar would keep moving
        self._draw()

    def _draw(self) -> None:
        self.drawn = time.monotonic()
        self.handle.update(self._output(), raw=True)

    def _output(self) -> dict[str, str]:
        text, done, total = self.state
        text = f"{text} ({time.monotonic() - self.begun:.0f} s)"
        bar = f'<progress value="{done}" max="{total}">' if total else "<progress>"
        return {
            "text/plain": f"{self.activity}: {text}",
            "text/html": f"{self.activity} {bar}</progress> {text}",
        }


@contextmanager
def progress_bar(activity: str, shown: bool) -> Iterator[Callable[[str, int, int | None], None]]:
    """Give the block a function that shows a text, and how much is done of any total."""
    if not shown:
        yield lambda text, done, total: None
        return
    bar = _bar_for(activity)
    try:
        yield bar.update
    finally:
        bar.close()


def _bar_for(activity: str) -> _NotebookBar | _TerminalBar:
    return _NotebookBar(activity) if in_notebook() else _TerminalBar(activity)


class ProgressBar(pl.Callback):
    """Shows the iterations that `solver` has done, and its own error estimate."""

    def __init__(self, solver: Solver) -> None:
        self.solver, self.text = solver, ""
        steps = f", {clock(solver.policy.layout)}" * solver.task.continuous
        self.bar = _bar_for(solver.activity + steps)

    def on_train_epoch_end(self, *_: Any) -> None:
        done, residual = self.solver.iterations, self.solver.readings().get("residual", math.nan)
        error = self.solver.error_estimate
        text = "" if math.isnan(residual) else f", residual {residual:.2%}"
        text = text if error is None else f", own estimate {error:.2%}"
        self.text = f"iteration {done}{text}"
        self.bar.update(self.text, done, self.solver.settings.outer_iterations)

    def on_train_end(self, *_: Any) -> None:
        self.bar.update(self.text, self.solver.iterations, self.solver.iterations)

    def close(self) -> None:
        self.bar.close()
