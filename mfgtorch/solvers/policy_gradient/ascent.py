"""One inner step: score perturbed policies, estimate the gradient, hand it to the optimizer."""

from functools import partial

import torch

from mfgtorch.errors import DivergenceError
from mfgtorch.policies import Policy
from mfgtorch.population import MeanField
from mfgtorch.randomness import stream
from mfgtorch.simulation import Request, Simulator
from mfgtorch.solvers.policy_gradient.estimators import Estimate, Objective
from mfgtorch.solvers.policy_gradient.geometry import Geometry
from mfgtorch.solvers.policy_gradient.optimizer import Optimizer
from mfgtorch.solvers.policy_gradient.steps import Memory
from mfgtorch.solvers.policy_gradient.tuning import TUNING


class Ascent:
    """Improves `policy` against a frozen mean field, seeing rewards only."""

    def __init__(
        self, simulator: Simulator, policy: Policy, method: Optimizer, seed: int, warm: bool = False
    ) -> None:
        self.simulator, self.policy, self.method, self.seed = simulator, policy, method, seed
        self.paths_at = partial(method.paths_at, warm=warm)
        self.memory: Memory = {}

    def geometry(self, field: MeanField) -> Geometry:
        """Return the policy's geometry in the population `field`."""
        simulator = self.simulator
        step = simulator.delta, simulator.discount_factor
        return Geometry(self.policy, field, simulator.entropy, *step)

    def estimate(self, field: MeanField, step: int) -> Estimate:
        """Estimate the gradient at the current policy, on the noise of step number `step`."""
        method, generator = self.method, stream(self.seed, "step", step)
        request = Request(self.policy, field, self.paths_at(step), method.sampling, generator)
        objective = Objective(
            partial(self.simulator.values, request), partial(self.simulator.gradient, request)
        )
        estimate = method.estimator.estimate(objective, self.policy.vector(), generator)
        if not all(part.isfinite().all() for part in estimate if part is not None):
            raise DivergenceError("a simulated reward or its gradient is not finite")
        return estimate

    def prepare(
        self, optimizer: torch.optim.Optimizer, estimate: Estimate, geometry: Geometry, rate: float
    ) -> None:
        """Set the gradients and the rate for `optimizer.step()`."""
        policy = self.policy
        direction = self.method.step.direction(policy.vector(), estimate, geometry, self.memory)
        for parameter, part in zip(
            policy.parameters(), policy.split(direction).values(), strict=True
        ):
            parameter.grad = part
        for group in optimizer.param_groups:
            group["lr"] = rate

    @torch.no_grad()
    def confine(self) -> None:
        """Apply the variance floor after a step, and stop if the policy has run away."""
        policy = self.policy
        if not self.simulator.entropy.total and policy.variance_name == "log_variance":
            policy.get_parameter("log_variance").clamp_(min=TUNING.least_log_variance)
        vector = policy.vector()
        if not vector.abs().max() < TUNING.largest_parameter:
            raise DivergenceError(f"a parameter of the policy reached {vector.abs().max():.3g}")
        variance = policy.plan(vector[None]).variance
        for extreme in (variance.min(), variance.max()):
            if not 0 < extreme < TUNING.largest_variance:
                raise DivergenceError(f"a variance of the policy reached {extreme:.3g}")
