"""The tensors that a game reads and that require gradients, and other values in their place.

A game may hold them as attributes, in a module or in a closure. So they are found where torch's
functions meet them.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from mfgtorch.games import Problem, games_of

_DEPTH = 4  # of the attributes among which a tensor's name is sought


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


def nudged(
    tensors: Sequence[Tensor], nudges: Sequence[Tensor], share: float = 1.0
) -> AbstractContextManager[Any]:
    """Add a `share` of the `nudges` to the `tensors`, as the block reads them."""
    pairs = zip(tensors, nudges, strict=True)
    return substituting(tensors, [tensor.detach() + share * nudge for tensor, nudge in pairs])


def name_of(tensor: Tensor, problem: Problem) -> str:
    """Name a parameter by the attribute that holds it, or else by its shape."""
    for population, game in games_of(problem).items():
        attributes = {k: v for kind in type(game).__mro__[::-1] for k, v in vars(kind).items()}
        for name, value in _members(attributes | vars(game), _DEPTH):
            if value is tensor:
                return f"{population or type(game).__name__}.{name}"
    return f"a parameter of shape {list(tensor.shape)}"


def _members(members: Mapping[Any, Any], depth: int) -> Iterator[tuple[str, object]]:
    yield from ((str(name), value) for name, value in members.items())
    for name, value in members.items():
        if isinstance(value, nn.Module):
            inner: Any = dict(value.named_parameters())
        else:
            inner = dict(enumerate(value)) if isinstance(value, list | tuple) else value
        if depth and isinstance(inner, dict):
            yield from ((f"{name}.{key}", each) for key, each in _members(inner, depth - 1))
