"""One time step: the Euler step, then any event, then its `Stage`s, then the state space's walls.

The Euler step's landing, like a mesh, is in the state space's chart.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.approximation import Mesh
from mfgtorch.model.dynamics import Dynamics, Motion, shock
from mfgtorch.model.stages import Arrival, MeshStage, Stage
from mfgtorch.population import Crowd
from mfgtorch.spaces import StateSpace


class Step(NamedTuple):
    """The next states, and the reward per unit of time, with any exit reward."""

    x: Tensor
    reward: Tensor | float
    gone: Tensor | None  # who has left


@dataclass(frozen=True)
class Transition:
    """The step of length `delta` under `dynamics`."""

    dynamics: Dynamics
    space: StateSpace
    stages: tuple[Stage, ...]
    delta: float

    def mean(self, t: Tensor, x: Tensor, motion: Motion, crowd: Crowd, common: Tensor) -> Tensor:
        """Return the landing before each agent's own noise. `common` [C, 1, c] is W⁰'s draw."""
        moved = torch.add(self.space.chart(x), motion.drift, alpha=self.delta)
        if not self.dynamics.game.common_dim:
            return moved
        scale = self.dynamics.common(t, x, None, crowd) if motion.common is None else motion.common
        return torch.add(moved, shock(scale, common), alpha=math.sqrt(self.delta))

    def diffuse(self, mean: Tensor, diffusion: Tensor | float, noise: Tensor) -> Tensor:
        """Add each agent's own noise, which gives the end of the Euler step."""
        draw = noise[..., : mean.shape[-1]]
        root = math.sqrt(self.delta)
        if not isinstance(diffusion, Tensor):
            return torch.add(mean, draw, alpha=root * diffusion)
        if self.dynamics.covariance.full:
            return torch.add(mean, shock(diffusion, draw), alpha=root)
        return torch.addcmul(mean, diffusion, draw, value=root)

    def land(
        self, t: Tensor, x: Tensor, motion: Motion, crowd: Crowd, noise: Tensor, common: Tensor
    ) -> Tensor:
        """Take the Euler step and any event, which the last of the `noise` decides."""
        landing = self.diffuse(self.mean(t, x, motion, crowd, common), motion.diffusion, noise)
        if motion.events is None:
            return landing
        return landing + motion.events.drawn(self.delta, noise[..., -1:])

    def arrive(self, t: Tensor, landing: Tensor, crowd: Crowd, paid: bool = True) -> Arrival:
        """Finish a step that began at the time `t` in `crowd`, from where it would `land`."""
        arrival = Arrival(self.space.wrap(self.space.state(landing)))
        for stage in self.stages:
            arrival = stage.sample(arrival, t + self.delta, crowd, paid)
        return Arrival(self.space.confine(arrival.x), *arrival[1:])

    def sample(
        self,
        t: Tensor,
        x: Tensor,
        motion: Motion,
        crowd: Crowd,
        noise: Tensor,
        common: Tensor,
        paid: bool = True,
    ) -> Step:
        """Take the whole step from the states `x`, on each agent's `noise` and the `common` one."""
        landing = self.land(t, x, motion, crowd, noise, common)
        x, gone, reward, _ = self.arrive(t, landing, crowd, paid)
        return Step(x, motion.reward if gone is None else motion.reward + reward / self.delta, gone)

    def stages_on(self, mesh: Mesh, t: Tensor, crowd: Crowd) -> list[MeshStage]:
        """Put the stages of the step that begins at the time `t` on `mesh`."""
        return [stage.on(mesh, t + self.delta, crowd) for stage in self.stages]
