"""Calls of a game's function for many steps at once.

The game is written for one time and one crowd. There are three ways to give it many, and each
function takes the first that it allows:

1. If it reads neither, all steps' agents are put side by side in one plain call.
2. Otherwise `torch.vmap` runs over the steps. That fails on NumPy, on `crowd.step`, and on a Python
   `if` about the time or the crowd.
3. Then the steps are taken one by one.

All three give the same values.
"""

import warnings
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, NoReturn

import torch
from torch import Tensor

from mfgtorch.population import Crowds

# Takes the time, the crowd and some tensors [..., 1, n, ·] of one step. It returns a number, a
# tensor or a tuple of those.
StepFunction = Callable[..., Any]


class Manner(IntEnum):
    """The ways to call a function for many steps, from the fastest on."""

    TIMELESS = 0
    VECTORISED = 1
    STEPWISE = 2


class _Read(BaseException):
    """A function has touched `_Unknown`. It is no `Exception`, so no game can catch it."""


class _Unknown:
    """Stands for the time or the crowd, and raises `_Read` on any use."""

    def _raise(self, *_: object, **__: object) -> NoReturn:
        raise _Read

    __getattr__ = __eq__ = __ne__ = __bool__ = __hash__ = __repr__ = __format__ = _raise
    __float__ = __int__ = __index__ = _raise


def at_once(
    manner: Manner,
    function: StepFunction,
    times: Tensor,
    crowds: Crowds,
    inputs: Sequence[Tensor],
    trailing: int,
) -> Any:
    """Call `function` in all `crowds`, or return None if it does not allow this `manner`.

    The `inputs` are [..., steps, n, ·]. Each agent's value has so many `trailing` axes.
    """
    try:
        if manner is Manner.TIMELESS:
            return _side_by_side(function, inputs, trailing)
        return _vectorised(function, times, crowds, inputs, trailing)
    except (Exception, _Read):
        return None


def of_step(tensor: Tensor, step: int) -> Tensor:
    """Select one step of an input [..., steps, n, ·], and keep that axis."""
    return tensor.narrow(-3, step, 1)


def stacked(values: Sequence[Any], inputs: Sequence[Tensor], trailing: int) -> Any:
    """Join the `values` of single steps, as if one call with the whole `inputs` had given them."""
    first = values[0]
    if len(values) == 1:
        return first
    if isinstance(first, tuple | list):
        return [stacked(same, inputs, trailing) for same in zip(*values, strict=True)]
    if not any(isinstance(value, Tensor) or value != first for value in values):
        return first
    tensors = [value if isinstance(value, Tensor) else _as_tensor(value) for value in values]
    return _among_steps(torch.stack(torch.broadcast_tensors(*tensors)), inputs, trailing)


def _as_tensor(number: float | bool) -> Tensor:
    return torch.tensor(number, dtype=torch.bool if isinstance(number, bool) else torch.float64)


def _side_by_side(function: StepFunction, inputs: Sequence[Tensor], trailing: int) -> Any:
    steps, count = inputs[0].shape[-3:-1]

    def merged(tensor: Tensor) -> Tensor:
        repeated = tensor.ndim > 3 and not tensor.stride(0)  # for each action
        once = (tensor[:1] if repeated else tensor).flatten(-3, -2).unsqueeze(-3)
        return once.expand(len(tensor), *once.shape[1:]) if repeated else once

    def parted(value: Any) -> Any:
        if isinstance(value, tuple | list):
            return [parted(part) for part in value]
        axis = -1 - trailing
        if not isinstance(value, Tensor) or value.ndim <= trailing or value.shape[axis] == 1:
            return value
        if value.ndim > trailing + 1:
            value = value.flatten(axis - 1, axis)
        return value.unflatten(axis, (steps, count))

    if steps == 1:
        return function(_Unknown(), _Unknown(), *inputs)
    return parted(function(_Unknown(), _Unknown(), *map(merged, inputs)))


def _vectorised(
    function: StepFunction, times: Tensor, crowds: Crowds, inputs: Sequence[Tensor], trailing: int
) -> Any:
    returned: list[Any] = []

    def one_step(row: Tensor, t: Tensor, *own: Tensor) -> list[Tensor]:
        value = function(t, crowds.of_row(row), *own)
        returned.append(value)
        parts = value if isinstance(value, tuple | list) else [value]
        return [row, *(part for part in parts if isinstance(part, Tensor))]

    def joined(value: Any) -> Any:
        if isinstance(value, tuple | list):
            return [joined(part) for part in value]
        if not isinstance(value, Tensor):
            return value
        each = next(outputs)
        # What has read nothing of its step is the same for all, and stays as small as it was.
        return _among_steps(each, inputs, trailing) if each.stride(0) else each[0]

    # An input that is the same in all steps is passed once, so work on it is not repeated.
    axes = [-4 if tensor.stride(-3) else None for tensor in inputs]
    given = [
        tensor.unsqueeze(-3) if axis else of_step(tensor, 0)
        for tensor, axis in zip(inputs, axes, strict=True)
    ]
    rows = torch.from_numpy(crowds.rows)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")
        outputs = iter(torch.vmap(one_step, (0, 0, *axes))(rows, times.clone(), *given)[1:])
    return joined(returned[0])


def _among_steps(values: Tensor, inputs: Sequence[Tensor], trailing: int) -> Tensor:
    """Move the first axis of `values`, which runs over the steps, to that of the scenarios."""
    rank = max((tensor.ndim for tensor in inputs), default=3) - 1 + trailing
    missing = rank + 1 - values.ndim
    values = values.view(len(values), *[1] * missing, *values.shape[1:])
    axis = rank - trailing - 1
    if values.shape[axis] != 1:
        raise ValueError("a step's value has several scenarios")
    return values.transpose(0, axis)[0]
