"""The step of a game whose states and actions are all finite, in which nothing is rounded.

With S states and A actions, each action has E outcomes at each state. The best law is a softmax:

    Q(x, u) = r(x, u) + β Σ_e chance_e(x, u) V(target_e(x, u)) / δ,    π(u | x) ∝ exp(Q(x, u) / λ).
"""

from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from mfgtorch.arrays import Array, Index, Mask, like
from mfgtorch.bellman import refuse_barred_actions
from mfgtorch.errors import SettingError
from mfgtorch.model import Events, Model
from mfgtorch.population import Crowd, Crowds, FiniteCrowd
from mfgtorch.solvers.grid.flow import Behaviour
from mfgtorch.solvers.grid.laws import ChoiceLaws, SiteLaws, every_choice
from mfgtorch.solvers.grid.search.choices import best_logits, soft_maximum, surprises
from mfgtorch.solvers.grid.step.base import (
    EXIT_FUNCTIONS,
    Bonus,
    Decision,
    GridStep,
    Kernel,
    SearchEffort,
    Valuation,
)
from mfgtorch.solvers.grid.step.table_planning import externality, terminal_externality
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.spaces import FiniteSet

_ROUNDING = 1e-12  # a chance of staying that is only what the others leave of 1


class Outcomes(NamedTuple):
    """One step's outcomes. A first axis of length 1 stands for all actions."""

    chances: Array  # [A, S, E]; the last event is none
    targets: Index  # [A, S, E]
    stays: Array  # [S], the share of those who land there that stays in the game
    paid: Array  # [S], to the others

    def expect(self, value: Array) -> Array:
        """Return each action's mean of `value` [S] where it lands, [A or 1, S]."""
        return np.asarray(np.einsum("...e,...e->...", self.chances, value.take(self.targets)))


def rewards_in(model: Model, t: Tensor, crowd: Crowd) -> Tensor:
    """Return the running reward [A, steps, S] in one crowd or in several."""
    x, u = _pairs(model, crowd)
    with model.calls.allowing():
        return like(x, model.calls("running_reward", t, x, u, crowd)).expand(x.shape[:-1])


def transitions_in(model: Model, t: Tensor, crowd: Crowd) -> list[Tensor]:
    """Return the parts of `Outcomes` in the same way. The steps are the axis before the states."""
    x, u = _pairs(model, crowd)
    own = torch.arange(x.shape[2]).view(1, 1, -1, 1).expand(1, x.shape[1], -1, -1)
    stays = x.new_ones(x.shape[1:3])
    paid = torch.zeros_like(stays)
    chances = stays[None, ..., None]
    targets = own
    if model.events:
        with model.calls.allowing():
            events = Events.joined(model.events.at(t, x, u, crowd)).compact()
        moving = events.chances(model.delta)
        staying = torch.threshold(1 - moving.sum(-1, keepdim=True), _ROUNDING, 0.0)
        chances = torch.cat([moving, staying], -1).expand(-1, *x.shape[1:3], -1)
        shifts = model.state_space.modes.shift(events.sizes)
        targets = own + torch.nn.functional.pad(shifts, (0, 1))
    if model.has_exits:
        _, gone, reward, _ = model.transition.arrive(t, x[0], crowd)
        assert gone is not None
        stays = stays * ~gone
        paid = paid + reward
    return [chances, targets, stays, paid]


def terminal_rewards_in(model: Model, crowd: Crowd) -> Tensor:
    """Return the terminal reward [S]."""
    x = model.state_space.modes.points()[None].clone()
    return like(x, model.calls.terminal_reward(x, crowd)).expand(x.shape[:-1])[0]


def _pairs(model: Model, crowd: Crowd) -> tuple[Tensor, Tensor]:
    """Return all states and all actions, each [A, steps, S, ·]."""
    choices = model.action_space.choices
    assert choices is not None
    states = model.state_space.modes
    shape = (choices.size, len(crowd) if isinstance(crowd, Crowds) else 1, states.size, -1)
    x = states.points().clone()
    u = choices.points().clone()[:, None, None]
    return x.expand(shape), u.expand(shape)


class TableKernel(Kernel):
    """The steps with these `transitions`, under actions with the `shares` [A, steps, S]."""

    def __init__(self, transitions: list[Outcomes], shares: Array) -> None:
        self.transitions = transitions
        self.shares = shares
        self.steps = len(transitions)

    def expect(self, step: int, value: Array) -> Array:
        own = self.transitions[step]
        return np.asarray((self.shares[:, step] * own.expect(own.stays * value)).sum(0))

    def push(self, step: int, mass: Array) -> Array:
        own = self.transitions[step]
        moved = (mass * self.shares[:, step])[..., None] * own.chances
        if len(own.targets) == 1:
            moved = moved.sum(0)
        return own.stays * np.bincount(own.targets.ravel(), moved.ravel(), len(mass))

    def matrix(self, forwards: bool, most_entries: int) -> sparse.csr_array:
        (own,) = self.transitions
        chances = self.shares[:, 0, :, None] * own.chances * own.stays[own.targets]
        size = len(own.stays)
        rows, columns = np.broadcast_arrays(np.arange(size)[:, None], own.targets, chances)[:2]
        matrix = sparse.csr_array(
            (chances.ravel(), (rows.ravel(), columns.ravel())), shape=(size, size)
        )
        matrix.eliminate_zeros()
        return matrix


class TableStep(GridStep):
    """Calls the game once for all states and actions, and keeps those tables."""

    def improve(self, next_values: Array, start: Decision | None, effort: SearchEffort) -> Decision:
        return self._decision(self._all_q_values(next_values, effort), effort)

    def tilted(
        self, next_values: Array, change: Array, bonus: Bonus | None, start: Decision
    ) -> Behaviour:
        effort = SearchEffort(0.0)
        q = self._all_q_values(next_values, effort)
        gains = [
            own.expect(own.stays * each)
            for own, each in zip(self._transitions, change, strict=True)
        ]
        q = q + self.model.discount_factor / self.model.delta * np.concatenate(gains, 1)
        if bonus:
            q = q + bonus(np.arange(q.shape[1]), every_choice(self._choices, q.shape[1]))
        return self._decision(q, effort).behaviour

    def _all_q_values(self, next_values: Array, effort: SearchEffort) -> Array:
        return np.concatenate([self.q_values(*pair, effort) for pair in enumerate(next_values)], 1)

    def _decision(self, q: Array, effort: SearchEffort) -> Decision:
        temperature = self.temperature(effort)
        index = self.population.entropy.q
        masses = self.flow.masses[self.rows].ravel()
        logits = best_logits(q, temperature, index, masses, effort.sharp)
        laws = ChoiceLaws(self._choices, logits, np.exp(logits))
        value = self.model.delta * soft_maximum(q, temperature, index)
        count = len(value)
        return Decision(
            laws, value, np.zeros((0, count)), np.zeros(count, np.int8), np.zeros(count)
        )

    def evaluate(self, laws: SiteLaws, next_values: Array) -> Valuation:
        assert isinstance(laws, ChoiceLaws)
        selfish = SearchEffort(0.0, selfish=True)
        q = self._all_q_values(next_values, selfish)
        paid = self.temperature(selfish) * surprises(laws.logits, self.population.entropy.q)
        gains = np.where(laws.shares > 0, q + paid, 0.0)
        value = self.model.delta * (laws.shares * gains).sum(0)
        return Valuation(value, self.kernel(Behaviour(laws)), np.zeros((0, len(value))))

    def reevaluate(self, start: Decision, next_values: Array) -> Valuation | None:
        return None if self.population.planning else self.evaluate(start.laws, next_values)

    def kernel(self, behaviour: Behaviour) -> TableKernel:
        shares = cast(ChoiceLaws, behaviour.laws).shares
        return TableKernel(self._transitions, shares.reshape(len(shares), self.steps, -1))

    def q_values(self, step: int, next_value: Array, effort: SearchEffort) -> Array:
        model = self.model
        own = self._transitions[step]
        ahead = (model.discount_factor * own.stays * next_value + own.paid) / model.delta
        q = self._rewards[:, step] + own.expect(ahead)
        if self.population.planning and not effort.selfish:
            q = q + self._externality(step, next_value, effort.verify)
        return q

    def allowed(self) -> Mask:
        return self._viable.reshape(self._choices.size, -1)

    def terminal_value(self, last: Decision | None, effort: SearchEffort) -> Array:
        crowd = self._crowd(len(self.flow.steps))
        if "terminal" not in self.memo:
            reward = terminal_rewards_in(self.model, crowd).numpy()
            self.memo["terminal"] = np.nan_to_num(reward, posinf=0, neginf=0)
        if not self.population.planning or effort.selfish:
            return self.memo["terminal"]
        by_mass, by_joint = terminal_externality(self._terminal_rewards, crowd, effort.verify)
        # The last crowd repeats the actions before it, so those are paid for their effect on it.
        self.memo["carried"] = by_joint * self.model.discount_factor / self.model.delta
        return self.memo["terminal"] + by_mass

    def responses(self, actions: Array) -> list[Array]:
        def listed(tables: list[Array]) -> Array:
            return np.concatenate(tables, -1)

        # The means of a few functions stand for the transitions, whose own entries have no order.
        states = np.arange(self.mesh.size)
        tests = (states / len(states), np.cos(2.4 * states))
        moved = [
            np.stack([own.expect(own.stays * test) for test in tests]) for own in self._transitions
        ]
        moved = [np.broadcast_to(each, (len(tests), *self._rewards[:, 0].shape)) for each in moved]
        paid = [own.paid for own in self._transitions]
        return [self._rewards.reshape(len(self._rewards), -1), listed(moved), listed(paid)]

    @property
    def _choices(self) -> FiniteSet:
        return cast(FiniteSet, self.model.action_space.choices)

    def _crowd(self, row: int) -> FiniteCrowd:
        return cast(FiniteCrowd, self.flow.crowd(row))

    def _terminal_rewards(self, crowd: FiniteCrowd) -> Tensor:
        return terminal_rewards_in(self.model, crowd)

    def _externality(self, step: int, next_value: Array, verify: bool) -> Array:
        model = self.model
        row = self.rows.start + step
        t = self.flow.times[row]
        ahead = torch.from_numpy(next_value)

        def q_values(crowd: FiniteCrowd) -> Tensor:
            chances, targets, stays, paid = transitions_in(model, t, crowd)
            landed = (model.discount_factor * stays * ahead + paid)[0]
            return (
                rewards_in(model, t, crowd) + (chances * landed[targets]).sum(-1) / model.delta
            )[:, 0]

        effect = externality(q_values, self._crowd(row), verify)
        is_last = row == len(self.flow.steps) - 1 and not model.stationary
        return effect + self.memo["carried"] if is_last else effect

    @cached_property
    def _stated_rewards(self) -> Array:
        """The game's rewards [A, steps, S]. They are called for all of the flow's steps at once."""
        if "rewards" not in self.memo:
            crowds = self.flow.crowds(np.arange(len(self.flow.steps)))
            self.memo["rewards"] = rewards_in(self.model, self.flow.times, crowds.as_crowd).numpy()
        return cast(Array, self.memo["rewards"][:, self.rows])

    @cached_property
    def _viable(self) -> Mask:
        """Marks the actions [A, steps, S] with a finite reward that cannot lead to a dead end.

        At a state from which all can, those with a finite reward stand, so that the end is named.
        """
        stated = np.isfinite(self._stated_rewards)
        if stated.any(0).all():
            return stated
        viable = stated.copy()
        repeats = self.model.stationary
        dead: Array = np.zeros(self.mesh.size)
        for step in [0] * self.mesh.size if repeats else reversed(range(self.steps)):
            own = self._transitions[step]
            viable[:, step] &= own.expect(own.stays * dead) == 0
            before = dead
            dead = np.where(viable[:, step].any(0), 0.0, 1.0)
            if repeats and (dead == before).all():
                break
        return np.where(viable.any(0), viable, stated)

    @cached_property
    def _rewards(self) -> Array:
        """The rewards with the cross-entropy's. A state that allows no action is never reached."""
        rewards = self._stated_rewards
        if not np.isfinite(rewards.sum()):
            allowed = self._viable
            rewards = np.where(allowed, rewards, np.where(allowed.any(0), -np.inf, 0.0))
        if rate := self.population.entropy.cross_entropy:
            reached = self.flow.masses[self.rows] > 0
            if not np.isfinite(self._stated_rewards[:, reached]).all():
                raise refuse_barred_actions()
            logits = [self._crowd(row).pull[0, 0] for row in range(self.rows.start, self.rows.stop)]
            rewards = rewards - rate * torch.stack(logits, 1).numpy()[..., None]
        return rewards

    @cached_property
    def _transitions(self) -> list[Outcomes]:
        flow = self.flow
        kept = self.population.kept
        if "transitions" in kept:
            return [kept["transitions"]] * self.steps
        keys = [("transitions", step) for step in flow.steps[self.rows].tolist()]
        if not all(key in self.memo for key in keys):
            self.memo.update(zip(keys, self._called_transitions(), strict=True))
        transitions = [self.memo[key] for key in keys]
        if self._has_timeless_moves:
            kept["transitions"] = transitions[0]
        return transitions

    @property
    def _has_timeless_moves(self) -> bool:
        return self.model.calls.are_timeless([*self.model.events.names, *EXIT_FUNCTIONS])

    def _called_transitions(self) -> list[Outcomes]:
        model = self.model
        flow = self.flow
        if self.steps == 1 and not self._has_timeless_moves:  # a plain call costs less
            parts = transitions_in(model, flow.times[self.rows.start], flow.crowd(self.rows.start))
        else:
            crowds = flow.crowds(np.arange(self.rows.start, self.rows.stop))
            parts = transitions_in(model, flow.times[self.rows], crowds.as_crowd)
        chances, targets, stays, paid = (part.numpy() for part in parts)
        entries = chances[:, 0].size
        if entries * model.steps > TUNING.most_transitions:
            remedy = f"each step has {entries:,} transitions, which leaves room for "
            most = TUNING.most_transitions // entries
            raise SettingError("model.N", model.steps, f"{remedy}{most:,}; lower either")
        if model.has_exits:
            paid = np.nan_to_num(paid, posinf=0, neginf=0)
        return [
            Outcomes(chances[:, s], targets[:, s], stays[s], paid[s]) for s in range(self.steps)
        ]
