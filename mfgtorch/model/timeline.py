"""Finer steps for a game whose functions jump in time, or have features shorter than a step.

Each finer step is given the functions' means over its own interval, in place of their values at its
start. That keeps a feature's area, however short it is. It is all that counts of a reward that no
action changes, and of a drift or a noise that is the same for all. Any other short feature needs
steps that resolve it, and until then its mean square counts as error.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mfgtorch.arrays import Array, Mask
from mfgtorch.games import Problem, games_of, problem_of
from mfgtorch.model.model import Model
from mfgtorch.model.time_means import averaged_game
from mfgtorch.model.time_profiles import POINTWISE, Profile, rough_profiles, without_common_part
from mfgtorch.population import MeanField

_ROUNDING = 1e-10


class Unresolved(NamedTuple):
    """What steps leave out of the game's short features: a relative `error`, and where."""

    error: float = 0.0
    function: str = ""
    time: float = 0.0


class Timeline:
    """The rough functions of each population's game, as its agents meet them in `flow`."""

    def __init__(self, models: Mapping[str, Model], flow: MeanField) -> None:
        self.models = models
        self.profiles = {name: rough_profiles(models[name], flow.of(name)) for name in models}
        self._rough = [(models[name], each) for name in models for each in self.profiles[name]]

    def __bool__(self) -> bool:
        return bool(self._rough)

    def averaged(self, finer: Problem) -> Any:
        """Give `finer`, which is the problem with more steps, the means over each of its steps."""
        if not self:
            return finer
        games = {
            name: averaged_game(game, self.models[name], self.profiles[name])
            for name, game in games_of(finer).items()
        }
        return problem_of(games)

    def unresolved(self, steps: int) -> Unresolved:
        """Measure what so many `steps` leave out, even with their means."""
        parts = [(model, each, each.short_part(steps)) for model, each in self._rough]
        # A mean forgets the order in which the features of two functions come within a step.
        alone = np.sum([profile.marked(short, steps) for _, profile, short in parts], 0) < 2
        return max((_left_out(*part, alone) for part in parts), default=Unresolved())

    def has_short_feature(self, steps: int) -> bool:
        """Tell whether some feature is too short for so many `steps` to have it at its own time."""
        return any(each.marked(each.short_part(steps), steps).any() for _, each in self._rough)

    def switch_error(self, steps: int) -> float:
        """Measure what so many `steps` lose where a switch leaves one action for both sides."""
        alone = np.ones(steps, bool)
        errors = [
            _left_out(model, profile, profile.within_steps(steps), alone).error
            for model, profile in self._rough
            if profile.name not in POINTWISE
        ]
        return max(errors, default=0.0)


def _left_out(model: Model, profile: Profile, part: Array, alone: Mask) -> Unresolved:
    """Measure what a step's mean does not account for of a `part` [times, probes] of a function.

    A mean is right to first order, so the error is the mean square of that over the horizon,
    beside the mean square of the rest.
    """
    name, function = profile.name, f"{type(model.game).__name__}.{profile.name}"
    if name == "exits":
        # An instant is enough to leave. At the horizon's ends a door that moves looks as short, so
        # there only the share of the probes counts.
        passing = (part != 0) & (part[0] == 0) & (part[-1] == 0)
        errors = np.maximum(passing.any(1), (part != 0).mean(1))
        return Unresolved(float(errors.max()), function, float(profile.times[errors.argmax()]))

    shares = np.diff(profile.edges) / profile.horizon
    squares = without_common_part(model, name, part) ** 2
    shared = ~alone[profile.steps_of(len(alone))]
    squares[shared] = part[shared] ** 2
    # Each probe has a scale of its own, or one far from the crowd would hide all others.
    usual = shares @ without_common_part(model, name, profile.values - part) ** 2
    rounding = _ROUNDING**2 * (np.median(profile.values[::16] ** 2) + squares.max())
    ratios = (squares / (usual + np.median(usual) + rounding + 1e-300)).mean(1)
    errors = shares * ratios
    if name in POINTWISE:  # without a mean, the first order is wrong too
        errors += shares * np.sqrt(ratios)
    time = float(profile.times[errors.argmax()])
    return Unresolved(min(float(errors.sum()), 1.0), function, time)
