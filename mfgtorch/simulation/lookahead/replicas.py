"""Gradients of the Q-function at single states, each from many replicas of that one agent.

A replica starts at the agent's state and follows a sample path of its own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.arrays import like
from mfgtorch.model.dynamics import Motion, outer
from mfgtorch.population import Crowd, MeanField, States
from mfgtorch.randomness import sobol_nets
from mfgtorch.simulation.batches import balanced
from mfgtorch.simulation.walk import Act, Choice, Party, Walker, derivatives, walk

_TAPE_ENTRIES = 2**25  # numbers that one walk may keep for its backward pass
_WHITENED = 16  # the fewest points whose second moments are matched
_ENTRIES_EACH, _ENTRIES_PER_COORDINATE = 300, 12  # of one agent in one step


class ProbeAgents(NamedTuple):
    """Agents [C, n] about to make their `choice` at one step, in `crowd`."""

    x: Tensor
    choice: Choice
    crowd: Crowd


class Slopes(NamedTuple):
    """Gradients of the payoff from a step on, for R replicas of each probe."""

    choice: Tensor  # [R, C, n, 2k]
    perturbed: Tensor  # [R', C, n, 2k], those of the first replicas again, after perturbed choices
    drift: Tensor  # [C, n, d], averaged over the replicas, like the next
    sigma_sq: Tensor  # [C, n, d or d²]


@dataclass(frozen=True)
class Replicas:
    """Follows the population `name`: in `flow`, or if that is None as a crowd of the probes."""

    name: str
    walker: Walker
    act: Act
    flow: MeanField | None
    planning: bool
    generator: torch.Generator
    count: Callable[[int], None]  # is told the paths that are about to be walked

    def steers_noise(self, probes: ProbeAgents) -> bool:
        """Tell whether the action changes the noise of the step that `probes` are about to take."""
        model, u = self.walker.model, self.walker.law(probes.choice).mean
        at = partial(model.dynamics.integrands, model.times[probes.crowd.step], probes.x)
        own, *others = (
            at(factor * u, probes.crowd, model.dynamics.controlled)[2] for factor in (1.0, 0.5, 1.5)
        )
        return any(bool(((own - other).abs() > 1e-9 * own.abs()).any()) for other in others)

    def slopes(self, probes: ProbeAgents, groups: int, pairs: int, perturbations: Tensor) -> Slopes:
        """Follow `groups` of `pairs` of opposite replicas, and the first again once perturbed."""
        model, agents = self.walker.model, probes.x.shape[:-1]
        steps, steered = model.steps - probes.crowd.step, self.steers_noise(probes)
        each = _ENTRIES_EACH + _ENTRIES_PER_COORDINATE * (model.state_dim + model.action_dim)
        each += 0 if self.walker.affine else _ENTRIES_PER_COORDINATE * model.dynamics.entries
        room = _TAPE_ENTRIES // (each * agents.numel() * steps)
        chunk = max(1, room - min(room // 2, len(perturbations)))
        tables = self._noise(agents, steps, groups, pairs, steered)
        parts = []
        for first in range(0, 2 * groups * pairs, chunk):
            some = slice(first, first + chunk)
            noise = [torch.cat([t[some], t[some][: len(perturbations[some])]]) for t in tables]
            parts.append(
                self._walk(probes, _Shocks(self, probes.crowd.step, *noise), perturbations[some])
            )
        choice, perturbed, drift, sigma_sq = map(torch.cat, zip(*parts, strict=True))
        return Slopes(choice, perturbed, drift.mean(0), sigma_sq.mean(0))

    def _noise(
        self, agents: torch.Size, steps: int, groups: int, pairs: int, steered: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Draw the own noise, the actions' draws and the common noise of all replicas.

        Each own path is paired with a common path and its antithetic one, so that the products of
        the two noises cancel.
        """
        model = self.walker.model
        twice = model.common_dim > 0 and pairs >= 8
        own, common, draws = (
            _paths(self.generator, groups, pairs >> twice, shape, steered).to(model.device)
            for shape in (
                (*agents, steps, model.state_dim),
                (agents[0], 1, steps, model.common_dim),
                (*agents, 1, model.action_dim * self.walker.affine),
            )
        )
        if not twice:
            return own, draws, common
        return _again(own, 1), _again(draws, 1), _again(common, -1)

    @torch.enable_grad()
    def _walk(self, probes: ProbeAgents, shocks: "_Shocks", perturbations: Tensor) -> Slopes:
        first, replicas = probes.crowd.step, shocks.shape[0] - len(perturbations)
        self.count(shocks.shape.numel())
        chosen = torch.cat(probes.choice, -1)
        leaf = shocks.laid(torch.cat([chosen.expand(replicas, -1, -1, -1), chosen + perturbations]))
        leaf, walker = leaf.requires_grad_(), _Watched(self.walker, first)

        def act(step: int, x: Tensor, crowd: States) -> Choice:
            return Choice(*leaf.chunk(2, -1)) if step == first else self.act(step, x, crowd)

        start = shocks.laid(probes.x.expand(*shocks.shape, -1))
        party = {self.name: Party(walker, act, start, shocks)}
        payoff = walk(party, first, self.flow, self.planning)[self.name].payoff
        found = derivatives(payoff.sum(), [leaf, *walker.leaves])
        choice, drift, sigma_sq = (each.reshape(*shocks.shape, -1) for each in found)
        return Slopes(choice[:replicas], choice[replicas:], drift[:replicas], sigma_sq[:replicas])


def _again(table: Tensor, sign: int) -> Tensor:
    """Repeat each four rows of `table`, whose noises cancel each other, with this `sign`."""
    fours = table.unflatten(0, (-1, 4))
    return torch.cat([fours, sign * fours], 1).flatten(0, 1)


def _paths(
    generator: torch.Generator, groups: int, pairs: int, shape: tuple[int, ...], steered: bool
) -> Tensor:
    """Draw standard normal noise [R, C, n, steps, width], in independent groups of opposite pairs.

    Each group of each probe is a shifted Sobol net. Its best coordinates go to the slowest waves
    in time, which matter most (Acworth, Broadie and Glasserman, 1998). They are given exactly the
    right second moments, at the price of a few percent in the fourth.

    If the action has `steered` the noise, the gradient by it holds the first shock's square and its
    products with all later ones. So that shock has a sign of its own, and exactly the right size.
    """
    scenarios, agents, steps, width = shape
    apart = int(steered and pairs >= 4)
    z = sobol_nets(generator, groups * scenarios * agents, steps * width, pairs >> apart)
    if (points := pairs >> apart) >= _WHITENED:
        best, rest = z.tensor_split([points // 2], -1)
        root = torch.linalg.cholesky_ex(best.mT @ best / points).L
        best = torch.linalg.solve_triangular(root.mT, best, upper=True, left=False)
        z = torch.cat([best, rest], -1)
    z = z.reshape(groups, scenarios, agents, pairs >> apart, steps, width).movedim(3, 1)
    odd = 2 * torch.arange(steps - apart).to(z) + 1
    waves = torch.cos(odd[:, None] * odd * (math.pi / (4 * len(odd) + 2)))
    first, z = z[..., :apart, :], (waves / math.sqrt(len(odd) / 2 + 0.25)) @ z[..., apart:, :]
    if apart:
        first = first * first.square().mean(1, keepdim=True).rsqrt()
        z = torch.stack([torch.cat([first, z], -2), torch.cat([first, -z], -2)], 2).flatten(1, 2)
    return torch.stack([z, -z], 2).flatten(0, 2)


@dataclass(frozen=True)
class _Shocks:
    """The noise of R replicas from the step `first` on, in tables [R, C, n or 1, steps, ·]."""

    replicas: Replicas
    first: int
    own_noise: Tensor
    draws: Tensor  # of the actions, alike in all steps
    common_noise: Tensor

    @property
    def shape(self) -> torch.Size:
        return self.own_noise.shape[:3]

    def laid(self, values: Tensor) -> Tensor:
        """Lay out `values` [R, C, n, ·]. Where the probes are a crowd, a replica is a scenario."""
        return values.flatten(0, 1) if self.replicas.flow is None else values.flatten(0, 2)[None]

    def own(self, step: int, x: Tensor) -> Tensor:
        noise = self.laid(self.own_noise[..., step - self.first, :])
        chart = self.replicas.walker.model.state_space.chart
        return balanced(noise, chart(x), white=True) if self.replicas.flow is None else noise

    def exploration(self, step: int) -> Tensor:
        return self.laid(self.draws[..., 0, :])

    def common(self, step: int) -> Tensor:
        return self.laid(self.common_noise[..., step - self.first, :])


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
