"""The parameters of a game, and small changes of them."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from mfgtorch.analysis.interception import substituting
from mfgtorch.games import Problem, games_of

Nudges = dict[int, Tensor]  # by the number of a tensor

_DEPTH = 4  # of the attributes among which a tensor's name is sought
_LEAST_SHARE = 1e-5  # of a number, by which it is nudged


class Parameters:
    """The `tensors` that `problem` reads. Autograd can follow those that are `taped`.

    It cannot see how the others count, which are `declared`: the discount, fixed bounds, walls, and
    the shares of finite states in an initial law.
    """

    def __init__(
        self, problem: Problem, read: Mapping[int, Tensor], declared: Mapping[int, Tensor]
    ) -> None:
        self.problem = problem
        self.tensors = list({**read, **declared}.values())
        self.declared = [i for i, tensor in enumerate(self.tensors) if id(tensor) in declared]
        self.taped = [i for i in range(len(self.tensors)) if i not in self.declared]
        self.count = sum(tensor.numel() for tensor in self.tensors)

    @cached_property
    def leaves(self) -> list[Tensor]:
        """What stands for each tensor under autograd. One may have been made of another."""
        return [each if each.is_leaf else each.detach().requires_grad_() for each in self.tensors]

    def taping(self) -> AbstractContextManager[Any]:
        """Let the game read the `leaves` inside the block."""
        return substituting(self.tensors, self.leaves)

    def nudged(self, nudges: Nudges, share: float = 1.0) -> AbstractContextManager[Any]:
        """Add a `share` of the `nudges` to the tensors, as the block reads them."""
        tensors = [self.tensors[index] for index in nudges]
        moved = [self.tensors[index].detach() + share * nudge for index, nudge in nudges.items()]
        return substituting(tensors, moved)

    def nudge_of(self, index: int, entry: int) -> tuple[Nudges, float]:
        """Return a small change of one number, and its size."""
        tensor = self.tensors[index].detach()
        own = (torch.arange(tensor.numel()) == entry).view(tensor.shape)
        nudge = _change(tensor, _least_share(tensor) * own)
        return {index: nudge}, float(nudge.sum())

    def direction(self, indices: Sequence[int], share: float | None = None) -> Nudges:
        """Draw a change of some tensors, by about a `share` of each number, or a small one."""
        generator = torch.Generator().manual_seed(0)
        nudges = {}
        for index in indices:
            tensor = self.tensors[index].detach()
            factors = 0.5 + torch.rand(tensor.shape, generator=generator, dtype=tensor.dtype)
            if tensor.numel() > 1:
                factors *= 2 * torch.randint(2, tensor.shape, generator=generator) - 1
            nudges[index] = _change(tensor, (share or _least_share(tensor)) * factors)
        return nudges

    def companions(self, index: int) -> dict[int, float]:
        """Return how other single numbers move with this one, if one tensor has made both."""
        own = _slopes(self.tensors[index])
        ratios = {}
        for other in self.taped:
            shared = [
                (own[key], slope)
                for key, slope in _slopes(self.tensors[other]).items()
                if key in own
            ]
            if square := sum(float((mine * mine).sum()) for mine, _ in shared):
                ratios[other] = sum(float((mine * its).sum()) for mine, its in shared) / square
        return ratios

    def name(self, index: int) -> str:
        """Name a parameter by the attribute that holds it, or else by its shape."""
        tensor = self.tensors[index]
        for population, game in games_of(self.problem).items():
            shared = {k: v for kind in type(game).__mro__[::-1] for k, v in vars(kind).items()}
            for name, value in _members(shared | vars(game), _DEPTH):
                if value is tensor:
                    return f"{population or type(game).__name__}.{name}"
        return f"a parameter of shape {list(tensor.shape)}"


def _least_share(tensor: Tensor) -> float:
    """Return the relative nudge that the precision of `tensor` calls for."""
    return max(_LEAST_SHARE, float(torch.finfo(tensor.dtype).eps) ** 0.5)


def _change(tensor: Tensor, shares: Tensor) -> Tensor:
    """Return these `shares` of each number's size, as its precision can add them to it."""
    sizes = tensor.abs() + 0.1 * tensor.square().mean().sqrt()
    return (tensor + shares * sizes.where(sizes > 0, 1.0)) - tensor


def _slopes(number: Tensor) -> dict[int, Tensor]:
    """Return the gradient of a single `number` by the `id` of each leaf that it is made of."""
    if number.numel() > 1:
        return {}
    if number.is_leaf:
        return {id(number): torch.ones_like(number)}
    leaves = []
    nodes = [number.grad_fn]
    for node in nodes:
        assert node is not None
        leaves += [node.variable] if hasattr(node, "variable") else []
        nodes += [each for each, _ in node.next_functions if each and each not in nodes]
    slopes = torch.autograd.grad(number, leaves, retain_graph=True)
    return dict(zip(map(id, leaves), slopes, strict=True))


def _members(members: Mapping[Any, Any], depth: int) -> Iterator[tuple[str, object]]:
    yield from ((str(name), value) for name, value in members.items())
    for name, value in members.items():
        if isinstance(value, nn.Module):
            inner: Any = dict(value.named_parameters())
        else:
            inner = dict(enumerate(value)) if isinstance(value, list | tuple) else value
        if depth and isinstance(inner, dict):
            yield from ((f"{name}.{key}", each) for key, each in _members(inner, depth - 1))
