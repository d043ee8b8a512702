"""An answer as an xarray Dataset."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import xarray as xr

from mfgtorch.arrays import as_array
from mfgtorch.reporting.sections import Along, Sections
from mfgtorch.spaces import Names

Variables = dict[str, tuple[tuple[str, ...], Any]]
_AXES = ("time", "scenario")


def dataset_of(parts: Mapping[str, Sections]) -> xr.Dataset:
    """Tabulate each population. Several have a dimension of that name.

    They keep only those names of states, and of actions, on which all agree.
    """
    given = [sections.names for sections in parts.values()]
    names = given[0]
    if any(each.states != names.states for each in given):
        names = replace(names, states=())
    if any(each.actions != names.actions for each in given):
        names = replace(names, actions=())
    tables = [_dataset(sections, names) for sections in parts.values()]
    if len(tables) == 1:
        return tables[0]
    return xr.concat(tables, "population", join="exact").assign_coords(population=list(parts))


def _dataset(sections: Sections, names: Names) -> xr.Dataset:
    dim, variables = len(sections.rulers), _moments(sections)
    if dim <= 2:
        variables |= _functions(sections, tuple(range(dim)), names)
    for axis in range(dim * (dim > 2)):
        marginals = _functions(sections, (axis,), names)
        variables |= {f"{n}_{names.dimension(axis)}": v for n, v in marginals.items()}
    table = xr.Dataset(variables, _coordinates(sections, names))
    lone = [n for n in ("scenario", "action", "state", "market") if table.sizes.get(n) == 1]
    table = table.squeeze(lone)
    return table.isel(time=0, drop=True) if sections.policy.layout.stationary else table


def _coordinates(sections: Sections, names: Names) -> dict[str, Any]:
    coordinates: dict[str, Any] = {"time": sections.times}
    for axis, ruler in enumerate(sections.rulers):
        dimension, name = names.dimension(axis), names.state(axis)
        attributes = {} if dimension == name else {"long_name": name}
        coordinates[dimension] = (dimension, ruler.points, attributes)
    entries = {
        "state": (names.states, names.state),
        "action": (names.actions, names.action),
        "market": (names.prices, names.price),
    }
    for dimension, (given, label) in entries.items():
        if given:
            coordinates[dimension] = [label(index) for index in range(len(given))]
    return coordinates


def _functions(sections: Sections, along: Along, names: Names) -> Variables:
    steps, axes = range(len(sections.flow)), (*_AXES, *map(names.dimension, along))
    means, deviations = zip(*(sections.laws(step, along) for step in steps), strict=True)
    variables: Variables = {
        "density": (axes, np.stack([sections.density(step, along) for step in steps])),
        "value": (axes, np.stack([sections.value(step, along) for step in steps])),
        "action_mean": ((*axes, "action"), np.stack(means)),
        "action_sd": ((*axes, "action"), np.stack(deviations)),
    }
    if (drift := sections.drift(along)) is not None:
        variables["drift"] = (axes[1:], drift)
    if sections.policy.layout.action_counts:
        tables = np.stack([sections.probabilities(step, along) for step in steps])
        variables["action_probability"] = ((*axes, "choice"), tables)
    return variables


def _moments(sections: Sections) -> Variables:
    def over_time(name: str) -> Any:
        return as_array(torch.stack([getattr(crowd, name)[:, 0] for crowd in sections.flow]))

    actions = over_time("action_mean")
    actions[-1], prices = np.nan, Variables()
    if (price := sections.flow.price) is not None:
        prices["price"] = (("time", "market"), np.r_[as_array(price), np.nan * as_array(price[:1])])
    return {
        **prices,
        "mean": ((*_AXES, "state"), over_time("mean")),
        "variance": ((*_AXES, "state"), over_time("variance")),
        "alive": (_AXES, over_time("alive")[..., 0]),
        "crowd_action_mean": ((*_AXES, "action"), actions),
    }
