"""Line 12 of Algorithm 1: the ways to update the belief about the population."""

from dataclasses import dataclass
from typing import ClassVar

import torch

from mfgtorch.errors import check_number
from mfgtorch.mean_field import MeanField


@dataclass(frozen=True)
class UpdateRule:
    """belief ← (1 - w) belief + w (the population that follows the current policy)."""

    lagged: ClassVar[bool] = False  # whether that population reacts to the belief, not to itself
    remembers: ClassVar[bool] = True  # whether the old belief, and so its common noise, matters

    def share(self, iteration: int) -> float:
        """w, in outer iteration 1, 2, …"""
        return 1.0

    def combine(
        self, belief: MeanField, fresh: MeanField, iteration: int, generator: torch.Generator
    ) -> MeanField:
        """The next belief. Moments mix exactly; a share w of the particles is replaced."""
        share = self.share(iteration)
        if share == 1:
            return fresh
        particles = fresh[0].particles
        taken = (torch.rand(particles.shape[1], generator=generator) < share).to(particles.device)
        pairs = zip(belief.crowds, fresh.crowds, strict=True)
        return MeanField(tuple(old.mixed(new, share, taken) for old, new in pairs), fresh.common)


@dataclass(frozen=True)
class SelfConsistent(UpdateRule):
    """The agents react to their own running law, and that flow replaces the belief."""

    remembers: ClassVar[bool] = False


@dataclass(frozen=True)
class Lagged(UpdateRule):
    """The agents react to the previous belief, and their flow replaces it."""

    lagged: ClassVar[bool] = True


@dataclass(frozen=True)
class Damped(UpdateRule):
    """The belief moves a share `weight` of the way to the self-consistent flow."""

    weight: float = 0.5

    def __post_init__(self) -> None:
        check_number("weight", self.weight, above=0, most=1)

    def share(self, iteration: int) -> float:
        return self.weight


@dataclass(frozen=True)
class FictitiousPlay(UpdateRule):
    """The belief is the average of all self-consistent flows so far."""

    def share(self, iteration: int) -> float:
        return 1 / iteration
