"""The Fisher information of a policy, measured on the actions that it takes in the population."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from mfgtorch.entropy import Regulariser, temperatures_of, total_temperature
from mfgtorch.policies import Policy
from mfgtorch.population import MeanField, States
from mfgtorch.solvers.policy_gradient.estimators import Estimate
from mfgtorch.solvers.policy_gradient.tuning import TUNING

_CHUNK = 2**17  # state entries in one call of the policy


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Divide, with 0/0 as 0: a parameter that acts on nothing stays where it is."""
    return torch.where(numerator == 0, 0.0, numerator / denominator)


class Geometry:
    """The policy's outputs and Fisher information F on a sample of the population's states.

    At an equilibrium the exploration variance is the temperature over the reward's curvature in
    the action. So temperature times F approximates the reward's Hessian, with no model.
    `discount` is one step's factor.
    """

    def __init__(
        self,
        policy: Policy,
        field: MeanField,
        entropy: Regulariser,
        delta: float,
        discount: float = 1.0,
    ) -> None:
        self.policy = policy
        self.delta = delta
        self.is_variance = policy.variance_mask()
        crowds = field.crowds[:-1]
        self.cross = entropy.cross_entropy
        self.total = total_temperature(entropy, len(crowds), delta)  # the paper's λ
        self.ratio = self.total / (self.total - self.cross) if self.cross else 1.0  # and its ρ
        weights = discount ** np.arange(len(crowds), dtype=float)
        if self.total:  # a hotter step has more of the Hessian for the same information
            weights *= (temperatures_of(entropy, len(crowds), delta) + self.cross) / self.total
        self.weights = crowds[0].mean.new_tensor(weights).view(-1, 1, 1)
        scenarios, _, dim = crowds[0].particles.shape
        count = max(2, max(min(TUNING.probes // len(crowds), 256), 4 * dim, 16) // scenarios)
        self.states = States(
            torch.stack([crowd.particles[None, :, :count] for crowd in crowds]),
            torch.stack([crowd.mean[None] for crowd in crowds]),
            torch.stack([crowd.variance[None] for crowd in crowds]),
            crowds[0].period,
        )

    def outputs(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean actions [B, N, probes, k] and log-variances [B, N, 1, k]."""
        means, variances = [], []
        for rows in vectors.split(max(1, _CHUNK // self.states.particles.numel())):
            action = self.policy.act(self.policy.plan(rows), self.states.particles, self.states)
            means.append(action.mean.flatten(2, 3).transpose(0, 1))
            variances.append(action.variance.flatten(2, 3).mean(2, keepdim=True).transpose(0, 1))
        return torch.cat(means), torch.cat(variances).log()

    def fisher_diagonal(self, vector: Tensor) -> Tensor:
        """Compute the diagonal of F by differences."""
        radius, parts = 1e-4, []
        mean, log_variance = self.outputs(vector[None])
        for rows in (vector + torch.diag(torch.full_like(vector, radius))).split(64):
            moved, widened = self.outputs(rows)
            gap = (moved - mean).square().mean(2, keepdim=True) / log_variance.exp()
            parts.append(
                (self.weights * (gap + 0.5 * (widened - log_variance).square())).sum((1, 2, 3))
            )
        return torch.cat(parts) * (self.delta / radius**2)

    def natural(self, vector: Tensor, gradient: Tensor) -> Tensor:
        """Compute the natural gradient F⁻¹ g (Kakade, 2001), by conjugate gradients."""
        with torch.enable_grad():
            leaf = vector.detach().requires_grad_()
            mean, log_variance = self.outputs(leaf[None])
            weight = (self.delta / mean.shape[2] / log_variance.detach().exp()).sqrt()
            root = self.weights.sqrt()
            blocks = (root * weight * mean, root * (0.5 * self.delta) ** 0.5 * log_variance)
            return self._solve(
                blocks[0], leaf, gradient * ~self.is_variance, self.policy.linear
            ) + (self._solve(blocks[1], leaf, gradient * self.is_variance, linear=True))

    def distance(self, vector: Tensor, estimate: Estimate) -> Tensor | None:
        """Estimate the way from `vector` to its optimum, if anything gives the reward's scale."""
        if estimate.curvature is not None and self.policy.linear:
            curvature = estimate.curvature
            if self.cross:
                anchor = self.cross * self.fisher_diagonal(vector)
                curvature = curvature - anchor * self.is_variance
            return ratio(estimate.gradient, curvature.abs())
        if not self.total:
            return None
        natural = self.natural(vector, estimate.gradient)
        return torch.where(
            self.is_variance, natural / self.total, natural / (self.total - self.cross)
        )

    @staticmethod
    def _solve(output: Tensor, leaf: Tensor, target: Tensor, linear: bool) -> Tensor:
        """Solve (JᵀJ + damping) v = `target`, where J is the Jacobian of `output` in `leaf`."""

        def pull(cotangent: Tensor) -> Tensor:
            return torch.autograd.grad(output, leaf, cotangent, retain_graph=True)[0]

        dummy = torch.zeros_like(output, requires_grad=True)
        (pulled,) = torch.autograd.grad(output, leaf, dummy, create_graph=True)
        signs = torch.Generator().manual_seed(0)
        probes = torch.randn(8, *output.shape, generator=signs, dtype=output.dtype).to(output)
        diagonal = torch.stack([pull(probe).square() for probe in probes]).mean(0)
        # A network has many nearly useless directions, which uniform damping keeps still.
        damping = 1e-6 * diagonal if linear else 0.3 * diagonal.mean().expand_as(diagonal)

        def product(v: Tensor) -> Tensor:
            return pull(torch.autograd.grad(pulled, dummy, v, retain_graph=True)[0]) + damping * v

        scale = diagonal if linear else damping
        return _conjugate_gradients(product, target, torch.where(scale > 0, 1 / scale, 0.0))


def _conjugate_gradients(
    product: Callable[[Tensor], Tensor], target: Tensor, preconditioner: Tensor
) -> Tensor:
    solution, residual = torch.zeros_like(target), target
    direction = preconditioner * residual
    size = first = residual @ direction
    for _ in range(TUNING.conjugate_gradient_steps):
        if not size > 1e-8 * first:
            break
        image = product(direction)
        length = size / (direction @ image)
        solution, residual = solution + length * direction, residual - length * image
        previous, size = size, residual @ (preconditioner * residual)
        direction = preconditioner * residual + (size / previous) * direction
    return solution
