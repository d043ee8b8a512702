"""The forward (Fokker-Planck) equation by particles: populations that follow their policies."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import torch
from torch import Tensor

from mfgtorch.model import Model, finite
from mfgtorch.policies import Policy, plans_of
from mfgtorch.population import Crowd, MeanField, States, donors, taken, together
from mfgtorch.randomness import even_ranks, fair_order, sobol
from mfgtorch.spaces import StateSpace


class Particles:
    """One population's agents, who react to `beliefs` or else to each other.

    `start` is the noise of their initial states, and `draw` gives that of each step.
    """

    def __init__(
        self,
        model: Model,
        policy: Policy,
        start: Tensor,
        draw: Callable[[int, Tensor], Tensor],
        common: Tensor,
        beliefs: MeanField | None,
    ) -> None:
        self.model, self.policy, self.draw = model, policy, draw
        self.common, self.beliefs = common, beliefs
        self.plans = plans_of(policy)
        self.x = finite(model.calls, partial(model.start, start))
        self.alive = self.x.new_ones(self.x.shape[1], 1, 1)
        self.crowds: list[Crowd] = []

    def decide(self, company: Mapping[str, Crowd] | None = None) -> Crowd:
        """Choose the next step's actions, and return the crowd that the agents react to.

        Bounds that vary may read the states of any `company`.
        """
        step, states = len(self.crowds), self.states()
        seen = company[self.model.name] if company else states
        seen = self.beliefs[step] if self.beliefs else seen
        self.action = self.policy.act(self.plans[step], self.x, seen)
        self.crowds.append(Crowd.playing(states, self.action))
        return (self.beliefs or self.crowds)[step]

    def move(self, crowd: Crowd) -> None:
        """Take that step in `crowd`, and replace those who leave by copies of the others."""
        model, s = self.model, crowd.step
        inputs = (model.times[s], self.x, self.action, crowd, self.draw(s, self.x), self.common[s])
        self.x, _, gone = finite(model.calls, partial(model.step, *inputs, paid=False))
        if gone is not None:
            self.alive = self.alive * (~gone[0]).to(self.x).mean(-1)[:, None, None]
            self.x = taken(self.x, donors(self.x, gone, s))

    def flow(self) -> MeanField:
        """Return the flow, once all steps have been taken."""
        return MeanField((*self.crowds, self.crowds[-1].moved(self.states())), self.common)

    def states(self) -> States:
        """Return where the agents stand now, under the prices that their policy is made for."""
        step, price = len(self.crowds), self.policy.price(len(self.crowds))
        price = price if price is None else price.repeat(len(self.alive), 1, 1)
        return States.within(self.model.state_space, self.x[0], step, alive=self.alive, price=price)


def decide_together(
    populations: Sequence[Particles], others: Mapping[str, Crowd]
) -> dict[str, Crowd]:
    """Let all `populations` choose their actions. Return their crowds beside those of `others`."""
    company = None
    if any(p.model.name and p.model.calls.varying_bounds for p in populations):
        waiting = {p.model.name: p.model.undecided(p.states()) for p in populations}
        company = together({**others, **waiting})
    return together({**others, **{p.model.name: p.decide(company) for p in populations}})


@torch.no_grad()
def simulate_forward(*populations: Particles, others: MeanField | None = None) -> MeanField:
    """Move the `populations` in step, and return the flow of the first among all of them.

    Any other populations keep to their flows in `others`.
    """
    moving, fixed = {p.model.name: p for p in populations}, others.company if others else {}
    for step in range(populations[0].model.steps):
        crowds = decide_together(populations, {name: flow[step] for name, flow in fixed.items()})
        for name, particles in moving.items():
            particles.move(crowds[name])
    flows = {name: particles.flow() for name, particles in moving.items()}
    return MeanField.joint({**fixed, **flows}, populations[0].model.name)


class Stratified:
    """Deals each step's Sobol points to the particles, given where they stand.

    On a line they are dealt in the order of the states, so that neighbours spread out evenly
    (array-RQMC; L'Ecuyer, Lécot and Tuffin, 2008), and so they are within each finite value.
    Otherwise they are dealt at random. In both cases they are then made exactly white and
    uncorrelated with the states, so that linear dynamics get exact moments. For a given generator
    and without events, the flow is continuous in the policy.
    """

    def __init__(
        self, generator: torch.Generator, scenarios: int, count: int, space: StateSpace
    ) -> None:
        self.generator, self.shape, self.space = generator, (scenarios, count), space
        self._unwrapped: Tensor | None = None

    def start(self, dim: int) -> Tensor:
        """Draw standard normal points [C, n, dim], of which every long slice is fair."""
        points, count = self._points(dim), self.shape[1]
        if dim == 1:
            points = points.sort(1).values[:, even_ranks(1, count)[0]]
        else:
            points = points[:, fair_order(count)]
        return whitened(points, points[..., :0])

    def step(self, x: Tensor, dim: int) -> Tensor:
        """Draw the noise [C, n, dim] of the particles at `x`, [C, n, d]."""
        count, points = self.shape[1], self._points(dim).to(x)
        x = self.space.chart(x)
        if self.space.periods and self._unwrapped is not None:
            # One particle that crossed the seam would otherwise change the rank of all.
            x = self._unwrapped + self.space.difference(x - self._unwrapped)
        self._unwrapped = x
        finite = self.space.finite
        real = [axis for axis in range(x.shape[-1]) if axis not in finite]
        if len(real) > 1:
            return whitened(points[:, torch.randperm(count, generator=self.generator)], x)
        order = x[..., (real or finite)[0]].argsort(dim=1, stable=True)
        if finite:
            modes = self.space.mode_of(x).gather(1, order)
            order = order.gather(1, modes.argsort(dim=1, stable=True))
        dealt = torch.empty_like(points).scatter_(1, order[..., None].expand_as(points), points)
        return whitened(dealt, x)

    def _points(self, dim: int) -> Tensor:
        return sobol(self.generator, dim, math.prod(self.shape)).T.reshape(*self.shape, dim)


def can_whiten(points: Tensor, x: Tensor) -> bool:
    """Tell whether the `points` are many enough to stay about normal when they are `whitened`."""
    return x.shape[-2] >= 4 * (x.shape[-1] + points.shape[-1])


def whitened(points: Tensor, x: Tensor) -> Tensor:
    """Give `points` mean 0, unit covariance and no correlation with `x`, if they are enough."""
    count, dim = x.shape[-2:]
    if not can_whiten(points, x):
        return points
    both = torch.cat([x, points], -1)
    both = both - both.mean(-2, keepdim=True)
    size = both.square().mean(-2, keepdim=True).sqrt()
    size[..., :dim] += 1e-9 * x.abs().amax(-2, keepdim=True)  # a constant state is only rounding
    both = both / size.clamp_min(1e-300)
    gram = both.mT @ both / count
    gram.diagonal(dim1=-2, dim2=-1)[..., :dim] += 1e-12
    inverse = torch.linalg.inv_ex(torch.linalg.cholesky_ex(gram).L).inverse
    return both @ inverse[..., dim:, :].mT
