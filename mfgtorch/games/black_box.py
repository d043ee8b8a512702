"""A game known only through a simulator: the paper's strictest setting."""

from abc import ABC, abstractmethod
from typing import Protocol

from mfgtorch.arrays import Array
from mfgtorch.games.base import Problem
from mfgtorch.policies import AutoPolicy, Policy
from mfgtorch.population import Crowd


class Agents(Protocol):
    """The solver's side of one batch of episodes, which `BlackBox.simulate` is handed."""

    crowd: Crowd  # the population at the step last shown, in torch tensors
    mean: Array  # its mean state, [d]

    def act(self, x: Array) -> tuple[Array, Array]:
        """Show the next step's states [n, d]; get the action's mean and variance, each [n, k]."""
        ...

    def finish(self, x: Array) -> None:
        """Show the final states [n, d]."""
        ...


class BlackBox(Problem, ABC):
    """A simulator that owns its noise and returns the rewards of whole trajectories."""

    def default_policy(self) -> Policy:
        return AutoPolicy()

    @abstractmethod
    def simulate(self, agents: Agents, n: int) -> Array:
        """Play `n` agents, and return their total rewards [n] or each step's, [n, N].

        Call `agents.act` once for each of the N steps, then `agents.finish`. Leave out the entropy
        bonus. Take the population from `agents`, since these agents are not a sample of it.
        """
