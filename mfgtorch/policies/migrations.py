"""Reads a saved `Layout`, so that a policy of any released format acts as it did."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from mfgtorch.policies.base import GameBounds, Layout
from mfgtorch.population import States
from mfgtorch.storage.records import State


class _LayoutBeforeFormat3(Layout):
    """On a circle, a policy of that time reads the crowd's mean as if it lay on a line."""

    def gap(self, crowd: States, x: Tensor) -> Tensor:
        return crowd.mean - x

    @property
    def period_of_mean(self) -> float | None:
        return None

    def state_dict(self) -> State:
        return super().state_dict() | {"seamless": False}


def layout_from(saved: Mapping[str, Any], bounds: Mapping[str, GameBounds] | None = None) -> Layout:
    """Rebuild a layout from its `state_dict`, with any `bounds` of its game."""
    kind = Layout if saved.get("seamless", True) else _LayoutBeforeFormat3
    return kind.from_state_dict(saved, bounds or {})
