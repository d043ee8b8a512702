"""The opening of a run under cross-entropy.

Far from the equilibrium, the bonus for differing from the crowd makes the best response
unbounded. So the learner first plays the Shannon game at the same total temperature, whose
variances are about right, and turns the cross-entropy on once they have settled.
"""

from dataclasses import dataclass

_CALM_CHANGE = 0.1  # in the mean log-variance, over one step
_CALM_STEPS = 2
_MOST_STEPS = 60


@dataclass
class WarmUp:
    """Decides when the opening ends."""

    active: bool
    iterations: int = 0  # the outer iterations spent on it
    calm: int = 0

    def observe(self, change: float) -> None:
        """Note one step's change in the mean log-variance."""
        self.calm = self.calm + 1 if abs(change) < _CALM_CHANGE else 0

    def end_iteration(self, steps: int) -> None:
        """It can end only here, when the population has caught up with the policy."""
        if self.active:
            self.iterations += 1
            self.active = self.calm < _CALM_STEPS and steps < _MOST_STEPS
