"""Errors against the equilibrium that the grid solver has found."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mfgtorch.evaluation.differences import Difference, laws_over
from mfgtorch.evaluation.reference import Metrics, Reference, Solution, as_array, worst_relative
from mfgtorch.grid.solution import GridSolution
from mfgtorch.laws import Gaussian
from mfgtorch.policies import Policy
from mfgtorch.population import MeanField
from mfgtorch.population.circle import shortest

_PARTICLES = 2048


class GridReference(Reference):
    """Takes from `known` what a closed form adds: the continuous solution, and exact payoffs."""

    discrete: Solution

    def __init__(self, solution: GridSolution, exploring: bool, known: Reference) -> None:
        self.solution, self.exploring, self.known = solution, exploring, known
        policy, field = solution.policy, solution.field
        self.field = field.thinned(_PARTICLES)
        self.laws = list(laws_over(policy, self.field))
        scalar = policy.layout.state_dim == policy.layout.action_dim == 1
        schedule = (
            table[:, 0] for table in policy.summary(policy.vector(), field) if table is not None
        )
        variance, gain, offset, mean = (
            as_array(table.flatten() if scalar else table) for table in (*schedule, field.mean)
        )
        self.discrete = Solution(gain, variance, solution.value, offset, mean, solution.error)
        self.continuous = known.continuous

    def relative_error(self, policy: Policy, vector: Tensor, mean: Tensor) -> float | None:
        return self.known.relative_error(policy, vector, mean)

    def action(self, step: int, x: Tensor, mean: Tensor) -> Tensor:
        return self.solution.policy(step, x.cpu(), self.field[step]).mean.to(x)

    @torch.no_grad()
    def metrics(self, policy: Policy, vector: Tensor, field: MeanField) -> Metrics:
        """The policy reads its own crowd, at the states of the equilibrium's."""
        plan, pairs = policy.plan(vector[None]), []
        for step, right in enumerate(self.laws):
            x = self.field[step].particles[None].to(vector)
            law = policy.act(plan.at(step), x, field[step])
            pairs.append((Gaussian(law.mean[0].cpu(), law.variance[0].cpu()), right))
        found, exact = Difference.of(pairs, self.field), as_array(self.field.mean)
        variance = as_array(policy.summary(vector, field, rough=True).variance[:, 0])
        period = field[0].period
        miss = float(shortest(field.mean.cpu() - self.field.mean, period).abs().max())
        size = period or np.abs(exact).max()
        centred = size < 1e-3 * float(self.field.variance.max().sqrt())
        return replace(
            self.known.metrics(policy, vector, field),
            action_error=found.action,
            deviation_error=found.deviation if self.exploring else None,
            variance_error=worst_relative(
                variance.ravel(), self.exploring * self.discrete.variance.ravel()
            ),
            mean_flow_error=float(miss if centred else miss / size),
        )
