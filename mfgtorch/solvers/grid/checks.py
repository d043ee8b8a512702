"""Tells cells that no agent reaches, where anything goes, from faults of the game."""

from collections.abc import Sequence

import numpy as np

from mfgtorch.arrays import Array, Index, Mask, as_states, like
from mfgtorch.errors import DivergenceError, RunawayError
from mfgtorch.model import Model, blame
from mfgtorch.solvers.grid.crowd import GridCrowd
from mfgtorch.solvers.grid.flow import Flow
from mfgtorch.solvers.grid.laws import CellLaws, as_tensors
from mfgtorch.solvers.grid.problem import terminal_rewards
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.spaces import Gaussian


def check_reached(flow: Flow, laws: Sequence[CellLaws], faults: Mask, masses: Array) -> None:
    """Refuse `masses` that reach cells without a best response, which `faults` marks by step."""
    for crowd, law, marks, mass in zip(flow.crowds, laws, faults, masses, strict=False):
        for cells, unbounded in zip(marks, (True, False), strict=True):
            if mass[cells].sum() > TUNING.stray:
                worst = int(np.argmax(mass * cells))
                raise fault_at(flow.model, crowd, law, slice(worst, worst + 1), unbounded)
    if flow.model.stationary:
        return
    known = np.isfinite(terminal_rewards(flow.model, flow.crowds[-1], flow.mesh.points))
    most = TUNING.stray * min(masses[-1].sum(), 1)
    check_terminal(flow.model, flow.crowds[-1], masses[-1] * ~known, most)


def check_uncut(flow: Flow, laws: Sequence[CellLaws]) -> None:
    """Refuse laws that a NaN cuts off. The search takes it for an action that is forbidden."""
    model = flow.model
    if model.action_space.choices:
        return _check_choices(flow)
    for t, crowd, every in zip(model.times, flow.crowds, laws, strict=False):
        cells = crowd.mass > 1e-2 * crowd.mass.max()
        law, x = every.among(cells), as_states(crowd.states[:, cells])
        for axis in np.concatenate([np.eye(model.action_dim), -np.eye(model.action_dim)]):
            v = law.mean + TUNING.uncut * axis[:, None] * np.sqrt(law.variance)
            u = model.actions_at(x, crowd).action(as_states(v.clip(law.low, law.high)))
            if any(like(x, part).isnan().any() for part in model.calls.pure(t, x, u, crowd)):
                with model.calls.strictly():
                    model.calls.pure(t, x, u, crowd)


def _check_choices(flow: Flow) -> None:
    """Refuse a finite action for which the game is NaN or +∞. Only -∞ says that it is barred."""
    model = flow.model
    for crowd in flow.crowds[: model.steps]:
        x = as_states(crowd.states[:, _reached(crowd.mass)])
        blame(model, x, Gaussian(x, x), crowd)


def check_events(flow: Flow, laws: Sequence[CellLaws]) -> None:
    """Refuse rates and jumps that cannot be, at the cells that agents reach under their `laws`."""
    model = flow.model
    for t, crowd, law in zip(model.times if model.events else (), flow.crowds, laws, strict=False):
        cells = _reached(crowd.mass)
        u, weights = as_tensors(law.nodes(crowd.action_space(), cells))
        model.events.check(t, as_states(crowd.states[:, cells]), u, weights[..., None], crowd)


def _reached(mass: Array) -> Index:
    """List the cells, apart from the emptiest ones, which together hold no more than may stray."""
    order = np.argsort(mass)
    return np.sort(order[np.maximum(mass[order], 0).cumsum() > TUNING.stray])


def check_terminal(model: Model, crowd: GridCrowd, lost: Array, most: float) -> None:
    """Refuse a terminal reward that is undefined for more than `most` of the mass, `lost`."""
    if lost.sum() > most:
        with model.calls.strictly():
            terminal_rewards(model, crowd, crowd.mesh.points[:, [np.argmax(lost)]])
        raise DivergenceError("terminal_reward is not finite at the states that agents reach")


def fault_at(
    model: Model, crowd: GridCrowd, laws: CellLaws, cells: slice, unbounded: bool
) -> DivergenceError:
    """Build the error for `cells` without a best response, or raise one that names a function."""
    x, where = crowd.states[:, cells], "every state"
    if x.shape[1] == 1:
        where = f"the state [{', '.join(f'{value:.4g}' for value in x[:, 0])}], which agents reach"
    if unbounded:
        return RunawayError.at(f"in step {crowd.step}, at {where},")
    law = Gaussian(as_states(laws.mean[:, cells]), as_states(laws.variance[:, cells]))
    blame(model, as_states(x), law, crowd)
    return DivergenceError(f"in step {crowd.step} the game is not finite at {where}")
