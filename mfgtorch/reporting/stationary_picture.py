"""A stationary answer along its main coordinate, with a curve for each level of a second one."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from mfgtorch.arrays import Array, spaced_steps
from mfgtorch.reporting.curves import DENSITY, TAIL, joined, scale_axis, tables_of
from mfgtorch.reporting.plotting import finish, widen
from mfgtorch.reporting.sections import Along, Sections

_MOST_LEVELS = 8
_LEAST_ATOM = 1e-4
_DRIFT = "Drift (the saving rate)"


def stationary_tables(sections: Sections) -> dict[str, Array]:
    """Return the curves [levels, points] by their titles. The density leaves out the atoms."""
    along, main = _along(sections), sections.policy.layout.state_space.main
    tables = tables_of(sections, 0, along)
    if (drift := sections.drift(along)) is not None:
        first, second, *rest = tables.items()
        tables = dict([first, second, (_DRIFT, drift[0]), *rest])
    tables[DENSITY] = sections.density(0, along, atoms=False)[0]
    return {name: _by_level(table, along, main) for name, table in tables.items()}


def draw_stationary(line: Sequence[Axes], sections: Sections, notes: Sequence[str]) -> None:
    """Fill a panel for each of the `stationary_tables`."""
    along, main = _along(sections), sections.policy.layout.state_space.main
    ruler, tables = sections.rulers[main], stationary_tables(sections)
    atoms = _by_level(sections.atoms(along), along, main)
    below = np.cumsum((tables[DENSITY] * ruler.widths + atoms).sum(0))
    # Far from the crowd an answer is only a guess.
    seen = (np.minimum(below, below[-1] - np.r_[0, below[:-1]]) >= TAIL) | ruler.periodic
    others, count = [axis for axis in along if axis != main], len(atoms)
    style = "o" if seen.sum() == 1 else ".-" if ruler.levels else "-"
    for level in spaced_steps(count - 1, _MOST_LEVELS):
        colour = colormaps["viridis"](0.75 * level / max(count - 1, 1))
        name = "".join(sections.level_label(i, level) for i in others)
        for axes, table in zip(line, tables.values(), strict=False):
            label = name if name and axes is line[1] else None
            axes.plot(ruler.points[seen], table[level, seen], style, c=colour, label=label)
        for place in np.flatnonzero(atoms[level] > _LEAST_ATOM):
            label = joined(f"atom of {atoms[level, place]:.2%}", name)
            where = line[0].get_xaxis_transform()
            line[0].vlines(ruler.points[place], 0, 0.97, [colour], ":", transform=where)
            line[0].plot(ruler.points[place], 0.97, "^", c=colour, label=label, transform=where)
    for axes, name in zip(line, tables, strict=False):
        scale_axis(axes, "x", ruler)
        if name == DENSITY:
            axes.set_ylim(0, 1.15 * axes.get_ylim()[1])
        if name == _DRIFT:
            axes.axhline(0, c="0.6", lw=0.8)
        widen(axes)
        title = joined("Stationary density", *notes) if name == DENSITY else name
        finish(axes, title, sections.label(main), "")


def _along(sections: Sections) -> Along:
    """Return the main coordinate, and the first other one that has levels."""
    main = sections.policy.layout.state_space.main
    others = [i for i, ruler in enumerate(sections.rulers) if i != main and len(ruler.levels) > 1]
    return tuple(sorted([main, *others[:1]]))


def _by_level(table: Array, along: Along, main: int) -> Array:
    return np.atleast_2d(np.moveaxis(table, along.index(main), -1))
