"""What happens to agents between the end of the Euler step and the start of the next.

Each `Stage` acts on sampled agents, on a table of mass (forwards), and on a table of values
(backwards). The last two are each other's adjoints.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from mfgtorch.approximation import Mesh
from mfgtorch.arrays import Array, as_array, as_states, like
from mfgtorch.model.calls import Calls
from mfgtorch.model.traits import defines
from mfgtorch.population import Crowd
from mfgtorch.spaces import StateSpace


class Arrival(NamedTuple):
    """Agents after a step. The states of those who have left are mere placeholders."""

    x: Tensor
    gone: Tensor | None = None  # [...]; None if nobody can leave
    reward: Tensor | float = 0.0  # what those are paid, as of the step's start
    weight: float = 1.0  # the discount factor so far

    def value(self, next_value: Tensor) -> Tensor:
        """Return each agent's payoff as of the step's start, given the `next_value` at `x`."""
        stays = self.weight * next_value
        return stays if self.gone is None else stays.where(~self.gone, like(stays, self.reward))


MeshStage = Callable[[Array], Array]  # takes a table of values [..., size] back through a stage


class Stage(Protocol):
    """One event of a step that began in `crowd`, and ends at the time `t`."""

    def sample(self, arrival: Arrival, t: Tensor, crowd: Crowd, paid: bool) -> Arrival:
        """Apply the stage to each agent. Rewards are computed only if `paid`."""

    def on(self, mesh: Mesh, t: Tensor, crowd: Crowd) -> MeshStage:
        """Apply the stage to the cells of `mesh`."""


@dataclass(frozen=True)
class Discount:
    """Everything that follows the Euler step counts by the `factor` e^(-βδ)."""

    factor: float

    def sample(self, arrival: Arrival, t: Tensor, crowd: Crowd, paid: bool) -> Arrival:
        return arrival._replace(weight=arrival.weight * self.factor)

    def on(self, mesh: Mesh, t: Tensor, crowd: Crowd) -> MeshStage:
        return lambda value: self.factor * value


class Exit:
    """Agents leave beyond absorbing walls and wherever the game's `exits` says, and are paid."""

    def __init__(self, calls: Calls, space: StateSpace) -> None:
        self.calls = calls
        self.space = space
        self.walls = space.absorbing()
        self.has_doors = defines(calls.game, "exits")
        self.pays = defines(calls.game, "exit_reward")

    def sample(self, arrival: Arrival, t: Tensor, crowd: Crowd, paid: bool) -> Arrival:
        x = arrival.x
        crowd = crowd.seen_from_outside()
        gone = ~self.walls.holds(x) if self.walls else torch.zeros_like(x[..., 0], dtype=torch.bool)
        if self.has_doors:
            gone = gone | self.calls("exits", t, x, None, crowd)
        if not (paid and self.pays and gone.any()):
            return arrival._replace(gone=gone)
        places = torch.where(gone[..., None], x, x[gone][0])  # it need only be defined at exits
        reward = like(x, self.calls("exit_reward", t, places, None, crowd))
        return arrival._replace(gone=gone, reward=torch.where(gone, arrival.weight * reward, 0.0))

    def on(self, mesh: Mesh, t: Tensor, crowd: Crowd) -> MeshStage:
        tables = self.tables(mesh, t, crowd)
        stays, reward = tables[:, 0] if len(crowd.mean) == 1 else tables
        return lambda value: stays * value + reward

    def tables(self, mesh: Mesh, t: Tensor, crowd: Crowd) -> Array:
        """Return the share that stays in each cell, and what the rest is paid, [2, C, size]."""

        def outcomes(points: Array) -> Array:
            x = self.space.wrap(self.space.state(crowd.for_each(as_states(points.copy()))))
            _, gone, reward, _ = self.sample(Arrival(x), t, crowd, True)
            assert gone is not None
            reward = like(x, reward).expand_as(gone)
            least = reward.nan_to_num(0, 0, 0).min().clamp_max(0)  # far out it may be undefined
            return as_array(torch.stack([(~gone).to(x), reward.where(reward.isfinite(), least)]))

        return mesh.averaged(outcomes)
