"""The search for actions which show that a payoff is unbounded, by simulation alone."""

import math
from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor

from mfgtorch.entropy import Regulariser
from mfgtorch.errors import GameError
from mfgtorch.model import Model
from mfgtorch.population import Crowd
from mfgtorch.randomness import even_normal, normal, stream
from mfgtorch.simulation.rollout import Payoff
from mfgtorch.spaces import Gaussian

_FACTORS = (1e2, 1e4, 1e6, 1e8)  # by which the actions grow
_AGENTS, _STARTS, _AXES = 16, 8, 4  # that are tried: members of the crowd, steps and coordinates


@torch.no_grad()
def unbounded_payoff(model: Model, entropy: Regulariser, crowds: Sequence[Crowd]) -> str | None:
    """Describe ever larger actions that earn ever more in these `crowds`, if some are found."""
    if model.action_space.choices or model.calls.varying_bounds or model.stationary:
        return None
    start, space = crowds[0].particles[:, :_AGENTS], model.action_space
    names, means, deviations = zip(*_trials(model, crowds), strict=True)
    factors = start.new_tensor(_FACTORS).view(-1, 1, 1, 1, 1)
    x, generator = start.expand(len(factors) * len(names), *start.shape), stream(0, "unbounded")
    payoff = Payoff(model, torch.zeros_like(x[..., 0]))
    with suppress(GameError):
        for step, (t, crowd) in enumerate(zip(model.times, crowds, strict=False)):
            mean = (factors * torch.stack([each[step] for each in means])).flatten(0, 1)
            spread = (factors * torch.stack([each[step] for each in deviations])).flatten(0, 1)
            law = space.law(Gaussian(mean, (spread + 1e-3).square().expand_as(mean)))
            noise = _paired(start, model.noise_width(), generator)
            moved = model.step(t, x, law, crowd, noise, _paired(start, model.common_dim, generator))
            payoff.add(t, moved, entropy.reward(t, law, crowd))
            x = moved.x
        totals = payoff.final(model.calls.terminal_reward(x, crowds[-1])).mean((1, 2))
        totals = totals.view(len(factors), -1)
        gains = totals.diff(dim=0)
        rising = (gains[0] > 1e-9 * totals[0].abs()) & (gains[1:] > 0.9 * gains[:-1]).all(0)
        for trial in rising.nonzero()[:1, 0].tolist():
            earned = ", ".join(f"{total:.3g}" for total in totals[:3, trial].tolist())
            return f"{names[trial]}, times 100, 10,000 and 1,000,000, earns {earned}"
    return None


def _paired(start: Tensor, width: int, generator: torch.Generator) -> Tensor:
    """Draw noise of unit size for the agents at `start`, in opposite pairs."""
    count, pairs = start.shape[1], math.ceil(start.shape[1] / 2)
    half = even_normal(pairs, width)[torch.randperm(pairs, generator=generator)]
    half = half * normal(generator, len(half), 1).sign()
    return torch.cat([half, -half])[:count].to(start)


def _trials(model: Model, crowds: Sequence[Crowd]) -> list[tuple[str, Tensor, Tensor]]:
    """List plans of actions by their names, with their means and deviations [N, C, n, k]."""
    own = torch.stack([crowd.actions[:, :_AGENTS] for crowd in crowds[:-1]]).nan_to_num(0, 0, 0)
    own, steps = model.action_space.free(own), torch.arange(model.steps).to(own).view(-1, 1, 1, 1)
    none, axes = torch.zeros_like(own), torch.eye(model.action_dim).to(own)[:_AXES]
    trials = [("each agent's present action", own, none)]
    starts = {round(i * (model.steps - 1) / (_STARTS - 1)) for i in range(_STARTS)}
    for first in sorted(starts, reverse=True):
        for when, chosen in (
            (f"in step {first}", steps == first),
            (f"from step {first} on", steps >= first),
        ):
            for axis in [*axes, axes.sum(0)][: 1 if len(axes) == 1 else None]:
                plan = none + chosen * axis
                trials += [
                    (f"the action {(s * axis + 0).tolist()} {when}", s * plan, none)
                    for s in (1, -1)
                ]
                trials.append((f"exploring with the deviation {axis.tolist()} {when}", none, plan))
    return trials
