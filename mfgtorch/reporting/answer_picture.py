"""The picture that `plot` returns: curves along a coordinate or over time, or maps of the plane."""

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
_MOST_STATES, _MOST_ACTIONS = 8, 5  # finite ones, that get a curve over time or a panel each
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
        draw = _maps if _is_plane(sections) else _courses if _is_small(sections) else _curves
        draw(line, sections, row, notes)
        for axes in line:
            axes.set_visible(axes.has_data() or bool(axes.texts))
    return figure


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
    axis = _split(sections)
    return [None] if axis is None else [*range(len(sections.rulers[axis].levels))]


def _tables(sections: Sections, step: int, along: Along) -> dict[str, Array]:
    """Return what is drawn, by its title. That is the first two action coordinates at most."""
    tables, counts = (
        {_DENSITY: sections.density(step, along)[0]},
        sections.policy.layout.action_counts,
    )
    mean, sd = (part[0] for part in sections.laws(step, along))
    if len(counts) == 1 and counts[0] <= _MOST_ACTIONS:
        probs = sections.probabilities(step, along)[0]
        shown = range(counts[0] == 2, counts[0])
        tables |= {f"Probability of u = {index}": probs[..., index] for index in shown}
    else:
        names = ["Mean action"] if mean.shape[-1] == 1 else ["Mean action u0", "Mean action u1"]
        tables |= {name: mean[..., index] for index, name in enumerate(names)}
    tables[_VALUE] = sections.value(step, along)[0]
    return tables | ({_EXPLORATION: sd[..., 0]} if sections.exploring and not counts else {})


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


def _courses(line: list[Axes], sections: Sections, _: int | None, notes: list[str]) -> None:
    steps = [_tables(sections, step, (0,)) for step in range(len(sections.flow))]
    empty = np.stack([tables[_DENSITY] for tables in steps], 1) == 0
    for axes, name in zip(line, steps[0], strict=False):
        table = np.stack([tables[name] for tables in steps], 1)
        for state, course in enumerate(np.where(empty & (name != _DENSITY), np.nan, table)):
            axes.plot(sections.times, course, label=f"x = {state}" if name == _DENSITY else None)
        widen(axes)
        finish(axes, _title("Share", *notes) if name == _DENSITY else name, "time", "")


def _curves(line: list[Axes], sections: Sections, level: int | None, notes: list[str]) -> None:
    main, split = sections.policy.layout.state_space.main, _split(sections)
    ruler, steps = sections.rulers[main], spaced_steps(len(sections.flow) - 1, _CURVES)
    for step in steps:
        tables = _tables(sections, step, (main,) if split is None else tuple(sorted((main, split))))
        if split is not None and level is not None:
            tables = {name: (t.T if split > main else t)[level] for name, t in tables.items()}
        below = np.cumsum(tables[_DENSITY] * ruler.widths)
        above = below[-1] - np.r_[0, below[:-1]]
        seen = (np.minimum(below, above) >= _TAIL * below[-1]) | ruler.periodic
        colour = colormaps["viridis"](0.85 * step / steps[-1])
        for axes, (name, table) in zip(line, tables.items(), strict=False):
            shown = seen | (name == _DENSITY)  # far from the crowd the rest is only a guess
            label = f"t = {sections.times[step]:.3g}" if name == _DENSITY else None
            style = "o" if shown.sum() == 1 else ".-" if ruler.levels else "-"
            axes.plot(ruler.points[shown], table[shown], style, c=colour, label=label)
    if split is not None and level is not None:
        notes = [*notes, f"x{split} = {sections.rulers[split].points[level]:.3g}"]
    for axes, name in zip(line, tables, strict=False):
        _scale(axes, "x", ruler)
        if name == _DENSITY:
            axes.set_ylim(bottom=0)
        widen(axes)
        title = _title(name, *notes) if name == _DENSITY else name
        finish(axes, title, f"x{main}" if len(sections.rulers) > 1 else "state", "")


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
