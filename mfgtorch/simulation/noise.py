"""The Brownian increments and initial draws of a batch of paths."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mfgtorch.randomness import normal, sobol

_MOST_WHITENED = 512  # dimensions; whitening costs their square


def _whiten(points: Tensor) -> Tensor:
    """Make the second moments of `points` [dim, count] those of N(0, I), if there are enough."""
    dim, count = points.shape
    if dim > _MOST_WHITENED or count < max(2 * dim, 32):
        return points
    root = torch.linalg.cholesky(points @ points.T / count)
    return torch.linalg.inv(root) @ points


@dataclass(frozen=True)
class Noise:
    """The randomness of G groups of n paths in each of C scenarios."""

    initial: Tensor  # [G, C, n, initial_dim]
    steps: Tensor  # [N, G, C, n, width]: as `Model.noise_width` counts them
    weights: Tensor | None = None  # [C, n] importance weights, with mean 1 in each scenario

    @staticmethod
    def joined(parts: Sequence["Noise"]) -> "Noise":
        """Concatenate the paths of all `parts`."""
        weights = [part.weights for part in parts if part.weights is not None]
        return Noise(
            torch.cat([part.initial for part in parts], 2),
            torch.cat([part.steps for part in parts], 3),
            torch.cat(weights, 1) if weights else None,
        )

    def paths(self, part: slice | Tensor) -> "Noise":
        """Select some of the paths."""
        weights = None if self.weights is None else self.weights[:, part]
        return Noise(self.initial[:, :, part], self.steps[:, :, :, part], weights)


@dataclass(frozen=True)
class NoiseSource:
    """Draws `Noise` of the sizes that one game needs."""

    steps: int
    initial_dim: int
    width: int
    device: torch.device
    # Matching moments bends the marginal laws, from which finite states and events are read.
    matched: bool = True

    def plain(self, generator: torch.Generator, groups: int, scenarios: int, paths: int) -> Noise:
        """Draw independent pseudo-random paths."""
        batch = (groups, scenarios, paths)
        return Noise(
            normal(generator, *batch, self.initial_dim).to(self.device),
            normal(generator, self.steps, *batch, self.width).to(self.device),
        )

    def balanced(
        self, generator: torch.Generator, scenarios: int, paths: int, mirror_start: bool = False
    ) -> Noise:
        """Draw one group of Sobol paths in antithetic pairs, with any `matched` second moments.

        The two paths of a pair start together, which cancels the part of a gradient's noise
        that is odd in the increments. With `mirror_start` they start at opposite points, which
        suits a population's mean. `paths` must be even.
        """
        half = paths // 2
        points = sobol(generator, self.initial_dim + self.steps * self.width, scenarios * half)
        # A net has a few poor pairs of coordinates. Shuffling spreads them over the steps.
        order = torch.randperm(self.steps * self.width, generator=generator) + self.initial_dim
        points = torch.cat([points[: self.initial_dim], points[order]])
        if not self.matched:
            start, steps = points.tensor_split([self.initial_dim])
        elif mirror_start:
            start, steps = _whiten(points).tensor_split([self.initial_dim])
        else:
            start, steps = points.tensor_split([self.initial_dim])
            if scenarios * half >= 32:
                start = start - start.mean(1, keepdim=True)
            start, steps = _whiten(start), _whiten(steps)
        start = start.reshape(-1, scenarios, half).movedim(0, -1)
        steps = steps.reshape(self.steps, -1, scenarios, half).movedim(1, -1)
        return Noise(
            torch.cat([start, -start if mirror_start else start], -2)[None].to(self.device),
            torch.cat([steps, -steps], -2)[:, None].to(self.device),
        )
