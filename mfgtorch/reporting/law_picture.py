"""The mean action, the exploration and the value over time and state, wherever the crowd goes."""

import math
from collections.abc import Callable

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from mfgtorch.arrays import Array, as_array, spaced_steps
from mfgtorch.bellman import ValueFunction
from mfgtorch.policies import Policy
from mfgtorch.population import MeanField
from mfgtorch.reporting.curves import mean_title
from mfgtorch.reporting.lines import StateSlice, cell_edges, positions, space_of
from mfgtorch.reporting.plotting import LEARNED, finish, panels, png_of, widen
from mfgtorch.spaces import Names

_ROWS, _MOST_COLUMNS, _PARTICLES = 96, 50, 4096


class HeatMaps:
    """Draws along the main coordinate, in the first scenario."""

    def __init__(self, field: MeanField, delta: float, names: Names) -> None:
        self.field, count, space = field, len(field) - 1, space_of(field[0])
        self.steps, period = spaced_steps(count - 1, _MOST_COLUMNS), space.period_of(space.main)
        states = np.stack([positions(field[step])[:_PARTICLES] for step in self.steps])
        ends = np.quantile(states, [0.001, 0.999], axis=1)
        edges = cell_edges(field[0], ends.min(), ends.max(), _ROWS)
        self.centres = (edges[1:] + edges[:-1]) / 2
        self.slice = StateSlice(field, names)
        self.extent = (0, count * delta, edges[0], edges[-1])
        # Far from the crowd an answer is only a guess.
        self.away = ((edges[1:, None] < ends[0]) | (edges[:-1, None] > ends[1])) & (not period)

    @torch.no_grad()
    def draw_laws(self, policy: Policy, action: Axes, exploration: Axes | None) -> None:
        """Draw the first action's mean, and its standard deviation if there is a panel for it."""

        def moments(step: int, x: Tensor) -> Tensor:
            mean, variance = policy.law_at(step, x, self.field[step])
            return torch.stack([mean[0, :, 0], variance[0, :, 0].sqrt()])

        means, deviations = self._tables(moments)
        reach = max(np.nanmax(np.abs(means)), 1e-3 * np.nanmax(deviations))
        several = ", in one scenario" * (len(self.field[0].particles) > 1)
        self._draw(
            action, means, mean_title(policy.layout.names) + several, "RdBu_r", (-reach, reach)
        )
        if exploration:
            title = "Exploration (standard deviation)"
            self._draw(exploration, deviations, title, "viridis", _limits(deviations))

    @torch.no_grad()
    def draw_value(self, values: ValueFunction, axes: Axes) -> None:
        """Draw the value function, at the steps where it is known."""

        def value(step: int, x: Tensor) -> Tensor:
            known = not values.unknown(step)
            return values.at(step, x, self.field[step])[:1] if known else math.nan * x[:1, :, 0]

        (table,) = self._tables(value)
        self._draw(axes, table, "Value", "viridis", _limits(table))

    def _tables(self, function: Callable[[int, Tensor], Tensor]) -> Array:
        """Tabulate a `function` that returns [tables, rows], as [tables, rows, columns]."""
        columns = []
        for step in self.steps:
            columns.append(as_array(function(step, self.slice.through(step, self.centres))))
        return np.where(self.away, math.nan, np.stack(columns, -1))

    def _draw(
        self, axes: Axes, values: Array, title: str, colours: str, limits: tuple[float, float]
    ) -> None:
        image = axes.imshow(
            values,
            colours,
            aspect="auto",
            origin="lower",
            extent=self.extent,
            clim=limits,
            interpolation="nearest",
        )
        axes.set_facecolor("0.9")
        axes.figure.colorbar(image, ax=axes, pad=0.02, format="{x:.3g}")
        axes.locator_params(axis="y", integer=space_of(self.field[0]).all_finite)
        finish(axes, title, "time", self.slice.label)


def _limits(values: Array) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    least, most = (known.min(), known.max()) if known.size else (0.0, 1.0)
    # A constant must not look like noise.
    margin = max(0.0, 0.05 * abs(most) - 0.5 * (most - least))
    return least - margin, most + margin


def law_png(
    policy: Policy, field: MeanField, delta: float, exploring: bool
) -> tuple[bytes, tuple[int, int]]:
    """Return the policy's panels as a PNG, and its size."""
    figure, (action, *exploration) = panels(1, 1 + exploring, 4.4, 3.0)
    names = policy.layout.names
    if policy.layout.stationary:
        along = StateSlice(field, names)
        points, x = along.across(0, _ROWS)
        mean, variance = (as_array(part)[0, :, 0] for part in policy.law_at(0, x, field[0]))
        curves = {mean_title(names): mean, "Exploration (standard deviation)": np.sqrt(variance)}
        for axes, (title, curve) in zip((action, *exploration), curves.items(), strict=False):
            axes.plot(points, curve, c=LEARNED)
            widen(axes)
            finish(axes, title, along.label, "")
    else:
        maps = HeatMaps(field, delta, names)
        maps.draw_laws(policy, action, exploration[0] if exploring else None)
    return png_of(figure), figure.canvas.get_width_height()
