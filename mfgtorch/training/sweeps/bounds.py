"""Tells a game that has no best response from a few stray states, which are only left out."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from mfgtorch.errors import DivergenceError, NoBestResponseError
from mfgtorch.laws import Free
from mfgtorch.population import MeanField
from mfgtorch.population.survivors import check_survivors
from mfgtorch.simulation.account import Account
from mfgtorch.simulation.dynamics import Dynamics
from mfgtorch.simulation.noise import normal, stream
from mfgtorch.training.sweeps.samples import Samples

_RUNAWAY = 1e9  # times the law that the search started from
_HUGE = 1e100  # a value that is about to overflow
_STRAY = 4.0  # times the crowd's largest action, or its range of values
_LOST_SHARE, _LOST_SWEEPS = 0.005, 6
_GROWING_SWEEPS, _AGENTS = 3, 256


@dataclass
class Watch:
    """Ends a run in which a part of the crowd keeps running away, or the whole of it slowly."""

    lost_sweeps: int = 0  # in a row
    growing_sweeps: int = 0
    size: float = 0.0
    empty_sweeps: int = 0

    def check(self, lost: float, step: int, size: float, endless: Callable[[], bool]) -> None:
        """Note a sweep's largest `lost` share, its `step`, and the `size` of its actions."""
        self.lost_sweeps = self.lost_sweeps + 1 if lost > _LOST_SHARE else 0
        self.growing_sweeps = self.growing_sweeps + 1 if size > 1.2 * self.size > 0 else 0
        self.size = size
        if self.lost_sweeps >= _LOST_SWEEPS:
            raise NoBestResponseError.at(f"in step {step}, for {lost:.1%} of the crowd,")
        if self.growing_sweeps >= _GROWING_SWEEPS and endless():
            raise NoBestResponseError.at("over the whole horizon")

    def check_left(self, field: MeanField, name: str) -> None:
        """End a run whose agents keep leaving to the last one. Early policies may do that."""
        empty = bool((field.alive[:-1] == 0).any())
        self.empty_sweeps = self.empty_sweeps + 1 if empty else 0
        if self.empty_sweeps >= _LOST_SWEEPS:
            check_survivors(field.alive, name)


def pays_without_end(dynamics: Dynamics, field: MeanField) -> bool:
    """Whether members of the crowd would gain in proportion from ever larger actions.

    A fitted value never promises that, so such a game only shows as a crowd that keeps moving.
    """
    calls, agents = dynamics.calls, slice(max(2, _AGENTS // len(field[0].particles)))
    start = field[0].particles[:, agents]
    factors = torch.logspace(2, 8, 4, dtype=torch.float64).to(start).view(-1, 1, 1, 1)
    x = start.expand(len(factors), *start.shape)
    account, generator = Account(dynamics, torch.zeros_like(x[..., 0])), stream(0, "bounds")
    for t, crowd, common in zip(dynamics.times, field.crowds, field.common, strict=False):
        motion = dynamics.pure(t, x, factors * crowd.actions[:, agents], crowd)
        step = dynamics.moved(t, x, motion, crowd, normal(generator, *start.shape).to(x), common)
        account.add(t, step, x.new_zeros(()))
        x = step.x
    total = account.closed(calls.terminal_reward(x, field[-1])).mean((1, 2))
    return bool(total[0] > 0 and (total[1:] >= 50 * total[:-1]).all())


def check_finite(values: Tensor, samples: Samples, name: str) -> None:
    """Outer states may lie where the game is not defined, but the crowd's own may not."""
    broken = ~values[:, : samples.own].isfinite()
    if broken.any():
        state = ", ".join(f"{x:.4g}" for x in samples.x[:, : samples.own][broken][0].tolist())
        raise DivergenceError(f"{name} is not finite at the state [{state}], which agents reach")


def trust_in(
    step: int, samples: Samples, start: Free, law: Free, value: Tensor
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
        raise NoBestResponseError.at(f"in step {step}, for {lost:.0%} of the crowd,")
    usable = bounded & value.isfinite()
    own = usable & (samples.crowd_weights() > 0)
    low, high = value[own].aminmax()
    outer = (value - high).abs().masked_fill(~usable, math.nan)[:, samples.own :]
    # A crowd on a single point has no range of its own.
    reach = torch.fmax(high - low, outer.nanquantile(0.25)) + 1e-9 * high.abs() + 1e-300
    strays = torch.maximum(
        (after / after[own].amax(0)).amax(-1), 0.1 * (value - high).abs() / reach
    )
    return torch.where(
        usable, (1 + (strays / _STRAY) ** 4).reciprocal().clamp_min(1e-12), 0.0
    ), lost
