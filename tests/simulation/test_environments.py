"""`Environment` follows Gymnasium's and PettingZoo's specifications, and names what goes wrong."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from environments import LINE, Counter, Crowd, Zoo, solve, tracking
from pettingzoo.utils import parallel_to_aec

import mfgtorch as mfg
from mfgtorch.simulation import EnvironmentSimulator

pytestmark = pytest.mark.filterwarnings("ignore:.*same episode for two seeds")


def counters(kind):
    if kind == "zoo":
        return Zoo([Counter(label) for label in range(3)])
    return gym.vector.SyncVectorEnv([partial(Counter, n) for n in range(3)], autoreset_mode=kind)


def episodes_of(env, paths=3, steps=5, seed=0):
    simulator = EnvironmentSimulator(mfg.Environment(env, T=1.0, N=steps), mfg.ShannonEntropy())
    policy = mfg.AutoPolicy()
    policy.build(simulator.layout())
    for step in range(steps):
        policy.head(step).weights.data[0, -1] = 3.0  # wide enough to press on the bounds
    return simulator.observe(policy, paths, torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("kind", [*gym.vector.AutoresetMode, "zoo"])
def test_each_path_is_one_episode_with_its_own_last_state(kind):
    episodes = episodes_of(counters(kind), paths=6)
    assert episodes.length.tolist() == [5, 2, 3] * 2
    assert episodes.terminated.tolist() == [False, True, False] * 2
    for path, length in enumerate(episodes.length.tolist()):
        assert episodes.states[: length + 1, path].tolist() == [
            [path % 3, s] for s in range(length + 1)
        ]
        assert episodes.rewards[:, path].sum() == length * (length + 1) / 2
    assert episodes.alive().tolist() == pytest.approx([1, 1, 2 / 3, 2 / 3, 2 / 3, 2 / 3])


def test_every_round_has_a_seed_of_its_own_from_the_run_s():
    seeds = []
    for seed in (0, 0, 1):
        env = counters("zoo")
        episodes_of(env, paths=9, seed=seed)
        seeds.append(env.envs["agent_0"].seeds[3:])  # after the check of the seeding
    assert seeds[0] == seeds[1] and len({*seeds[0], *seeds[2]}) == 6


@pytest.mark.slow
def test_everyone_may_leave_before_the_horizon(tmp_path):
    class Brief(Crowd):
        def step(self, actions):
            x, reward, never, *_ = super().step(actions)
            return x, reward, (x[:, 0] > 0) | (self.steps == 2), never, {}

    problem = mfg.Environment(Brief(tracking), T=4.0, N=4)
    result = solve(problem, max_trajectories=30_000, given={"run_dir": tmp_path})
    assert result.mean_field.alive.tolist() == pytest.approx([1, 0.5, 0, 0, 0], abs=0.05)
    assert result.converged and result.variance[:2] == pytest.approx(0.2, rel=0.05)


def test_a_horizon_beyond_the_episodes_is_refused():
    with pytest.raises(mfg.SettingError, match=r"N=9.*within 4 steps"):
        env = gym.make_vec("Pendulum-v1", 64, max_episode_steps=4)
        solve(mfg.Environment(env, T=1.0, N=9), max_trajectories=1000)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gym.make_vec("Blackjack-v1", 2), "observation space is a Tuple"),
        (lambda: Crowd(tracking, actions=gym.spaces.Dict(a=LINE)), "action space is a Dict"),
        (lambda: Crowd(tracking, actions=gym.spaces.Box(0, 3, (1,), int)), "must be floats"),
        (lambda: gym.make("Pendulum-v1"), "one agent.*make_vec"),
        (lambda: "Pendulum-v1", "make_vec"),
        (lambda: Zoo([Counter(0), gym.make("Pendulum-v1")]), "agent_1 have different observation"),
        (
            lambda: parallel_to_aec(type("Z", (Zoo,), {"metadata": {}, "render_mode": None})([])),
            "turns",
        ),
    ],
)
def test_other_environments_are_refused_by_name(make, message):
    with pytest.raises(mfg.SettingError, match=message):
        mfg.Environment(make(), T=1.0, N=3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"given": {"optimizer": mfg.Optimizer.black_box()}}, "learned without one"),
        ({"given": {"mean_field": mfg.Damped()}}, "mean_field=Damped"),
        ({"given": {"goal": "planner"}}, "goal="),
        ({"given": {"evaluate": mfg.Evaluation(players=[2])}}, "players"),
        ({"given": {"evaluate": mfg.Evaluation(time_step=True)}}, "time_step"),
        ({"temperature": 0.0}, "small temperature"),
        ({"actions": "sampled"}, "actions="),
        ({"compile": True}, "compile="),
        ({"max_trajectories": 2000}, "max_trajectories=2000.*at least 3125"),
    ],
)
def test_settings_that_would_be_ignored_are_refused_before_anything_is_played(keys, message):
    env = Crowd(tracking)
    with pytest.raises(mfg.SettingError, match=message):
        solve(mfg.Environment(env, T=2.0, N=2), **keys)
    assert env.played == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda reward: 1 / 0, "Crowd.step raised ZeroDivisionError.* in step 1"),
        (
            lambda reward: np.append(reward[1:], np.nan),
            "NaN or infinite rewards for agent 499 in step 1",
        ),
        (lambda reward: reward[:, None], r"rewards of shape \(500, 1\) in step 1; give \(500,\)"),
    ],
)
def test_a_fault_is_named_and_the_run_resumes_as_if_there_had_been_none(fault, message, tmp_path):
    def broken(step, x, u):
        reward = tracking(step, x, u)
        return fault(reward) if step == 1 and env.played > 5500 else reward

    def run(env, **given):
        problem = mfg.Environment(env, T=2.0, N=2)
        given["policy"] = mfg.LinearPolicy() if "NaN" in message else None
        return solve(
            problem, outer_iterations=3, particles=500, max_trajectories=40_000, given=given
        )

    env = Crowd(broken)
    with pytest.raises(mfg.MfgError, match=message):
        run(env, run_dir=tmp_path)
    assert mfg.load(tmp_path).policy.layout.steps == 2
    resumed = run(Crowd(tracking), run_dir=tmp_path, resume=True)
    assert resumed.to_json() == run(Crowd(tracking)).to_json()


def test_a_parallel_environment_that_forgets_an_agent_is_named():
    class Forgetful(Zoo):
        def step(self, actions):
            answers = super().step(actions)
            del answers[1]["agent_2"]
            return answers

    with pytest.raises(mfg.GameError, match="returned no rewards for agent_2 in step 0"):
        episodes_of(Forgetful([Counter(0) for _ in range(3)]))


class Doors(gym.Env):
    """It shows 5 or 6. The door -1 pays for the first, the door 1 for the second, and 0 half."""

    observation_space = gym.spaces.Discrete(2, start=5)
    action_space = gym.spaces.Discrete(3, start=-1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.shown = 5 + int(self.np_random.integers(2))
        return self.shown, {}

    def step(self, action):
        assert self.action_space.contains(action)
        return self.shown, 0.5 + 0.5 * int(action) * (2 * self.shown - 11), False, False, {}


@pytest.mark.parametrize("kind", ["vector", "parallel"])
def test_discrete_observations_and_actions_get_the_softmax(kind):
    agents = [Doors() for _ in range(64)]
    env = Zoo(agents) if kind == "parallel" else gym.vector.SyncVectorEnv([Doors] * 64)
    result = solve(mfg.Environment(env, T=1.0, N=1), 0.5, max_trajectories=12_000)
    law = result.policy(0, torch.tensor([[0.0], [1.0]]).double(), result.mean_field[0])
    best = torch.tensor([[2.0, 1.0, 0.0], [0.0, 1.0, 2.0]]).softmax(1)
    assert result.converged and (law.probs - best).abs().max() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_the_warm_start_balances_a_pole(seed):
    problem = mfg.Environment(gym.make_vec("CartPole-v1", 256), T=2.0, N=100)
    result = solve(problem, 0.1, seed, outer_iterations=4)
    assert result.metrics.value > 70  # random play gets 22, and 100 is the most
