"""The parameters of a calibration: by name as the user has them, and as one row of numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import Array, as_array
from mfgtorch.errors import SettingError, check_instance, suggestion
from mfgtorch.inputs import as_numbers

_MOST = 1000  # numbers, each of which costs a linear solve in each step
_SHOWN = 4


class Guess:
    """The `first` numbers of a `guess`, between `low` and `high`, with one of the `names` each."""

    def __init__(self, guess: Mapping[str, Any], bounds: Mapping[str, tuple[Any, Any]]) -> None:
        check_instance("guess", guess, Mapping, 'a dict, such as {"sigma": 0.3}')
        check_instance("bounds", bounds, Mapping, 'a dict, such as {"sigma": (0, None)}')
        self.given = dict(guess)
        self.arrays = {key: _finite(f"guess[{key!r}]", value) for key, value in guess.items()}
        self.names = [
            f"{key}{list(place) if place else ''}"
            for key, array in self.arrays.items()
            for place in np.ndindex(array.shape)
        ]
        if not 0 < len(self.names) <= _MOST:
            remedy = f"give 1 to {_MOST:,}; fit more with mfg.differentiate and torch.optim"
            raise SettingError("guess", f"<{len(self.names):,} numbers>", remedy)
        for key in bounds.keys() - guess.keys():
            remedy = f"the guess has no such parameter; {suggestion(str(key), guess)}"
            raise SettingError(f"bounds[{key!r}]", bounds[key], remedy)

        self.first = np.concatenate([array.ravel() for array in self.arrays.values()])
        ends = [
            _ends(key, bounds.get(key, (None, None)), each) for key, each in self.arrays.items()
        ]
        self.low, self.high = np.concatenate(ends, 1)

    def sizes(self, x: Array) -> Array:
        """Return the size against which a change of each of the numbers `x` counts."""
        usual = np.where(
            self.first != 0, 0.1 * np.abs(self.first), np.minimum(self.high - self.low, 1)
        )
        return np.maximum(np.abs(x), usual)

    def tensors(self, x: Array) -> dict[str, Tensor]:
        """Return the numbers `x` by name."""
        ends = np.cumsum([array.size for array in self.arrays.values()])
        parts = zip(self.arrays.items(), np.split(x, ends), strict=False)
        return {key: torch.tensor(part.reshape(array.shape)) for (key, array), part in parts}

    def plain(self, x: Array) -> dict[str, Any]:
        """Return them as the guess had them: as tensors, arrays, or numbers and lists."""
        return {key: _like(self.given[key], tensor) for key, tensor in self.tensors(x).items()}

    def text(self, x: Array) -> str:
        """Write out the first few."""
        shown = [
            f"{name}={number:.5g}" for name, number in zip(self.names[:_SHOWN], x, strict=False)
        ]
        return ", ".join(shown + ["…"] * (len(x) > _SHOWN))


def _finite(key: str, value: Any) -> Array:
    array = as_array(as_numbers(key, value).double())
    if not np.isfinite(array).all():
        raise SettingError(key, value, "give finite numbers")
    return array


def _ends(key: str, bounds: Any, first: Array) -> Array:
    """Return the bounds [2, numbers] of the parameter `key`, which begins at `first`."""
    try:
        low, high = bounds
        pair = -np.inf if low is None else low, np.inf if high is None else high
        ends = np.stack([np.broadcast_to(np.asarray(end, float), first.shape) for end in pair])
    except (TypeError, ValueError):
        remedy = "give (low, high), each None, a number, or numbers like the guess"
        raise SettingError(f"bounds[{key!r}]", bounds, remedy) from None
    if not ((ends[0] < ends[1]) & (ends[0] <= first) & (first <= ends[1])).all():
        remedy = "give a low below the high, with the guess between them"
        raise SettingError(f"bounds[{key!r}]", bounds, remedy)
    return ends.reshape(2, -1)


def _like(given: Any, tensor: Tensor) -> Any:
    if isinstance(given, Tensor):
        return tensor
    return tensor.numpy() if isinstance(given, np.ndarray) else tensor.tolist()
