"""One inner step: score perturbed policies, estimate the gradient, hand it to the optimizer."""

from functools import partial

import torch
from torch import Tensor

from mfgtorch.errors import DivergenceError, SettingError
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
        objective = Objective(partial(self._values, request), partial(self._gradient, request))
        vector = self.policy.vector()
        estimate = method.estimator.estimate(objective, vector, generator)
        if not isinstance(estimate, Estimate):
            raise self._fault(f"it returned {type(estimate).__name__}; return an mfg.Estimate")
        shapes = {"value": (), "gradient": vector.shape}
        if method.estimator.measures_curvature:
            shapes["curvature"] = vector.shape
        for name, shape in shapes.items():
            if wrong := _mismatch(getattr(estimate, name), shape):
                raise self._fault(f"its {name} {wrong}")
        if not all(part.isfinite().all() for part in estimate if part is not None):
            raise DivergenceError("a simulated reward or its gradient is not finite")
        return estimate

    def prepare(
        self, optimizer: torch.optim.Optimizer, estimate: Estimate, geometry: Geometry, rate: float
    ) -> None:
        """Set the gradients and the rate for `optimizer.step()`."""
        policy = self.policy
        direction = self.method.step.direction(policy.vector(), estimate, geometry, self.memory)
        if wrong := _mismatch(direction, estimate.gradient.shape):
            name = type(self.method.step).__name__
            raise SettingError("optimizer.step", name, f"its direction {wrong}")
        for parameter, part in zip(
            policy.parameters(), policy.split(direction).values(), strict=True
        ):
            parameter.grad = part.to(parameter)
        for group in optimizer.param_groups:
            group["lr"] = rate

    @torch.no_grad()
    def confine(self) -> None:
        """Apply the variance floor after a step, and stop if the policy has run away."""
        policy = self.policy
        if not self.simulator.entropy.exploring and policy.variance_name == "log_variance":
            policy.get_parameter("log_variance").clamp_(min=TUNING.least_log_variance)
        vector = policy.vector()
        if not vector.abs().max() < TUNING.largest_parameter:
            raise DivergenceError(f"a parameter of the policy reached {vector.abs().max():.3g}")
        variance = policy.plan(vector[None]).variance
        for extreme in (variance.min(), variance.max()):
            if not 0 < extreme < TUNING.largest_variance:
                raise DivergenceError(f"a variance of the policy reached {extreme:.3g}")

    def _values(self, request: Request, vectors: Tensor, groups: int = 1) -> Tensor:
        size = len(self.policy.vector())
        if vectors.shape[1:] != (size,):
            raise self._fault(f"it scored the shape {list(vectors.shape)}; give [B, {size}]")
        if groups > 1 and self.method.sampling != "plain":
            raise SettingError("sampling", self.method.sampling, "groups of noise need plain")
        return self.simulator.values(request, vectors, groups)

    def _gradient(self, request: Request, vector: Tensor) -> tuple[Tensor, Tensor]:
        if not self.method.taped:
            raise self._fault("it calls objective.gradient; set its differentiates = True")
        return self.simulator.gradient(request, vector)

    def _fault(self, what: str) -> SettingError:
        return SettingError("optimizer.estimator", type(self.method.estimator).__name__, what)


def _mismatch(value: object, shape: tuple[int, ...]) -> str | None:
    """Say how `value` differs from a tensor of this `shape`, if it does."""
    if isinstance(value, Tensor) and value.shape == shape:
        return None
    what = f"has shape {list(value.shape)}" if isinstance(value, Tensor) else f"is {value!r:.30}"
    return f"{what}; give a tensor of shape {list(shape)}"
