"""Copies of a game in which some attributes have other values.

A constructor may derive further attributes from those, as `__post_init__` often does. So it is run
again on a copy, and whatever comes out differently changes too.
"""

import copy
import functools
import inspect
import numbers
import types
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import Array
from mfgtorch.errors import SettingError, suggestion, summary
from mfgtorch.games import Game, Populations, Problem, games_of
from mfgtorch.model import check_declarations, sizes_of
from mfgtorch.runs.nodes import parameters_of, seeded

_DEPTH = 6  # of containers and attributes, to which two members are compared
_SAME = 1e-6  # it forgives constants that were computed in float32
_MAY_VARY = ("discount", "price_space")  # of what a game declares; the latter is only searched
_REMEDIES = {
    "state_bounds": "keep the wall at its loosest, and state the limit in action_bounds",
    "action_bounds": "make action_bounds a method, which reads it",
}


def located(problem: Problem, key: object) -> tuple[str, str]:
    """Split `key` into the name of a population and that of an attribute of its game."""
    games = games_of(problem)
    if not isinstance(key, str):
        raise SettingError("attribute", repr(key), "give its name, as a string")
    population, _, name = key.rpartition(".")
    if population not in games:
        remedy = "name one of the game's own attributes"
        if isinstance(problem, Populations):
            remedy = f"begin with its population, as in {next(iter(games))}.{name}"
        raise SettingError("attribute", key, remedy)
    game = games[population]
    if not hasattr(game, name):
        known = [each for each in dir(game) if numbers_in(getattr(game, each, None)) is not None]
        known = [each for each in known if not each.startswith("_")]
        raise SettingError("attribute", key, f"the game has none; {suggestion(name, known)}")
    own = numbers_in(getattr(game, name))
    if own is None or not np.isfinite(own).all():
        remedy = "choose one that is a finite number, or a tuple, an array or a tensor of those"
        raise SettingError("attribute", key, remedy)
    return population, name


def check_same_numbers(key: str, games: Mapping[str, Problem], config: Mapping[str, Any]) -> None:
    """Refuse the run with this `config`, if it gave the `games`' constructors other numbers."""
    for population, game in games.items():
        saved = config["model"][population] if population else config["model"]
        for name in parameters_of(type(game)):
            now = numbers_in(getattr(game, name, None))
            then = numbers_in(saved.get(name))
            if now is None or then is None:
                continue
            if now.shape != then.shape or not np.allclose(now, then, _SAME, 0):
                solved = f"it was solved for {name}={saved[name]}, and the game has {now.tolist()}"
                raise SettingError(key, "<a result>", f"{solved}; give the game's own result")


def numbers_in(value: object) -> Array | None:
    """Return a number, or a table of numbers, as an array. Return None for anything else."""
    if isinstance(value, float):
        return np.array(value)
    if isinstance(value, Tensor):
        value = value.detach().cpu().numpy()
    elif isinstance(value, tuple | list):
        parts = [numbers_in(each) for each in value]
        if len({None if part is None else part.shape for part in parts}) != 1:
            return None
        value = np.array(parts)
    if isinstance(value, numbers.Real | np.ndarray) and np.asarray(value).dtype.kind in "iuf":
        return np.array(value, float)
    return None


def numbers_of(game: Problem, name: str) -> Array:
    """Return an attribute that has been `located`, as an array."""
    return np.asarray(numbers_in(getattr(game, name)))


def _in_form_of(own: object, values: Array) -> Any:
    """Return `values` as the same kind of number or table as `own`. Whole numbers become real."""
    if isinstance(own, Tensor):
        dtype = own.dtype if own.is_floating_point() else torch.float64
        return torch.tensor(values, dtype=dtype, device=own.device)
    if isinstance(own, np.ndarray):
        return np.array(values)
    if isinstance(own, tuple | list):
        parts = map(_in_form_of, own, values)
        return getattr(type(own), "_make", type(own))(parts)
    return float(values)


def copy_as(kind: type, game: Game, members: Mapping[str, Any]) -> Any:
    """Copy `game` as an instance of its subclass `kind`, with some other `members`."""
    twin: Any = object.__new__(kind)
    for name in _slots_of(type(game)):
        if hasattr(game, name):
            object.__setattr__(twin, name, getattr(game, name))
    vars(twin).update(vars(game), **members)
    return twin


def subclass_with(game: Game, descriptors: Mapping[str, property]) -> type:
    """Return a subclass whose instances share no cache, and that has these `descriptors`."""
    apart = {"__eq__": object.__eq__, "__hash__": object.__hash__}
    return type(type(game).__name__, (type(game),), apart | dict(descriptors))


class Variation:
    """Gives `game` other values of some attributes. Errors call those by their `keys`.

    The `trials` are a few such values, which show what else changes. All that does is `varying`.
    """

    def __init__(
        self, game: Game, keys: Mapping[str, str], trials: Iterable[Mapping[str, Array]]
    ) -> None:
        self.game = game
        self.keys = keys
        self._pinned = subclass_with(game, {name: _pinned(name) for name in keys})
        self._cached = [
            name
            for name in vars(game)
            if isinstance(getattr(type(game), name, None), functools.cached_property)
        ]
        own = self._rebuilt({name: getattr(game, name) for name in keys})
        trials = list(trials)
        rebuilt = [self._rebuilt(self._stated(values)) for values in trials]
        self.derived = {
            name
            for other in rebuilt
            for name in other.keys() - keys.keys()
            if name not in own or not _same(own[name], other[name])
        }
        for name in sorted(self.derived - {"price_space"}):
            if name in own and not _same(own[name], getattr(game, name, None)):
                raise self.refusal(
                    f"{name} follows from it, but the constructor now gives another {name} than "
                    "the game has; compute that in a property"
                )
        self.varying = self.derived | keys.keys()
        self._kind = subclass_with(game, {name: _pinned(name) for name in self.varying})
        for values in trials:
            self._check_declarations(self.game_with(values))

    def game_with(self, values: Mapping[str, Array]) -> Game:
        """Return the game whose attributes have these `values`."""
        members = self._stated(values)
        if self.derived:
            members |= {k: v for k, v in self._rebuilt(members).items() if k in self.derived}
        twin: Game = copy_as(self._kind, self.game, members)
        return twin

    def refusal(self, remedy: str) -> SettingError:
        """Build the error that names the attributes."""
        return SettingError("attribute", ", ".join(self.keys.values()), remedy)

    def _stated(self, values: Mapping[str, Array]) -> dict[str, Any]:
        return {name: _in_form_of(getattr(self.game, name), each) for name, each in values.items()}

    def _rebuilt(self, members: Mapping[str, Any]) -> dict[str, Any]:
        """Return all that the constructor and any cached properties make of these `members`."""
        twin = copy_as(self._pinned, self.game, {k: _fresh(v) for k, v in members.items()})
        for name in set(self._cached) - members.keys():
            del vars(twin)[name]
        arguments = self._arguments(twin)
        try:
            with seeded(0):
                if arguments is not None:
                    type(self.game).__init__(twin, **arguments)
                names = (*vars(twin), *_slots_of(type(self.game)), *self._cached)
                return {name: getattr(twin, name) for name in names if hasattr(twin, name)}
        except SettingError:
            raise
        except Exception as error:
            remedy = f"with another value the game's constructor raised {summary(error)}"
            raise self.refusal(f"{remedy}; choose a value or an attribute that it takes") from error

    def _arguments(self, twin: Game) -> dict[str, Any] | None:
        """Read the constructor's arguments from the attributes of the same names, if it can be."""
        parameters = parameters_of(type(self.game))
        unkept = [name for name in parameters if not hasattr(twin, name)]
        needed = [name for name in unkept if parameters[name].default is inspect.Parameter.empty]
        if not needed:
            return {name: _fresh(getattr(twin, name)) for name in parameters.keys() - unkept}
        if parameters.keys() & self.keys.keys():
            raise self.refusal(
                "the constructor takes it, and cannot be run again; keep its argument "
                f"{needed[0]} in an attribute of that name"
            )
        return None

    def _check_declarations(self, other: Game) -> None:
        """Refuse an `other` game that is unsound, or that has other sizes or spaces."""
        # For a while the future may count for more than the present.
        check_declarations(copy_as(self._kind, other, {"discount": self.game.discount}))
        before = sizes_of(self.game)
        after = sizes_of(other)
        for size in before | after:
            name = size.partition("[")[0]
            if name not in _MAY_VARY and before.get(size) != after.get(size):
                what = "a wall" if name == "state_bounds" else name
                remedy = _REMEDIES.get(name, "choose another")
                raise self.refusal(f"it sets {what}, which is the same in all steps; {remedy}")


def _pinned(name: str) -> property:
    """Return an attribute that keeps its value, whatever a constructor assigns to it."""
    return property(lambda game: vars(game)[name], lambda game, value: None)


@functools.cache
def _slots_of(kind: type) -> list[str]:
    return [name for name, _ in inspect.getmembers_static(kind, inspect.ismemberdescriptor)]


def _fresh(value: Any) -> Any:
    """Copy a table, since a constructor may write to its argument."""
    if isinstance(value, Tensor):
        return value.detach().clone()
    return copy.copy(value) if isinstance(value, np.ndarray | list | dict) else value


def _same(first: Any, second: Any, depth: int = _DEPTH) -> bool:
    """Tell whether two members hold the same, down to the variables that a function captures."""
    if first is second or not depth:
        return True
    if isinstance(first, Tensor | np.ndarray):
        if getattr(second, "shape", None) != first.shape:
            return False
        are_equal: Any = (first == second) | (first != first)  # NaN equals itself here
        return bool(are_equal.all())
    one = _parts(first)
    other = _parts(second)
    if one is None or other is None:
        return one is other and bool(first == second)
    return one.keys() == other.keys() and all(_same(one[k], other[k], depth - 1) for k in one)


def _parts(value: Any) -> Mapping[Any, Any] | None:
    """Return what a container, a function or an object holds, by any keys."""
    if isinstance(value, types.FunctionType):
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        value = [value.__code__, value.__defaults__, value.__kwdefaults__, *captured]
    elif isinstance(value, types.MethodType):
        value = [value.__func__, value.__self__]
    elif isinstance(value, functools.partial):
        value = [value.func, value.args, value.keywords]
    if isinstance(value, tuple | list):
        return dict(enumerate(value))
    return value if isinstance(value, Mapping) else getattr(value, "__dict__", None)
