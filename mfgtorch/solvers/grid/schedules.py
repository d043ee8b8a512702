"""Sums up the laws on a mesh by the paper's gain, offset and variance for each step."""

import torch

from mfgtorch.arrays import Array
from mfgtorch.policies import Schedule, schedule_on_mesh
from mfgtorch.population import MeshLaw
from mfgtorch.solvers.grid.laws import SiteLaws
from mfgtorch.solvers.grid.population import GridPopulation


def schedule_of(population: GridPopulation, laws: SiteLaws, masses: Array) -> Schedule:
    """Fit a line to each step's mean action, and average its variance, under the `masses`."""
    model = population.model
    crowds = MeshLaw.of(model.state_space, population.mesh, masses[:-1])
    mean = torch.from_numpy(laws.action.T)
    variance = torch.from_numpy(laws.spread.T)
    return schedule_on_mesh(crowds, model.action_space, mean, variance)
