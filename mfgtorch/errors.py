"""The errors that mfgtorch raises on purpose, and the checks on single settings."""

import contextlib
import difflib
import inspect
import math
import numbers
import os
import sysconfig
import traceback
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mfgtorch.spelling import from_python, in_python, setting_in_python

_LIBRARIES = (str(Path(__file__).parent), *map(sysconfig.get_path, ("stdlib", "purelib")))


class MfgError(Exception):
    """A problem that the user can mend. Its message is complete without a traceback."""

    def __init__(self, *parts: object) -> None:
        super().__init__(*parts)
        self._from_python = from_python()

    def __str__(self) -> str:
        return self._spelled(super().__str__())

    def _spelled(self, text: str) -> str:
        return in_python(text) if self._from_python else text


class SettingError(MfgError, ValueError):
    """A setting has a value that cannot be used."""

    def __init__(self, key: str, value: object, remedy: str) -> None:
        super().__init__(key, value, remedy)
        self.key, self.value, self.remedy = key, value, self._spelled(remedy)

    def __str__(self) -> str:
        value = "null" if self.value is None else str(self.value)
        setting = setting_in_python(self.key, value) if self._from_python else f"{self.key}={value}"
        return f"{setting}: {self.remedy}"

    def under(self, group: str) -> "SettingError":
        """Return the same error, with its key inside the config group `group`."""
        return SettingError(f"{group}.{self.key}", self.value, self.args[2])


class GameError(MfgError, ValueError):
    """One of a game's functions breaks the interface."""


class BonusError(GameError):
    """A regulariser's bonus has the wrong form."""


class RaisedError(GameError):
    """One of a game's functions has raised an exception."""


class CrowdError(GameError):
    """A game asks the crowd for what it cannot give. The message follows the function's name."""


class NotDifferentiableError(GameError):
    """An equilibrium has no derivative, or none that can be found."""


class RunError(MfgError):
    """A run folder or a checkpoint cannot be read or written."""


class UntrustedError(RunError):
    """A saved run asks for more than may be done on a file's word."""

    def __init__(self, what: str, remedy: str) -> None:
        super().__init__(what, remedy)

    def __str__(self) -> str:
        switch = "pass safe=False" if self._from_python else "add safe_start=false"
        return f"{self.args[0]}; {self.args[1]}, or {switch} if you trust the run's author"


class DivergenceError(MfgError):
    """Training ran away. If `solve` raised it, `result` is the `Result` up to that point."""

    result: Any = None


class NotFiniteError(GameError, DivergenceError):
    """One of a game's functions is not finite where agents go."""


class RunawayError(DivergenceError):
    """A solver's actions or values have grown without end. The game need not be at fault."""

    @staticmethod
    def at(where: str) -> "RunawayError":
        return RunawayError(f"{where} the search for the best action ran away")


class EveryoneLeftError(GameError, DivergenceError):
    """Nobody is left to make a crowd."""

    @staticmethod
    def by(step: int, steps: int, population: str) -> "EveryoneLeftError":
        """Build the error for a crowd that is empty from `step` on."""
        whose = f" of {population}" if population else ""
        return EveryoneLeftError(
            f"every agent{whose} has left before step {step} of {steps}, so there is no crowd "
            "from then on; end the game sooner, or check its exits and state_bounds"
        )


class NoEquilibriumError(GameError, DivergenceError):
    """No price clears a market, or the crowd has no stationary law."""

    @staticmethod
    def restless(population: str, evidence: str) -> "NoEquilibriumError":
        """Build the error for a crowd that spreads or moves without end."""
        whose = f" of {population}" if population else ""
        return NoEquilibriumError(
            f"the crowd{whose} has no stationary law: {evidence}. Give agents a reason to come "
            "back, such as more impatience, a wall or an exit, or give a finite T"
        )

    @staticmethod
    def drained(population: str, state: str) -> "NoEquilibriumError":
        """Build the error for a crowd that tends to a `state` at which the game is not finite."""
        whose = f" of {population}" if population else ""
        return NoEquilibriumError(
            f"the crowd{whose} has no stationary law: it drains into the wall at x={state}, where "
            "the game is not finite. Give agents an income or an exit, or give a finite T"
        )


class ConvergenceWarning(UserWarning):
    """`solve` has returned an answer that has not converged."""


class StabilityWarning(UserWarning):
    """`solve` has returned an equilibrium that is not stable."""


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, and point at the line that has called into the package."""
    # Decorators such as `plain_torch` put a frame of contextlib in between.
    inside = (f"{Path(__file__).parent}{os.sep}", contextlib.__file__)
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe()))
    levels = (level for level, file in enumerate(files, 1) if not file.startswith(inside))
    warnings.warn(message, category, stacklevel=next(levels, 1))


def summary(error: BaseException) -> str:
    """Describe an exception in one line, with the last line of the user's code that it passed."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith(("<frozen", *_LIBRARIES))
    ]
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {' '.join(str(error).split())}{place}"


def suggestion(word: str, known: Iterable[str]) -> str:
    """Name the known word that is closest to `word`, or all of them if none is close."""
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1)
    if close:
        return f"did you mean {by_lower[close[0]]}?"
    return f"use one of {', '.join(sorted(by_lower.values()))}" if by_lower else "remove it"


def check_number(
    key: str,
    value: object,
    *,
    above: float | None = None,
    least: float | None = None,
    most: float | None = None,
) -> None:
    """Refuse anything but a finite real number within the bounds."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise SettingError(key, value, "give a finite number, such as 0.5")
    if above is not None and float(value) <= above:
        raise SettingError(key, value, f"give a number greater than {above:g}")
    if least is not None and float(value) < least:
        raise SettingError(key, value, f"give a number of at least {least:g}")
    if most is not None and float(value) > most:
        raise SettingError(key, value, f"give a number of at most {most:g}")


def check_count(key: str, value: object, least: int = 1) -> None:
    """Refuse anything but a whole number from `least` up."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise SettingError(key, value, f"give a whole number of at least {least}")


def check_choice(key: str, value: object, choices: Iterable[str]) -> None:
    """Refuse anything but one of `choices`."""
    known = list(choices)
    if value not in known:
        raise SettingError(key, value, f"not a known choice; {suggestion(str(value), known)}")


def check_instance(key: str, value: object, kind: Any, wanted: str) -> None:
    """Refuse anything but an instance of `kind`. `wanted` says what one looks like."""
    if isinstance(value, kind):
        return
    if isinstance(value, type) and issubclass(value, kind):
        name = value.__name__
        raise SettingError(key, name, f"that is the class; give an instance, {name}(...)")
    simple = value is None or isinstance(value, str | int | float)
    shown = repr(value) if simple else getattr(value, "__name__", type(value).__name__)
    raise SettingError(key, shown, f"give {wanted}")
