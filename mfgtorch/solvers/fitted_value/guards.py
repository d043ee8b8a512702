"""Tells a game that has no best response from a few stray states, which are only left out."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from mfgtorch.errors import DivergenceError, NoBestResponseError
from mfgtorch.model import Model
from mfgtorch.population import MeanField, check_survivors
from mfgtorch.randomness import normal, stream
from mfgtorch.simulation import Payoff
from mfgtorch.solvers.fitted_value.samples import Samples
from mfgtorch.solvers.fitted_value.tuning import TUNING
from mfgtorch.spaces import FreeLaw

_HUGE = 1e100  # a value that is about to overflow
_AGENTS = 256  # who try ever larger actions


@dataclass
class RunawayGuard:
    """Ends a run in which a part of the crowd keeps running away, or the whole of it slowly."""

    lost_passes: int = 0  # in a row
    growing_passes: int = 0
    size: float = 0.0
    empty_passes: int = 0

    def check(self, lost: float, step: int, size: float, endless: Callable[[], bool]) -> None:
        """Note a pass's largest `lost` share, its `step`, and the `size` of its actions."""
        self.lost_passes = self.lost_passes + 1 if lost > TUNING.lost_share else 0
        self.growing_passes = self.growing_passes + 1 if size > 1.2 * self.size > 0 else 0
        self.size = size
        if self.lost_passes >= TUNING.lost_passes:
            raise NoBestResponseError.at(f"in step {step}, for {lost:.1%} of the crowd,")
        if self.growing_passes >= TUNING.growing_passes and endless():
            raise NoBestResponseError.at("over the whole horizon")

    def check_not_empty(self, field: MeanField, name: str) -> None:
        """End a run whose agents keep leaving to the last one. Early policies may do that."""
        empty = bool((field.alive[:-1] == 0).any())
        self.empty_passes = self.empty_passes + 1 if empty else 0
        if self.empty_passes >= TUNING.lost_passes:
            check_survivors(field.alive, name)


def pays_without_end(model: Model, field: MeanField) -> bool:
    """Tell whether members of the crowd would gain in proportion from ever larger actions.

    A fitted value never promises that, so such a game only shows as a crowd that keeps moving.
    """
    calls, agents = model.calls, slice(max(2, _AGENTS // len(field[0].particles)))
    start = field[0].particles[:, agents]
    factors = torch.logspace(2, 8, 4, dtype=torch.float64).to(start).view(-1, 1, 1, 1)
    x = start.expand(len(factors), *start.shape)
    payoff, generator = Payoff(model, torch.zeros_like(x[..., 0])), stream(0, "bounds")
    for t, crowd, common in zip(model.times, field.crowds, field.common, strict=False):
        motion = model.dynamics.pure(t, x, factors * crowd.actions[:, agents], crowd)
        noise = normal(generator, *start.shape).to(x)
        step = model.transition.sample(t, x, motion, crowd, noise, common)
        payoff.add(t, step, x.new_zeros(()))
        x = step.x
    total = payoff.final(calls.terminal_reward(x, field[-1])).mean((1, 2))
    return bool(total[0] > 0 and (total[1:] >= 50 * total[:-1]).all())


def check_members(values: Tensor, samples: Samples, name: str) -> None:
    """Refuse `values` that are not finite in the crowd. Further out they need not be."""
    broken = ~values[:, : samples.members].isfinite()
    if broken.any():
        state = ", ".join(f"{x:.4g}" for x in samples.x[:, : samples.members][broken][0].tolist())
        raise DivergenceError(f"{name} is not finite at the state [{state}], which agents reach")


def usable_samples(
    step: int, samples: Samples, start: FreeLaw, law: FreeLaw, value: Tensor
) -> tuple[Tensor, float]:
    """Mark the states [C, n] that have a best law. Also return the crowd's share without one."""
    check_members(value.clamp(max=_HUGE), samples, f"in step {step} the game")
    before, after = (part.mean.abs() + part.variance.sqrt() for part in (start, law))
    bounded = (after < TUNING.runaway * before.amax((0, 1))).all(-1) & (value < _HUGE)
    lost = float((samples.crowd_weights() * ~bounded).sum())
    if lost > 0.5:
        raise NoBestResponseError.at(f"in step {step}, for {lost:.0%} of the crowd,")
    return bounded & value.isfinite(), lost
