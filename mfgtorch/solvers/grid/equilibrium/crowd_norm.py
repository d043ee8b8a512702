"""Measures a crowd by what the game's functions return in it.

Most games read only a few numbers of a crowd, such as its mean. Two crowds that agree in those are
the same to an agent, so the search for the equilibrium has only those few directions to find.
"""

import math
from dataclasses import dataclass

import numpy as np

from mfgtorch.approximation import Mesh
from mfgtorch.arrays import Array
from mfgtorch.solvers.grid.horizon.base import Horizon
from mfgtorch.solvers.grid.laws import SiteLaws
from mfgtorch.solvers.grid.meshes.initial import entering_mass
from mfgtorch.solvers.grid.step.base import SELFISH
from mfgtorch.solvers.grid.tuning import TUNING

_MOST_REWARD = 10.0  # times the usual size of the rewards that agents earn
_OTHER_ACTION = 0.3  # the distance of a second action from the first, in their usual size


@dataclass
class CrowdNorm:
    """Calls the game under `actions` [k, Q, sites], at sites that count by the roots `weights`.

    `played` [Q, sites] is the share of agents who take each action. Each function is measured
    against its entry in `scales`, which the first crowd sets.
    """

    weights: Array
    actions: Array
    played: Array
    scales: Array | None = None

    @staticmethod
    def around(horizon: Horizon, laws: SiteLaws, masses: Array) -> "CrowdNorm":
        """Choose actions near the `laws`, and weigh the sites by their `masses`."""
        shares = np.abs(masses[:-1]).ravel() / (len(masses) - 1)
        shares += TUNING.everywhere / len(shares)
        if horizon.model.action_space.choices:
            return CrowdNorm(np.sqrt(shares), *laws.nodes(horizon.flow.space))
        size = np.sqrt((laws.action**2 + laws.spread) @ shares)[:, None]
        actions = np.stack([laws.action, laws.action + _OTHER_ACTION * size], 1)
        return CrowdNorm(np.sqrt(shares), actions, np.array([[1.0], [0.0]]) + 0 * shares)

    def __call__(self, horizon: Horizon) -> Array:
        """Return numbers whose changes are the relative changes of the game in these crowds."""
        reward, *others = horizon.step(horizon.rows).responses(self.actions)
        reward = np.nan_to_num(reward, posinf=0, neginf=0)
        earned = (self.played * reward).sum(0)
        shares = self.weights**2 / (self.weights @ self.weights)
        parts = [reward - earned @ shares, *others]  # a constant reward changes no decision
        parts = [part * self.weights if part.shape[-1] == len(shares) else part for part in parts]
        parts = [
            np.nan_to_num(part, posinf=0, neginf=0).ravel()
            for part in parts + self._beyond_steps(horizon)
        ]

        if self.scales is None:
            sizes = np.array([np.linalg.norm(part) for part in parts])
            # A penalty on an action that nobody takes must hide no change.
            sizes[0] = min(sizes[0], _MOST_REWARD * math.sqrt(earned**2 @ shares) or math.inf)
            self.scales = np.where(sizes > 0, sizes, 1.0)
        return np.concatenate(
            [part / scale for part, scale in zip(parts, self.scales, strict=True)]
        )

    def _beyond_steps(self, horizon: Horizon) -> list[Array]:
        """List what else depends on the crowd."""
        population = horizon.population
        flow = horizon.flow
        parts = []
        if not horizon.model.stationary:
            last = horizon.step(horizon.rows).terminal_value(None, SELFISH)
            parts.append(last * self.weights[-len(last) :])
        elif horizon.model.has_exits:
            parts.append(_distribution(flow.mesh, entering_mass(population, flow)))
        if population.entropy.cross_entropy or population.planning:  # those read the whole crowd
            mean, variance = flow.behaviour.laws.comparable(horizon.model.action_space)
            parts += [
                _distribution(flow.mesh, flow.masses),
                mean * self.weights,
                np.sqrt(variance) * self.weights,
            ]
        return parts


def _distribution(mesh: Mesh, masses: Array) -> Array:
    """Return the distribution function along each axis."""
    return np.concatenate([mesh.marginal(masses, axis).cumsum(-1) for axis in range(mesh.dim)], -1)
