"""Richardson's (1911) extrapolation to the time step 0, from answers at steps that halve.

The error of the Euler scheme is a series in δ, or in √δ where agents meet a wall that absorbs or
clamps (Gobet, 2000). Which series holds, and how many of its terms, is measured and not assumed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfgtorch.arrays import Array

FEWEST_LEVELS = 3  # that show an order
ORDERS = (1.0, 0.5)
_MOST_TERMS = 2
_SLOWEST = 0.85  # the share of a change that the next one is taken to be, at most
_NEAR = 0.25  # between a measured order and that of a series which may be used


class Rule(NamedTuple):
    """Removes the first `terms` of a series in δ to the power `order`."""

    order: float
    terms: int

    def weights(self, levels: int) -> Array:
        """Return the weight of each of so many `levels`. Only the last `terms` + 1 have any."""
        steps = 0.5 ** (self.order * np.arange(self.terms + 1))
        last = np.linalg.solve(np.vander(steps, increasing=True).T, np.eye(self.terms + 1)[0])
        return np.r_[np.zeros(levels - len(last)), last]


class Estimate(NamedTuple):
    """A rule, with the relative errors of what it gives."""

    rule: Rule
    time_step: float  # what it leaves of the time step's error
    solver: float  # the levels' own errors, as its weights enlarge them
    order: float | None  # as measured; None if the levels agree within their own errors

    @property
    def error(self) -> float:
        return self.time_step + self.solver


def best_estimate(parts: Sequence[Array], errors: Array) -> Estimate:
    """Choose the rule with the least error.

    Each of `parts` [levels, m] is one aspect of the answers, scaled so that the norm of a change
    is its relative size. `errors` [levels] are the solver's own estimates.
    """
    raise NotImplementedError
