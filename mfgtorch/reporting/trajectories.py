"""Simulated paths, as a user reads them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import as_array
from mfgtorch.spaces import Names

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, repr=False)
class Trajectories:
    """The paths that `simulate` returns. An agent's states and actions are NaN once it has left."""

    times: Tensor  # [N + 1]
    states: Tensor  # [N + 1, agents, d]
    actions: Tensor  # [N, agents, k]: the action drawn, or under relaxed dynamics the law's mean
    rewards: Tensor  # [N + 1, agents], discounted, with the entropy; they add up to the payoff
    alive: Tensor  # [N + 1, agents], whether the agent is still in the game
    scenario: Tensor  # [agents], the path of the common noise that each has met
    names: Names = field(default_factory=Names)  # of the coordinates

    @staticmethod
    def of(
        delta: float, parts: Sequence[Sequence[Tensor]], scenario: Tensor, names: Names
    ) -> "Trajectories":
        """Join `parts` of states, actions, rewards and `alive`, for the agents of `scenario`."""
        states, actions, rewards, alive = (
            torch.cat(same, 1)[:, : len(scenario)].cpu() for same in zip(*parts, strict=True)
        )
        times = delta * torch.arange(len(states), dtype=torch.float64)
        states, actions = (t.where(alive[: len(t), :, None], math.nan) for t in (states, actions))
        return Trajectories(times, states, actions, rewards, alive, scenario, names)

    def __repr__(self) -> str:
        steps, agents = self.actions.shape[:2]
        return f"Trajectories(steps={steps}, agents={agents})"

    def to_dataframe(self) -> "pandas.DataFrame":
        """Return a row for each step and agent, and a column for each coordinate.

        Those without a name are x0, x1, … and u0, u1, ….
        """
        import pandas  # it is slow to import

        step, agent = np.indices(self.alive.shape).reshape(2, -1)
        columns: dict[str, Any] = {"step": step, "time": self.times.numpy()[step], "agent": agent}
        if self.scenario.any():
            columns["scenario"] = self.scenario.numpy()[agent]
        actions = torch.cat([self.actions, math.nan * self.actions[:1]])
        for label, table in ((self.names.state, self.states), (self.names.action, actions)):
            columns |= {label(i): c for i, c in enumerate(as_array(table.flatten(0, 1)).T)}
        ends = {"reward": self.rewards, "alive": self.alive}
        return pandas.DataFrame(columns | {name: t.flatten().numpy() for name, t in ends.items()})
