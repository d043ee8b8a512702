"""A figure that records every line that it draws, to save as CSV beside it."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfgtorch.reporting.plotting import finish, panels, save
from mfgtorch.storage import write_csv


class Sheet:
    """Panels of medians over seeds, with bands from the 10th to the 90th percentile."""

    def __init__(self, rows: int, columns: int, width: float = 4.4) -> None:
        self.figure, self.grid = panels(rows, columns, width)
        self.rows: list[dict[str, Any]] = []
        self.panel = -1
        self.labels: list[tuple[str, str, str]] = []

    def next(self, title: str, x: str, y: str, log: bool = False) -> Any:
        """Go on to the next panel, and return its axes."""
        self.panel += 1
        self.labels.append((title, x, y))
        if log:
            self.grid[self.panel].set_yscale("log")
        return self.grid[self.panel]

    def band(
        self, label: str, x: ArrayLike, samples: ArrayLike, style: str = "-", **look: Any
    ) -> None:
        """Draw `samples` [seeds, len(x)]. Infinite values, from diverged runs, leave gaps."""
        values = np.atleast_2d(np.asarray(samples, dtype=float))
        finite = np.nan_to_num(values, nan=1e300, posinf=1e300)
        quantiles = np.quantile(finite, [0.1, 0.5, 0.9], axis=0)
        low, middle, high = np.where(quantiles > 1e200, np.nan, quantiles)
        axes = self.grid[self.panel]
        (line,) = axes.plot(x, middle, style, label=label, ms=4, **look)
        if len(values) > 1:
            axes.fill_between(np.asarray(x), low, high, color=line.get_color(), alpha=0.2, lw=0)
        for position, column, *summary in zip(
            np.asarray(x), values.T, low, middle, high, strict=True
        ):
            row = {"panel": self.labels[-1][0], "line": label.lstrip("_"), "x": position}
            row |= dict(zip(("p10", "median", "p90"), summary, strict=True))
            self.rows.append(row | {f"seed{i}": v for i, v in enumerate(column) if len(column) > 1})

    def save(self, stem: Path) -> None:
        """Write `stem`.png and `stem`.csv."""
        for axes, labels in zip(self.grid, self.labels, strict=True):
            finish(axes, *labels)
        save(self.figure, stem.with_suffix(".png"))
        write_csv(stem.with_suffix(".csv"), self.rows)
