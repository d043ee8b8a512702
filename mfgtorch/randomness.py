"""Standard normal noise, from generators that are pure functions of the run's seed.

No generator outlives one draw, so a checkpoint needs no random state, and the global generators
are never touched.
"""

import math
import zlib
from functools import lru_cache

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

_BITS = 30  # of a Sobol point


def stream(seed: int, *labels: str | int) -> torch.Generator:
    """Return an independent generator for each distinct seed and sequence of labels."""
    key = [zlib.crc32(label.encode()) if isinstance(label, str) else label for label in labels]
    state = np.random.SeedSequence(seed, spawn_key=key).generate_state(1, np.uint64)
    return torch.Generator().manual_seed(int(state[0]))


def normal(generator: torch.Generator, *shape: int) -> Tensor:
    """Draw pseudo-random standard normal numbers."""
    return torch.randn(shape, generator=generator, dtype=torch.float64)


@lru_cache(maxsize=3)
def _net(dim: int, count: int) -> Tensor:
    """Return a fixed scrambled Sobol net as integers, [dim, count]."""
    engine = qmc.Sobol(dim, bits=_BITS, seed=np.random.default_rng(0))
    points = engine.random_base2(math.ceil(math.log2(count)))[:count]
    return torch.from_numpy(np.ascontiguousarray(points.T * 2**_BITS, dtype=np.int32))


def sobol(generator: torch.Generator, dim: int, count: int) -> Tensor:
    """Draw standard normal Sobol points under a random digital shift, [dim, count]."""
    covered = min(dim, qmc.Sobol.MAXDIM)
    shift = torch.randint(2**_BITS, (covered, 1), generator=generator, dtype=torch.int32)
    points = (_net(covered, count) ^ shift).double().add_(0.5).mul_(2.0 ** (1 - _BITS)).sub_(1)
    points = points.erfinv_().mul_(math.sqrt(2))
    if dim > covered:
        return torch.cat([points, normal(generator, dim - covered, count)])
    return points
