"""Answers for the gallery's games in many coordinates, which share no code with the solvers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

import mfgtorch as mfg
from mfgtorch.population import States
from mfgtorch.randomness import normal, sobol, stream

Feedback = Callable[[int, Tensor], Tensor]  # from a step and states [1, n, d] to mean actions


def feedback_of(policy: Any) -> Feedback:
    return lambda step, x: policy(step, x, None).mean


def congestion(game: mfg.Congestion) -> tuple[Any, Any]:
    """Each step's gain and variance in the Euler game, where the crowd stays normal."""
    delta, variances = game.T / game.N, np.full(game.N + 1, 1 / game.alpha)
    for _ in range(500):
        curvature, gains = game.alpha, np.zeros(game.N)
        for step in reversed(range(game.N)):
            gains[step] = curvature / (1 + delta * curvature)
            curvature = gains[step] + delta * (1 - game.gamma / variances[step])
        for step in range(game.N):
            variances[step + 1] = (1 - delta * gains[step]) ** 2 * variances[step] + 2 * delta
    return gains, variances


@torch.no_grad()
def congestion_error(game: mfg.Congestion, act: Feedback, continuous: bool = False) -> float:
    """The relative error against the Euler game's action, or else against -αx."""
    (gains, variances), z = congestion(game), normal(stream(0), 1, 2048, game.d)
    if continuous:
        gains, variances = np.full(game.N, game.alpha), np.full(game.N, 1 / game.alpha)
    states = [variance**0.5 * z for variance in variances[: game.N]]
    exact = torch.stack([-gain * x for gain, x in zip(gains, states, strict=True)])
    return float((torch.stack(list(map(act, range(game.N), states))) - exact).norm() / exact.norm())


def best_paths_error(game: Any, act: Feedback, agents: int = 32) -> float:
    """In a game without noise, the actions' distance from each agent's own nearest best path.

    Newton's method finds that path over all its actions at once, in the policy's crowd.
    """
    delta, crowds, actions = game.T / game.N, [], []
    times = delta * torch.arange(game.N).double()
    with torch.no_grad():
        x = game.initial(sobol(stream(0), game.initial_dim, 4096).T[None])
        for step, t in enumerate(times):
            crowds.append(States.of(x))
            actions.append(act(step, x))
            x = x + delta * game.drift(t, x, actions[-1], crowds[-1])
    own, last = torch.cat(actions, -1)[0, :agents], States.of(x)

    def cost(plans: Tensor) -> Tensor:
        x, total = crowds[0].particles[:, :agents], plans.new_zeros(())
        for t, u, crowd in zip(times, plans[None].chunk(game.N, -1), crowds, strict=True):
            total = total - delta * game.running_reward(t, x, u, crowd)
            x = x + delta * game.drift(t, x, u, crowd)
        return (total - game.terminal_reward(x, last))[0]

    best, rows = own, torch.eye(own.shape[1]).double()[:, None].expand(-1, agents, -1)
    for _ in range(12):
        costs = cost(best := best.detach().requires_grad_())
        (slope,) = torch.autograd.grad(costs.sum(), best, create_graph=True)
        (hessian,) = torch.autograd.grad(slope, best, rows, is_grads_batched=True)
        with torch.no_grad():
            sizes, axes = torch.linalg.eigh(hessian.movedim(0, 1))
            newton = ((axes / sizes.abs()[:, None]) @ axes.mT @ slope[..., None])[..., 0]
            trials = torch.stack([best - share * newton for share in (0, 0.03, 0.1, 0.3, 1)])
            best = trials[torch.stack(list(map(cost, trials))).argmin(0), torch.arange(agents)]
    return float((own - best).norm() / best.norm())
