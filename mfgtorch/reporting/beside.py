"""The learned policy and crowd beside the grid's, along the first state."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from mfgtorch.arrays import as_array
from mfgtorch.evaluation.grid_reference import GridReference
from mfgtorch.population import States
from mfgtorch.reporting.plotting import finish, panels, save
from mfgtorch.reporting.result import Result

_COLOURS = ("#009E73", "#0072B2", "#CC79A7")
_STYLES: dict[str, dict[str, Any]] = {
    "learned": {"lw": 3.0, "alpha": 0.55},
    "grid": {"lw": 1.2, "ls": "--"},
}


@torch.no_grad()
def save_beside(result: Result, reference: GridReference, delta: float, path: Path) -> None:
    """At three times. The other states stay at the equilibrium's mean."""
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
        inside = 1.0 if crowd.period else shares
        for name, (policy, field) in runs.items():
            mean, variance = policy(step, x.to(field[step].mean), field[step])
            first = States.of(field[step].particles[..., :1].cpu(), crowd.period)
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
