"""The errors for states that agents reach, and at which the game gives them no best response."""

import numpy as np

from mfgtorch.arrays import Array, as_states
from mfgtorch.errors import DivergenceError, RunawayError
from mfgtorch.model import blame
from mfgtorch.solvers.grid.flow import Flow
from mfgtorch.solvers.grid.laws import SiteLaws, allowed_at
from mfgtorch.spaces import Gaussian


def fault_at(
    flow: Flow, row: int, cell: int | None, laws: SiteLaws | None, unbounded: bool
) -> DivergenceError:
    """Build the error for a `cell` without a best response, or for all cells of a `row`.

    If one of the game's functions is to blame, near any `laws` of the flow's sites, that is raised.
    """
    cells = np.arange(flow.mesh.size) if cell is None else np.array([cell])
    x = flow.law.states[:, cells]
    where = "every state"
    if len(cells) == 1:
        where = f"the state [{', '.join(f'{value:.4g}' for value in x[:, 0])}], which agents reach"
    step = flow.step_of(row)
    if unbounded:
        return RunawayError.at(f"in step {step}, at {where},")

    mean = np.zeros((flow.model.action_dim, len(cells)))
    variance = mean + 1
    if laws is not None:
        sites = row * flow.mesh.size + cells
        mean, variance = laws.among(sites).free(allowed_at(flow.space, sites))
    blame(flow.model, as_states(x), Gaussian(as_states(mean), as_states(variance)), flow.crowd(row))
    return DivergenceError(f"in step {step} the game is not finite at {where}")


def check_terminal(flow: Flow, lost: Array, most: float) -> None:
    """Refuse a terminal reward that is undefined for more than `most` of the mass, `lost`."""
    if lost.sum() > most:
        worst = as_states(flow.law.states[:, [np.argmax(lost)]])
        with flow.model.calls.strictly():
            flow.model.calls.terminal_reward(worst, flow.crowd(len(flow.steps)))
        raise DivergenceError("terminal_reward is not finite at the states that agents reach")
