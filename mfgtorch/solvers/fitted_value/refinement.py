"""When to work with more samples and features, and how far to trust the answer meanwhile.

The solver solves the game at one level of effort after another, each on noise of its own. The
change from one level's answer to the next measures the coarser one's whole error: sampling noise,
a finite crowd and too few features. The finer one is reported.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from mfgtorch.equilibrium import Settings
from mfgtorch.policies import Layout
from mfgtorch.solvers.fitted_value.tuning import TUNING

ROOMY = 10**9  # bytes of fitted values, beyond which they are also slower than a network


class Effort(NamedTuple):
    """The sizes of one level."""

    samples: int  # states in each step of a pass, over all scenarios
    capacity: float  # scales the number of features
    nodes: int  # actions along one coordinate, where the best law is not normal
    blur: float  # the least noise over the whole horizon that values are averaged over, in spreads
    scenarios: int
    members: int  # particles in each scenario

    @staticmethod
    def at(level: int, layout: Layout, settings: Settings) -> "Effort":
        """Return the sizes of `level`. Each level doubles the samples and the particles."""
        dim = layout.state_dim * (1 + layout.common_noise)
        samples, particles = TUNING.samples * dim << level, settings.particles << level
        scenarios = 1
        if layout.dense and layout.state_dim in (2, 3) and not layout.common_noise:
            particles *= TUNING.density_particles
        if layout.common_noise:
            usual = TUNING.scenarios * (layout.state_dim + layout.reads_alive) << (level + 1) // 2
            scenarios = settings.scenarios or usual
        room = TUNING.most_entries // (layout.steps * (layout.state_dim + layout.action_dim))
        particles = max(min(particles, room), settings.particles, 2 * scenarios)
        members = 1 << (math.ceil(particles / scenarios) - 1).bit_length()
        capacity, nodes = TUNING.capacity_growth**level, (TUNING.nodes << min(level, 2)) + 1
        return Effort(samples, capacity, nodes, TUNING.blur / 2**level, scenarios, members)

    def memory(self, layout: Layout) -> int:
        """Estimate the bytes of one step's regression, and of what every step keeps."""
        dim, samples = layout.state_dim * (1 + layout.common_noise), self.samples
        features, samples = math.comb(dim + 2, 2) + 40 * dim, max(samples, 8 * self.scenarios)
        kept = layout.steps * features * (features + 200 * layout.action_dim)
        actions = samples * layout.action_dim**2 * (layout.action_dim + layout.state_dim)
        return 8 * (3 * samples * features + kept + actions)


def finest_level(layout: Layout, settings: Settings) -> int:
    """Return the last level that a run may reach."""
    levels = range(2, TUNING.finest_level + 1)
    samples = (Effort.at(level, layout, settings).samples for level in levels)
    return 1 + sum(count <= TUNING.most_samples for count in samples)


def is_large(layout: Layout, settings: Settings) -> bool:
    """Tell whether fitted values would be slower than a network."""
    return Effort.at(1, layout, settings).memory(layout) > ROOMY


def renews(layout: Layout, residual: float) -> bool:
    """Tell whether to choose all features afresh, which is cheap in few dimensions.

    While the policy still moves far, the features of the last pass are misplaced. Keeping them
    adds a quarter to the error where a reward jumps.
    """
    return layout.state_dim <= 2 and residual > TUNING.unsettled


class PassErrors(NamedTuple):
    """The relative errors that one backward pass reports."""

    residual: float  # the policy's distance from the fitted best response
    step: float  # its estimated distance from where that would be 0
    misfit: float  # what the policy's features miss of the best response
    value_misfit: float  # the same for the values


@dataclass
class Refinement:
    """The level, and what is known of the error."""

    level: int = 0
    residuals: list[float] = field(default_factory=list)  # at this level
    settled: bool = False  # whether more passes at this level would be wasted
    misfit: float = 0.0
    value_misfit: float = 0.0
    coarser_misfit: float = 0.0  # the latter at the end of the level before
    floor: float | None = None  # the error that is left once the residual is 0
    first_level: int = 0  # at the present temperature

    @property
    def error(self) -> float | None:
        """The error estimate, which needs two settled levels."""
        return None if self.floor is None else self.floor + self.residuals[-1]

    @property
    def stuck(self) -> bool:
        """Whether the residual has stalled far from 0, though this is not the first level."""
        return (
            self.level > 0
            and self.settled
            and min(self.residuals[-TUNING.patience :]) > TUNING.stuck
        )

    def observe(self, errors: PassErrors) -> None:
        """Note a backward pass."""
        left = max(errors.residual, errors.step)
        self.residuals = [*self.residuals, left]
        self.misfit, self.value_misfit = errors.misfit, errors.value_misfit
        stalled = self._stalled(TUNING.patience * (1 if left < TUNING.noise else 4))
        small = left < max(TUNING.settled / 2**self.level, min(0.5 * errors.misfit, TUNING.noise))
        self.settled = len(self.residuals) > 1 and (stalled or small)

    def _stalled(self, passes: int) -> bool:
        earlier, recent = self.residuals[-2 * passes : -passes], self.residuals[-passes:]
        return 2 * len(earlier) >= passes and min(recent) > 0.7 * min(earlier)

    def compare(self, errors: PassErrors, change: float) -> None:
        """Note that this level has settled `change` away from the level before.

        If the values' misfit has hardly fallen, both levels miss the same thing, and the change
        shows only a part of it.
        """
        doubt, removed = 1.0, self.coarser_misfit**2 - self.value_misfit**2
        if self.value_misfit > 1e-3:
            doubt = self.value_misfit / math.sqrt(max(removed, 1e-300))
        self.floor = math.hypot(change * min(max(doubt, 1.0), TUNING.most_doubt), errors.misfit)

    def forget(self) -> None:
        """Go on with another temperature, at which no level has settled yet."""
        self.first_level = self.level
        self.residuals = []
        self.settled = False
        self.floor = None

    def advance(self) -> None:
        """Go on to the next level."""
        self.level, self.residuals, self.settled = self.level + 1, [], False
        self.coarser_misfit = self.value_misfit
