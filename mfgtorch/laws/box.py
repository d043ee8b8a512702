"""A box of actions, as the image of a smooth map from free coordinates.

Solvers search over the free coordinates v, where nothing is forbidden. Between two bounds the map
is the normal distribution function, and above one it is the exponential law's quantile of that. So
a law that is flat or pressed against a bound is about normal in v.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_LOG_ROOT = 0.5 * math.log(2 * math.pi)
_FAR = 35.0  # beyond it the normal tail would underflow
EDGE = 4.5  # the free coordinate that stands for a bound itself; Φ(-4.5) is 3·10⁻⁶


class Box(NamedTuple):
    """One pair of bounds for each coordinate. Either may be infinite."""

    low: tuple[float, ...]
    high: tuple[float, ...]

    def action(self, v: Tensor) -> Tensor:
        """The actions, strictly inside the box, that the free coordinates `v` [..., k] mean."""
        return self._each(_action, v)

    def free(self, u: Tensor) -> Tensor:
        """The inverse of `action`. An action outside counts as the nearest inside."""
        return self._each(_free, self.clamp(u))

    def log_slope(self, v: Tensor) -> Tensor:
        """The logarithm of each coordinate's derivative of `action`."""
        return self._each(_log_slope, v)

    def clamp(self, u: Tensor) -> Tensor:
        """The nearest points strictly inside the box."""
        return self._each(_inside, u)

    def holds(self, u: Tensor) -> Tensor:
        """Whether the points [..., k] are in the closed box, [...]."""
        return ~((u < u.new_tensor(self.low)) | (u > u.new_tensor(self.high))).any(-1)

    def held(self, v: Tensor, edge: float = EDGE) -> Tensor:
        """`v`, no further towards a bound than `edge`."""
        pairs = list(zip(*self, strict=True))
        least = [-edge if max(low, -high) > -math.inf else -math.inf for low, high in pairs]
        most = [edge if high - low < math.inf else math.inf for low, high in pairs]
        return v.clamp(v.new_tensor(least), v.new_tensor(most))

    def _each(self, function: Callable[[Tensor, float, float], Tensor], values: Tensor) -> Tensor:
        pairs = list(zip(*self, strict=True))
        if len(set(pairs)) == 1:
            return function(values, *pairs[0])
        columns = zip(values.unbind(-1), pairs, strict=True)
        return torch.stack([function(column, *pair) for column, pair in columns], -1)


def _inside(u: Tensor, low: float, high: float) -> Tensor:
    margins = (max(math.ulp(end), 1e-300) if math.isfinite(end) else 0.0 for end in (low, high))
    return u.clamp(low + next(margins), high - next(margins))


def _way(v: Tensor) -> Tensor:
    """-ln Φ(-v). It is several times faster than by torch's `log_ndtr`."""
    tail = 0.5 * torch.special.erfc(v.abs().clamp_max(_FAR) * math.sqrt(0.5))
    way = -torch.where(v < 0, torch.log1p(-tail), tail.log())
    if v.numel() and not v.max() <= _FAR:
        far = v.clamp_min(_FAR)
        way = way + 0.5 * (far.square() - _FAR**2) + (far / _FAR).log()
    return way


def _action(v: Tensor, low: float, high: float) -> Tensor:
    if math.isfinite(high - low):
        tail = (0.5 * (high - low)) * torch.special.erfc(v * -math.sqrt(0.5))
        return _inside(low + tail, low, high)
    if math.isinf(low) and math.isinf(high):
        return v
    way = _way(v)
    return _inside(low + way if math.isfinite(low) else high - way, low, high)


def _log_slope(v: Tensor, low: float, high: float) -> Tensor:
    if math.isfinite(high - low):
        return math.log(high - low) - _LOG_ROOT - 0.5 * v.square()
    if math.isinf(low) and math.isinf(high):
        return torch.zeros_like(v)
    near = v.clamp_max(_FAR)
    return _way(near) - 0.5 * near.square() - _LOG_ROOT + (v.clamp_min(_FAR) / _FAR).log()


def _free(u: Tensor, low: float, high: float) -> Tensor:
    if math.isfinite(high - low):
        score = torch.special.ndtri(torch.minimum(u - low, high - u) / (high - low))
        return torch.where(u - low < high - u, score, -score)
    if math.isinf(low) and math.isinf(high):
        return u
    way = u - low if math.isfinite(low) else high - u
    near = torch.special.ndtri(-torch.expm1(-way.clamp_max(10)))
    far = (2 * way.clamp_min(10)).sqrt()
    for _ in range(4):
        miss = _way(far) - way.clamp_min(10)
        far = far - miss * (-_log_slope(far, 0.0, math.inf)).exp()
    return torch.where(way < 10, near, far)
