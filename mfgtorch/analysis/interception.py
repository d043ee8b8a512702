"""The tensors that a game reads and that require gradients, and other values in their place.

A game may hold them as attributes, in a module or in a closure. So they are found where torch's
functions meet them.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode


class _Replacing(TorchFunctionMode):
    """Passes each tensor through `replaced`, before any of torch's functions gets it."""

    def replaced(self, tensor: Tensor) -> Tensor:
        raise NotImplementedError

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: object,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        named = {key: self._mapped(each) for key, each in (kwargs or {}).items()}
        return func(*map(self._mapped, args), **named)

    def _mapped(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return self.replaced(value)
        if type(value) in (tuple, list):
            return type(value)(map(self._mapped, value))
        return value


class Recording(_Replacing):
    """Notes each tensor that requires gradients, and hands on a copy that does not."""

    def __init__(self) -> None:
        super().__init__()
        self.found: dict[int, Tensor] = {}

    def replaced(self, tensor: Tensor) -> Tensor:
        if not tensor.requires_grad:
            return tensor
        self.found[id(tensor)] = tensor
        return tensor.detach()


class _Substituting(_Replacing):
    def __init__(self, stand_ins: Mapping[int, Tensor]) -> None:
        super().__init__()
        self.stand_ins = stand_ins

    def replaced(self, tensor: Tensor) -> Tensor:
        return self.stand_ins.get(id(tensor), tensor)


def substituting(
    tensors: Sequence[Tensor], others: Sequence[Tensor]
) -> AbstractContextManager[Any]:
    """Let torch's functions read the `others` in place of the `tensors`, inside the block."""
    pairs = zip(tensors, others, strict=True)
    stand_ins = {id(tensor): other for tensor, other in pairs if other is not tensor}
    return _Substituting(stand_ins) if stand_ins else nullcontext()
