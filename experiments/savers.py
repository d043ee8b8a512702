"""The gallery's economies by the endogenous grid method (Carroll, 2006), in NumPy.

It knows the Euler equation, which mfgtorch does not. Masses move by lotteries (Young, 2010).
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import optimize, sparse
from scipy.sparse.linalg import spsolve

import mfgtorch as mfg
from mfgtorch.arrays import Array


class Steady(NamedTuple):
    """The interest `rate`, and `consumption` and `mass` [levels, points] at the points `wealth`."""

    rate: float
    wealth: Array
    consumption: Array
    mass: Array

    def error_of(self, result: mfg.Result) -> float:
        """The larger relative error, of the rate or of consumption over the crowd."""
        x = np.stack(np.broadcast_arrays(self.wealth, np.arange(len(self.mass))[:, None]), -1)
        law = result.policy(0, torch.from_numpy(x).flatten(0, 1), result.mean_field[0])
        gaps = law.mean.numpy().reshape(self.mass.shape) - self.consumption
        spending = math.sqrt((self.mass * gaps**2).sum() / (self.mass * self.consumption**2).sum())
        assert result.prices is not None
        return max(spending, abs(result.prices.value.item() / self.rate - 1))


class Savers:
    """The households of `game`, on so many `points` up to the wealth `top`."""

    def __init__(self, game: Any, top: float, points: int = 1200) -> None:
        self.game = game
        self.wealth = game.limit + np.geomspace(1, 1001, points) * (unit := top / 1000) - unit
        moves = game.dt * np.array(game.rates) * (1 - np.eye(len(game.rates)))
        self.switches = moves + np.diag(1 - moves.sum(1))

    def steady(self, low: float, high: float) -> Steady:
        """Clear the market at a rate between these two."""

        def excess(rate: float) -> float:
            return self._demand(0.0, rate) - self.at(rate).mass.sum(0) @ self.wealth

        return self.at(optimize.brentq(excess, low, high, xtol=1e-8))

    def at(self, rate: float) -> Steady:
        """Solve the households' side at a constant `rate`."""
        cash = self._cash(0.0, rate)
        now = 0.1 * (cash - self.game.limit) / self.game.dt
        while np.abs((before := self._earlier(cash, now, rate)) / now - 1).max() > 1e-10:
            now = before
        balance = (sparse.eye_array(now.size) - self._step(cash, now)).tolil()
        balance[0, 0] += 1  # fixes the first mass, which is at the limit and so is positive
        mass = spsolve(balance.tocsc(), np.arange(now.size) == 0).reshape(now.shape)
        return Steady(rate, self.wealth, now, mass / mass.sum())

    def excesses(self, rates: Sequence[float], first: Steady, last: Steady) -> Iterator[float]:
        """Yield the excess demand in each step between two steady states, under these `rates`."""
        times, plans, mass = self.game.dt * np.arange(len(rates)), [last.consumption], first.mass
        cash = [self._cash(t, rate) for t, rate in zip(times, rates, strict=True)]
        for own, later in zip(cash[::-1], [last.rate, *rates[:0:-1]], strict=True):
            plans.insert(0, self._earlier(own, plans[0], later))
        for t, rate, own, plan in zip(times, rates, cash, plans, strict=False):
            yield self._demand(t, rate) - mass.sum(0) @ self.wealth
            mass = (self._step(own, plan) @ mass.ravel()).reshape(mass.shape)

    def _demand(self, t: float, rate: float) -> float:
        return float(self.game.demand(*torch.tensor([t, rate], dtype=torch.float64)))

    def _cash(self, t: float, rate: float) -> Array:
        wage = float(self.game.wage(*torch.tensor([t, rate], dtype=torch.float64)))
        earned = wage * np.array(self.game.incomes)[:, None] + rate * self.wealth
        return self.wealth + self.game.dt * earned

    def _earlier(self, cash: Array, later: Array, later_rate: float) -> Array:
        """Return consumption with this `cash`, one step before the consumption `later`."""
        dt, aversion = self.game.dt, self.game.risk_aversion
        patience = math.exp(-self.game.discount * dt) * (1 + dt * later_rate)
        needed = self.wealth + dt * (patience * self.switches @ later**-aversion) ** (-1 / aversion)
        saved = [np.interp(own, each, self.wealth) for own, each in zip(cash, needed, strict=True)]
        return (cash - saved) / dt

    def _step(self, cash: Array, consumption: Array) -> Any:
        """Return the matrix that takes the masses one step on."""
        points, blocks = np.arange(len(self.wealth)), []
        for saved in cash - self.game.dt * consumption:
            above = np.searchsorted(self.wealth, saved).clip(1, points[-1])
            up = ((saved - self.wealth[above - 1]) / np.diff(self.wealth)[above - 1]).clip(0, 1)
            entries = np.r_[up, 1 - up], (np.r_[above, above - 1], np.r_[points, points])
            blocks.append(sparse.csr_array(entries, shape=(len(points),) * 2))
        mixing = sparse.kron(self.switches.T, sparse.eye_array(len(points)))
        return mixing @ sparse.block_diag(blocks)
