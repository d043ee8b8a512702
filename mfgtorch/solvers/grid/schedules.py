"""Sums up the laws on a mesh by the paper's gain, offset and variance for each step."""

import numpy as np
import torch

from mfgtorch.arrays import Array
from mfgtorch.policies import Schedule, fitted_schedule
from mfgtorch.population import MeshLaw
from mfgtorch.solvers.grid.laws import SiteLaws
from mfgtorch.solvers.grid.population import GridPopulation


def schedule_of(population: GridPopulation, laws: SiteLaws, masses: Array) -> Schedule:
    """Fit a line to each step's mean action, and average its variance, under the `masses`."""
    space = population.model.state_space
    law = MeshLaw.of(space, population.mesh, masses[:-1])
    gaps = space.difference(law.moments[0] - torch.from_numpy(law.states.T))
    mean, variance = (
        torch.from_numpy(part.T).unflatten(0, law.mass.shape) for part in (laws.action, laws.spread)
    )
    weights = torch.from_numpy(law.mass.clip(0))
    if (actions := population.model.action_space).periods:  # cut each circle opposite to the mean
        usual = actions.moments(mean.movedim(1, 0), weights.T[..., None])[0][:, None]
        mean = usual + actions.difference(mean - usual)
    return fitted_schedule(
        gaps, mean, variance, weights, torch.from_numpy(np.abs(law.states).max(1))
    )
