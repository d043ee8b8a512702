"""A summary of whole crowds, for a game that reads more of them than their moments.

A crowd is its masses and its behaviour. Their responses to a shock keep close to a few directions,
which the responses themselves reveal by their singular vectors.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from mfgtorch.arrays import Array
from mfgtorch.solvers.grid.equilibrium.fake_news import FakeNews, News
from mfgtorch.solvers.grid.equilibrium.rows import Rows
from mfgtorch.solvers.grid.flow import Behaviour
from mfgtorch.solvers.grid.horizon.base import Horizons
from mfgtorch.solvers.grid.steady import SteadyStep

_FAINT = 1e-4  # of the largest mass; a change of a smaller one counts as a change of that
_ROUNDING = 1e-6  # of the largest response; a direction with less is none


@dataclass(frozen=True)
class CrowdBasis:
    """Orthonormal `directions` [width, entries], in which crowds differ from the `steady` one.

    The entries are each population's masses and then its `Rows`, all times the `scales`. So the
    length of a change is about its relative size.
    """

    steady: Array
    scales: Array
    masses: dict[str, slice]
    behaviours: dict[str, slice]
    directions: Array

    @staticmethod
    def empty(step: SteadyStep, with_behaviour: bool) -> "CrowdBasis":
        """Return the basis without directions. The game may read no more than the masses."""
        scales = []
        for name, population in step.mdp.populations.items():
            mass = np.abs(step.masses[name])
            rows = Rows(population)
            behaviour = step.decisions[name].behaviour
            own = rows.scales(behaviour, np.stack([mass, mass]), rows.of(behaviour))
            scales += [1 / np.sqrt(mass + _FAINT * mass.max()), with_behaviour * own.ravel()]
        edges = np.cumsum([0, *map(len, scales)]).tolist()
        parts = [slice(*pair) for pair in pairwise(edges)]
        masses = dict(zip(step.masses, parts[::2], strict=True))
        behaviours = dict(zip(step.masses, parts[1::2], strict=True))
        steady = _entries(step.copies(1))[0]
        nothing = np.zeros((0, len(steady)))
        return CrowdBasis(steady, np.concatenate(scales), masses, behaviours, nothing)

    @property
    def width(self) -> int:
        return len(self.directions)

    def of(self, horizons: Horizons) -> Array:
        """Return the coordinates [R, width] of the crowds of `horizons`."""
        return np.asarray((self.scales * (_entries(horizons) - self.steady)) @ self.directions.T)

    def faced(self, step: SteadyStep, changes: Array, prices: Array) -> Horizons:
        """Return copies of `step` whose crowds have the coordinates `changes`."""
        scales = np.where(self.scales > 0, self.scales, np.inf)
        entries = self.steady + changes @ self.directions / scales
        count = len(entries)
        behaviours = {}
        for name, population in step.mdp.populations.items():
            shapes = Behaviour.joined([step.decisions[name].behaviour] * count).laws
            rows = entries[:, self.behaviours[name]].reshape(count, -1, population.mesh.size)
            behaviours[name] = Rows(population).behaviour(np.hstack(list(rows)), shapes)
        masses = {name: entries[:, own] for name, own in self.masses.items()}
        return step.copies(count, behaviours, masses, prices)

    def by_mass(self, step: SteadyStep, name: str, exact: bool) -> Array:
        """Return the coordinates' derivatives [width, size] by one population's masses."""
        return (self.scales * self.directions)[:, self.masses[name]]

    def response(self, algorithm: FakeNews, news: News, inputs: Array) -> Array:
        """Return the scaled entries' changes [N, entries] along a path of `inputs` [N, ·].

        In each step agents respond to the news of that step and of all later ones.
        """
        effects, weights, _ = news
        steps = len(inputs)
        heard = np.stack([np.tensordot(inputs[t:], weights[: steps - t]) for t in range(steps)])
        changes = np.zeros((steps, len(self.steady)))
        for name, chain in algorithm.chains.items():
            changes[:, self.masses[name]] = chain.accumulated(heard @ effects.masses[name])
            changes[:, self.behaviours[name]] = heard @ effects.behaviours[name]
        return self.scales * changes

    def extended(self, responses: Array, count: int) -> "CrowdBasis":
        """Add up to `count` directions, which hold most of what it misses of the `responses`."""
        missed = responses - responses @ self.directions.T @ self.directions
        _, sizes, directions = np.linalg.svd(missed, full_matrices=False)
        count = min(count, int((sizes > _ROUNDING * np.linalg.norm(responses)).sum()))
        return replace(self, directions=np.vstack([self.directions, directions[:count]]))


def _entries(horizons: Horizons) -> Array:
    """Return the entries of the crowds in each row."""
    tables = []
    for horizon in horizons.values():
        tables += [horizon.flow.masses, Rows(horizon.population).by_step(horizon.flow.behaviour)]
    return np.hstack(tables)
