"""A game's initial law, and that of its entrants, as tables of masses."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from scipy.special import ndtr
from torch import Tensor

from mfgtorch.approximation import Mesh
from mfgtorch.arrays import Array, Index, as_states
from mfgtorch.model import Model, defines
from mfgtorch.model.initial_law import (
    FARTHEST,
    Labels,
    cuts_of,
    exact_shares,
    normal_points,
    shares_of,
)
from mfgtorch.solvers.grid.flow import Flow
from mfgtorch.solvers.grid.step.deposit import deposit

if TYPE_CHECKING:
    from mfgtorch.solvers.grid.population import GridPopulation

_POINTS = 16  # for each cell
_FEWEST = 2**13
_MOST = 2**18
_RARE = 0.01  # a share that the points may miss by more than a thousandth of itself


class WeightedPoints(NamedTuple):
    """Weighted `points` [d, m] of the chart, which stand for a law."""

    points: Array
    weights: Array


def initial_mass(model: Model, mesh: Mesh) -> Array:
    """Tabulate the initial law on `mesh`."""
    if model.state_space.all_finite:
        return _finite_masses(model, model.start)
    return deposit(model.state_space, mesh, *sample_of(model, mesh, model.start))


def entering_mass(population: "GridPopulation", flow: Flow, row: int = 0) -> Array:
    """Tabulate the law of those who replace the agents that leave the crowd in a `row` of `flow`.

    It is kept if it reads nothing of that crowd, or only its step.
    """
    model = population.model
    if not defines(model.game, "entrants"):
        return population.start
    in_step = "entrants", flow.step_of(row)
    for key in ("entrants", in_step):
        if key in population.kept:
            return cast(Array, population.kept[key])
    before = flow.readings.total()
    crowd = flow.crowd(row)

    def draw(z: Tensor) -> Tensor:
        return model.entrants(z, crowd)

    if model.state_space.all_finite:
        mass = _finite_masses(model, draw)
    else:
        mass = deposit(model.state_space, population.mesh, *sample_of(model, population.mesh, draw))
    if flow.readings.total() == before:
        population.kept[in_step if "step" in vars(crowd) else "entrants"] = mass
    return mass


def sample_of(model: Model, mesh: Mesh, draw: Callable[[Tensor], Tensor]) -> WeightedPoints:
    """Return enough points for `mesh` of the law that `draw` makes of normal noise."""
    count = min(max(_POINTS * mesh.size, _FEWEST * model.initial_dim**2), _MOST)
    z, weights = normal_points(model.initial_dim, count if model.initial_dim <= 2 else _MOST)

    def charted(z: Array) -> Array:
        with model.calls.strictly():
            return model.state_space.chart(draw(as_states(z)[None]))[0, 0].detach().numpy().T

    y = charted(z)
    if (table := _as_table(charted, z, y)) is not None:
        return WeightedPoints(*table)
    if mesh.layers > 1:
        weights = _rescaled(
            weights, mesh.layer_of(y), mesh.layers, lambda z: mesh.layer_of(charted(z)), len(z)
        )
    return WeightedPoints(y, weights)


def _rescaled(weights: Array, layer: Index, layers: int, labels: Labels, dim: int) -> Array:
    """Give the points in each `layer` of the mesh their exact share, if some layer is rare."""
    sampled = np.bincount(layer, weights, layers)
    if sampled[sampled > 0].min() > _RARE or (exact := exact_shares(labels, dim, layers)) is None:
        return weights
    return np.asarray(weights * exact[layer] / sampled[layer])


def _as_table(draw: Callable[[Array], Array], z: Array, y: Array) -> tuple[Array, Array] | None:
    """Return the states and their exact shares, if the first noise alone picks them from a table.

    A transition starts from such a table, and a small shock would drown in the lattice's error.
    """

    def marks(states: Array) -> Array:
        return np.pi ** np.arange(len(states)) @ states

    def on_axis(first: Array) -> Array:
        return draw(np.pad(first[:1], ((0, len(z) - 1), (0, 0))))

    if 2 * len(np.unique(marks(y))) > y.shape[1] or (on_axis(z) != y).any():
        return None
    if (cuts := cuts_of(lambda first: marks(on_axis(first)), z[:1, :1], 0)) is None:
        return None
    edges = np.r_[-FARTHEST, cuts, FARTHEST]
    return on_axis((edges[None, 1:] + edges[:-1]) / 2), np.diff(ndtr(edges))


def _finite_masses(model: Model, draw: Callable[[Tensor], Tensor]) -> Array:
    """Return the share of each state in the law of `draw`, where all are finite."""

    def states(z: Array) -> Index:
        with model.calls.strictly():
            return model.state_space.mode_of(draw(as_states(z)[None]))[0, 0].numpy()

    return shares_of(states, model.initial_dim, model.state_space.modes.size)
