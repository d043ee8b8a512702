"""A population's crowds at several steps, in all of which a function is called at once."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol, cast

import torch
from torch import Tensor

from mfgtorch.arrays import Index

if TYPE_CHECKING:
    from mfgtorch.population.crowd import Crowd


class CrowdSource(Protocol):
    """Tables with a row for each of some steps, from which crowds are made."""

    @property
    def vectorises(self) -> bool:
        """Whether `crowd` takes a row that `torch.vmap` runs over."""

    def crowd(self, row: int | Tensor) -> "Crowd":
        """Return the crowd of one row."""


@dataclass(frozen=True, eq=False)
class Crowds:
    """The crowds in some `rows` of a `source`.

    In a call of the game they take the place of the scenarios. So the states are [..., rows, n, d],
    and the time has an entry for each row. The game itself only ever sees one crowd and one time.
    """

    source: CrowdSource
    rows: Index
    outside: bool = False  # whether they are `seen_from_outside`

    def __len__(self) -> int:
        return len(self.rows)

    def of_row(self, row: int | Tensor) -> "Crowd":
        """Return the crowd in a row of the source."""
        crowd = self.source.crowd(row)
        return crowd.seen_from_outside() if self.outside else crowd

    def seen_from_outside(self) -> "Crowds":
        """Return the crowds for agents who have just passed a wall."""
        return replace(self, outside=True)

    @property
    def as_crowd(self) -> "Crowd":
        """Itself, for a method of a model that only hands its crowd on to `Calls`."""
        return cast("Crowd", self)

    def for_each(self, x: Tensor) -> Tensor:
        """Repeat the states `x` [1, n, d] for each of the crowds."""
        return x.to(torch.float64).expand(len(self), -1, -1)


def largest_over_steps(number: Tensor) -> float:
    """Read a `number`. Inside a call for many steps, read the largest that any step has."""
    return float(_Largest.apply(number.detach()))


class _Largest(torch.autograd.Function):
    @staticmethod
    def forward(number: Tensor) -> Tensor:
        return number.clone()

    @staticmethod
    def setup_context(*_: Any, **__: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, axes: Any, numbers: Tensor) -> tuple[Tensor, None]:
        return numbers.max(), None
