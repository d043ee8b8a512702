"""Anderson's rule on the policy: a damped, accelerated iteration of best responses.

The unknown is the behaviour π, with any prices. One step follows π forwards, finds the best
response to that flow, and moves π along the residual, which is the response less π. Every crowd
that the game is shown is then the flow of some policy.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from mfgtorch.approximation import Mesh
from mfgtorch.arrays import Array
from mfgtorch.equilibrium import MEMORY, Anderson
from mfgtorch.solvers.grid.equilibrium.rows import Rows
from mfgtorch.solvers.grid.equilibrium.strategy import GridAnswer, Strategy
from mfgtorch.solvers.grid.horizon.base import Horizons
from mfgtorch.solvers.grid.mdp import GridMDP, behaviours_of, masses_of, tabulated
from mfgtorch.solvers.grid.step.base import SearchEffort
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.storage.records import State


class PolicyMixing(Strategy):
    """Each of the `unknowns` holds one population's `Rows`, as a matrix of one row."""

    name = "mixing"
    patience = TUNING.patience
    unknowns: dict[str, nn.Parameter]
    anderson: Anderson
    is_idle: bool  # whether the unknowns are those of agents who stay where they are
    is_alone: bool  # whether the last best responses have read nothing of the crowds

    def begin(self, start: GridAnswer) -> None:
        rows = {name: self._rows(name).of(each) for name, each in start.behaviours.items()}
        self._hold({name: _flat(each) for name, each in rows.items()})
        self.is_idle = start.at_rest
        self.is_alone = False

    def advance(self, last: GridAnswer, effort: SearchEffort) -> GridAnswer:
        mdp = self.mdp
        prices = self.prices
        faced = self._faced(last, prices)
        responses = mdp.best_responses(faced, last.decisions, effort)
        answer = GridAnswer.of(faced, responses, masses_of(faced), prices)
        alone = self._reads_no_crowd(faced)
        if self.market or mdp.stationary or alone:
            answer = GridAnswer.responding(mdp, faced, responses, prices)
        unsettled = max(response.unsettled for response in responses.values())
        if alone:  # the best response is the equilibrium
            self.begin(answer)
            self.is_alone = True
            answer.faced = None
            if effort.tolerance > TUNING.block_change and not effort.stepwise:
                unsettled += effort.tolerance**2  # what a rough Newton step may have left
            self.residuals.append(unsettled)
            return answer

        if self.market:
            excess_under = partial(self._excess_under, answer, effort)
            self.market.set_residual(
                self.anderson, excess_under, mdp.excess(answer.crowds(mdp), answer.next_values)
            )
        for name in self.unknowns:
            self._set_residual(name, answer, faced[name].flow.masses)
        self.is_idle = self.is_alone = False

        self.anderson.param_groups[0]["memory"] = self._memory()
        self.anderson.step()
        if self.market:
            self.market.keep_inside()
        self.residuals.append(max(self.anderson.residual, self.anderson.length) + unsettled)
        return answer

    def move_to(self, mdp: GridMDP, start: GridAnswer) -> None:
        """Take the unknowns along, and with them what Anderson's rule remembers."""
        steps = mdp.first.model.steps
        before = self.mdp
        self.mdp = mdp
        self.residuals = []
        memory = self._memory()
        for name, unknown in self.unknowns.items():
            old, new = (each.populations[name].mesh for each in (before, mdp))

            resampled = partial(_resampled, old.repeated(steps), new.repeated(steps))
            unknown.data = resampled(unknown.data)
            self.anderson.transform(unknown, resampled, memory)
        self.anderson.unlink()

    @property
    def damping(self) -> float:
        return float(self.anderson.param_groups[0]["lr"])

    def save_state(self) -> State:
        unknowns = {name: unknown.data for name, unknown in self.unknowns.items()}
        return {
            "unknowns": unknowns,
            "anderson": self.anderson.state_dict(),
            "is_idle": self.is_idle,
            "is_alone": self.is_alone,
        }

    def load_state(self, state: State) -> None:
        self._hold({name: unknown.clone() for name, unknown in state["unknowns"].items()})
        self.anderson.load_state_dict(state["anderson"])
        self.is_idle = state["is_idle"]
        self.is_alone = state["is_alone"]

    def _hold(self, unknowns: dict[str, Tensor]) -> None:
        self.unknowns = {name: nn.Parameter(each) for name, each in unknowns.items()}
        prices = [self.market.unknown] if self.market else []
        self.anderson = Anderson([*self.unknowns.values(), *prices])

    def _reads_no_crowd(self, faced: Horizons) -> bool:
        """Tell whether the best responses have read nothing of the crowds."""
        population = self.mdp.first
        if self.market or population.planning or population.entropy.cross_entropy:
            return False
        return not any(horizon.flow.readings for horizon in faced.values())

    def _rows(self, name: str) -> Rows:
        return Rows(self.mdp.populations[name])

    def _table(self, name: str) -> Array:
        """View one population's unknown as rows [·, sites]."""
        population = self.mdp.populations[name]
        return (
            self.unknowns[name]
            .detach()
            .numpy()
            .reshape(-1, population.model.steps * population.mesh.size)
        )

    def _faced(self, last: GridAnswer, prices: Tensor | None) -> Horizons:
        """Return the problems in the flow of the unknowns."""
        if self.is_idle or self.is_alone:
            return self.mdp.facing(last.masses, tabulated(last.behaviours), prices)
        behaviours = {
            name: self._rows(name).behaviour(self._table(name).copy(), last.behaviours[name].laws)
            for name in self.unknowns
        }
        return self.mdp.flow(tabulated(behaviours), prices, last.masses)

    def _set_residual(self, name: str, answer: GridAnswer, masses: Array) -> None:
        rows = self._rows(name)
        behaviour = answer.behaviours[name]
        response = rows.of(behaviour)
        table = self._table(name)
        if self.is_idle:  # the first rows say nothing of exploration or noise
            _, deviations, motion = rows.split(table)
            _, found_deviations, found_motion = rows.split(response)
            lines = len(rows.population.mesh.lines)
            deviations[:] = found_deviations
            motion[lines:] = found_motion[lines:]
        residual = response - table
        scales = _flat(rows.scales(behaviour, masses, residual))
        self.anderson.set_residual(
            self.unknowns[name], _flat(residual), lambda changes: changes[0] * scales
        )

    def _excess_under(self, answer: GridAnswer, effort: SearchEffort, prices: Array) -> Array:
        """Return the excess demand of the best response under other `prices`."""
        mdp = self.mdp
        tried = torch.tensor(prices)
        exact = effort._replace(
            tolerance=min(effort.tolerance, TUNING.roughly),
            scan=False,
            stepwise=False,
            verify=False,
        )
        with mdp.on_trial():
            faced = self._faced(answer if not self.is_idle else self._idle(answer), tried)
            responses = mdp.best_responses(faced, answer.decisions, exact)
        other = GridAnswer.responding(mdp, faced, responses, tried)
        return mdp.excess(other.crowds(mdp), other.next_values)

    def _idle(self, answer: GridAnswer) -> GridAnswer:
        assert answer.faced is not None
        return GridAnswer(behaviours_of(answer.faced), masses_of(answer.faced), answer.prices)

    def _memory(self) -> int:
        """Return the iterations that Anderson's rule has room for."""
        populations = self.mdp.populations.values()
        size = sum(
            (2 * p.model.action_dim + p.motion_rows) * p.model.steps * p.mesh.size
            for p in populations
        )
        return min(MEMORY, max(TUNING.most_remembered // (2 * size), TUNING.least_memory))

    def _wait(self) -> int:
        return TUNING.patience if self.residuals[-1] < TUNING.rough else TUNING.long_patience


def _resampled(old: Mesh, new: Mesh, flat: Tensor) -> Tensor:
    """Interpolate `flat` rows from the sites of one mesh to those of another."""
    moved = old.resampled(flat.numpy().reshape(-1, old.size), new)
    return torch.from_numpy(moved).reshape(*flat.shape[:-1], -1)


def _flat(rows: Array) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(rows)).view(1, -1)
