"""One population's Markov chain: each step's rewards and transitions, forwards and backwards."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import Array, Index, Mask, like
from mfgtorch.errors import SettingError
from mfgtorch.model import Events, Model
from mfgtorch.population import FiniteCrowd
from mfgtorch.solvers.grid.finite.tuning import TUNING
from mfgtorch.solvers.grid.initial import finite_masses

_LEAST = math.log(1e-300)  # an exponent below which the exponential would be slow
_ROUNDING = 1e-12  # a chance of staying that is only what the others leave of 1


class Tables(NamedTuple):
    """One step, in tensors that autograd can follow. A first axis of length 1 stands for all A."""

    reward: Tensor  # [A, S]
    chances: Tensor  # [A, S, E]; the last event is none
    targets: Tensor  # [A, S, E]
    kept: Tensor  # [S], the share of those who land there that stays in the game
    pay: Tensor  # [S], of the others

    def q_values(self, next_value: Tensor, discount: float, delta: float) -> Tensor:
        """Return the reward plus the mean next value over δ, [A, S]."""
        ahead = discount * self.kept * next_value + self.pay
        return self.reward + (self.chances * ahead[self.targets]).sum(-1) / delta


class ArrayTables(NamedTuple):
    """The same as arrays, which are faster where they are small. All of them are finite."""

    reward: Array
    chances: Array
    targets: Index
    kept: Array
    pay: Array

    def push(self, joint: Array) -> Array:
        """Return the next mass [S], of agents whose states and actions have the mass `joint`."""
        moved = joint[..., None] * self.chances
        moved = moved.sum(0) if len(self.targets) == 1 else moved
        return self.kept * np.bincount(self.targets.ravel(), moved.ravel(), joint.shape[1])

    def q_values(self, next_value: Array, discount: float, delta: float) -> Array:
        """Return the reward plus the mean next value over δ, [A, S]."""
        ahead = (discount * self.kept * next_value + self.pay) / delta
        return self.reward + np.einsum("...e,...e->...", self.chances, ahead.take(self.targets))


class Chain:
    """Calls `model` at all its S states and A actions. Crowds have `count` particles."""

    def __init__(self, model: Model, count: int) -> None:
        assert model.action_space.choices is not None
        self.model, self.count = model, count
        self.states, self.options = model.state_space.modes, model.action_space.choices
        self.x, self.start = self.states.points()[None].clone(), finite_masses(model)
        shape = (self.options.size, 1, self.states.size, -1)
        self.pairs = self.x.expand(shape), self.options.points()[:, None, None].expand(shape)
        self._own = torch.arange(self.states.size)[None, :, None]
        self._ones = torch.ones(self.states.size, dtype=torch.float64)
        self._zeros = 0 * self._ones

    def crowd(self, step: int, mass: Array, joint: Array, logits: Array) -> FiniteCrowd:
        """Return the crowd with the `mass` [S], in which the mass `joint` [A, S] acts."""
        tables = (torch.from_numpy(table) for table in (mass, joint.T, logits.T))
        states, both, laws = tables
        return FiniteCrowd(self.states, self.options, states, both, laws, step, self.count)

    def tables(self, crowd: FiniteCrowd) -> Tables:
        """Call the game in `crowd`."""
        model, t = self.model, self.model.times[crowd.step]
        reward = like(self.x, model.calls("running_reward", t, *self.pairs, crowd))
        chances, targets = self._ones[None, :, None], self._own
        if model.events:
            events = Events.joined(model.events.at(t, *self.pairs, crowd)).compact()
            moving = events.chances(model.delta)[:, 0]
            staying = torch.threshold(1 - moving.sum(-1, keepdim=True), _ROUNDING, 0.0)
            chances = torch.cat([moving, staying], -1)
            shifts = self.states.shift(events.sizes[:, 0])
            targets = self._own + torch.nn.functional.pad(shifts, (0, 1))
        kept, pay = self._ones, self._zeros
        if model.has_exits:
            _, gone, paid, _ = model.transition.arrive(t, self.x, crowd)
            assert gone is not None
            kept, pay = (~gone).to(kept).expand(1, len(kept))[0], (pay + paid).flatten()
        return Tables(reward.expand(self.pairs[0].shape[:-1])[:, 0], chances, targets, kept, pay)

    def step(self, crowd: FiniteCrowd) -> tuple[ArrayTables, Mask]:
        """Return the step in `crowd`, and the actions [A, S] whose reward is finite."""
        reward, chances, targets, kept, pay = (part.numpy() for part in self.tables(crowd))
        if not crowd.step and chances.size * self.model.steps > TUNING.most_transitions:
            remedy = f"each step has {chances.size:,} transitions, which leaves room for "
            most = TUNING.most_transitions // chances.size
            raise SettingError("model.N", self.model.steps, f"{remedy}{most:,}; lower either")
        finite = np.isfinite(reward)
        reward = reward if finite.all() else np.where(finite, reward, 0.0)
        pay = np.nan_to_num(pay, posinf=0, neginf=0) if self.model.has_exits else pay
        return ArrayTables(reward, chances, targets, kept, pay), finite

    def terminal(self, crowd: FiniteCrowd) -> Tensor:
        """Return the terminal reward [S]."""
        return (self._zeros + self.model.calls.terminal_reward(self.x, crowd)).flatten()

    @torch.no_grad()
    def check(self, crowd: FiniteCrowd, reached: Mask) -> None:
        """Name any fault of the game at the states `reached`, under all actions that it allows."""
        model, x = self.model, self.x[:, torch.from_numpy(reached)]
        with model.calls.strictly():
            if crowd.step == model.steps:
                model.calls.terminal_reward(x, crowd)
                return
            t = model.times[crowd.step]
            law = model.dynamics.uniform(t, x, crowd)
        if model.events:
            u, weights = model.dynamics.nodes(law)
            for action, allowed in zip(u.split(1), (weights > 0).to(x).split(1), strict=True):
                model.events.check(t, x, action, allowed, crowd)


def soft_maximum(q: Array, temperature: float) -> Array:
    """Return the best mean of `q` [A, S] plus the `temperature` times the entropy."""
    top = q.max(0)
    if not temperature:
        return top
    return top + temperature * np.log(np.exp(np.maximum((q - top) / temperature, _LEAST)).sum(0))
