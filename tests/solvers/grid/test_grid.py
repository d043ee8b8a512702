"""The grid solver, against closed forms, a mesh of the tests' own, and simulation."""

import math

import numpy as np
import pytest
import torch
from grids import push_mass
from helpers import entropies, games, law_at, linear_policy, nothing, on_grid, variant
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import mfgtorch as mfg
from experiments.honesty import Jam, Lake, Stumblers
from experiments.walkers import KINDS, Walkers, equilibrium
from mfgtorch import theory
from mfgtorch.approximation import Mesh, MeshFunction
from mfgtorch.approximation.kernels import blurred, kernel
from mfgtorch.model import Model
from mfgtorch.solvers.grid.certificate import certify

WIDE_START = mfg.LinearQuadratic(A=0, B=0.5, D=1.15, Q=1.15, Q_bar=0.31, T=0.28, N=6, var0=3.8)
WARM = mfg.ShannonEntropy(0.2)
steps = given(
    dim=st.integers(1, 2),
    periodic=st.booleans(),
    noise=st.sampled_from([0.0, 1e-3, 0.03, 0.3]),
    varying=st.booleans(),
    seed=st.integers(0, 99),
)


def landing(dim, periodic, noise, varying, seed):
    mesh, rng = (
        Mesh.even(np.zeros((dim, 1)), np.full((dim, 1), 12.0), 48, periodic),
        np.random.default_rng(seed),
    )
    variance = noise * rng.uniform(0.2, 1, (dim, 7 if varying else 1))
    return mesh, rng.dirichlet(np.ones(7)), rng.uniform(5, 7, (dim, 7)), variance


@settings(max_examples=40, deadline=None, derandomize=True)
@steps
def test_a_step_moves_the_moments_exactly(**case):
    mesh, mass, x, variance = landing(**case)
    actual = push_mass(mesh, mass, x, variance)
    assert actual.sum() == pytest.approx(1)
    assert mesh.points @ actual == pytest.approx(x @ mass)
    assert mesh.points**2 @ actual == pytest.approx((x**2 + variance) @ mass, rel=1e-6)
    assert mesh.points.prod(0) @ actual == pytest.approx(x.prod(0) @ mass)


@settings(max_examples=40, deadline=None, derandomize=True)
@steps
def test_a_wave_is_damped_as_the_heat_equation_says(**case):
    mesh, _, x, variance = landing(**case)
    pace = 2 * math.pi / 12  # the bounds on the value hold for all 3,200 cases of `steps`
    actual = MeshFunction(mesh, np.sin(pace * mesh.points.sum(0) + 1)).jet(x, variance)
    wave = np.exp(1j * (pace * x.sum(0) + 1) - 0.5 * pace**2 * variance.sum(0))
    assert actual.value == pytest.approx(wave.imag, abs=2e-5 if len(x) == 1 else 4e-4)
    cell = 0.25  # without noise, the limiter costs two orders at a point of inflection
    assert np.abs(actual.gradient - pace * wave.real).max() < 0.25 * cell**2 * pace**3
    assert np.abs(actual.hessian + pace**2 * wave.imag).max() < 0.5 * cell * pace**3


@pytest.mark.slow
@settings(max_examples=6, deadline=None, derandomize=True)
@given(games, entropies, st.booleans())
@example(WIDE_START, mfg.EnhancedEntropy(0.2, 0.1), True)
def test_random_linear_quadratic_games(game, entropy, sampled):
    result = on_grid(game, entropy, settings={"actions": "sampled" if sampled else "relaxed"})
    assert result.converged
    assert max(result.metrics.gain_error, result.metrics.variance_error) < 0.005
    assert result.metrics.value == pytest.approx(result.discrete.value, rel=2e-3, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("game", "entropy"),
    [
        (mfg.LinearQuadratic(), mfg.NoEntropy()),
        (mfg.LinearQuadratic(), mfg.EnhancedEntropy(1, 3)),
        (mfg.PriceImpact(N=8), WARM),
        (mfg.Flocking(d=2, N=3), WARM),
    ],
)
def test_built_in_games(game, entropy):
    result = on_grid(game, entropy)
    assert result.converged
    assert result.metrics.action_error < 1e-3
    assert result.metrics.exploitability < 1e-5


@pytest.mark.parametrize("kind", KINDS)
def test_it_agrees_with_a_mesh(kind):
    game = KINDS[kind](N=5)
    result = on_grid(game, WARM)
    assert result.converged
    assert equilibrium(game, reach=7, cell=0.01).error_of(result) < 0.003
    assert result.error_estimate < 0.003


@pytest.mark.parametrize("game", [Jam(N=4), Stumblers(N=4), Lake(N=4)])
def test_simulation_confirms_the_value_and_finds_no_better_reply(game):
    entropy = mfg.EnhancedEntropy(0.2, 0.1)
    result = on_grid(game, entropy, evaluate=mfg.Evaluation(exploitability=True))
    assert result.exploitability_estimate.high < 1e-4
    learned = mfg.solve(
        game, entropy, settings=mfg.Settings(progress=False), evaluate=mfg.Evaluation(False)
    )
    assert result.metrics.value == pytest.approx(learned.value_estimate.estimate, abs=0.005)


def test_units_do_not_matter():
    def solved(unit):
        game = variant(
            {"sigma": 0.5 * unit},
            initial=lambda z: unit * (3 + 0.5 * z),
            running_reward=lambda t, x, u, c: -1e6 * (u * u + x * c.mean).sum(-1) / unit**2,
            terminal_reward=lambda x, c: 1e6 * (x / unit).cos().sum(-1),
        )
        return on_grid(game, mfg.ShannonEntropy(2e5)).learned.offset / unit

    assert solved(1e-4) == pytest.approx(solved(1e5), rel=1e-3)


def test_a_crowd_on_one_point_without_noise():
    game = variant(
        {"sigma": 0.0},
        initial=lambda z: 0 * z,
        comfort=nothing,
        terminal_reward=lambda x, c: -((x - 3) ** 2).sum(-1),
    )
    assert on_grid(game, WARM).mean_field.mean[:, 0] == pytest.approx(
        np.linspace(0, 2, 6), abs=1e-3
    )


def test_a_jump_in_the_running_reward_lies_where_the_game_says():
    """With two steps, the first action is the best response to the chance of passing the line."""
    game = variant(
        {"N": 2}, comfort=lambda x, c: 1.0 * (x[..., 0] > 0.37).to(x), terminal_reward=nothing
    )
    best = optimize.minimize_scalar(lambda u: 0.5 * u**2 - stats.norm.cdf(0.5 * u, 0.37, 0.5**1.5))
    assert float(law_at(on_grid(game, WARM), 0, 0.0).mean) == pytest.approx(best.x, rel=2e-3)


def test_a_far_prize_is_found():
    game = variant(
        {"sigma": 0.2},
        initial=lambda z: 0.1 * z,
        comfort=nothing,
        terminal_reward=lambda x, c: 20.0 * (x[..., 0] > 3).to(x),
    )
    assert float(on_grid(game, WARM).mean_field.mean[-1]) > 3


@pytest.mark.parametrize(
    "cost", [lambda u: abs(u), lambda u: (u * u - 1) ** 2 + 0.1 * u, lambda u: u**4 - u]
)
def test_laws_of_any_shape_have_gibbs_s_moments(cost):
    game = variant(
        {"N": 1}, running_reward=lambda t, x, u, c: -cost(u).sum(-1), terminal_reward=nothing
    )
    mass, first, second = (
        integrate.quad(lambda u, n=n: u**n * math.exp(-cost(u) / 0.2), -9, 9, points=[0])[0]
        for n in range(3)
    )
    result = on_grid(game, WARM)
    mean, variance = law_at(result, 0, 0.0)
    assert float(mean) == pytest.approx(first / mass, abs=1e-3)
    assert float(variance) == pytest.approx(second / mass - (first / mass) ** 2, rel=3e-3)


def test_coupled_actions_are_correlated():
    cost = np.array([[1.0, 0.6], [0.6, 2.0]])
    game = variant(
        {"N": 1, "action_dim": 2},
        drift=lambda t, x, u, c: u[..., :1],
        running_reward=lambda t, x, u, c: -0.5 * (u @ torch.from_numpy(cost) * u).sum(-1),
        terminal_reward=lambda x, c: x.sum(-1),
    )
    exact = stats.multivariate_normal(np.linalg.solve(cost, [1, 0]), 0.2 * np.linalg.inv(cost))
    actual = law_at(on_grid(game, WARM), 0, 0.0).log_prob(torch.tensor([[0.7, 0.2]]).double())
    assert float(actual) == pytest.approx(exact.logpdf([0.7, 0.2]), rel=2e-3)


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize(
    "entropy", [mfg.NoEntropy(), WARM, mfg.EnhancedEntropy(1, 0.5), mfg.EnhancedEntropy(1, 9)]
)
def test_exact_exploitability_matches_the_closed_form(entropy, sampled):
    game = mfg.LinearQuadratic()
    model, policy = Model(game, sampled), linear_policy(game, 0.5, 0.25)
    exact = theory.exploitability(game, entropy, theory.Feedback(0.5, 0.25), sampled=sampled)
    actual = certify(
        model, entropy, policy.requires_grad_(False), [{}] * (game.N + 1), lambda _: None
    )
    assert actual.figures.exploitability == pytest.approx(exact, rel=0.01)


def test_a_cap_ends_it_unconverged():
    result = on_grid(Walkers(), WARM, settings={"outer_iterations": 2})
    assert (result.converged, result.limited_by, result.outer_iterations) == (False, "budget", 2)
    assert result.metrics.exploitability > 1e-4


def test_an_unbounded_payoff_is_named():
    with pytest.raises(mfg.DivergenceError, match="no best response"):
        on_grid(variant(running_reward=lambda t, x, u, c: u.sum(-1)))


@pytest.mark.parametrize(
    ("game", "cause"),
    [
        (mfg.Flocking(d=3), "state_dim=3"),
        (mfg.SystemicRisk(rho=0.5), "common noise"),
        (mfg.Flocking(d=2, N=5000), "N=5000"),
    ],
)
def test_games_out_of_reach_are_sent_to_the_learner(game, cause):
    with pytest.raises(mfg.SettingError, match=f"{cause}.*use the learner"):
        on_grid(game)


@pytest.mark.parametrize("penalty", [0.0, 1e15])
def test_a_wide_kernel_is_exact_also_beside_a_huge_penalty(penalty):
    rows = np.random.default_rng(0).normal(size=(2, 900))
    rows[:, 0] -= penalty
    weights = kernel(400.0)
    exact = [np.correlate(row, weights)[1:] for row in rows]
    assert blurred(rows, weights)[:, 1:] == pytest.approx(np.array(exact), abs=1e-12)
