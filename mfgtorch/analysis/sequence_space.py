"""The Jacobian of a statistic's path by an attribute's path, at a steady state."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from mfgtorch.analysis.attributes import located, numbers_of
from mfgtorch.analysis.steady import LEFT, Steady
from mfgtorch.arrays import Array
from mfgtorch.errors import (
    ConvergenceWarning,
    SettingError,
    check_count,
    check_instance,
    summary,
    warn_caller,
)
from mfgtorch.games import Problem
from mfgtorch.model.vectorised import Manner, at_once
from mfgtorch.policies import policies_of
from mfgtorch.population import Crowd
from mfgtorch.reporting.result import Result
from mfgtorch.runs.trained import Trained
from mfgtorch.solvers.grid.equilibrium.fake_news import NUDGE, Shock
from mfgtorch.solvers.grid.equilibrium.shocks import Derivative, derivative_of
from mfgtorch.solvers.grid.horizon.base import Horizons
from mfgtorch.solvers.grid.linear.switches import switches_of
from mfgtorch.solvers.grid.starts import mdp_on
from mfgtorch.solvers.grid.steady import SteadyStep
from mfgtorch.torch_state import plain_torch

_FEW = 1e-3  # of the fullest cell's mass
_NOUGHT = 1e-8  # an attribute below this has no size of its own
_USUAL_SIZE = 0.1  # and is taken to have this one


@plain_torch()
@torch.no_grad()
def jacobian(
    game: Problem,
    steady: Result | Trained,
    attribute: str,
    statistic: Callable[[Crowd], Tensor],
    steps: int,
) -> Tensor:
    """Differentiate the path of a `statistic` by that of an `attribute`, at a steady state.

    The entry [t, s] is the derivative of `statistic(crowd)` in step t by the attribute in step s,
    which agents learn of at time 0. The reaction of the crowd and of the prices counts. So the
    matrix times some small deviations is their `impulse_response`. It is found by the fake-news
    algorithm (Auclert, Bardóczy, Rognlie and Straub, 2021), on the cells of `steady`.

    Args:
        game: A `Game` or `Populations` with `T = math.inf`.
        steady: Its equilibrium, solved on a grid.
        attribute: Its name, or among several populations `"population.attribute"`.
        statistic: A function of the crowd, whose states are those at the step's start. It reads
            another population than the first as `crowd.of(name)`.
        steps: The horizon, after which the crowd is taken to be back in its steady state. If it
            is not, a `ConvergenceWarning` says so.

    Returns:
        A tensor [steps, steps]. A statistic of k numbers makes it [steps, k, steps], and the axes
        of an attribute that is a table follow those.

    >>> import mfgtorch as mfg
    >>> game = mfg.Aiyagari(dt=1.0)
    >>> steady = mfg.solve(game, settings=mfg.Settings(progress=False))
    >>> wealth = mfg.jacobian(game, steady, "productivity", lambda crowd: crowd.mean[..., 0], 80)
    >>> wealth.shape, round(float(wealth[1, 0]), 1)
    (torch.Size([80, 80]), 0.8)
    """
    start = Steady(game, steady)
    population, name = located(game, attribute)
    check_instance("statistic", statistic, Callable, "a function, such as lambda crowd: crowd.mean")
    check_count("steps", steps)
    _check_smooth(start)

    values = numbers_of(start.games[population], name)
    size = np.abs(values).max()
    nudges = NUDGE * (size if size > _NOUGHT else _USUAL_SIZE) * np.eye(values.size)
    trials = [{name: values + each.reshape(values.shape)} for each in nudges]
    variation = start.variation(population, [name], trials)
    start.check_read(population, variation, trials[0])

    with np.errstate(all="ignore"):
        step = _step_of(start)
        _check_no_jumps(step)
        shocks = []
        for trial in trials:
            nudged = variation.game_with(trial)
            models = {population: start.model_of(population, nudged)}
            change = numbers_of(nudged, name) - values  # after any rounding to float32
            shocks.append(Shock(step.under(models), float(change.sum())))
        derivative = derivative_of(step, steps, shocks, partial(_measured, statistic))
    _warn_of(derivative, attribute)
    matrix = torch.from_numpy(derivative.matrix)
    return matrix.reshape(*matrix.shape[:3], *values.shape).squeeze(1)


def _check_smooth(steady: Steady) -> None:
    """Refuse a steady state that the algorithm cannot differentiate."""
    remedy = None
    if not steady.tables:
        remedy = "the derivatives are taken on a grid; solve it with solver=grid"
    elif steady.entropy.cross_entropy:
        remedy = "no Jacobian follows the cross-entropy; use ShannonEntropy, or impulse_response"
    elif not steady.entropy.exploring and any(each.is_tabular for each in steady.models.values()):
        remedy = "without entropy a finite game's choices jump; solve it with ShannonEntropy"
    if remedy:
        raise SettingError("steady", "<a result>", remedy)


def _step_of(steady: Steady) -> SteadyStep:
    meshes = {name: each.masses.mesh for name, each in steady.tables.items()}
    price = steady.answer.mean_field.price
    prices = np.zeros(0) if price is None else price[0].numpy()
    mdp = mdp_on(steady.models, steady.entropy, meshes)
    return SteadyStep.of(mdp, steady.tables, policies_of(steady.answer.policy), prices)


def _check_no_jumps(step: SteadyStep) -> None:
    """Refuse a best action that jumps among the crowd. The news would leave out who crosses it."""
    for name, horizon in step.copies(1).items():
        mass = step.masses[name]
        play = step.decisions[name], step.values[name][None], np.stack([mass, mass])
        switches = switches_of(horizon, *play)
        if switches is not None and (mass[switches.nonzero()[0]] > _FEW * mass.max()).any():
            remedy = "its best action jumps between two optima; use a small impulse_response"
            raise SettingError("steady", "<a result>", remedy)


def _measured(statistic: Callable[[Crowd], Tensor], horizons: Horizons) -> Array:
    """Return the `statistic` [rows, ·] of the first population's crowds."""
    flow = next(iter(horizons.values())).flow
    crowds = flow.crowds(np.arange(len(flow.steps)))

    def flat(t: Tensor | None, crowd: Crowd) -> Tensor:
        return torch.as_tensor(statistic(crowd), dtype=torch.float64).reshape(1, 1, -1)

    name = getattr(statistic, "__name__", "<function>")
    values = at_once(Manner.VECTORISED, flat, flow.times, crowds, [], 1)
    if values is None:
        try:
            values = torch.cat([flat(None, crowds.of_row(row)) for row in range(len(crowds))])
        except Exception as error:
            remedy = (
                f"it raised {summary(error)}; return a tensor, as lambda crowd: crowd.mean does"
            )
            raise SettingError("statistic", name, remedy) from error
    if not (values.numel() and values.isfinite().all()):
        raise SettingError("statistic", name, "return finite numbers for the steady crowd")
    return np.asarray(values.expand(len(crowds), -1, -1)[:, 0].numpy())


def _warn_of(derivative: Derivative, attribute: str) -> None:
    matrix, left, error = derivative
    if left > LEFT:
        warn_caller(
            f"the horizon is too short: {left:.1%} of the reaction to an early shock is left after "
            f"its {len(matrix)} steps; raise steps",
            ConvergenceWarning,
        )
    if error > LEFT:
        warn_caller(
            f"the Jacobian may be off by {error:.0%} of its peak, since so many steps leave no "
            "room for all that the game reads of the crowd; lower steps",
            ConvergenceWarning,
        )
    unmet = np.flatnonzero(np.isnan(matrix).any((0, 1, 3)))
    if len(unmet):
        warn_caller(
            f"no prices clear the markets after a change of {attribute} in step {unmet[0]}, so "
            "that column is NaN; let the shock begin later"
        )
    elif not matrix.any():
        warn_caller(
            f"a small change of {attribute} does not move the statistic on the grid; if it moves "
            "a jump of a function, smooth that jump"
        )
