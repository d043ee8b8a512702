"""An axis-aligned box of states or actions."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Box(NamedTuple):
    """One pair of bounds for each coordinate. Either may be infinite."""

    low: tuple[float, ...]
    high: tuple[float, ...]

    def holds(self, x: Tensor) -> Tensor:
        """Tell whether the points [..., d] are in the closed box, [...]."""
        return ~((x < x.new_tensor(self.low)) | (x > x.new_tensor(self.high))).any(-1)

    def clamp(self, x: Tensor) -> Tensor:
        """Return the nearest points strictly inside the box."""
        return self.each(strictly_inside, x)

    def each(self, function: Callable[[Tensor, float, float], Tensor], x: Tensor) -> Tensor:
        """Apply `function(coordinate, low, high)` to each coordinate of `x`."""
        pairs = list(zip(*self, strict=True))
        if len(set(pairs)) == 1:
            return function(x, *pairs[0])
        columns = zip(x.unbind(-1), pairs, strict=True)
        return torch.stack([function(column, *pair) for column, pair in columns], -1)


def strictly_inside(x: Tensor, low: float, high: float) -> Tensor:
    """Clamp `x` to the open interval."""
    margins = (max(math.ulp(end), 1e-300) if math.isfinite(end) else 0.0 for end in (low, high))
    return x.clamp(low + next(margins), high - next(margins))


def mirrored(x: Tensor, low: float, high: float) -> Tensor:
    """Mirror `x` at the interval's ends, as often as it takes to bring it inside."""
    if math.isfinite(length := high - low):
        folded = (high - ((x - low) % (2 * length) - length).abs()).clamp(low, high)
        return torch.where((x < low) | (x > high), folded, x)
    if math.isfinite(low):
        return torch.where(x < low, 2 * low - x, x)
    return torch.where(x > high, 2 * high - x, x) if math.isfinite(high) else x
