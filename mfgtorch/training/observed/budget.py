"""How much a simulator that owns its noise may be asked to play."""

import math
from dataclasses import dataclass

from mfgtorch.policies import Layout
from mfgtorch.simulation.rounds import GROUPS, Opaque
from mfgtorch.training.settings import TRAINING_SHARE, Settings

_DEFAULT_WORK, _AMPLE_WORK = 5e9, 1e9  # about two minutes; and when a looser answer will do
_MOST_ENTRIES, _MOST_PATHS, _MOST_WORK = 2**26, 2**20, 2e9  # of one fit
_FIRST_TRANSITIONS, _FIRST_PATHS = 2**16, (512, 4096)
_FEWEST_BATCHES = 24  # that a budget is divided into at first
_SURE_BATCHES = 6  # that the default cap allows, however dear they are
_SQUARED = 120  # features from which their products cost the most
FEWEST_PATHS = 16 * GROUPS


def least_of(unit: int) -> int:
    """The paths that learning needs at the very least, if they come in rounds of `unit`."""
    return 5 * unit * math.ceil(FEWEST_PATHS / unit)


@dataclass
class Budget:
    """Sizes are in paths of every kind.

    Without a setting the cap is on work, which stands for time but is the same on every machine.
    Its unit is one feature of one transition in a fit.
    """

    simulator: Opaque
    layout: Layout
    settings: Settings
    fitted: float = 0.0  # the work of all fits so far

    def __post_init__(self) -> None:
        settings, steps, caps = self.settings, self.simulator.steps, dict[str, float]()
        if settings.max_trajectories:
            caps["max_trajectories"] = TRAINING_SHARE * settings.max_trajectories
        if settings.max_transitions:
            caps["max_transitions"] = max(
                settings.max_transitions / steps, least_of(self.simulator.unit)
            )
        self.key = min(caps, key=caps.__getitem__, default="max_trajectories")
        self._cap, self._default = (
            caps.get(self.key, math.inf),
            not (caps or settings.outer_iterations),
        )
        first = min(max(_FIRST_TRANSITIONS // steps, _FIRST_PATHS[0]), _FIRST_PATHS[1])
        self.first = self.simulator.whole(
            max(min(first, self._cap / _FEWEST_BATCHES), FEWEST_PATHS)
        )

    def price(self, features: int) -> float:
        """The work of fitting one path."""
        return self.simulator.steps * (100 + features * max(features / _SQUARED, 1))

    def most(self, features: int) -> int:
        """In one fit. Error bars need `GROUPS` rounds."""
        layout = self.layout
        entries = layout.steps * (layout.state_dim + 2 * layout.action_dim + 1) + 2 * features
        most = min(2 * _MOST_ENTRIES // entries, _MOST_PATHS)
        most = min(most, int(_MOST_WORK / self.price(features))) if self._default else most
        return max(most, self.first, GROUPS * self.simulator.unit)

    def room(self, features: int) -> float:
        """What may still be played."""
        if not self._default:
            return self._cap - self.simulator.total
        left = (_DEFAULT_WORK - self._spent) / (self._playing + self.price(features))
        return max(left, _SURE_BATCHES * self.first - self.simulator.total)

    def crowd(self, paths: int) -> int:
        """The population that goes with a fit on so many `paths`."""
        particles = self.settings.particles
        if self.simulator.interacts:
            return self.simulator.whole(min(particles, paths // 3))
        least = min(particles, max(self._cap / _FEWEST_BATCHES / 2, FEWEST_PATHS))
        return round(max(least, min(paths // 4, self.most(0) // 8, _MOST_PATHS // 16)))

    @property
    def ample(self) -> bool:
        """Whether a run that has no cap of the user's has done enough for a looser answer to do."""
        return self._default and self._spent > _AMPLE_WORK

    @property
    def _playing(self) -> float:
        return 100 * self.simulator.cost * self.simulator.steps

    @property
    def _spent(self) -> float:
        return self.fitted + self.simulator.total * self._playing
