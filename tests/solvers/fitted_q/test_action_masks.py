"""An environment's action masks, against the soft Bellman recursion over the allowed actions."""

import itertools
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from environments import Crowd, Zoo, solve, tracking
from scipy.special import logsumexp, softmax
from scipy.stats import norm

import mfgtorch as mfg
from mfgtorch.policies import blank_masks
from mfgtorch.spaces import Categorical, FiniteSet
from tests.simulation.test_environments import episodes_of

MODES = gym.vector.AutoresetMode
TEMPERATURE = 0.3
LINE = np.linspace(-4, 4, 800)[:, None]

pytestmark = pytest.mark.filterwarnings("ignore:.*same episode for two seeds")


class Lock(gym.Env):
    """It forbids one of three actions at random, and ends at random."""

    action_space = gym.spaces.Discrete(3, start=-1)

    def __init__(self, place="info"):
        self.place, self.observation_space = place, gym.spaces.Discrete(3, start=4)
        if place == "observation":
            spaces = {
                "observation": self.observation_space,
                "action_mask": gym.spaces.MultiBinary(3),
            }
            self.observation_space = gym.spaces.Dict(spaces)

    def shown(self, ended=False):
        self.closed = int(self.np_random.integers(3))
        self.mask = np.int8((np.arange(3) != self.closed) & (not ended))
        if self.place == "observation":
            return {"observation": 4 + self.closed, "action_mask": self.mask}, {}
        # Where nothing is forbidden, there need be no mask.
        if self.place == "sometimes" and not self.closed:
            self.mask = np.ones(3, np.int8)
            return 4, {}
        return 4 + self.closed, {"action_mask": self.mask}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.shown()

    def step(self, action):
        assert self.mask[action + 1]
        ended = bool(self.np_random.random() < 0.3)
        observation, info = self.shown(ended)
        return observation, float(action), ended, False, info


def locks(kind, place, count=16):
    if kind == "zoo":
        return Zoo([Lock(place) for _ in range(count)])
    if kind == "listed":
        return gym.wrappers.vector.DictInfoToList(locks(MODES.SAME_STEP, place, count))
    return gym.vector.SyncVectorEnv([partial(Lock, place)] * count, autoreset_mode=kind)


@pytest.mark.parametrize("place", ["info", "observation", "sometimes"])
@pytest.mark.parametrize("kind", [*MODES, "listed", "zoo"])
def test_each_step_keeps_to_its_own_mask_and_records_it(kind, place):
    episodes = episodes_of(locks(kind, place), paths=32)
    playing = torch.arange(5)[:, None] < episodes.length
    closed = episodes.states[:-1][playing]
    wanted = (closed == torch.arange(3)) & ((closed > 0) | (place != "sometimes"))
    assert torch.equal(episodes.forbidden[playing], wanted)
    assert episodes.actions[playing].unique().tolist() == [0, 1, 2]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_so_do_the_steps_that_clear_an_autoreset():
    env = gym.vector.AsyncVectorEnv([Lock], shared_memory=False)
    try:
        assert episodes_of(env, paths=4, steps=2).masked
    finally:
        env.close()


class Dials(gym.Env):
    """Two dials. The first may not show the step, and the second always shows 1."""

    observation_space = gym.spaces.Discrete(1)
    action_space = gym.spaces.MultiDiscrete([3, 2])

    def __init__(self, pack):
        self.pack = pack

    def shown(self):
        return 0, {"action_mask": self.pack((np.int8(np.arange(3) != self.steps), np.int8([0, 1])))}

    def reset(self, *, seed=None, options=None):
        self.steps = 0
        return self.shown()

    def step(self, action):
        assert action[0] != self.steps and action[1] == 1
        self.steps += 1
        return 0, 0.0, False, False, self.shown()[1]


@pytest.mark.parametrize("pack", [tuple, np.concatenate])
def test_a_multi_discrete_action_has_a_mask_for_each_coordinate(pack):
    episodes = episodes_of(gym.vector.SyncVectorEnv([partial(Dials, pack)] * 32), 32, steps=3)
    for step, actions in enumerate(episodes.actions):
        assert actions.unique(dim=0).tolist() == [[n, 1] for n in range(3) if n != step]


class Masking(Crowd):
    def __init__(self, info, actions=None):
        super().__init__(lambda step, x, u: 0 * x[:, 0], 4, actions or gym.spaces.Discrete(3))
        self.info = info

    def step(self, actions):
        return *super().step(actions)[:4], self.info


@pytest.mark.parametrize(
    ("info", "message"),
    [
        ({"action_mask": np.diag([1, 1, 1, 1])[:, :3]}, "step returned .* allows agent 3 nothing"),
        ({"action_mask": np.ones((4, 2))}, r"shape \(4, 2\) in step 0; .* each of the 3 actions"),
        ({"action_mask": np.ones(3)}, "a row for each of the 4 agents"),
        ({"action_mask": [[1, 1, 1]] * 3}, "a row for each of the 4 agents"),
        ({"action_mask": np.full((4, 3), -np.inf)}, "other entries than 0 and 1"),
        ({"action_mask": "all"}, "no array of numbers"),
        ({"action_mask": np.ones((4, 3)), "_action_mask": [True]}, "_action_mask of the shape"),
    ],
)
def test_a_mask_that_cannot_be_kept_to_is_named(info, message):
    with pytest.raises(mfg.GameError, match=message):
        episodes_of(Masking(info))


def test_what_cannot_go_with_a_mask_is_refused():
    with pytest.raises(mfg.GameError, match="for Discrete and MultiDiscrete actions"):
        episodes_of(Masking({"action_mask": np.ones((4, 1))}, Crowd(tracking).single_action_space))
    with pytest.raises(mfg.SettingError, match=r"cross-entropy .* action_mask"):
        mfg.solve(mfg.Environment(locks("zoo", "info"), T=1.0, N=2), mfg.EnhancedEntropy())
    crowded = Lock("observation")
    crowded.observation_space["clock"] = gym.spaces.Discrete(2)
    with pytest.raises(mfg.SettingError, match="beside action_mask"):
        mfg.Environment(Zoo([crowded]), T=1.0, N=2)


def test_a_given_mask_replaces_the_one_that_a_law_has():
    logits = torch.tensor([[0.0, 1.0, 2.0], [2.0, 0.0, 900.0]]).double()
    law = Categorical.of(logits, FiniteSet((3,))).masked([1, 0, 0]).masked([[0, 1, 1], [1, 1, 0]])
    wanted = [[0, *softmax([1, 2])], [*softmax([2, 0]), 0]]
    assert law.probs.numpy() == pytest.approx(np.array(wanted), rel=1e-9, abs=0)
    for mask, message in (([0, 0, 0], "at least one"), ([1, 1], "shape"), ([[1] * 3] * 3, "rows")):
        with pytest.raises(mfg.SettingError, match=message):
            law.masked(mask)


def test_real_observations_tell_of_an_edge_and_of_the_time_but_not_of_chance():
    generator, layout = torch.Generator().manual_seed(0), mfg.Layout(4, 5, 1, action_counts=(3,))
    x, fresh = torch.randn(2, 4000, 5, generator=generator, dtype=torch.float64)
    steps, luck = torch.arange(4000) % 4, torch.rand(4000, generator=generator) < 0.3
    masks = blank_masks(layout, "cpu")
    masks.learn(steps, x, torch.stack([x[:, 3] > 0.5, steps != 2, luck], 1))
    for step in range(4):
        edge, timed, lucky = masks(step, fresh).T
        assert (edge != (fresh[:, 3] > 0.5)).double().mean() < 0.01
        assert (timed == (step != 2)).all() and lucky.all()


class Strict(gym.vector.VectorEnv):
    """A crowd that fails if an agent takes an action which its `mask()` has forbidden."""

    num_envs = 500

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps, self.x = 0, self.first()
        return self.shown()

    def shown(self):
        self.allowed = self.mask()
        return self.x, {"action_mask": self.allowed}

    def step(self, actions):
        assert self.allowed[np.arange(self.num_envs), actions].all()
        rewards, never = self.move(actions), np.zeros(self.num_envs, bool)
        self.steps += 1
        x, info = self.shown()
        return x, rewards, never, never, info


class Chain(Strict):
    """Random tables. Each step and state has its own mask, and action 0 a `chance` on top."""

    single_observation_space = gym.spaces.Discrete(3)
    single_action_space = gym.spaces.Discrete(4)

    def __init__(self, steps, chance=1.0, timed=True):
        rng, self.chance = np.random.default_rng(5), chance
        self.moves, self.rewards = rng.dirichlet(np.ones(3), (3, 4)), rng.normal(0, 0.3, (3, 4))
        closed = (np.arange(3) + timed * np.arange(steps + 1)[:, None]) % 3
        self.masks = np.arange(4) != 1 + closed[..., None]

    def first(self):
        return self.np_random.integers(3, size=self.num_envs)

    def mask(self):
        mask = self.masks[self.steps, self.x]
        mask[:, 0] = self.np_random.random(self.num_envs) < self.chance
        return mask

    def move(self, actions):
        rewards, below = self.rewards[self.x, actions], self.moves[self.x, actions].cumsum(1)
        self.x = (below[:, :-1] < self.np_random.random((self.num_envs, 1))).sum(1)
        return rewards

    def recursion(self):
        """Yield from the last step on the Q-values over the temperature, and the values."""
        value = np.zeros(3)
        for step in reversed(range(len(self.masks) - 1)):
            q = np.where(self.masks[step], self.rewards + self.moves @ value, -np.inf) / TEMPERATURE
            soft = self.chance * logsumexp(q, 1) + (1 - self.chance) * logsumexp(q[:, 1:], 1)
            value = TEMPERATURE * soft
            yield step, q, value

    def optimum(self):
        return list(self.recursion())[-1][2].mean()


@pytest.mark.slow
@pytest.mark.parametrize("chance", [1.0, 0.6])
def test_a_table_has_the_softmax_and_the_values_of_the_allowed_actions(chance, tmp_path):
    env, x = Chain(3, chance), np.arange(3.0)[:, None]
    problem = mfg.Environment(env, T=3.0, N=3)
    result = solve(problem, TEMPERATURE, given={"run_dir": tmp_path})
    assert result.converged and result.exploitability_estimate.high < 0.01
    for run, (step, q, value) in itertools.product((result, mfg.load(tmp_path)), env.recursion()):
        law = run.policy(step, x, run.mean_field[step])
        assert not law.probs[~env.masks[step]].any()
        assert law.probs.numpy() == pytest.approx(softmax(q, 1), abs=0.05)
        unlucky = law.masked(env.masks[step] & [False, True, True, True]).probs[:, 1:]
        assert unlucky.numpy() == pytest.approx(softmax(q[:, 1:], 1), abs=0.05)
        assert np.ravel(run.value_function(step, x)) == pytest.approx(value, abs=0.03)
    paths = mfg.simulate(problem, run, agents=4000)
    for payoff in (result.metrics.value, paths.rewards.sum(0).mean()):
        assert payoff == pytest.approx(value.mean(), abs=0.04)


class Stock(Strict):
    """Sell, wait or buy. Nothing can be sold from a stock below 0, nor added to one above 1."""

    single_observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    single_action_space = gym.spaces.Discrete(3)

    def __init__(self, length):
        self.length = length

    def first(self):
        return self.np_random.normal(0.3, 0.7, (self.num_envs, 1))

    def mask(self, x=None):
        x = self.x if x is None else x
        return np.c_[x > 0, np.isfinite(x), x < 1]

    def reward(self, x, actions):
        return np.array([0.5, 0.0, -0.2])[actions] - 0.1 * x**2

    def move(self, actions):
        rewards = self.reward(self.x[:, 0], actions)
        self.x = self.np_random.normal(self.x + 0.5 * (actions[:, None] - 1), 0.2)
        return rewards

    def recursion(self):
        """Yield the same as a `Chain`, at the points of `LINE`."""
        kernels = norm.pdf(LINE.T, LINE + 0.5 * np.arange(-1, 2)[:, None, None], 0.2)
        kernels /= kernels.sum(-1, keepdims=True)
        value = np.zeros(len(LINE))
        for step in reversed(range(self.length)):
            q = self.reward(LINE, np.arange(3)) + (kernels @ value).T
            q = np.where(self.mask(LINE), q, -np.inf) / TEMPERATURE
            value = TEMPERATURE * logsumexp(q, 1)
            yield step, q, value

    def optimum(self):
        return np.average(list(self.recursion())[-1][2], weights=norm.pdf(LINE[:, 0], 0.3, 0.7))


@pytest.mark.slow
def test_a_mask_may_have_edges_along_a_real_observation():
    env, x = Stock(4), LINE[:, 0]
    result = solve(mfg.Environment(env, T=4.0, N=4), TEMPERATURE)
    usual = (abs(x - 0.3) < 1) & (abs(x) > 0.05) & (abs(x - 1) > 0.05)
    for step, q, _ in env.recursion():
        probs = result.policy(step, LINE, result.mean_field[step]).probs.numpy()
        assert not probs[usual[:, None] & ~env.mask(LINE)].any()
        assert np.sqrt(np.mean((probs - softmax(q, 1))[usual] ** 2)) < 0.03
    assert result.converged and result.metrics.value == pytest.approx(env.optimum(), abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("env", [Stock(32), Chain(32, timed=False)])
def test_a_long_game_keeps_to_its_masks_in_the_warm_start_and_resumes_exactly(env, tmp_path):
    def run(iterations, **given):
        problem = mfg.Environment(env, T=32.0, N=32)
        return solve(problem, TEMPERATURE, given=given, outer_iterations=iterations)

    run(1, run_dir=tmp_path)
    parts, whole = run(2, run_dir=tmp_path, resume=True), run(2)
    assert torch.equal(parts.policy.vector(), whole.policy.vector())
    assert whole.metrics.value == pytest.approx(env.optimum(), rel=0.03)
