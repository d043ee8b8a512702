"""Each misprint of docs/errata.md: the printed formula fails where the mended one passes."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import linear_policy, solve, within_errors
from scipy.integrate import cumulative_trapezoid, solve_ivp

import mfgtorch as mfg
from mfgtorch import theory
from mfgtorch.config import compose
from mfgtorch.model import Model
from mfgtorch.randomness import stream
from mfgtorch.runs.description import build
from mfgtorch.simulation import GameSimulator, Request
from mfgtorch.solvers.policy_gradient.estimators import Objective

GAME, SHANNON, ENHANCED = mfg.LinearQuadratic(), mfg.ShannonEntropy(), mfg.EnhancedEntropy(1, 0.5)
THEOREM = theory.ContinuousEquilibrium(GAME, ENHANCED)
TIMES = np.linspace(0, 0.1, 4001)


def running(values):
    return cumulative_trapezoid(values, TIMES, initial=0)


def final_variance(growth):
    rate = lambda t, k: growth * k + 1.5 / THEOREM.eta(t)  # noqa: E731
    return solve_ivp(rate, (0, 0.1), [0.99], t_eval=TIMES, rtol=1e-10).y[0]


def test_rate_k():
    def value(k):
        eta, kappa = THEOREM.eta(TIMES), final_variance(2 * k + 2.25**2)
        rate = 0.75 * np.log(3 * np.pi / (4 * eta)) + 1.125 * 0.75 * eta * kappa
        return running(rate)[-1] - 0.495 * eta[0]

    limit = theory.equilibrium(replace(GAME, N=20_000), ENHANCED).value
    assert value(-(2 + 1.5 * 2.25)) == pytest.approx(limit, abs=2e-5)
    assert value(-(2 + 2.25) * 1.5) == pytest.approx(-0.453220, abs=1e-6)
    assert limit == pytest.approx(-0.443949, abs=2e-5)


def test_diffusion_of_the_equilibrium_state():
    squares = (THEOREM.simulate(20_000, 200)[1][-1] - 0.1) ** 2
    assert within_errors(squares, final_variance(-2 * 5.375 + 4 * 1.125**2)[-1])
    assert not within_errors(squares, final_variance(-2 * 5.375 + 4 * 5.375**2)[-1])


def corollary(sign, repeats):
    """E[X_T] and E[X_T²] by the corollary's formulas, for M = 0.5, σ² = 0.3, m = 0.5 + 2s."""
    k, m = -3.5, 0.5 + 2 * TIMES
    pull = np.exp(-k * TIMES) * k * m
    mean = np.exp(k * TIMES) * (0.1 + sign * running(pull))
    d = -0.2 * pull + repeats * running(pull) * pull
    d += np.exp(-2 * k * TIMES) * 4 * (0.25 * m**2 - 0.5 * m * mean + 0.3)
    return mean[-1], math.exp((2 * k + 1) * 0.1) * (1 + running(np.exp(-TIMES) * d)[-1])


MOMENTS = theory.continuous_payoff(
    GAME,
    SHANNON,
    theory.ContinuousFeedback(0.5, 0.3),
    theory.ContinuousPopulation(lambda s: 0.5 + 2 * s),
)


def test_corollary_mean():
    assert (MOMENTS.final_mean, MOMENTS.value) == pytest.approx((0.249375, -0.916357), abs=1e-6)
    assert corollary(-1, 2)[0] == pytest.approx(MOMENTS.final_mean, abs=1e-6)
    assert corollary(+1, 2)[0] == pytest.approx(-0.108437, abs=1e-6)


def test_corollary_second_moment():
    assert corollary(-1, 2)[1] == pytest.approx(MOMENTS.final_second_moment, abs=1e-6)
    assert MOMENTS.final_second_moment == pytest.approx(0.709623, abs=1e-6)
    assert abs(corollary(-1, 1)[1] - 0.709623) > 0.01


def test_sign_of_the_policy_mean():
    best = theory.equilibrium(GAME, SHANNON).policy
    assert theory.exploitability(GAME, SHANNON, best) < 1e-15
    assert theory.exploitability(GAME, SHANNON, replace(best, gain=-best.gain)) > 0.5


def test_simulated_reward():
    equilibrium = theory.equilibrium(GAME, SHANNON)
    gaps, bonus = (
        equilibrium.population.variance,
        0.01 * np.log(2 * np.pi * np.e * equilibrium.policy.variance).sum(),
    )
    assert -1.5 * 0.02 * gaps[:-1].sum() + bonus - gaps[-1] == pytest.approx(equilibrium.value)
    assert 0.02 * gaps[:-1].sum() + bonus - 1.5 * gaps[-1] != pytest.approx(
        equilibrium.value, rel=0.1
    )


def exact_objective(vectors, groups):
    policies = (theory.Feedback(v[0], np.exp(v[1:])) for v in vectors.numpy())
    crowd = theory.equilibrium(GAME, SHANNON).population
    return torch.tensor(
        [theory.payoff(GAME, SHANNON, p, crowd) for p in policies], dtype=torch.float64
    )


def test_update_must_ascend():
    start, objective = torch.tensor([0.2] + [-1.0] * 5).double(), Objective(exact_objective, None)
    step = 0.05 * mfg.CoordinateEstimator().estimate(objective, start, None).gradient
    down, here, up = exact_objective(torch.stack([start - step, start, start + step]), 1)
    assert down < here < up


def test_dimension_is_n_plus_one():
    """Each of N + 1 parameters moves the reward, and a rollout reads no further variance."""
    simulator, policy = GameSimulator(Model(GAME), SHANNON), mfg.ConstantGainPolicy()
    policy.build(simulator.layout())
    field = simulator.population(linear_policy(GAME, 0.5, 0.25), 64, stream(0))
    vectors = torch.cat([torch.zeros(1, 6), torch.eye(6)]).double()
    values = simulator.values(Request(policy, field, 64, "sobol", stream(1)), vectors)
    assert len(policy.vector()) == len(policy.plan(vectors).steps()) + 1 == GAME.N + 1
    assert (values[1:] != values[0]).all()


@pytest.mark.parametrize("logarithmic", ["false", "true"])
@pytest.mark.parametrize("seed", range(3))
def test_algorithm_diverges_as_printed(seed, logarithmic):
    job = build(compose(["experiment=paper_literal", f"policy.logarithmic={logarithmic}"]))
    lengths = {"outer_iterations": 10, "inner_steps": 400}
    with pytest.raises(mfg.DivergenceError) as caught:
        solve(policy=job.policy, optimizer=job.optimizer, settings=lengths, seed=seed)
    assert caught.value.result.status == "diverged"
