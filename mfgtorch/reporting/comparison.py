"""Many runs side by side: a table, CSV files and a figure. It reads only the runs' files."""

import math
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from scipy.special import stdtrit

from mfgtorch.arrays import Array
from mfgtorch.errors import RunError
from mfgtorch.reporting.convergence import draw_convergence, read_history
from mfgtorch.reporting.plotting import LEARNED, finish, panels, save
from mfgtorch.storage import RunFolder, find_runs, read_result, write_csv
from mfgtorch.storage.changes import flatten
from mfgtorch.storage.ownership import is_drawn_by

_SHOWN = ("gain", "gain_error", "action_error", "variance_error", "exploitability", "value")
_NEVER_SWEPT = ("seed", "progress", "launcher", "search", "objective")


@dataclass(frozen=True)
class Run:
    """One run's settings and figures; `trouble` says why it has no figures."""

    name: str
    settings: dict[str, Any]
    overridden: list[str]
    figures: dict[str, float]
    converged: bool
    trouble: str | None
    history: Array  # as `read_history` gives it


Groups = dict[tuple[str, ...], list[Run]]


def _read(folder: RunFolder, root: Path) -> Run:
    config: dict[str, Any] = {}
    with suppress(RunError):
        config = folder.read_config()
    origin, trouble = config.pop("origin", {}), folder.trouble()
    saved = None if trouble else read_result(folder.result)
    choices = {group: name for group, name in origin.get("choices", {}).items() if name}
    keys = [word.partition("=")[0].lstrip("+~") for word in origin.get("overrides", [])]
    settings = flatten(saved.config if saved else config)
    return Run(
        str(folder.path.relative_to(root)),
        choices | {k: v for k, v in settings.items() if v is not None or k not in choices},
        keys,
        saved.figures if saved else {},
        bool(saved and saved.converged),
        trouble,
        np.zeros((0, 0)) if trouble else read_history(folder),
    )


def _label(run: Run, key: str) -> str:
    value = run.settings.get(key)
    return "" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)


def _swept(runs: list[Run]) -> list[str]:
    """Return the overridden keys that vary, then any others needed to tell unlike runs apart."""

    def count(members: list[Run], keys: list[str]) -> int:
        return len({tuple(_label(run, key) for key in keys) for run in members})

    def candidates(keys: list[str]) -> list[str]:
        return [key for key in dict.fromkeys(keys) if key not in _NEVER_SWEPT]

    overridden = candidates([key for run in runs for key in run.overridden])
    swept = [key for key in overridden if count([r for r in runs if r.settings], [key]) > 1]
    finished = [run for run in runs if not run.trouble]
    for key in candidates([key for run in finished for key in run.settings]):
        if count(finished, [*swept, key]) > count(finished, swept):
            swept.append(key)
    return swept


def _natural(labels: tuple[str, ...]) -> list[tuple[float, str]]:
    def number(label: str) -> float:
        with suppress(ValueError):
            return float(label)
        return math.inf

    return [(number(label), label) for label in labels]


def _values(runs: list[Run], name: str) -> list[float]:
    """Return one value for each seed: a repeated run is no new evidence."""
    by_seed = {run.settings.get("seed"): run.figures[name] for run in runs if name in run.figures}
    return list(by_seed.values())


def _interval(runs: list[Run], name: str) -> tuple[float | None, float | None]:
    """Return the mean over seeds, and the half-width of its 95% Student interval."""
    values = _values(runs, name)
    if len(values) < 2 or not np.isfinite(values).all():
        return (float(np.mean(values)) if values else None), None
    error = float(np.std(values, ddof=1)) / math.sqrt(len(values))
    return float(np.mean(values)), float(stdtrit(len(values) - 1, 0.975)) * error


def _counts(runs: list[Run]) -> dict[str, int]:
    failed, converged = sum(bool(r.trouble) for r in runs), sum(r.converged for r in runs)
    return {"runs": len(runs), "converged": converged, "failed": failed}


def compare(root: Path, out: Path) -> None:
    """Print the table for the runs under `root`, and write its files to `out`."""
    runs = [_read(folder, root) for folder in find_runs(root)]
    if not runs:
        raise RunError(f"no runs under {root}; give a sweep's folder, or a folder that holds runs")
    swept, unsorted = _swept(runs), defaultdict(list)
    for run in runs:
        unsorted[tuple(_label(run, key) for key in swept)].append(run)
    groups: Groups = {labels: unsorted[labels] for labels in sorted(unsorted, key=_natural)}
    names = list(dict.fromkeys(name for run in runs for name in run.figures))
    shown = [name for name in (*_SHOWN, "price_of_anarchy") if name in names]
    if "gain_error" in shown and "action_error" in shown:
        shown.remove("action_error")

    _check_replaceable(out)
    _write_files(groups, swept, names, out)
    _draw(groups, swept, shown or ["value"], out / "report.png")
    files = "report.csv, runs.csv and report.png"
    if histories := _histories(groups):
        draw_convergence(histories, ", ".join(swept), out / "curves.png")
        files = "report.csv, runs.csv, report.png and curves.png"
    _print(groups, swept, shown)
    for run in runs:
        if run.trouble:
            settings = " ".join(f"{key}={_label(run, key)}" for key in (*swept, "seed"))
            print(f"failed: {run.name} ({settings}): {run.trouble}")
    print(f"wrote {files} to {out}")


def _histories(groups: Groups) -> dict[str, list[Array]]:
    """Return one history for each seed, if some run's exploitability was measured in training."""
    histories = {}
    for labels, runs in groups.items():
        by_seed = {run.settings.get("seed"): run.history for run in runs if run.history.size}
        if by_seed:
            histories[", ".join(labels) or "all runs"] = list(by_seed.values())
    return histories


def _check_replaceable(out: Path) -> None:
    """Refuse to overwrite what is not an earlier report, which its columns tell."""
    summary, each, picture = out / "report.csv", out / "runs.csv", out / "report.png"
    reported = _has_columns(summary, "runs,converged,failed")
    own = {
        summary: reported,
        each: _has_columns(each, "seed,status,converged"),
        out / "curves.png": is_drawn_by(out / "curves.png"),
        # The first releases did not sign their pictures.
        picture: is_drawn_by(picture) or (reported and is_drawn_by(picture, "Matplotlib")),
    }
    for path, replaceable in own.items():
        if path.exists() and not replaceable:
            raise RunError(f"{path} is not an earlier report; move it, or give another --out")


def _has_columns(path: Path, columns: str) -> bool:
    with suppress(OSError), path.open(errors="replace") as file:
        return columns in file.readline()
    return False


def _write_files(groups: Groups, swept: list[str], names: list[str], out: Path) -> None:
    summary, each = [], []
    for labels, runs in groups.items():
        keys: dict[str, Any] = dict(zip(swept, labels, strict=True))
        row = keys | _counts(runs)
        for name in names:
            row[name], row[f"{name}_ci95"] = _interval(runs, name)
        summary.append(row)
        for run in runs:
            state = {"status": run.trouble or "finished", "converged": run.converged}
            each.append(
                {"run": run.name, **keys, "seed": _label(run, "seed"), **state, **run.figures}
            )
    write_csv(out / "report.csv", summary)
    write_csv(out / "runs.csv", each)


def _print(groups: Groups, swept: list[str], shown: list[str]) -> None:
    table = Table(
        *swept, "runs", "converged", "failed", *shown, box=box.SIMPLE_HEAD, show_edge=False
    )
    for labels, runs in groups.items():
        cells = [
            ("" if mean is None else f"{mean:.4g}") + ("" if half is None else f" ± {half:.2g}")
            for mean, half in (_interval(runs, name) for name in shown)
        ]
        table.add_row(*labels, *map(str, _counts(runs).values()), *cells)
    # A narrow console would cut digits off.
    Console(markup=False, highlight=False, emoji=False, width=10_000).print(table)


def _draw(groups: Groups, swept: list[str], shown: list[str], path: Path) -> None:
    columns = min(len(shown), 3)
    figure, grid = panels(math.ceil(len(shown) / columns), columns, 4.6, 3.8)
    figure.subplots_adjust(bottom=0.9 / figure.get_figheight(), hspace=0.55)
    ticks = [", ".join(labels) or "all runs" for labels in groups]
    for axes, name in zip(grid, shown, strict=False):
        for place, runs in enumerate(groups.values()):
            (mean, half), values = _interval(runs, name), _values(runs, name)
            axes.plot([place + 0.1] * len(values), values, ".", c="0.6")
            if mean is not None and math.isfinite(mean):
                axes.errorbar(place, mean, half, fmt="o", c=LEARNED, capsize=4)
        crowded = sum(map(len, ticks)) > 40
        style = {"rotation": 25 * crowded, "fontsize": 8 if crowded else 10, "parse_math": False}
        axes.set_xticks(range(len(ticks)), ticks, minor=False, **style)
        axes.set_xlim(-0.5, len(ticks) - 0.5)
        axes.yaxis.set_major_formatter("{x:g}")
        finish(
            axes, f"{name.replace('_', ' ')}: seeds, mean and 95% interval", ", ".join(swept), ""
        )
    for axes in grid[len(shown) :]:
        axes.set_visible(False)
    save(figure, path)
