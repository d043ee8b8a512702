"""The exact recursions, against published tables, a numerical optimiser and their own laws."""

import math
from dataclasses import replace

import numpy as np
import pytest
from helpers import entropies, games
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import mfgtorch as mfg
from mfgtorch import theory
from mfgtorch.theory import Feedback, Population

GAME = mfg.LinearQuadratic()
TABLE = [
    (1, 0, 0.688995, [0.177230, 0.163245, 0.149839, 0.137074, 0.125], -0.648675, 0.75, -0.641174),
    (3, 0, 0.688995, [0.531690, 0.489736, 0.449517, 0.411223, 0.375], -0.490249, 0.75, -0.478069),
    (1, 0.5, 1.011710, [0.2871, 0.259795, 0.234015, 0.20989, 0.1875], -0.468535, 1.125, -0.443949),
    (1, 3, 2.440678, [1.091448, 0.912175, 0.753673, 0.616510, 0.5], 1.884334, 3, 4.696371),
]


@pytest.mark.parametrize(("se", "ce", "gain", "variance", "value", "limit", "limit_value"), TABLE)
def test_equilibria_match_the_table(se, ce, gain, variance, value, limit, limit_value):
    entropy = mfg.EnhancedEntropy(se, ce)
    equilibrium, theorem = (
        theory.equilibrium(GAME, entropy),
        theory.ContinuousEquilibrium(GAME, entropy),
    )
    assert equilibrium.policy.gain == pytest.approx([gain] * 5, abs=1e-6)
    assert equilibrium.policy.variance == pytest.approx(variance, abs=1e-6)
    assert equilibrium.value == pytest.approx(value, abs=1e-6)
    assert (theorem.gain, theorem.value) == pytest.approx((limit, limit_value), abs=1e-6)


@pytest.mark.parametrize(("ce", "expected"), [(0, 0.018767), (0.5, 0.047197)])
def test_exploitability_of_a_poor_policy(ce, expected):
    actual = theory.exploitability(GAME, mfg.EnhancedEntropy(1, ce), Feedback(0.5, 0.25))
    assert actual == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize(
    "game", [mfg.LinearQuadratic(N=3), mfg.PriceImpact(N=3), mfg.SystemicRisk(N=3)]
)
def test_best_response_matches_a_numerical_optimiser(game, sampled):
    entropy = mfg.EnhancedEntropy(1, 0.2)
    crowd = Population(
        [0.5, 0.9, 0.2, -0.4], [1, 2, 1, 3], Feedback([1, 0, 2], [0.6, 0.9, 0.7], [0.3, -1, 0])
    )

    def loss(v):
        return -theory.payoff(
            game, entropy, Feedback(v[:3], np.exp(v[3:6]), v[6:]), crowd, sampled=sampled
        )

    searched = minimize(loss, np.zeros(9), method="BFGS", jac="3-point", options={"gtol": 1e-9})
    best = theory.best_response(game, entropy, crowd, sampled=sampled)
    assert best.value == pytest.approx(-searched.fun, abs=1e-9)
    assert [*best.policy.gain, *np.log(best.policy.variance), *best.policy.offset] == pytest.approx(
        searched.x, abs=1e-4
    )
    assert np.abs(best.policy.offset).max() > 0.01


def test_best_response_to_a_narrow_crowd_is_unbounded():
    entropy, narrow = mfg.EnhancedEntropy(1, 0.5), Feedback(1.0, 0.05)
    crowd = theory.induced_population(GAME, narrow)
    best = theory.best_response(GAME, entropy, crowd)
    assert (best.policy, best.value) == (None, math.inf)
    assert theory.exploitability(GAME, entropy, narrow) == math.inf
    assert theory.payoff(GAME, entropy, Feedback(1.0, [0.05] * 4 + [1e6]), crowd) > 1e4


@given(games, entropies, st.floats(-2, 3), st.floats(0.01, 20), st.floats(-1, 1))
def test_exploitability_is_the_best_response_s_gain(game, entropy, gain, variance, offset):
    policy = Feedback(gain, variance, offset)
    crowd = theory.induced_population(game, policy)
    own = theory.payoff(game, entropy, policy, crowd)
    actual = theory.exploitability(game, entropy, policy)
    assert actual >= 0
    assert actual == pytest.approx(
        theory.best_response(game, entropy, crowd).value - own, rel=1e-7, abs=1e-7
    )


@given(
    games | st.sampled_from([mfg.SystemicRisk(), mfg.PriceImpact(), mfg.Flocking()]),
    entropies,
    st.booleans(),
)
def test_equilibrium_is_not_exploitable(game, entropy, sampled):
    policy = theory.equilibrium(game, entropy, sampled=sampled).policy
    assert theory.exploitability(game, entropy, policy, sampled=sampled) < 1e-12


@given(games, st.floats(0.05, 5))
def test_enhanced_entropy_without_cross_entropy_is_shannon(game, temperature):
    both = (mfg.EnhancedEntropy(temperature, 0), mfg.ShannonEntropy(temperature))
    assert len({theory.equilibrium(game, entropy).value for entropy in both}) == 1
    assert len({theory.ContinuousEquilibrium(game, entropy).value for entropy in both}) == 1


@pytest.mark.parametrize(("steps", "gain"), [(50, 0.7437), (500, 0.7494)])
def test_gain_on_finer_grids(steps, gain):
    actual = theory.equilibrium(replace(GAME, N=steps), mfg.ShannonEntropy()).policy.gain
    assert actual[0] == pytest.approx(gain, abs=5e-5)


@pytest.mark.parametrize(
    ("ce", "weight", "converges"), [(0, 1, True), (0.5, 1, True), (1.2, 1, False), (2, 0.3, True)]
)
def test_fixed_point_needs_damping_once_cross_entropy_leads(ce, weight, converges):
    entropy = mfg.EnhancedEntropy(1, ce)
    exact = theory.equilibrium(GAME, entropy).policy
    start = Population(0.0, 1.0, Feedback(0.5, 1.1 * exact.variance))
    actual = theory.fixed_point(GAME, entropy, start, weight=weight)
    assert (actual.status == "converged") == converges
    assert np.allclose(actual.populations[-1].policy.variance, exact.variance) == converges


def test_bad_input_is_named():
    with pytest.raises(mfg.SettingError, match=r"variance=.*one number or 5"):
        theory.exploitability(GAME, mfg.ShannonEntropy(), Feedback(1, [1, 1]))
    with pytest.raises(mfg.SettingError, match="no closed form"):
        theory.equilibrium(mfg.CrowdAversion(), mfg.ShannonEntropy())
