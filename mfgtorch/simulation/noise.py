"""Standard normal noise, from generators that are pure functions of the run's seed.

No generator outlives one draw, so a checkpoint needs no random state, and the global generators
are never touched.
"""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

_BITS = 30
_MOST_WHITENED = 512  # dimensions; whitening costs their square


def stream(seed: int, *labels: str | int) -> torch.Generator:
    """An independent generator for each distinct seed and sequence of labels."""
    key = [zlib.crc32(label.encode()) if isinstance(label, str) else label for label in labels]
    state = np.random.SeedSequence(seed, spawn_key=key).generate_state(1, np.uint64)
    return torch.Generator().manual_seed(int(state[0]))


def normal(generator: torch.Generator, *shape: int) -> Tensor:
    """Pseudo-random standard normal numbers."""
    return torch.randn(shape, generator=generator, dtype=torch.float64)


@lru_cache(maxsize=3)
def _net(dim: int, count: int) -> Tensor:
    """A fixed scrambled Sobol net as integers, [dim, count]."""
    engine = qmc.Sobol(dim, bits=_BITS, seed=np.random.default_rng(0))
    points = engine.random_base2(math.ceil(math.log2(count)))[:count]
    return torch.from_numpy(np.ascontiguousarray(points.T * 2**_BITS, dtype=np.int32))


def sobol(generator: torch.Generator, dim: int, count: int) -> Tensor:
    """Standard normal Sobol points under a random digital shift, [dim, count]."""
    covered = min(dim, qmc.Sobol.MAXDIM)
    shift = torch.randint(2**_BITS, (covered, 1), generator=generator, dtype=torch.int32)
    points = (_net(covered, count) ^ shift).double().add_(0.5).mul_(2.0 ** (1 - _BITS)).sub_(1)
    points = points.erfinv_().mul_(math.sqrt(2))
    if dim > covered:
        return torch.cat([points, normal(generator, dim - covered, count)])
    return points


def _whiten(points: Tensor) -> Tensor:
    """Make the second moments of [dim, count] exactly those of N(0, I), where count allows."""
    dim, count = points.shape
    if dim > _MOST_WHITENED or count < max(2 * dim, 32):
        return points
    root = torch.linalg.cholesky(points @ points.T / count)
    return torch.linalg.inv(root) @ points


@dataclass(frozen=True)
class Noise:
    """The randomness of G groups of n paths in each of C scenarios."""

    initial: Tensor  # [G, C, n, initial_dim]
    steps: Tensor  # [N, G, C, n, width]: d Brownian increments, then k draws for sampled actions
    weights: Tensor | None = None  # [C, n] importance weights, with mean 1 in each scenario

    @staticmethod
    def joined(parts: Sequence["Noise"]) -> "Noise":
        """The paths of all `parts`, one after another."""
        weights = [part.weights for part in parts if part.weights is not None]
        return Noise(
            torch.cat([part.initial for part in parts], 2),
            torch.cat([part.steps for part in parts], 3),
            torch.cat(weights, 1) if weights else None,
        )

    def paths(self, part: slice) -> "Noise":
        """Some of the paths."""
        weights = None if self.weights is None else self.weights[:, part]
        return Noise(self.initial[:, :, part], self.steps[:, :, :, part], weights)


@dataclass(frozen=True)
class NoiseSource:
    """Draws `Noise` of the sizes that one game needs."""

    steps: int
    initial_dim: int
    width: int
    device: torch.device

    def plain(self, generator: torch.Generator, groups: int, scenarios: int, paths: int) -> Noise:
        """Independent pseudo-random paths."""
        batch = (groups, scenarios, paths)
        return Noise(
            normal(generator, *batch, self.initial_dim).to(self.device),
            normal(generator, self.steps, *batch, self.width).to(self.device),
        )

    def balanced(
        self, generator: torch.Generator, scenarios: int, paths: int, mirror_start: bool = False
    ) -> Noise:
        """One group of Sobol paths in antithetic pairs, with matched second moments.

        The two paths of a pair start together, which cancels the part of a gradient's noise
        that is odd in the increments. With `mirror_start` they start at opposite points, which
        suits a population's mean. `paths` must be even.
        """
        half = paths // 2
        points = sobol(generator, self.initial_dim + self.steps * self.width, scenarios * half)
        # A net has a few poor pairs of coordinates. Shuffling spreads them over the steps.
        order = torch.randperm(self.steps * self.width, generator=generator) + self.initial_dim
        points = torch.cat([points[: self.initial_dim], points[order]])
        if mirror_start:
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
