"""Agents in a game without an end: their paths in a stationary crowd."""

from collections.abc import Callable

import torch
from torch import Tensor

from mfgtorch.entropy import Regulariser
from mfgtorch.model import Model
from mfgtorch.policies import Policy, is_pure, plans_of
from mfgtorch.population import Crowd
from mfgtorch.simulation.paths import Paths, play
from mfgtorch.simulation.rollout import Payoff


@torch.no_grad()
def follow_endless(
    model: Model,
    entropy: Regulariser,
    policy: Policy,
    crowd: Crowd,
    x: Tensor,
    noise: Tensor,
    value: Callable[[Tensor], Tensor] | None,
    probing: bool = False,
) -> Paths:
    """Follow agents from `x` [1, 1, n, d] in `crowd`, for as many steps as there is `noise`.

    Any `value` is what they earn from then on. An agent who leaves earns no more, but the last of
    its step's noise draws an entrant, whose states then stand in its place. `probing` is as in
    `follow_paths`.
    """
    pure = is_pure(policy, entropy.exploring) and not probing
    payoff, everyone = Payoff(model, torch.zeros_like(x[..., 0])), torch.ones_like(x[..., 0]) > 0
    states, present, totals, laws = [x], [everyone], [payoff.total], []
    (plan,), t, width = plans_of(policy), model.times[0], model.noise_width(model.sampled)
    for count, own in enumerate(noise):
        action, step = play(model, policy, pure, plan, t, x, crowd, own[..., :width], own[..., :0])
        laws.append(action)
        payoff.add(t + count * model.delta, step, entropy.reward(t, action, crowd))
        x = step.x
        if step.gone is not None:
            x = torch.where(step.gone[..., None], model.entrants(own[..., width:], crowd), x)
        states.append(x)
        present.append(everyone if payoff.present is None else payoff.present)
        totals.append(payoff.total)
    rest = 0.0 if value is None else model.discount_factor ** len(noise) * value(x[0])
    totals.append(totals[-1] + torch.where(present[-1], rest, 0.0))
    return Paths(torch.cat(states), torch.cat(present), torch.cat(totals).diff(dim=0), laws)


def endless_width(model: Model) -> int:
    """Count the numbers that one agent's step reads, with those that draw any entrant."""
    return model.noise_width(model.sampled) + model.has_exits * model.initial_dim
