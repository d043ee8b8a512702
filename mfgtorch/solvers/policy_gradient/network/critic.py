"""A learned costate, which takes most of the noise out of the pathwise gradient.

The costate λ is the gradient of the value by the state. Each step lands twice, on opposite noise.
Adding ½ λ(X̃)·X̃ - ½ λ(X)·X to the payoff, with λ held fixed, leaves its gradient's mean alone,
since X̃ and X have one law. It cancels the part of the gradient's noise that is odd in that step's
shock. So a poor critic costs variance, and never bias.
"""

import torch
from torch import Tensor, nn

from mfgtorch.approximation import affine_fit
from mfgtorch.solvers.policy_gradient.network.actors import Percept


class Critic(nn.Module):
    """The costates of `steps` steps: each one's affine function, plus the actor's features."""

    unit: Tensor

    def __init__(self, steps: int, inputs: int, features: int, dim: int) -> None:
        super().__init__()
        self.affine = nn.Parameter(torch.zeros(steps, inputs + 1, dim, dtype=torch.float32))
        self.head = nn.Parameter(torch.zeros(features, dim, dtype=torch.float32))
        self.register_buffer("unit", torch.ones(steps, 1, dim, dtype=torch.float64))

    def forward(self, readings: Percept) -> Tensor:
        """Return the costates [S, m, d], in `unit`s."""
        inputs, features = readings
        slope, intercept = self.affine.split([inputs.shape[-1], 1], 1)
        return torch.baddbmm(intercept, inputs, slope) + 0.5 * features @ self.head

    def misfit(self, predicted: Tensor, costates: Tensor) -> Tensor:
        """Return the loss of the `predicted` costates."""
        return (predicted - (costates / self.unit).float()).square().mean()

    @torch.no_grad()
    def refit(self, inputs: Tensor, costates: Tensor) -> Tensor:
        """Start again from an affine fit on `inputs` [S, m, D], and return its residuals."""
        size = costates.square().mean(1, keepdim=True)
        self.unit.copy_((size + 0.1 * size.mean(0)).sqrt().clamp_min(1e-150))
        coefficients, residuals = affine_fit(inputs, costates / self.unit)
        self.affine.copy_(coefficients)
        self.head.zero_()
        return residuals * self.unit
