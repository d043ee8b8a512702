"""The pictures in a run's folder."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator
from torch import Tensor

from mfgtorch.arrays import Array, as_array
from mfgtorch.bellman import ValueFunction
from mfgtorch.evaluation.grid_reference import GridReference
from mfgtorch.evaluation.reference import Reference, named_solutions
from mfgtorch.policies import StepwisePolicy, euler_policy
from mfgtorch.population import Crowd, MeanField, States
from mfgtorch.reporting.answer import sections_of
from mfgtorch.reporting.answer_picture import answer_figure
from mfgtorch.reporting.curves import draw_prices, mean_title
from mfgtorch.reporting.law_picture import HeatMaps
from mfgtorch.reporting.lines import StateSlice, cell_edges, label_of, positions, space_of
from mfgtorch.reporting.plotting import CONTINUOUS, DISCRETE, LEARNED, finish, panels, save, widen
from mfgtorch.reporting.result import Result
from mfgtorch.reporting.schedule_picture import draw_references

_BARS = "(± 2 standard errors)"
_COLOURS = ("#009E73", "#0072B2", "#CC79A7")
_STYLES: dict[str, dict[str, Any]] = {
    "learned": {"lw": 3.0, "alpha": 0.55},
    "grid": {"lw": 1.2, "ls": "--"},
}


def save_summary(result: Result, reference: Reference, delta: float, path: Path) -> None:
    """Draw the policy, its value, the flow and the errors, along the main coordinate."""
    if result.policy.layout.stationary:
        figure = answer_figure(sections_of(result), spare=True)
        _errors(
            next(axes for axes in figure.axes if axes.get_visible() and not axes.has_data()), result
        )
        save(figure, path)
        return
    free = isinstance(euler_policy(result.policy), StepwisePolicy)
    names = result.policy.layout.names
    maps = HeatMaps(result.mean_field, delta, names)
    explores = free and result.has_exploration
    columns = 3 + explores + bool(result.prices)
    figure, grid = panels(2, columns, 4.4, 3.5)
    (first, value, flow), (second, curves, errors) = grid[:3], grid[columns:][:3]
    if result.prices:
        draw_prices(grid[columns - 1], result.mean_field, delta, names, result.prices.error)
        grid[-1].plot(delta * np.arange(len(result.variance)), result.prices.excess)
        finish(grid[-1], "Excess demand that is left", "time", "")
    if free:
        maps.draw_laws(result.policy, first, grid[3] if explores else None)
    if result.has_exploration:
        schedule = grid[columns + 3] if free else first
        _over_time(schedule, result, "variance", delta)
        title = "Mean variance over the crowd" if free else f"Exploration schedule {_BARS}"
        finish(schedule, title, "time", "variance")
    on_grid = "grid" in named_solutions(result.discrete, None)
    if not free and result.gain is not None and not on_grid:
        _over_time(second, result, "gain", delta)
        finish(second, f"Gain {_BARS}", "time", "gain")
    else:
        _actions(second, maps.slice, result, reference, delta)
    if values := result.supplement.values:
        maps.draw_value(values, value)
        _values(curves, maps.slice, values, delta)
    else:
        for axes in (value, curves):
            _blank(axes, "this run has no value function")
    _flow(flow, result, delta)
    _errors(errors, result)
    save(figure, path)


def save_players(result: Result, path: Path) -> None:
    """Draw one player's gain from deviating, against the number of players."""
    figure, (axes,) = panels(1, 1, 5.6, 3.8)
    counts = sorted(result.players)
    gains = np.array([result.players[n].estimate for n in counts])
    halves = np.array([result.players[n].high for n in counts]) - gains
    axes.errorbar(counts, gains, halves, fmt="o-", c=LEARNED, capsize=3, label="95% interval")
    axes.axhline(0, c=CONTINUOUS, lw=0.8)
    axes.ticklabel_format(axis="y", scilimits=(-2, 4))
    axes.set_xscale("log")
    axes.set_xticks(counts, [f"{n:,}" for n in counts])
    axes.set_xticks([], minor=True)
    linear = 10 ** np.ceil(np.log10(max(halves.min(), 1e-12)) + 1)
    if np.abs(gains).max() > linear:  # within its linear part, symlog has no round ticks
        axes.set_yscale("symlog", linthresh=linear)
    axes.set_ylim(top=2 * axes.get_ylim()[1])
    finish(axes, "Gain from deviating (a lower bound)", "players", "payoff gained")
    save(figure, path)


def _over_time(axes: Axes, result: Result, name: str, delta: float) -> None:
    steps = len(result.variance)

    def first(values: object) -> np.ndarray:
        array = np.asarray(values)
        return np.full(steps, array) if array.ndim == 0 else array.reshape(steps, -1)[:, 0]

    draw_references(axes, result.discrete, result.continuous, name, delta)
    errors = 2 * first(getattr(result.standard_errors, name)) if result.standard_errors else None
    values, size = first(getattr(result.learned, name)), 4 if steps <= 50 else 1.5
    axes.errorbar(
        delta * np.arange(steps),
        values,
        errors,
        fmt="o",
        c=LEARNED,
        ms=size,
        label="grid" if result.solver == "grid" else "learned",
    )
    widen(axes)


def _lines(along: StateSlice, last: int) -> Iterator[tuple[int, Array, Tensor, float]]:
    """Yield three steps up to the `last`, each with points and states across it, and a shade."""
    for step, shade in {0: 0.35, (last + 1) // 2: 0.65, last: 1.0}.items():
        yield step, *along.across(step, 100), shade


def _style(field: MeanField) -> str:
    return ".-" if space_of(field[0]).all_finite else "-"


def _actions(
    axes: Axes, along: StateSlice, result: Result, reference: Reference, delta: float
) -> None:
    field, last = result.mean_field, len(result.variance) - 1
    for step, grid, x, shade in _lines(along, last):
        mean = result.policy.law_at(step, x, field[step]).mean
        axes.plot(
            grid,
            as_array(mean[0, :, 0]),
            _style(field),
            c=LEARNED,
            alpha=shade,
            label=f"t = {step * delta:.3g}",
        )
        exact = reference.action(step, x, field[step].mean)
        if exact is not None:
            label = "equilibrium" if step == last else None
            axes.plot(grid, as_array(exact[0, :, 0]), "--", c=DISCRETE, lw=1, label=label)
    widen(axes)
    names = result.policy.layout.names
    finish(axes, mean_title(names), along.label, names.action(0, "action"))


@torch.no_grad()
def _values(axes: Axes, along: StateSlice, values: ValueFunction, delta: float) -> None:
    field = along.field
    for step, grid, x, shade in _lines(along, len(field) - 1):
        if not values.unknown(step):
            curve, label = as_array(values.at(step, x, field[step])[0]), f"t = {step * delta:.3g}"
            axes.plot(grid, curve, _style(field), c=LEARNED, alpha=shade, label=label)
    widen(axes)
    finish(axes, "Value", along.label, "payoff from there on")


def _blank(axes: Axes, text: str) -> None:
    axes.set(xticks=[], yticks=[])
    axes.text(0.5, 0.5, text, ha="center", transform=axes.transAxes)


def _flow(axes: Axes, result: Result, delta: float) -> None:
    field = result.mean_field
    states, space = np.stack([positions(crowd) for crowd in field]), space_of(field[0])
    low, high = np.quantile(states, [0.005, 0.995])
    edges = cell_edges(field[0], low, high, 40)
    alive = np.array([float(crowd.alive[0]) for crowd in field])
    counts = np.stack([np.histogram(row, edges)[0] for row in states]) * alive[:, None]
    times = delta * np.arange(len(field))
    extent = (-0.5 * delta, times[-1] + 0.5 * delta, edges[0], edges[-1])
    axes.imshow(
        counts.T,
        "Blues",
        aspect="auto",
        origin="lower",
        extent=extent,
        vmin=0,
        interpolation="nearest",
    )
    if not space.period_of(space.main):
        means = [float(crowd.mean[0, 0, space.main]) for crowd in field.crowds]
        axes.plot(times, means, c=DISCRETE, label="mean")
        if result.discrete and "grid" in named_solutions(result.discrete, None):
            exact = np.asarray(result.discrete.mean).reshape(len(field), -1)[:, space.main]
            axes.plot(times, exact, "--", c=CONTINUOUS, label="the grid's")
    axes.locator_params(axis="y", integer=space.all_finite)
    scenario = ", in one scenario" if len(field[0].particles) > 1 else ""
    scenario += f" ({alive[-1]:.0%} stay)" if alive[-1] < 1 else ""
    label = label_of(field[0], result.policy.layout.names)
    finish(axes, f"The population's density{scenario}", "time", label)


def _errors(axes: Axes, result: Result) -> None:
    names = ["error_estimate", "variance_error", "exploitability", "residual"]
    names.insert(1, "action_error" if result.metrics.gain_error is None else "gain_error")
    for name in names:
        values = np.array(result.curves.get(f"outer/{name}", []))
        shown = np.isfinite(values) & (values > 1e-12)
        if shown.any():
            label = name.replace("error_estimate", "own estimate").replace("_", " ")
            size = 3 if shown.sum() > 3 else 9
            axes.plot(1 + np.flatnonzero(shown), values[shown], ".-", ms=size, label=label)
            axes.set_yscale("log")
    estimates = result.curves.get("outer/error_estimate", [])
    if result.error_estimate and result.error_estimate > 1.01 * estimates[-1]:
        axes.plot(
            len(estimates), result.error_estimate, "k*", ms=9, label="estimate after the check"
        )
    if axes.lines:  # whole decades, so that there are always ticks
        low, high = np.log10(axes.get_ylim())
        axes.set_ylim(10 ** np.floor(low), 10 ** np.ceil(high))
    axes.locator_params(axis="x", integer=True)
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter("{x:g}")
    if not axes.lines:
        _blank(axes, "too short a run to measure any")
    state = "converged" if result.converged else "not converged"
    finish(axes, f"Errors ({state})", "outer iteration", "")


@torch.no_grad()
def save_beside(result: Result, reference: GridReference, delta: float, path: Path) -> None:
    """Draw both answers at three times, along a slice through the grid's crowd."""
    figure, (action, density, *exploration) = panels(1, 2 + result.has_exploration, 4.6, 3.8)
    names = result.policy.layout.names
    last, along = len(result.mean_field) - 2, StateSlice(reference.flow, names)
    runs = {
        "learned": (result.policy, result.mean_field),
        "grid": (reference.policy, reference.flow),
    }
    for step, colour in zip(sorted({0, last // 2, last}), _COLOURS, strict=False):
        crowd = reference.flow[step]
        line, x = along.across(step, 200)
        for name, (policy, field) in runs.items():
            mean, variance = policy.law_at(step, x.to(field[step].mean), field[step])
            heights = _heights(field[step], line, crowd)
            curves = (mean[0, :, 0], heights, variance[0, :, 0].sqrt())
            for axes, curve in zip((action, density, *exploration), curves, strict=False):
                axes.plot(line, as_array(curve), c=colour)[0].update(_STYLES[name])
        action.plot([], [], c=colour, label=f"t = {step * delta:.3g}")
    for name, style in _STYLES.items():
        density.plot([], [], c="0.3", label=name)[0].update(style)
    for axes in exploration:
        axes.set_ylim(0, 1.3 * axes.get_ylim()[1])
        finish(axes, "Exploration", along.label, "standard deviation")
    finish(action, mean_title(names), along.label, names.action(0, "action"))
    finish(density, "The population's density", label_of(crowd, names), "density")
    save(figure, path)


def _heights(crowd: Crowd, line: Array, within: Crowd) -> Tensor:
    """Return the density of the main coordinate on a `line` across the crowd `within`."""
    space, points, own = space_of(crowd), torch.from_numpy(line), torch.from_numpy(positions(crowd))
    if space.all_finite:
        return (own == points[:, None]).double().mean(1)
    period, width = space.period_of(space.main), (line[-1] - line[0]) / 30 + 1e-9
    heights = States.of(own[None, :, None], period or None).density(points[:, None], width)[0]
    # The share of the kernel within the crowd's extent, or the curve would sag at a wall.
    ends = torch.stack(torch.from_numpy(positions(within)).aminmax())[:, None]
    shares = torch.special.ndtr((ends - points) / width).diff(dim=0)[0].clamp(min=0.5)
    return heights if period else heights / shares
