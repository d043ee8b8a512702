"""Regularised linear least squares, by Cholesky's method, and regression on a basis."""

import torch
from torch import Tensor

from mfgtorch.approximation.basis import Basis

# Penalties on squares, as shares of the samples' total weight.
_ROUNDING = 1e-12
_RADIAL = 1e-7  # on the radial functions
_CORRECTION = 1e-4  # on changes to the best quadratic
_ROUGHNESS = 0.3  # of a spline's piece, in samples
_METRIC_SAMPLES = 2048


class NormalEquations:
    """The system (G + ridge) w = b for a `gram` matrix G [..., F, F]. It reads G's lower half.

    The ridge is `absolute`, a number or one for each feature, plus `relative` times G's diagonal.
    """

    def __init__(self, gram: Tensor, absolute: Tensor | float = 0.0, relative: float = 0.0) -> None:
        ridge = absolute + relative * gram.diagonal(dim1=-2, dim2=-1)
        self.root = torch.linalg.cholesky_ex(gram + torch.diag_embed(ridge)).L

    def solve(self, moments: Tensor) -> Tensor:
        """Return the weights [..., F, T] for the right-hand sides `moments` [..., F, T]."""
        return torch.cholesky_solve(moments, self.root)

    def solve_after(self, first: "NormalEquations", gram: Tensor, moments: Tensor) -> Tensor:
        """Fit the leading features alone by `first`, and then all features to what is left.

        So the ridge pulls towards the simpler fit, and not towards 0.
        """
        count = first.root.shape[-1]
        weights = first.solve(moments[..., :count, :])
        if count == moments.shape[-2]:
            return weights
        rest = self.solve(moments - gram[..., :count] @ weights)
        return torch.cat([weights + rest[..., :count, :], rest[..., count:, :]], -2)


def least_squares(
    features: Tensor, targets: Tensor, absolute: float = 1e-300, relative: float = 0.0
) -> Tensor:
    """Return the weights [..., T, F] of `features` [..., F, n] that fit `targets` [..., T, n]."""
    equations = NormalEquations(features @ features.mT, absolute, relative)
    return equations.solve(features @ targets.mT).mT


class Regression:
    """Projects values at the standardised points `y` on `basis`, and on any `extra` columns.

    The quadratics are fitted alone first, and then held close to that fit: radial functions could
    otherwise trade off against them, which would show only far from the samples. A `penalty` keeps
    the fit tame away from samples that lie on a surface.
    """

    def __init__(
        self,
        basis: Basis,
        y: Tensor,
        weights: Tensor,
        extra: Tensor | None = None,
        penalty: float = 0.0,
    ) -> None:
        features = basis.features(y)
        self.features = features if extra is None else torch.cat([features, extra], 1)
        self.weights = weights / weights.sum()
        self._weighted = self.features * self.weights[:, None]
        self._gram = self._weighted.T @ self.features
        count, splines, _ = basis.sizes
        system = self._gram + torch.diag(_ROUNDING * (1e-3 + self._gram.diagonal()))
        system.diagonal()[1:count] += _ROUNDING
        system.diagonal()[1:] += penalty
        self._quadratics = NormalEquations(system[:count, :count])
        system.diagonal()[1:count] += _CORRECTION
        system.diagonal()[count + splines :] += _RADIAL
        if splines:
            rows, part = basis.ridges.roughness(), slice(count, count + splines)
            # In one dimension the misfit is no noise to be averaged out, so smooth far less.
            sample = (1e-3 if y.shape[1] == 1 else 1) / len(y)
            system[part, part] += _ROUGHNESS * sample * rows.T @ rows
        self._all = NormalEquations(system)

    def root(self, rows: Tensor) -> Tensor:
        """Return R such that ‖Rᵀw‖² is about the mean square of `features` @ w over `rows`."""
        some = self.features[rows[:: -(-len(rows) // _METRIC_SAMPLES)]]
        gram = torch.addmm(self._gram, some.T, some, beta=0.01, alpha=1 / len(some))
        return NormalEquations(gram, _ROUNDING, _ROUNDING).root

    @property
    def optimism(self) -> float:
        """The squared misfit at new samples over that at these, by generalised cross-validation."""
        return max(1 - self.features.shape[1] / len(self.features), 0.3) ** -2

    def solve(self, targets: Tensor) -> Tensor:
        """Return the coefficients [F, outputs] for `targets` [n, outputs]."""
        level = self.weights @ targets  # a large constant would cost digits
        moments = self._weighted.T @ (targets - level)
        coefficients = self._all.solve_after(self._quadratics, self._gram, moments)
        coefficients[0] += level
        return coefficients

    def residual(self, targets: Tensor) -> Tensor:
        """Return what the fit leaves of `targets`."""
        return targets - self.features @ self.solve(targets)
