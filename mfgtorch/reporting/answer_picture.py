"""The picture that `plot` returns: curves along a coordinate or over time, or maps of the plane."""

from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mfgtorch.arrays import spaced_steps
from mfgtorch.reporting.curves import (
    DENSITY,
    MEAN,
    TAIL,
    draw_prices,
    joined,
    scale_axis,
    tables_of,
)
from mfgtorch.reporting.plotting import finish, panels, widen
from mfgtorch.reporting.sections import Sections
from mfgtorch.reporting.stationary_picture import draw_stationary, stationary_tables

_CURVES, _MAPS = 5, 3  # how many times are drawn
_MOST_LEVELS = 4  # of a second coordinate, that get a row each
_MOST_STATES = 8  # finite ones, that get a curve over time each


def answer_figure(parts: Mapping[str, Sections], spare: bool = False) -> Figure:
    """Give each population rows of its own, in the first scenario of any common noise.

    Prices over time have a last column, and so has the caller who asks for a `spare` panel.
    """
    rows = [(name, each, row) for name, each in parts.items() for row in _rows(each)]
    first = next(iter(parts.values()))
    priced = first.flow.price is not None and not first.policy.layout.stationary
    columns = max(map(_columns, parts.values())) + priced + spare
    figure, grid = panels(len(rows), columns, 4.0, 3.2)
    for number, (name, sections, row) in enumerate(rows):
        line = grid[number * columns : (number + 1) * columns]
        notes = [name, "in one scenario" * (len(sections.flow[0].mean) > 1)]
        if _is_plane(sections):
            _maps(line, sections, row, notes)
        elif sections.policy.layout.stationary:
            draw_stationary(line, sections, notes)
        else:
            (_courses if _is_small(sections) else _curves)(line, sections, row, notes)
    if priced:
        draw_prices(grid[columns - 1 - spare], first.flow, first.times[1], first.names)
    for axes in grid[: len(grid) - spare]:
        axes.set_visible(axes.has_data() or bool(axes.texts))
    return figure


def _columns(sections: Sections) -> int:
    curves = sections.policy.layout.stationary and not _is_plane(sections)
    return len(stationary_tables(sections) if curves else tables_of(sections, 0, (0,)))


def _is_plane(sections: Sections) -> bool:
    counts, rulers = sections.policy.layout.state_counts, sections.rulers
    many = bool(counts) and min(counts) > _MOST_LEVELS
    return len(rulers) == 2 and (many or not any(ruler.levels for ruler in rulers))


def _is_small(sections: Sections) -> bool:
    counts = sections.policy.layout.state_counts
    return len(counts) == 1 and counts[0] <= _MOST_STATES


def _split(sections: Sections) -> int | None:
    """Return the coordinate whose few levels get a row each."""
    main = sections.policy.layout.state_space.main
    few = (i for i, r in enumerate(sections.rulers) if 1 < len(r.levels) <= _MOST_LEVELS)
    return next((axis for axis in few if axis != main), None)


def _rows(sections: Sections) -> list[int | None]:
    """List the steps that have a row of maps, or else the levels that have a row of curves."""
    if _is_plane(sections):
        return list(spaced_steps(len(sections.flow) - 2, _MAPS))
    axis = None if sections.policy.layout.stationary else _split(sections)
    return [None] if axis is None else [*range(len(sections.rulers[axis].levels))]


def _courses(line: list[Axes], sections: Sections, _: int | None, notes: list[str]) -> None:
    steps = [tables_of(sections, step, (0,)) for step in range(len(sections.flow))]
    empty = np.stack([tables[DENSITY] for tables in steps], 1) == 0
    coordinate = sections.names.state(0, "x")
    for axes, name in zip(line, steps[0], strict=False):
        table = np.stack([tables[name] for tables in steps], 1)
        for state, course in enumerate(np.where(empty & (name != DENSITY), np.nan, table)):
            label = f"{coordinate} = {state}" if name == DENSITY else None
            axes.plot(sections.times, course, label=label)
        widen(axes)
        finish(axes, joined("Share", *notes) if name == DENSITY else name, "time", "")


def _curves(line: list[Axes], sections: Sections, level: int | None, notes: list[str]) -> None:
    main, split = sections.policy.layout.state_space.main, _split(sections)
    ruler, steps = sections.rulers[main], spaced_steps(len(sections.flow) - 1, _CURVES)
    for step in steps:
        tables = tables_of(
            sections, step, (main,) if split is None else tuple(sorted((main, split)))
        )
        if split is not None and level is not None:
            tables = {name: (t.T if split > main else t)[level] for name, t in tables.items()}
        below = np.cumsum(tables[DENSITY] * ruler.widths)
        above = below[-1] - np.r_[0, below[:-1]]
        seen = (np.minimum(below, above) >= TAIL * below[-1]) | ruler.periodic
        colour = colormaps["viridis"](0.85 * step / steps[-1])
        for axes, (name, table) in zip(line, tables.items(), strict=False):
            shown = seen | (name == DENSITY)  # far from the crowd the rest is only a guess
            label = f"t = {sections.times[step]:.3g}" if name == DENSITY else None
            style = "o" if shown.sum() == 1 else ".-" if ruler.levels else "-"
            axes.plot(ruler.points[shown], table[shown], style, c=colour, label=label)
    if split is not None and level is not None:
        notes = [*notes, sections.level_label(split, level)]
    for axes, name in zip(line, tables, strict=False):
        scale_axis(axes, "x", ruler)
        if name == DENSITY:
            axes.set_ylim(bottom=0)
        widen(axes)
        title = joined(name, *notes) if name == DENSITY else name
        finish(axes, title, sections.label(main), "")


def _maps(line: list[Axes], sections: Sections, step: int | None, notes: list[str]) -> None:
    assert step is not None
    tables, (across, up) = tables_of(sections, step, (0, 1)), sections.rulers
    faint = tables[DENSITY] < TAIL * tables[DENSITY].max()
    for axes, (name, table) in zip(line, tables.items(), strict=False):
        table = table if name == DENSITY else np.where(faint, np.nan, table)
        signed = name.startswith(MEAN)
        reach = np.quantile(np.nan_to_num(np.abs(table)), 0.999) + 1e-12
        colours = "RdBu_r" if signed else "Blues" if name == DENSITY else "viridis"
        image = axes.pcolormesh(across.points, up.points, table.T, cmap=colours)
        low, high = image.get_clim()
        margin = max(0.0, 0.05 * reach - 0.5 * (high - low))  # a constant must not look like noise
        image.set_clim(*((-reach, reach) if signed else (low - margin, high + margin)))
        axes.figure.colorbar(image, ax=axes, pad=0.02, format="{x:.3g}")
        axes.set_facecolor("0.9")
        scale_axis(axes, "x", across)
        scale_axis(axes, "y", up)
        when = "" if sections.policy.layout.stationary else f"t = {sections.times[step]:.3g}"
        title = joined(name, when, *notes) if name == DENSITY else name
        finish(axes, title, sections.label(0), sections.label(1))
