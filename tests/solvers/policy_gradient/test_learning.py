"""The learner reaches its targets, by every method, without seeing the game."""

import random
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import solve

import mfgtorch as mfg
from experiments.black_box import PaperSimulator
from experiments.runs import train
from mfgtorch import theory

ENHANCED = mfg.EnhancedEntropy(1, 0.5)


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("overrides", "gain", "variance", "exploitability"),
    [
        ("entropy=se", 0.01, 0.01, 2e-5),
        pytest.param("lambda_se=3", 0.01, 0.01, 2e-5, marks=pytest.mark.slow),
        ("entropy=ee lambda_ce=0.5", 0.02, 0.02, 1e-4),
        pytest.param("entropy=ee lambda_ce=2", 0.05, 0.02, 1e-3, marks=pytest.mark.slow),
    ],
)
def test_paper_s_game(overrides, gain, variance, exploitability, seed):
    run = train([*overrides.split(), f"seed={seed}"])
    assert run.metric("gain_error") < gain
    assert run.metric("variance_error") < variance
    assert run.metric("exploitability") < exploitability
    assert np.abs(np.array(run.result["mean_field"]["mean"]) - 0.1).max() < 0.002
    assert run.result["converged"]


@pytest.mark.slow
def test_paper_s_budget():
    runs = [train(["experiment=paper_budget", f"seed={seed}"]) for seed in range(10)]
    assert max(run.result["trajectories"] for run in runs) <= 200_000
    assert np.median([run.metric("gain_error") for run in runs]) <= 0.024
    assert max(run.metric("variance_error") for run in runs) <= 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        "mean_field=lagged",
        "mean_field=damped",
        "mean_field=fictitious_play",
        "optimizer=pathwise",
        "optimizer/step=natural",
        "optimizer/step=adam optimizer.step.rate=0.1 optimizer.step.decay_steps=40 inner_steps=3",
        "optimizer/step=sgd optimizer.step.rate=1 inner_steps=15 optimizer.max_paths=1024",
        "actions=sampled",
        "policy=linear",
        "policy=smooth policy.knots=3",
        "policy=neural",
    ],
)
def test_every_method_finds_the_equilibrium(overrides):
    base = [
        "entropy=ee",
        "outer_iterations=60",
        "optimizer.max_paths=2048",
        "evaluate.exploitability=false",
    ]
    run = train([*base, *overrides.split()])
    assert max(run.metric("action_error"), run.metric("variance_error")) < 0.05


def test_without_entropy_the_variance_vanishes():
    result = solve(entropy=mfg.NoEntropy(), settings={"outer_iterations": 14})
    assert result.gain == pytest.approx(0.688995, rel=0.01)
    assert result.variance.max() < 1e-6


def sealed(a, b, d, q, q_bar):
    """A game whose coefficients live in a closure, and of which `theory` knows nothing."""

    class Sealed(mfg.Game):
        T, N = 0.3, 6

        def initial(self, z):
            return 2 + z

        def drift(self, t, x, u, crowd):
            return a * (crowd.mean - x) + b * u

        def diffusion(self, t, x, u, crowd):
            return d * u

        def running_reward(self, t, x, u, crowd):
            return -q / 2 * (x - crowd.mean).square().sum(-1)

        def terminal_reward(self, x, crowd):
            return -q_bar / 2 * (x - crowd.mean).square().sum(-1)

    return Sealed()


@pytest.mark.slow
def test_learning_needs_neither_coefficients_nor_a_reference():
    coefficients, skip = (1.0, 1.7, 1.3, 5.0, 0.8), mfg.Evaluation(exploitability=False)
    result = solve(sealed(*coefficients), ENHANCED, policy=mfg.ConstantGainPolicy(), evaluate=skip)
    exact = theory.equilibrium(mfg.LinearQuadratic(*coefficients, 0.3, 6, 2, 1), ENHANCED)
    assert result.to_json()["reference"] is None
    assert result.gain == pytest.approx(exact.policy.gain[0], rel=0.02)
    assert result.variance == pytest.approx(exact.policy.variance, rel=0.02)
    assert result.metrics.value == pytest.approx(exact.value, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("gain", [-2.0, 3.0])
def test_recovers_from_a_start_whose_variance_explodes(gain):
    game = mfg.LinearQuadratic(A=1, B=1.5, D=2.5, Q=4, Q_bar=6, T=1.5, N=12, mean0=8)
    method, start = mfg.Optimizer(max_paths=2048), mfg.ConstantGainPolicy(gain, 0)
    result = solve(
        game, ENHANCED, policy=start, optimizer=method, settings={"outer_iterations": 70}
    )
    assert max(result.metrics.gain_error, result.metrics.variance_error) < 0.03


@pytest.mark.parametrize("scale", [100, 0.01])
def test_the_scale_of_rewards_changes_nothing(scale):
    short = {"outer_iterations": 16}
    plain = solve(entropy=ENHANCED, settings=short)
    game, entropy = (
        mfg.LinearQuadratic(Q=3 * scale, Q_bar=2 * scale),
        mfg.EnhancedEntropy(scale, scale / 2),
    )
    scaled = solve(game, entropy, settings=short)
    assert [scaled.gain, *scaled.variance] == pytest.approx([plain.gain, *plain.variance], rel=1e-7)


def test_lagged_population_closes_in_at_the_known_rate():
    start = mfg.ConstantGainPolicy(0.688995, 0)
    frozen = mfg.Optimizer(step=mfg.GradientStep(1e-12))
    result = solve(
        policy=start, optimizer=frozen, mean_field=mfg.Lagged(), settings={"outer_iterations": 3}
    )
    assert result.curves["outer/mean_flow_error"] == pytest.approx([0.35, 0.056, 0.005], abs=0.005)


@pytest.mark.parametrize(("rule", "left"), [(mfg.Damped(0.25), 0.75**2), (mfg.FictitiousPlay(), 0)])
def test_mixing_rules_keep_their_share_of_the_first_belief(rule, left):
    field = solve(mean_field=rule, settings={"outer_iterations": 2}).mean_field
    assert field.mean[:, 0] == pytest.approx([0.1 * (1 - left)] * 6)
    assert float(field.variance[0]) == pytest.approx(0.99 + 0.01 * left * (1 - left))


def test_an_overshooting_population_is_calmed():
    """Here each undamped best response is a larger error than the one before."""

    class Contrarian(mfg.Flocking):
        def running_reward(self, t, x, u, crowd):
            return -0.5 * (u - 1 + 4 * crowd.action_mean).square().sum(-1)

    skip, short = mfg.Evaluation(exploitability=False), {"outer_iterations": 60}
    result = solve(
        Contrarian(d=1, N=2), optimizer=mfg.Optimizer(max_paths=256), settings=short, evaluate=skip
    )
    assert result.learned.offset == pytest.approx([0.2, 0.2], rel=0.01)


@pytest.mark.slow
def test_a_numpy_black_box_is_learned():
    """A high temperature lifts the variances' signal above the noise. The start is fixed, since
    this optimizer does not recover from every random one in so short a run."""
    method, entropy = replace(mfg.Optimizer.black_box(), max_paths=4096), mfg.ShannonEntropy(15)
    result = solve(
        PaperSimulator(noise_seed=0), entropy, policy=mfg.ConstantGainPolicy(0.3, 0),
        optimizer=method, settings={"outer_iterations": 16},
    )  # fmt: skip
    exact = theory.equilibrium(mfg.LinearQuadratic(), entropy).policy
    assert result.gain == pytest.approx(exact.gain[0], rel=0.05)
    assert result.variance == pytest.approx(exact.variance, rel=0.15)
    assert result.trajectories == 256 * (4 * 2048 + 28 * 4096)


def test_runs_are_repeatable_and_leave_global_state_alone():
    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    before, short = states(), {"outer_iterations": 2}
    first, again, other = (solve(seed=seed, settings=short).to_json() for seed in (0, 0, 1))
    assert first == again
    assert first["policy"] != other["policy"]
    assert states() == before
