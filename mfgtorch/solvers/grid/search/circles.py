"""Confines the search for a density on a circle to one turn about the law's direction.

`bellman.headings` says why that gives exactly Gibbs's law on the circle.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import Array, as_states
from mfgtorch.bellman import OneTurn, best_directions
from mfgtorch.solvers.grid.laws import DensityLaws, mapped
from mfgtorch.solvers.grid.search.problem import Optima, StepProblem
from mfgtorch.solvers.grid.step.integrands import Sites


def within_one_turn(problem: StepProblem, start: Optima) -> tuple[StepProblem, Optima]:
    """Return `problem` with the reward that confines it, and `start` moved to that turn."""
    laws = start.laws
    assert isinstance(laws, DensityLaws)
    space = problem.step.model.action_space
    sites = problem.step.sites

    def q_values(v: Tensor) -> Tensor:
        table = problem.integrands(sites, v[:, 0].permute(2, 0, 1).numpy())
        return torch.from_numpy(problem.q_values(sites, table))[:, None]

    temperatures = torch.as_tensor(problem.temperature, dtype=torch.float64)
    centre = best_directions(
        lambda v: q_values(v) / temperatures, space.periods, 1.0, as_states(laws.mean)
    )
    turn = OneTurn(centre, space.periods, 1.0)

    def confinement(sites: Sites, v: Array, u: Array) -> Array:
        free = torch.from_numpy(np.array(v)).permute(1, 2, 0)[:, None]
        logs = turn.among(torch.from_numpy(sites.index))(centre, free, free)[:, 0].numpy()
        return np.asarray(problem.temperature_at(sites) * logs)

    gap = centre[0].numpy().T - laws.mean
    shift = gap - mapped(space.difference, gap)
    moved = replace(laws, mean=laws.mean + shift, low=laws.low + shift, high=laws.high + shift)
    return problem.plus(confinement), replace(start, laws=moved)
