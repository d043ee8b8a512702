"""An initial law that is a table of observed states."""

import math
from typing import Any

import torch
from torch import Tensor

from mfgtorch.errors import SettingError
from mfgtorch.inputs import as_numbers


class Empirical:
    """Maps normal noise `z` to the `rows` [n, d] of a table, for a game's `initial`.

    Each row is drawn in proportion to its entry in `weights`. A flat list is one coordinate. Only
    `z[..., 0]` is read.

    >>> import torch
    >>> Empirical([3.0, 1.0], weights=[1, 9])(torch.tensor([[0.0], [2.0]])).tolist()
    [[1.0], [3.0]]
    """

    def __init__(self, rows: Any, weights: Any = None) -> None:
        table = as_numbers("rows", rows).detach().to("cpu", torch.float64)
        if table.ndim not in (1, 2) or not table.numel():
            raise SettingError("rows", f"<shape {list(table.shape)}>", "give a table [n, d], n > 0")
        table = table.reshape(len(table), -1)
        if not (finite := table.isfinite().all(1)).all():
            index = int(finite.int().argmin())
            raise SettingError(f"rows[{index}]", table[index].tolist(), "give finite numbers")
        shares = torch.ones_like(table[:, 0]) if weights is None else _shares(weights, table)
        table, shares = table[shares > 0], shares[shares > 0]
        order = _neighbouring(table)
        self.rows, self.weights = table[order], shares[order] / shares.sum()
        self._scores = torch.special.ndtri(self.weights.cumsum(0)[:-1].clamp_max(1))

    def __call__(self, z: Tensor) -> Tensor:
        """Return a row for each of the standard normal points `z`, [..., m] → [..., d]."""
        z = as_numbers("z", z).detach()
        return self.rows.to(z)[torch.bucketize(z[..., 0].contiguous(), self._scores.to(z))]


def _shares(weights: Any, table: Tensor) -> Tensor:
    shares = as_numbers("weights", weights).detach().to(table)
    if shares.shape != table.shape[:1]:
        remedy = f"give one for each of the {len(table)} rows"
        raise SettingError("weights", f"<shape {list(shares.shape)}>", remedy)
    if not (usable := shares.isfinite() & (shares >= 0)).all():
        index = int(usable.int().argmin())
        raise SettingError(f"weights[{index}]", float(shares[index]), "give a finite number ≥ 0")
    if not shares.any():
        raise SettingError("weights", "<all 0>", "give some row a positive weight")
    return shares / shares.max()


def _neighbouring(table: Tensor) -> Tensor:
    """Order the rows so that near noise gives near states, which evenly spread noise needs.

    They are cut into slabs by the first coordinate, and each slab is sorted by the second.
    """
    order = table[:, 0].argsort(stable=True)
    if table.shape[1] == 1:
        return order
    slabs = order.tensor_split(math.isqrt(len(order)))
    return torch.cat([slab[table[slab, 1].argsort(stable=True)] for slab in slabs])
