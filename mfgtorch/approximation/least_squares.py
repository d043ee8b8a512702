"""Regularised linear least squares, by Cholesky's method on the normal equations."""

import torch
from torch import Tensor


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
