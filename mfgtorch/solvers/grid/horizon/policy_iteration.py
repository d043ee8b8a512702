"""Policy iteration (Howard, 1960), for a block of steps or for one step that repeats.

With T the backup and P the kernel of the present laws, each round takes

    V ← V + (I - βP)⁻¹ (T V - V),

which is Newton's method on the Bellman equation. Only T is not linear, and it is applied to all
steps at once. P may be a little off, as it is at the ends of a mesh, without moving the answer.
"""

from typing import NamedTuple, Protocol

import numpy as np

from mfgtorch.arrays import Array
from mfgtorch.solvers.grid.distances import change_between
from mfgtorch.solvers.grid.step.base import Decision, GridStep, Kernel, SearchEffort, nearest_known
from mfgtorch.solvers.grid.tuning import TUNING


class Values(Protocol):
    """The iterate V, which a horizon knows how to correct."""

    @property
    def next_values(self) -> Array:
        """V after each of the steps, [steps, size]."""

    @property
    def is_damped(self) -> bool:
        """Whether the last correction was cut short, so that V is not yet the laws' value."""

    def correct(self, kernel: Kernel, backed_up: Array) -> None:
        """Take Newton's step, given T V. Where that is not finite, nothing is known to be wrong."""


class LastRound(NamedTuple):
    """Where policy iteration has ended."""

    decision: Decision
    change: float  # of the laws in the last round
    rounds: int


def iterate_policy(
    step: GridStep,
    start: Decision | None,
    values: Values,
    weights: Array,
    effort: SearchEffort,
    most_rounds: int,
    evaluated: bool = False,
) -> LastRound:
    """Improve the laws until they change by less than the tolerance, under the sites' `weights`.

    The values of `start` may be those of other crowds, unless it has been `evaluated` in these.
    """
    if start and not evaluated and (evaluation := step.reevaluate(start, values.next_values)):
        _correct(step, values, start, evaluation.kernel, evaluation.value)
        evaluated = bool((np.isfinite(evaluation.value) | (start.faults > 0)).all())

    scan = effort.scan
    leapt = False
    change = 2 * TUNING.trust
    least_change = np.inf
    for rounds in range(1, most_rounds + 1):
        scanning = scan and not values.is_damped
        # A search need not be much more exact than the values that it is given.
        own = effort._replace(scan=scanning, tolerance=max(effort.tolerance, change / 2))
        decision = step.improve(values.next_values, start, own)
        scan &= not scanning
        leapt |= decision.leapt
        change = (
            np.inf if start is None else change_between(step, start.laws, decision.laws, weights)
        )
        if not evaluated or values.is_damped:
            change = max(change, effort.tolerance)
        # Newton's method may leave the answer again, where the step is not monotone.
        has_left = TUNING.relapse * least_change < change
        if evaluated and not values.is_damped:
            least_change = min(least_change, change)
        if change < effort.tolerance or rounds == most_rounds or has_left:
            break
        _correct(step, values, decision, step.kernel(decision.behaviour), decision.value)
        evaluated = True
        start = decision
    decision.leapt = leapt
    return LastRound(decision, change, rounds)


def kernel_without_faults(step: GridStep, decision: Decision, kernel: Kernel) -> Kernel:
    """Let each site that has no best law move as the nearest that has one."""
    if decision.faults.any():
        kernel.copy_rows(nearest_known(step.mesh, decision.faults == 0)[0])
    return kernel


def _correct(
    step: GridStep, values: Values, decision: Decision, kernel: Kernel, backed_up: Array
) -> None:
    values.correct(kernel_without_faults(step, decision, kernel), backed_up)
