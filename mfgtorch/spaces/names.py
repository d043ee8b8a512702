"""What tables and pictures call the coordinates of a state, of an action and of the prices."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from mfgtorch.spaces.coordinates import Coordinate
from mfgtorch.storage.records import NAMES, State

Given = tuple[str | None, ...]  # a name or None for each coordinate; empty if none has one
# What every format of NetCDF takes as the name of a dimension: Latin-1, and no slash.
_NETCDF = re.compile(r"[A-Za-z0-9_\xa1-\xff]([ -.0-~\xa1-\xff]*[!-.0-~\xa1-\xff])?")


@dataclass(frozen=True)
class Names:
    """The names that a game has given. A coordinate without one gets a `default`, or a number."""

    states: Given = ()
    actions: Given = ()
    prices: Given = ()

    @staticmethod
    def of(*spaces: Sequence[Coordinate]) -> "Names":
        """Read the names in the spaces of the state, the action and the prices."""
        given = [tuple(each.name for each in space) for space in spaces]
        return Names(*(names if any(names) else () for names in given))

    def __bool__(self) -> bool:
        return bool(self.states or self.actions or self.prices)

    def state(self, axis: int, default: str | None = None) -> str:
        return _label(self.states, axis, default, "x")

    def action(self, axis: int, default: str | None = None) -> str:
        return _label(self.actions, axis, default, "u")

    def price(self, market: int, default: str | None = None) -> str:
        return _label(self.prices, market, default, "price")

    def dimension(self, axis: int) -> str:
        """Name a state's dimension in a table, by its number if NetCDF cannot hold its name."""
        name = self.state(axis)
        return name if _NETCDF.fullmatch(name) else f"x{axis}"

    def state_dict(self) -> State:
        return NAMES.dump(self)

    @staticmethod
    def from_state_dict(saved: State | None) -> "Names":
        return NAMES.parse(Names, saved) if saved else Names()


def _label(given: Given, index: int, default: str | None, letter: str) -> str:
    if given and (name := given[index]):
        return name
    return f"{letter}{index}" if default is None else default
