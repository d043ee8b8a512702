"""Actions whose bounds differ from agent to agent, such as spending above a borrowing limit."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from mfgtorch.spaces.actions import EDGE, BoundedActions
from mfgtorch.spaces.box import Box

_NARROWEST = 1e-12  # the width, beside its ends, of an interval that is a single point
_UNIT = {(True, True): (0.0, 1.0), (True, False): (0.0, math.inf), (False, True): (-math.inf, 0.0)}


class LocalActions(BoundedActions):
    """The actions from `low` to `high` [..., n, k] at some states. All lie within `box`.

    Each interval is a shifted and scaled unit interval or half-line, and has its free coordinates.
    """

    def __init__(self, box: Box, low: Tensor, high: Tensor) -> None:
        super().__init__(box)
        self.low, self.high = low, high

    def among(self, agents: slice | Tensor) -> Self:
        return type(self)(self.box, self.low[..., agents, :], self.high[..., agents, :])

    def ends(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return self.low, self.high

    def action(self, v: Tensor) -> Tensor:
        offset, scale = self._frame
        return self.clamp(torch.addcmul(offset, scale, self._on_unit(BoundedActions.action, v, v)))

    def free(self, u: Tensor) -> Tensor:
        offset, scale = self._frame
        share = (u - offset) / scale
        return self._on_unit(BoundedActions.free, share, share)

    def log_jacobian(self, v: Tensor) -> Tensor:
        return self._on_unit(BoundedActions.log_jacobian, v, 0 * v) + self._frame[1].log()

    def clamp(self, u: Tensor) -> Tensor:
        return u.clamp(*self._inner)

    def holds(self, u: Tensor) -> Tensor:
        return ~((u < self.low) | (u > self.high)).any(-1)

    def limit(self, v: Tensor, edge: float = EDGE) -> Tensor:
        return self._on_unit(lambda unit, free: unit.limit(free, edge), v, v)

    @cached_property
    def _frame(self) -> tuple[Tensor, Tensor]:
        """The offset and the scale of each interval."""
        low, high = self.low, self.high
        offset = low.where(low.isfinite(), high.nan_to_num(0, 0, 0))
        return offset, (high - low).nan_to_num(1, 1, 1).maximum(_NARROWEST * offset.abs() + 1e-200)

    @cached_property
    def _inner(self) -> tuple[Tensor, Tensor]:
        """The ends of the open intervals."""
        low, high = self.low.detach(), self.high.detach()
        first = low.nextafter(high).maximum(low + 1e-300).minimum(high)
        return first, high.nextafter(low).minimum(high - 1e-300).maximum(first)

    @cached_property
    def _kinds(self) -> list[tuple[BoundedActions, Tensor | None]]:
        """The unit spaces that occur, each with where it does, or None if that is everywhere."""
        below, above = self.low.isfinite(), self.high.isfinite()
        places = {
            ends: (below == finite[0]) & (above == finite[1]) for finite, ends in _UNIT.items()
        }
        return [
            (BoundedActions(Box((low,), (high,))), None if where.all() else where)
            for (low, high), where in places.items()
            if where.any()
        ]

    def _on_unit(
        self, method: Callable[[BoundedActions, Tensor], Tensor], values: Tensor, unbounded: Tensor
    ) -> Tensor:
        """Apply a `method` of each unit space to its `values`. The others become `unbounded`."""
        for unit, where in self._kinds:
            mapped = method(unit, values)
            unbounded = mapped if where is None else mapped.where(where, unbounded)
        return unbounded
