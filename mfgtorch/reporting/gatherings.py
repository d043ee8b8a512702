"""Pictures of where agents are: in the plane, in several populations, and under both goals."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter

from mfgtorch.arrays import Array, as_array, spaced_steps
from mfgtorch.population import MeanField
from mfgtorch.reporting.plotting import finish, panels, save
from mfgtorch.reporting.result import Goals
from mfgtorch.spaces import Names

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_NAMED = {"blue": COLOURS[0], "red": COLOURS[1], "green": COLOURS[2]}
_BINS, _SHOTS = 96, 4


def has_crowds_to_draw(field: MeanField) -> bool:
    """Tell whether there is more to see than the summary shows of a lone crowd on a line."""
    return len(field.flows) > 1 or field[0].mean.shape[-1] > 1


def save_crowds(field: MeanField, delta: float, names: Names, path: Path) -> None:
    """Draw snapshots of planar crowds, or of several on a line together."""
    flows = dict(field.flows)
    planar = {name: flow for name, flow in flows.items() if flow[0].mean.shape[-1] > 1}
    steps = spaced_steps(len(field) - 1, _SHOTS)
    figure, grid = panels(1, len(steps), 3.6, 3.5)
    shown = planar or flows
    ends = np.stack([_ends(flow, 2 if planar else 1) for flow in shown.values()])
    ends = np.stack([ends[..., 0].min(0), ends[..., 1].max(0)], -1)
    tables = {n: [density(flow, s, ends) for s in steps] for n, flow in shown.items()}
    colours = _colours(list(shown))
    labels = names.state(0, "state"), "density"
    if planar:
        labels = names.state(0, "first state"), names.state(1, "second state")
    for column, (axes, step) in enumerate(zip(grid, steps, strict=True)):
        each = {colours[name]: part[column] for name, part in tables.items()}
        if planar:
            draw_planar(axes, each, ends, max(table.max() for table in each.values()))
        for name, part in tables.items():
            x, y = (np.zeros(0), np.zeros(0)) if planar else (_centres(ends), part[column])
            axes.plot(x, y, c=colours[name], label=name if name and not column else None)
        for axis, count in zip((axes.xaxis, axes.yaxis), field[0].counts, strict=False):
            if count:
                axis.set_major_locator(MaxNLocator(6, integer=True))
        if not planar:
            axes.set_ylim(0, 1.05 * max(table.max() for part in tables.values() for table in part))
        left = [float(flow.alive[step]) for flow in shown.values()]
        note = f", {' and '.join(f'{v:.0%}' for v in left)} remain" if min(left) < 1 else ""
        finish(axes, f"t = {step * delta:.3g}{note}", *labels)
    save(figure, path)


def draw_planar(axes: Axes, tables: dict[str, Array], ends: Array, top: float) -> None:
    """Draw densities by their colours, which mix like inks. `top` is the darkest."""
    image = np.ones((_BINS, _BINS, 3))
    for colour, table in tables.items():
        depth = (table.T / max(top, 1e-300)).clip(0, 1) ** 0.7
        image *= 1 - depth[..., None] * (1 - np.array(to_rgb(colour)))
    (left, right), (bottom, up) = ends
    axes.imshow(image, origin="lower", extent=(left, right, bottom, up), aspect="auto")


def density(field: MeanField, step: int, ends: Array) -> Array:
    """Return a smoothed histogram of the first scenario between `ends` [d, 2], of mass `alive`."""
    crowd = field[step]
    x = as_array(crowd.particles[0, :, : len(ends)])
    finite = (np.array(crowd.counts or (0, 0)) > 0)[: len(ends)]
    bins = np.where(finite, np.diff(ends)[:, 0].round().clip(1, _BINS), _BINS).astype(int)
    counts = np.histogramdd(x, bins, ends.tolist())[0] * bins.prod() / _BINS ** len(ends)
    modes = ["wrap" if crowd.space.period_of(i) else "reflect" for i in range(counts.ndim)]
    smooth = gaussian_filter(counts, 2.0 * ~finite, mode=modes)
    smooth = smooth[np.ix_(*(np.arange(_BINS) * count // _BINS for count in bins))]
    return smooth * float(crowd.alive[0]) / (len(x) * (np.diff(ends) / _BINS).prod())


def save_goals(both: Goals, delta: float, path: Path) -> None:
    """Draw the equilibrium beside the planner's optimum, in the first coordinates."""
    figure, (states, actions, final) = panels(1, 3, 4.4, 3.5)
    results = {"equilibrium": both.nash, "planner": both.planner}
    ends = np.stack([_ends(part.mean_field, 1) for part in results.values()])
    ends = np.array([[ends.min(), ends.max()]])
    for (name, part), colour in zip(results.items(), COLOURS, strict=False):
        field = part.mean_field
        times = delta * np.arange(len(field))
        mean, sd = as_array(field.mean[:, 0]), as_array(field.variance[:, 0].sqrt())
        value = "" if part.metrics.value is None else f", value {part.metrics.value:.5g}"
        states.plot(times, mean, c=colour, label=name + value)
        states.fill_between(times, mean - sd, mean + sd, color=colour, alpha=0.12, lw=0)
        actions.plot(
            times[:-1], [float(c.action_mean[..., 0].mean()) for c in field][:-1], c=colour
        )
        final.plot(_centres(ends), density(field, -1, ends), c=colour)
    price = "" if both.price is None else f" (price of anarchy {both.price:.4f})"
    names = both.nash.policy.layout.names
    state, action = names.state(0, "state"), names.action(0, "action")
    finish(states, "The crowd's mean ± standard deviation", "time", state)
    finish(actions, f"Its mean action{price}", "time", action)
    finish(final, "Its final density", state, "density")
    save(figure, path)


def _centres(ends: Array) -> Array:
    return np.linspace(ends[0, 0], ends[0, 1], 2 * _BINS + 1)[1::2]


def _ends(field: MeanField, dim: int) -> Array:
    """Return the range [dim, 2] that holds nearly all of a flow."""
    x = np.concatenate([as_array(crowd.particles[0, :1024, :dim]) for crowd in field])
    ends = np.quantile(x, [0.0002, 0.9998], axis=0).T
    for axis in range(dim):
        if period := field[0].space.period_of(axis):
            ends[axis] = 0, period
        if any(field[0].counts[axis : axis + 1]):
            ends[axis] = np.round(ends[axis]) + np.array([-0.5, 0.5])
    return ends + np.where(np.diff(ends) > 0, 0, [-0.5, 0.5])


def _colours(names: list[str]) -> dict[str, str]:
    """Choose colours. A population that is named after a colour gets it."""
    spare = [c for c in COLOURS if c not in map(_NAMED.get, names)]
    return {name: _NAMED.get(name, spare[i % len(spare)]) for i, name in enumerate(names)}
