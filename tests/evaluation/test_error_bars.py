"""What a run says about its own accuracy, against the truth."""

import numpy as np
import pytest
import torch
from helpers import linear_policy, solve, within_errors
from scipy.optimize import minimize

import mfgtorch as mfg
from experiments.accuracy import coverage
from experiments.runs import train
from mfgtorch import theory
from mfgtorch.randomness import normal, stream
from mfgtorch.simulation.importance import _calibrated
from mfgtorch.solvers.policy_gradient.error_bars import spread

GAME = mfg.LinearQuadratic()


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_standard_error_of_an_autoregression(correlation):
    series = normal(stream(0), 60, 4000)
    for index in range(1, 60):
        series[index] += correlation * series[index - 1]
    actual = spread(series[20:], torch.ones(40).double(), averaged=True)
    assert float(actual.variance.mean()) == pytest.approx(float(series[20:].mean(0).var()), rel=0.2)


def test_control_variates_remove_noise_and_add_no_bias():
    """A regression that saw the paths it corrects would be six standard errors off here."""
    plain, corrected = [], []
    for seed in range(200):
        controls = normal(stream(seed), 1, 400, 20).square() - 1
        payoff = (controls + 0.2 * controls.square()).sum(-1)  # its mean is 20 · 0.2 · 2
        plain.append(float(payoff.mean()))
        corrected.append(float((_calibrated(torch.ones_like(payoff), controls) * payoff).mean()))
    assert within_errors(corrected, 8.0)
    assert np.std(corrected) < 0.7 * np.std(plain)


@pytest.mark.slow
def test_intervals_cover_the_truth():
    actual = coverage([train(["experiment=paper_budget", f"seed={seed}"]) for seed in range(20)])
    assert all(float(share.rstrip("%")) >= 85 for name, share in actual.items() if name != "worst")


def test_a_tighter_tolerance_trains_longer_and_is_met():
    loose, tight = (solve(settings={"tolerance": tolerance}) for tolerance in (0.03, 0.005))
    assert loose.trajectories < tight.trajectories
    assert (tight.converged, tight.stopped_by) == (True, "tolerance")
    assert (
        max(tight.metrics.gain_error, tight.metrics.variance_error) <= tight.error_estimate <= 0.005
    )


def test_an_unreachable_tolerance_stops_at_the_cap():
    result = solve(settings={"tolerance": 1e-6, "max_transitions": 10**6})
    assert (result.converged, result.stopped_by) == (False, "max_transitions")


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        "outer_iterations=1",
        "optimizer.step.rate=1e-4",
        "optimizer/step=sgd optimizer.step.rate=1e-3",
        "optimizer=pathwise optimizer/step=adam optimizer.step.rate=1e-4",
        "optimizer=one_point optimizer.step.rate=1e-9 optimizer.restart=false",
        "entropy=ee lambda_ce=50",
        "entropy=ee mean_field=damped mean_field.weight=1e-4",
    ],
)
def test_a_run_that_misses_does_not_say_converged(overrides):
    run = train(["outer_iterations=20", *overrides.split()])
    assert max(run.metric("gain_error"), run.metric("variance_error")) > 0.1
    assert not run.result["converged"]


@pytest.mark.parametrize("entropy", [mfg.ShannonEntropy(), mfg.EnhancedEntropy(1, 0.5)])
@pytest.mark.parametrize("good", [False, True])
def test_estimated_exploitability_matches_the_exact_one(entropy, good):
    feedback = theory.equilibrium(GAME, entropy).policy if good else theory.Feedback(0.5, 0.25)
    actual = mfg.estimate_exploitability(
        GAME, entropy, linear_policy(GAME, feedback.gain, feedback.variance)
    )
    exact = theory.exploitability(GAME, entropy, feedback)
    assert actual.estimate == pytest.approx(exact, rel=0.03, abs=1e-5)
    assert actual.low < actual.estimate < actual.high < actual.low + 0.05 * exact + 1e-5


def two_player_gain(others):
    """The exact best gain of a linear deviation, from the second moment of the players' gap."""

    def payoff(gain, variance):
        square, total = 0.99 / 2, 0.0  # E[(m - x₁)²], where m - x₁ = (x₂ - x₁) / 2
        for s in range(5):
            total += 0.02 * (0.5 * np.log(2 * np.pi * np.e * variance[s]) - 1.5 * square)
            keep = 1 - 0.02 * (2 + 1.5 * (gain[s] + others.gain[s]))
            noise = (gain[s] ** 2 + others.gain[s] ** 2) * square + variance[s] + others.variance[s]
            square = keep**2 * square + 0.02 * noise
        return total - square

    best = minimize(lambda v: -payoff(v[:5], np.exp(v[5:])), np.zeros(10))
    return -best.fun - payoff(others.gain, others.variance)


@pytest.mark.slow
def test_gain_from_deviating_is_exact_for_two_players_and_fades_for_many():
    entropy = mfg.ShannonEntropy()
    exact = theory.equilibrium(GAME, entropy).policy
    policy = linear_policy(GAME, exact.gain, exact.variance)
    two, many = (mfg.estimate_exploitability(GAME, entropy, policy, players=n) for n in (2, 100))
    assert two.estimate == pytest.approx(two_player_gain(exact), rel=0.03)
    assert abs(many.estimate) < 0.01 * two.estimate
