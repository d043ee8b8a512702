"""Total rewards of one agent against a frozen mean field, for a batch of parameter vectors."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.entropy import Regulariser
from mfgtorch.model import Model, Step
from mfgtorch.policies import Plan, Policy
from mfgtorch.population import Crowd, MeanField
from mfgtorch.simulation.noise import Noise

# State entries in one chunk. An eager chunk should stay in the processor's cache; a compiled
# one needs no such care, and is larger to spread the cost of a call.
_EAGER_CHUNK = 2**16
_COMPILED_CHUNK = 2**19
_TAPE = 2**19  # state entries times steps that autograd may hold
_BLOCK = 5  # steps fused into one compiled graph


class Payoff:
    """Adds rewards to `total`, [...]. `present` marks those still in the game, if any have left."""

    def __init__(self, model: Model, total: Tensor) -> None:
        self.model, self.total = model, total
        self.present: Tensor | None = None

    def add(self, t: Tensor, step: Step, bonus: Tensor) -> None:
        """Add the reward of the `step` that began at the time `t`, and its entropy `bonus`."""
        rate = self.model.discount_rate
        for reward in (step.reward, bonus):
            reward = reward * torch.exp(-rate * t) if rate else reward
            self.total = torch.add(self.total, self._earned(reward), alpha=self.model.delta)
        if step.gone is not None:
            self.present = ~step.gone if self.present is None else self.present & ~step.gone

    def final(self, terminal: Tensor | float, steps: int | None = None) -> Tensor:
        """Return the total with the `terminal` reward, after all or only so many `steps`."""
        weight = self.model.discount_factor ** (steps or self.model.steps)
        return torch.add(self.total, self._earned(terminal), alpha=weight)

    def _earned(self, reward: Tensor | float) -> Tensor | float:
        if self.present is None:
            return reward
        return torch.where(self.present, reward, self.total.new_zeros(()))


class _StepInputs(NamedTuple):
    """All that one step reads."""

    time: Tensor
    plan: Plan
    crowd: Crowd
    noise: Tensor
    common: Tensor


class Rollout:
    """Plays a policy class in a game. Time and memory are linear in paths and in steps."""

    def __init__(self, model: Model, entropy: Regulariser, compiled: bool = False) -> None:
        self.model, self.entropy = model, entropy
        self._compiled: Callable[..., tuple[Tensor, Tensor]] | None = None
        if compiled:
            self._compiled = torch.compile(self._advance)

    def returns(self, policy: Policy, vectors: Tensor, field: MeanField, noise: Noise) -> Tensor:
        """Return each path's total reward, [B, C, n]. Row b meets the noise group b mod G."""
        _, scenarios, paths, _ = noise.initial.shape
        totals = vectors.new_empty(len(vectors), scenarios, paths)
        for rows, part, chunk in self._chunks(policy, vectors, field, noise):
            totals[rows, :, part] = chunk
        return totals

    def values(self, policy: Policy, vectors: Tensor, field: MeanField, noise: Noise) -> Tensor:
        """Return the weighted mean of `returns`, [B], without holding all of them."""
        sums = vectors.new_zeros(len(vectors))
        for rows, part, chunk in self._chunks(policy, vectors, field, noise):
            sums[rows] += _weighted_sum(chunk, noise.paths(part))
        return sums / noise.initial.shape[1:3].numel()

    def gradient(
        self, policy: Policy, vector: Tensor, field: MeanField, noise: Noise
    ) -> tuple[Tensor, Tensor]:
        """Return the mean payoff of one parameter vector, and its gradient by autograd."""
        _, scenarios, paths, _ = noise.initial.shape
        size = max(1, _TAPE // (scenarios * self.model.dynamics.entries * len(field)))
        value, gradient = vector.new_zeros(()), torch.zeros_like(vector)
        with torch.enable_grad():
            leaf = vector.detach().requires_grad_()
            for start in range(0, paths, size):
                chunk = noise.paths(slice(start, start + size))
                totals = self._play(policy, policy.plan(leaf[None]).steps(), field, chunk)
                share = _weighted_sum(totals, chunk)[0] / (scenarios * paths)
                value += share.detach()
                gradient += torch.autograd.grad(share, leaf)[0]
        return value, gradient

    def _chunks(
        self, policy: Policy, vectors: Tensor, field: MeanField, noise: Noise
    ) -> Iterator[tuple[slice, slice, Tensor]]:
        groups, scenarios, paths, _ = noise.initial.shape
        room = _COMPILED_CHUNK if self._compiled else _EAGER_CHUNK
        room = max(1, room // (scenarios * self.model.dynamics.entries))
        width = _even_share(paths, max(room // len(vectors), room // 16, 1))
        height = _even_share(len(vectors), max(1, room // width))
        for top in range(0, len(vectors), height):
            rows = slice(top, min(top + height, len(vectors)))
            plans = policy.plan(vectors[rows]).steps()
            met = noise
            if groups > 1:
                index = torch.arange(rows.start, rows.stop, device=vectors.device) % groups
                met = Noise(noise.initial[index], noise.steps[:, index])
            elif not self._compiled:
                plans = _share_prefix(plans)
            for left in range(0, paths, width):
                part = slice(left, left + width)
                yield rows, part, self._play(policy, plans, field, met.paths(part))

    def _play(self, policy: Policy, plans: list[Plan], field: MeanField, noise: Noise) -> Tensor:
        columns = (self.model.times, plans, field.crowds[:-1], noise.steps, field.common)
        steps = [_StepInputs(*inputs) for inputs in zip(*columns, strict=True)]
        x = self.model.start(noise.initial)
        total = x.new_zeros(x.shape[:-1])
        if self._compiled and not self.model.calls.strict:
            try:
                return self._play_compiled(self._compiled, policy, x, total, steps, field[-1])
            except Exception as error:
                # If the game is at fault, this names it.
                self._advance(policy, x, total, steps, field[-1])
                self._compiled = None
                cause = str(error).strip().partition("\n")[0]
                warnings.warn(
                    f"compile=true failed, so rollouts run uncompiled: {cause}", stacklevel=2
                )
        return self._advance(policy, x, total, steps, field[-1])[1]

    @staticmethod
    def _play_compiled(
        advance: Callable[..., tuple[Tensor, Tensor]],
        policy: Policy,
        x: Tensor,
        total: Tensor,
        steps: list[_StepInputs],
        last: Crowd,
    ) -> Tensor:
        """Play in blocks of equal shapes and strides, so that one graph serves them all."""
        if len(steps) > _BLOCK:
            x = x.expand(len(steps[0].plan.variance), -1, -1, -1).contiguous()
            total = x.new_zeros(x.shape[:-1])
        for first in range(0, len(steps), _BLOCK):
            block = steps[first : first + _BLOCK]
            x, total = advance(
                policy, x, total, block, last if first + _BLOCK >= len(steps) else None
            )
        return total

    def _advance(
        self,
        policy: Policy,
        x: Tensor,
        total: Tensor,
        steps: Sequence[_StepInputs],
        last: Crowd | None,
    ) -> tuple[Tensor, Tensor]:
        """Play `steps`, then collect the terminal reward if the `last` crowd is given."""
        payoff = Payoff(self.model, total)
        for time, plan, crowd, noise, common in steps:
            action = policy.act(plan, x, crowd)
            step = self.model.step(time, x, action, crowd, noise, common)
            payoff.add(time, step, self.entropy.reward(time, action, crowd))
            x = step.x
        if last is None:
            return x, payoff.total
        return payoff.total, payoff.final(self.model.calls.terminal_reward(x, last))


def _even_share(count: int, most: int) -> int:
    """Return the size of the fewest equal parts of `count` that are no larger than `most`."""
    return math.ceil(count / math.ceil(count / most))


def _weighted_sum(totals: Tensor, noise: Noise) -> Tensor:
    return (totals if noise.weights is None else totals * noise.weights).sum((1, 2))


def _share_prefix(plans: list[Plan]) -> list[Plan]:
    """Keep one row of the first steps while all rows agree: their paths are the same so far."""
    shared = []
    for plan in plans[:-1]:
        if not all(bool((c == c[:1]).all()) for c in (plan.variance, *plan.coefficients)):
            break
        shared.append(Plan(tuple(c[:1] for c in plan.coefficients), plan.variance[:1]))
    return shared + plans[len(shared) :]
