"""The exact crowd of a game whose states and actions are all finite."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from mfgtorch.population.averages import PairFunction, pairwise_mean, values_of, weighted_sum
from mfgtorch.population.crowd import Crowd
from mfgtorch.population.marginals import Curve, Marginal, curves_at
from mfgtorch.randomness import even_ranks
from mfgtorch.spaces import Categorical, FiniteSet, StateSpace

TABLES = ("mass", "joint", "logits")
_FLOOR = 1e-12  # of the density, so that its logarithm is finite at an empty state


class FiniteCrowd(Crowd):
    """The crowd with the `mass` [S] on its `states`, whose `joint` mass [S, A] takes the `options`.

    Both add up to the share that is still in the game, and autograd can follow them. `logits`
    [S, A] are those of each state's law. The last crowd of a flow has the `joint` of the one
    before. Every other member is computed once it is read; the `count` particles are quantiles.
    """

    states: FiniteSet
    options: FiniteSet
    mass: Tensor
    joint: Tensor
    logits: Tensor
    count: int
    _step: int | None

    def __init__(
        self,
        states: FiniteSet,
        options: FiniteSet,
        mass: Tensor,
        joint: Tensor,
        logits: Tensor,
        step: int | None,
        count: int,
        price: Tensor | None = None,
    ) -> None:
        members = {"states": states, "options": options, "count": count, "price": price}
        members |= {"mass": mass, "joint": joint, "logits": logits, "_step": step}
        vars(self).update(members, counts=states.counts, period=None, company={}, _densities={})

    @cached_property
    def step(self) -> int:
        if self._step is None:
            raise ValueError("this crowd stands for several steps")
        return self._step

    def having(self, mass: Tensor, joint: Tensor) -> "FiniteCrowd":
        """Return the crowd of the same step and laws with other masses."""
        return self._with(mass=mass, joint=joint)

    def tensors(self) -> list[Tensor]:
        return [self.mass, self.joint]

    def cloned(self) -> "FiniteCrowd":
        twin = self.having(self.mass.detach().clone(), self.joint.detach().clone())
        return twin.among(self.company)

    def at_step(self, step: int) -> "FiniteCrowd":
        return self._with(step=step)

    def thinned(self, count: int) -> "FiniteCrowd":
        return self._with(count=min(count, self.count))

    def to(self, device: torch.device | str) -> "FiniteCrowd":
        return self._with(**{name: getattr(self, name).to(device) for name in TABLES})

    def _with(self, **changes: Any) -> "FiniteCrowd":
        names = ("states", "options", *TABLES, "step", "count", "price")
        return FiniteCrowd(**{name: getattr(self, name) for name in names} | changes)

    def average(self, f: Callable[[Tensor], Tensor]) -> Tensor:
        x = self._points.clone()
        return weighted_sum(self._shares, values_of("average", f(x), x.shape[:-1], x))

    def action_average(self, f: PairFunction) -> Tensor:
        x, u, shares = self.cases()
        values = f(x.expand(*u.shape[:-1], -1), u)
        return weighted_sum(shares, values_of("action_average", values, u.shape[:-1], u)).sum(0)

    def cases(self) -> tuple[Tensor, Tensor, Tensor]:
        shares = self.joint_law.T[:, None, :, None]
        u = self.options.points(shares.device)[:, None, None].expand(*shares.shape[:-1], -1)
        return self._points, u, shares

    def _curves(self, curve: Curve, levels: Any) -> Tensor:
        return curves_at(curve, [Marginal.of_particles(self._points, self._shares)], levels)

    def _pairwise(self, f: PairFunction, x: Tensor) -> Tensor:
        return pairwise_mean(f, x, self._points, self._shares)

    def _density(self, x: Tensor, bandwidth: float | None) -> Tensor:
        heights = self._shares.take(self.states.index(x))
        heights = StateSpace(counts=self.counts).nought_outside(heights, x) + _FLOOR
        return heights if heights.ndim > 1 else heights[None]

    @cached_property
    def joint_law(self) -> Tensor:
        """The law [S, A] of the state and the action, of those who are still in the game."""
        return _normalised(self.joint)

    @cached_property
    def alive(self) -> Tensor:
        total = self.mass.sum().view(1, 1, 1)
        return total + ((1 - total) * (total > 1 - 1e-9)).detach()  # without its rounding

    @cached_property
    def mean(self) -> Tensor:
        return self._shares.mT @ self._points

    @cached_property
    def variance(self) -> Tensor:
        return self._shares.mT @ (self._points - self.mean).square()

    @cached_property
    def action_mean(self) -> Tensor:
        return self.joint_law.sum(0)[None, None] @ self.options.points(self.mass.device)

    @cached_property
    def action_variance(self) -> Tensor:
        gaps = self.options.points(self.mass.device) - self.action_mean
        return self.joint_law.sum(0)[None, None] @ gaps.square()

    @cached_property
    def particles(self) -> Tensor:
        return self._points[:, self._members]

    @cached_property
    def choices(self) -> Categorical:
        return Categorical.of(self.logits[None, self._members], self.options)

    @cached_property
    def actions(self) -> Tensor:
        return self.choices.mean

    @cached_property
    def pull(self) -> Tensor:
        return self.joint_law.sum(1)[None, None] @ self.logits

    @cached_property
    def precision(self) -> Tensor:
        return torch.ones_like(self.pull)

    @cached_property
    def base(self) -> Tensor:
        return torch.zeros_like(self.pull)

    @property
    def _points(self) -> Tensor:
        return self.states.points(self.mass.device)[None]

    @cached_property
    def _shares(self) -> Tensor:
        return _normalised(self.mass)[None, :, None]

    @cached_property
    def _members(self) -> Tensor:
        """The state of each particle. Every slice of them is a fair sample."""
        levels = (even_ranks(1, self.count)[0].to(self.mass) + 0.5) / self.count
        return torch.searchsorted(self._shares.detach().flatten().cumsum(0)[:-1], levels)


def _normalised(mass: Tensor) -> Tensor:
    """Scale `mass` to add up to 1. An empty crowd is spread evenly."""
    filled = mass + (mass.sum() <= 0)
    return filled / filled.sum()


def joint_law_of(crowd: Crowd, states: FiniteSet, options: FiniteSet) -> Tensor:
    """Return the share of each scenario's agents at each state and action, [C, S, A]."""
    if isinstance(crowd, FiniteCrowd):
        return crowd.joint_law[None]
    x, u, shares = crowd.cases()
    index = states.index(x) * options.size + options.index(u)
    index, shares = (part.transpose(0, 1).flatten(1) for part in (index, shares))
    table = shares.new_zeros(len(shares), states.size * options.size).scatter_add(1, index, shares)
    return table.view(len(table), states.size, options.size)
