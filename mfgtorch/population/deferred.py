"""A crowd whose costly members are only computed once they are read, as most never are."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import cached_property
from typing import Any

from torch import Tensor

from mfgtorch.population.crowd import READ_BY_GAMES, Crowd, States

_OF_STATES = [each.name for each in fields(States)]
_MEMBERS = [each.name for each in fields(Crowd) if each.init]


class DeferredCrowd(Crowd):
    """A crowd of which some members are known, while the others are those of `build()`."""

    _build: Callable[[], Crowd]
    _tensors: Sequence[str] = READ_BY_GAMES  # the known members that a game may read

    @staticmethod
    def knowing(known: dict[str, Any], build: Callable[[], Crowd]) -> Crowd:
        """Return the crowd with the `known` members, by their names."""
        crowd = object.__new__(DeferredCrowd)
        tensors = [name for name in READ_BY_GAMES if name in known]
        vars(crowd).update(known, _densities={}, _build=build, _tensors=tensors, company={})
        return crowd

    @staticmethod
    def at(states: States, build: Callable[[], Crowd]) -> Crowd:
        """Return the crowd at `states`, whose action law is deferred."""
        return DeferredCrowd.knowing({name: getattr(states, name) for name in _OF_STATES}, build)

    @cached_property
    def _whole(self) -> Crowd:
        return self._build()

    def moved(self, states: States) -> Crowd:
        return DeferredCrowd.at(states, lambda: self._whole)

    def tensors(self) -> list[Tensor]:
        return [getattr(self, name) for name in self._tensors]

    def cloned(self) -> Crowd:
        twin = copy.copy(self)
        vars(twin).update({name: getattr(self, name).detach().clone() for name in self._tensors})
        return twin

    def __copy__(self) -> "DeferredCrowd":
        twin = object.__new__(DeferredCrowd)
        vars(twin).update(vars(self))
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle it as a plain crowd, without what would have built the rest."""
        members = {name: getattr(self, name) for name in _MEMBERS}
        return object.__new__, (Crowd,), members | {"_densities": {}}


def _deferred(name: str) -> "cached_property[object]":
    reader = cached_property(lambda crowd: getattr(crowd._whole, name))
    reader.__set_name__(DeferredCrowd, name)
    return reader


for _name in _MEMBERS:
    setattr(DeferredCrowd, _name, _deferred(_name))
