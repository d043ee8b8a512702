"""Games in any dimension whose equilibrium is known, since it was chosen first.

Pick a value function V and an action a(t, x, crowd). The running reward is then what makes V solve
the Bellman equation with the best action a (the method of manufactured solutions). V is a
quadratic plus waves, so its mean after a Gaussian step has a closed form.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

import mfgtorch as mfg
from mfgtorch.population import States
from mfgtorch.randomness import normal, stream
from mfgtorch.simulation.forward import whitened

_WAVES = 4


@dataclass
class Planted(mfg.Game):
    """dX = (½ sin(x, shifted by one coordinate) + B u) dt + σ dW, with common noise in `Shaken`.

    The best action bends along a few directions. It follows `herding` times the crowd's mean
    action, and under common noise also the crowd's mean and spread. `draw` chooses all matrices.
    """

    d: int = 6
    k: int = 3
    herding: float = 0.0
    shock: float = 0.0
    bound: float | None = None
    sigma: float = 0.4
    draw: int = 0
    T: float = 1.0
    N: int = 5

    def __post_init__(self) -> None:
        self.state_dim, self.action_dim, self.common_dim = self.d, self.k, int(self.shock > 0)
        if self.bound:
            self.action_space = (mfg.Real(-self.bound, self.bound),) * self.k
        generator, d, k = stream(self.draw, "planted"), self.d, self.k
        self.push = torch.linalg.qr(normal(generator, d, k)).Q.T
        self.waves = normal(generator, d, _WAVES) / math.sqrt(d)
        self.views = normal(generator, d, 3) / math.sqrt(d)
        self.mixing = normal(generator, 3, k) / math.sqrt(3)
        self.way = normal(generator, d) / math.sqrt(d)

    def initial(self, z: Tensor) -> Tensor:
        return 0.3 + 0.8 * z

    def drift(self, t: Tensor, x: Tensor, u: Tensor, crowd: Any) -> Tensor:
        return 0.5 * x.roll(1, -1).sin() + u @ self.push

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor, crowd: Any) -> float:
        return self.sigma

    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: mfg.Crowd) -> Tensor:
        aim, delta = self.aim(t, x, crowd) + self.herding * crowd.action_mean, self.T / self.N
        best = aim.clamp(-self.bound, self.bound) if self.bound else aim
        landing = x + delta * self.drift(t, x, best, crowd)
        ahead, slope = self._smoothed(landing, delta, self._common(x, crowd))
        miss = 0.5 * ((u - aim).square() - (best - aim).square()).sum(-1)
        return (self.value(x) - ahead) / delta - ((u - best) @ self.push * slope).sum(-1) - miss

    def terminal_reward(self, x: Tensor, crowd: Any) -> Tensor:
        return self.value(x)

    def value(self, x: Tensor) -> Tensor:
        """The value at all steps, apart from the entropy's bonus."""
        return self._smoothed(x, 0.0, torch.zeros_like(self.way))[0]

    def aim(self, t: Tensor | float, x: Tensor, crowd: States) -> Tensor:
        """The best action, apart from the herding and the bounds."""
        first, second, third = (x @ self.views).unbind(-1)
        radius = (1 + second.square() + third.square()).sqrt()
        bends = [(1.5 * first).tanh() * second, radius, (first + t).sin()]
        aim = torch.stack(bends, -1) @ self.mixing - 0.5 * x @ self.push.T
        if not self.shock:
            return aim
        spread = (crowd.variance @ self.way.square() / self.way.square().sum())[..., None]
        return aim * spread.sqrt() + (crowd.mean @ self.way)[..., None].sin() * self.mixing[0]

    def _smoothed(self, x: Tensor, delta: float, common: Tensor) -> tuple[Tensor, Tensor]:
        """The value's mean after the noise of a step `delta`, and its gradient."""
        along = self.sigma**2 * self.waves.square().sum(0) + (common @ self.waves).square()
        heights, angles = 0.3 * (-0.5 * delta * along).exp(), x @ self.waves
        variance = delta * (self.sigma**2 * self.d + common.square().sum(-1))
        value = (angles.cos() * heights).sum(-1) - 0.25 * (x.square().sum(-1) + variance)
        return value, -(angles.sin() * heights) @ self.waves.T - 0.5 * x

    def equilibrium_action(self, t: float, x: Tensor, crowd: States) -> Tensor:
        aim, mean = self.aim(t, x, crowd), x.new_zeros(())
        for _ in range(200):
            action = aim + self.herding * mean
            action = action.clamp(-self.bound, self.bound) if self.bound else action
            mean = action.mean(-2, keepdim=True)
        return action

    @torch.no_grad()
    def error_of(self, policy: Any) -> float:
        """The relative error of the mean action in the exact crowd, as runs define it."""
        generator, delta = stream(0, "exact"), self.T / self.N
        z = normal(generator, *((64, 1024) if self.shock else (1, 2**15)), self.d)
        x = self.initial(whitened(z, z[..., :0]))  # so that the particles stand for a continuum
        misses, sizes = x.new_zeros(2, self.k)
        for step in range(self.N):
            crowd = States.of(x, step=step)
            action = self.equilibrium_action(step * delta, x, crowd)
            misses += (policy(step, x, crowd).mean - action).square().mean((0, 1))
            sizes += action.square().mean((0, 1))
            noise = self.sigma * whitened(normal(generator, *x.shape), x)
            noise = noise + self._common(x, crowd) * normal(generator, len(x), 1, 1)
            x = x + delta * self.drift(x, x, action, crowd) + math.sqrt(delta) * noise
        return float((misses / sizes).mean().sqrt())

    def _common(self, x: Tensor, crowd: States) -> Tensor:
        if not self.shock:
            return torch.zeros_like(self.way)
        return self.shock * self.way * (1 + (x - crowd.mean) @ self.way)[..., None]


@dataclass
class Shaken(Planted):
    """The same under a common noise that moves and stretches the crowd along one direction."""

    shock: float = 0.4

    def common_diffusion(self, t: Tensor, x: Tensor, crowd: Any) -> Tensor:
        return self._common(x, crowd)[..., None]
