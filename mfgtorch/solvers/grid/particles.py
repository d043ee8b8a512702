"""A flow as plain crowds of particles, which is how a result holds it and a checkpoint saves it."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import Array, as_states
from mfgtorch.population import Crowd, DeferredCrowd, MeanField, MeshLaw
from mfgtorch.randomness import even_normal
from mfgtorch.solvers.grid.laws import SiteLaws, allowed_at
from mfgtorch.spaces import ActionSpace, Categorical, Gaussian, LocalActions

if TYPE_CHECKING:
    from mfgtorch.solvers.grid.flow import Flow

_MOMENTS = ("mean", "variance", "alive", "action_mean", "action_variance")
_OF_SURPRISE = ("precision", "pull", "base")


def field_of(flows: Mapping[str, "Flow"]) -> MeanField:
    """Return the crowds of all populations. Their particles are placed once they are read."""
    lone = {
        name: MeanField.without_common_noise(plain_crowds(flow)) for name, flow in flows.items()
    }
    return MeanField.joint(lone)


def plain_crowds(flow: "Flow") -> list[Crowd]:
    """Return the crowd of each row, which calls the game no more."""
    rows = range(len(flow.masses))
    if flow.model.is_tabular:
        return [flow.lone_crowd(row) for row in rows]
    flow.space  # noqa: B018  # the bounds are read now, since the game may change later
    space = flow.model.state_space
    names = _MOMENTS if flow.prices is None else (*_MOMENTS, "price")
    tables = {name: flow.member(name).clone().split(1) for name in names}
    shared = {
        "period": space.periods,
        "counts": space.counts,
        "walls": space.confining(),
        **dict.fromkeys(("shares", "price", "laws", "circles")),
    }
    crowds = []
    for row in rows:
        known = shared | {name: table[row] for name, table in tables.items()}
        known |= {"step": flow.step_of(row), "table": MeshLaw(space, flow.mesh, flow.law.mass[row])}
        crowds.append(DeferredCrowd.knowing(known, partial(_with_particles, flow, row, known)))
    return crowds


def _with_particles(flow: "Flow", row: int, known: dict[str, Any]) -> Crowd:
    known = known | {"particles": known["table"].particles(flow.count)}
    return DeferredCrowd.knowing(known, partial(_with_actions, flow, row, known))


@torch.no_grad()
@np.errstate(all="ignore")
def _with_actions(flow: "Flow", row: int, known: dict[str, Any]) -> Crowd:
    surprise: dict[str, Any] = {
        name: flow.member(name)[row : row + 1].clone() for name in _OF_SURPRISE
    }
    return Crowd(**known, **surprise, **actions_of(flow, row, known["particles"]))


def actions_of(flow: "Flow", row: int, particles: Tensor) -> dict[str, Any]:
    """Return the `actions`, `draws` and `choices` of a row's `particles`, as `Crowd` has them."""
    acting = flow.acting(row)
    sites = flow.sites(slice(acting, acting + 1))
    laws = flow.behaviour.laws.among(sites)
    space = allowed_at(flow.space, sites)
    points = flow.law.charted(particles)

    def at_particles(tables: Array) -> Tensor:
        return as_states(flow.mesh.at(tables, points))

    mean, variance = map(at_particles, laws.comparable(space))
    if space.choices:
        choices = Categorical.from_probs(mean, space.choices)
        return {"actions": choices.mean, "draws": None, "choices": choices}

    actions = space.wrap(space.unembedded(Gaussian(mean, variance)).mean)
    deviations = _deviations(laws, space, flow.mesh.cell_of(points))
    if isinstance(space, LocalActions):
        ends = (at_particles(end.numpy().T) for end in (space.low, space.high))
        low, high = ends
        space = LocalActions(space.box, low.nan_to_num(-np.inf), high.nan_to_num(np.inf))
    draws = torch.cat([space.clamp(actions + each) for each in deviations], -1)
    return {"actions": actions, "draws": draws, "choices": None}


def _deviations(laws: SiteLaws, space: ActionSpace, cells: Any) -> list[Tensor]:
    """Draw two opposite deviations [1, m, k] from the mean action in each of the `cells`."""
    actions, weights = laws.nodes(space)
    gaps = actions - laws.action[:, None]
    # All cells' distribution functions, end to end.
    below = (weights.cumsum(0).clip(0, 1) + np.arange(weights.shape[1])).T.ravel()
    level = torch.special.ndtr(even_normal(len(cells), 1)).numpy()[:, 0]
    deviations = []
    for side in (level, 1 - level):
        node = np.searchsorted(below, cells + side) - cells * len(weights)
        deviations.append(
            space.difference(as_states(gaps[:, node.clip(0, len(weights) - 1), cells]))
        )
    return deviations
