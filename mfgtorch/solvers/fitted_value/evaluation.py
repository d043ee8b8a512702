"""Fitted policy evaluation: the backward pass without its maximisation."""

import torch

from mfgtorch.approximation import FittedValue
from mfgtorch.bellman import anchored, objective_of, structure_of
from mfgtorch.solvers.fitted_value.backup import FittedBackup


class PolicyEvaluation(FittedBackup):
    """Fits the values of the `incumbent`, on the features that `policy` lends if they suit."""

    @torch.no_grad()
    def values(self) -> tuple[FittedValue, ...]:
        """Return the value function at the steps 0 … N."""
        values = [self.terminal_value()]
        for step in reversed(range(self.steps)):
            values.append(self._evaluated(step, values[-1]))
        return tuple(values[::-1])

    def _evaluated(self, step: int, next_value: FittedValue) -> FittedValue:
        model, samples = self.model, self._samples(step)
        problem, x = self._problem(step, samples, next_value), model.state_space.state(samples.x)
        played = model.action_space.adopt(self._player(step, x, problem.crowd))
        start = self._start(problem, played)
        structure = structure_of(anchored(problem, start), start)
        if self.entropy.cross_entropy:
            problem = problem.plus(self._surprise(problem, played, structure))
        values = model.delta * objective_of(problem, played, structure, self.effort.nodes)
        points, lent = self.policy.features(samples.x, self._crowds[step]), self.policy.head(step)
        return self._fitting.value(step, samples, points, values, lent.basis, next_value.basis)[0]
