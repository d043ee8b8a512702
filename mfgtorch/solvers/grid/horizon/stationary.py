"""A horizon without an end: one step that repeats, in a crowd that stays as it is."""

from collections.abc import Iterable, Sequence

import numpy as np

from mfgtorch.arrays import Array
from mfgtorch.errors import DivergenceError
from mfgtorch.solvers.grid.flow import CrowdUnknown
from mfgtorch.solvers.grid.horizon.base import Horizon, Response
from mfgtorch.solvers.grid.horizon.chain import Chain
from mfgtorch.solvers.grid.horizon.policy_iteration import iterate_policy
from mfgtorch.solvers.grid.laws import idle_laws
from mfgtorch.solvers.grid.meshes.initial import entering_mass
from mfgtorch.solvers.grid.step.base import Decision, Kernel, SearchEffort, nearest_known, penalised
from mfgtorch.solvers.grid.tuning import TUNING


class _FixedPoint:
    """The value V of a step that repeats.

    From a cold start the first corrections discount by a further `shift`, so that they look only a
    few steps ahead, as the implicit method of Achdou, Han, Lasry, Lions and Moll (2022) does.
    """

    def __init__(self, horizon: "StationaryHorizon", value: Array, shift: float) -> None:
        self.horizon = horizon
        self.value = value
        self.shift = shift

    @property
    def next_values(self) -> Array:
        return self.value[None]

    @property
    def is_damped(self) -> bool:
        return self.shift > 0

    def correct(self, kernel: Kernel, backed_up: Array) -> None:
        horizon = self.horizon
        defect = backed_up - self.value
        known = np.isfinite(defect)
        if horizon.model.averages:  # the long-run average is no error
            weights = np.abs(horizon.usual) * known
            defect = defect - weights @ np.where(known, defect, 0.0) / (weights.sum() + 1e-300)
        discount = horizon.model.discount_factor / (1 + self.shift)
        self.value = self.value + horizon.chain(kernel).values(
            np.where(known, defect, 0.0), discount
        )
        self.shift = self.shift / TUNING.fading if self.shift > TUNING.least_shift else 0.0


class StationaryHorizon(Horizon):
    """The values and the law are fixed points of the step, which sparse solves find.

    With no discount and no exit, a value is relative to the long-run average reward.
    """

    _last_chain: Chain | None = None

    def best_response(self, start: Decision | None, effort: SearchEffort) -> Response:
        response = self._iterated(start, effort)
        resolution = self.population.resolution
        if response.unsettled > TUNING.roughly and self.mesh.lines and not resolution.monotone:
            # Policy iteration is only sure to converge with a monotone step. A sharper one has
            # negative weights, which the best response seeks out where cells miss the value.
            resolution.monotone = True
            again = self._iterated(None, effort._replace(scan=True))
            return again._replace(backups=again.backups + response.backups)
        return response

    def q_values(self, start: Decision | None, effort: SearchEffort) -> Array:
        value = self._iterated(start, effort).next_values[0]
        return self.step(self.rows).q_values(0, value, effort)

    def masses(self, kernels: Iterable[Kernel]) -> Array:
        (kernel,) = kernels
        entrants = self.population.start
        if self.model.has_exits:
            entrants = entering_mass(self.population, self.flow)
        mass = self.chain(kernel).law(entrants)
        if not np.isfinite(mass).all():
            raise DivergenceError("the population's states are not finite")
        return np.stack([mass, mass])

    def accumulated(self, kernels: Sequence[Kernel], rewards: Array) -> Array:
        return self.chain(kernels[0]).values(rewards, self.model.discount_factor)[None]

    def payoff(self, masses: Array, values: Array, next_values: Array) -> float:
        if self.model.averages:
            return float(masses[0] @ (values - next_values).ravel() / self.model.delta)
        return float(masses[0] @ values.ravel())

    @property
    def usual(self) -> Array:
        """Roughly the stationary law."""
        try:
            return self.flow.law.mass[0]
        except CrowdUnknown:
            return self.population.start

    def chain(self, kernel: Kernel) -> Chain:
        """Return the Markov chain of `kernel`, which the last one helps to solve."""
        if self._last_chain is None or self._last_chain.kernel is not kernel:
            self._last_chain = Chain(kernel, self.population, self.usual, self._last_chain)
        return self._last_chain

    def _iterated(self, start: Decision | None, effort: SearchEffort) -> Response:
        step = self.step(self.rows)
        if start is None:
            value, start = self._first_value(effort)
            values = _FixedPoint(self, value, TUNING.first_shift)
        else:
            level = self.usual @ start.value if self.model.averages else 0.0
            values = _FixedPoint(self, start.value - level, 0.0)
        decision, change, rounds = iterate_policy(
            step, start, values, np.abs(self.usual), effort, TUNING.stationary_rounds
        )
        unsettled = 0.0 if change < effort.tolerance else change
        return Response(decision, values.next_values, rounds, unsettled)

    def _first_value(self, effort: SearchEffort) -> tuple[Array, Decision | None]:
        """Find a value to begin from, and any decision.

        Under a value with no slope no action may be best, so it is what a middling action earns.
        The matrix of a step ends with the mesh, so while agents drift out of that only backups
        serve.
        """
        step = self.step(self.rows)
        value = np.zeros(self.mesh.size)
        if self.model.action_space.choices:
            return value, None
        laws = idle_laws(self.flow.space, (self.model.action_dim, self.mesh.size), False, 1)
        reward, kernel, _ = step.evaluate(laws, value[None])
        if not (known := np.isfinite(reward)).any():
            return value, None
        if not known.all():
            reward = penalised(self.mesh, reward, known)
            kernel.copy_rows(nearest_known(self.mesh, known)[0])
        if not kernel.leaves_mesh:
            discount = self.model.discount_factor / (1 + TUNING.first_shift)
            level = self.usual @ reward if self.model.averages else 0.0
            return self.chain(kernel).values(reward - level, discount), None

        value = reward
        decision = None
        for _ in range(TUNING.most_backups):
            decision = step.improve(value[None], decision, effort._replace(scan=False))
            value = decision.value
            if not step.kernel(decision.behaviour).leaves_mesh:
                break
        return value, decision
