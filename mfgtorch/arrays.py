"""The types of NumPy's arrays, and the way to them from torch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[np.float64]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]


def as_array(values: Tensor) -> Array:
    """Convert a tensor on any device to NumPy."""
    return values.detach().cpu().numpy()


def as_states(points: Array) -> Tensor:
    """Lay out a mesh's points [d, m] as the tensor [1, m, d] that a game reads."""
    return torch.from_numpy(np.ascontiguousarray(points.T))[None]


def like(x: Tensor, value: Tensor | float | Sequence[Any]) -> Tensor:
    """Convert what a game has returned to a tensor with the dtype and device of `x`."""
    return torch.as_tensor(value, dtype=x.dtype, device=x.device)


def dot(first: Tensor, second: Tensor) -> Tensor:
    """Return the inner product along the last axis."""
    product = first * second
    return product[..., 0] if product.shape[-1] == 1 else product.sum(-1)


def matmul(first: Tensor, second: Tensor) -> Tensor:
    """Multiply matrices, without the overhead that `@` has for a batch of single numbers."""
    return first * second if first.shape[-1] == 1 else first @ second


def spaced_steps(last: int, most: int) -> list[int]:
    """Return at most `most` evenly spaced steps from 0 to `last`."""
    return np.unique(np.linspace(0, last, most).round().astype(int)).tolist()


def unrepeated(x: Tensor, ndim: int) -> Tensor:
    """Keep one copy of states that are expanded over actions, on a first axis beyond `ndim`."""
    return x[:1] if x.ndim > ndim and not x.stride(0) else x


def picked(values: Tensor, index: Tensor) -> Tensor:
    """Index `values[..., index]`, with the two broadcast against each other."""
    batch = torch.broadcast_shapes(values.shape[:-1], index.shape)
    return values.expand(*batch, -1).gather(-1, index.expand(batch)[..., None])[..., 0]
