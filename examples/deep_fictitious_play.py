"""Fictitious play with PPO's best responses: `python -m examples.deep_fictitious_play`."""

from dataclasses import dataclass
from typing import Any

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv
from torch import Tensor, nn

import mfgtorch as mfg
from examples.commuters import Commuters


class Agents(DummyVecEnv):
    """Stable-Baselines3's vector environment, with all agents in one call of the game."""

    def __init__(self, problem: mfg.MeanFieldMDP, flow: mfg.MeanField, agents: int) -> None:
        options: dict[str, Any] = {"action_bounds": (-10, 10), "autoreset_mode": "SameStep"}
        super().__init__([lambda: problem.env(flow, **options)] * agents)
        self.all = problem.env(flow, agents, **options)

    def reset(self) -> Any:
        return self.all.reset(seed=int(torch.randint(2**31, ())))[0]

    def step_wait(self) -> Any:
        seen, rewards, ended, _, _ = self.all.step(self.actions)
        return seen, rewards, ended, [{}] * self.num_envs


class Actor(nn.Module):
    """PPO's policy as a function of the step and the states."""

    def __init__(self, policy: Any, dt: float) -> None:
        super().__init__()
        self.mean = nn.Sequential(policy.mlp_extractor.policy_net, policy.action_net)
        self.log_std = policy.log_std
        self.dt = dt

    def forward(self, step: int, x: Tensor) -> torch.distributions.Normal:
        seen = torch.cat([x, torch.full_like(x[:, :1], step * self.dt)], -1)
        return torch.distributions.Normal(self.mean(seen), self.log_std.exp())


@dataclass
class DeepFictitiousPlay(mfg.Algorithm):
    """Each best response goes on from the last, against the mean of all flows so far."""

    agents: int = 512
    rounds: int = 8  # of one episode for each agent, in one best response

    def init(self, problem: mfg.MeanFieldMDP) -> dict[str, Any]:
        flow = problem.flow(lambda step, x: torch.distributions.Normal(0.0, 1.0))
        ppo = self.learner(problem, flow, 0).policy
        return {"policy": Actor(ppo, problem.dt), "ppo": ppo.state_dict(), "flow": flow, "k": 0}

    def step(self, problem: mfg.MeanFieldMDP, state: dict[str, Any]) -> dict[str, Any]:
        k = state["k"] + 1
        learner = self.learner(problem, state["flow"], k)
        learner.policy.load_state_dict(state["ppo"])
        ppo = learner.learn(self.rounds * self.agents * problem.steps).policy
        fresh = problem.flow(actor := Actor(ppo, problem.dt))
        flow = mfg.FictitiousPlay().combine(state["flow"], fresh, k, torch.default_generator)
        return {"policy": actor, "ppo": ppo.state_dict(), "flow": flow, "k": k}

    def learner(self, problem: mfg.MeanFieldMDP, flow: mfg.MeanField, k: int) -> Any:
        agents = Agents(problem, flow, self.agents)
        return PPO(
            "MlpPolicy", agents, learning_rate=0.006 / (k + 1), n_steps=problem.steps,
            batch_size=self.agents, n_epochs=4, gamma=agents.all.gamma, normalize_advantage=False,
            ent_coef=problem.dt * float(problem.temperatures[0]), device="cpu",
        )  # fmt: skip


if __name__ == "__main__":
    settings = mfg.Settings(outer_iterations=20, actions="sampled")
    run = {"settings": settings, "evaluate": mfg.Evaluation(every=1)}
    result = mfg.solve(Commuters(), mfg.ShannonEntropy(0.2), algorithm=DeepFictitiousPlay(), **run)
    print(result.history[["trajectories", "seconds", "exploitability"]])
