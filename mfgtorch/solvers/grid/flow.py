"""The forward (Fokker-Planck) equation on a mesh: the masses of agents who follow given laws."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
import torch

from mfgtorch.approximation import Mesh
from mfgtorch.arrays import Array
from mfgtorch.model import MeshTransition, Model, Move
from mfgtorch.population import Crowd, MeanField, together
from mfgtorch.solvers.grid.crowd import GridCrowd
from mfgtorch.solvers.grid.laws import CellLaws, Moments


class Flow:
    """One population's masses and crowds, from the mass `start`, with `count` particles.

    The last crowd has the actions of the one before, until it decides.
    """

    def __init__(self, model: Model, mesh: Mesh, start: Array, count: int = 0) -> None:
        self.model, self.mesh, self._masses = model, mesh, [start]
        self.crowds = [GridCrowd.on(mesh, start, Moments.idle(model, mesh.size), count=count)]
        self.transitions: list[MeshTransition] = []

    @property
    def masses(self) -> Array:
        """The tables [steps + 1, size]. Each adds up to the share that is still in the game."""
        return np.stack(self._masses)

    def decide(self, moments: Moments) -> GridCrowd:
        """Give the last crowd its actions, and return it."""
        self.crowds[-1] = self.crowds[-1].taking(moments)
        return self.crowds[-1]

    def join(self, company: Mapping[str, Crowd]) -> None:
        """Let the last crowd read the other populations of its step."""
        name = self.model.name
        self.crowds[-1] = cast(GridCrowd, together({**company, name: self.crowds[-1]})[name])

    def move(self, move: Move) -> None:
        """Take the last crowd's step."""
        model, crowd = self.model, self.crowds[-1]
        transition = MeshTransition(model.transition, self.mesh, model.times[crowd.step], crowd)
        self.transitions.append(transition)
        self._masses.append(transition.push(move, self._masses[-1]))
        self.crowds.append(crowd.carrying(self._masses[-1]))

    def of_deviation(self, laws: Sequence[CellLaws]) -> Array:
        """Return the masses of a few agents who follow `laws` among these crowds."""
        masses = self._masses[:1]
        for transition, law in zip(self.transitions, laws, strict=True):
            masses.append(transition.push(law.move, masses[-1]))
        return np.stack(masses)


def follow(flows: Mapping[str, Flow], laws: Mapping[str, Sequence[CellLaws]]) -> MeanField:
    """Take the populations to the end, in step, and return their crowds."""
    for step in zip(*laws.values(), strict=True):
        pairs = dict(zip(flows, step, strict=True))
        company = {name: flows[name].decide(law.moments) for name, law in pairs.items()}
        for name, law in pairs.items():
            flows[name].join(company)
            flows[name].move(law.move)
    company = {name: flow.crowds[-1] for name, flow in flows.items()}
    for flow in flows.values():
        flow.join(company)
    quiet = torch.zeros(len(flow.transitions), 1, 1, 0, dtype=torch.float64)
    return MeanField.joint({name: MeanField(tuple(f.crowds), quiet) for name, f in flows.items()})
