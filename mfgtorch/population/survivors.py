"""Fills the places of agents who have left with copies of those who have not.

So a crowd keeps its number of particles, and they describe the agents who are still in the game.
"""

from functools import lru_cache

import torch
from torch import Tensor

from mfgtorch.errors import EveryoneLeftError


@lru_cache(maxsize=4)
@torch.inference_mode(False)
def _shuffle(count: int, device: torch.device) -> Tensor:
    return torch.randperm(count, generator=torch.Generator().manual_seed(0)).to(device)


def donors(x: Tensor, gone: Tensor, step: int = 0) -> Tensor:
    """For each place [..., n], the agent at `x` [..., n, d] who fills it: itself, unless `gone`.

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


def taken(values: Tensor, index: Tensor) -> Tensor:
    """The rows `index` [..., n] of `values` [..., n, D]."""
    return values.expand(*index.shape, -1).take_along_dim(index[..., None], -2)
