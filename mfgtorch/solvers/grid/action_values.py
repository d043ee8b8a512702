"""The Q-value of each action of a table, over δ, for a policy or for a best response.

Under relaxed dynamics a real action has no step of its own. Its Q-value is then the derivative of
the objective by its probability, which is the Hamiltonian r + p·b + q·σ² up to a constant.
"""

from typing import cast

import numpy as np

from mfgtorch.arrays import Array
from mfgtorch.solvers.grid.exploitability import next_values_under
from mfgtorch.solvers.grid.flow import Behaviour
from mfgtorch.solvers.grid.horizon.base import Horizon
from mfgtorch.solvers.grid.lattice import Lattice, LatticeLaws
from mfgtorch.solvers.grid.laws import ChoiceLaws, SiteLaws
from mfgtorch.solvers.grid.search.choices import surprises
from mfgtorch.solvers.grid.step.base import SELFISH
from mfgtorch.solvers.grid.step.mesh_step import MeshStep


def q_values_under(horizon: Horizon, laws: SiteLaws) -> Array:
    """Return the Q-values [A, sites] of an agent who goes on with `laws`."""
    if isinstance(laws, LatticeLaws):
        return q_values_on(horizon, laws.lattice, Behaviour(laws), next_values_under(horizon, laws))
    assert isinstance(laws, ChoiceLaws)
    if horizon.model.is_tabular and not horizon.model.stationary:
        return _swept(horizon, laws)
    step = horizon.step(horizon.rows)
    pairs = enumerate(next_values_under(horizon, laws))
    return np.concatenate([step.q_values(row, value, SELFISH) for row, value in pairs], 1)


def q_values_on(
    horizon: Horizon, lattice: Lattice, about: Behaviour | None, next_values: Array
) -> Array:
    """Return those of a `lattice`, `about` some laws or else for each action alone."""
    parts = []
    for rows in horizon.blocks():
        step = cast(MeshStep, horizon.step(rows))
        own = about and about.among(horizon.flow.sites(rows))
        parts.append(step.action_values(_actions(step, lattice), own, next_values[rows]))
    return np.concatenate(parts, 1)


def rewards_on(horizon: Horizon, lattice: Lattice) -> Array:
    """Return the running rewards [A, sites], which are -∞ where the game is not finite."""
    steps = [cast(MeshStep, horizon.step(rows)) for rows in horizon.blocks()]
    return np.concatenate([s.integrands(s.sites, _actions(s, lattice)).reward for s in steps], 1)


def _actions(step: MeshStep, lattice: Lattice) -> Array:
    return lattice.at(step.space_at(step.sites), len(step.sites))


def _swept(horizon: Horizon, laws: ChoiceLaws) -> Array:
    """Go back one step at a time, which for finite states gives the values on the way."""
    step = horizon.step(horizon.rows)
    entropy = horizon.population.entropy
    shares = laws.shares.reshape(len(laws.shares), step.steps, -1)
    paid = np.zeros(shares.shape[1:])
    if entropy.exploring:
        entropies = (laws.shares * surprises(laws.logits, entropy.q)).sum(0)
        paid = (step.temperature(SELFISH) * entropies).reshape(paid.shape)

    q = np.empty(shares.shape)
    value = step.terminal_value(None, SELFISH)
    for row in reversed(range(step.steps)):
        q[:, row] = step.q_values(row, value, SELFISH)
        gains = np.where(shares[:, row] > 0, q[:, row], 0.0)
        value = horizon.model.delta * ((shares[:, row] * gains).sum(0) + paid[row])
    return q.reshape(laws.shares.shape)
