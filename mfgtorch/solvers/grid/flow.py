"""The forward (Fokker-Planck) equation on a mesh: the masses of agents who follow given laws."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import cast

import numpy as np
import torch

from mfgtorch.approximation import Mesh
from mfgtorch.arrays import Array
from mfgtorch.model import MeshTransition, Model, Move
from mfgtorch.population import Crowd, MeanField, together
from mfgtorch.solvers.grid.crowd import GridCrowd
from mfgtorch.solvers.grid.laws import CellLaws, Moments, Nodes, action_nodes


class Flow:
    """One population's masses and crowds, from the mass `start`, with `count` particles.

    The last crowd has the actions of the one before, if any, until it decides.
    """

    def __init__(self, model: Model, mesh: Mesh, start: Array, count: int = 0) -> None:
        self.model, self.mesh, self._masses = model, mesh, [start]
        self.crowds = [GridCrowd(model, mesh, start, 0, count)]
        self.transitions: list[MeshTransition] = []

    @property
    def masses(self) -> Array:
        """The tables [steps + 1, size]. Each adds up to the share that is still in the game."""
        return np.stack(self._masses)

    def decide(self, moments: Moments, nodes: Nodes) -> GridCrowd:
        """Give the last crowd its actions, and return it."""
        self.crowds[-1] = self.crowds[-1].taking(moments, nodes)
        return self.crowds[-1]

    def join(self, company: Mapping[str, Crowd]) -> None:
        """Let the last crowd read the other populations of its step."""
        if name := self.model.name:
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


def follow(
    flows: Mapping[str, Flow],
    laws: Mapping[str, Sequence[CellLaws]],
    shapes: Mapping[str, Sequence[CellLaws]],
) -> MeanField:
    """Take the populations to the end, in step. Their `laws` have any known `shapes`."""
    for step in range(len(next(iter(laws.values())))):
        company = {}
        for name, flow in flows.items():
            moments, shape = laws[name][step].moments, shapes[name][step] if shapes[name] else None
            nodes = partial(action_nodes, moments, shape, flow.model.action_space)
            company[name] = flow.decide(moments, nodes)
        for name, flow in flows.items():
            flow.join(company)
            flow.move(laws[name][step].move)
    return joined(flows)


def joined(flows: Mapping[str, Flow]) -> MeanField:
    """Return the crowds of populations that have taken all their steps."""
    company = {name: flow.crowds[-1] for name, flow in flows.items()}
    for flow in flows.values():
        flow.join(company)
    quiet = torch.zeros(len(flow.transitions), 1, 1, 0, dtype=torch.float64)
    return MeanField.joint({name: MeanField(tuple(f.crowds), quiet) for name, f in flows.items()})
