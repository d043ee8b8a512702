"""What one more agent at a state and an action adds to the payoffs of all the others."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import Array
from mfgtorch.bellman import differentiation_failure, planner_refusal
from mfgtorch.errors import GameError
from mfgtorch.population import FiniteCrowd
from mfgtorch.solvers.grid.finite.chain import Chain

_NUDGE = 0.02  # of each mass, to compare autograd with differences


def terminal_externality(chain: Chain, crowd: FiniteCrowd, check: bool) -> tuple[Array, Array]:
    """Differentiate the mean terminal reward by the last mass [S], and the last actions [A, S]."""

    def payoff(mass: Tensor, joint: Tensor) -> Tensor:
        return _total(crowd.mass, chain.terminal(crowd.having(mass, joint)))

    by_mass, by_joint = _slopes(payoff, [crowd.mass, crowd.joint], check)
    return by_mass, by_joint.T


def externality(chain: Chain, crowd: FiniteCrowd, next_value: Array, check: bool) -> Array:
    """Differentiate the crowd's mean Q-value by its joint mass, [A, S]."""
    model, ahead = chain.model, torch.from_numpy(next_value)

    def payoff(joint: Tensor) -> Tensor:
        tables = chain.tables(crowd.having(joint.sum(1), joint))
        return _total(crowd.joint.T, tables.q_values(ahead, model.discount_factor, model.delta))

    return _slopes(payoff, [crowd.joint], check)[0].T


def _total(mass: Tensor, values: Tensor) -> Tensor:
    return (mass * values.where(mass > 0, 0.0)).sum()


@torch.enable_grad()
def _slopes(payoff: Callable[..., Tensor], masses: list[Tensor], check: bool) -> list[Array]:
    leaves = [mass.clone().requires_grad_() for mass in masses]
    try:
        total = payoff(*(leaf.clone() for leaf in leaves))
    except GameError as error:
        raise differentiation_failure(error) from error
    slopes = [torch.zeros_like(mass) for mass in masses]
    if total.requires_grad:
        slopes = list(torch.autograd.grad(total, leaves, materialize_grads=True))
    if check:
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
