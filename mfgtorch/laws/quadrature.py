"""Nodes and weights for integrals against the standard normal law."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor


def cubature(dim: int, nodes: int) -> tuple[Tensor, Tensor]:
    """Points [Q, dim] and positive weights [Q] for integrals against N(0, I).

    Gauss-Hermite with `nodes` points in one dimension and its three-point product rule in two
    or three. Beyond that, the 2 dim points ±√dim eᵢ, which are exact up to cubic polynomials.
    """
    if dim > 3:
        axes = math.sqrt(dim) * torch.eye(dim, dtype=torch.float64)
        return torch.cat([axes, -axes]), axes.new_full((2 * dim,), 0.5 / dim)
    points, weights = np.polynomial.hermite_e.hermegauss(nodes if dim == 1 else 3)
    grid = np.array(list(itertools.product(range(len(points)), repeat=dim)))
    return torch.from_numpy(points[grid]), torch.from_numpy((weights / weights.sum())[grid].prod(1))
