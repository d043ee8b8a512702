"""A fixed policy plus a learnable correction: the search space of a best response."""

from collections.abc import Mapping

import torch
from torch import Tensor

from mfgtorch.policies.base import Layout, Plan, Policy
from mfgtorch.population import States
from mfgtorch.spaces import Law, free_law, with_free_law


class Deviation(Policy):
    """Adds the mean of `correction` to that of `base`, and multiplies their variances.

    The correction should start at mean 0 and variance 1, so that the search starts at `base`.
    """

    def __init__(self, base: Policy, correction: Policy) -> None:
        super().__init__()
        self._parts = (base, correction)  # a tuple keeps their parameters out of this module's
        self._fixed = base.plan(base.vector()[None])
        self.linear = correction.linear
        correction.layout = base.layout
        self.build(base.layout)
        self.to(self._fixed.variance.device)

    def shapes(self, layout: Layout) -> dict[str, tuple[int, ...]]:
        return self._parts[1].shapes(layout)

    def draw(self, generator: torch.Generator) -> dict[str, Tensor | float]:
        return self._parts[1].draw(generator)

    def plan_from(self, parameters: Mapping[str, Tensor]) -> Plan:
        coefficients, variance = self._parts[1].plan_from(parameters)
        return Plan((*self._fixed.coefficients, self._fixed.variance, *coefficients), variance)

    def act(self, plan: Plan, x: Tensor, crowd: States) -> Law:
        (base, correction), count = self._parts, len(self._fixed.coefficients)
        parts = plan.coefficients
        law = base.act(Plan(parts[:count], parts[count]), x, crowd)
        shift = correction.mean(parts[count + 1 :], x, crowd)
        free = free_law(law)
        moved = free.with_moments(free.mean + shift, free.variance * plan.variance)
        return with_free_law(law, moved)
