"""Tells a game that has no best response from a few stray states, which are only left out."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfgtorch.errors import DivergenceError, NoBestResponseError
from mfgtorch.laws import Law
from mfgtorch.training.sweeps.samples import Samples

_RUNAWAY = 1e9  # times the law that the search started from
_HUGE = 1e100  # a value that is about to overflow
_STRAY = 1e3  # times the crowd's largest action
_LOST_SHARE, _LOST_SWEEPS = 0.005, 6


@dataclass
class Watch:
    """Ends a run in which a part of the crowd keeps running away, or the whole of it slowly."""

    lost_sweeps: int = 0  # in a row
    first_size: float | None = None

    def check(self, lost: float, step: int, size: float) -> None:
        """Note a sweep's largest `lost` share, its `step`, and the `size` of its actions."""
        self.lost_sweeps = self.lost_sweeps + 1 if lost > _LOST_SHARE else 0
        self.first_size = self.first_size or size
        if self.lost_sweeps >= _LOST_SWEEPS:
            raise _no_best_response(f"in step {step}, for {lost:.1%} of the crowd,")
        if not size < _RUNAWAY * self.first_size:
            raise _no_best_response("the actions keep growing, so")


def check_finite(values: Tensor, samples: Samples, name: str) -> None:
    """Outer states may lie where the game is not defined, but the crowd's own may not."""
    broken = ~values[:, : samples.own].isfinite()
    if broken.any():
        state = ", ".join(f"{x:.4g}" for x in samples.x[:, : samples.own][broken][0].tolist())
        raise DivergenceError(f"{name} is not finite at the state [{state}], which agents reach")


def usable_states(
    step: int, samples: Samples, start: Law, law: Law, value: Tensor
) -> tuple[Tensor, float]:
    """Where a best response was found, and the share of the crowd for which there is none."""
    check_finite(value.clamp(max=_HUGE), samples, f"in step {step} the game")
    before, after = (part.mean.abs() + part.variance.sqrt() for part in (start, law))
    bounded = (after < _RUNAWAY * before.amax((0, 1))).all(-1) & (value < _HUGE)
    lost = float((samples.crowd_weights() * ~bounded).sum())
    if lost > 0.5:
        raise _no_best_response(f"in step {step}, for {lost:.0%} of the crowd,")
    usual = torch.where(bounded[..., None], after, 0.0)[:, : samples.own].amax((0, 1))
    return bounded & (after <= _STRAY * usual).all(-1) & value.isfinite(), lost


def _no_best_response(where: str) -> NoBestResponseError:
    return NoBestResponseError(
        f"the game has no best response: {where} the reward "
        "plus the entropy bonus is unbounded in the action. Give every action coordinate a running "
        "cost that grows faster than what it earns, and under entropy=ee lower lambda_ce"
    )
