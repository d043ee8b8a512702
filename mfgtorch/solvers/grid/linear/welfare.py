"""A planner's value, in a form whose derivative by the laws is 0 at its optimum."""

from typing import cast

import numpy as np

from mfgtorch.arrays import Array
from mfgtorch.solvers.grid.equilibrium.strategy import GridAnswer
from mfgtorch.solvers.grid.flow import Behaviour
from mfgtorch.solvers.grid.laws import DensityLaws
from mfgtorch.solvers.grid.mdp import GridMDP, tabulated
from mfgtorch.solvers.grid.step.base import Bonus, SearchEffort
from mfgtorch.solvers.grid.step.mesh_step import MeshStep


def welfare_of(mdp: GridMDP, answer: GridAnswer) -> dict[str, float]:
    """Return a planner's Lagrangian: what its agents earn in their own crowd, and η·Z."""
    ((name, decision),) = answer.decisions.items()
    with mdp.on_trial():
        horizons = mdp.flow(
            tabulated({name: Behaviour(decision.laws)}), answer.prices, answer.masses
        )
        horizon = horizons[name]
        flow = horizon.flow
        next_values = answer.next_values[name].copy()
        if not mdp.stationary:
            selfish = SearchEffort(0.0, selfish=True)
            next_values[-1] = horizon.step(horizon.blocks()[-1]).terminal_value(decision, selfish)
        parts = [
            horizon.step(rows).evaluate(decision.laws.among(flow.sites(rows)), next_values[rows])
            for rows in horizon.blocks()
        ]
    backed_up = np.concatenate([part.value for part in parts]) + decision.correction
    if isinstance(decision.laws, DensityLaws):  # `evaluate` does not know their entropy
        backed_up = backed_up + _entropy_bonus(answer, name)
    backed_up = np.where(np.isfinite(backed_up), backed_up, decision.value)
    if flow.multipliers is not None:
        excess = horizon.model.calls.excess_demands(flow.times, flow.crowds(flow.steps))
        terms = horizon.model.delta * (flow.multipliers * excess).sum(1).numpy()
        backed_up = backed_up + terms.repeat(horizon.mesh.size)

    if not horizon.model.averages:  # Newton's step from the planner's own values is exact
        own = next_values if mdp.stationary else np.roll(next_values, 1, 0)
        kernels = [part.kernel for part in parts]
        backed_up = own + horizon.accumulated(kernels, backed_up - own.ravel())
    return {name: horizon.payoff(flow.masses, backed_up, next_values)}


def _entropy_bonus(answer: GridAnswer, name: str) -> Array:
    """Return what is left of a planner's values beside the game's rewards and its own payments."""
    assert answer.faced is not None
    horizon = answer.faced[name]
    decision = answer.decisions[name]
    parts = []
    for row, next_value in enumerate(answer.next_values[name][:, None]):
        step = cast(MeshStep, horizon.step(slice(row, row + 1)))
        laws = decision.laws.among(horizon.flow.sites(step.rows))
        u, weights = laws.nodes(step.space_at(step.sites))
        paid = cast(Bonus, step.externality(next_value))(step.sites.index, u)
        parts.append(
            step.evaluate(laws, next_value).value + step.model.delta * (weights * paid).sum(0)
        )
    return decision.value - decision.correction - np.concatenate(parts)
