"""Line 12 of Algorithm 1: the ways to update the belief about the population."""

from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import torch
from torch import Tensor

from mfgtorch.errors import SettingError, check_number
from mfgtorch.population import MeanField


class UpdateRule:
    """Sets the belief to (1 - w) belief + w (the population that follows the current policy).

    A subclass gives `share`, or for more than a weighted mean `combine`. Only a learner serves the
    latter. As a dataclass it is saved with the run.
    """

    lagged: ClassVar[bool] = False  # whether that population reacts to the belief, not to itself
    remembers: ClassVar[bool] = True  # whether the old belief, and so its common noise, matters

    def share(self, iteration: int) -> float:
        """Return the weight w, within (0, 1], in outer iteration 1, 2, …"""
        return 1.0

    def combine(
        self, belief: MeanField, fresh: MeanField, iteration: int, generator: torch.Generator
    ) -> MeanField:
        """Return the next belief. Moments mix exactly; a share w of the particles is replaced."""
        share = share_of(self, iteration)
        if share == 1:
            return fresh
        particles = fresh[0].particles
        lots = torch.rand(particles.shape[1], generator=generator, dtype=torch.float32)
        taken = (lots < share).to(particles.device)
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
    """The belief is the average of all flows so far (Cardaliaguet and Hadikhanloo, 2017)."""

    def share(self, iteration: int) -> float:
        return 1 / iteration


def share_of(rule: UpdateRule, iteration: int) -> float:
    """Call the rule's `share`, and refuse one that is no weight."""
    share = rule.share(iteration)
    if not (isinstance(share, Real | Tensor) and 0 < share <= 1):
        remedy = f"its share({iteration}) is {share!r}; return a number above 0 and at most 1"
        raise SettingError("mean_field", type(rule).__name__, remedy)
    return float(share)


def is_weighted_mean(rule: UpdateRule) -> bool:
    """Tell whether its `share` says all that the rule does."""
    return not rule.lagged and type(rule).combine is UpdateRule.combine


def field_gap(belief: MeanField, fresh: MeanField, with_exploration: bool) -> Tensor:
    """Return signed, scale-free differences between two flows, averaged over scenarios."""

    def flows(name: str) -> tuple[Tensor, Tensor]:
        old, new = (torch.stack([getattr(c, name) for c in f.crowds]) for f in (belief, fresh))
        return old.mean(1), new.mean(1)

    gaps = []
    for mean, variance in (("mean", "variance"), ("action_mean", "action_variance")):
        (old_mean, new_mean), (old, new) = flows(mean), flows(variance)
        if mean == "mean" and fresh[0].period:
            old_mean, new_mean = torch.zeros_like(old), _turn(belief, fresh)
        if mean == "action_mean" and (circles := fresh[0].circles):
            old_mean, new_mean = torch.zeros_like(old), circles.difference(new_mean - old_mean)
        scale = 0.5 * (old + new) + 1e-6 * (old + new + new_mean.square()).max() + 1e-300
        gaps += [(new_mean - old_mean) / scale.sqrt(), 0.25 * (new - old) / scale]
    if (fresh.alive < 1).any():
        gaps.append(fresh.alive - belief.alive)
    if with_exploration:
        old, new = flows("precision")
        gaps.append((new / old).log())
    return torch.cat([gap.flatten() for gap in gaps])


def _turn(belief: MeanField, fresh: MeanField) -> Tensor:
    """Measure how far the mean has moved round a circle. An even crowd's mean hardly counts."""
    turns = [
        new.space.difference(new.mean - old.mean) * new.space.concentration(new.particles)
        for old, new in zip(belief.crowds, fresh.crowds, strict=True)
    ]
    return torch.stack(turns).mean(1)
