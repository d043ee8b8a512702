"""Tells a game that has no best response from a few stray states, which are only left out."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from mfgtorch.errors import DivergenceError, RunawayError
from mfgtorch.population import MeanField, check_survivors
from mfgtorch.solvers.fitted_value.samples import Samples
from mfgtorch.solvers.fitted_value.tuning import TUNING
from mfgtorch.spaces import FreeLaw

_HUGE = 1e100  # a value that is about to overflow


@dataclass
class RunawayGuard:
    """Ends a run in which a part of the crowd keeps running away, or the whole of it slowly."""

    lost_passes: int = 0  # in a row
    growing_passes: int = 0
    size: float = 0.0
    empty_passes: int = 0

    def check(self, lost: float, step: int, size: float, endless: Callable[[], object]) -> None:
        """Note a pass's largest `lost` share, its `step`, and the `size` of its actions.

        A fitted value never promises an `endless` payoff, so that only shows as growing actions.
        """
        self.lost_passes = self.lost_passes + 1 if lost > TUNING.lost_share else 0
        self.growing_passes = self.growing_passes + 1 if size > 1.2 * self.size > 0 else 0
        self.size = size
        if self.lost_passes >= TUNING.lost_passes:
            raise RunawayError.at(f"in step {step}, for {lost:.1%} of the crowd,")
        if self.growing_passes >= TUNING.growing_passes and endless():
            raise RunawayError.at("over the whole horizon")

    def check_not_empty(self, field: MeanField, name: str) -> None:
        """End a run whose agents keep leaving to the last one. Early policies may do that."""
        empty = bool((field.alive[:-1] == 0).any())
        self.empty_passes = self.empty_passes + 1 if empty else 0
        if self.empty_passes >= TUNING.lost_passes:
            check_survivors(field.alive, name)


def check_members(values: Tensor, members: Tensor, name: str) -> None:
    """Refuse `values` that are not finite for the `members`. Further out they need not be."""
    broken = ~values[:, : members.shape[1]].isfinite()
    if broken.any():
        state = ", ".join(f"{x:.4g}" for x in members[broken][0].tolist())
        raise DivergenceError(f"{name} is not finite at the state [{state}], which agents reach")


def usable_samples(
    step: int, samples: Samples, start: FreeLaw, law: FreeLaw, value: Tensor
) -> tuple[Tensor, float]:
    """Mark the states [C, n] that have a best law. Also return the crowd's share without one."""
    before, after = (part.mean.abs() + part.variance.sqrt() for part in (start, law))
    bounded = (after < TUNING.runaway * before.amax((0, 1))).all(-1) & (value < _HUGE)
    lost = float((samples.crowd_weights() * ~bounded).sum())
    if lost > 0.5:
        raise RunawayError.at(f"in step {step}, for {lost:.0%} of the crowd,")
    return bounded & value.isfinite(), lost
