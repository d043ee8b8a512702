"""The continuation value at walls and exits, as a function of where the Euler step lands.

It has a kink or a jump there, which the mean over the step's noise then smooths.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mfgtorch.approximation import Basis, FittedValue, Levels, Mesh, TabulatedValue
from mfgtorch.arrays import as_array, like
from mfgtorch.model import Model
from mfgtorch.policies import AutoPolicy
from mfgtorch.population import MeanField, States, charted, coordinates, summary_of
from mfgtorch.randomness import sobol, stream
from mfgtorch.solvers.fitted_value.fitting import Fitting
from mfgtorch.solvers.fitted_value.samples import sample_range, samples_of
from mfgtorch.solvers.fitted_value.tuning import TUNING

_MOST_LAYERS = 64  # of a table, one for each value of the finite coordinates


@dataclass(frozen=True)
class BoundaryValue:
    """That value in `step` of `field`. `unit` [d] is the length on which the next crowd varies."""

    model: Model
    field: MeanField
    step: int
    unit: Tensor
    fitting: Fitting

    @property
    def tabulates(self) -> bool:
        """Whether tables can hold it. Under common noise each crowd that may come needs one."""
        model, finite = self.model, self.model.state_space.finite
        if model.common_dim:
            return model.state_dim == 1
        return model.state_dim - len(finite) <= 2 and model.state_space.modes.size <= _MOST_LAYERS

    @cached_property
    def landed(self) -> Tensor:
        """Where the crowd's mean actions take it before any wall, [C, n, d]."""
        model, crowd, t = self.model, self.field[self.step], self.model.times[self.step]
        x, generator = crowd.particles, stream(self.fitting.seed, "landed", self.step)
        noise = sobol(generator, model.noise_width(sampled=False), x.shape[:-1].numel()).T.to(x)
        noise = noise[torch.randperm(len(noise), generator=generator)].view(*x.shape[:-1], -1)
        motion = model.dynamics.pure(t, x, crowd.actions, crowd, paid=False)
        landed = model.transition.land(t, x, motion, crowd, noise, self.field.common[self.step])
        landed = model.state_space.snap(landed)
        landed = model.state_space.wrap(landed) if model.state_space.period else landed
        with model.calls.strictly():
            model.transition.arrive(t, landed, crowd)
        return landed

    def tabulated(self, value: FittedValue, summaries: Tensor | None) -> TabulatedValue:
        """Tabulate it from the next step's `value`, in crowds with any `summaries` [J, C, 1, S]."""
        model, crowd, dim = self.model, self.field[self.step], len(self.unit)
        space = model.state_space
        both = torch.cat([self.landed, space.chart(crowd.particles)], 1).flatten(0, 1)[None]
        ends = sample_range(both, both.mean(1, True), self.unit)
        low, high = (as_array(end[0].T) for end in ends)
        lines = max(dim - len(space.finite), 1)
        cells = round((TUNING.table_cells[lines - 1] * self.fitting.effort.samples) ** (1 / lines))
        cells = cells if summaries is None else round(math.sqrt(TUNING.cells_each * cells))
        mesh = Mesh.even(low, high, cells)
        if space.period:
            mesh = Mesh.even(0 * low, np.full_like(high, space.period), cells, periodic=True)
        levels = {i: Levels.of(model.support.levels[i]) for i in space.finite}
        mesh = Mesh(tuple(levels.get(i, axis) for i, axis in enumerate(mesh.axes)))
        x = space.confine(space.wrap(torch.from_numpy(mesh.points.T).to(both)))
        if summaries is not None:  # beyond the crowds that it has seen, the fit says nothing
            ahead = charted(self.field[self.step + 1], space)
            least, most = summary_of(ahead, self.fitting.with_alive).aminmax(dim=0)
            margin = 0.25 * (most - least)
            x = coordinates(x, summaries.clamp(least - margin, most + margin), space)
        table = as_array(value.at(x))
        for stage in reversed(model.transition.stages_on(mesh, model.times[self.step], crowd)):
            table = stage(table)
        cell = like(both, torch.from_numpy(mesh.width[:, 0]))
        return TabulatedValue.of(mesh, table, torch.maximum(value.blur, cell.square() / 3))

    def fitted(
        self, value: FittedValue, policy: AutoPolicy, count: int, basis: Basis | None
    ) -> FittedValue:
        """Fit it on `count` samples, and on `basis` if that still suits them."""
        model, step, ahead = self.model, self.step, self.field[self.step + 1]
        crowd, seen = States.of(self.landed, ahead.space.period), charted(ahead, model.state_space)
        unit = torch.maximum(self.unit, crowd.variance.mean((0, 1)).sqrt())
        samples = samples_of(crowd, unit, count, stream(self.fitting.seed, "landing", step))
        if basis:
            samples = samples.focused(basis, crowd, lambda y, _: policy.features(y, seen))
        samples = samples._replace(x=model.support.snap(samples.x))
        arrival = model.transition.arrive(model.times[step], samples.x, self.field[step])
        values = arrival.value(value.at(policy.points(arrival.x, ahead)))
        points = policy.features(samples.x, seen)
        return self.fitting.value(step, samples, points, values, basis, value.basis)[0]
