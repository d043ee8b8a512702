"""A game against a frozen flow, as a Gymnasium environment. Only this file needs Gymnasium."""

import math
from functools import partial
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from torch import Tensor

from mfgtorch.arrays import Array, Index, Mask, as_array, like
from mfgtorch.entropy import surprise_at
from mfgtorch.errors import SettingError
from mfgtorch.model import finite
from mfgtorch.population import MeanField
from mfgtorch.simulation import GameSimulator
from mfgtorch.spaces import Box, Categorical
from mfgtorch.torch_state import plain_torch

Info = dict[str, Any]


class GameVectorEnv(VectorEnv[Any, Any, Any]):
    """So many `agents` of one population, who do not move its `flow`.

    Its `gamma` is the game's discount factor for one step, which the rewards leave out.
    """

    def __init__(
        self,
        simulator: GameSimulator,
        flow: MeanField,
        agents: int,
        autoreset_mode: AutoresetMode,
        bounds: Box | None,
    ) -> None:
        self.simulator = simulator
        self.model = simulator.model
        self.flow = flow
        self.gamma = self.model.discount_factor
        self.num_envs = agents
        self.metadata = {"autoreset_mode": autoreset_mode}
        self.single_observation_space = self._observations()
        self.single_action_space = self._actions(bounds or self.model.action_space.box)
        self.observation_space = batch_space(self.single_observation_space, agents)
        self.action_space = batch_space(self.single_action_space, agents)

        self._x = torch.zeros(agents, self.model.state_dim, dtype=torch.float64)
        self._steps = np.zeros(agents, np.intp)
        self._scenarios = np.zeros(agents, np.intp)
        self._ended = np.ones(agents, bool)
        self._is_begun = False

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        super().reset(seed=seed)
        with plain_torch(), torch.no_grad():
            self._restart((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
            self._is_begun = True
            return self._observed(), self._info()

    def step(self, actions: Any) -> tuple[Array, Array, Mask, Mask, Info]:
        mode = self.metadata["autoreset_mode"]
        if not self._is_begun or (mode is AutoresetMode.DISABLED and self._ended.any()):
            raise gymnasium.error.ResetNeeded("an episode has ended or not begun; call reset")
        with plain_torch(), torch.no_grad():
            u = self._checked(actions)
            waiting = self._ended.copy()
            rewards = np.zeros(self.num_envs)
            for agents in self._groups(~waiting):
                rewards[agents] = self._advance(agents, u[agents])
            self._restart(waiting)

            ended = self._ended.copy()
            last: Info = {}
            if mode is AutoresetMode.SAME_STEP and ended.any():
                final = np.full(self.num_envs, None)
                for agent, observation in zip(
                    ended.nonzero()[0], self._observed()[ended], strict=True
                ):
                    final[agent] = observation
                last = {"final_obs": final, "_final_obs": ended}
                last |= {"final_info": {}, "_final_info": ended}
                self._restart(ended)
            return self._observed(), rewards, ended, np.zeros_like(ended), self._info() | last

    def _restart(self, marked: Mask) -> None:
        """Begin new episodes. Without an end they begin in the stationary crowd."""
        model = self.model
        agents = np.flatnonzero(marked)
        if not len(agents):
            return
        self.simulator.usage.count(len(agents))
        if model.stationary:
            members = self.flow[0].particles[0]
            self._x[agents] = members[self.np_random.integers(len(members), size=len(agents))]
        else:
            self._x[agents] = model.start(self._noise(len(agents), model.initial_dim))[0, 0]
        self._scenarios[agents] = self.np_random.integers(len(self.flow[0].mean), size=len(agents))
        self._steps[agents] = 0
        self._ended[agents] = False

    def _advance(self, agents: Index, actions: Tensor) -> Array:
        """Take one step with `agents` who are all in the same one, and return their rewards."""
        model = self.model
        step = int(self._steps[agents[0]])
        t = model.times[step]
        crowd = self.flow[step]
        x = crowd.for_each(self._x[None, agents])[None]
        u = self._nearest_allowed(step, x, crowd.for_each(actions[None])[None])
        noise = self._noise(len(agents), model.noise_width(sampled=False))
        is_last = step == model.steps - 1 and not model.stationary

        def outcome() -> tuple[Tensor, Tensor, Tensor]:
            motion = model.dynamics.pure(t, x, u, crowd)
            moved = model.transition.sample(t, x, motion, crowd, noise, self.flow.common[step])
            reward = model.delta * like(x, moved.reward).expand(x.shape[:-1])
            if cross := self.simulator.entropy.cross_entropy:
                reward = reward + model.delta * cross * surprise_at(crowd, u, model.action_space)
            gone = torch.zeros_like(reward, dtype=torch.bool) if moved.gone is None else moved.gone
            if is_last:
                last = like(x, model.calls.terminal_reward(moved.x, self.flow[-1]))
                reward = reward + torch.where(gone, 0.0, self.gamma * last)
            return moved.x, reward, gone

        own = 0, torch.from_numpy(self._scenarios[agents]), torch.arange(len(agents))
        landed, rewards, gone = (part[own] for part in finite(model.calls, outcome))
        self._x[agents] = landed
        self._steps[agents] += not model.stationary
        self._ended[agents] = gone.numpy() | is_last
        return as_array(rewards)

    def _nearest_allowed(self, step: int, x: Tensor, u: Tensor) -> Tensor:
        choices = self.model.action_space.choices
        u = self.model.actions_at(x, self.flow[step]).clamp(u)
        if not choices:
            return u
        distances = (choices.points() - u[..., None, :]).abs().sum(-1)
        return choices.points()[distances.where(self._allowed(step, x), math.inf).argmin(-1)]

    def _allowed(self, step: int, x: Tensor) -> Tensor:
        law = self.model.dynamics.uniform(self.model.times[step], x, self.flow[step])
        assert isinstance(law, Categorical)
        return law.allowed

    def _groups(self, marked: Mask) -> list[Index]:
        """Split the `marked` agents by their steps."""
        return [np.flatnonzero(marked & (self._steps == s)) for s in np.unique(self._steps[marked])]

    def _noise(self, agents: int, width: int) -> Tensor:
        return torch.from_numpy(self.np_random.standard_normal((1, 1, agents, width)))

    def _checked(self, actions: Any) -> Tensor:
        u = torch.as_tensor(actions, dtype=torch.float64, device="cpu").detach()
        shape = self.num_envs, self.model.action_dim
        if u.shape not in (shape, self.action_space.shape, shape[:1] * (shape[1] == 1)):
            remedy = f"give the shape {list(self.action_space.shape or ())}"
            raise SettingError("actions", f"<shape {list(u.shape)}>", remedy)
        if not u.isfinite().all():
            raise SettingError("actions", "<not finite>", "give a number for each coordinate")
        return u.reshape(shape)

    def _observed(self) -> Array:
        columns = [self._x.numpy(), self._steps[:, None] * self.model.delta]
        if self.model.common_dim:
            means = np.stack([as_array(crowd.mean[:, 0]) for crowd in self.flow])
            columns.append(means[self._steps, self._scenarios])
        space = self.single_observation_space
        assert isinstance(space, gymnasium.spaces.Box)
        return np.concatenate(columns, 1).clip(space.low, space.high)

    def _info(self) -> Info:
        choices = self.model.action_space.choices
        if not choices:
            return {}
        masks = np.ones((self.num_envs, choices.size), np.int8)
        for agents in self._groups(~self._ended):
            step = int(self._steps[agents[0]])
            allowed = self._allowed(step, self.flow[step].for_each(self._x[None, agents])[None])
            masks[agents] = allowed[0].numpy()[self._scenarios[agents], np.arange(len(agents))]
        return {"action_mask": masks, "_action_mask": np.ones(self.num_envs, bool)}

    def _observations(self) -> gymnasium.spaces.Box:
        model = self.model
        space = model.state_space
        low, high = np.array(space.walls or np.full((2, model.state_dim), [[-np.inf], [np.inf]]))
        for axis in range(model.state_dim):
            count = space.counts[axis] if space.counts else 0
            if count or space.period_of(axis):
                low[axis], high[axis] = 0, count - 1 if count else space.period_of(axis)
            if axis in space.positive:
                low[axis] = max(low[axis], 0)
        least = np.append(low, 0.0)
        most = np.append(high, model.steps * model.delta)
        if model.common_dim:  # the crowd's mean follows the time
            least = np.append(least, low)
            most = np.append(most, high)
        return gymnasium.spaces.Box(least, most, dtype=np.float64)

    def _actions(self, box: Box | None) -> gymnasium.Space[Any]:
        if choices := self.model.action_space.choices:
            if len(choices.counts) == 1:
                return gymnasium.spaces.Discrete(choices.size)
            return gymnasium.spaces.MultiDiscrete(np.array(choices.counts))
        ends = partial(np.full, self.model.action_dim, dtype=np.float32)
        low, high = map(ends, box or (-np.inf, np.inf))
        return gymnasium.spaces.Box(low, high, dtype=np.float32)


class GameEnv(gymnasium.Env[Any, Any]):
    """The one agent of `vector`, as a plain environment."""

    def __init__(self, vector: GameVectorEnv) -> None:
        self.vector = vector
        self.gamma = vector.gamma
        self.observation_space = vector.single_observation_space
        self.action_space = vector.single_action_space

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        super().reset(seed=seed)
        self.vector.np_random = self.np_random
        observations, info = self.vector.reset()
        return observations[0], _of_first(info)

    def step(self, action: Any) -> tuple[Array, float, bool, bool, Info]:
        self.vector.np_random = self.np_random
        observations, rewards, ended, _, info = self.vector.step(np.reshape(action, (1, -1)))
        return observations[0], float(rewards[0]), bool(ended[0]), False, _of_first(info)


def _of_first(info: Info) -> Info:
    return {key: values[0] for key, values in info.items() if not key.startswith("_")}
