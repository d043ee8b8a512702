"""The model of docs/simulators.md: firms invest in capacity, and their output lowers the price."""

from typing import Any

import gymnasium as gym
import numpy as np


class Firms(gym.vector.VectorEnv[Any, Any, Any]):
    """Each sub-environment is one firm of the same market, for ten periods of 0.1."""

    def __init__(self, count: int = 1000, demand: float = 3.0) -> None:
        self.num_envs, self.demand = count, demand
        self.metadata = {"autoreset_mode": gym.vector.AutoresetMode.NEXT_STEP}
        self.single_observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
        self.single_action_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, Any]:
        super().reset(seed=seed)
        self.period, self.capacity = 0, self.np_random.normal(1.0, 0.3, (self.num_envs, 1))
        return self.capacity, {}

    def step(self, investment: Any) -> tuple[Any, Any, Any, Any, Any]:
        shock = self.np_random.normal(0.0, 0.1, self.capacity.shape)
        self.capacity = 0.95 * self.capacity + 0.1 * investment + shock
        self.period += 1
        price = self.demand - self.capacity.mean()
        profit = price * self.capacity - 0.5 * self.capacity**2 - 0.5 * investment**2
        ended = np.full(self.num_envs, self.period == 10)
        return self.capacity, 0.1 * profit[:, 0], ended, np.zeros_like(ended), {}
