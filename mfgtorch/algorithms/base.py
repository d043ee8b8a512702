"""The contract of an algorithm."""

from abc import ABC, abstractmethod
from typing import Any

from mfgtorch.algorithms.mdp import MeanFieldMDP

AlgorithmState = dict[str, Any]


class Algorithm(ABC):
    """A first state and a step. `solve(game, algorithm=...)` does the rest.

    A state is a dict of tensors, numbers, flows, networks and optimizers, or of lists and dicts of
    those. Its `"policy"` is anything that `MeanFieldMDP` takes for one. All that a later step
    needs must be in the state, since a resumed run has nothing else.

    The global generators of torch, NumPy and Python are seeded for each call from the run's seed.
    As a dataclass, an algorithm's options are saved with the run.
    """

    @abstractmethod
    def init(self, problem: MeanFieldMDP) -> AlgorithmState:
        """Return the first state."""

    @abstractmethod
    def step(self, problem: MeanFieldMDP, state: AlgorithmState) -> AlgorithmState:
        """Return the state after one outer iteration."""
