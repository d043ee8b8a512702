"""The crowd in continuous time, from the crowds of ever finer Euler games at one time."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mfgtorch.population.crowd import States
from mfgtorch.spaces import StateSpace


def extrapolated_states(
    crowds: Sequence[States], weights: Tensor, space: StateSpace, step: int
) -> States:
    """Sum the moments and each coordinate's quantiles with the `weights`.

    The particles keep the ranks that they have in the last crowd, and so its copula.
    """
    finest = crowds[-1]

    def total(parts: list[Tensor]) -> Tensor:
        return torch.stack(parts, -1) @ weights

    mean = finest.mean + total([space.difference(crowd.mean - finest.mean) for crowd in crowds])
    variance = total([crowd.variance for crowd in crowds]).clamp_min(0)
    alive = total([crowd.alive for crowd in crowds]).clamp(0, 1)
    # A circle is cut open opposite the crowd.
    centre = space.chart(finest.mean)
    points = [centre + space.difference(space.chart(crowd.particles) - centre) for crowd in crowds]
    ordered, ranks = points[-1].sort(dim=1, stable=True)
    quantiles = total([_quantiles(each, ordered.shape[1]) for each in points]).sort(1).values
    tied = torch.nn.functional.pad(ordered.diff(dim=1) == 0, (0, 0, 1, 1))
    moved = torch.where(tied[:, 1:] | tied[:, :-1], 0.0, quantiles - ordered)  # atoms stay
    shifts = torch.empty_like(moved).scatter_(1, ranks, moved)
    particles = space.state(space.chart(finest.particles) + shifts)
    particles, mean = (space.clamp(space.wrap(part)) for part in (particles, mean))
    return States(particles, mean, variance, finest.period, step=step, alive=alive)


def _quantiles(points: Tensor, count: int) -> Tensor:
    """Return `count` evenly spaced quantiles of each coordinate of `points` [C, n, d]."""
    ordered = points.sort(1).values
    if count == ordered.shape[1]:
        return ordered
    return torch.nn.functional.interpolate(ordered.mT, count, mode="linear").mT
