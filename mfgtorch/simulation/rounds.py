"""What a simulator that owns its noise has shown: the paths of agents, in rounds."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.policies import Policy
from mfgtorch.population import Crowd, MeanField, States
from mfgtorch.simulation.simulator import Simulator

GROUPS = 8  # of rounds, whose scatter gives the error bars


class Rounds(NamedTuple):
    """n paths. Entries beyond a path's length mean nothing."""

    states: Tensor  # [N + 1, n, d]
    actions: Tensor  # [N, n, k]: the action taken, or the mean of the law that was handed over
    variances: Tensor  # [N, n, k] of that law, or [N, n, 0] for an action taken
    rewards: Tensor  # [N, n]; a total stands in the path's last step
    length: Tensor  # [n], the steps played
    left: Tensor  # [n], whether the game ended for it there, as opposed to its record being cut
    round: Tensor  # [n]; agents with the same number were in one crowd
    remainder: Tensor  # [n], what is left of a total once it has been shared out between the steps

    @staticmethod
    def joined(parts: Sequence["Rounds"]) -> "Rounds":
        """All their paths, with the rounds numbered on."""
        numbered, count = [], 0
        for part in parts:
            numbered.append(part._replace(round=part.round + count))
            count += part.rounds
        columns = zip(*numbered, strict=True)
        return Rounds(*(torch.cat(column, min(column[0].ndim - 1, 1)) for column in columns))

    @property
    def size(self) -> int:
        return len(self.length)

    @property
    def relaxed(self) -> bool:
        """Whether the simulator was handed laws, and not actions."""
        return self.variances.shape[2] > 0

    @property
    def rounds(self) -> int:
        return int(self.round.max()) + 1

    @property
    def entries(self) -> int:
        """The numbers that it holds."""
        return sum(part.numel() for part in self)

    def rows(self, index: Tensor) -> "Rounds":
        """Those paths."""
        return Rounds(*(part.index_select(min(part.ndim - 1, 1), index) for part in self))

    def groups(self) -> Tensor:
        """Each path's. Agents of one round share their crowd's luck, so rounds stay whole."""
        whole = self.rounds >= GROUPS
        return (self.round if whole else torch.arange(self.size).to(self.round)) % GROUPS

    def alive(self) -> Tensor:
        """The share still in the game, [N + 1], by Kaplan and Meier. Nobody leaves at the end."""
        steps = torch.arange(1, len(self.states), device=self.length.device)[:, None]
        gone = ((self.length == steps) & self.left & (steps < len(self.actions))).sum(1)
        playing = (self.length >= steps).sum(1).to(self.rewards)
        kept = torch.where(playing > 0, 1 - gone / playing, 0.0)
        return torch.cat([torch.ones_like(kept[:1]), kept.cumprod(0)])

    @torch.no_grad()
    def flow(self, policy: Policy, particles: int) -> MeanField:
        """The crowd of all these agents, who have followed `policy`."""
        steps, crowds = len(self.actions), list[Crowd]()
        plans, alive = policy.plan(policy.vector()[None]).steps(), self.alive()
        places = torch.arange(min(particles, self.size), device=alive.device)
        for step in range(steps + 1):
            x = self.states[step, self.length >= min(step + 1, steps)]
            x = x if len(x) else crowds[-1].particles[0]
            states = States.of(x[None], policy.layout.period, step, alive=alive[step].view(1, 1, 1))
            states = replace(states, particles=x[None, places * len(x) // len(places)])
            if step == steps:
                crowds.append(crowds[-1].moved(states))
            else:
                law = policy.act(plans[step], states.particles[None], states)
                crowds.append(Crowd.playing(states, law))
        return MeanField(tuple(crowds), alive.new_zeros(steps, 1, 1, 0))


class Opaque(Simulator):
    """A simulator that can be neither looked into nor put in a chosen state."""

    unit = 1  # it plays multiples of this many paths
    cost = 1.0  # a guess at a transition's, beside that of learning from it
    interacts = False  # whether the agents that it plays are the crowd

    def whole(self, paths: float) -> int:
        """So many, or the next number that it can play."""
        return self.unit * math.ceil(paths / self.unit)

    @abstractmethod
    def observe(
        self, policy: Policy, paths: int, generator: torch.Generator, field: MeanField | None
    ) -> Rounds:
        """Agents who try out actions as `policy` does: in `field`, unless it `interacts`."""

    def check_first(self, rounds: Rounds) -> None:
        """Refuse a problem whose first `rounds` show that it was declared wrongly."""
