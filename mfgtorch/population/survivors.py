"""Fills the places of agents who have left with copies of those who have not.

So a crowd keeps its number of particles, and they describe the agents who are still in the game.
"""

import warnings
from functools import lru_cache

import torch
from torch import Tensor

from mfgtorch.errors import EveryoneLeftError
from mfgtorch.population.flow import MeanField

_FEW = 1e-4  # a share of the agents that no error estimate weighs


@lru_cache(maxsize=4)
@torch.inference_mode(False)
def _shuffle(count: int, device: torch.device) -> Tensor:
    return torch.randperm(count, generator=torch.Generator().manual_seed(0)).to(device)


def donors(x: Tensor, gone: Tensor, step: int = 0) -> Tensor:
    """Choose the agent at `x` [..., n, d] who fills each place [..., n]: itself, unless `gone`.

    On a line the copies are evenly spread quantiles. Otherwise each place has a fixed queue of
    candidates, so that few copies change when the policy does. If all are gone, all stay.
    """
    count = gone.shape[-1]
    places, order = torch.arange(count, device=x.device), _shuffle(count, x.device)
    lost = gone.sum(-1, keepdim=True)
    kept = (count - lost).clamp_min(1)
    if x.shape[-1] == 1:
        ranked = x[..., 0].detach().masked_fill(gone, torch.inf).argsort(dim=-1, stable=True)
        turn = gone[..., order].cumsum(-1)[..., order.argsort()].to(x) - (0.5 + 0.618 * step) % 1
        rank = (turn * kept / lost.clamp_min(1)).long().clamp(0, count - 1)
    else:
        order = order.roll(7919 * step)
        ranked = order[gone[..., order].to(torch.uint8).argsort(dim=-1, stable=True)]
        rank = (~gone[..., order]).cumsum(-1) % kept
    return torch.where(gone & (lost < count), ranked.gather(-1, rank), places)


def check_survivors(alive: Tensor, name: str = "") -> None:
    """Refuse a flow, with the shares `alive` [N + 1], that is empty before its last decision."""
    if (empty := alive[:-1] <= 0).any():
        raise EveryoneLeftError.by(int(empty.nonzero()[0]), len(alive) - 1, name)


def check_remaining(field: MeanField) -> None:
    """Refuse a flow that everyone has left, and warn of one that is all but empty."""
    check_survivors(field.alive, field.name)
    if (few := field.alive[:-1] < _FEW).any():
        whose = f" of {field.name}" if field.name else ""
        warnings.warn(
            f"all but {_FEW:.2%} of the agents{whose} have left by step {int(few.nonzero()[0])}, "
            "so the error estimate says little of the later steps; end the game sooner",
            stacklevel=2,
        )


def taken(values: Tensor, index: Tensor) -> Tensor:
    """Select the rows `index` [..., n] of `values` [..., n, D]."""
    return values.expand(*index.shape, -1).take_along_dim(index[..., None], -2)
