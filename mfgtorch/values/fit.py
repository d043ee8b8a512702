"""Weighted least squares on a basis."""

import torch
from torch import Tensor

from mfgtorch.policies.features import Basis

# Penalties on squares, as shares of the samples' total weight.
_ROUNDING = 1e-12
_BUMPS = 1e-7
_CORRECTION = 1e-4  # to the best quadratic
_ROUGHNESS = 0.3  # of a spline's piece, in samples
_METRIC_SAMPLES = 2048


class Regression:
    """Projects values at the standardised points `y` on `basis`, and on any `extra` columns.

    The quadratics are fitted alone first, and then held close to that fit: bumps could otherwise
    trade off against them, which would show only far from the samples.
    """

    def __init__(
        self,
        basis: Basis,
        y: Tensor,
        weights: Tensor,
        extra: Tensor | None = None,
        penalty: float = 0.0,
    ) -> None:
        """A `penalty` keeps the fit tame away from samples that lie on a surface."""
        features = basis.features(y)
        self.features = features if extra is None else torch.cat([features, extra], 1)
        self.weights = weights / weights.sum()
        self._weighted = self.features * self.weights[:, None]
        self._gram = self._weighted.T @ self.features
        count, splines, _ = basis.sizes
        system = self._gram + torch.diag(_ROUNDING * (1e-3 + self._gram.diagonal()))
        system.diagonal()[1:count] += _ROUNDING
        system.diagonal()[1:] += penalty
        self._plain = torch.linalg.cholesky_ex(system[:count, :count]).L
        system.diagonal()[1:count] += _CORRECTION
        system.diagonal()[count + splines :] += _BUMPS
        if splines:
            rows, part = basis.ridges.roughness(), slice(count, count + splines)
            # In one dimension the misfit is no noise to be averaged out, so smooth far less.
            sample = (1e-3 if y.shape[1] == 1 else 1) / len(y)
            system[part, part] += _ROUGHNESS * sample * rows.T @ rows
        self._whole = torch.linalg.cholesky_ex(system).L

    def root(self, rows: Tensor) -> Tensor:
        """R such that ‖Rᵀw‖² is about the mean square of `features` @ w over the samples `rows`."""
        some = self.features[rows[:: -(-len(rows) // _METRIC_SAMPLES)]]
        gram = torch.addmm(self._gram, some.T, some, beta=0.01, alpha=1 / len(some))
        return torch.linalg.cholesky_ex(gram + torch.diag(_ROUNDING * (1 + gram.diagonal()))).L

    @property
    def optimism(self) -> float:
        """The squared misfit at new samples over that at these, by generalised cross-validation."""
        return max(1 - self.features.shape[1] / len(self.features), 0.3) ** -2

    def solve(self, targets: Tensor) -> Tensor:
        """The coefficients [F, outputs] for `targets`, [n, outputs]."""
        level = self.weights @ targets  # a large constant would cost digits
        moments, count = self._weighted.T @ (targets - level), len(self._plain)
        found = torch.cholesky_solve(moments[:count], self._plain)
        if count < len(moments):
            rest = torch.cholesky_solve(moments - self._gram[:, :count] @ found, self._whole)
            found = torch.cat([found + rest[:count], rest[count:]])
        found[0] += level
        return found

    def residual(self, targets: Tensor) -> Tensor:
        """What the fit leaves of `targets`."""
        return targets - self.features @ self.solve(targets)
