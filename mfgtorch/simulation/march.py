"""A population that follows a policy, one step at a time, so that several can keep in step."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from mfgtorch.policies import Policy
from mfgtorch.population import Crowd, MeanField, States
from mfgtorch.population.survivors import donors, taken
from mfgtorch.simulation.calls import Calls
from mfgtorch.simulation.dynamics import Dynamics, Step

Outcome = TypeVar("Outcome", Tensor, tuple[Tensor, Tensor], Step)


def finite(calls: Calls, simulate: Callable[[], Outcome]) -> Outcome:
    """What `simulate` gives. If that is not finite, a strict repetition looks for the cause."""
    found = simulate()
    parts = found[:2] if isinstance(found, tuple) else (found,)
    if not all(math.isfinite(part.sum() if isinstance(part, Tensor) else part) for part in parts):
        with calls.strictly():
            simulate()
    return found


class March:
    """Agents who react to `beliefs`, or else to each other. `draw` gives a step's noise."""

    def __init__(
        self,
        dynamics: Dynamics,
        policy: Policy,
        start: Tensor,
        draw: Callable[[int, Tensor], Tensor],
        common: Tensor,
        beliefs: MeanField | None,
    ) -> None:
        self.dynamics, self.policy, self.draw = dynamics, policy, draw
        self.common, self.beliefs = common, beliefs
        self.plans = policy.plan(policy.vector()[None]).steps()
        self.x = finite(dynamics.calls, partial(dynamics.start, start))
        self.alive = self.x.new_ones(self.x.shape[1], 1, 1)
        self.crowds: list[Crowd] = []

    def decide(self) -> None:
        """Choose the next step's actions, which completes its crowd."""
        step, states = len(self.crowds), self._states()
        seen = self.beliefs[step] if self.beliefs else states
        self.action = self.policy.act(self.plans[step], self.x, seen)
        self.crowds.append(Crowd.playing(states, self.action))

    def move(self) -> None:
        """Take that step."""
        dynamics, s = self.dynamics, len(self.crowds) - 1
        seen = self.beliefs[s] if self.beliefs else self.crowds[s]
        given = (dynamics.times[s], self.x, self.action, seen, self.draw(s, self.x), self.common[s])
        self.x, _, gone = finite(dynamics.calls, partial(dynamics.step, *given, paid=False))
        if gone is not None:
            self.alive = self.alive * (~gone[0]).to(self.x).mean(-1)[:, None, None]
            self.x = taken(self.x, donors(self.x, gone, s))

    @torch.no_grad()
    def flow(self) -> MeanField:
        """Walk to the end."""
        while len(self.crowds) < len(self.plans):
            self.decide()
            self.move()
        return MeanField((*self.crowds, self.crowds[-1].moved(self._states())), self.common)

    def _states(self) -> States:
        period = self.dynamics.game.period
        return States.of(self.x[0], period, len(self.crowds), alive=self.alive)


@torch.no_grad()
def flows_of(marches: Mapping[str, March]) -> dict[str, MeanField]:
    """Those of populations that read each other as they go."""
    for name, march in marches.items():
        seen = {key: (other.beliefs or other).crowds for key, other in marches.items()}
        march.dynamics.calls.meet(name, seen)
    for _ in next(iter(marches.values())).plans:
        for stage in (March.decide, March.move):
            for march in marches.values():
                stage(march)
    return {name: march.flow() for name, march in marches.items()}
