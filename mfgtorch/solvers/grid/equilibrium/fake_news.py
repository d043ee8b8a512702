"""The fake-news algorithm (Auclert, Bardóczy, Rognlie and Straub, 2021).

It differentiates a path of outputs Y by a path of inputs X, at a steady state with the masses D and
the kernel P. Agents who hear of a change of X in s steps change their behaviour, which moves Y at
once by y_s and the next masses by d_s. With E the derivative of Y by the masses,

    F[0, s] = y_s,    F[t, s] = ⟨Pᵗ⁻¹ E, d_s⟩,    J[t, s] = F[t, s] + J[t - 1, s - 1].

By the envelope theorem the news changes the next value by (βP)ˢ⁻¹ dV, so only that of s = 0 calls
the game under other inputs. F is smooth in s, and a few columns stand for all.

The inputs are the `Aggregates` and then the prices. The outputs are the `Aggregates` and then the
excess demands. All are found by differences, from the game's own functions.
"""

import numpy as np
from scipy.interpolate import CubicSpline

from mfgtorch.arrays import Array
from mfgtorch.solvers.grid.equilibrium.aggregates import Aggregates
from mfgtorch.solvers.grid.horizon.base import Horizons
from mfgtorch.solvers.grid.steady import SteadyStep
from mfgtorch.solvers.grid.step.base import Decision, Kernel

_NUDGE = 1e-4  # of an input, in its unit, and of the mass
_SPACING = 1.5  # the ratio of the steps of two columns
_PROBED = (16, 8)  # cells along each line at which E is found, for one line and for two


def jacobian_at(step: SteadyStep, aggregates: Aggregates, units: Array) -> Array:
    """Return J [N + 1, outputs, N, inputs], by inputs that have these `units`."""
    steps = step.mdp.first.model.steps
    calm = step.copies(1)
    kernels = {
        name: each.step(each.rows).kernel(each.flow.behaviour) for name, each in calm.items()
    }
    nudges = _NUDGE * units
    knots = _knots(steps)

    # The first row of each flow has no change, and is taken from the others.
    inputs = np.r_[aggregates.of(calm)[0], step.prices] + np.vstack([0 * nudges, np.diag(nudges)])
    moments, prices = np.split(inputs, [aggregates.width], 1)
    faced = aggregates.show(moments, step.copies(len(inputs), prices=prices))
    decisions = step.improved(faced)
    outputs, masses = _effects(step, aggregates, faced, decisions, prices)

    if len(knots) > 1:
        changes = {}
        for name, kernel in kernels.items():
            values = decisions[name].value.reshape(len(inputs), -1)
            discount = step.mdp.populations[name].model.discount_factor
            changes[name] = _heard_earlier(kernel, discount, values[1:] - values[0], knots[1:])
        faced = step.copies(1 + (len(knots) - 1) * len(units))
        later = _effects(step, aggregates, faced, step.improved(faced, changes), None)
        outputs = np.concatenate([outputs, later[0]])
        masses = {name: np.concatenate([each, later[1][name]]) for name, each in masses.items()}

    news = np.zeros((steps + 1, outputs.shape[1], len(outputs)))
    news[0] = outputs.T
    for name, kernel in kernels.items():
        expected = _by_mass(step, aggregates, name)
        for row in news[1:]:
            row += expected @ masses[name].T
            expected = np.stack([kernel.expect(0, each) for each in expected])

    table = news.reshape(steps + 1, -1, len(knots), len(units)) / nudges
    if len(knots) < steps:
        table = CubicSpline(np.log1p(knots), table, axis=2)(np.log1p(np.arange(steps)))
    for t in range(1, steps + 1):
        table[t, :, 1:] += table[t - 1, :, :-1]
    return np.asarray(table)


def _knots(steps: int) -> list[int]:
    """Choose the s for which the news is computed."""
    count = 2 + int(np.log(steps) / np.log(_SPACING))
    return sorted(
        {*range(min(steps, 4)), *(np.geomspace(1, steps, count).round().astype(int) - 1).tolist()}
    )


def _heard_earlier(kernel: Kernel, discount: float, changes: Array, knots: list[int]) -> Array:
    """Return no change, and then those of the next value if `changes` lie so many steps ahead."""
    tables = [np.zeros((1, changes.shape[1]))]
    for ahead in range(1, knots[-1] + 1):
        if ahead in knots:
            tables.append(changes)
        changes = discount * np.stack([kernel.expect(0, each) for each in changes])
    return np.concatenate(tables)


def _effects(
    step: SteadyStep,
    aggregates: Aggregates,
    faced: Horizons,
    decisions: dict[str, Decision],
    prices: Array | None,
) -> tuple[Array, dict[str, Array]]:
    """Return how the `decisions` of all rows but the first change outputs and next masses."""
    behaviours = {name: decision.behaviour for name, decision in decisions.items()}
    masses = {}
    for name, horizon in faced.items():
        kernel = horizon.step(horizon.rows).kernel(behaviours[name])
        pushed = np.stack([kernel.push(row, step.masses[name]) for row in range(kernel.steps)])
        masses[name] = pushed[1:] - pushed[0]
    outputs = _outputs(step, aggregates, step.copies(len(pushed), behaviours, prices=prices))
    return outputs[1:] - outputs[0], masses


def _by_mass(step: SteadyStep, aggregates: Aggregates, name: str) -> Array:
    """Return E [outputs, size] for one population, up to a constant."""
    mesh = step.mdp.populations[name].mesh
    probed = mesh.scaled(min(_PROBED[mesh.rank - 1] / max(mesh.section.shape, default=1), 1))
    masses = np.tile((1 - _NUDGE) * step.masses[name], (probed.size, 1))
    for cells, shares in mesh.corners(probed.points):
        masses[np.arange(probed.size), cells] += _NUDGE * shares
    outputs = _outputs(step, aggregates, step.copies(probed.size, masses={name: masses}))
    return probed.continued((outputs - outputs[0]).T / _NUDGE, mesh)


def _outputs(step: SteadyStep, aggregates: Aggregates, crowds: Horizons) -> Array:
    moments = aggregates.of(crowds)
    return np.hstack([moments, step.mdp.excess(crowds, {})]) if step.prices.size else moments
