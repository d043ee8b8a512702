"""Standard normal noise, from generators that are pure functions of the run's seed.

No generator outlives one draw, so a checkpoint needs no random state, and the global generators
are left as they were.
"""

import math
import random
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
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


@contextmanager
def seeded_globally(seed: int, *labels: str | int) -> Iterator[None]:
    """Seed the global generators for a user's code inside the block, and leave no trace."""
    number = stream(seed, *labels).initial_seed()
    before = torch.get_rng_state(), np.random.get_state(), random.getstate()
    torch.default_generator.manual_seed(number)
    np.random.seed(number % 2**32)
    random.seed(number)
    try:
        yield
    finally:
        torch.set_rng_state(before[0])
        np.random.set_state(before[1])
        random.setstate(before[2])


def normal(generator: torch.Generator, *shape: int) -> Tensor:
    """Draw pseudo-random standard normal numbers."""
    return torch.randn(shape, generator=generator, dtype=torch.float64)


@lru_cache(maxsize=8)
def _net(dim: int, count: int) -> Tensor:
    """Return a fixed scrambled Sobol net as integers, [dim, count]."""
    engine = qmc.Sobol(dim, bits=_BITS, seed=np.random.default_rng(0))
    points = engine.random_base2(math.ceil(math.log2(count)))[:count]
    return torch.from_numpy(np.ascontiguousarray(points.T * 2**_BITS, dtype=np.int32))


def sobol(generator: torch.Generator, dim: int, count: int) -> Tensor:
    """Draw standard normal Sobol points under a random digital shift, [dim, count]."""
    return sobol_nets(generator, 1, dim, count)[0].T


def sobol_nets(generator: torch.Generator, nets: int, dim: int, count: int) -> Tensor:
    """Draw so many independent sets of `sobol` points, [nets, count, dim]."""
    covered = min(dim, qmc.Sobol.MAXDIM)
    if not covered:
        return torch.zeros(nets, count, 0, dtype=torch.float64)
    shift = torch.randint(2**_BITS, (nets, covered, 1), generator=generator, dtype=torch.int32)
    points = (_net(covered, count) ^ shift).double().add_(0.5).mul_(2.0 ** (1 - _BITS)).sub_(1)
    points = points.erfinv_().mul_(math.sqrt(2))
    if dim > covered:
        points = torch.cat([points, normal(generator, nets, dim - covered, count)], 1)
    return points.mT


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def even_normal(count: int, dim: int) -> Tensor:
    """Return fixed standard normal points [count, dim] of unit size, by an additive recurrence."""
    steps = torch.arange(2.5, dim + 2.5, dtype=torch.float64) ** (1 / 3)
    levels = torch.arange(1, count + 1, dtype=torch.float64)[:, None] * steps % 1
    points = torch.special.ndtri(levels.clamp(1e-9, 1 - 1e-9))
    return points / points.square().mean(0).sqrt()


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def even_ranks(dim: int, count: int) -> Tensor:
    """Order the ranks below `count` so that every slice, of any stride, is even, [dim, count].

    They follow the multiples of the golden ratio, or in the plane those of the plastic number.
    """
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dim + 1))
    steps = ratio ** -torch.arange(1, dim + 1, dtype=torch.float64)
    return ((0.5 + steps[:, None] * torch.arange(count)) % 1).argsort().argsort()


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def fair_order(count: int) -> Tensor:
    """Shuffle Sobol points, every eighth of which lie together, but keep their even prefixes.

    Each stays between the same two powers of 2.
    """
    blocks = torch.arange(count).clamp_min(1).double().log2().floor()
    return (blocks + torch.rand(count, generator=stream(0, "fair"), dtype=torch.float64)).argsort()
