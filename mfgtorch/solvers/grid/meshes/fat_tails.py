"""What a mesh misses of a fat tail, whose few agents can make up much of a mean.

A mesh ends where the mass is faint. Under a power law, leaving out the outermost mass m changes
the best response by A mᵃ. So the changes d₁ and d₂ between three such cuts, whose masses grow
by one factor, leave d₁ / (d₂ / d₁ - 1) beyond the first (Aitken, 1926).
"""

import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mfgtorch.approximation import Mesh
from mfgtorch.arrays import Array
from mfgtorch.population import cell_states
from mfgtorch.solvers.grid.distances import distance_in
from mfgtorch.solvers.grid.equilibrium.strategy import GridAnswer, Strategy
from mfgtorch.solvers.grid.horizon.base import Response
from mfgtorch.solvers.grid.meshes.survey import spilt, tails_of
from mfgtorch.solvers.grid.population import GridPopulation
from mfgtorch.solvers.grid.step.base import SearchEffort
from mfgtorch.solvers.grid.step.walls import touched_walls
from mfgtorch.solvers.grid.tuning import TUNING

_OUTERMOST = 1e-5  # a tail is fat if this mass makes up
_FAT = 0.01  # such a share of the variance
_FAINTEST = 1e-10  # the first crowd's normal numbers reach no further
_CUTS = 2 * 30.0 ** np.arange(3)  # in masses at the mesh's end
_SLOWEST = 0.05  # by which d₂ counts as exceeding d₁, also where the mean is infinite


class FatTail(NamedTuple):
    """One end of a population's `axis`, at which so much `mass` is left."""

    name: str
    axis: int
    is_upper: bool
    mass: float


def fat_tails(name: str, population: GridPopulation, masses: Array) -> list[FatTail]:
    """List the open ends at which a few agents of the `masses` [N + 1, size] are far out."""
    mesh = population.mesh
    space = population.model.state_space
    is_open = np.isinf(touched_walls(space, mesh))
    found = []
    for line, index in enumerate(mesh.lines):
        axis = mesh.axes[index]
        if axis.periodic:
            continue
        marginal = mesh.marginal(masses.mean(0), index)
        tails = tails_of(marginal[None])[:, 0]
        marginal = np.abs(marginal)  # far out, a faint ripple of the step counts as much
        x = np.exp(axis.centres) if index in space.positive else axis.centres
        squares = marginal * (x - marginal @ x / marginal.sum()) ** 2
        for end, inwards in enumerate((squares, squares[::-1])):
            outer = inwards[tails[end] < _OUTERMOST].sum()
            if is_open[end, line] and outer > _FAT * squares.sum():
                mass = max(spilt(population, masses)[end, line], _FAINTEST)
                found.append(FatTail(name, index, bool(end), mass))
    return found


def missed_share(tail: FatTail, strategy: Strategy, answer: GridAnswer) -> float:
    """Estimate the relative change of the best laws and the prices, if the `tail` went on."""
    mdp = strategy.mdp
    mesh = mdp.populations[tail.name].mesh
    market = strategy.market
    effort = SearchEffort(TUNING.roughly, within_cells=False)

    def respond(cut: float) -> tuple[Array, dict[str, Response]]:
        masses = answer.masses[tail.name]
        masses = _without(tail, mesh, masses, cut) if cut else masses
        crowds = replace(answer, masses=answer.masses | {tail.name: masses}).crowds(mdp)
        excess = mdp.excess(crowds, answer.next_values) if market else np.zeros(0)
        with mdp.on_trial():
            return excess, mdp.best_responses(crowds, answer.decisions, effort)

    changes = []
    for (excess, responses), (other_excess, others) in pairwise(
        map(respond, [0, *tail.mass * _CUTS])
    ):
        each = [market.effect_of(excess - other_excess) if market else 0.0]
        for name, population in mdp.populations.items():
            laws = responses[name].decision.laws, others[name].decision.laws
            each.append(distance_in(population, *laws, answer.masses[name]))
        changes.append(max(each))
    last, outer, inner = changes
    return max(last, _left_beyond(outer, inner))


def missed_mean(tail: FatTail, population: GridPopulation, masses: Array) -> float:
    """Estimate the relative change of the crowd's mean along the `tail`, if that went on.

    It is 0 where the mean is infinite, since no longer mesh would hold that.
    """
    mesh = population.mesh
    x = cell_states(population.model.state_space, mesh)[tail.axis]
    means = [(_without(tail, mesh, masses, cut) @ x).sum() for cut in tail.mass * _CUTS]
    size = (np.abs(masses) @ np.abs(x)).sum()
    outer, inner = np.abs(np.diff(means)) / size
    return _left_beyond(outer, inner) if inner > (1 + _SLOWEST) * outer else 0.0


def lengthened(tail: FatTail, mesh: Mesh, masses: Array) -> Mesh:
    """Continue `mesh` to where the `tail` of the `masses` would be faintest."""
    axis = mesh.axes[tail.axis]
    sums = tails_of(mesh.marginal(masses, tail.axis))[int(tail.is_upper)].max(0)
    outer, inner = np.searchsorted(sums, tail.mass * _CUTS[1:])
    cells = (inner - outer + 1) * math.log(tail.mass / _FAINTEST, _CUTS[1] / _CUTS[0])
    if tail.is_upper:
        axis = replace(axis, high=axis.at(np.array(axis.cells + cells)).item())
    else:
        axis = replace(axis, low=axis.at(np.array(-1 - cells)).item())
    return Mesh((*mesh.axes[: tail.axis], axis, *mesh.axes[tail.axis + 1 :]))


def _left_beyond(outer: float, inner: float) -> float:
    """Return what lies beyond the first cut, from the changes d₁ and d₂ between the three."""
    return outer / max(inner / (outer + 1e-300) - 1, _SLOWEST)


def _without(tail: FatTail, mesh: Mesh, masses: Array, cut: float) -> Array:
    """Leave the outermost mass `cut` out of each of the `masses`."""
    sums = tails_of(mesh.marginal(masses, tail.axis))[int(tail.is_upper)]
    own = np.diff(sums, prepend=0)
    kept = ((sums - cut) / (own.clip(0) + 1e-300)).clip(0, 1)
    if tail.is_upper:
        kept = kept[:, ::-1]
    cells = np.indices(mesh.shape)[tail.axis].ravel()
    left = masses * kept[:, cells]
    return np.asarray(left * masses.sum(1, keepdims=True) / (left.sum(1, keepdims=True) + 1e-300))
