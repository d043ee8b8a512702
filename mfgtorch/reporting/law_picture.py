"""The mean action and the exploration over time and state, wherever the crowd goes."""

import io
import math

import numpy as np
import torch
from matplotlib.axes import Axes

from mfgtorch.arrays import as_array
from mfgtorch.policies import Policy
from mfgtorch.population import MeanField
from mfgtorch.reporting.plotting import finish, panels

_ROWS, _MOST_COLUMNS, _PARTICLES = 96, 50, 4096


@torch.no_grad()
def draw_laws(
    action: Axes, exploration: Axes, policy: Policy, field: MeanField, delta: float
) -> None:
    """Draw the first action along the first state. The other states stay at the crowd's mean."""
    count, period = len(field) - 1, field[0].space.period_of(0)
    steps = np.unique(np.linspace(0, count - 1, min(count, _MOST_COLUMNS)).round().astype(int))
    states = np.stack([as_array(field[s].particles[0, :_PARTICLES, 0]) for s in steps])
    ends = np.quantile(states, [0.001, 0.999], axis=1)
    low, high = (0, period) if period else (ends.min(), ends.max())
    pad = 0.5 if low == high else 0.0
    edges = np.linspace(low - pad, high + pad, _ROWS + 1)
    centres, columns = 0.5 * (edges[1:] + edges[:-1]), []
    for step in steps.tolist():
        x = field[step].mean.repeat(1, _ROWS, 1)
        x[..., 0] = torch.from_numpy(centres)
        mean, variance = policy(step, x, field[step])
        columns.append([as_array(mean[0, :, 0]), as_array(variance[0, :, 0].sqrt())])
    means, deviations = np.array(columns).transpose(1, 2, 0)
    if not period:  # far from the crowd the policy is only a guess
        away = (edges[1:, None] < ends[0]) | (edges[:-1, None] > ends[1])
        means[away] = deviations[away] = math.nan
    reach, least, most = np.nanmax(np.abs(means)), np.nanmin(deviations), np.nanmax(deviations)
    reach = max(reach, 1e-3 * most)
    margin = max(0.0, 0.05 * most - 0.5 * (most - least))  # a constant must not look like noise
    for axes, values, title, colours, limits in (
        (action, means, "Mean action", "RdBu_r", (-reach, reach)),
        (
            exploration,
            deviations,
            "Exploration (standard deviation)",
            "viridis",
            (least - margin, most + margin),
        ),
    ):
        extent = (0, count * delta, edges[0], edges[-1])
        image = axes.imshow(
            values,
            colours,
            aspect="auto",
            origin="lower",
            extent=extent,
            clim=limits,
            interpolation="nearest",
        )
        axes.set_facecolor("0.9")
        axes.figure.colorbar(image, ax=axes, pad=0.02, format="{x:.3g}")
        several = len(field[0].particles) > 1 and axes is action
        finish(axes, title + (", in one scenario" if several else ""), "time", "state")


def law_png(policy: Policy, field: MeanField, delta: float) -> tuple[bytes, tuple[int, int]]:
    """Return the two panels as a PNG, and its size."""
    figure, (action, exploration) = panels(1, 2, 4.4, 3.0)
    draw_laws(action, exploration, policy, field, delta)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue(), figure.canvas.get_width_height()
