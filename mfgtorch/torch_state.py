"""Keeps a caller's modes of torch out of a run, and gives them back afterwards."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch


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
