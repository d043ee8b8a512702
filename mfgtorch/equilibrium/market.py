"""Prices that clear markets: their unknown, and Newton's step on the excess demand.

The Jacobian comes from a solver's best responses to a few nudged prices. Over many steps it is
close to constant along its diagonals (Auclert, Bardóczy, Rognlie and Straub, 2021), so a few columns
stand for all. It only sets the scale of the steps: the fixed point is where the excess is 0.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from mfgtorch.arrays import Array, as_array
from mfgtorch.equilibrium.anderson import Anderson
from mfgtorch.errors import DivergenceError, GameError, NoEquilibriumError
from mfgtorch.model import Model, first_prices
from mfgtorch.population import MeanField
from mfgtorch.storage.records import State
from mfgtorch.storage.solver_states import MARKET, as_numpy

# Maps prices [N, p] to the excess demand [N, p] of the best response to them.
Response = Callable[[Array], Array]

_NUDGE, _WIDER, _MOST_WIDENINGS = 0.02, 8.0, 6  # of a price, in its units; where it has no effect
_LEAST_UNIT, _LEAST_SHARE = 0.01, 0.05  # of a price near 0: absolute, and of its interval
_STALE = 0.25  # the move of the prices, in their units, after which a Jacobian is renewed
_APPROACH, _LEAP = 0.8, 10.0  # the longest step: of the way to an end, or in sizes of the price
_HAIR, _FARTHEST = 1e-6, 1e6  # an end is tried that share of the way inside, or that far out
_PATIENCE = 6  # steps towards one end, before all of the interval is tried
_VOID = 1e-8  # a row of the Jacobian beside the largest, from which no price can be found
_ALL_COLUMNS = 8  # steps, up to which each is nudged
_RIDGE, _BISECTIONS = 1e-7, 6


@dataclass(frozen=True)
class Prices:
    """The prices of a game's markets, with their errors and the excess demand that is left.

    Each is [N, p], with one row if the game has no end. The errors are absolute.
    """

    value: Array
    error: Array | None
    excess: Array


class Market:
    """The markets in which the populations of `models` trade. `unknown` is their prices [N, p]."""

    def __init__(self, models: Mapping[str, Model]) -> None:
        self.traders = {name: model for name, model in models.items() if model.price_box}
        model = next(iter(self.traders.values()))
        assert model.price_box is not None
        self.low, self.high = np.array(model.price_box)
        first = torch.tensor(first_prices(model.price_box), dtype=torch.float64)
        self.unknown = nn.Parameter(first.repeat(model.steps, 1))
        self.stationary, self.pressed = model.stationary, 0
        self.jacobian: Array | None = None  # [N p, N p]
        self.probed = self.prices  # where that was taken
        self.step = 0 * self.prices  # Newton's last
        self.unmet = 0 * self.prices  # the excess that no price can change, in relative prices
        self.coarser: Array | None = None  # the prices on the mesh or at the level before

    @staticmethod
    def of(models: Mapping[str, Model]) -> "Market | None":
        """Return the market, if the game has prices."""
        return Market(models) if any(model.price_box for model in models.values()) else None

    @property
    def prices(self) -> Array:
        """A copy of the unknown."""
        return self.unknown.detach().numpy().copy()

    @prices.setter
    def prices(self, prices: Array) -> None:
        self.unknown.data = torch.from_numpy(prices.clip(*self._ends()))

    @property
    def units(self) -> Array:
        """The size [p] against which each price's errors are measured."""
        return price_units(self.prices, self.high - self.low)

    @property
    def change(self) -> float:
        """The relative change since the `coarser` prices, with any excess that is `unmet`."""
        moved = 0.0 if self.coarser is None else self.size(self.prices - self.coarser)
        return moved + float(np.abs(self.unmet).max())

    def size(self, change: Array) -> float:
        """Measure a `change` of the prices, by the market in which it is largest."""
        return float(np.sqrt(((change / self.units) ** 2).mean(0)).max())

    def excess_in(self, field: MeanField) -> Array:
        """Add up the populations' excess demands in their flows, [N, p]."""
        total = np.zeros(self.unknown.shape)
        for name, model in self.traders.items():
            for t, crowd in zip(model.times, field.of(name), strict=False):
                total[crowd.step] += as_array(model.calls.excess_demand(t, crowd))
        return total

    def report(self, field: MeanField) -> Prices:
        """Describe the prices of the flow `field`."""
        assert field.price is not None
        prices, coarser = as_array(field.price), self.coarser
        error = None if coarser is None else np.abs(prices - coarser) + np.abs(self.step)
        return Prices(prices, error, self.excess_in(field))

    def newton(self, excess: Array, respond: Response) -> Array:
        """Return Newton's step from the present prices, at which there is this `excess`."""
        if not np.isfinite(excess).all():
            prices = _text(self.prices[np.isfinite(excess).all(1).argmin()])
            raise DivergenceError(f"excess_demand is not finite at the prices {prices}")
        if self.jacobian is None:
            self.jacobian, self.probed = self._jacobian(excess, respond), self.prices
        steps, count = excess.shape
        matrix = self.jacobian * np.tile(self.units, steps)
        sizes = np.abs(matrix).sum(1).reshape(steps, count)
        scales = sizes.max(0) + 1e-300
        void, right = sizes <= _VOID * scales, -(excess / scales)
        matrix, self.unmet = matrix / np.tile(scales, steps)[:, None], (right * void).clip(-1, 1)
        # Where the excess is settled beforehand, as wealth is at the start, the price is the next.
        relative = self.prices / self.units
        for step, market in zip(*void.nonzero(), strict=True):
            row, other = step * count + market, min(step + 1, steps - 1)
            matrix[row] = 0
            matrix[row, row] += 1
            matrix[row, other * count + market] -= 1
            right[step, market] = relative[other, market] - relative[step, market]
        normal = matrix.T @ matrix + _RIDGE**2 * np.eye(len(matrix))
        self.step = (
            np.linalg.solve(normal, matrix.T @ right.ravel()).reshape(steps, count) * self.units
        )
        return self.step

    def shortened(self, step: Array) -> Array:
        """Cut each entry of `step` down to what one iteration may take."""
        prices = self.prices
        leap = _LEAP * (np.abs(prices) + 1)
        down, up = (
            np.minimum(_APPROACH * way, leap) for way in (prices - self.low, self.high - prices)
        )
        return step.clip(-down, up)

    def press(self, step: Array) -> bool:
        """Note a `step`. Tell whether some price has long been held back, or can do nothing."""
        held = (self.shortened(step) != step).any() or np.abs(self.unmet).max() > _NUDGE
        self.pressed = self.pressed + 1 if held else 0
        return self.pressed >= _PATIENCE * (1 if self.stationary else 2)

    def rescue(self, excess: Array, respond: Response) -> None:
        """Try the whole interval of the price that is furthest from clearing its market.

        Go on from where the excess changes its sign, or else say that no price clears it.
        """
        prices, lack = self.prices, np.abs(self.step - self.shortened(self.step)) / self.units
        lack = lack + np.abs(self.unmet) + 1e-9 * np.abs(self.step) / self.units
        place = np.unravel_index(lack.argmax(), lack.shape)
        low, high = (float(end[place[1]]) for end in self._ends())

        def excess_at(price: float) -> float:
            prices[place] = price
            with suppress(DivergenceError, GameError):
                return float(respond(prices)[place])
            return math.nan

        tried = [(float(prices[place]), float(excess[place]))]
        span = (
            np.linspace(low, high, 5)
            if self.high[place[1]] - self.low[place[1]] < math.inf
            else (np.sinh(np.linspace(math.asinh(low), math.asinh(high), 5)))
        )
        ends = [(float(price), excess_at(price)) for price in span]
        crossed = [each for each in ends if each[1] * tried[0][1] < 0]
        if not crossed:
            raise self._refusal(place, ends[0], ends[-1])
        near, far = tried[0][0], min(crossed, key=lambda each: abs(each[0] - tried[0][0]))[0]
        for _ in range(_BISECTIONS):
            middle = math.sinh((math.asinh(near) + math.asinh(far)) / 2)
            near, far = (middle, far) if excess_at(middle) * tried[0][1] > 0 else (near, middle)
        prices[place] = (near + far) / 2
        self.prices, self.jacobian, self.pressed = prices, None, 0

    def set_residual(self, anderson: Anderson, respond: Response, excess: Array) -> None:
        """Give `anderson` the residual of the prices, whose best response has this `excess`."""
        if self.jacobian is None or self.size(self.prices - self.probed) > _STALE:
            self.jacobian = None
            anderson.forget()
        step, scales = self.newton(excess, respond), torch.from_numpy(self.units)
        if self.press(step):
            self.rescue(excess, respond)
            step = 0 * step
        root = math.sqrt(step.size)

        def metric(changes: Tensor) -> Tensor:
            return (changes.movedim(1, 0) / (scales * root)).flatten(1)

        anderson.set_residual(self.unknown, torch.from_numpy(self.shortened(step)), metric)

    def keep_inside(self) -> None:
        """Bring back prices that a mix of steps has taken out of their space."""
        self.prices = self.prices

    def save_state(self) -> State:
        return MARKET.dump(self)

    def load_state(self, state: State) -> None:
        MARKET.restore(self, as_numpy(state))

    def _ends(self) -> tuple[Array, Array]:
        """Return the lowest and the highest prices that are ever tried."""
        hair = _HAIR * np.minimum(self.high - self.low, 1)
        low, high = self.low + hair, self.high - hair
        return (
            np.where(np.isinf(low), np.minimum(high, 0) - _FARTHEST, low),
            np.where(np.isinf(high), np.maximum(low, 0) + _FARTHEST, high),
        )

    def _jacobian(self, excess: Array, respond: Response) -> Array:
        steps, count = excess.shape
        knots = {0, 1, steps // 8, steps // 2, steps - 1} if steps > _ALL_COLUMNS else range(steps)
        knots, table = sorted(knots), np.zeros((steps, count, steps, count))
        for market in range(count):
            columns = np.stack([self._column(excess, respond, knot, market) for knot in knots])
            table[..., market] = _along_diagonals(np.array(knots), columns)
        return table.reshape(steps * count, -1)

    def _column(self, excess: Array, respond: Response, step: int, market: int) -> Array:
        """Differentiate by one price. Where it has no effect, as if all are at a limit, go further."""
        prices, (low, high) = self.prices, (end[market] for end in self._ends())
        price, nudge = prices[step, market], _NUDGE * self.units[market]
        nudge *= 1 if high - price > price - low else -1
        for _ in range(_MOST_WIDENINGS if self.stationary or step == len(prices) // 2 else 1):
            prices[step, market] = np.clip(
                price + nudge, (price + 4 * low) / 5, (price + 4 * high) / 5
            )
            change = np.nan_to_num(respond(prices) - excess)
            if (np.abs(change) > 1e-6 * np.abs(excess).max(0)).any():
                break
            nudge *= -_WIDER
        return change / (prices[step, market] - price)

    def _refusal(
        self, place: tuple[np.intp, ...], lowest: tuple[float, float], highest: tuple[float, float]
    ) -> NoEquilibriumError:
        step, market = place
        which = f"market {market}" if len(self.low) > 1 else "the market"
        when = "" if self.stationary else f" in step {step}"
        ends = [
            f"{'not finite' if math.isnan(excess) else f'{excess:.4g}'} at the price {price:.4g}"
            for price, excess in (lowest, highest)
        ]
        return NoEquilibriumError(
            f"no price in price_space clears {which}{when}: the excess demand is {ends[0]}, and "
            f"{ends[1]}; widen price_space, or check excess_demand"
        )


def price_units(prices: Array, widths: Array | float = math.inf) -> Array:
    """Return the size [p] of `prices` [N, p], with a floor for one that is about 0."""
    floor = np.minimum(_LEAST_SHARE * widths, _LEAST_UNIT)
    return np.asarray(np.maximum(np.sqrt((prices**2).mean(0)), floor))


def _along_diagonals(knots: Array, columns: Array) -> Array:
    """Fill in a Jacobian [N, p, N] from its `columns` [K, N, p] at the steps `knots`."""
    steps = columns.shape[1]
    lags = np.arange(steps)[:, None] - np.arange(steps)
    total, weights = np.zeros((steps, steps, columns.shape[2])), np.zeros((steps, steps, 1))
    for index, (knot, column) in enumerate(zip(knots, columns, strict=True)):
        rows = lags + knot
        # Each column counts up to its neighbours, and beyond them where they do not reach.
        share = np.interp(np.arange(steps), knots, np.eye(len(knots))[index])
        share = share + 1e-3 / (1 + np.abs(np.arange(steps) - knot)) * ~np.isin(
            np.arange(steps), knots
        )
        share = (share * (rows >= (lags + np.arange(steps) > 0)) * (rows < steps))[..., None]
        total, weights = total + share * column[rows.clip(0, steps - 1)], weights + share
    table = total / (weights + 1e-300)
    table[0] *= np.abs(columns[:, 0]).max(0) > _VOID * np.abs(columns).max((0, 1))
    return table.transpose(0, 2, 1)


def _text(values: Array) -> str:
    return f"[{', '.join(f'{value:.4g}' for value in values)}]"
