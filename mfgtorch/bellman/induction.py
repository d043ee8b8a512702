"""Backward induction: the Bellman equation, from the last step to the first."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Generic, TypeVar

Value = TypeVar("Value")
Decision = TypeVar("Decision")


class Backup(ABC, Generic[Value, Decision]):
    """The soft Bellman operator of each of `steps` steps, against a frozen flow.

    `Value` is a solver's form of a value function, and `Decision` that of one step's best laws.
    """

    steps: int

    @abstractmethod
    def terminal_value(self) -> Value:
        """Return the value after the last step."""

    @abstractmethod
    def __call__(self, step: int, next_value: Value) -> tuple[Decision, Value]:
        """Find the best laws in `step`, and the value from there on."""


def backward_induction(backup: Backup[Value, Decision]) -> Iterator[Decision]:
    """Yield each step's decision, the last one first, as soon as it is found."""
    value = backup.terminal_value()
    for step in reversed(range(backup.steps)):
        decision, value = backup(step, value)
        yield decision
