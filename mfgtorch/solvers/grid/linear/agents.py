"""The transpose of one population's best response and of its flow.

Let g be a slope by the masses μ, and φ one by the laws, for each agent. With the kernels P:

    λ_s = g_s + P_s λ_{s+1}                                what one more agent at a state is worth;
    π′ = d/dε of the best laws under V + ε λ / β and the further reward ε φ / δ;
    ν_{s+1} = β (P_sᵀ ν_s + P′_sᵀ μ_s)                     the slope by the values V.

The second line holds since a best law maximises, so that its derivative by the Q-values is
symmetric. The slope by anything that the game reads is then d/dε of the gradient of the
`lagrangian`, with the weights μ + ε ν and those laws and values.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import Array, Index
from mfgtorch.solvers.grid.flow import Behaviour
from mfgtorch.solvers.grid.horizon.stationary import StationaryHorizon
from mfgtorch.solvers.grid.laws import mapped
from mfgtorch.solvers.grid.linear.beliefs import MOMENTS, Belief, Key, Metric, Tables, added, slopes
from mfgtorch.solvers.grid.linear.best_response import BestResponseMap
from mfgtorch.solvers.grid.linear.lagrangian import (
    Acting,
    entering_values,
    final_rewards,
    lagrangian,
    rewards_within_cells,
)
from mfgtorch.solvers.grid.linear.taped import TapedFlow
from mfgtorch.solvers.grid.step.base import Bonus, GridStep, Kernel, by_step
from mfgtorch.solvers.grid.step.mesh_step import MeshStep

_FAINT = 1e-14  # a mass by which no slope is divided
_USUAL = 1e-3, 10.0  # the changes of the laws, in nudges, that need no other ε
_TRIES = 4

Gradient = Callable[[Callable[[], Tensor]], Tables]  # of the number that a function computes


class Transposed(NamedTuple):
    """The `slopes` by all that the game reads, and the `shift` (ν, π′) that has led to them."""

    slopes: Tables
    shift: Tables


class AgentsAdjoint:
    """The population `name` at the equilibrium of `response`, among the crowds of `flow`."""

    def __init__(
        self, response: BestResponseMap, name: str, flow: TapedFlow, gradient: Gradient
    ) -> None:
        self.response = response
        self.name = name
        self.flow = flow
        self.gradient = gradient
        self.horizon = horizon = response.faced[name]
        self.model = horizon.model
        self.masses = response.answer.masses[name]
        self.decision = response.answer.decisions[name]
        self.next_values = response.answer.next_values[name]
        self.blocks = horizon.batches()

    def transposed(self, given: Tables, in_proportion: bool = True) -> Transposed:
        """Take the slopes `given` by the outputs back through the best response.

        Unless those by the laws are `in_proportion` to the masses, they are all that is given.
        """
        name = self.name
        by_laws = {kind: given[name, kind] for kind in MOMENTS if (name, kind) in given}
        weights = self.masses[:-1]
        if not in_proportion:
            weights = np.abs(np.vstack(list(by_laws.values()))).sum(0).reshape(weights.shape)
        shares = np.where(np.abs(weights) > _FAINT * np.abs(weights).max(), weights, np.inf).ravel()
        each = {kind: table / shares for kind, table in by_laws.items() if table.any()}
        worth = self._worth(given.get((name, "masses"), 0 * self.masses))
        change = worth[1:] / self.model.discount_factor

        step, behaviour = self._tilt(change, each)
        source = self.pushed(self._kernels_of(behaviour), weights) - self.pushed(
            self.kernels, weights
        )
        source = self.model.discount_factor * source / step + given.get((name, "next_values"), 0)
        switches = self.response.switches.get(name)
        direct = 0 * self.masses
        if switches is not None:
            ahead = [
                k.expect(i, each)
                for (k, i), each in zip(by_step(self.kernels), worth[1:], strict=True)
            ]
            by_switched = np.stack(ahead) + given.get((name, "switched"), 0)
            direct[:-1] = (switches @ by_switched.ravel()).reshape(by_switched.shape)
        visits = self._visits(direct[0], source + direct[1:])

        def after() -> Tensor:
            play = weights + step * visits[:-1], behaviour, self.next_values + step * change
            bonus = self._bonus(each, step)
            return self._played(*play, bonus) + step * (
                self._at_ends(visits) + self._entered(worth)
            )

        before = self._calm if in_proportion else self._gradient_at_rest(weights)
        found = added(self.gradient(after), before, shares=np.array([1, -1]) / step)
        moved = self._law_slopes(behaviour, step, self.response.belief.tables().keys())
        ratios = weights / np.where(np.abs(self.masses[:-1]) > _FAINT, self.masses[:-1], np.inf)
        shift = {key: table * ratios.ravel() for key, table in moved.items()}
        return Transposed(found, shift | {(name, "masses"): visits})

    def value_slopes(self) -> tuple[Tables, Array, Array]:
        """Return the value's slopes by what the game reads and by the masses, and the visits ν."""
        by_masses = 0 * self.masses
        if self.model.averages:
            visits = self.masses / self.model.delta
        else:
            by_masses[0] = self.decision.value[: by_masses.shape[1]]
            visits = self._visits(self.masses[0], 0 * self.next_values)

        def earned() -> Tensor:
            played = self._played(visits[:-1], self.behaviour, self.next_values, None)
            return played + self._at_ends(visits)

        return self.gradient(earned), by_masses, visits

    @cached_property
    def behaviour(self) -> Behaviour:
        """The best laws, found as the tilted ones are."""
        return self._tilted(0 * self.next_values, None)

    @cached_property
    def kernels(self) -> list[Kernel]:
        return self._kernels_of(self.behaviour)

    def pushed(self, kernels: list[Kernel], weights: Array) -> Array:
        """Return Pᵀ `weights` in each step."""
        return np.stack([k.push(i, w) for (k, i), w in zip(by_step(kernels), weights, strict=True)])

    def parts(self) -> Iterator[tuple[GridStep, slice]]:
        """Yield each block's step, with its sites."""
        for rows in self.blocks:
            yield self.horizon.step(rows), self.horizon.flow.sites(rows)

    def _kernels_of(self, behaviour: Behaviour) -> list[Kernel]:
        return [step.kernel(behaviour.among(sites)) for step, sites in self.parts()]

    def _worth(self, by_masses: Array) -> Array:
        """Return λ [N + 1, size]."""
        if isinstance(self.horizon, StationaryHorizon):
            slope = by_masses.sum(0)
            worth = self.horizon.chain(self.kernels[0]).values(slope - self.masses[0] @ slope, 1.0)
            return np.stack([worth, worth])
        worth = by_masses.copy()
        for row, (kernel, index) in reversed(list(enumerate(by_step(self.kernels)))):
            worth[row] += kernel.expect(index, worth[row + 1])
        return worth

    def _visits(self, first: Array, source: Array) -> Array:
        """Return ν [N + 1, size], from its `first` row and what each step adds to the next."""
        discount = self.model.discount_factor
        if isinstance(self.horizon, StationaryHorizon):
            visits = self.horizon.chain(self.kernels[0]).visits(first + source[0], discount)
            return np.stack([visits, visits])
        rows = [first]
        for (kernel, index), more in zip(by_step(self.kernels), source, strict=True):
            rows.append(discount * kernel.push(index, rows[-1]) + more)
        return np.stack(rows)

    def _tilt(self, change: Array, each: dict[str, Array]) -> tuple[float, Behaviour]:
        """Find an ε under which the laws change by about a nudge, and those laws."""
        nudge = self.response.nudge
        laws = self.behaviour.laws
        units = {"action": np.sqrt(laws.action**2 + laws.spread), "spread": laws.spread}
        size = self._spread(change) + sum(
            float((np.abs(table * units.get(kind, 1.0)) @ self._weights.ravel()).sum())
            for kind, table in each.items()
        )
        if not size:
            return nudge, self.behaviour
        step = nudge * self.value_unit / size
        least, most = (nudge * each for each in _USUAL)
        for tries_left in reversed(range(_TRIES)):
            behaviour = self._tilted(step * change, self._bonus(each, step))
            changes = self._law_slopes(behaviour, 1.0, self._metric.scales)
            moved = float(np.linalg.norm(self._metric.of_change(changes)))
            if not tries_left or (moved <= most and (moved >= least or tries_left < _TRIES - 1)):
                break
            step *= nudge / max(moved, 10 * least)
        return step, behaviour

    def _tilted(self, change: Array, bonus: Bonus | None) -> Behaviour:
        return Behaviour.joined([
            step.tilted(
                self.next_values[step.rows],
                change[step.rows],
                _within(bonus, sites),
                self.decision.among(sites),
            )
            for step, sites in self.parts()
        ])  # fmt: skip

    def _bonus(self, each: dict[str, Array], step: float) -> Bonus | None:
        """Return the reward whose mean under a law has these slopes by its moments."""
        if not each:
            return None
        centres = self.behaviour.laws.action
        space = self.model.action_space
        rate = step / self.model.delta

        def bonus(index: Index, u: Array) -> Array:
            if space.choices:
                return np.asarray(rate * each["shares"][:, index])
            gaps = mapped(space.difference, u - centres[:, None, index])
            powers = {"action": gaps, "spread": gaps**2}
            terms = [table[:, None, index] * powers[kind] for kind, table in each.items()]
            return np.asarray(rate * np.sum(terms, (0, 1)))

        return bonus

    def _played(
        self, weights: Array, behaviour: Behaviour, next_values: Array, bonus: Bonus | None
    ) -> Tensor:
        total = torch.zeros(())
        for step, sites in self.parts():
            further = _within(bonus, sites)
            if isinstance(step, MeshStep):
                further = _sum_of(further, step.externality(self.next_values[step.rows]))
            own = torch.from_numpy(weights[step.rows])
            play = Acting(own, behaviour.among(sites), next_values[step.rows], further)
            total = total + lagrangian(step, self.flow, play)
        return total

    def _at_ends(self, visits: Array) -> Tensor:
        """Sum the terminal reward, and what lies within the cells, which no law changes."""
        weights = torch.from_numpy(visits)
        total = torch.zeros(())
        for step, sites in self.parts():
            if (corrections := self.decision.correction[sites]).any():
                laws = self.behaviour.laws.among(sites)
                total = total + rewards_within_cells(
                    cast(MeshStep, step), self.flow, laws, corrections, weights[step.rows]
                )
        if self.model.stationary:
            return total
        return total + final_rewards(step, self.flow, weights[-1])

    def _entered(self, worth: Array) -> Tensor | float:
        """Return what those who enter the game are `worth`."""
        model = self.model
        if not model.stationary:
            return entering_values(self.flow, model.start, worth[0])
        if not model.has_exits:
            return 0.0
        share = 1 - float(self.pushed(self.kernels, self.masses[:1]).sum())
        draw = partial(model.entrants, crowd=self.flow.crowd(0))
        return share * entering_values(self.flow, draw, worth[0])

    def _law_slopes(self, behaviour: Behaviour, step: float, keys: Iterable[Key]) -> Tables:
        before, after = (
            Belief({self.name: self.masses}, {self.name: each}, None).tables()
            for each in (self.behaviour, behaviour)
        )
        kept = {key: before[key] for key in keys if key in before and key[1] != "masses"}
        return slopes(self.response.mdp, after, kept, step)

    def _gradient_at_rest(self, weights: Array) -> Tables:
        return self.gradient(lambda: self._played(weights, self.behaviour, self.next_values, None))

    @cached_property
    def _calm(self) -> Tables:
        return self._gradient_at_rest(self.masses[:-1])

    @cached_property
    def _metric(self) -> Metric:
        belief = self.response.belief
        keys = [(self.name, kind) for kind in MOMENTS]
        return Metric(belief, [key for key in keys if key in belief.tables()])

    @cached_property
    def _weights(self) -> Array:
        """The masses of all steps, as one law."""
        sizes = np.abs(self.masses[:-1])
        return np.asarray(sizes / sizes.sum())

    def _spread(self, values: Array) -> float:
        """Return the mean distance of `values` [N, size] from their means in each step."""
        weights = self._weights
        means = (weights * values).sum(1, keepdims=True) / (weights.sum(1, keepdims=True) + 1e-300)
        return float((weights * np.abs(values - means)).sum())

    @cached_property
    def value_unit(self) -> float:
        """A change of the values that would change the laws much."""
        own = self.decision.value.reshape(self.next_values.shape)
        earned = np.abs(own - self.model.discount_factor * self.next_values)
        temperature = float(self.horizon.population.temperatures.mean())
        usual = 0.01 * float((self._weights * earned).sum()) + self.model.delta * temperature
        return self._spread(self.next_values) + usual or 1.0


def _within(bonus: Bonus | None, sites: slice) -> Bonus | None:
    """Return `bonus` for a block, whose sites count from the first of these."""
    return bonus and (lambda index, u: bonus(index + sites.start, u))


def _sum_of(first: Bonus | None, second: Bonus | None) -> Bonus | None:
    if not (first and second):
        return first or second
    return lambda index, u: first(index, u) + second(index, u)
