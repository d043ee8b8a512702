"""The derivative of a statistic's path by the paths of shocks, with the crowds' reaction.

`fake_news` gives the Jacobians of the summary M, the excess demands Z and the statistic S. The
`LinearSystem` then gives the reaction of the summary m and the prices p to the shocks a, and

    dS/da = S_a + S_m dm/da + S_p dp/da.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfgtorch.arrays import Array, Mask
from mfgtorch.equilibrium import price_equations, price_units
from mfgtorch.errors import SettingError
from mfgtorch.solvers.grid.equilibrium.aggregates import Aggregates
from mfgtorch.solvers.grid.equilibrium.basis import CrowdBasis
from mfgtorch.solvers.grid.equilibrium.fake_news import FakeNews, News, Shock, Statistic, Summary
from mfgtorch.solvers.grid.equilibrium.linear_system import LinearSystem
from mfgtorch.solvers.grid.steady import SteadyStep
from mfgtorch.solvers.grid.tuning import TUNING

_OF_MASSES = {"mean", "variance", "alive", "price", "average", "pairwise", "density", "particles"}
_FIRST_DIRECTIONS = 4
_SETTLED = 1e-3  # the relative change of the derivative, at which a basis has directions enough
_UNMET = 1e-6  # an excess that no price can change, beside the largest
_ROUNDING = 1e-7  # of an elasticity


class Derivative(NamedTuple):
    """The `matrix` [N, statistics, N, shocks]. It is NaN for a shock that no prices can meet."""

    matrix: Array
    left: float  # the share of the reaction to an early shock that is left in the last step
    error: float = 0.0  # its last relative change, if a basis has had no room to settle


class _Solution(NamedTuple):
    derivative: Derivative
    news: News
    inputs: Array  # [N, inputs, N, shocks], their derivatives by the shocks


def derivative_of(
    step: SteadyStep, steps: int, shocks: Sequence[Shock], statistic: Statistic
) -> Derivative:
    """Differentiate `statistic` in each of so many `steps` by the `shocks` in each."""
    algorithm = FakeNews(step, steps, shocks, statistic, exact=True)
    calm = step.as_read
    aggregates = Aggregates.read_in(calm)
    room = TUNING.most_linearised // steps - len(step.prices)
    suffice = aggregates.are_all_read_in(calm)
    needed = aggregates.width if suffice else 2 * _FIRST_DIRECTIONS
    if room < needed:
        most = TUNING.most_linearised // (needed + len(step.prices))
        raise SettingError("steps", steps, f"this game's Jacobian has room for {most:,}; lower it")
    if suffice:
        return _solved(algorithm, aggregates, aggregates.units(calm)).derivative

    members = {member for _, member in next(iter(calm.values())).flow.readings}
    return _on_basis(algorithm, CrowdBasis.empty(step, not members <= _OF_MASSES), room)


def _on_basis(algorithm: FakeNews, basis: CrowdBasis, room: int) -> Derivative:
    """Add directions of the crowds' responses to `basis`, until the derivative has settled."""
    solution = _solved(algorithm, basis, np.ones(0))
    while True:
        count = min(max(basis.width // 2, _FIRST_DIRECTIONS), room - basis.width)
        larger = basis.extended(_responses(algorithm, basis, solution), count)
        if larger.width == basis.width:
            return solution.derivative

        basis = larger
        before = solution.derivative.matrix
        solution = _solved(algorithm, basis, np.ones(basis.width))
        matrix = solution.derivative.matrix
        change = _share(np.nan_to_num(matrix - before), np.nan_to_num(matrix), (0, 2))
        if change < _SETTLED and basis.width > _FIRST_DIRECTIONS:
            return solution.derivative
        if basis.width == room:
            return solution.derivative._replace(error=change)


def _responses(algorithm: FakeNews, basis: CrowdBasis, solution: _Solution) -> Array:
    """List the crowds that follow each shock, if it comes at once, soon, or long after its news."""
    steps = algorithm.steps
    times = sorted({0, min(3, steps - 1), steps // 2})
    responses = []
    for shock in range(len(algorithm.shocks)):
        paths = (solution.inputs[:, :, time, shock] for time in times)
        own = np.concatenate([basis.response(algorithm, solution.news, path) for path in paths])
        responses.append(own / (np.linalg.norm(own) + 1e-300))
    return np.concatenate(responses)


def _solved(algorithm: FakeNews, summary: Summary, units: Array) -> _Solution:
    """Solve for the reaction of a `summary` that has these `units`, and of the prices."""
    steps = algorithm.steps
    count = len(algorithm.shocks)
    of_prices = price_units(algorithm.step.prices[None])
    news = algorithm.news(summary, np.r_[units, of_prices]).without_unread()
    width = len(news.entries)
    units = np.r_[units[news.entries], of_prices]
    unknowns = len(units)
    jacobian = algorithm.jacobian(summary, news)

    system = LinearSystem(jacobian[:, :unknowns, :, :unknowns], width)
    direct = jacobian[..., unknowns:].reshape(steps + 1, -1, steps * count)
    unmet: Mask = np.zeros(steps * count, bool)

    def clearing(excess: Array) -> Array:
        matrix, scales, void = price_equations(system.by_prices, units[width:])
        right = -excess / np.tile(scales, steps)[:, None]
        unmet[:] = (np.abs(right[void.ravel()]) > _UNMET * np.abs(right).max()).any(0)
        right[void.ravel()] = 0
        return np.asarray(np.tile(units[width:], steps)[:, None] * _solution(matrix, right))

    gaps = direct[:, :width].reshape(-1, steps * count)
    excess = direct[:-1, width:unknowns].reshape(-1, steps * count)
    reaction, prices = system.solved(gaps, excess, clearing)
    parts = (reaction[: steps * width], prices, np.eye(steps * count))
    inputs = np.concatenate([part.reshape(steps, -1, steps * count) for part in parts], 1)
    matrix = np.tensordot(jacobian[:-1, unknowns:, :, :unknowns], inputs[:, :unknowns])
    matrix += direct[:-1, unknowns:]
    matrix[..., unmet] = np.nan

    inputs = inputs.reshape(steps, -1, steps, count)
    # A shock in step 0 alone may do nothing, since the states are settled by then.
    early = inputs[:, :unknowns, :2] / units[:, None, None]
    left = _share(early[-1:], early, (0, 1, 2))
    return _Solution(Derivative(matrix.reshape(steps, -1, steps, count), left), news, inputs)


def _solution(matrix: Array, right: Array) -> Array:
    """Solve the equations. Where they leave some price open, it stays as it is."""
    try:
        return np.asarray(np.linalg.solve(matrix, right))
    except np.linalg.LinAlgError:
        return np.asarray(np.linalg.lstsq(matrix, right)[0])


def _share(part: Array, whole: Array, axes: tuple[int, ...]) -> float:
    """Return the largest ratio of the peaks of `part` and `whole` along some `axes`."""
    peaks = np.abs(whole).max(axes, initial=0)
    floor = _ROUNDING * peaks.max() + 1e-300
    return float((np.abs(part).max(axes, initial=0) / (peaks + floor)).max())
