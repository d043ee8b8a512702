"""`MeanFieldMDP` against a textbook's tables, closed forms and simulation."""

import math

import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from helpers import Trip, by_default, trip, within_errors
from rooms import Rooms, Textbook
from torch.distributions import Beta, Categorical, Normal

import mfgtorch as mfg
from mfgtorch import theory

PAPERS = mfg.LinearQuadratic()


def random_table(seed):
    return np.random.default_rng(seed).dirichlet([1, 1], (4, 4))


@pytest.mark.parametrize("temperature", [0.0, 0.4])
@pytest.mark.parametrize("seed", range(3))
def test_the_tables_are_the_textbook_s(seed, temperature):
    problem = mfg.MeanFieldMDP(Rooms(), mfg.ShannonEntropy(temperature))
    textbook = Textbook((temperature,) * 4)
    policy, other = random_table(seed), random_table(seed + 10)
    flow, masses = problem.flow(policy), textbook.masses(policy)
    assert problem.masses(flow).numpy() == pytest.approx(masses)
    assert problem.q_values(flow, other).numpy() == pytest.approx(
        textbook.backward(masses, other)[0]
    )
    best = textbook.backward(masses)[0]
    assert problem.q_values(flow).numpy() == pytest.approx(best)
    greedy = np.array([textbook.greedy(q, step) for step, q in enumerate(best)])
    assert problem.table(problem.best_response(flow)).numpy() == pytest.approx(greedy)
    assert problem.exploitability(policy) == pytest.approx(textbook.exploitability(policy))


def test_a_table_a_function_and_our_policy_score_alike():
    table, entropy = random_table(0), mfg.ShannonEntropy(0.2)
    problem, right = mfg.MeanFieldMDP(Rooms(), entropy), Textbook((0.2,) * 4).exploitability(table)

    def function(step, x):
        return Categorical(torch.from_numpy(table)[step, x[:, 0].long()])

    assert problem.exploitability(function) == pytest.approx(right)
    assert problem.exploitability(problem.policy(table)) == pytest.approx(right)
    assert mfg.estimate_exploitability(Rooms(), entropy, table).estimate == pytest.approx(right)
    assert mfg.estimate_exploitability(Rooms(), entropy, function).estimate == pytest.approx(
        right, 0.1
    )


def test_a_function_of_labels_is_a_pure_policy():
    moving = np.eye(2)[np.ones((4, 4), int)]
    found = mfg.MeanFieldMDP(Rooms(), mfg.NoEntropy()).exploitability(lambda step, x: 1)
    assert found == pytest.approx(Textbook().exploitability(moving))


@pytest.mark.parametrize("entropy", [mfg.ShannonEntropy(), mfg.EnhancedEntropy()])
def test_a_normal_law_has_the_closed_form_s_exploitability(entropy):
    found = mfg.MeanFieldMDP(PAPERS, entropy).exploitability(lambda s, x: Normal(0.05 - x / 2, 0.5))
    right = theory.exploitability(PAPERS, entropy, theory.Feedback(gain=0.5, variance=0.25))
    assert PAPERS.mean0 == 0.1
    assert found == pytest.approx(right, rel=0.01)


def test_another_law_is_paid_its_own_entropy():
    """Nothing moves, so the best law is even on the bounds, and gains the relative entropy."""
    zero = {"drift": lambda t, x, u, c: 0.0, "running_reward": lambda t, x, u, c: 0 * u[..., 0]}
    problem = mfg.MeanFieldMDP(trip({"action_bounds": (0, 1)}, **zero), mfg.ShannonEntropy(1.0))
    law = Beta(torch.tensor(3.0), torch.tensor(2.0))
    assert problem.exploitability(lambda s, x: law) == pytest.approx(
        -float(law.entropy()), rel=0.02
    )
    assert problem.exploitability(lambda s, x: 0.5) == math.inf


@pytest.mark.parametrize("dim", [1, 3])
def test_a_best_response_answers_the_given_flow(dim):
    game = trip(
        {"state_dim": dim, "action_dim": dim},
        terminal_reward=lambda x, crowd: -0.5 * (x - crowd.mean).square().sum(-1),
    )
    problem = mfg.MeanFieldMDP(game, mfg.NoEntropy())
    flow = problem.flow(lambda step, x: torch.full_like(x, 2.0))
    assert flow.mean[-1].numpy() == pytest.approx(2, abs=0.01)
    law = problem.best_response(flow)(2, torch.ones(1, dim), flow[2])
    assert law.mean.numpy() == pytest.approx(0.75, rel=0.01)


@pytest.mark.parametrize("entropy", [mfg.ShannonEntropy(0.2), mfg.TsallisEntropy(0.2)])
@pytest.mark.parametrize("bounds", [(0, 2), (0, math.inf), lambda t, x, c: (0.2 * x.sin(), 2.0)])
def test_a_table_s_law_that_presses_on_a_bound_stays_as_good_as_a_policy(entropy, bounds):
    game = trip({"action_bounds": bounds, "N": 1, "goal": 0.0})
    problem = mfg.MeanFieldMDP(game, entropy)
    table = by_default(game, entropy, algorithm=mfg.MirrorDescent()).state["policy"]
    # A bound that varies is missed by up to a cell, which costs λ times the mass of that.
    cell = float(problem.actions.diff(dim=0).max())
    most = 0.2 * 2.5 * cell if callable(bounds) else 2e-3
    assert problem.exploitability(problem.policy(table)) < most


def test_a_relaxed_game_s_environment_warns_under_a_temperature():
    problem = mfg.MeanFieldMDP(Trip(), mfg.ShannonEntropy())
    with pytest.warns(UserWarning, match='actions="sampled"'):
        problem.env(problem.flow(lambda step, x: Normal(x, 1.0)))


def test_a_best_response_hedges_the_common_noise_of_the_given_crowd():
    """Against a crowd that holds c, the best holding is (μ + σ²θc) / (ν² + σ²)."""
    problem = mfg.MeanFieldMDP(mfg.Portfolio(N=3))
    flow = problem.flow(lambda step, x: 0.3)
    response = problem.best_response(flow)
    for step in range(3):
        held = response(step, flow[step].particles, flow[step]).mean
        assert float((held / (0.1135 / 0.13) - 1).square().mean().sqrt()) < 0.02


def test_populations_take_a_function_each():
    game = mfg.Populations(near=Trip(N=1), far=Trip(goal=3.0, N=1))
    problem = mfg.MeanFieldMDP(game, mfg.NoEntropy())
    played = {"near": lambda step, x: (1 - x) / 2, "far": lambda step, x: (1 - x) / 2}
    assert problem.exploitability(played) == pytest.approx(1.0, rel=0.01)  # (3/2 - 1/2)²
    assert problem.uniform().shape[1] == sum(map(len, problem.states.values()))


class Settlers(mfg.Game):
    """Without an end, walkers pay for their distance from a goal far from where they start."""

    def __init__(self, goal, discount):
        self.goal, self.discount, self.T, self.dt = goal, discount, math.inf, 0.1

    initial, drift, diffusion = Trip.initial, Trip.drift, Trip.diffusion

    def running_reward(self, t, x, u, crowd):
        return -0.5 * (u.square() + (x - self.goal).square()).sum(-1)

    def gain_over(self, pull, home):
        """What the best policy gains over u = pull (home - x), by the Riccati equation."""
        dt, beta = self.dt, math.exp(-self.discount * self.dt)
        p = 0.0
        for _ in range(2000):
            p = dt + beta * p / (1 + beta * p * dt)
        best = beta * p / (1 + beta * p * dt)
        variance = 0.3**2 * dt / (1 - (1 - pull * dt) ** 2)
        miss = (best - pull) ** 2 * variance + (best * (home - self.goal)) ** 2
        loss = 0.5 * (1 + beta * p * dt) * miss  # per unit of time
        return loss * dt / (1 - beta) if self.discount else loss


@pytest.mark.parametrize("discount", [0.0, 0.3])
@pytest.mark.parametrize(("goal", "home"), [(8.0, 8.0), (8.0, -5.0), (0.0, 40.0)])
def test_a_stationary_policy_is_scored_wherever_its_crowd_settles(goal, home, discount):
    game = Settlers(goal, discount)
    found = mfg.MeanFieldMDP(game, mfg.NoEntropy()).exploitability(lambda step, x: 2 * (home - x))
    assert found == pytest.approx(game.gain_over(2.0, home), rel=0.01)


def test_stationary_populations_are_scored_among_each_other():
    class Followers(Settlers):
        def running_reward(self, t, x, u, crowd):
            return -0.5 * (u.square() + (x - crowd.of("leaders").mean).square()).sum(-1)

    game = mfg.Populations(leaders=Settlers(3.0, 0.3), followers=Followers(3.0, 0.3))
    played = {"leaders": lambda step, x: 2 * (3 - x), "followers": lambda step, x: 2 * (1 - x)}
    found = mfg.MeanFieldMDP(game, mfg.NoEntropy()).exploitability(played)
    assert found == pytest.approx(Settlers(3.0, 0.3).gain_over(2.0, 1.0), rel=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.flow(torch.ones(4, 4, 3)), r"give one of shape \[4, 4, 2\]"),
        (lambda p: p.flow(torch.ones(4, 4, 2)), r"at \[0, 0\] it has .* add up to 1"),
        (lambda p: p.flow(lambda step, x: x.repeat(1, 2)), "returned shape"),
        (lambda p: p.flow(lambda x: x), "raised TypeError"),
        (lambda p: p.flow(lambda step, x: Normal(x, 1)), "give a Categorical"),
        (lambda p: p.flow(lambda step, x: 7), "none of the game's actions"),
        (lambda p: p.flow(lambda step, x: torch.randint(2, x.shape)), "drew its actions at random"),
        (lambda p: p.flow("uniform"), "policy=str"),
        (lambda p: p.q_values(p.uniform()), "a flow, such as problem.flow"),
        (lambda p: mfg.MeanFieldMDP(mfg.Merton()).uniform(), "tables need a grid"),
        (lambda p: mfg.MeanFieldMDP(Trip(N=10**9)), "at most 10,000"),
        (lambda p: p.env(p.flow(p.uniform()), 0), "agents=0"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(mfg.SettingError, match=message):
        call(mfg.MeanFieldMDP(Rooms()))


def payoffs(env, act, steps):
    seen, _ = env.reset(seed=0)
    total, playing = np.zeros(env.num_envs), np.ones(env.num_envs, bool)
    for step in range(steps):
        seen, reward, ended, _, _ = env.step(act(step, seen[:, :-1]))
        total += playing * reward * env.gamma**step
        playing &= ~ended
    assert not playing.any()
    return total


def test_the_environment_pays_what_the_textbook_does():
    table, textbook = random_table(1), Textbook()
    problem, draws = mfg.MeanFieldMDP(Rooms(), mfg.NoEntropy()), np.random.default_rng(0)

    def act(step, x):
        return draws.random(len(x)) < table[step, x[:, 0].astype(int), 1]

    paid = payoffs(problem.env(problem.flow(table), 20_000), act, 4)
    assert within_errors(paid, textbook.backward(textbook.masses(table), table)[1])


def test_the_environment_has_the_game_s_walls_and_exits():
    walled = {"state_bounds": (-2, 0.6), "boundary": "absorb"}
    game = trip(walled, initial=lambda z: 0.3 * z.tanh(), exit_reward=lambda t, x, crowd: 2.0)
    result = by_default(game, mfg.NoEntropy())
    env = mfg.MeanFieldMDP(game, mfg.NoEntropy()).env(result.mean_field, 20_000)
    paid = payoffs(env, lambda s, x: result.policy(s, x, result.mean_field[s]).mean, game.N)
    assert within_errors(paid, result.metrics.value)


@pytest.mark.filterwarnings("ignore:.*Box")
@pytest.mark.parametrize("game", [Rooms(), Trip(), mfg.Portfolio(N=2), mfg.StationaryKuramoto()])
def test_the_environment_passes_gymnasium_s_checks(game):
    problem = mfg.MeanFieldMDP(game, mfg.NoEntropy(), settings=mfg.Settings(particles=64))
    flow = problem.flow(lambda step, x: 0)
    check_env(problem.env(flow), skip_render_check=True)
    vector = problem.env(flow, 3, autoreset_mode="SameStep")
    assert vector.reset(seed=0)[0] in vector.observation_space
    for _ in range(problem.steps + 1):
        assert vector.step(vector.action_space.sample())[0] in vector.observation_space
