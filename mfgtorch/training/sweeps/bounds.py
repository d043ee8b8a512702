"""Tells a game that has no best response from a few stray states, which are only left out."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from mfgtorch.errors import DivergenceError, NoBestResponseError
from mfgtorch.laws import Law
from mfgtorch.training.sweeps.samples import Samples

_RUNAWAY = 1e9  # times the law that the search started from
_HUGE = 1e100  # a value that is about to overflow
_STRAY = 4.0  # times the crowd's largest action, or its range of values
_GROWTH = 1e4  # of the actions, over sweeps that each enlarge them
_LOST_SHARE, _LOST_SWEEPS = 0.005, 6


@dataclass
class Watch:
    """Ends a run in which a part of the crowd keeps running away, or the whole of it slowly."""

    lost_sweeps: int = 0  # in a row
    sizes: list[float] = field(default_factory=list)  # since they last failed to grow

    def check(self, lost: float, step: int, size: float) -> None:
        """Note a sweep's largest `lost` share, its `step`, and the `size` of its actions."""
        self.lost_sweeps = self.lost_sweeps + 1 if lost > _LOST_SHARE else 0
        self.sizes = [*self.sizes, size] if self.sizes and size > 1.1 * self.sizes[-1] else [size]
        if self.lost_sweeps >= _LOST_SWEEPS:
            raise _no_best_response(f"in step {step}, for {lost:.1%} of the crowd,")
        if len(self.sizes) > _LOST_SWEEPS and size > _GROWTH * self.sizes[2]:
            raise _no_best_response("the actions keep growing, so")


def check_finite(values: Tensor, samples: Samples, name: str) -> None:
    """Outer states may lie where the game is not defined, but the crowd's own may not."""
    broken = ~values[:, : samples.own].isfinite()
    if broken.any():
        state = ", ".join(f"{x:.4g}" for x in samples.x[:, : samples.own][broken][0].tolist())
        raise DivergenceError(f"{name} is not finite at the state [{state}], which agents reach")


def trust_in(
    step: int, samples: Samples, start: Law, law: Law, value: Tensor
) -> tuple[Tensor, float]:
    """Each state's share [C, n] of its weight, and the share of the crowd with no best response.

    It is 0 where none was found. It fades where the action or the value is far beyond any in the
    crowd, as beside a singularity, since the fit would otherwise ring.
    """
    check_finite(value.clamp(max=_HUGE), samples, f"in step {step} the game")
    before, after = (part.mean.abs() + part.variance.sqrt() for part in (start, law))
    bounded = (after < _RUNAWAY * before.amax((0, 1))).all(-1) & (value < _HUGE)
    lost = float((samples.crowd_weights() * ~bounded).sum())
    if lost > 0.5:
        raise _no_best_response(f"in step {step}, for {lost:.0%} of the crowd,")
    usable = bounded & value.isfinite()
    own = usable & (samples.crowd_weights() > 0)
    low, high = value[own].aminmax()
    reach = high - low + 1e-9 * high.abs() + 1e-300
    strays = torch.maximum(
        (after / after[own].amax(0)).amax(-1), 0.1 * (value - high).abs() / reach
    )
    return torch.where(
        usable, (1 + (strays / _STRAY) ** 4).reciprocal().clamp_min(1e-12), 0.0
    ), lost


def _no_best_response(where: str) -> NoBestResponseError:
    return NoBestResponseError(
        f"the game has no best response: {where} the reward "
        "plus the entropy bonus is unbounded in the action. Give every action coordinate a running "
        "cost that grows faster than what it earns, and under entropy=ee lower lambda_ce"
    )
