"""The pictures in a run's folder."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from mfgtorch.arrays import as_array
from mfgtorch.evaluation.grid_reference import GridReference
from mfgtorch.evaluation.reference import Reference, named_solutions
from mfgtorch.policies import GridPolicy, StepwisePolicy
from mfgtorch.population import States
from mfgtorch.reporting.law_picture import draw_laws
from mfgtorch.reporting.plotting import CONTINUOUS, DISCRETE, LEARNED, finish, panels, save
from mfgtorch.reporting.result import Result
from mfgtorch.reporting.schedule_picture import draw_references

_COLOURS = ("#009E73", "#0072B2", "#CC79A7")
_STYLES: dict[str, dict[str, Any]] = {
    "learned": {"lw": 3.0, "alpha": 0.55},
    "grid": {"lw": 1.2, "ls": "--"},
}


def save_summary(result: Result, reference: Reference, delta: float, path: Path) -> None:
    """Draw the policy, the population's flow and the errors, for the first coordinate."""
    if isinstance(result.policy, StepwisePolicy):
        figure, (action, exploration, flow, gain, schedule, errors) = panels(2, 3, 4.4, 3.5)
        draw_laws(action, exploration, result.policy, result.mean_field, delta)
        title = "Mean variance over the crowd"
    else:
        figure, (schedule, gain, flow, errors) = panels(2, 2, 4.8, 3.5)
        title = "Exploration schedule (± 2 standard errors)"
    _over_time(schedule, result, "variance", delta)
    finish(schedule, title, "time", "variance")
    on_grid = "grid" in named_solutions(result.discrete, None)
    if result.policy.linear and result.gain is not None and not on_grid:
        _over_time(gain, result, "gain", delta)
        finish(gain, "Gain (± 2 standard errors)", "time", "gain")
    else:
        _actions(gain, result, reference, delta)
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
        label="grid" if isinstance(result.policy, GridPolicy) else "learned",
    )
    low, high = axes.get_ylim()
    least = 0.1 * np.abs(values).max()  # so that a constant is not magnified into noise
    if high - low < least:
        axes.set_ylim((low + high - least) / 2, (low + high + least) / 2)


def _actions(axes: Axes, result: Result, reference: Reference, delta: float) -> None:
    steps = len(result.variance)
    for step, shade in ((0, 0.35), (steps // 2, 0.65), (steps - 1, 1.0)):
        crowd = result.mean_field[step]
        x = crowd.mean.repeat(1, 100, 1)
        seen = as_array(crowd.particles[0, :, 0])
        low, high = np.quantile(seen, [0.002, 0.998])
        x[..., 0] = torch.linspace(low, high, 100, dtype=torch.float64)
        grid, mean = as_array(x[0, :, 0]), result.policy(step, x, crowd).mean
        axes.plot(
            grid, as_array(mean[0, :, 0]), c=LEARNED, alpha=shade, label=f"t = {step * delta:.3g}"
        )
        exact = reference.action(step, x, crowd.mean)
        if exact is not None:
            label = "equilibrium" if step == steps - 1 else None
            axes.plot(grid, as_array(exact[0, :, 0]), "--", c=DISCRETE, lw=1, label=label)
    finish(axes, "Mean action", "state", "action")


def _flow(axes: Axes, result: Result, delta: float) -> None:
    field = result.mean_field
    states = np.stack([as_array(crowd.particles[0, :, 0]) for crowd in field.crowds])
    period = field[0].space.period_of(0)
    low, high = (0, period) if period else np.quantile(states, [0.005, 0.995])
    pad = 0.5 if low == high else 0.0
    edges = np.linspace(low - pad, high + pad, 41)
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
    if not period:
        means = [float(crowd.mean[0, 0, 0]) for crowd in field.crowds]
        axes.plot(times, means, c=DISCRETE, label="mean")
        if result.discrete and "grid" in named_solutions(result.discrete, None):
            exact = np.asarray(result.discrete.mean).reshape(len(field), -1)[:, 0]
            axes.plot(times, exact, "--", c=CONTINUOUS, label="the grid's")
    scenario = ", in one scenario" if len(field[0].particles) > 1 else ""
    scenario += f" ({alive[-1]:.0%} stay)" if alive[-1] < 1 else ""
    finish(axes, f"The population's density{scenario}", "time", "state")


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
        axes.set(xticks=[], yticks=[])
        axes.text(0.5, 0.5, "too short a run to measure any", ha="center", transform=axes.transAxes)
    state = "converged" if result.converged else "not converged"
    finish(axes, f"Errors ({state})", "outer iteration", "")


@torch.no_grad()
def save_beside(result: Result, reference: GridReference, delta: float, path: Path) -> None:
    """Draw both answers at three times. The other states stay at the equilibrium's mean."""
    figure, (action, exploration, density) = panels(1, 3, 4.6, 3.8)
    last = len(result.mean_field) - 2
    runs = {
        "learned": (result.policy, result.mean_field),
        "grid": (reference.policy, reference.flow),
    }
    for step, colour in zip(sorted({0, last // 2, last}), _COLOURS, strict=False):
        crowd = reference.flow[step]
        low, high = np.quantile(as_array(crowd.particles[0, :, 0]), [0.002, 0.998])
        x = crowd.mean.repeat(1, 200, 1)
        x[..., 0] = torch.linspace(low, high, 200, dtype=torch.float64)
        line, width = as_array(x[0, :, 0]), float(high - low) / 30 + 1e-9
        # The share of the kernel within the crowd's extent, or the curve would sag at a wall.
        ends = torch.stack(crowd.particles[0, :, 0].aminmax())[:, None]
        shares = torch.special.ndtr((ends - x[0, :, 0]) / width).diff(dim=0)[0].clamp(min=0.5)
        inside = 1.0 if crowd.space.period_of(0) else shares
        for name, (policy, field) in runs.items():
            mean, variance = policy(step, x.to(field[step].mean), field[step])
            first = States.of(
                field[step].particles[..., :1].cpu(), crowd.space.period_of(0) or None
            )
            heights = first.density(x[..., :1], width)[0] / inside
            curves = (mean[0, :, 0], variance[0, :, 0].sqrt(), heights)
            for axes, curve in zip((action, exploration, density), curves, strict=True):
                axes.plot(line, as_array(curve), c=colour)[0].update(_STYLES[name])
        action.plot([], [], c=colour, label=f"t = {step * delta:.3g}")
    for name, style in _STYLES.items():
        exploration.plot([], [], c="0.3", label=name)[0].update(style)
    exploration.set_ylim(0, 1.3 * exploration.get_ylim()[1])
    finish(action, "Mean action", "state", "action")
    finish(exploration, "Exploration", "state", "standard deviation")
    finish(density, "The population's density", "state", "density")
    save(figure, path)
