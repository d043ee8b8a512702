"""The check of a regulariser, before any solver reads it."""

import difflib
import inspect
import math

import torch

from mfgtorch.entropy.base import Regulariser, has_bonus, is_constant
from mfgtorch.entropy.shannon import Entropy
from mfgtorch.errors import SettingError, check_number, summary

_CONTRACT = "solvers read only temperature, bonus, q and cross_entropy"
_LATER = (0.737, 1234.5)  # times at which a game without an end must be the same


def check_contract(regulariser: Regulariser) -> None:
    """Refuse one that no solver could honour in any game."""
    _check_methods(regulariser)
    check_number("entropy.q", regulariser.q, above=0)
    check_number("entropy.cross_entropy", regulariser.cross_entropy, least=0)
    _temperature(regulariser, 0.0)


def check_regulariser(regulariser: Regulariser, steps: int, delta: float, stationary: bool) -> None:
    """Also refuse its temperatures, in a game of so many `steps` of the length `delta`."""
    check_contract(regulariser)
    name = type(regulariser).__name__
    times = [0.0]
    if not is_constant(regulariser):
        times += _LATER if stationary else [step * delta for step in range(1, steps)]
    temperatures = {time: _temperature(regulariser, time) for time in times}
    coldest = min(temperatures, key=temperatures.__getitem__)
    hottest = max(temperatures.values())
    if stationary and temperatures[coldest] != hottest:
        remedy = "its temperature reads t, and a game without an end has no time; make it constant"
        raise SettingError("entropy", name, remedy)
    if hottest > 0 and temperatures[coldest] == 0:
        remedy = f"its temperature is 0 at t={coldest:.4g} but not always; give it a small floor"
        raise SettingError("entropy", name, remedy)
    if regulariser.cross_entropy and (regulariser.q != 1 or not hottest):
        remedy = "cross_entropy needs Shannon's entropy beside it; give q=1 and a temperature"
        raise SettingError("entropy", name, remedy)


def _check_methods(regulariser: Regulariser) -> None:
    """Refuse a subclass that lacks its temperature, or replaces what follows from the contract."""
    kind = type(regulariser)
    if getattr(regulariser.temperature, "__func__", None) is Regulariser.temperature:
        raise SettingError("entropy", kind.__name__, "define its method temperature(self, t)")
    if not callable(regulariser.temperature):
        remedy = "its temperature must be a method of t; give the number another name"
        raise SettingError("entropy", kind.__name__, remedy)

    if not has_bonus(regulariser):
        for name in difflib.get_close_matches("bonus", set(dir(kind)) - {"bonus"}, cutoff=0.8):
            if callable(getattr(kind, name)):
                raise SettingError("entropy", kind.__name__, f"it has {name}; did you mean bonus?")
    try:
        inspect.signature(regulariser.bonus).bind("t", "x", "u", "crowd")
    except TypeError:
        remedy = "define its bonus as a method bonus(self, t, x, u, crowd)"
        raise SettingError("entropy", kind.__name__, remedy) from None

    base = Entropy if isinstance(regulariser, Entropy) else Regulariser
    for member in ("reward", "exploring", "total", "ratio"):
        if hasattr(base, member) and getattr(kind, member) is not getattr(base, member):
            remedy = f"it overrides {member}, but {_CONTRACT}; say it by those"
            raise SettingError("entropy", kind.__name__, remedy)


def _temperature(regulariser: Regulariser, time: float) -> float:
    name = type(regulariser).__name__
    try:
        temperature = float(regulariser.temperature(torch.tensor(time, dtype=torch.float64)))
    except Exception as error:
        remedy = f"its temperature raised {summary(error)} at t={time:.4g}; return one number"
        raise SettingError("entropy", name, remedy) from error
    if not 0 <= temperature < math.inf:
        remedy = f"its temperature is {temperature:.4g} at t={time:.4g}; keep it finite and ≥ 0"
        raise SettingError("entropy", name, remedy)
    return temperature
