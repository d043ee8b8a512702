"""The picture that `plot` returns: curves along the first coordinate, or maps of the plane."""

from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from mfgtorch.arrays import Array, spaced_steps
from mfgtorch.reporting.plotting import finish, panels, widen
from mfgtorch.reporting.rulers import Ruler
from mfgtorch.reporting.sections import Along, Sections

_CURVES, _MAPS = 5, 3  # how many times are drawn
_MOST_LEVELS = 4  # of a second coordinate, that get a row each
_TAIL = 1e-3  # of a crowd, beyond which nothing is drawn
_DENSITY, _VALUE, _EXPLORATION = "Density", "Value", "Exploration (standard deviation)"


def answer_figure(parts: Mapping[str, Sections]) -> Figure:
    """Give each population rows of its own, in the first scenario of any common noise."""
    rows = [(name, each, row) for name, each in parts.items() for row in _rows(each)]
    columns = max(len(_tables(each, 0, (0,))) for each in parts.values())
    figure, grid = panels(len(rows), columns, 4.0, 3.2)
    for number, (name, sections, row) in enumerate(rows):
        line = grid[number * columns : (number + 1) * columns]
        notes = [name, "in one scenario" * (len(sections.flow[0].mean) > 1)]
        (_maps if _is_plane(sections) else _curves)(line, sections, row, notes)
        for axes in line:
            axes.set_visible(axes.has_data() or bool(axes.texts))
    return figure


def _is_plane(sections: Sections) -> bool:
    return len(sections.rulers) == 2 and not any(ruler.levels for ruler in sections.rulers)


def _rows(sections: Sections) -> list[int | None]:
    """List the steps that have a row of maps, or else the levels that have a row of curves."""
    if _is_plane(sections):
        return list(spaced_steps(len(sections.flow) - 2, _MAPS))
    levels = len(sections.rulers[1].levels) if len(sections.rulers) == 2 else 0
    return [*range(levels)] if 1 < levels <= _MOST_LEVELS else [None]


def _tables(sections: Sections, step: int, along: Along) -> dict[str, Array]:
    """Return what is drawn, by its title. That is the first two actions at most."""
    mean, sd = (part[0] for part in sections.laws(step, along))
    names = ["Mean action"] if mean.shape[-1] == 1 else ["Mean action u0", "Mean action u1"]
    tables = {_DENSITY: sections.density(step, along)[0]}
    tables |= {name: mean[..., index] for index, name in enumerate(names)}
    tables[_VALUE] = sections.value(step, along)[0]
    return tables | ({_EXPLORATION: sd[..., 0]} if sections.exploring else {})


def _title(*parts: str) -> str:
    return ", ".join(filter(None, parts))


def _scale(axes: Axes, letter: str, ruler: Ruler) -> None:
    """Give a positive coordinate a logarithmic axis, with a few plain labels."""
    if ruler.logarithmic:
        axes.set(**{f"{letter}scale": "log"})
        axis, decades = getattr(axes, f"{letter}axis"), (ruler.high - ruler.low) / np.log(10)
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 2.5 else (1,)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")


def _curves(line: list[Axes], sections: Sections, level: int | None, notes: list[str]) -> None:
    ruler, steps = sections.rulers[0], spaced_steps(len(sections.flow) - 1, _CURVES)
    for step in steps:
        tables = _tables(sections, step, (0,) if level is None else (0, 1))
        tables = tables if level is None else {name: t[:, level] for name, t in tables.items()}
        below = np.cumsum(tables[_DENSITY] * ruler.widths)
        above = below[-1] - np.r_[0, below[:-1]]
        seen = (np.minimum(below, above) >= _TAIL * below[-1]) | ruler.periodic
        colour = colormaps["viridis"](0.85 * step / steps[-1])
        for axes, (name, table) in zip(line, tables.items(), strict=False):
            shown = seen | (name == _DENSITY)  # far from the crowd the rest is only a guess
            label = f"t = {sections.times[step]:.3g}" if name == _DENSITY else None
            style = "o" if ruler.levels or shown.sum() == 1 else "-"
            axes.plot(ruler.points[shown], table[shown], style, c=colour, label=label)
    if level is not None:
        notes = [*notes, f"x1 = {sections.rulers[1].points[level]:.3g}"]
    for axes, name in zip(line, tables, strict=False):
        _scale(axes, "x", ruler)
        if name == _DENSITY:
            axes.set_ylim(bottom=0)
        widen(axes)
        title = _title(name, *notes) if name == _DENSITY else name
        finish(axes, title, "x0" if len(sections.rulers) > 1 else "state", "")


def _maps(line: list[Axes], sections: Sections, step: int | None, notes: list[str]) -> None:
    assert step is not None
    tables, (across, up) = _tables(sections, step, (0, 1)), sections.rulers
    faint = tables[_DENSITY] < _TAIL * tables[_DENSITY].max()
    for axes, (name, table) in zip(line, tables.items(), strict=False):
        table = table if name == _DENSITY else np.where(faint, np.nan, table)
        signed, reach = "action" in name, np.quantile(np.nan_to_num(np.abs(table)), 0.999) + 1e-12
        colours = "RdBu_r" if signed else "Blues" if name == _DENSITY else "viridis"
        image = axes.pcolormesh(across.points, up.points, table.T, cmap=colours)
        low, high = image.get_clim()
        margin = max(0.0, 0.05 * reach - 0.5 * (high - low))  # a constant must not look like noise
        image.set_clim(*((-reach, reach) if signed else (low - margin, high + margin)))
        axes.figure.colorbar(image, ax=axes, pad=0.02, format="{x:.3g}")
        axes.set_facecolor("0.9")
        _scale(axes, "x", across)
        _scale(axes, "y", up)
        when = f"t = {sections.times[step]:.3g}"
        finish(axes, _title(name, when, *notes) if name == _DENSITY else name, "x0", "x1")
