"""Smooth functions of time from a few coefficients."""

from functools import lru_cache

import numpy as np
import torch
from scipy.interpolate import BSpline
from torch import Tensor


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _spline_basis(steps: int, knots: int) -> Tensor:
    """Return orthogonal yet local cubic splines [steps, knots], whose sum is constant.

    Orthogonality lets each coefficient take its own Newton step.
    """
    degree = min(3, knots - 1)
    edges = np.pad(np.linspace(0, 1, knots - degree + 1), degree, mode="edge")
    splines = BSpline.design_matrix(np.linspace(0, 1, steps), edges, degree).toarray()
    left, _, right = np.linalg.svd(splines, full_matrices=False)
    nearest_orthonormal = left @ right
    return torch.from_numpy(nearest_orthonormal * nearest_orthonormal.sum(0))


def over_time(coefficients: Tensor, steps: int) -> Tensor:
    """Spread coefficients [B, knots, ...] over time: [steps, B, ...]."""
    knots = coefficients.shape[1]
    if knots == steps:
        return coefficients.transpose(0, 1)
    return torch.tensordot(_spline_basis(steps, knots).to(coefficients), coefficients, ([1], [1]))
