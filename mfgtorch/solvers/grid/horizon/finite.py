"""A horizon of N steps: the Bellman equation backwards, and the Fokker-Planck equation forwards."""

from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from mfgtorch.arrays import Array
from mfgtorch.errors import DivergenceError
from mfgtorch.solvers.grid.horizon.base import Horizon, Response
from mfgtorch.solvers.grid.horizon.policy_iteration import iterate_policy
from mfgtorch.solvers.grid.search.choices import soft_maximum
from mfgtorch.solvers.grid.step.base import Decision, Kernel, SearchEffort
from mfgtorch.solvers.grid.tuning import TUNING


class _BlockValues:
    """The values [steps + 1, size] of a block, of which those after its last step are known."""

    is_damped = False

    def __init__(self, values: Array, discount: float) -> None:
        self.values = values
        self.discount = discount

    @property
    def next_values(self) -> Array:
        return self.values[1:]

    def correct(self, kernel: Kernel, backed_up: Array) -> None:
        own = self.values[:-1]
        defects = np.nan_to_num(backed_up.reshape(own.shape) - own, posinf=0, neginf=0)
        corrections = _summed_backwards(kernel, defects, self.discount, None)
        self.values = np.concatenate([own + corrections, self.values[-1:]])


class FiniteHorizon(Horizon):
    """A best response goes back one block at a time.

    Near an earlier answer, policy iteration solves all of a block's steps at once. Without one, or
    where that fails, backward induction takes them one by one.
    """

    def best_response(self, start: Decision | None, effort: SearchEffort) -> Response:
        if self.model.is_tabular:
            next_values = self._swept(effort)[1]
            return Response(self.step(self.rows).improve(next_values, None, effort), next_values, 1)

        last_sites = self.flow.sites(slice(self.rows.stop - 1, self.rows.stop))
        blocks = self.blocks()
        value = self.step(blocks[-1]).terminal_value(start and start.among(last_sites), effort)
        planned = self.population.planning and not effort.selfish
        parts: list[Response] = []
        for rows in reversed(blocks):
            own = start and start.among(self.flow.sites(rows))
            later = parts[-1].decision.among(slice(self.mesh.size)) if parts else None
            part = None
            if rows.stop - rows.start > 1 and not planned:
                if own is None or effort.stepwise:  # the scan can wait until it serves all steps
                    part = self._step_by_step(rows, own, later, value, effort._replace(scan=False))
                    own = part.decision
                if part is None or effort.scan:
                    part = self._at_once(rows, own, value, effort, evaluated=part is not None)
            parts.append(part or self._step_by_step(rows, own, later, value, effort))
            value = parts[-1].decision.value[: self.mesh.size]
        return _joined(parts[::-1])

    def q_values(self, start: Decision | None, effort: SearchEffort) -> Array:
        return self._swept(effort)[0]

    def masses(self, kernels: Iterable[Kernel]) -> Array:
        masses = [self.population.start]
        for kernel in kernels:  # one at a time, since they take much room
            for step in range(kernel.steps):
                masses.append(self.with_entrants(len(masses) - 1, kernel.push(step, masses[-1])))
        return np.stack(masses)

    def accumulated(self, kernels: Sequence[Kernel], rewards: Array) -> Array:
        rewards = rewards.reshape(-1, self.mesh.size)
        sums: list[Array] = []
        for rows, kernel in zip(self.blocks()[::-1], kernels[::-1], strict=True):
            after = sums[-1][0] if sums else None
            sums.append(_summed_backwards(kernel, rewards[rows], self.model.discount_factor, after))
        return np.concatenate(sums[::-1])

    def payoff(self, masses: Array, values: Array, next_values: Array) -> float:
        return float(masses[0] @ values.reshape(-1, self.mesh.size)[0])

    def _at_once(
        self, rows: slice, start: Decision, last: Array, effort: SearchEffort, evaluated: bool
    ) -> Response | None:
        """Solve a block by policy iteration, given the `last` values, unless that fails."""
        guess = np.concatenate([start.value.reshape(-1, self.mesh.size), last[None]])
        values = _BlockValues(guess, self.model.discount_factor)
        weights = np.abs(self.flow.law.mass[rows]).ravel()
        with suppress(DivergenceError):  # the values of poor laws may have no best response
            decision, change, rounds = iterate_policy(
                self.step(rows), start, values, weights, effort, TUNING.block_rounds, evaluated
            )
            # A better optimum that has turned up in one step may open others in the steps before.
            if change < effort.tolerance and not decision.leapt:
                return Response(decision, values.next_values, rounds)
        return None

    def _step_by_step(
        self,
        rows: slice,
        start: Decision | None,
        later: Decision | None,
        last: Array,
        effort: SearchEffort,
    ) -> Response:
        """Solve a block by backward induction. Search from `start`, or else the `later` step."""
        size = self.mesh.size
        effort = effort._replace(tolerance=min(effort.tolerance, TUNING.block_change))
        parts = []
        for row in reversed(range(rows.start, rows.stop)):
            offset = (row - rows.start) * size
            own = start.among(slice(offset, offset + size)) if start else later
            later = self.step(slice(row, row + 1)).improve(last[None], own, effort)
            parts.append(Response(later, last[None], 1))
            last = later.value
        return _joined(parts[::-1])

    def _swept(self, effort: SearchEffort) -> tuple[Array, Array]:
        """Return the Q-values of finite actions, and the next values, by backward induction."""
        step = self.step(self.rows)
        temperatures = step.temperatures(effort).tolist()
        index = self.population.entropy.q
        values = [step.terminal_value(None, effort)]
        tables = []
        for row in reversed(range(step.steps)):
            tables.append(step.q_values(row, values[-1], effort))
            values.append(self.model.delta * soft_maximum(tables[-1], temperatures[row], index))
        return np.concatenate(tables[::-1], 1), np.stack(values[-2::-1])


def _summed_backwards(
    kernel: Kernel, rewards: Array, discount: float, after: Array | None
) -> Array:
    """Solve V_s = `rewards`_s + `discount` P_s V_{s+1}, where V is 0 or `after` at the end."""
    sums = rewards.copy()
    for step in reversed(range(len(sums))):
        if after is not None:
            sums[step] += discount * kernel.expect(step, after)
        after = sums[step]
    return sums


def _joined(parts: list[Response]) -> Response:
    """Join the responses of consecutive rows."""
    next_values = np.concatenate([part.next_values for part in parts])
    backups = sum(part.backups * len(part.next_values) for part in parts) / len(next_values)
    return Response(Decision.joined([part.decision for part in parts]), next_values, backups)
