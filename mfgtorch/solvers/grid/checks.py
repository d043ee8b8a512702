"""Tells cells that no agent reaches, where anything goes, from faults of the game."""

import numpy as np
import torch

from mfgtorch.arrays import Array, Index, as_states, like
from mfgtorch.errors import NoEquilibriumError
from mfgtorch.model import blame
from mfgtorch.solvers.grid.faults import check_terminal, fault_at
from mfgtorch.solvers.grid.horizon.base import Horizon
from mfgtorch.solvers.grid.jumps import widened
from mfgtorch.solvers.grid.laws import DensityLaws, SiteLaws, allowed_at, mapped
from mfgtorch.solvers.grid.step.backup import terminal_rewards
from mfgtorch.solvers.grid.step.base import UNBOUNDED, UNDEFINED, Decision
from mfgtorch.solvers.grid.step.integrands import Batch
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.spaces import Gaussian, text_of


def check_answer(horizon: Horizon, decision: Decision | None) -> None:
    """Name any fault of the game that the crowds of `horizon` meet, under any `decision`."""
    if decision:
        if horizon.model.stationary:
            _check_undrained(horizon, decision)
        check_reached(horizon, decision, horizon.flow.masses)
        check_uncut(horizon, decision.laws)
    if horizon.model.action_space.choices:
        check_choices(horizon)
    _check_events(horizon, decision.laws if decision else horizon.flow.behaviour.laws)


def check_reached(horizon: Horizon, decision: Decision, masses: Array) -> None:
    """Refuse `masses` that reach cells without a best response."""
    flow = horizon.flow
    faults = decision.faults.reshape(len(flow.steps), -1)
    for row in np.flatnonzero(faults.any(1)).tolist():
        for kind in (UNBOUNDED, UNDEFINED):
            reached = masses[row] * (faults[row] == kind)
            if reached.sum() > TUNING.stray:
                raise fault_at(flow, row, int(reached.argmax()), decision.laws, kind == UNBOUNDED)
    if not horizon.model.stationary:
        rewards = terminal_rewards(horizon.model, flow.crowd(len(flow.steps)), flow.mesh.points)
        most = 0.0 if horizon.model.is_tabular else TUNING.stray * min(masses[-1].sum(), 1)
        check_terminal(flow, masses[-1] * ~np.isfinite(rewards), most)


def check_uncut(horizon: Horizon, laws: SiteLaws) -> None:
    """Refuse densities that a NaN cuts off. The search takes it for an action that is forbidden."""
    if not (isinstance(laws, DensityLaws) and horizon.population.resolution.windows):
        return
    flow = horizon.flow
    model = horizon.model
    masses = flow.law.mass[horizon.rows]
    sites = np.flatnonzero(masses > 1e-2 * masses.max(1, keepdims=True))
    laws = laws.among(sites)
    axes = np.concatenate([np.eye(model.action_dim), -np.eye(model.action_dim)], 1)[..., None]
    v = laws.mean[:, None] + TUNING.uncut * axes * np.sqrt(laws.variance)[:, None]
    u = mapped(allowed_at(flow.space, sites).action, v.clip(laws.low[:, None], laws.high[:, None]))

    undefined = np.isinf(Batch(flow, horizon.rows, sites).integrands(u, False).reward).any(0)
    rows, cells = np.divmod(sites, flow.mesh.size)
    for row in np.unique(rows[undefined]).tolist():
        own = undefined & (rows == row)
        x = flow.states[:, cells[own]]
        for actions in u[..., own].swapaxes(0, 1):
            call = flow.times[row], x, as_states(actions), flow.crowd(row)
            if any(like(x, part).isnan().any() for part in model.calls.pure(*call)):
                with model.calls.strictly():
                    model.calls.pure(*call)


def check_choices(horizon: Horizon) -> None:
    """Refuse a finite action for which the game is NaN or +∞. Only -∞ says that it is barred."""
    flow = horizon.flow
    doubtful = ~horizon.allowed().all(0).reshape(len(flow.steps), -1)
    for row in np.flatnonzero(doubtful.any(1)).tolist():
        if len(cells := np.intersect1d(_reached(horizon, row), np.flatnonzero(doubtful[row]))):
            x = flow.states[:, cells]
            blame(horizon.model, x, Gaussian(x, x), flow.crowd(row))


def _check_events(horizon: Horizon, laws: SiteLaws) -> None:
    """Refuse rates and jumps that cannot be, at the cells that agents reach under their `laws`."""
    model = horizon.model
    flow = horizon.flow
    if not model.events:
        return
    reached = [_reached(horizon, row) for row in range(len(flow.steps))]
    if "events" in horizon.population.kept:  # they are the same in all steps, under any action
        reached = [np.unique(np.concatenate(reached))]
    for row, cells in enumerate(reached):
        if not len(cells):
            continue
        sites = row * flow.mesh.size + cells
        u, weights = laws.among(sites).nodes(allowed_at(flow.space, sites)).as_tensors()
        call = flow.times[row], flow.states[:, cells]
        if not horizon.model.is_tabular:
            model.events.check(*call, u, weights[..., None], flow.crowd(row))
            continue
        allowed = torch.from_numpy(horizon.step(horizon.rows).allowed()[:, sites]).to(u)
        for action, counted in zip(u.split(1), allowed[:, None, :, None].split(1), strict=True):
            model.events.check(*call, action, counted, flow.crowd(row))


def _check_undrained(horizon: Horizon, decision: Decision) -> None:
    """End a run whose crowd closes in on a wall at which the game is not finite."""
    mesh = horizon.mesh
    walls = horizon.model.state_space.walls
    if walls is None:
        return
    mass = horizon.flow.masses[0]
    on_wall = (mesh.points == np.array(walls)[..., None]).any((0, 1))
    undefined = (decision.faults == UNDEFINED) & on_wall
    if mass[widened(mesh, undefined, TUNING.edge)].sum() > TUNING.escaped:
        cell = int(np.argmax(np.abs(mass) * undefined + undefined))
        raise NoEquilibriumError.drained(horizon.model.name, text_of(horizon.flow.states[0, cell]))


def _reached(horizon: Horizon, row: int) -> Index:
    """List a row's cells, apart from the emptiest, which together hold no more than may stray."""
    mass = horizon.flow.law.mass[row]
    if horizon.model.is_tabular:
        return np.flatnonzero(mass > 0)
    order = np.argsort(mass)
    return np.sort(order[np.maximum(mass[order], 0).cumsum() > TUNING.stray])
