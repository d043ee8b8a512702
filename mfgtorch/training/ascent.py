"""One inner step: score perturbed policies, estimate the gradient, hand it to the optimizer."""

from functools import partial

import torch

from mfgtorch.errors import DivergenceError
from mfgtorch.estimators import Estimate, Objective
from mfgtorch.policies import Policy
from mfgtorch.population import MeanField
from mfgtorch.simulation.noise import stream
from mfgtorch.simulation.simulator import Request, Simulator
from mfgtorch.training.geometry import Geometry
from mfgtorch.training.optimizer import Optimizer
from mfgtorch.training.steps import Memory

_LARGEST_PARAMETER = 1e8
_LARGEST_VARIANCE = 1e30
# Without entropy the best variance is 0. This floor keeps differences above rounding error.
_LEAST_LOG_VARIANCE = -18.0


class Ascent:
    """Improves `policy` against a frozen mean field, seeing rewards only."""

    def __init__(
        self, simulator: Simulator, policy: Policy, method: Optimizer, seed: int, warm: bool = False
    ) -> None:
        self.simulator, self.policy, self.method, self.seed = simulator, policy, method, seed
        self.paths_at = partial(method.paths_at, warm=warm)
        self.memory: Memory = {}

    def geometry(self, field: MeanField) -> Geometry:
        """The policy's geometry in the population `field`."""
        return Geometry(
            self.policy, field, self.simulator.entropy, self.simulator.delta, self.simulator.keep
        )

    def estimate(self, field: MeanField, step: int) -> Estimate:
        """The gradient at the current policy, on the noise of step number `step`."""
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
        """After a step: apply the variance floor, and stop if the policy has run away."""
        policy = self.policy
        if not self.simulator.entropy.total and policy.variance_name == "log_variance":
            policy.get_parameter("log_variance").clamp_(min=_LEAST_LOG_VARIANCE)
        vector = policy.vector()
        if not vector.abs().max() < _LARGEST_PARAMETER:
            raise DivergenceError(f"a parameter of the policy reached {vector.abs().max():.3g}")
        variance = policy.plan(vector[None]).variance
        for extreme in (variance.min(), variance.max()):
            if not 0 < extreme < _LARGEST_VARIANCE:
                raise DivergenceError(f"a variance of the policy reached {extreme:.3g}")
