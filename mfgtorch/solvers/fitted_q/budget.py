"""How much a simulator that owns its noise may be asked to play."""

import math
from dataclasses import dataclass

from mfgtorch.equilibrium import TRAINING_SHARE, Settings
from mfgtorch.policies import Layout
from mfgtorch.simulation import GROUPS, OpaqueSimulator
from mfgtorch.solvers.fitted_q.tuning import TUNING

_SQUARED = 120  # features from which their products cost the most


def least_paths(crowd_size: int) -> int:
    """Return the paths that learning needs at the very least, in crowds of `crowd_size`."""
    return 5 * crowd_size * math.ceil(TUNING.fewest_paths / crowd_size)


@dataclass
class Budget:
    """Shares out the paths that a run may play, of every kind.

    Without a setting the cap is on work, which stands for time but is the same on every machine.
    Its unit is one feature of one transition in a fit.
    """

    simulator: OpaqueSimulator
    layout: Layout
    settings: Settings
    fitted: float = 0.0  # the work of all fits so far

    def __post_init__(self) -> None:
        settings, steps, caps = self.settings, self.simulator.steps, dict[str, float]()
        if settings.max_trajectories:
            caps["max_trajectories"] = TRAINING_SHARE * settings.max_trajectories
        if settings.max_transitions:
            least = least_paths(self.simulator.crowd_size)
            caps["max_transitions"] = max(settings.max_transitions / steps, least)
        self.key = min(caps, key=caps.__getitem__, default="max_trajectories")
        self._cap = caps.get(self.key, math.inf)
        self._default = not (caps or settings.outer_iterations)
        fewest, most = TUNING.first_paths
        first = min(
            max(TUNING.first_transitions // steps, fewest), most, self._cap / TUNING.fewest_batches
        )
        self.first = self.simulator.rounded_up(max(first, TUNING.fewest_paths))

    def price(self, features: int) -> float:
        """Return the work of fitting one path."""
        return self.simulator.steps * (100 + features * max(features / _SQUARED, 1))

    def most(self, features: int) -> int:
        """Return the most paths in one fit. Error bars need `GROUPS` episodes."""
        layout = self.layout
        entries = layout.steps * (layout.state_dim + 2 * layout.action_dim + 1) + 2 * features
        most = min(2 * TUNING.most_entries // entries, TUNING.most_paths)
        most = min(most, int(TUNING.most_work / self.price(features))) if self._default else most
        return max(most, self.first, GROUPS * self.simulator.crowd_size)

    def room(self, features: int) -> float:
        """Return the paths that may still be played."""
        if not self._default:
            return self._cap - self.simulator.usage.total
        left = (TUNING.default_work - self._spent) / (self._playing + self.price(features))
        return max(left, TUNING.sure_batches * self.first - self.simulator.usage.total)

    def crowd(self, paths: int) -> int:
        """Return the size of the population that goes with a fit on so many `paths`."""
        particles = self.settings.particles
        if self.simulator.interacts:
            return self.simulator.rounded_up(min(particles, paths // 3))
        least = min(particles, max(self._cap / TUNING.fewest_batches / 2, TUNING.fewest_paths))
        return round(max(least, min(paths // 4, self.most(0) // 8, TUNING.most_paths // 16)))

    @property
    def ample(self) -> bool:
        """Whether a run that has no cap of the user's has done enough for a looser answer to do."""
        return self._default and self._spent > TUNING.ample_work

    @property
    def _playing(self) -> float:
        return 100 * self.simulator.cost * self.simulator.steps

    @property
    def _spent(self) -> float:
        return self.fitted + self.simulator.usage.total * self._playing
