"""A game's equilibrium on a grid, as a policy and a flow like any other."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from mfgtorch.entropy import Entropy
from mfgtorch.grid.conduct import crowds_of, flow
from mfgtorch.grid.equilibrium import DEFAULT_TOLERANCES, Search
from mfgtorch.grid.exploitability import examine
from mfgtorch.grid.tabulation import policy_of
from mfgtorch.policies import GridPolicy, Layout
from mfgtorch.population import MeanField
from mfgtorch.simulation.dynamics import Dynamics
from mfgtorch.training.learner import Limit
from mfgtorch.training.settings import LOOSEST_TOLERANCE, Settings
from mfgtorch.training.stopping import caps


@dataclass(frozen=True)
class GridSolution:
    """`value` and `exploitability` are those of `policy`, on the grid that it was found on."""

    policy: GridPolicy
    field: MeanField
    value: float
    exploitability: float | None
    error: float | None
    limit: Limit | None  # None if it has converged
    stopped_by: str
    residuals: list[float]
    errors: list[float]  # the estimate after each iteration, or NaN
    cells: int  # summed over the best responses
    examined: int  # the same for the final check


def solution_of(
    dynamics: Dynamics,
    entropy: Entropy,
    layout: Layout,
    settings: Settings,
    watch: Callable[[Search], None] | None = None,
) -> GridSolution:
    """Solve the game. `watch` is called after each iteration."""
    tolerance = min(settings.tolerance or DEFAULT_TOLERANCES[layout.state_dim], LOOSEST_TOLERANCE)
    search = Search(dynamics, entropy, tolerance, *caps(settings, math.inf), watch)
    search.run()
    iteration = search.iteration
    mesh, laws = iteration.mesh, iteration.laws
    with np.errstate(all="ignore"):
        masses = flow(mesh, iteration.first, laws, dynamics.delta)
        policy = policy_of(layout, mesh, laws, masses, entropy.total > 0)
    crowds = tuple(crowd.plain() for crowd in crowds_of(mesh, masses, laws, settings.particles))
    found = examine(iteration.start, entropy, policy, mesh, iteration.responder, scan=False).finding
    return GridSolution(
        policy,
        MeanField(crowds, torch.zeros(layout.steps, 1, 1, 0, dtype=torch.float64)),
        found.value if found and found.value is not None else math.nan,
        found.exploitability if found else None,
        search.error,
        _limit(search, settings.bar),
        search.stopped_by,
        search.residuals,
        search.errors,
        search.cells,
        2 * mesh.size,
    )


def _limit(search: Search, bar: float) -> Limit | None:
    if search.error is not None and search.error <= bar:
        return None
    if search.restless:
        return Limit("population", "raise lambda_se, or weaken the game's interaction")
    if search.stopped_by == "capacity":
        return Limit(
            "policy_class", "no finer grid is allowed, so raise tolerance or use the learner"
        )
    return Limit("budget", f"raise {search.stopped_by}")
