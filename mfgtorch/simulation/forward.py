"""The forward (Fokker-Planck) equation by particles: populations that follow their policies."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from mfgtorch.model import Model, finite
from mfgtorch.policies import Policy
from mfgtorch.population import Crowd, MeanField, States, donors, taken, together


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
        self.plans = policy.plan(policy.vector()[None]).steps()
        self.x = finite(model.calls, partial(model.start, start))
        self.alive = self.x.new_ones(self.x.shape[1], 1, 1)
        self.crowds: list[Crowd] = []

    def decide(self) -> Crowd:
        """Choose the next step's actions, and return the crowd that the agents react to."""
        step, states = len(self.crowds), self._states()
        seen = self.beliefs[step] if self.beliefs else states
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
        return MeanField((*self.crowds, self.crowds[-1].moved(self._states())), self.common)

    def _states(self) -> States:
        period = self.model.state_space.period
        return States.of(self.x[0], period, len(self.crowds), alive=self.alive)


@torch.no_grad()
def simulate_forward(*populations: Particles, others: MeanField | None = None) -> MeanField:
    """Move the `populations` in step, and return the flow of the first among all of them.

    Any other populations keep to their flows in `others`.
    """
    moving, fixed = {p.model.name: p for p in populations}, others.company if others else {}
    for step in range(populations[0].model.steps):
        crowds = {name: flow[step] for name, flow in fixed.items()}
        crowds = together(crowds | {name: p.decide() for name, p in moving.items()})
        for name, particles in moving.items():
            particles.move(crowds[name])
    flows = {name: particles.flow() for name, particles in moving.items()}
    return MeanField.joint({**fixed, **flows}, populations[0].model.name)
