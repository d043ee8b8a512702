"""What a solver is asked to do."""

from dataclasses import dataclass
from typing import Any

from mfgtorch.entropy import Entropy
from mfgtorch.equilibrium.rules import UpdateRule
from mfgtorch.equilibrium.settings import Settings
from mfgtorch.games import Problem
from mfgtorch.policies import Policy

Conflict = tuple[bool, str, object, str]  # whether it holds, the key, its value and the remedy


@dataclass(frozen=True)
class Task:
    """The parts of a run that its solver reads. `policy` is a template, and is never trained."""

    problem: Problem
    entropy: Entropy
    policy: Policy
    optimizer: Any  # policy gradient's `Optimizer`, or None
    mean_field: UpdateRule
    settings: Settings
    seed: int
    goal: str

    @property
    def planning(self) -> bool:
        """Whether the goal is the population's mean payoff."""
        return self.goal == "planner"

    @property
    def warm(self) -> bool:
        """Whether the run began from an earlier answer."""
        return False
