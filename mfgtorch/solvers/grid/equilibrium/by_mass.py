"""The derivatives of some functions of a steady crowd by its masses.

Moving a little of the crowd to one cell gives the derivative there. Moments are polynomials of the
state, so a spline through a few cells gives all others.
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline

from mfgtorch.approximation import Mesh
from mfgtorch.arrays import Array, Index
from mfgtorch.solvers.grid.horizon.base import Horizons
from mfgtorch.solvers.grid.steady import SteadyStep

_SHARE = 1e-7  # of the crowd, that is moved
_PROBED = (12, 8)  # cells along each line, for one line and for two
_CHECKS = 4  # changes of all masses, on which the spline is tried
_SPLINE_ERROR = 1e-4
_MOST_SITES = 2**20  # at once


def by_mass(
    step: SteadyStep, functions: Callable[[Horizons], Array], name: str, exact: bool
) -> Array:
    """Differentiate the `functions` by the masses of one population, [·, size], up to a constant.

    If that must be `exact`, and the spline misses it, every cell is probed.
    """
    mesh = step.mdp.populations[name].mesh
    mass = step.masses[name]

    def towards(laws: Array) -> Array:
        """Return the derivatives [·, len(laws)] by moves towards other `laws`."""
        masses = mass + _SHARE * np.vstack([0 * mass, laws - mass])
        count = len(masses)
        values = functions(step.copies(count, masses={name: masses}, bounded_as=step.copies(count)))
        return step.unwrapped(values[1:] - values[0]).T / _SHARE

    def atoms(cells: Index) -> Array:
        return (cells[:, None] == np.arange(mesh.size)).astype(float)

    if mesh.lines:
        probed = _probed(mesh)
        cells = np.ravel_multi_index(np.ix_(*probed), mesh.shape).ravel()
        tried = mass * (1 + np.cos(np.outer(1 + np.arange(_CHECKS), np.arange(mesh.size) ** 1.5)))
        tried /= tried.sum(1, keepdims=True)
        slopes, found = np.split(towards(np.vstack([atoms(cells), tried])), [len(cells)], 1)
        slopes = _splined(mesh, probed, slopes)
        errors = np.abs(slopes @ (tried - mass).T - found).max(1, initial=0)
        if not exact or (errors <= _SPLINE_ERROR * (np.abs(slopes) @ np.abs(mass))).all():
            return slopes

    chunks = np.array_split(np.arange(mesh.size), -(-(mesh.size**2) // _MOST_SITES))
    return np.hstack([towards(atoms(cells)) for cells in chunks if len(cells)])


def _probed(mesh: Mesh) -> list[Index]:
    """List the cells along each axis that are probed first."""
    probed = [np.arange(cells) for cells in mesh.shape]
    for i in mesh.lines:
        places = np.linspace(0, mesh.shape[i] - 1, _PROBED[mesh.rank - 1])
        probed[i] = np.unique(places.round().astype(np.intp))
    return probed


def _splined(mesh: Mesh, probed: list[Index], tables: Array) -> Array:
    """Interpolate `tables` [·, cells] from the `probed` cells to all."""
    box = tables.reshape(len(tables), *map(len, probed))
    for i in mesh.lines:
        centres = mesh.axes[i].centres
        box = CubicSpline(centres[probed[i]], box, 1 + i)(centres)
    return box.reshape(len(tables), mesh.size)
