"""The theorems and the corollary, against the HJB equation, ODE solvers and Monte Carlo."""

import math
from dataclasses import replace

import numpy as np
import pytest
from helpers import entropies, games, within_errors
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp, trapezoid

import mfgtorch as mfg
from mfgtorch import theory
from mfgtorch.theory import ContinuousEquilibrium, ContinuousFeedback, ContinuousPopulation, circle
from mfgtorch.theory.continuous import riccati_equilibrium
from mfgtorch.theory.quadratic import as_quadratic

GAME, ENHANCED = mfg.LinearQuadratic(), mfg.EnhancedEntropy(1, 0.5)


@pytest.mark.parametrize("entropy", [mfg.ShannonEntropy(2), ENHANCED, mfg.EnhancedEntropy(1, 3)])
@pytest.mark.parametrize("x", [-1.0, 0.7])
def test_value_function_solves_the_hjb_equation(entropy, x):
    """The Hamiltonian is maximised over all densities on a grid, with no Gaussian ansatz."""
    equilibrium, t, h = ContinuousEquilibrium(GAME, entropy, start=0.02), 0.06, 1e-5
    value = equilibrium.value_function
    in_time = (value(t + h, x) - value(t - h, x)) / (2 * h)
    slope = (value(t, x + 1) - value(t, x - 1)) / 2
    bend = value(t, x + 1) - 2 * value(t, x) + value(t, x - 1)
    u, width = np.linspace(-20, 20, 8001, retstep=True)
    spread = equilibrium.variance(t)
    surprise = (
        np.log(2 * np.pi * spread) + (u**2 + equilibrium.gain**2 * equilibrium.kappa(t)) / spread
    )
    gap = GAME.mean0 - x
    reward = (
        (GAME.A * gap + GAME.B * u) * slope + (GAME.D * u) ** 2 * bend / 2 - GAME.Q * gap**2 / 2
    )
    weights = np.exp((reward + entropy.lambda_ce * surprise / 2) / entropy.lambda_se)
    assert in_time + entropy.lambda_se * np.log(weights.sum() * width) == pytest.approx(0, abs=1e-5)
    mean = np.average(u, weights=weights)
    assert equilibrium.policy(t, x) == pytest.approx(
        (mean, np.average((u - mean) ** 2, weights=weights))
    )


@given(games, entropies.filter(lambda e: e.ratio < 2), st.floats(0, 0.9))
def test_closed_forms_match_an_ode_solver(game, entropy, share):
    start = share * game.T
    equilibrium, total = ContinuousEquilibrium(game, entropy, start), entropy.total
    gain, times = entropy.ratio * game.B / game.D**2, np.linspace(start, game.T, 3)

    def integrate(rate, span, first):
        return solve_ivp(rate, span, [first], rtol=1e-10, atol=1e-12, dense_output=True).sol

    eta = integrate(
        lambda t, y: (2 * game.A + game.B * gain) * y - game.Q, (game.T, start), game.Q_bar
    )
    growth = (game.D * gain) ** 2 - 2 * (game.A + game.B * gain)
    kappa = integrate(lambda t, y: growth * y + total / eta(t), (start, game.T), game.var0)
    assert equilibrium.eta(times) == pytest.approx(eta(times)[0], rel=1e-6)
    assert equilibrium.kappa(times) == pytest.approx(kappa(times)[0], rel=1e-6)
    policy = ContinuousFeedback(gain, lambda t: total / (game.D**2 * eta(t)[0]))
    crowd = ContinuousPopulation(game.mean0, lambda t: kappa(t)[0], policy)
    played = theory.continuous_payoff(game, entropy, policy, crowd, start)
    assert equilibrium.value == pytest.approx(played.value, rel=1e-6, abs=1e-6)


def test_simulated_states_have_the_theorem_s_moments():
    equilibrium = ContinuousEquilibrium(GAME, ENHANCED, start=0.03)
    times, states = equilibrium.simulate(paths=40_000, steps=200)
    assert (times[0], times[-1]) == (0.03, GAME.T)
    assert within_errors(states[-1], GAME.mean0)
    assert within_errors((states[-1] - GAME.mean0) ** 2, equilibrium.kappa(GAME.T))


@pytest.mark.parametrize(
    "game", [GAME, mfg.SystemicRisk(rho=0.5), mfg.PriceImpact(), mfg.Flocking()]
)
def test_discrete_game_converges_at_first_order(game):
    policy, value = riccati_equilibrium(as_quadratic(game), ENHANCED)
    actual = [theory.equilibrium(replace(game, N=steps), ENHANCED) for steps in (400, 800)]
    coarse, fine = (np.array([e.value - value, e.policy.gain[0] - policy.gain[0]]) for e in actual)
    assert coarse / fine == pytest.approx([2, 2], rel=0.02)


def test_flocking_gain_is_the_known_hyperbolic_tangent():
    game = mfg.Flocking()
    policy, _ = riccati_equilibrium(as_quadratic(game), mfg.ShannonEntropy())
    left = game.T * (1 - np.arange(game.N) / game.N)
    assert policy.gain == pytest.approx(game.kappa * np.tanh(game.kappa * left), rel=1e-7)


def test_without_running_terms_the_schedule_is_a_decreasing_exponential():
    equilibrium = ContinuousEquilibrium(replace(GAME, A=0, Q=0), mfg.ShannonEntropy())
    times = np.linspace(0, 0.1, 5)
    assert equilibrium.variance(times) == pytest.approx(np.exp(2.25 * (0.1 - times)) / 8)
    assert equilibrium.gamma(0) == pytest.approx(0.05 * math.log(math.pi / 4) + 2.25 * 0.01 / 4)


@pytest.mark.filterwarnings("error")
def test_extreme_rates_have_their_limits():
    entropy = mfg.ShannonEntropy()
    for tiny in (0, 1e-300, 1e-9):
        slow = ContinuousEquilibrium(replace(GAME, A=tiny, B=tiny), entropy)
        assert slow.eta(0) == pytest.approx(2 + 3 * 0.1)
    fast = ContinuousEquilibrium(replace(GAME, A=1e9), ENHANCED)
    assert fast.eta(0) == pytest.approx(3 / 2e9)
    assert fast.kappa(0.05) == pytest.approx(1.5 / 3)
    underflowing = ContinuousEquilibrium(replace(GAME, A=1e6, Q=0), entropy)
    assert underflowing.value == pytest.approx(0.05 * math.log(math.pi / 4) + (2e6 + 2.25) / 400)


def test_continuous_best_response_is_the_limit_of_discrete_ones():
    def flow(t):
        return 0.5 + 2 * t + np.sin(30 * t)

    crowd = ContinuousPopulation(flow, 1.5, ContinuousFeedback(0.8, 0.4, 0.3))
    best, fine = theory.continuous_best_response(GAME, ENHANCED, crowd), replace(GAME, N=4000)
    table = theory.Population(flow(np.linspace(0, 0.1, 4001)), 1.5, theory.Feedback(0.8, 0.4, 0.3))
    stepped = theory.best_response(fine, ENHANCED, table)
    assert best.value == pytest.approx(stepped.value, rel=1e-3)
    assert best.policy.at(0) == pytest.approx(
        [v[0] for v in stepped.policy.per_step(4000)], rel=2e-3
    )


@pytest.mark.parametrize("variance", [0.05, 0.07])  # at once, and on the way back from T
def test_continuous_best_response_can_be_unbounded(variance):
    crowd = ContinuousPopulation(0.1, 1.0, ContinuousFeedback(1.0, variance))
    assert theory.continuous_best_response(GAME, ENHANCED, crowd).value == math.inf


def test_circle_solution_solves_its_two_equations():
    game, (x, h) = mfg.CrowdAversion(sigma=0.8), np.linspace(0, 1, 4001, retstep=True)
    action, density = circle.mean_action(x), circle.density(game, x)
    assert trapezoid(density, x) == pytest.approx(1)
    flux = action * density - 0.5 * game.sigma**2 * np.gradient(density, h)
    assert np.abs(flux[1:-1]).max() < 1e-3
    landscape = (2 * np.pi**2 * 0.64 + 2 / 0.64) * np.sin(2 * np.pi * x) - 0.5 * action**2
    rate = 0.5 * action**2 + 0.32 * np.gradient(action, h) + landscape - np.log(density)
    assert np.ptp(rate[1:-1]) < 1e-3
    expected = trapezoid(density * np.sin(2 * np.pi * x), x) + game.T * rate[1000]
    assert circle.value(game, mfg.NoEntropy()) == pytest.approx(expected, abs=1e-4)
