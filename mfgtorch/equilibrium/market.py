"""Prices that clear markets: their unknown, and Newton's step on the excess demand.

The Jacobian only sets the size of the steps. The fixed point is where the excess is 0.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import lsq_linear
from torch import Tensor, nn

from mfgtorch.arrays import Array, Mask, as_array
from mfgtorch.equilibrium.anderson import Anderson
from mfgtorch.equilibrium.jacobian import NUDGE, ExcessDemand, jacobian_of
from mfgtorch.errors import DivergenceError, GameError, NoEquilibriumError
from mfgtorch.model import Model, first_prices
from mfgtorch.population import MeanField
from mfgtorch.storage.records import State
from mfgtorch.storage.solver_states import MARKET

_LEAST_UNIT = 0.01  # of a price near 0
_LEAST_SHARE = 0.05  # or that share of its interval, if it is less
_STALE = 0.25  # the move of the prices, in their units, after which a Jacobian may be renewed
_APPROACH = 0.8  # the longest step, as a share of the way to an end
_LEAP = 10.0  # and in sizes of the price
_HAIR = 1e-6  # the share of the way inside at which an end is tried
_FARTHEST = 1e6  # or how far out, if it is infinite
_PATIENCE = 6  # steps towards one end, before all of the interval is tried
_VOID = 1e-8  # a row of the Jacobian beside the largest, from which no price can be found
_TRIED = 5  # prices across an interval
_BISECTIONS = 6  # towards a change of sign between two of those


@dataclass(frozen=True)
class Prices:
    """The prices of a game's markets, with their errors and the excess demand that is left.

    Each is [N, p], with one row if the game has no end. The errors are absolute.
    """

    value: Array
    error: Array | None
    excess: Array
    multipliers: Array | None = None  # a planner's, of the conditions that the markets clear


class Market:
    """The markets in which the populations of `models` trade. `unknown` is their prices [N, p].

    With `planning`, a multiplier for each of the `count` markets follows those, and is found with
    them. Its excess is what the planner would gain by a higher price.
    """

    def __init__(self, models: Mapping[str, Model], planning: bool = False) -> None:
        self.traders = {name: model for name, model in models.items() if model.price_box}
        model = next(iter(self.traders.values()))
        assert model.price_box is not None
        self.count = len(model.price_box.low)
        multipliers = np.zeros(self.count * planning)
        self.low = np.r_[model.price_box.low, multipliers - np.inf]
        self.high = np.r_[model.price_box.high, multipliers + np.inf]
        first = torch.tensor(np.r_[first_prices(model.price_box), multipliers], device=model.device)
        self.unknown = nn.Parameter(first.repeat(model.steps, 1))
        self.stationary = model.stationary
        self.pressed = 0
        self.jacobian: Array | None = None  # [N p, N p]
        self.probed = self.prices  # where that was taken
        self.step = 0 * self.prices  # Newton's last
        self.lengths: list[float] = []  # of the last few
        self.unmet = 0 * self.prices  # the excess that no price can change, in relative prices
        self.coarser: Array | None = None  # the prices on the mesh or at the level before
        self.response = 1.0  # the share of the prices against which a relative error counts

    @staticmethod
    def of(models: Mapping[str, Model], planning: bool) -> "Market | None":
        """Return the market, if the game has prices."""
        return (
            Market(models, planning) if any(model.price_box for model in models.values()) else None
        )

    @property
    def prices(self) -> Array:
        """A copy of the unknown."""
        return as_array(self.unknown).copy()

    @prices.setter
    def prices(self, prices: Array) -> None:
        self.unknown.data = self._placed(prices.clip(*self._ends()))

    @property
    def units(self) -> Array:
        """The size [p] against which each price's errors are measured."""
        return price_units(self.prices, self.high - self.low)

    @property
    def change(self) -> float:
        """The relative change since the `coarser` prices, with what no allowed step can clear."""
        moved = 0.0 if self.coarser is None else self.size(self.prices - self.coarser)
        return (
            moved
            + self.size(self.step - self.shortened(self.step))
            + float(np.abs(self.unmet).max())
        )

    @property
    def stale(self) -> bool:
        """Whether the prices have moved far from where the Jacobian was taken."""
        return self.size(self.prices - self.probed) > _STALE

    def size(self, change: Array) -> float:
        """Measure a `change` of the prices, by the market in which it is largest."""
        return float(np.sqrt(((change / self.units) ** 2).mean(0)).max())

    def excess_in(self, field: MeanField) -> Array:
        """Add up the populations' excess demands in their flows, [N, p]."""
        total = np.zeros((len(self.unknown), self.count))
        for name, model in self.traders.items():
            for t, crowd in zip(model.times, field.of(name), strict=False):
                total[crowd.step] += as_array(model.calls.excess_demand(t, crowd))
        return total

    def report(self, field: MeanField, relative: float | None) -> Prices:
        """Describe the prices of the flow `field`, in an answer with this `relative` error.

        That counts too, since a price may agree with the coarser one by chance.
        """
        assert field.price is not None
        prices = as_array(field.price)
        error = None
        if self.coarser is not None and relative is not None:
            errors = np.abs(self.step) + relative * self.response * self.units
            error = np.abs(prices - self.coarser[:, : self.count]) + errors[:, : self.count]
        multipliers = self.prices[:, self.count :] if len(self.low) > self.count else None
        return Prices(prices, error, self.excess_in(field), multipliers)

    def newton(self, excess: Array, respond: ExcessDemand | None, bounded: bool = False) -> Array:
        """Return Newton's step from the present prices, at which there is this `excess`.

        Unless it has a Jacobian, agents must `respond` to other prices. If the step is `bounded`,
        it is the best of those that need not be `shortened`.
        """
        prices = self.prices
        units = self.units
        if not (finite := np.isfinite(excess).all(1)).all():
            shown = ", ".join(f"{price:.4g}" for price in prices[finite.argmin()])
            raise DivergenceError(f"excess_demand is not finite at the prices [{shown}]")
        if self.jacobian is None:
            assert respond is not None
            self.jacobian = jacobian_of(respond, prices, excess, units, self._ends())
            self.probed = prices
            self.lengths = []
        matrix, right = self._system(self.jacobian, excess)
        self.step = step = units * np.linalg.lstsq(matrix, right)[0].reshape(prices.shape)
        if not bounded or (self.shortened(step) == step).all():
            return step
        limits = [(self.shortened(side + 0 * step) / units).ravel() for side in (-np.inf, np.inf)]
        best = lsq_linear(matrix, right, limits, "bvls")
        # An unfinished search could stop short, which would pass for a market that has cleared.
        return units * best.x.reshape(prices.shape) if best.success else self.shortened(step)

    def effect_of(self, excess: Array) -> float:
        """Return the `size` of the change of the prices that would clear this much `excess`."""
        if self.jacobian is None:
            return 0.0
        step: Array = np.linalg.lstsq(self.jacobian, excess.ravel())[0].astype(float)
        return self.size(step.reshape(excess.shape))

    def _system(self, jacobian: Array, excess: Array) -> tuple[Array, Array]:
        """Return Newton's equations for the relative prices, and note any `unmet` excess."""
        relative = self.prices / self.units
        matrix, scales, void = price_equations(jacobian, self.units)
        right = -(excess / scales)
        self.unmet = np.where(void, right.clip(-1, 1), 0)
        to_next = np.diff(relative, axis=0, append=relative[-1:])
        return matrix, np.where(void, to_next, right).ravel()

    def shortened(self, step: Array) -> Array:
        """Cut each entry of `step` down to what one iteration may take."""
        prices = self.prices
        leap = _LEAP * (np.abs(prices) + 1)
        ways = (prices - self.low, self.high - prices)
        down, up = (np.minimum(_APPROACH * way, leap) for way in ways)
        return step.clip(-down, up)

    def press(self, step: Array) -> bool:
        """Note a `step`. Tell whether some price has long been held back, or can do nothing."""
        held = (self.shortened(step) != step).any() or np.abs(self.unmet).max() > NUDGE
        self.pressed = self.pressed + 1 if held else 0
        return self.pressed >= _PATIENCE

    def rescue(self, excess: Array, respond: ExcessDemand) -> None:
        """Try the whole interval of the price that is furthest from clearing its market.

        Go on from where the excess changes its sign, or else say that no price clears it.
        """
        prices = self.prices
        unmet = np.abs(self.unmet) * (np.abs(self.unmet) > NUDGE)
        held = np.abs(self.step - self.shortened(self.step)) + 1e-9 * np.abs(self.step)
        place = np.unravel_index((unmet if unmet.any() else held / self.units).argmax(), held.shape)
        low, high = (float(end[place[1]]) for end in self._ends())
        near = float(prices[place])

        def excess_at(price: float) -> float:
            prices[place] = price
            with suppress(DivergenceError, GameError):
                return float(respond(prices)[place])
            return math.nan

        # The scale is even over a short interval, and logarithmic over a long one.
        span = np.sinh(np.linspace(math.asinh(low), math.asinh(high), _TRIED)).tolist()
        tried = [(price, excess_at(price)) for price in span]
        # Where the excess is not finite, it may have changed its sign on the way.
        ends = [price for price, there in tried if there * excess[place] < 0]
        found = bool(ends)
        ends = ends or [price for price, there in tried if math.isnan(there)]
        far = min(ends, key=lambda price: abs(price - near), default=near)
        for _ in range(_BISECTIONS * bool(ends)):
            middle = math.sinh((math.asinh(near) + math.asinh(far)) / 2)
            side = excess_at(middle) * excess[place]
            near, far = (middle, far) if side > 0 else (near, middle)
            found |= bool(side < 0)
        if not found:
            raise self._refusal(place, tried)
        prices[place] = (near + far) / 2
        self.prices = prices
        self.jacobian = None
        self.pressed = 0

    def set_residual(self, anderson: Anderson, respond: ExcessDemand, excess: Array) -> None:
        """Give `anderson` the residual of the prices, whose best response has this `excess`."""
        slow = len(self.lengths) > 3 and self.lengths[-1] > 0.5 * self.lengths[-4]
        if self.jacobian is None or (slow and self.stale):
            self.jacobian = None
            anderson.forget()
        step = self.newton(excess, respond, bounded=True)
        self.lengths = [*self.lengths[-3:], self.size(step)]
        # One price of many says nothing of its market until the others have all but settled.
        if self.press(self.step) and (self.stationary or self.lengths[-1] < NUDGE):
            self.rescue(excess, respond)
            step = 0 * step
        scales = self._placed(self.units * math.sqrt(step.size))

        def metric(changes: Tensor) -> Tensor:
            return (changes.movedim(1, 0) / scales).flatten(1)

        anderson.set_residual(self.unknown, self._placed(step), metric)

    def forget(self) -> None:
        """Drop what another method has learned of the markets."""
        self.jacobian = None
        self.pressed = 0
        self.response = 1.0

    def keep_inside(self) -> None:
        """Bring back prices that a mix of steps has taken out of their space."""
        self.prices = self.prices

    def save_state(self) -> State:
        return MARKET.dump(self)

    def load_state(self, state: State) -> None:
        arrays = {key: as_array(each) for key, each in state.items() if isinstance(each, Tensor)}
        MARKET.restore(self, state | arrays)

    def _placed(self, values: Array) -> Tensor:
        """Put `values` on the run's device, where the other unknowns of a step are."""
        return torch.from_numpy(values).to(self.unknown.device)

    def _ends(self) -> tuple[Array, Array]:
        """Return the lowest and the highest prices that are ever tried."""
        hair = _HAIR * np.minimum(self.high - self.low, 1)
        low = self.low + hair
        high = self.high - hair
        return (
            np.where(np.isinf(low), np.minimum(high, 0) - _FARTHEST, low),
            np.where(np.isinf(high), np.maximum(low, 0) + _FARTHEST, high),
        )

    def _refusal(
        self, place: tuple[np.intp, ...], tried: list[tuple[float, float]]
    ) -> NoEquilibriumError:
        step, market = place
        which = f"market {market}" if len(self.low) > 1 else "the market"
        when = "" if self.stationary else f" in step {step}"
        lowest, highest = (
            f"{'not finite' if math.isnan(excess) else f'{excess:.4g}'} at the price {price:.4g}"
            for price, excess in (tried[0], tried[-1])
        )
        return NoEquilibriumError(
            f"no price in price_space clears {which}{when}: the excess demand is {lowest}, and "
            f"{highest}; widen price_space, or check excess_demand"
        )


def price_equations(jacobian: Array, units: Array) -> tuple[Array, Array, Mask]:
    """Scale the `jacobian` [N p, N p] of the excess demands, by prices in their `units` [p].

    Also return the scale of each market's rows, and mark the excess demands [N, p] that no price
    can change. Those are settled beforehand, as wealth is at the start. Their rows say instead that
    the price is that of the next step.
    """
    count = len(units)
    steps = len(jacobian) // count
    matrix = jacobian * np.tile(units, steps)
    sizes = np.abs(matrix).sum(1).reshape(steps, count)
    scales = sizes.max(0) + 1e-300
    void = sizes <= _VOID * scales
    matrix = matrix / np.tile(scales, steps)[:, None]
    for step, market in zip(*void.nonzero(), strict=True):
        row = step * count + market
        matrix[row] = 0
        matrix[row, row] += 1
        matrix[row, min(step + 1, steps - 1) * count + market] -= 1
    return matrix, scales, void


def price_units(prices: Array, widths: Array | float = math.inf) -> Array:
    """Return the size [p] of `prices` [N, p], with a floor for one that is about 0."""
    floor = np.minimum(_LEAST_SHARE * widths, _LEAST_UNIT)
    return np.asarray(np.maximum(np.sqrt((prices**2).mean(0)), floor))
