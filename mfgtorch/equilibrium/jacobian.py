"""The Jacobian of the excess demand by the prices, from best responses to nudged prices.

Over many steps, a column is the one before it, a step later, plus the effect of hearing of that
price one step sooner (Auclert, Bardóczy, Rognlie and Straub, 2021). This news changes slowly from
column to column, so a few pairs of columns stand for all.
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import PchipInterpolator

from mfgtorch.arrays import Array

# Maps prices [N, p] to the excess demand [N, p] of the best response to them.
ExcessDemand = Callable[[Array], Array]

NUDGE, _STEP_NUDGE = 0.02, 0.1  # in a price's units: of a stationary one, and of one step's
_WIDER, _MOST_WIDENINGS = 8.0, 6  # of a nudge that has no effect, as when all are at a limit
_ALL_COLUMNS = 24  # steps, up to which each is nudged
_SPACING = 2.5  # the ratio of the steps of two pairs


def jacobian_of(
    respond: ExcessDemand, prices: Array, excess: Array, units: Array, ends: tuple[Array, Array]
) -> Array:
    """Differentiate at `prices` between these `ends`, where there is this `excess`: [N p, N p]."""
    steps, count = prices.shape
    knots, table = _knots(steps), np.zeros((steps, count, steps, count))
    # One step's price has a faint effect, beside what a search's start does to its answer.
    excess, share = (respond(prices), _STEP_NUDGE) if steps > 1 else (excess, NUDGE)
    for market in range(count):
        low, high = ((prices[:, market] + 4 * end[market]) / 5 for end in ends)

        def column(
            step: int, nudge: float, market: int = market, low: Array = low, high: Array = high
        ) -> Array:
            nudged = prices.copy()
            nudged[step, market] = np.clip(prices[step, market] + nudge, low[step], high[step])
            return np.nan_to_num((respond(nudged) - excess) / (nudged - prices)[step, market])

        middle = knots[len(knots) // 2]
        nudge = share * units[market] * np.sign(low + high - 2 * prices[:, market] + 1e-300)[middle]
        for _ in range(_MOST_WIDENINGS):
            columns = {middle: column(middle, nudge)}
            if (np.abs(columns[middle] * nudge) > 1e-6 * np.abs(excess).max(0)).any():
                break
            nudge *= -_WIDER
        wanted = {step for knot in knots for step in (max(knot - 1, 0), knot)} - {middle}
        columns |= {step: column(step, nudge) for step in sorted(wanted)}
        table[..., market] = completed(columns, knots, steps)
    return table.reshape(steps * count, -1)


def _knots(steps: int) -> list[int]:
    """Choose the steps whose columns, with those just before, are computed."""
    if steps <= _ALL_COLUMNS:
        return list(range(steps))
    count = round(np.log((steps - 1) / 2) / np.log(_SPACING))
    return [0, 1, *np.geomspace(2, steps - 1, count + 1).round().astype(int).tolist()]


def completed(columns: dict[int, Array], knots: list[int], steps: int) -> Array:
    """Fill in a Jacobian [N, p, N] from its `columns` [N, p] at the `knots` and just before."""
    if len(columns) == steps:
        return np.stack([columns[step] for step in range(steps)], -1)
    news = []
    for knot in knots:
        before = columns[knot - 1] if knot else 0 * columns[0]
        each = columns[knot] - np.concatenate([0 * before[:1], before[:-1]])
        if knot > 2:  # where the game changes with time, the diagonal does too, which is no news
            each[knot] = each[knot - 1]
        news.append(each)
    table = PchipInterpolator(knots, np.stack(news, -1), axis=-1)(np.arange(steps))
    for step in range(1, steps):
        table[1:, :, step] += table[:-1, :, step - 1]
    lack = np.stack([columns[knot][knot] - table[knot, :, knot] for knot in knots])
    table[range(steps), :, range(steps)] += PchipInterpolator(knots, lack)(np.arange(steps))
    return np.asarray(table)
