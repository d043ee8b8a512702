"""A game's equilibrium on a grid, as a policy and a flow like any other."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import torch

from mfgtorch.entropy import Entropy
from mfgtorch.grid.equilibrium import DEFAULT_TOLERANCES, Search
from mfgtorch.grid.exploitability import examine
from mfgtorch.grid.side import Side
from mfgtorch.grid.tabulation import policy_of
from mfgtorch.policies import GridPolicy, Layout
from mfgtorch.population import MeanField
from mfgtorch.population.survivors import check_survivors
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


def solutions_of(
    populations: Mapping[str, Dynamics],
    entropy: Entropy,
    layout: Layout,
    settings: Settings,
    planning: bool = False,
    watch: Callable[[Search], None] | None = None,
) -> dict[str, GridSolution]:
    """Solve the game, for each population. `watch` is called after each iteration."""
    tolerance = min(settings.tolerance or DEFAULT_TOLERANCES[layout.state_dim], LOOSEST_TOLERANCE)
    sides = {name: Side(dynamics, entropy, planning) for name, dynamics in populations.items()}
    search = Search(sides, tolerance, *caps(settings, math.inf), watch)
    search.run()
    laws, quiet = (
        {n: side.laws for n, side in sides.items()},
        torch.zeros(layout.steps, 1, 1, 0).double(),
    )
    with torch.no_grad(), np.errstate(all="ignore"):
        flows = search.iteration.flows(laws, settings.particles)
    fields = {
        n: MeanField(tuple(c.plain() for c in flow.crowds), quiet) for n, flow in flows.items()
    }

    def solution(name: str, side: Side) -> GridSolution:
        own = Layout(**layout.populations[name]) if layout.populations else layout
        check_survivors(fields[name].alive, name)
        with np.errstate(all="ignore"):
            policy = policy_of(own, side.mesh, side.laws, flows[name].masses, entropy.total > 0)
        found = examine(side.start, entropy, policy, side.mesh, side.responder, scan=False).finding
        return GridSolution(
            policy,
            MeanField.joint(fields, name),
            found.value if found and found.value is not None else math.nan,
            found.exploitability if found else None,
            search.error,
            _limit(search, settings.bar),
            search.stopped_by,
            search.residuals,
            search.errors,
            search.cells,
            2 * side.mesh.size,
        )

    return {name: solution(name, side) for name, side in sides.items()}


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
