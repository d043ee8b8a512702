"""The few numbers through which agents feel a crowd: some of its moments, and the prices."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch

from mfgtorch.arrays import Array
from mfgtorch.solvers.grid.equilibrium.by_mass import by_mass
from mfgtorch.solvers.grid.flow import Readings
from mfgtorch.solvers.grid.horizon.base import Horizons
from mfgtorch.solvers.grid.steady import SteadyStep

_MOMENTS = ("mean", "variance", "action_mean", "action_variance")


class Aggregates(NamedTuple):
    """Each of the `moments` is a population, a member of its crowd and that member's length.

    A table [R, ·] of them has a row for each crowd, in which they stand side by side.
    """

    moments: list[tuple[str, str, int]]

    @staticmethod
    def read_in(horizons: Horizons) -> "Aggregates":
        """Return those that the game has read of the crowds of `horizons`."""
        readings = _readings(horizons)
        return Aggregates([
            (name, member, horizon.flow.member(member).shape[-1])
            for name, horizon in horizons.items()
            for member in _MOMENTS
            if (name, member) in readings
        ])  # fmt: skip

    @property
    def width(self) -> int:
        return sum(length for _, _, length in self.moments)

    def are_all_read_in(self, horizons: Horizons) -> bool:
        """Tell whether the game has read nothing else of those crowds but their prices.

        Moments on a circle stand for nothing, since they jump at its seam.
        """
        models = (horizons[name].model for name, _, _ in self.moments)
        if any(each.state_space.periods or each.action_space.periods for each in models):
            return False
        own = {(name, member) for name, member, _ in self.moments}
        return all(each in own or each[1] == "price" for each in _readings(horizons))

    def of(self, horizons: Horizons) -> Array:
        """Return their table in the crowds of `horizons`."""
        rows = len(next(iter(horizons.values())).flow.masses)
        tables = (horizons[name].flow.member(member)[:, 0] for name, member, _ in self.moments)
        return np.concatenate([np.zeros((rows, 0)), *(table.numpy() for table in tables)], 1)

    def units(self, horizons: Horizons) -> Array:
        """Return the size of each in the first of those crowds."""
        units = [np.zeros(0)]
        for name, member, _ in self.moments:
            flow = horizons[name].flow
            size = flow.member(member)[0, 0].abs()
            if member.endswith("mean"):
                size = size.hypot(flow.member(member.replace("mean", "variance"))[0, 0].sqrt())
            units.append(size.numpy() + 1e-100)
        return np.concatenate(units)

    def show(self, table: Array, horizons: Horizons) -> Horizons:
        """Let the game read this `table` in the crowds of `horizons`, whatever their masses."""
        start = 0
        for name, member, length in self.moments:
            own = table[:, None, start : start + length]
            own = own.clip(0) if member.endswith("variance") else own.copy()
            horizons[name].flow.believe(member, torch.from_numpy(own))
            start += length
        return horizons

    def faced(self, step: SteadyStep, changes: Array, prices: Array) -> Horizons:
        """Return copies of `step`, in whose crowds the game reads these `changes` of them."""
        horizons = step.copies(len(changes), prices=prices)
        return self.show(self.of(step.as_read) + changes, horizons)

    def by_mass(self, step: SteadyStep, name: str, exact: bool) -> Array:
        """Differentiate them by one population's masses, [width, size], up to a constant."""
        if not self.width:
            return np.zeros((0, len(step.masses[name])))
        return by_mass(step, self.of, name, exact)


def _readings(horizons: Horizons) -> Mapping[tuple[str, str], int]:
    readings: Readings = next(iter(horizons.values())).flow.readings
    return readings
