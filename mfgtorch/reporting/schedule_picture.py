"""The learned variance schedule against the reference, drawn fast enough for every iteration."""

import io
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from mfgtorch.arrays import Array
from mfgtorch.evaluation.reference import Reference, Solution, named_solutions
from mfgtorch.reporting.plotting import CONTINUOUS, DISCRETE, LEARNED, finish, panels


def draw_references(
    axes: Axes, discrete: Solution | None, continuous: Solution | None, name: str, delta: float
) -> None:
    """Draw the equilibria's `name` ("gain" or "variance") over time."""
    for label, solution in named_solutions(discrete, continuous).items():
        style, colour = ("--", CONTINUOUS) if solution is continuous else ("-", DISCRETE)
        if (values := getattr(solution, name)) is not None:
            first, marker = values.reshape(len(values), -1)[:, 0], "_" if len(values) == 1 else ""
            times = delta * np.arange(len(first))
            axes.plot(times, first, style + marker, c=colour, label=f"{label} equilibrium")


class SchedulePicture:
    """Redraws only the learned points, unless the vertical range has to change."""

    def __init__(self, reference: Reference, delta: float) -> None:
        figure, (self.axes,) = panels(1, 1, 4.4, 3.0)
        self.canvas, self.delta = FigureCanvasAgg(figure), delta
        self.size = self.canvas.get_width_height()
        draw_references(self.axes, reference.discrete, reference.continuous, "variance", delta)
        known = [s.variance.max() for s in (reference.discrete, reference.continuous) if s]
        self.highest = max(known, default=0.0)
        (self.points,) = self.axes.plot([], [], "o", c=LEARNED, ms=4, label="learned")
        finish(self.axes, "Exploration schedule", "time", "variance")
        self.top = 0.0
        self.background: Any = None

    def png(self, variance: Array) -> bytes:
        """Return the picture for the schedule `variance`, [N]."""
        top = 2.0 ** math.ceil(math.log2(1.05 * max(variance.max(), self.highest)))
        canvas: Any = self.canvas
        if top != self.top:
            self.points.set_data([], [])
            self.axes.set(ylim=(0, top), xlim=(-0.5 * self.delta, len(variance) * self.delta))
            canvas.draw()
            self.top, self.background = top, canvas.copy_from_bbox(self.axes.figure.bbox)
        canvas.restore_region(self.background)
        self.points.set_data(self.delta * np.arange(len(variance)), variance)
        self.axes.draw_artist(self.points)
        buffer = io.BytesIO()
        Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").save(buffer, "png")
        return buffer.getvalue()
