"""Gradients of the Q-function at single states, each from many futures of that one agent."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.arrays import like
from mfgtorch.model.dynamics import Motion, outer
from mfgtorch.population import Crowd, MeanField, States
from mfgtorch.randomness import normal
from mfgtorch.simulation.batches import balanced
from mfgtorch.simulation.walk import Act, Choice, Party, Walker, derivatives, walk

_TAPE_ENTRIES = 2**25  # numbers that one walk may keep for its backward pass
_ENTRIES_EACH, _ENTRIES_PER_COORDINATE = 300, 12  # of one agent in one step


class Probes(NamedTuple):
    """Agents [C, n] about to make their `choice` at one step, in `crowd`."""

    x: Tensor
    choice: Choice
    crowd: Crowd


class Slopes(NamedTuple):
    """Gradients of the payoff from a step on, for R futures of each probe."""

    choice: Tensor  # [R, C, n, 2k]
    nudged: Tensor  # [R', C, n, 2k], those of the first futures again, after nudged choices
    drift: Tensor  # [C, n, d], averaged over the futures, like the next
    sigma_sq: Tensor  # [C, n, d or d²]


@dataclass(frozen=True)
class Futures:
    """Follows the population `name`: in `flow`, or if that is None as a crowd of the probes."""

    name: str
    walker: Walker
    act: Act
    flow: MeanField | None
    planning: bool
    generator: torch.Generator
    count: Callable[[int], None]  # is told the paths that are about to be walked

    def slopes(self, probes: Probes, pairs: int, nudges: Tensor) -> Slopes:
        """Follow `pairs` of opposite futures, and the first ones again after `nudges`."""
        model, agents = self.walker.model, probes.x.shape[:-1].numel()
        each = _ENTRIES_EACH + _ENTRIES_PER_COORDINATE * (model.state_dim + model.action_dim)
        each += 0 if self.walker.affine else _ENTRIES_PER_COORDINATE * model.dynamics.entries
        room = _TAPE_ENTRIES // (each * agents * (model.steps - probes.crowd.step))
        chunk = max(1, room // 2 - min(room // 4, len(nudges) // 2))
        parts = [
            self._walk(probes, min(chunk, pairs - first), nudges[2 * first : 2 * (first + chunk)])
            for first in range(0, pairs, chunk)
        ]
        choice, nudged, drift, sigma_sq = map(torch.cat, zip(*parts, strict=True))
        return Slopes(choice, nudged, drift.mean(0), sigma_sq.mean(0))

    @torch.enable_grad()
    def _walk(self, probes: Probes, pairs: int, nudges: Tensor) -> Slopes:
        first, futures = probes.crowd.step, 2 * pairs
        shocks = _Shocks(self, probes.x.shape[:-1], pairs, len(nudges))
        self.count(shocks.shape.numel())
        chosen = torch.cat(probes.choice, -1)
        leaf = shocks.laid(torch.cat([chosen.expand(futures, -1, -1, -1), chosen + nudges]))
        leaf, walker = leaf.requires_grad_(), _Watched(self.walker, first)

        def act(step: int, x: Tensor, crowd: States) -> Choice:
            return Choice(*leaf.chunk(2, -1)) if step == first else self.act(step, x, crowd)

        start = shocks.laid(probes.x.expand(*shocks.shape, -1))
        party = {self.name: Party(walker, act, start, shocks)}
        payoff = walk(party, first, self.flow, self.planning)[self.name].payoff
        found = derivatives(payoff.sum(), [leaf, *walker.leaves])
        choice, drift, sigma_sq = (each.reshape(*shocks.shape, -1) for each in found)
        return Slopes(choice[:futures], choice[futures:], drift[:futures], sigma_sq[:futures])


class _Shocks:
    """Opposite pairs of noise, and then the first `repeats` of them once more."""

    def __init__(self, futures: Futures, agents: torch.Size, pairs: int, repeats: int) -> None:
        self.futures, self.model = futures, futures.walker.model
        self.pairs, self.repeats = pairs, repeats
        self.shape = torch.Size([2 * pairs + repeats, *agents])

    def laid(self, values: Tensor) -> Tensor:
        """Lay out `values` [R, C, n, ·]. Where the probes are a crowd, a future is a scenario."""
        return values.flatten(0, 1) if self.futures.flow is None else values.flatten(0, 2)[None]

    def own(self, step: int, x: Tensor) -> Tensor:
        noise = self._draw(self.shape[2], self.model.state_dim)
        chart = self.model.state_space.chart
        return balanced(noise, chart(x), white=True) if self.futures.flow is None else noise

    def exploration(self, step: int) -> Tensor:
        return self._draw(self.shape[2], self.model.action_dim * self.futures.walker.affine)

    def common(self, step: int) -> Tensor:
        return self._draw(1, self.model.common_dim)

    def _draw(self, agents: int, width: int) -> Tensor:
        z = normal(self.futures.generator, self.pairs, self.shape[1], agents, width)
        z = torch.stack([z, -z], 1).flatten(0, 1)
        return self.laid(torch.cat([z, z[: self.repeats]])).to(self.model.device)


class _Watched(Walker):
    """Adds zeros to the drift and to σ² at the step `first`, to differentiate by."""

    def __init__(self, walker: Walker, first: int) -> None:
        super().__init__(walker.model, walker.entropy)
        self.affine, self.first, self.leaves = walker.affine, first, list[Tensor]()

    def motion(self, step: int, x: Tensor, choice: Choice, crowd: Crowd, z: Tensor) -> Motion:
        motion, covariance = super().motion(step, x, choice, crowd, z), self.model.covariance
        if step != self.first:
            return motion
        watched = self.entropy.exploring and not self.affine
        width = int(math.pow(x.shape[-1], 1 + covariance.full)) if watched else 1
        drift, more = (x.new_zeros(*x.shape[:-1], w).requires_grad_() for w in (x.shape[-1], width))
        self.leaves, motion = [drift, more], motion._replace(drift=motion.drift + drift)
        if not watched:
            return motion
        sigma = like(x, motion.diffusion)
        sigma_sq = outer(sigma) if covariance.full else sigma.square()
        return motion._replace(diffusion=covariance.root(sigma_sq + more))
