"""The masses and crowds of agents who follow laws on a mesh, one step at a time."""

from collections.abc import Mapping, Sequence

import numpy as np

from mfgtorch.grid.actions import Moments
from mfgtorch.grid.crowd import GridCrowd
from mfgtorch.grid.decision import Laws
from mfgtorch.grid.ground import Ground
from mfgtorch.grid.stage import Move
from mfgtorch.simulation.dynamics import Dynamics
from mfgtorch.values.mesh import Array, Mesh


class Flow:
    """From the mass `start`. Its last crowd has the actions of the one before until it decides."""

    def __init__(self, dynamics: Dynamics, mesh: Mesh, start: Array, count: int = 0) -> None:
        idle = Moments.idle(dynamics.game.action_dim, mesh.size, dynamics.box)
        self.dynamics, self.mesh, self._masses = dynamics, mesh, [start]
        self.crowds = [GridCrowd.on(mesh, start, idle, count=count)]
        self.grounds: list[Ground] = []

    @property
    def masses(self) -> Array:
        """[steps + 1, size]. Each adds up to the share that is still in the game."""
        return np.stack(self._masses)

    def decide(self, moments: Moments) -> None:
        """Give the last crowd its actions."""
        self.crowds[-1] = self.crowds[-1].taking(moments)

    def move(self, move: Move) -> None:
        """Take its step."""
        self.grounds.append(Ground(self.dynamics, self.crowds[-1]))
        self._masses.append(self.grounds[-1].after(move, self._masses[-1]))
        self.crowds.append(self.crowds[-1].carrying(self._masses[-1]))

    def of_deviation(self, laws: Sequence[Laws]) -> Array:
        """The masses of a few agents who follow `laws` among these crowds."""
        masses = self._masses[:1]
        for ground, law in zip(self.grounds, laws, strict=True):
            masses.append(ground.after(law.move, masses[-1]))
        return np.stack(masses)


def follow(flows: Mapping[str, Flow], laws: Mapping[str, Sequence[Laws]]) -> None:
    """Take the populations to the end, in step. Their games then read each other's crowds."""
    for name, flow in flows.items():
        flow.dynamics.calls.meet(name, {key: other.crowds for key, other in flows.items()})
    for step in zip(*laws.values(), strict=True):
        for flow, law in zip(flows.values(), step, strict=True):
            flow.decide(law.moments)
        for flow, law in zip(flows.values(), step, strict=True):
            flow.move(law.move)
