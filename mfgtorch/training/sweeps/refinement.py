"""When to work with more samples and features, and how far to trust the answer meanwhile.

The learner solves the game at one level of effort after another, each on noise of its own. The
change from one level's answer to the next measures the coarser one's whole error: sampling noise,
a finite crowd and too few features. The finer one is reported.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.policies import AutoPolicy, Layout
from mfgtorch.population import MeanField
from mfgtorch.training.settings import Settings
from mfgtorch.training.sweeps.normal import action_size

_FINEST_LEVEL, _MOST_SAMPLES = 5, 2**15
_MOST_ENTRIES = 2**23  # of the population's flow, unless `particles` asks for more
_PATIENCE = 4  # sweeps without progress after which the residual is taken for noise
_NOISE = 0.03  # above this residual, it waits four times as long
_MOST_DOUBT = 4.0
_UNSETTLED = 0.2  # a residual above which the crowd is still moving far
_PROBES = 4096
_DENSE = 8  # times the particles, where their noise in a density is the largest error


class Effort(NamedTuple):
    """The sizes of one level."""

    samples: int  # states in each step of a sweep, over all scenarios
    capacity: float  # scales the number of bumps
    nodes: int  # actions along one coordinate, where the best law is not normal
    blur: float  # the least noise over the whole horizon that values are averaged over, in spreads
    scenarios: int
    members: int  # particles in each scenario

    @staticmethod
    def at(level: int, layout: Layout, settings: Settings) -> "Effort":
        """Each level doubles the samples and the particles."""
        dim = layout.state_dim * (1 + layout.common_noise)
        samples, particles = 384 * dim << level, settings.particles << level
        scenarios = 1
        if layout.dense and layout.state_dim in (2, 3) and not layout.common_noise:
            particles *= _DENSE
        if layout.common_noise:
            scenarios = settings.scenarios or 32 * layout.state_dim << (level + 1) // 2
        room = _MOST_ENTRIES // (layout.steps * (layout.state_dim + layout.action_dim))
        particles = max(min(particles, room), settings.particles, 2 * scenarios)
        members = 1 << (math.ceil(particles / scenarios) - 1).bit_length()
        return Effort(
            samples, 1.7**level, (64 << min(level, 2)) + 1, 0.15 / 2**level, scenarios, members
        )


def finest_level(layout: Layout, settings: Settings) -> int:
    """The last level that a run may reach."""
    levels = range(2, _FINEST_LEVEL + 1)
    return 1 + sum(Effort.at(level, layout, settings).samples <= _MOST_SAMPLES for level in levels)


def renews(layout: Layout, residual: float) -> bool:
    """Whether to choose all features afresh. That is cheap in few dimensions."""
    return layout.state_dim <= 2 and residual > _UNSETTLED


class Reading(NamedTuple):
    """What one sweep says of itself. All are relative."""

    residual: float  # the policy's distance from the fitted best response
    step: float  # its estimated distance from where that would be 0
    misfit: float  # what the policy's features miss of the best response
    value_misfit: float  # the same for the values


@dataclass
class Refinement:
    """The level, and what is known of the error."""

    level: int = 0
    residuals: list[float] = field(default_factory=list)  # at this level
    settled: bool = False  # whether more sweeps at this level would be wasted
    misfit: float = 0.0
    value_misfit: float = 0.0
    coarser_misfit: float = 0.0  # the latter at the end of the level before
    floor: float | None = None  # the error that is left once the residual is 0

    @property
    def error(self) -> float | None:
        """The estimate, which needs two settled levels."""
        return None if self.floor is None else self.floor + self.residuals[-1]

    def observe(self, reading: Reading) -> None:
        """Note a sweep."""
        left = max(reading.residual, reading.step)
        self.residuals = [*self.residuals, left]
        self.misfit, self.value_misfit = reading.misfit, reading.value_misfit
        stalled = self._stalled(_PATIENCE if left < _NOISE else 4 * _PATIENCE)
        small = left < max(4e-3 / 2**self.level, min(0.5 * reading.misfit, _NOISE))
        self.settled = len(self.residuals) > 1 and (stalled or small)

    def _stalled(self, sweeps: int) -> bool:
        earlier, recent = self.residuals[-2 * sweeps : -sweeps], self.residuals[-sweeps:]
        return 2 * len(earlier) >= sweeps and min(recent) > 0.7 * min(earlier)

    def compare(self, reading: Reading, change: float) -> None:
        """Note that this level has settled `change` away from the level before.

        If the values' misfit has hardly fallen, both levels miss the same thing, and the change
        shows only a part of it.
        """
        doubt, removed = 1.0, self.coarser_misfit**2 - self.value_misfit**2
        if self.value_misfit > 1e-3:
            doubt = self.value_misfit / math.sqrt(max(removed, 1e-300))
        self.floor = math.hypot(change * min(max(doubt, 1.0), _MOST_DOUBT), reading.misfit)

    def advance(self) -> None:
        """Go on to the next level."""
        self.level, self.residuals, self.settled = self.level + 1, [], False
        self.coarser_misfit = self.value_misfit


def relative(squares: Tensor, size: Tensor) -> float:
    """The larger of the relative errors of the mean actions and of their standard deviations.

    `squares` [2k] holds the mean squared errors of the means, then of the log deviations.
    """
    means, deviations = squares.chunk(2)
    return float(torch.maximum((means / size.square()).mean(), deviations.mean()).sqrt())


@torch.no_grad()
def distance(policy: AutoPolicy, other: AutoPolicy, field: MeanField, exploring: bool) -> float:
    """The `relative` difference between two policies, over the crowd and all steps."""
    squares, sizes = [], []
    for step, crowd in enumerate(field.crowds[:-1]):
        x = crowd.particles[:, : max(4, _PROBES // len(crowd.particles))]
        mine, theirs = policy(step, x, crowd), other(step, x, crowd)
        gaps = [mine.mean - theirs.mean, 0.5 * exploring * (mine.variance / theirs.variance).log()]
        squares.append(torch.cat(gaps, -1).square().mean((0, 1)))
        sizes.append(action_size(mine.mean, mine.variance.sqrt(), torch.ones_like(x[..., 0])))
    shares = field.alive[:-1] / field.alive[:-1].sum()
    return relative(shares @ torch.stack(squares), (shares @ torch.stack(sizes).square()).sqrt())
