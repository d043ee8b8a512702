"""Nodes and weights for integrals against the standard normal law."""

import itertools
import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor


def cubature(dim: int, nodes: int) -> tuple[Tensor, Tensor]:
    """Return points [Q, dim] and positive weights [Q] for integrals against N(0, I).

    Gauss-Hermite with `nodes` points in one dimension and its three-point product rule in two
    or three. Beyond that, the 2 dim points ±√dim eᵢ, which are exact up to cubic polynomials.
    """
    if dim > 3:
        axes = math.sqrt(dim) * torch.eye(dim, dtype=torch.float64)
        return torch.cat([axes, -axes]), axes.new_full((2 * dim,), 0.5 / dim)
    points, weights = np.polynomial.hermite_e.hermegauss(nodes if dim == 1 else 3)
    grid = np.array(list(itertools.product(range(len(points)), repeat=dim)))
    return torch.from_numpy(points[grid]), torch.from_numpy((weights / weights.sum())[grid].prod(1))


def line_rule(count: int = 65, reach: float = 12.0) -> tuple[Tensor, Tensor]:
    """Return a fine rule in one dimension, [Q, 1] and [Q], that reaches far into the tails.

    It is the trapezoid rule in asinh z, so it is accurate across a kink too.
    """
    angles = torch.linspace(-1, 1, count, dtype=torch.float64) * math.asinh(reach / 1.5)
    points = 1.5 * angles.sinh()
    weights = angles.cosh() * torch.exp(-0.5 * points.square())
    return points[:, None], weights / weights.sum()


def cloud_rule(dim: int, count: int, width: float = 1.0) -> tuple[Tensor, Tensor]:
    """Return a fine rule that is exact up to cubics: Sobol pairs, `width` times too wide."""
    engine = qmc.Sobol(dim, seed=np.random.default_rng(0))
    half = width * torch.special.ndtri(torch.from_numpy(engine.random(count // 2)))
    points = torch.cat([half, -half])
    weights = (0.5 * (width**-2 - 1) * points.square().sum(-1)).softmax(0)
    root = torch.linalg.cholesky(points.T @ (weights[:, None] * points))
    return points @ torch.linalg.inv(root).T, weights


def dither_size(dim: int) -> int:
    """Return the number of nodes that `dithered_nodes` gives each agent."""
    return 14 if dim == 1 else 32


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def _dithered(dim: int, agents: int) -> tuple[Tensor, Tensor]:
    """Return points [Q, agents, dim] and weights [Q, agents, 1] that are shifted for each agent.

    A fixed rule is biased by a kink between its nodes. Here the shifts are spread evenly, so the
    errors cancel over the agents. In one dimension it is the trapezoid rule, which is also
    accurate to 10⁻⁶ on smooth functions. In more it is a lattice with its mirror image.
    """
    count, ratio = dither_size(dim), 2.0
    for _ in range(40):  # the golden ratio, or its like in more dimensions
        ratio = (1 + ratio) ** (1 / (dim + 1))
    steps = ratio ** -torch.arange(1, dim + 1, dtype=torch.float64)
    shifts = (0.5 + torch.arange(agents, dtype=torch.float64)[:, None] * steps) % 1
    if dim == 1:
        points = 0.8 * (torch.arange(count).view(-1, 1, 1) + shifts - count / 2)
        return points, (-0.5 * points.square()).softmax(0)
    lattice = (torch.arange(count // 2).view(-1, 1, 1) * (6 * torch.arange(dim) + 1)).double()
    half = torch.special.ndtri(((lattice * 2 / count + shifts) % 1).clamp(1e-12, 1 - 1e-12))
    return torch.cat([half, -half]), half.new_full((count, agents, 1), 1 / count)


def dithered_nodes(mean: Tensor) -> tuple[Tensor, Tensor]:
    """Return a shifted rule for each agent of `mean` [..., C, n, k], with its nodes first."""
    agents, lead = mean.shape[-3:-1], [1] * (mean.ndim - 3)
    points, weights = (part.to(mean) for part in _dithered(mean.shape[-1], agents.numel()))
    return points.view(len(points), *lead, *agents, -1), weights.view(-1, *lead, *agents, 1)


class Stencil(NamedTuple):
    """The fewest symmetric points that fix a quadratic, and its derivatives from its values."""

    points: Tensor  # [Q, k]; the first is 0
    gradient: Tensor  # [Q, k]
    hessian: Tensor  # [Q, k, k]

    @staticmethod
    @cache
    @torch.inference_mode(False)
    def of(dim: int, coupled: bool, device: torch.device) -> "Stencil":
        """Place three Gauss-Hermite points on each axis, and if `coupled` two on each diagonal."""
        axes, step = np.eye(dim), math.sqrt(3)
        pairs = list(itertools.combinations(range(dim), 2)) if coupled else []
        half = np.array([*axes, *(axes[i] + axes[j] for i, j in pairs)])
        gradient = np.concatenate([axes, np.zeros((len(pairs), dim))]) / (2 * step)
        hessian = np.zeros((len(half), dim, dim))
        hessian[range(dim), range(dim), range(dim)] = 1
        for row, (i, j) in enumerate(pairs, dim):
            hessian[[row, i, j], i, j] = hessian[[row, i, j], j, i] = (0.5, -0.5, -0.5)
        parts = (
            step * np.concatenate([0 * half[:1], half, -half]),
            np.concatenate([0 * gradient[:1], gradient, -gradient]),
            np.concatenate([-2 * hessian.sum(0, keepdims=True), hessian, hessian]) / step**2,
        )
        return Stencil(*(torch.from_numpy(part).to(device) for part in parts))

    def through(self, points: Tensor) -> Tensor:
        """Return the weights [P, Q] that give the quadratic's values at `points` [P, k]."""
        weights = points @ self.gradient.T
        weights += 0.5 * torch.einsum("pi,qij,pj->pq", points, self.hessian, points)
        weights[:, 0] += 1
        return weights
