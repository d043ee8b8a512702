"""Games on a line that are not quadratic, and their equilibria by dynamic programming on a mesh.

The mesh shares no code with the learner, so it serves the benchmark and the tests as a reference.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

import mfgtorch as mfg

Array = NDArray[np.float64]
_MOST_ITERATIONS, _DAMPING, _SETTLED = 300, 0.4, 1e-5


@dataclass
class Walkers(mfg.Game):
    """dX = u dt + σ dW at the cost ½u². Walkers choose between two inns, and dislike a crowd.

    A subclass may change `initial`, `comfort` and `terminal_reward`.
    """

    sigma: float = 0.5
    aversion: float = 0.5
    T: float = 1.0
    N: int = 10

    def initial(self, z: Tensor) -> Tensor:
        return 0.5 * z

    def drift(self, t: Tensor, x: Tensor, u: Tensor, crowd: mfg.Crowd) -> Tensor:
        return u

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor, crowd: mfg.Crowd) -> float:
        return self.sigma

    def comfort(self, x: Tensor, crowd: mfg.Crowd) -> Tensor:
        """The running reward apart from the effort."""
        return -self.aversion * crowd.density(x, bandwidth=0.3)

    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: mfg.Crowd) -> Tensor:
        return self.comfort(x, crowd) - 0.5 * u.square().sum(-1)

    def terminal_reward(self, x: Tensor, crowd: mfg.Crowd) -> Tensor:
        inns = torch.logaddexp(-(x - 1.2).square(), -(x + 1).square() - 0.3)
        return inns.sum(-1)


class Herd(Walkers):
    """Walkers who are pushed away from the side that the crowd is on, and must reach a point."""

    def comfort(self, x: Tensor, crowd: mfg.Crowd) -> Tensor:
        return -0.4 * (x * crowd.mean).sum(-1)

    def terminal_reward(self, x: Tensor, crowd: mfg.Crowd) -> Tensor:
        return -(x - 1).abs().sum(-1)


class Prize(Herd):
    """A herd that is paid for ending beyond a line."""

    def terminal_reward(self, x: Tensor, crowd: mfg.Crowd) -> Tensor:
        return 0.6 * (x[..., 0] > 0.8).to(x)


class Strays(Walkers):
    """Walkers of whom a few start very far out."""

    def initial(self, z: Tensor) -> Tensor:
        return 0.3 * torch.sinh(z).clamp(-14, 14)

    def terminal_reward(self, x: Tensor, crowd: mfg.Crowd) -> Tensor:
        return -(1 + (x - 1).square()).sqrt().sum(-1)


KINDS = {"two inns": Walkers, "a kink": Herd, "a jump": Prize, "heavy tails": Strays}


class Equilibrium(NamedTuple):
    """The mean action and the crowd's mass at each step but the last, [N, cells]."""

    x: Array
    action: Array
    mass: Array

    def error(self, mean_action: Callable[[int, Tensor], Tensor]) -> float:
        """The relative L² error of `mean_action(step, states)` under the equilibrium's flow."""
        x = torch.from_numpy(self.x)[:, None]
        with torch.no_grad():
            means = np.array([mean_action(s, x).flatten().numpy() for s in range(len(self.mass))])
        wrong, size = ((self.mass * v**2).sum() for v in (means - self.action, self.action))
        return math.sqrt(wrong / size)

    def error_of(self, result: mfg.Result) -> float:
        """The `error` of a run's policy."""
        return self.error(lambda s, x: result.policy(s, x, result.mean_field[s]).mean)


def equilibrium(game: Walkers, reach: float = 5.0, cell: float = 0.02) -> Equilibrium:
    """The N-step equilibrium. The temperature only sets the variance, so it plays no part."""
    x, delta = np.arange(-reach + cell / 2, reach, cell), game.T / game.N
    states, noise = torch.from_numpy(x)[:, None], game.sigma * math.sqrt(delta) / cell
    effort = (x - x[:, None]) ** 2 / (2 * delta)

    def spread(places: Array, mass: Array) -> Array:
        place = np.clip((places - x[0]) / cell, 0, len(x) - 1.001)
        left, share = place.astype(int), place % 1
        parts = np.append((1 - share) * mass, share * mass)
        return np.bincount(np.append(left, left + 1), parts, len(x)).astype(float)

    def crowd(mass: Array) -> Any:
        def density(_: Tensor, bandwidth: float) -> Tensor:
            return torch.from_numpy(gaussian_filter1d(mass, bandwidth / cell, truncate=6) / cell)

        return SimpleNamespace(mean=mass @ x, density=density)

    z = np.linspace(-6, 6, 20_001)
    weights = np.exp(-0.5 * z**2)
    first = spread(game.initial(torch.from_numpy(z)).numpy(), weights / weights.sum())
    flow = np.tile(first, (game.N + 1, 1))
    for _ in range(_MOST_ITERATIONS):
        targets: list[Array] = []
        value = game.terminal_reward(states, crowd(flow[-1])).numpy()
        for step in reversed(range(game.N)):
            later = gaussian_filter1d(value, noise, mode="nearest", truncate=6)
            target, value = _maximum(later - effort)
            value = value + delta * game.comfort(states, crowd(flow[step])).numpy()
            targets.insert(0, x[0] + cell * target)
        fresh = [first]
        for target in targets:  # spreading adds the variance 1/6, in cells
            moved = spread(target, fresh[-1])
            fresh.append(gaussian_filter1d(moved, math.sqrt(noise**2 - 1 / 6), truncate=6))
        if np.abs(fresh - flow).sum(1).max() < _SETTLED:
            return Equilibrium(x, (np.array(targets) - x) / delta, flow[:-1])
        flow += _DAMPING * (fresh - flow)
    raise RuntimeError("the mesh's flow did not settle")


def _maximum(table: Array) -> tuple[Array, Array]:
    """The place and the height of each row's maximum, by a parabola through its best columns."""
    best = table.argmax(1).clip(1, table.shape[1] - 2)
    left, top, right = np.take_along_axis(table, best[:, None] + [-1, 0, 1], 1).T
    shift = np.clip(0.5 * (right - left) / np.maximum(2 * top - left - right, 1e-300), -1, 1)
    return best + shift, top + 0.25 * (right - left) * shift
