"""Records of arrays whose last axis runs over sites, which are cut and joined together."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from mfgtorch.arrays import Index, Mask

Selection = Index | Mask | slice


class SiteTables:
    """Each attribute that is an array, or such a record itself, has an entry for each site."""

    def among(self, sites: Selection) -> Self:
        """Select some of the sites. A slice shares the arrays."""
        some = copy.copy(self)
        for name, table in vars(self).items():
            if isinstance(table, np.ndarray):
                setattr(some, name, table[..., sites])
            elif isinstance(table, SiteTables):
                setattr(some, name, table.among(sites))
        return some

    def put(self, sites: Selection, other: Self) -> None:
        """Overwrite some of the sites."""
        for name, table in vars(self).items():
            if isinstance(table, np.ndarray):
                table[..., sites] = getattr(other, name)
            elif isinstance(table, SiteTables):
                table.put(sites, getattr(other, name))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """List the sites of all `parts`, one after the other."""
        if len(parts) == 1:
            return parts[0]
        whole = copy.copy(parts[0])
        for name, table in vars(parts[0]).items():
            same = [getattr(part, name) for part in parts]
            if isinstance(table, np.ndarray):
                setattr(whole, name, np.concatenate(same, -1))
            elif isinstance(table, SiteTables):
                setattr(whole, name, table.joined(same))
        return whole
