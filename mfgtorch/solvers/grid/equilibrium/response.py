"""Anderson's rule for a transition in which agents read more of the crowd than its aggregates."""

import numpy as np

from mfgtorch.arrays import Array
from mfgtorch.solvers.grid.equilibrium.mixing import PolicyMixing
from mfgtorch.solvers.grid.equilibrium.strategy import GridAnswer
from mfgtorch.solvers.grid.mdp import GridMDP
from mfgtorch.solvers.grid.step.base import SearchEffort
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.storage.records import State
from mfgtorch.storage.solver_states import as_numpy


class ResponseMixing(PolicyMixing):
    """It keeps the meshes of the steady state, whose `Rows` are `steady`.

    A residual counts against the policy's distance from those. The meshes are taken to miss that
    response by as much as they miss the steady policy.
    """

    name = "response"
    steady: dict[str, Array]
    _mesh_error: float | None = None

    def begin(self, start: GridAnswer) -> None:
        super().begin(start)
        if step := start.steady:
            self.steady = {
                name: self._rows(name).of(each.behaviour) for name, each in step.decisions.items()
            }
            self._mesh_error = step.mesh_error()

    def advance(self, last: GridAnswer, effort: SearchEffort) -> GridAnswer:
        answer = super().advance(
            last, effort._replace(tolerance=min(effort.tolerance, TUNING.roughly))
        )
        if self._mesh_error is not None:
            self.residuals[-1] /= max(
                TUNING.least_response, *(self._response(answer, name) for name in self.steady)
            )
            if self.market:
                self.market.coarser = self.market.prices
        return answer

    def move_to(self, mdp: GridMDP, start: GridAnswer) -> None:
        if mdp is not self.mdp:
            self._mesh_error = None
        super().move_to(mdp, start)

    @property
    def mesh_error(self) -> float | None:
        return self._mesh_error

    def save_state(self) -> State:
        return super().save_state() | {"steady": self.steady, "mesh_error": self._mesh_error}

    def load_state(self, state: State) -> None:
        super().load_state(state)
        self.steady = as_numpy(state["steady"])
        self._mesh_error = state["mesh_error"]

    def _response(self, answer: GridAnswer, name: str) -> float:
        rows = self._rows(name)
        behaviour = answer.behaviours[name]
        change = rows.of(behaviour) - np.tile(self.steady[name], self.mdp.first.model.steps)
        return float(np.linalg.norm(rows.scales(behaviour, answer.masses[name], change) * change))
