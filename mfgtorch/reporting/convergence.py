"""Exploitability against iterations, trajectories and seconds, from the runs' histories."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from mfgtorch.arrays import Array
from mfgtorch.errors import RunError
from mfgtorch.reporting.plotting import finish, panels, save
from mfgtorch.storage import RunFolder
from mfgtorch.storage.folder import HISTORY_COLUMNS

_COSTS = ("outer iterations", "trajectories", "seconds")
_POINTS = 200  # of a curve whose seeds were measured at different costs
_DEPTH = 1e-12  # below the largest exploitability, at which one of 0 is drawn
_STYLES = ("-", "--", ":", "-.")


def read_history(folder: RunFolder) -> Array:
    """Return the `HISTORY_COLUMNS` [4, n] of the iterations whose exploitability is known."""
    rows = []
    if folder.has_own_history():
        try:
            with folder.history.open(encoding="utf-8", newline="") as file:
                for row in csv.DictReader(file):
                    rows.append([float(row[name] or "nan") for name in HISTORY_COLUMNS])
        except (OSError, ValueError) as error:
            raise RunError(f"cannot read {folder.history}: {error}") from None
    table = np.array(rows).reshape(-1, len(HISTORY_COLUMNS)).T
    return table[:, np.isfinite(table[-1])]


def draw_convergence(histories: Mapping[str, Sequence[Array]], title: str, path: Path) -> None:
    """Draw for each label the median over its seeds' `histories`, within their range."""
    figure, grid = panels(1, len(_COSTS), 4.6, 3.8)
    largest = max(each[-1].max() for seeds in histories.values() for each in seeds)
    floor = _DEPTH * (largest or 1.0)
    for row, (axes, cost) in enumerate(zip(grid, _COSTS, strict=True)):
        axes.set(xscale="log", yscale="log")
        for index, (label, seeds) in enumerate(histories.items()):
            curves = [(each[row], each[-1].clip(floor)) for each in seeds if each[row].min() > 0]
            if curves:
                _draw_band(axes, curves, index, "" if row else label)
        finish(axes, "exploitability: median and range over seeds", cost, "")
    if legend := grid[0].get_legend():
        legend.set_title(title)
        legend.get_title().set(fontsize=8, parse_math=False)
    save(figure, path)


def _draw_band(axes: Axes, curves: Sequence[tuple[Array, Array]], index: int, label: str) -> None:
    """Interpolate on logarithmic scales. A run that has ended keeps its last value."""
    costs = np.unique(np.concatenate([cost for cost, _ in curves]))
    if len(costs) > max(_POINTS, *(len(cost) for cost, _ in curves)):
        costs = np.geomspace(costs[0], costs[-1], _POINTS)
    costs = costs[costs >= max(cost[0] for cost, _ in curves)]
    table = np.exp([np.interp(np.log(costs), np.log(cost), np.log(y)) for cost, y in curves])
    colour = f"C{index}"
    style = _STYLES[index // 10 % len(_STYLES)] + "o" * (len(costs) == 1)
    axes.plot(costs, np.median(table, 0), style, color=colour, label=label)
    axes.fill_between(costs, table.min(0), table.max(0), color=colour, alpha=0.25, lw=0)
