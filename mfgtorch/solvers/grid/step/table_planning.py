"""What one more agent at a state and an action adds to the payoffs of all the others."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import Array
from mfgtorch.bellman import differentiation_failure, planner_refusal
from mfgtorch.errors import GameError
from mfgtorch.population import FiniteCrowd

_NUDGE = 0.02  # of each mass, to compare autograd with differences


def terminal_externality(
    rewards: Callable[[FiniteCrowd], Tensor], crowd: FiniteCrowd, verify: bool
) -> tuple[Array, Array]:
    """Differentiate the mean of the `rewards` [S] by the last mass [S] and actions [A, S].

    With `verify`, the derivatives are compared with differences.
    """

    def payoff(mass: Tensor, joint: Tensor) -> Tensor:
        return _total(crowd.mass, rewards(crowd.having(mass, joint)))

    by_mass, by_joint = _slopes(payoff, [crowd.mass, crowd.joint], verify)
    return by_mass, by_joint.T


def externality(
    q_values: Callable[[FiniteCrowd], Tensor], crowd: FiniteCrowd, verify: bool
) -> Array:
    """Differentiate the crowd's mean of the `q_values` [A, S] by its joint mass, [A, S]."""

    def payoff(joint: Tensor) -> Tensor:
        return _total(crowd.joint.T, q_values(crowd.having(joint.sum(1), joint)))

    return _slopes(payoff, [crowd.joint], verify)[0].T


def _total(mass: Tensor, values: Tensor) -> Tensor:
    return (mass * values.where(mass > 0, 0.0)).sum()


@torch.enable_grad()
def _slopes(payoff: Callable[..., Tensor], masses: list[Tensor], verify: bool) -> list[Array]:
    leaves = [mass.clone().requires_grad_() for mass in masses]
    try:
        total = payoff(*(leaf.clone() for leaf in leaves))
    except GameError as error:
        raise differentiation_failure(error) from error
    slopes = [torch.zeros_like(mass) for mass in masses]
    if total.requires_grad:
        slopes = list(torch.autograd.grad(total, leaves, materialize_grads=True))
    if verify:
        _check_smooth(payoff, masses, slopes)
    return [np.nan_to_num(slope.numpy(), posinf=0, neginf=0) for slope in slopes]


@torch.no_grad()
def _check_smooth(
    payoff: Callable[..., Tensor], masses: list[Tensor], slopes: list[Tensor]
) -> None:
    """Refuse a game whose reading of the crowd autograd misses, by comparing with differences."""
    waves = (torch.arange(mass.numel()).to(mass).view(mass.shape).mul(2.4).cos() for mass in masses)
    nudges = [_NUDGE * mass * wave for mass, wave in zip(masses, waves, strict=True)]
    terms = torch.cat([(s * n)[n != 0] for s, n in zip(slopes, nudges, strict=True)])
    here, up, down = (
        payoff(*(mass + side * nudge for mass, nudge in zip(masses, nudges, strict=True)))
        for side in (0, 1, -1)
    )
    slack = 0.25 * terms.abs().sum() + (up + down - 2 * here).abs() / 4 + 1e-9 * here.abs()
    if not ((up - down) / 2 - terms.sum()).abs() <= slack + 1e-12:
        raise planner_refusal(
            "autograd misses how the payoff depends on it; read it with torch functions, and not "
            "by its particles, and smooth any comparison with it, as by a sigmoid"
        )
