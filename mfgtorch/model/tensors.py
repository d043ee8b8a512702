"""The tensors that a game holds, and copies of it that hold others."""

import copy
import types
from collections.abc import Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from mfgtorch.games import Game, Populations, Problem
from mfgtorch.inputs import plain

AnyProblem = TypeVar("AnyProblem", bound=Problem)
_DEPTH = 8  # of containers and attributes


def thawed(game: AnyProblem) -> AnyProblem:
    """Return `game`, or a copy if it holds tensors from inference mode, which autograd refuses."""
    if not isinstance(game, Game | Populations):  # autograd never runs through a simulator
        return game
    frozen = any(isinstance(part, Tensor) and part.is_inference() for part in _parts(game, set()))
    return copy.deepcopy(game) if frozen else game


def with_plain_numbers(game: AnyProblem) -> AnyProblem:
    """Return a copy of `game`, whose attributes hold numbers in place of tensors without axes."""
    twin = copy.copy(game)
    vars(twin).update({name: plain(value) for name, value in vars(game).items()})
    return twin


def on_cpu(game: AnyProblem) -> AnyProblem:
    """Return `game`, or a copy on the CPU if it holds tensors or names of another device."""
    cpu, moved = torch.device("cpu"), dict[int, Any]()
    shared = _class_attributes(game)
    for part in _parts([game, shared], set()):
        if isinstance(part, torch.device):
            moved |= {id(part): cpu} if part != cpu else {}
        elif part.device != cpu:
            tensor = part.detach().cpu()
            moved[id(part)] = nn.Parameter(tensor) if isinstance(part, nn.Parameter) else tensor
    if not moved:
        return game
    twin, shared = copy.deepcopy((game, shared), moved)
    vars(twin).update(shared | vars(twin))
    return twin


def _class_attributes(game: Problem) -> dict[str, Any]:
    """Collect those that hold tensors or devices. A copy of `game` would still share them."""
    members = {name: each for kind in type(game).__mro__[::-1] for name, each in vars(kind).items()}
    return {name: each for name, each in members.items() if list(_parts(each, set()))}


def _parts(value: object, seen: set[int], depth: int = _DEPTH) -> Iterator[Tensor | torch.device]:
    if isinstance(value, Tensor | torch.device):
        yield value
        return
    if not depth or id(value) in seen or isinstance(value, type | types.ModuleType):
        return
    seen.add(id(value))
    members = value if isinstance(value, dict | list | tuple) else getattr(value, "__dict__", ())
    for member in members.values() if isinstance(members, dict) else members:
        yield from _parts(member, seen, depth - 1)
