"""The kinds of coordinate from which a game declares its `state_space` and its `action_space`."""

import math
import numbers
from dataclasses import dataclass, field

from mfgtorch.errors import SettingError, check_choice, check_count, check_number
from mfgtorch.inputs import plain

BOUNDARIES = ("reflect", "absorb", "clamp")


@dataclass(frozen=True)
class Coordinate:
    """The set in which one coordinate of the state, of the action or of the prices lies.

    Tables and pictures call it by its `name`, which has no effect on the game.
    """

    name: str | None = field(default=None, kw_only=True, compare=False, repr=False)

    def __post_init__(self) -> None:
        name = self.name
        if name is not None and not (isinstance(name, str) and name.strip() and name.isprintable()):
            remedy = "give one line of text, or leave it out"
            raise SettingError(f"{type(self).__name__}.name", repr(name), remedy)


@dataclass(frozen=True)
class Real(Coordinate):
    """The numbers from `low` to `high`.

    A state with a finite end needs a `boundary`: `"reflect"` mirrors an overshoot, `"clamp"` puts
    it on the wall, and `"absorb"` ends the agent's game. An action has none.
    """

    low: float = -math.inf
    high: float = math.inf
    boundary: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for key, end in zip(("Real.low", "Real.high"), self.ends, strict=True):
            if isinstance(end, bool) or not isinstance(end, numbers.Real) or math.isnan(end):
                raise SettingError(key, end, "give a number; inf is no bound")
        if not self.low < self.high:
            raise SettingError("Real.low", self.low, f"give a number below high={self.high}")
        if self.boundary is not None:
            check_choice("Real.boundary", self.boundary, BOUNDARIES)
            if not self.bounded:
                raise SettingError("Real.boundary", self.boundary, "it needs a finite low or high")

    @property
    def bounded(self) -> bool:
        """Whether either end is finite."""
        return any(map(math.isfinite, self.ends))

    @property
    def ends(self) -> tuple[float, float]:
        """The ends as plain numbers. Either may have been given as a tensor."""
        return plain(self.low), plain(self.high)


@dataclass(frozen=True)
class Positive(Coordinate):
    """The numbers above 0. A state's step is Euler's for ln x, with Itô's term.

    The game, the policy and the crowd all speak of x itself.
    """


@dataclass(frozen=True)
class Circle(Coordinate):
    """The numbers in [0, `period`). Its ends are joined, for a state and for an action."""

    period: float

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("Circle.period", self.period, above=0)


@dataclass(frozen=True)
class Finite(Coordinate):
    """The numbers 0 to `n` - 1, as floats.

    As a state it has no drift or diffusion, and changes only by switching or by jumps. As an
    action its entropy is against counting, and one that is not allowed has the reward -inf.
    """

    n: int

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("Finite.n", self.n)
