"""Environments with a memory, a fixed seed, workers or absent agents."""

import signal
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from commands import Running, command
from environments import Counter, Crowd, Zoo, solve, tracking

import mfgtorch as mfg
from mfgtorch import signals
from mfgtorch.runs.interrupts import Interrupted, interruptible
from tests.simulation.test_environments import episodes_of

VECTOR = gym.wrappers.vector


class Frozen(Crowd):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=42)


class Unseeded(Crowd):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=self.played)


def batched(env):
    env.observation_space = gym.vector.utils.batch_space(env.single_observation_space, env.num_envs)
    env.metadata = {"autoreset_mode": gym.vector.AutoresetMode.NEXT_STEP}
    return env


def pendulums(*wrappers):
    return gym.make_vec("Pendulum-v1", 3, wrappers=wrappers)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: VECTOR.NormalizeObservation(pendulums()), "NormalizeObservation remembers"),
        (lambda: VECTOR.ClipAction(VECTOR.NormalizeReward(pendulums())), "NormalizeReward"),
        (lambda: pendulums(gym.wrappers.NormalizeReward), "NormalizeReward rescales"),
        (lambda: Frozen(tracking), "Frozen gives the same episode for two seeds"),
        (lambda: Unseeded(tracking), "Unseeded gives two episodes for one seed"),
    ],
)
def test_episodes_that_do_not_follow_from_their_seeds_are_named(make, message):
    with pytest.warns(UserWarning, match=message):
        episodes_of(make(), steps=2)


@pytest.mark.parametrize("make", [pendulums, lambda: Zoo([Counter(0), Counter(0)])])
def test_a_sound_environment_or_one_without_chance_gets_no_warning(make):
    with warnings.catch_warnings(action="error"):
        episodes_of(make(), steps=2)


@pytest.mark.parametrize("wrapper", ["NormalizeReward", "NormalizeObservation"])
def test_rescaled_rewards_or_observations_never_count_as_converged(wrapper):
    env = getattr(VECTOR, wrapper)(batched(Crowd(tracking)))
    with pytest.warns(UserWarning, match=wrapper):
        result = solve(mfg.Environment(env, T=2.0, N=2), outer_iterations=2)
    assert not result.converged and wrapper in result.remedy


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*same episode for two seeds")
@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_noise_that_no_seed_changes_counts_as_error(noise):
    class Tasting(Frozen):
        """On average the second action pays 0.1 more. Each agent's luck with it never changes."""

        def step(self, actions):
            return self.shown, *super().step(actions)[1:]

        def reset(self, *, seed=None, options=None):
            super().reset()
            self.shown = np.arange(self.num_envs)[:, None] % 2
            return self.shown, {}

    env = Tasting(lambda step, x, u: u * (0.1 + noise * x[:, 0]), 100, gym.spaces.Discrete(2))
    env.single_observation_space = gym.spaces.MultiDiscrete([2])
    result = solve(mfg.Environment(env, T=1.0, N=1))
    assert result.converged == (not noise) and (not noise or "same episode" in result.remedy)


@pytest.mark.parametrize("inner", [False, True])
def test_a_discount_is_not_ignored_in_silence(inner):
    problem = mfg.Environment(Crowd(tracking), T=2.0, N=2)
    (problem.env if inner else problem).discount = 0.5
    with pytest.warns(UserWarning, match="discount has no effect"):
        solve(problem, outer_iterations=1, max_trajectories=4000)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_no_episode_begins_with_a_hidden_reset():
    makers = [partial(Counter, label) for label in (1, 1, 0)]
    env = gym.vector.AsyncVectorEnv(makers, shared_memory=False)
    try:
        episodes = episodes_of(env, paths=9, steps=2)
    finally:
        env.close()
    assert episodes.rewards.T.tolist() == [[1, 2]] * 9


def test_only_the_agents_who_play_are_counted():
    class Few(Zoo):
        played = 0

        def reset(self, seed=None, options=None):
            seen, infos = super().reset(seed)
            self.agents = self.agents[:10]
            self.played += 10
            return seen, infos

    env = Few([gym.make("Pendulum-v1") for _ in range(40)])
    result = solve(mfg.Environment(env, T=0.1, N=2), outer_iterations=1, max_trajectories=2000)
    assert result.total_trajectories == env.played <= 2000


WORKERS = """
import os, signal, time
import gymnasium as gym

class Signalling(gym.Wrapper):
    def __init__(self, env, run, seconds):
        super().__init__(env)
        self.run, self.seconds = run, seconds

    def step(self, action):
        time.sleep(0.1)  # by then the run has read the other worker's reply
        os.kill(self.run, signal.SIGTERM)
        time.sleep(self.seconds)
        return super().step(action)

class Noted(gym.vector.VectorWrapper):
    def close(self):
        print("closed")
        super().close()

def make():
    return Noted(gym.make_vec("Pendulum-v1", 2, vectorization_mode="async"))

def signalling(seconds):
    plain = lambda: gym.make("Pendulum-v1")
    run = os.getpid()
    makers = [plain, lambda: Signalling(plain(), run, seconds)]
    return Noted(gym.vector.AsyncVectorEnv(makers, context="fork"))
"""


def with_workers(folder, env="{_target_: workers.make}"):
    (folder / "model").mkdir()
    (folder / "workers.py").write_text(WORKERS)
    node = f"_target_: mfgtorch.Environment\nenv: {env}\nT: 0.1\nN: 2\n"
    (folder / "model/workers.yaml").write_text(node)
    return "--config-dir", ".", "model=workers", "hydra.run.dir=run", "progress=false"


@pytest.mark.slow
def test_an_environment_from_a_config_is_closed_and_its_workers_end_quietly(tmp_path):
    first = command(tmp_path, *with_workers(tmp_path), "max_trajectories=1000")
    for output in (first, command(tmp_path, "resume=run", "--config-dir", ".")):
        assert output.count("closed") == 1 and "Traceback" not in output


@pytest.mark.slow
def test_so_it_is_after_a_signal(tmp_path):
    running = Running(tmp_path, *with_workers(tmp_path), "outer_iterations=400")
    running.until((tmp_path / "run/checkpoints/last.ckpt").exists)
    finished = running.signal(signal.SIGTERM).wait()
    assert finished.code == 143 and "closed" in finished.output
    assert "Traceback" not in finished.output


@pytest.mark.slow
def test_a_signal_between_two_workers_replies_waits_for_the_step(tmp_path):
    line = with_workers(tmp_path, "{_target_: workers.signalling, seconds: 0.1}")
    output = command(tmp_path, *line, code=143)
    assert "closed" in output and "Traceback" not in output and "pending" not in output


def impatient():
    signals.GRACE = 0.2


@pytest.mark.slow
def test_one_signal_ends_a_run_whose_environment_hangs(tmp_path):
    line = with_workers(tmp_path, "{_target_: workers.signalling, seconds: 1000}")
    assert "continue with" in command(tmp_path, *line, code=143, before=impatient)


@pytest.mark.parametrize("count", [1, 2])
def test_ctrl_c_waits_for_a_call_unless_it_is_pressed_again(count):
    done = 0
    with pytest.raises(Interrupted), interruptible() as guard:
        try:
            with signals.holding_signals():
                for _ in range(count):
                    signal.raise_signal(signal.SIGINT)
                    done += 1
        finally:
            after = signal.getsignal(signal.SIGINT)
    assert done == 1 and after is guard


def test_an_environment_of_the_caller_stays_open():
    env = Crowd(tracking)
    solve(mfg.Environment(env, T=2.0, N=2), outer_iterations=1, max_trajectories=4000)
    assert not env.closed and np.isfinite(env.reset(seed=0)[0]).all()
