"""A crowd whose action law is only summed up if the game reads it, as most games never do."""

from collections.abc import Callable
from dataclasses import fields
from functools import cached_property

from torch import Tensor

from mfgtorch.population.crowd import Crowd, States

_OF_STATES = [each.name for each in fields(States)]
_OF_ACTIONS = [each.name for each in fields(Crowd) if each.name not in [*_OF_STATES, "company"]]


class DeferredCrowd(Crowd):
    """The crowd at `states`, whose other fields are those of `build()`."""

    _build: Callable[[], Crowd]

    @staticmethod
    def at(states: States, build: Callable[[], Crowd]) -> Crowd:
        crowd = object.__new__(DeferredCrowd)
        vars(crowd).update({name: getattr(states, name) for name in _OF_STATES})
        vars(crowd).update(_densities={}, _build=build, company={})
        return crowd

    @cached_property
    def _whole(self) -> Crowd:
        return self._build()

    def moved(self, states: States) -> Crowd:
        return DeferredCrowd.at(states, lambda: self._whole)

    def tensors(self) -> list[Tensor]:
        return [self.mean, self.variance, self.particles, self.alive]


def _deferred(name: str) -> "cached_property[object]":
    reader = cached_property(lambda crowd: getattr(crowd._whole, name))
    reader.__set_name__(DeferredCrowd, name)
    return reader


for _name in _OF_ACTIONS:
    setattr(DeferredCrowd, _name, _deferred(_name))
