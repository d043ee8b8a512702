"""Noise for many walks, drawn ahead and kept on the device."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.model import Model, finite
from mfgtorch.randomness import normal, sobol
from mfgtorch.simulation.forward import can_whiten, whitened

_POOL = 16  # the batches that the pool of noise would fill
_START_ENTRIES = 2**22


class Size(NamedTuple):
    """The shape of a batch of agents."""

    scenarios: int
    agents: int

    @property
    def paths(self) -> int:
        return self.scenarios * self.agents


class Batches:
    """Up to `count` batches of one population. Each step's noise is a random window of a pool.

    A batch is to stand for the crowd, so its noise has the mean 0 in each scenario. With `white`
    it also has exactly the right covariance, and no correlation with the states.
    """

    def __init__(
        self, model: Model, size: Size, count: int, generator: torch.Generator, white: bool
    ) -> None:
        self.model, self.size, self.white = model, size, white
        rows = min(_POOL, 2 * count * model.steps) * size.paths
        self.own, self.exploration, self.common = (
            normal(generator, rows, width).to(model.device)
            for width in (model.state_dim, model.action_dim, model.common_dim)
        )
        shape = (count, model.steps, 3)
        self.windows = torch.randint(rows - size.paths + 1, shape, generator=generator).tolist()
        blocks = min(count, max(4, _START_ENTRIES // (size.paths * model.state_dim)))
        z = sobol(generator, model.initial_dim, blocks * size.paths).T.reshape(blocks, *size, -1)
        z = whitened(z, z[..., :0]).to(model.device)
        with torch.no_grad():
            self.starts = finite(model.calls, lambda: model.start(z)).unbind()

    def __getitem__(self, index: int) -> tuple[Tensor, "Windows"]:
        """Return one batch's initial states and its noise."""
        return self.starts[index % len(self.starts)], Windows(self, self.windows[index])


@dataclass(frozen=True)
class Windows:
    """One batch's `WalkNoise`."""

    pool: Batches
    offsets: Sequence[Sequence[int]]
    given: Tensor | None = None  # the common noise, if it is not the pool's

    def meeting(self, common: Tensor) -> "Windows":
        """Return the same noise, in the scenarios whose common noise is `common` [N, C, 1, c]."""
        return replace(self, given=common)

    def own(self, step: int, x: Tensor) -> Tensor:
        noise = self._window(self.pool.own, self.offsets[step][0])
        return balanced(noise, self.pool.model.state_space.chart(x), self.pool.white)

    def exploration(self, step: int) -> Tensor:
        return self._window(self.pool.exploration, self.offsets[step][1])

    def common(self, step: int) -> Tensor:
        if self.given is not None:
            return self.given[step]
        return self._window(self.pool.common, self.offsets[step][2])[:, :1]

    def commons(self) -> Tensor:
        """Return the common noise of all steps, [N, C, 1, c]."""
        return torch.stack([self.common(step) for step in range(len(self.offsets))])

    def _window(self, pool: Tensor, offset: int) -> Tensor:
        return pool[offset : offset + self.pool.size.paths].unflatten(0, self.pool.size)


Batch = Mapping[str, tuple[Tensor, Windows]]  # each population's initial states and noise


def draw_batches(
    models: Mapping[str, Model], size: Size, count: int, generator: torch.Generator, white: bool
) -> list[Batch]:
    """Draw `count` batches of all populations."""
    pools = {name: Batches(model, size, count, generator, white) for name, model in models.items()}
    return [{name: pool[index] for name, pool in pools.items()} for index in range(count)]


def balanced(noise: Tensor, y: Tensor, white: bool) -> Tensor:
    """Centre the `noise` of agents at the points `y` [C, n, d], or make it `white` if possible."""
    if white and can_whiten(noise, y):
        return whitened(noise, y)
    agents = y.shape[-2]
    return (noise - noise.mean(-2, keepdim=True)) * math.sqrt(agents / (agents - 1))
