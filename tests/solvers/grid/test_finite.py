"""Games whose states and actions are all finite, against dynamic programming on dense tables."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from grids import mdp_of
from helpers import by_default, law_at, solve
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax, xlogy

import mfgtorch as mfg
from mfgtorch.solvers.grid.equilibrium.logit.game import LogitGame
from mfgtorch.solvers.grid.equilibrium.logit.paths import Cooling, Descent, LeastSquares, Proximal
from mfgtorch.solvers.grid.equilibrium.logit.search import LogitSearch
from mfgtorch.solvers.grid.exploitability import examine
from mfgtorch.solvers.grid.krylov import Krylov
from mfgtorch.solvers.grid.step.base import SearchEffort


class Random:
    """An environment as MFGLib has them. Its rewards and its transitions read the crowd."""

    def __init__(self, seed, S=(3,), A=(2,), T=2, dtype=torch.float64):
        rng, self.T, self.S, self.A = np.random.default_rng(seed), T, S, A
        self.mu0 = torch.tensor(rng.dirichlet(np.ones(math.prod(S))), dtype=dtype).reshape(S)
        self.pay, self.moves = (
            torch.tensor(rng.standard_normal(shape), dtype=dtype) for shape in (S + A, S + S + A)
        )

    def reward(self, t, law):
        return self.pay - (2 + t) * law

    def prob(self, t, law):
        logits = (self.moves * (1 + law)).flatten(0, len(self.S) - 1)
        return logits.softmax(0).reshape(self.moves.shape)


class Cycle(Random):
    """Rock, paper and scissors with uneven stakes, round which plain best responses cycle."""

    def __init__(self):
        self.T, self.S, self.A, self.mu0 = 0, (1,), (3,), torch.ones(1).double()

    def reward(self, t, law):
        return law @ law.new_tensor([[0, 1, -2], [-1, 0, 3], [2, -3, 0]])


def judged(env, policy, temperature=0.0):
    """The payoff of a `policy` [T + 1, S, A] in its own flow, and the best payoff there."""
    states, shape = math.prod(env.S), env.S + env.A
    policy = np.asarray(policy, float).reshape(env.T + 1, states, -1)
    start = mass = env.mu0.double().flatten().numpy()
    tables, payoff, best = [], 0.0, np.zeros(states)
    for t, laws in enumerate(policy):
        joint = mass[:, None] * laws
        law = torch.from_numpy(joint).reshape(shape)
        reward = env.reward(t, law).double().numpy().reshape(joint.shape)
        moves = np.zeros((states, *joint.shape))
        if t < env.T:
            moves = env.prob(t, law).double().numpy().reshape(moves.shape)
        payoff += (joint * reward - temperature * xlogy(joint, laws)).sum()
        tables.append((reward, moves))
        mass = np.tensordot(moves, joint)
    for reward, moves in reversed(tables):
        q = reward + np.tensordot(best, moves, 1)
        best = temperature * logsumexp(q / temperature, 1) if temperature else q.max(1)
    return payoff, start @ best


def tables_of(env):
    return LogitGame(mdp_of(mfg.Tabular(env)))


@settings(max_examples=10)
@given(st.integers(0, 2**30), st.integers(2, 20), st.integers(2, 4))
def test_any_policy_s_value_and_exploitability_are_exact(seed, states, actions):
    env = Random(seed, (states,), (actions,))
    game = tables_of(env)
    play = game.play(np.random.default_rng(seed).standard_normal(game.allowed.shape))
    payoff, best = judged(env, play.probs.T)
    figures = examine(play.horizons[""], None, SearchEffort(0.0)).figures
    assert figures[:2] == pytest.approx((best - payoff, payoff), abs=1e-7)
    assert game.shortfall(play, game.q_values(play, 0.0)).sum() == pytest.approx(best - payoff)


def test_krylov_s_step_solves_the_system_or_keeps_to_its_radius():
    rng = np.random.default_rng(0)
    matrix, b = np.eye(8) + 0.2 * rng.standard_normal((8, 8)), rng.standard_normal(8)
    krylov = Krylov.of(lambda v: matrix @ v, b, 1e-12, 8)
    assert krylov.step()[0] == pytest.approx(np.linalg.solve(matrix, b))
    assert 0.05 < np.linalg.norm(krylov.step(0.1)[0]) <= 0.1


@pytest.mark.parametrize("kind", [Descent, Cooling, Proximal, LeastSquares])
def test_each_path_reaches_an_equilibrium_by_itself(kind):
    game = tables_of(env := Random(1))
    search = LogitSearch(game, 1e-4)
    path = kind(game.uniform.logits, 0.0 if kind is Cooling else 1 / search.scale)
    with np.errstate(all="ignore"):
        while not search.done and path.advance(search):
            pass
    payoff, best = judged(env, search.best.probs.T)
    assert best - payoff < 1e-3 * search.unit


def test_a_mixed_equilibrium_is_found_without_entropy():
    game = mfg.Tabular(Cycle())
    result = by_default(game, mfg.NoEntropy())
    assert result.converged
    assert game.policy_tensor(result)[0, 0] == pytest.approx(np.array([3, 2, 1]) / 6, abs=1e-5)


@pytest.mark.parametrize("temperature", [0.0, 0.1])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_environment_gets_its_policy_back_in_its_own_shape(dtype, temperature):
    game = mfg.Tabular(env := Random(2, (2, 3), (2, 2), dtype=dtype))
    result = by_default(game, mfg.ShannonEntropy(temperature) if temperature else mfg.NoEntropy())
    policy = game.policy_tensor(result)
    assert result.converged and policy.shape == (3, 2, 3, 2, 2) and policy.dtype == dtype
    payoff, best = judged(env, policy, temperature)
    assert result.metrics.value == pytest.approx(payoff, abs=1e-5)
    assert result.metrics.exploitability == pytest.approx(best - payoff, abs=1e-6)
    assert best - payoff < 1e-5


def test_a_planner_matches_direct_optimisation():
    game = mfg.Tabular(env := Random(3, T=1))
    result = by_default(game, mfg.ShannonEntropy(0.3), goal="planner")
    best = minimize(lambda z: -judged(env, softmax(z.reshape(2, 3, 2), 2), 0.3)[0], np.zeros(12))
    assert result.metrics.value == pytest.approx(-best.fun, abs=1e-6)
    assert result.anarchy.nash.metrics.value < -best.fun - 1e-3


@dataclass
class Street(mfg.Game):
    """Walkers step left or right, and shun crowds. Nobody may try to step off the street."""

    length: int = 4
    T: float = 3.0
    N: int = 3
    action_space = (mfg.Finite(2),)

    def __post_init__(self):
        self.state_space = (mfg.Finite(self.length),)

    def initial(self, z):
        return (z > 0.5).to(z)

    def goal(self, x, u):
        return x + 2 * u - 1

    def running_reward(self, t, x, u, crowd):
        inside = (self.goal(x, u) >= 0) & (self.goal(x, u) < self.length)
        return (0.2 * u[..., 0] - crowd.density(x)).where(inside[..., 0], -math.inf)

    def terminal_reward(self, x, crowd):
        return -crowd.density(x)


class Dense(Street):
    def switching(self, t, x, u, crowd):
        return 0.75 * (torch.arange(self.length) == self.goal(x, u))


class Sparse(Street):
    def jump_rates(self, t, x, u, crowd):
        return x.new_full((1,), 0.75)

    def jump_sizes(self, t, x, u, crowd):
        return (2 * u - 1)[..., None]


def test_few_transitions_as_jumps_are_the_same_game_in_a_long_street():
    dense, sparse, learned = (
        solver(game, mfg.ShannonEntropy(0.2))
        for solver, game in [
            (by_default, Dense(6)),
            (by_default, Sparse(10_000)),
            (solve, Sparse(6)),
        ]
    )
    assert sparse.metrics.value == pytest.approx(dense.metrics.value, abs=1e-6)
    assert learned.metrics.value == pytest.approx(dense.metrics.value, abs=3e-3)
    for result, most in ((dense, 1e-12), (sparse, 1e-12), (learned, 1e-4)):
        assert result.converged and law_at(result, 0, 0).probs[0, 0] < most


def test_a_resumed_run_ends_where_a_whole_one_does(tmp_path):
    game, entropy = mfg.Tabular(Cycle()), mfg.NoEntropy()
    first = by_default(game, entropy, settings={"outer_iterations": 2}, run_dir=tmp_path)
    resumed = by_default(game, entropy, run_dir=tmp_path, resume=True)
    whole = game.policy_tensor(by_default(game, entropy))
    assert not first.converged and resumed.converged
    assert torch.equal(game.policy_tensor(mfg.load(tmp_path)), whole)


def test_a_state_without_an_allowed_action_is_named():
    with pytest.raises(mfg.GameError, match=r"-inf for every action.*x=\[0\]"):
        by_default(type("Stuck", (Sparse,), {"goal": lambda self, x, u: x - 1})())


def test_what_cannot_work_is_refused_by_name():
    with pytest.raises(mfg.SettingError, match="may not take an action"):
        by_default(Sparse(), mfg.EnhancedEntropy(0.2, 0.1))
    with pytest.raises(mfg.SettingError, match="steps are its own"):
        by_default(mfg.Tabular(Random(0)), continuous=True)
    with pytest.raises(mfg.SettingError, match="give an MFGLib Environment"):
        mfg.Tabular("beach_bar")
