"""Ends a run whose value cannot have come from the game's rewards.

A payoff is a discounted sum of rewards, so whatever the policy

    H min(r, 0) + min(g, 0) ≤ V ≤ H max(r, 0) + max(g, 0),

where r runs over the running rewards, g over those at the end or at an exit, and H is the sum of
the discounted steps. A fit, or a step with negative weights, can overshoot for a while and come
back, and the entropy adds a little. So each bound is widened by a usual reward for all that time,
and a value is absurd only once that sum no longer counts beside it:

1. over all rewards that the solver has seen, if the sum is below the precision of a solve;
2. over those that the crowd earns, if the sum is lost in the value's rounding. That finds a
   solver which lives off a pole that no agent reaches, such as -1/c where c has been rounded
   below 0. It holds only upwards, since a disaster may be too rare for the crowd to show it.
"""

import math
from typing import Any

import lightning.pytorch as pl
import torch
from torch import Tensor

from mfgtorch.equilibrium.solver import Solver
from mfgtorch.errors import RunawayError
from mfgtorch.model import Model
from mfgtorch.population import MeanField
from mfgtorch.simulation import models_of

_ROUNDING = torch.finfo(torch.float64).eps
_PRECISION = math.sqrt(_ROUNDING)  # to which a maximum can be located
_SAMPLE = 1024


class _Range:
    """Holds 0 and all rewards so far, and keeps a sample of their largest batch."""

    def __init__(self) -> None:
        self.low = 0.0
        self.high = 0.0
        self._batch = 0
        self._sample = torch.zeros(0)

    def add(self, rewards: Tensor | float) -> None:
        if not isinstance(rewards, Tensor):
            rewards = torch.tensor(float(rewards), dtype=torch.float64)
        if not rewards.numel():
            return
        rewards = rewards.detach()
        low, high = map(float, rewards.aminmax())
        if not high < math.inf:  # solvers take NaN and ∞ for a penalty of any size
            low = -math.inf
            high = float(rewards.nan_to_num(0.0, 0.0).max())
        self.low = min(self.low, low)
        self.high = max(self.high, high)
        if rewards.numel() > self._batch and (low or high):
            self._batch = rewards.numel()
            self._sample = rewards.flatten()[:: math.ceil(self._batch / _SAMPLE)].clone()

    @property
    def usual(self) -> float:
        """The median size of a reward that is not 0."""
        sizes = self._sample.abs().double()
        sizes = sizes[sizes.isfinite() & (sizes > 0)]
        return float(sizes.median()) if len(sizes) else 0.0


class _Rewards:
    """One population's running rewards, which count for the time `horizon`, and its single ones."""

    def __init__(self, horizon: float) -> None:
        self.horizon = horizon
        self.running = _Range()
        self.terminal = _Range()
        self.exit = _Range()

    def hear(self, function: str, value: Any) -> None:
        """Note what one of the game's functions has returned."""
        if function == "relaxed":
            self.running.add(value.reward)
        elif function == "running_reward":
            self.running.add(value)
        elif function == "terminal_reward":
            self.terminal.add(value)
        elif function == "exit_reward":
            self.exit.add(value)

    @property
    def most(self) -> float:
        return self.horizon * self.running.high + self.terminal.high + self.exit.high

    @property
    def least(self) -> float:
        return self.horizon * self.running.low + self.terminal.low + self.exit.low

    def usual(self, temperature: float) -> float:
        """Return what usual rewards and the entropy add up to, whatever their signs."""
        running = self.running.usual + temperature
        return self.horizon * running + self.terminal.usual + self.exit.usual

    def earned_in(self, model: Model, flow: MeanField) -> "_Rewards":
        """Return the rewards of the members of `flow`. It does not show what leavers were paid."""
        earned = _Rewards(self.horizon)
        earned.exit = self.exit
        for t, crowd in zip(model.times, flow.crowds, strict=False):
            x, u = crowd.particles, crowd.actions
            earned.running.add(model.calls("running_reward", t, x, u, crowd))
        if not model.stationary:
            earned.terminal.add(model.calls.terminal_reward(flow[-1].particles, flow[-1]))
        return earned


class ValueGuard(pl.Callback):
    """Ends the run after the first outer iteration whose value is absurd.

    It listens to the game from when it is made. A value that is simulated cannot be absurd.
    """

    def __init__(self, solver: Solver) -> None:
        self.solver = solver
        self.temperature = solver.simulator.total_temperature
        self.models = models_of(solver.simulators)
        self.seen: dict[str, _Rewards] = {}
        if solver.simulates_value:
            return
        for name, model in self.models.items():
            self.seen[name] = _Rewards(_horizon(model))
            model.calls.listener = self.seen[name].hear
        if not self.models:  # a simulator's rewards are for whole steps
            self.seen[""] = _Rewards(solver.simulator.steps)

    def on_train_epoch_end(self, *_: Any) -> None:
        for name, seen in self.seen.items():
            if not self.models:
                if (episodes := self.solver.hints().episodes) is None:
                    continue
                seen.running.add(episodes.rewards)
            value = self.solver.value(name)
            if evidence := self._evidence(name, value):
                whose = f" for {name}" if name else ""
                raise RunawayError(f"its value{whose} is {value:.3g}, though {evidence}")

    @torch.no_grad()
    def _evidence(self, name: str, value: float) -> str | None:
        """Say why one population's `value` is absurd, if it is."""
        seen = self.seen[name]
        usual = seen.usual(self.temperature)
        if not usual:
            return None
        if seen.most + usual < _PRECISION * value:
            return f"the rewards that it has seen add up to at most {seen.most:.3g}"
        if seen.least - usual > _PRECISION * value:
            return f"the rewards that it has seen add up to at least {seen.least:.3g}"
        if self.models and usual < _ROUNDING * value:  # only then can the crowd's be lost in it
            earned = seen.earned_in(self.models[name], self.solver.field.of(name))
            if earned.most + usual < _ROUNDING * value:
                return (
                    f"the rewards of its crowd add up to at most {earned.most:.3g}, so a reward "
                    "may have a pole at a bound"
                )
        return None


def _horizon(model: Model) -> float:
    """Return the time for which a running reward can count in the payoff."""
    if not model.stationary:
        return model.steps * model.delta
    if model.averages:
        return 1.0
    # Without a discount only exits end a payoff, and no solver resolves a longer life than this.
    return model.delta / max(1 - model.discount_factor, _ROUNDING)
