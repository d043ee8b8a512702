"""What it is worth at the start of a step to end it at any point, in a wall or an exit too.

That has a kink or a jump there, which the mean over the step's noise then smooths.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from mfgtorch.policies import AutoPolicy
from mfgtorch.policies.features import Basis
from mfgtorch.population import MeanField, States
from mfgtorch.simulation.dynamics import Dynamics, exits_at, like
from mfgtorch.simulation.noise import sobol, stream
from mfgtorch.training.sweeps.fitting import Fitting
from mfgtorch.training.sweeps.samples import reach, samples_of
from mfgtorch.values.mesh import Mesh
from mfgtorch.values.tabulated import Tabulated
from mfgtorch.values.transition import Surface
from mfgtorch.values.value import Value

_CELLS = {1: 1.0, 2: 6.0}  # of a table, for each sample of a sweep


@dataclass(frozen=True)
class Landing:
    """For `step` of `field`. `unit` [d] is the length on which the next crowd varies."""

    dynamics: Dynamics
    field: MeanField
    step: int
    unit: Tensor
    fitting: Fitting

    @property
    def tabulates(self) -> bool:
        """Whether a table can hold it. Under common noise it reads the crowd's mean too."""
        return self.dynamics.game.state_dim in _CELLS and not self.dynamics.game.common_dim

    @cached_property
    def landed(self) -> Tensor:
        """Where the crowd's mean actions take it before any wall, [C, n, d]."""
        dynamics, crowd, t = self.dynamics, self.field[self.step], self.dynamics.times[self.step]
        x, generator = crowd.particles, stream(self.fitting.seed, "landed", self.step)
        noise = sobol(generator, x.shape[-1], x.shape[:-1].numel()).T.to(x)
        noise = noise[torch.randperm(len(noise), generator=generator)].view_as(x)
        motion = dynamics.pure(t, x, crowd.actions, crowd, paid=False)
        expected = dynamics.expected(t, x, motion, crowd, self.field.common[self.step])
        landed = dynamics.walls.wrap(dynamics.diffuse(expected, motion.diffusion, noise))
        with dynamics.calls.strictly():
            dynamics.walls.arrive(t + dynamics.delta, landed, crowd)
        return landed

    def tabulated(self, value: Value) -> Tabulated:
        """From the next step's `value`."""
        dynamics, crowd, dim = self.dynamics, self.field[self.step], len(self.unit)
        both = torch.cat([self.landed, crowd.particles], 1)
        low, high = (end[0].T.cpu().numpy() for end in reach(both, both.mean(1, True), self.unit))
        cells = round((_CELLS[dim] * self.fitting.effort.samples) ** (1 / dim))
        mesh = Mesh(low, high, cells)
        if crowd.period:
            mesh = Mesh(0 * low, np.full_like(high, crowd.period), cells, periodic=True)
        x = dynamics.walls.mirrored(torch.from_numpy(mesh.points.T).to(both))
        table = value.at(x).cpu().numpy()
        if dynamics.walls.leaky:
            gone, prize = mesh.averaged(partial(exits_at, dynamics, crowd))
            table = (1 - gone) * table + prize
        blur = torch.maximum(
            value.blur, like(both, torch.from_numpy(mesh.width[:, 0])).square() / 3
        )
        return Tabulated(Surface(mesh, dynamics.keep * table), blur)

    def fitted(self, value: Value, policy: AutoPolicy, count: int, basis: Basis | None) -> Value:
        """The same on `count` samples, and on `basis` if that still suits them."""
        dynamics, step, ahead = self.dynamics, self.step, self.field[self.step + 1]
        crowd = ahead.moved(States.of(self.landed, ahead.period, step + 1))
        unit = torch.maximum(self.unit, crowd.variance.mean((0, 1)).sqrt())
        samples = samples_of(crowd, unit, count, stream(self.fitting.seed, "landing", step))
        if basis:
            samples = samples.focused(basis, crowd, lambda x, _: policy.points(x, ahead))
        t = dynamics.times[step] + dynamics.delta
        x, gone, prize = dynamics.walls.arrive(t, samples.x, self.field[step])
        worth = value.at(policy.points(x, ahead))
        worth = worth if gone is None else torch.where(gone, like(x, prize), worth)
        points = policy.points(samples.x, ahead)
        return self.fitting.value(step, samples, points, dynamics.keep * worth, basis, value.basis)[
            0
        ]
