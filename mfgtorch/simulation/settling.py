"""The stationary law by particles: the forward step, repeated until the crowd forgets its start."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.model import Model, finite
from mfgtorch.policies import Policy
from mfgtorch.population import Crowd, MeanField
from mfgtorch.simulation.forward import Particles, Stratified, decide_together

FEWEST_STEPS, _MOST_STEPS = 16, 1024
# The agents' mean squared distance from their starts doubles with the time while they diffuse. It
# has levelled off once it grows by less than these factors: at the usual time, or earlier.
_LEVEL, _LEVEL_EARLY = 1.1, 1.01
_EXPLOSION = 1e4  # the growth of a spread that ends the simulation


class EndlessParticles(Particles):
    """So many agents, who start at the `particles` of an earlier crowd or else by `initial`."""

    def __init__(
        self,
        model: Model,
        policy: Policy,
        count: int,
        generator: torch.Generator,
        particles: Tensor | None = None,
    ) -> None:
        self.noise = noise = Stratified(generator, 1, count, model.state_space)
        start, width = (
            noise.start(model.initial_dim).to(model.device),
            model.noise_width(model.sampled),
        )
        common = start.new_zeros(1, 1, 1, 0)
        super().__init__(
            model, policy, start[None], lambda _, x: noise.step(x[0], width), common, None
        )
        if particles is not None:
            self.x = particles[None, :, torch.arange(count) % particles.shape[1]].to(start)

    def move(self, crowd: Crowd) -> None:
        """Take the step in `crowd`, and replace those who leave by entrants."""
        model, self.crowds = self.model, []
        inputs = (model.times[0], self.x, self.action, crowd, self.draw(0, self.x), self.common[0])
        self.x, _, gone = finite(model.calls, partial(model.step, *inputs, paid=False))
        if gone is not None and gone.any():
            z = self.noise.start(model.initial_dim).to(self.x)[None]
            self.x = torch.where(gone[..., None], model.entrants(z, crowd), self.x)

    @property
    def points(self) -> Tensor:
        """The states [n, D] as numbers whose differences are distances."""
        return self.model.state_space.embed(self.x[0, 0])


class Settled(NamedTuple):
    """The `flow` after so many `steps`, or None if it has exploded. It may not have `arrived`."""

    flow: MeanField | None
    steps: int
    arrived: bool


@torch.no_grad()
def settle(populations: Sequence[EndlessParticles], usual: int = FEWEST_STEPS) -> Settled:
    """Step until all have levelled off. That is judged at powers of 2, from half the `usual` on.

    So the number of steps rarely changes with the policy, and the flow is continuous in it.
    """
    starts, steps = [each.points for each in populations], 0
    sizes = torch.cat([x.square().mean(0) for x in starts]).max().clamp_min(1.0)
    before, check = None, max(usual // 4, FEWEST_STEPS // 2)
    while True:
        for _ in range(check - steps):
            crowds = decide_together(populations, {})
            for each in populations:
                each.move(crowds[each.model.name])
            if not all(each.points.square().mean() < _EXPLOSION**2 * sizes for each in populations):
                return Settled(None, usual, False)
        pairs = zip(populations, starts, strict=True)
        moved, steps = torch.cat([(each.points - x).square().mean(0) for each, x in pairs]), check
        most = _LEVEL if steps >= usual else _LEVEL_EARLY
        arrived = before is not None and bool((moved <= most * before + 1e-20 * sizes).all())
        if arrived or steps >= _MOST_STEPS:
            return Settled(standing(populations), steps, arrived)
        before, check = moved, 2 * check


def standing(populations: Sequence[EndlessParticles]) -> MeanField:
    """Return the flow of agents who stay where they are now."""
    crowds = decide_together(populations, {})
    return MeanField.joint({name: MeanField.stationary(crowd) for name, crowd in crowds.items()})
