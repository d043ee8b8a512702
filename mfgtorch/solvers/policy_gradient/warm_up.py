"""The warm-up of a run under cross-entropy.

Far from the equilibrium, the bonus for differing from the crowd makes the best response
unbounded. So the solver first plays the Shannon game at the same total temperature, whose
variances are about right, and turns the cross-entropy on once they have settled.
"""

from dataclasses import dataclass

from mfgtorch.solvers.policy_gradient.tuning import TUNING


@dataclass
class WarmUp:
    """Decides when the warm-up ends."""

    active: bool
    iterations: int = 0  # the outer iterations spent on it
    calm: int = 0

    def observe(self, change: float) -> None:
        """Note one step's change in the mean log-variance."""
        self.calm = self.calm + 1 if abs(change) < TUNING.calm_change else 0

    def end_iteration(self, steps: int) -> None:
        """End the warm-up if it is time. Only now has the population caught up."""
        if self.active:
            self.iterations += 1
            self.active = self.calm < TUNING.calm_steps and steps < TUNING.most_warm_up_steps
