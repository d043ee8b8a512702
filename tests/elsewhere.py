"""A second device for a machine that has none.

Its tensors are on the CPU, with a mark on their storage. They are held to a GPU's rules: they do
not mix with unmarked tensors, NumPy cannot read them, and a CPU generator cannot fill them.
"""

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

DEVICE = torch.device("cpu", 1)
_UNMOVED = ("copy_", "__set__", "expand_as", "view_as")
_MAY_MIX = (*_UNMOVED, "new_", "_like", "_has_compatible_shallow_copy_type", "grad")


def _storage(tensor):
    """Under `torch.vmap` it is that of the whole batch."""
    while torch._C._functorch.is_batchedtensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor.untyped_storage()


def is_there(tensor):
    with torch._C.DisableTorchFunction():
        return getattr(_storage(tensor), "there", False)


def put(value):
    for tensor in tree_leaves(value):
        if isinstance(tensor, Tensor):
            _storage(tensor).there = True
    return value


class Elsewhere(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        inputs = args[0] if name == "__deepcopy__" else (args, kwargs)
        given = [t for t in tree_leaves(inputs) if isinstance(t, Tensor)]
        if function == Tensor.device.__get__:
            return DEVICE if is_there(args[0]) else function(*args)
        if name in ("to", "cpu", "as_tensor"):
            return self._move(function, name, args, kwargs)
        there, device = any(map(is_there, given)), kwargs.get("device")
        if there and name in ("numpy", "__array__"):
            raise TypeError("NumPy cannot read a tensor of another device")
        if name in ("__getitem__", "__setitem__"):  # indices and new values may be on the CPU
            indices = [t for t in tree_leaves(args[1]) if isinstance(t, Tensor)]
            if not is_there(args[0]) and any(map(is_there, indices)):
                raise RuntimeError("indices of another device")
        elif there and not any(part in name for part in _MAY_MIX):
            for _ in (t for t in given if t.ndim and not is_there(t)):
                raise RuntimeError(f"{name} got tensors of two devices")
        if device is not None:
            there = torch.device(device) == DEVICE
        if there and kwargs.get("generator") is not None:
            raise RuntimeError("a CPU generator cannot fill a tensor of another device")
        output = function(*args, **kwargs)
        if name in _UNMOVED:
            return output
        return put(output) if there else output

    @staticmethod
    def _move(function, name, args, kwargs):
        source, output = args[0], function(*args, **kwargs)
        was = isinstance(source, Tensor) and is_there(source)
        goal = False if name == "cpu" else was
        for value in (*args[1:], *kwargs.values()):
            if isinstance(value, Tensor):
                goal = is_there(value)
            elif isinstance(value, str | torch.device):
                goal = torch.device(value) == DEVICE
        if goal != is_there(output):
            output = output.clone()
        return put(output) if goal else output
