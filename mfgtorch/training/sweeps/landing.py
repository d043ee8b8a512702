"""What it is worth at the start of a step to end it at any point, in a wall or an exit too.

That has a kink or a jump there, which the mean over the step's noise then smooths.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from mfgtorch.policies import AutoPolicy
from mfgtorch.policies.features import Basis, coordinates, summary_of
from mfgtorch.population import MeanField, States
from mfgtorch.simulation.dynamics import Dynamics, exits_at, like
from mfgtorch.simulation.noise import sobol, stream
from mfgtorch.training.sweeps.fitting import Fitting
from mfgtorch.training.sweeps.samples import reach, samples_of
from mfgtorch.values.mesh import Mesh
from mfgtorch.values.tabulated import Tabulated
from mfgtorch.values.value import Value

_CELLS = {1: 1.0, 2: 6.0}  # of a table, for each sample of a sweep
_EACH = 32  # under common noise, a table has the root of this times as many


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
        """Whether tables can hold it. Under common noise each crowd that may come needs one."""
        game = self.dynamics.game
        return game.state_dim == 1 or (game.state_dim == 2 and not game.common_dim)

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

    def tabulated(self, value: Value, summaries: Tensor | None) -> Tabulated:
        """From the next step's `value`, in crowds with any `summaries` [J, C, 1, S]."""
        dynamics, crowd, dim = self.dynamics, self.field[self.step], len(self.unit)
        both = torch.cat([self.landed, crowd.particles], 1).flatten(0, 1)[None]
        low, high = (end[0].T.cpu().numpy() for end in reach(both, both.mean(1, True), self.unit))
        cells = round((_CELLS[dim] * self.fitting.effort.samples) ** (1 / dim))
        cells = cells if summaries is None else round(math.sqrt(_EACH * cells))
        mesh = Mesh(low, high, cells)
        if crowd.period:
            mesh = Mesh(0 * low, np.full_like(high, crowd.period), cells, periodic=True)
        x = dynamics.walls.mirrored(torch.from_numpy(mesh.points.T).to(both))
        if summaries is not None:  # beyond the crowds that it has seen, the fit says nothing
            seen = summary_of(self.field[self.step + 1])
            margin = 0.25 * (seen.amax(0) - seen.amin(0))
            x = coordinates(
                x, summaries.clamp(seen.amin(0) - margin, seen.amax(0) + margin), crowd.period
            )
        table = value.at(x).cpu().numpy()
        if dynamics.walls.leaky:
            gone, prize = mesh.averaged(partial(exits_at, dynamics, crowd))
            table = (1 - gone) * table + prize
        cell = like(both, torch.from_numpy(mesh.width[:, 0]))
        return Tabulated.of(
            mesh, dynamics.keep * table, torch.maximum(value.blur, cell.square() / 3)
        )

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
