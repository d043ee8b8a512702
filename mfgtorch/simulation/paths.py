"""Whole paths of agents who follow one policy in a frozen flow."""

from collections.abc import Callable
from typing import NamedTuple, cast

import torch
from torch import Tensor

from mfgtorch.arrays import like
from mfgtorch.entropy import Regulariser
from mfgtorch.model import Model, Step
from mfgtorch.policies import Plan, Policy, StepwisePolicy, is_pure, plans_of
from mfgtorch.population import Crowd, MeanField
from mfgtorch.simulation.noise import Noise
from mfgtorch.simulation.rollout import Payoff
from mfgtorch.spaces import Gaussian, Law


class Paths(NamedTuple):
    """Each of n agents in C scenarios, at the steps 0 … N."""

    states: Tensor  # [N + 1, C, n, d]; those of agents who have left are placeholders
    present: Tensor  # [N + 1, C, n]
    rewards: Tensor  # [N + 1, C, n], discounted and with the entropy; the last is the terminal one
    laws: list[Law]  # of the actions at the steps before N, each [1, C, n]


class Cut(NamedTuple):
    """Paths end before this `step`, and are paid the `value` of their states."""

    step: int
    value: Callable[[Tensor], Tensor]


@torch.no_grad()
def follow_paths(
    model: Model,
    entropy: Regulariser,
    policy: Policy,
    field: MeanField,
    noise: Noise,
    probing: bool = False,
    cut: Cut | None = None,
) -> Paths:
    """Simulate agents on `noise`. They react to `field`, and do not move it.

    Unless they are `probing`, those of a pure policy take exactly its action.
    """
    pure = is_pure(policy, entropy.exploring) and not probing
    x = model.start(noise.initial)
    payoff, everyone = Payoff(model, torch.zeros_like(x[..., 0])), torch.ones_like(x[..., 0]) > 0
    states, present, totals, laws = [x], [everyone], [payoff.total], []
    inputs = (
        model.times[: cut.step if cut else None],
        plans_of(policy),
        field.crowds,
        noise.steps,
        field.common,
    )
    for t, plan, crowd, own, common in zip(*inputs, strict=False):
        action, step = play(model, policy, pure, plan, t, x, crowd, own, common)
        laws.append(action)
        payoff.add(t, step, entropy.reward(t, action, crowd))
        states.append(x := step.x)
        present.append(everyone if payoff.present is None else payoff.present)
        totals.append(payoff.total)
    last = cut.value(x) if cut else model.calls.terminal_reward(x, field[-1])
    totals.append(payoff.final(like(x, last), len(laws)))
    return Paths(torch.cat(states), torch.cat(present), torch.cat(totals).diff(dim=0), laws)


def play(
    model: Model,
    policy: Policy,
    pure: bool,
    plan: Plan,
    t: Tensor,
    x: Tensor,
    crowd: Crowd,
    noise: Tensor,
    common: Tensor,
) -> tuple[Law, Step]:
    """Take one step with agents at `x`, and also return the law of their actions.

    The real action of a `pure` policy needs no quadrature.
    """
    if not pure or model.action_space.choices:
        law = policy.act(plan, x, crowd)
        return law, model.step(t, x, law, crowd, noise, common)
    u = cast(StepwisePolicy, policy).single_action(int(plan.coefficients[0][..., 0]), x, crowd)
    motion = model.dynamics.pure(t, x, u, crowd)
    step = model.transition.sample(t, x, motion, crowd, noise, common)
    return Gaussian(u, torch.full_like(u, 1e-200)), step
