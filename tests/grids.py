"""Builders for the tests of the grid's parts."""

import numpy as np

import mfgtorch as mfg
from mfgtorch.approximation import Footprint, adjoint_along, smoothing_map
from mfgtorch.model import Model, probe_supports
from mfgtorch.solvers.grid.flow import Behaviour
from mfgtorch.solvers.grid.laws import PointLaws
from mfgtorch.solvers.grid.mdp import GridMDP, tabulated
from mfgtorch.solvers.grid.meshes.ranges import finite_mesh
from mfgtorch.solvers.grid.population import GridPopulation, Resolution


def mdp_of(game, mesh=None, entropy=None):
    """The game on `mesh`, or on its own states if all are finite."""
    model = Model(game)
    entropy = entropy or mfg.NoEntropy()
    if mesh is None:
        probe_supports({"": model})
        mesh = finite_mesh(model)
    resolution = Resolution.first(model, entropy)
    population = GridPopulation(model, entropy, mesh, resolution, repeats=model.stationary)
    return GridMDP({"": population})


def acting(mdp, actions, mass):
    """The horizon of agents who stay at `mass`, and take the `actions` [k, size] in each step."""
    steps = mdp.first.model.steps
    laws = PointLaws.of(np.tile(actions, steps), np.ones((len(actions), 1)))
    masses = {"": np.tile(mass, (steps + 1, 1))}
    return mdp.facing(masses, tabulated({"": Behaviour(laws)}), None)[""]


def push_mass(mesh, mass, x, variance):
    """The masses on a mesh of lines, after `mass` has stepped to N(`x`, `variance`)."""
    footprint = Footprint(mesh, x, variance, np.zeros(len(mass), np.intp))
    index, shares = footprint.entries(np.ones((1, len(mass))))
    touched = np.bincount(index.ravel(), (shares * mass).ravel(), footprint.layer_size)
    pairs = zip(mesh.axes, footprint.rungs, strict=True)
    kernels = [smoothing_map(axis, rungs, "limited") for axis, rungs in pairs]
    return adjoint_along(kernels, touched.reshape(-1, *footprint.shape)).ravel()
