"""A mass on a mesh, as the `Crowd` that a game reads."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy.ndimage import correlate1d
from scipy.stats import norm, qmc
from torch import Tensor

from mfgtorch.approximation import Mesh, kernel
from mfgtorch.arrays import Array, as_states
from mfgtorch.population import Crowd
from mfgtorch.solvers.grid.laws import Moments
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.spaces import Torus

_FLOOR = 1e-8  # of the mass within one bandwidth, so that the logarithm is finite everywhere


@dataclass(frozen=True)
class GridCrowd(Crowd):
    """A crowd whose moments and density come from a `mass`, and whose particles are quantiles.

    The mass adds up to 1. `free` holds the mean and the variance of all free coordinates.
    """

    mesh: Mesh = field(kw_only=True, repr=False)
    mass: Array = field(kw_only=True, repr=False)
    free: Array = field(kw_only=True, repr=False)
    _tables: dict[tuple[float | None, int], Array] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    @staticmethod
    def on(mesh: Mesh, mass: Array, moments: Moments, step: int = 0, count: int = 0) -> "GridCrowd":
        """Build the crowd whose actions have these `moments`, with `count` particles."""
        states = _described(mesh, mass, count or min(16 * mesh.size, TUNING.particles))
        actions = _actions(mesh, states["mass"], states["particles"], moments)
        period = float(mesh.high[0, 0]) if mesh.periodic else None
        return GridCrowd(**states, **actions, period=period, step=step, mesh=mesh)

    def taking(self, moments: Moments) -> "GridCrowd":
        """Give the same states other actions."""
        return replace(self, **_actions(self.mesh, self.mass, self.particles, moments))

    def carrying(self, mass: Array) -> "GridCrowd":
        """Put the same action law over the `mass` of the next step."""
        states = _described(self.mesh, mass, self.particles.shape[1])
        return replace(self, **states, step=self.step + 1)

    def density(self, x: Tensor, bandwidth: float | None = None) -> Tensor:
        """Smooth the mass. With no bandwidth it stays as it is, the limit of Silverman's rule."""
        mesh, distinct = self.mesh, x[:1] if x.ndim > 2 and not x.stride(0) else x
        points, extra = distinct.detach().reshape(-1, mesh.dim).numpy().T, 0
        beyond = np.abs(mesh.place(points) - mesh.cells / 2).max() - mesh.cells / 2
        if not mesh.periodic and beyond > 3:
            extra = min(math.ceil(6 * (bandwidth or 0) / mesh.width.min()), 2 * mesh.cells) + 1
        if (bandwidth, extra) not in self._tables:
            table = np.pad(self.mass.reshape(mesh.shape), extra)
            reach = bandwidth + 0 * mesh.width if bandwidth else (mesh.high - mesh.low) / 64
            table = np.maximum(_smoothed(mesh.padded(extra), table, bandwidth), 0)
            self._tables[bandwidth, extra] = table + _FLOOR / reach.prod()
        density = torch.from_numpy(mesh.padded(extra).at(self._tables[bandwidth, extra], points))
        return density.view(distinct.shape[:-1]).expand(x.shape[:-1]).contiguous()

    def smoothed(
        self, points: Tensor, weights: Tensor | None, bandwidth: float | None
    ) -> Callable[[Tensor], Tensor]:
        assert weights is not None
        mesh = self.mesh
        table = mesh.binned(weights.numpy().ravel(), points[0].numpy().T)
        table = _smoothed(mesh, table.reshape(mesh.shape), bandwidth)
        return lambda x: torch.from_numpy(mesh.at(table, x[0].numpy().T))[None]


def _smoothed(mesh: Mesh, table: Array, bandwidth: float | None) -> Array:
    """Return the kernel estimate of the density, for the masses `table`."""
    for axis, width in enumerate(mesh.width[:, 0]):
        sd = (bandwidth or 0.0) / width
        if sd < mesh.cells / 6 or mesh.periodic:
            weights = kernel(min(sd, mesh.cells) ** 2)
        else:  # most of the kernel lies beyond the mesh
            weights = norm.pdf(np.arange(-mesh.cells, mesh.cells + 1), scale=sd)
        table = correlate1d(table, weights, axis, mode="wrap" if mesh.periodic else "constant")
    return table / mesh.width.prod()


def _actions(mesh: Mesh, mass: Array, particles: Tensor, moments: Moments) -> dict[str, Any]:
    """Compute the fields of a `GridCrowd` that describe its actions."""
    mean, variance, action, spread = moments
    tables = {
        "action_mean": action,
        "action_variance": (action - (action @ mass)[:, None]) ** 2 + spread,
        "precision": 1 / variance,
        "pull": mean / variance,
        "base": 0.5 * (np.log(2 * math.pi * variance) + mean**2 / variance),
    }
    means = {name: torch.from_numpy((table @ mass)[None, None]) for name, table in tables.items()}
    each = np.stack([mesh.at(row, particles[0].numpy().T) for row in action])
    free = np.stack([mean, (mean - (mean @ mass)[:, None]) ** 2 + variance]) @ mass
    return {**means, "actions": as_states(each), "free": free[..., None]}


def _described(mesh: Mesh, mass: Array, count: int) -> dict[str, Any]:
    """Compute the fields that describe the states. An empty crowd is spread evenly."""
    alive = float(mass.sum())
    if alive < 1 - 1e-9:
        mass = mass / alive if alive > 0 else np.full_like(mass, 1 / len(mass))
    particles, mean, variance = _states(mesh, mass, count)
    return {
        "particles": as_states(mesh.clamp(particles)),
        "mean": as_states(mean),
        "variance": as_states(variance),
        "alive": torch.full((1, 1, 1), alive if alive < 1 - 1e-9 else 1.0, dtype=torch.float64),
        "mass": mass,
    }


def _states(mesh: Mesh, mass: Array, count: int) -> tuple[Array, Array, Array]:
    """Return `count` particles, the mean and the variance of `mass`."""
    particles, centre = _quantiles(mesh, mass, count), (mesh.points @ mass)[:, None]
    if mesh.periodic:
        torus, points = Torus(float(mesh.high[0, 0])), as_states(mesh.points)[0]
        mean, variance = torus.moments(points, torch.from_numpy(mass))
        return particles, mean.numpy().T, variance.clamp_min(0).numpy().T
    spread = np.maximum((mesh.points - centre) ** 2 @ mass, 0)[:, None]
    particles -= particles.mean(1, keepdims=True)
    size = (particles**2).mean(1, keepdims=True)
    return centre + particles * np.sqrt(spread / (size + 1e-300)), centre, spread


@lru_cache(maxsize=8)
def _levels(dim: int, count: int) -> Array:
    """Return points [dim, count] in the unit cube, of which every long prefix is even."""
    power = math.ceil(math.log2(count))
    return (qmc.Sobol(dim, scramble=False).random_base2(power)[:count] + 0.5 / 2**power).T


def _quantiles(mesh: Mesh, mass: Array, count: int) -> Array:
    """Place points [d, count] by the law `mass`: the first coordinate, then the second."""
    mass, levels, edges = np.maximum(mass, 0), _levels(mesh.dim, count), np.arange(mesh.cells + 1)
    below = np.append(0, mesh.marginal(mass, 0).cumsum())
    places = [np.interp(levels[0] * below[-1], below, edges)]
    if mesh.dim == 2:
        row = np.minimum(places[0].astype(np.intp), mesh.cells - 1)
        level = below[row] + levels[1] * (below[row + 1] - below[row])
        flat = np.interp(level, np.append(0, mass.cumsum()), np.arange(mesh.size + 1))
        places.append((flat - row * mesh.cells).clip(0, mesh.cells))
    return mesh.low + mesh.width * np.stack(places)
