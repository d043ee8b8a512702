"""States and steps as users give them: lists, NumPy arrays and flat rows."""

import numbers
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfgtorch.errors import SettingError, check_number

# Whether a game's function is running. It is called far from the crowd too, as a matter of course.
IN_GAME = ContextVar("in_game", default=False)


def as_numbers(key: str, values: Any) -> Tensor:
    """Convert a number, a list, an array or a table of pandas to a tensor."""
    if isinstance(values, Tensor):
        return values
    try:
        if np.asarray(values).dtype.kind in "biufO" and values is not None:
            return torch.from_numpy(np.array(values, dtype=np.float64, order="C"))
    except (TypeError, ValueError, RuntimeError):
        pass
    remedy = "give numbers, as a tensor, a NumPy array or lists of equal lengths"
    raise SettingError(key, f"<{type(values).__name__}>", remedy)


def plain(value: Any) -> Any:
    """Return the number that a tensor without axes holds. Anything else stays as it is."""
    return value.item() if isinstance(value, Tensor) and not value.ndim else value


def check_parameter(key: str, value: object, **bounds: float) -> None:
    """Do what `check_number` does, for a number of a game. That may be a tensor."""
    check_number(key, plain(value), **{side: plain(bound) for side, bound in bounds.items()})


def as_points(x: Any, dim: int, like: Tensor) -> Tensor:
    """Convert `x` to states [..., dim] with the dtype and device of `like`.

    With one coordinate a flat row holds many states. With more it is one state.
    """
    points = as_numbers("x", x).to(like)
    if dim == 1 and points.ndim < 2:
        return points[..., None]
    if points.shape[-1:] != (dim,):
        flat = ", or as a flat row" if dim == 1 else ""
        remedy = f"give states as [n, {dim}] or [..., {dim}]{flat}"
        raise SettingError("x", f"<shape {list(points.shape)}>", remedy)
    return points


def as_step(step: Any, count: int) -> int:
    """Return `step` as one of 0 … `count` - 1. A negative one counts from the end."""
    number = plain(step)
    if not isinstance(number, numbers.Integral) or not -count <= int(number) < count:
        remedy = f"give the number of a step, from 0 to {count - 1}, and not a time"
        raise SettingError("step", step, remedy)
    return int(number) % count
