"""A planner's tolls at the states of a sweep."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from mfgtorch.laws import Law
from mfgtorch.population import MeanField
from mfgtorch.simulation.dynamics import Dynamics
from mfgtorch.simulation.externality import Payoff, Toll, check_smooth, toll_of
from mfgtorch.simulation.welfare import Agents, FinalWelfare, Welfare
from mfgtorch.training.sweeps.choice import Choice, Tables
from mfgtorch.values.potential import potential


@dataclass(frozen=True)
class Planning:
    """In the flow `field`. If `checked`, each derivative is compared with differences."""

    dynamics: Dynamics
    field: MeanField
    checked: bool

    def final(self, x: Tensor) -> Tensor:
        """What the terminal reward gains at the states `x`."""
        return self._toll(self._final, len(self.field) - 1, x).level

    def toll(self, choice: Choice, x: Tensor, law: Law, landed: Tensor | None) -> Toll:
        """For the states of `choice`, in a crowd whose members at `x` play `law`."""
        dynamics, step, agents = self.dynamics, choice.step, Agents.even(x)
        points, weights = dynamics.nodes(law)
        u, weights = law.at(points), weights.view(points.shape[:-1])
        states = x.expand(len(u), *x.shape)
        terms = Tables(
            *dynamics.terms(dynamics.times[step], states, u, choice.crowd, choice.shaken)
        )
        _, drift, square = terms if dynamics.sampled else terms.average(weights)
        later = replace(choice, x=x).after(drift, square)
        ends = None if landed is None or not dynamics.walls.leaky else Agents.even(landed)
        final = self._final if step == len(self.field) - 2 else None
        welfare = Welfare(dynamics, agents, u, weights, later.gradient, later.bend, ends, final)
        return self._toll(welfare, step, choice.x)

    @property
    def _final(self) -> FinalWelfare:
        return FinalWelfare(self.dynamics, Agents.even(self.field[-1].particles), self.field[-1])

    @torch.no_grad()
    def _toll(self, payoff: Payoff, step: int, x: Tensor) -> Toll:
        crowd = self.field[step]
        if self.checked:
            check_smooth(payoff, crowd)
        acting = step < len(self.field) - 1
        return toll_of(payoff, crowd, x, partial(potential, crowd.period), acting)
