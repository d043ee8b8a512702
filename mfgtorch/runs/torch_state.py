"""Keeps a caller's modes of torch out of a run, and gives them back afterwards."""

import copy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TypeVar

import torch
from torch import Tensor, nn

Owner = TypeVar("Owner")


@contextmanager
def plain_torch(threads: int | None = None) -> Iterator[None]:
    """Turn autograd on inside the block, and put new tensors on the CPU.

    The default dtype is left alone: the package names the dtype of every tensor that it makes.
    """
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        stack.enter_context(torch.autocast("cpu", enabled=False))
        if torch.empty(0).device.type != "cpu":  # an older get_default_device misses a `with`
            stack.enter_context(torch.device("cpu"))
        if threads is not None:
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(threads)
        yield


def thawed(owner: Owner) -> Owner:
    """Return `owner`, or a copy if it holds tensors from inference mode, which autograd refuses."""
    return copy.deepcopy(owner) if _frozen(getattr(owner, "__dict__", None)) else owner


def _frozen(value: object, depth: int = 6) -> bool:
    if isinstance(value, Tensor):
        return value.is_inference()
    if isinstance(value, nn.Module):
        return any(map(_frozen, (*value.parameters(), *value.buffers())))
    items = value.values() if isinstance(value, dict) else value
    if not depth or not isinstance(value, dict | list | tuple):
        return False
    return any(_frozen(item, depth - 1) for item in items)  # type: ignore[attr-defined]
