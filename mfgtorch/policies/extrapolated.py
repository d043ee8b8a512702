"""The policy in continuous time: a weighted sum of the policies of ever finer Euler games."""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor, nn

from mfgtorch.policies.base import Plan, Policy
from mfgtorch.policies.stepwise import StepwisePolicy, policies_of
from mfgtorch.population import States
from mfgtorch.spaces import (
    ActionSpace,
    Bounded,
    FreeLaw,
    Gaussian,
    Law,
    family_of,
    free_law,
    law_of,
    outputs_of,
)


class ExtrapolatedPolicy(StepwisePolicy):
    """Acts at the steps of the first of `levels`. The others have multiples of those steps.

    Each number of the free coordinates' law is summed with the `weights`, which add up to 1. If the
    laws are `pure`, they have no entropy, and their `unregularised` numbers are summed.
    """

    def __init__(self, levels: Sequence[Policy], weights: Sequence[float], pure: bool) -> None:
        super().__init__()
        self.layout, self.weights, self.pure = levels[0].layout, tuple(weights), pure
        self.levels = nn.ModuleList(levels)
        each = [policies_of(level) for level in levels]
        self.parts = nn.ModuleList(
            ExtrapolatedPolicy([level[name] for level in each], weights, pure)
            for name in self.layout.populations or ()
        )

    def level(self, index: int) -> Policy:
        """Return the policy of one Euler game: 0 for the game's own, and -1 for the finest."""
        return cast(Policy, self.levels[index])

    def act(self, plan: Plan, x: Tensor, crowd: States) -> Law:
        steps, laws = plan.coefficients[0][..., 0], []
        for level, stride in self._used_levels():
            own = level.plan_from({name: p[None] for name, p in level.named_parameters()})
            rows = [part[stride * steps] for part in (*own.coefficients, own.variance)]
            laws.append(level.act(Plan(tuple(rows[:-1]), rows[-1]), x, crowd))
        return self._summed(self.layout.action_space, laws) if steps.ndim else self._limit(laws)

    def law_at(self, step: int, x: Tensor, crowd: States) -> Law:
        laws = [level.law_at(stride * step, x, crowd) for level, stride in self._used_levels()]
        return self._limit(laws)

    def price(self, step: int) -> Tensor | None:
        prices = [level.price(stride * step) for level, stride in self._used_levels()]
        return self._total(cast(list[Tensor], prices)) if self.layout.price_dim else None

    def _limit(self, laws: Sequence[Law]) -> Law:
        """Sum the levels' `laws`. Bounds that vary may read the time step, so the finest's hold."""
        finest = laws[-1]
        space = finest.space if isinstance(finest, Bounded) else self.layout.action_space
        if self.pure or not self.layout.varying_bounds:
            return space.law(self._summed(space, laws))
        mean, variance = law_of(
            self._total([outputs_of(Gaussian(*law)) for law in laws]), self.layout.free_dim, None
        )
        return space.law(space.match(free_law(finest), space.clamp(mean), variance))

    def _used_levels(self) -> list[tuple[Policy, int]]:
        """List the levels that have a weight, each with its steps in one step of this policy."""
        levels = (self.level(index) for index, weight in enumerate(self.weights) if weight)
        return [(level, level.layout.steps // self.layout.steps) for level in levels]

    def _total(self, parts: Sequence[Tensor]) -> Tensor:
        weights = [weight for weight in self.weights if weight]
        return torch.stack(list(parts), -1) @ parts[0].new_tensor(weights)

    def _summed(self, space: ActionSpace, laws: Sequence[Law]) -> FreeLaw:
        free, total = [free_law(law) for law in laws], self._total
        if space.periods:
            means = space.beside_last(torch.stack([law.mean for law in free]))
            pairs = zip(free, means, strict=True)
            free = [law.with_moments(mean, law.variance) for law, mean in pairs]
        if self.pure:
            spaces = [law.space if isinstance(law, Bounded) else space for law in laws]
            numbers = [own.unregularised(law.mean) for own, law in zip(spaces, free, strict=True)]
            mean = space.from_unregularised(total(numbers))
            mean = mean if self.layout.varying_bounds else space.limit(mean)
            return free[-1].with_moments(mean, free[-1].variance)
        dim, family = free[-1].mean.shape[-1], family_of(free[-1])
        if all(family_of(law) is family for law in free):
            return law_of(total([outputs_of(law) for law in free]), dim, family)
        moments = law_of(total([outputs_of(Gaussian(*law)) for law in free]), dim, None)
        return free[-1].with_moments(*moments)


def euler_policy(policy: Policy) -> Policy:
    """Return `policy`, or if it is extrapolated that of the game's own steps."""
    return policy.level(0) if isinstance(policy, ExtrapolatedPolicy) else policy
