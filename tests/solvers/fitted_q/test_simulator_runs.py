"""The learner for simulators that own their noise, against answers that are known."""

import json
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
import torch
from commands import ROOT, command, result
from environments import Crowd, Gate, Tracker, solve, tracking
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm, truncnorm

import mfgtorch as mfg
from examples.firms import Firms
from experiments import market, simulators
from mfgtorch.approximation import GroupedRegression
from mfgtorch.config import compose
from mfgtorch.runs.description import build
from mfgtorch.runs.sweep_migrations import migrated

X = torch.tensor([[-1.0], [0.0], [1.0]], dtype=torch.float64)


def law_of(run, step=0, x=X):
    return [part.numpy() for part in run.policy(step, x, run.mean_field[step])]


class Stingy(Firms):
    """It pays everything at the end."""

    def step(self, investment):
        x, reward, ended, *rest = super().step(investment)
        self.owed = reward + (self.owed if self.period > 1 else 0)
        return x, self.owed * ended, ended, *rest


def test_the_market_s_answer_agrees_with_its_simulator():
    exact, env, totals = market.equilibrium(), Firms(200_000), 0.0
    x, rng = env.reset(seed=0)[0], np.random.default_rng(1)
    for offset, slope, variance in zip(*exact, strict=True):
        x, reward, *_ = env.step(rng.normal(offset - slope * x, variance**0.5))
        totals += reward + market.DELTA * market.TEMPERATURE * norm(0, variance**0.5).entropy()
    error = totals.std() / len(totals) ** 0.5
    assert totals.mean() == pytest.approx(exact.value(market.prices_of(exact)), abs=4 * error)
    for part in range(3):
        moved = market.Linear(*(own * (1 + 0.05 * (i == part)) for i, own in enumerate(exact)))
        assert moved.value(market.prices_of(exact)) < exact.value(market.prices_of(exact))


@pytest.mark.parametrize(
    ("kind", "policy", "seed"),
    [(Firms, mfg.LinearPolicy, 1), pytest.param(Stingy, mfg.AutoPolicy, 2, marks=pytest.mark.slow)],
)
def test_a_market_is_learned_and_says_how_well(kind, policy, seed):
    problem = mfg.Environment(kind(), T=1.0, N=10)
    run = solve(problem, seed=seed, tolerance=0.04, given={"policy": policy()})
    line, exact = market.line_of(run), market.equilibrium()
    assert run.converged and max(market.errors(market.rule_of(run))) < run.error_estimate
    assert run.exploitability_estimate.low <= market.exploitability(line)
    assert market.exploitability(line) < run.exploitability_estimate.high < 0.01
    assert run.metrics.value == pytest.approx(exact.value(market.prices_of(exact)), abs=0.02)
    scores = (line.slope - exact.slope) / np.ravel(run.standard_errors.gain)
    assert 0.2 < np.sqrt(np.mean(scores**2)) < 3


@pytest.mark.slow
def test_a_class_that_is_too_small_is_blamed():
    problem = mfg.Environment(Firms(), T=1.0, N=10)
    run = solve(problem, given={"policy": mfg.ConstantGainPolicy()})
    assert (run.converged, run.limited_by) == (False, "policy_class")


@pytest.mark.slow
def test_the_estimates_see_what_a_policy_for_another_market_loses():
    run = solve(mfg.Environment(Firms(), T=1.0, N=10), outer_iterations=4, max_trajectories=30_000)
    richer, entropy = mfg.Environment(Firms(demand=3.5), T=1.0, N=10), mfg.ShannonEntropy(0.2)
    few = mfg.Settings(max_trajectories=8000)
    gain = mfg.estimate_exploitability(richer, entropy, run.policy, settings=few)
    assert gain.estimate == pytest.approx(market.exploitability(market.line_of(run), 3.5), rel=0.3)


@pytest.mark.parametrize("by_step", [False, True])
def test_a_black_box_may_pay_a_total_or_for_each_step(by_step):
    box = Tracker(by_step)
    run = solve(box, given={"evaluate": mfg.Evaluation(exploitability=True)})
    assert run.converged and run.total_trajectories == box.played
    for step in range(2):
        mean, variance = law_of(run, step)
        assert mean == pytest.approx(X.numpy(), abs=0.02) and variance == pytest.approx(0.2, 0.03)
    assert run.metrics.value == pytest.approx(0.2 * np.log(2 * np.pi * 0.2), abs=0.01)
    assert abs(run.exploitability_lower_bound.estimate) < 0.01


@pytest.mark.slow
def test_bounded_actions_get_gibbs_s_law_in_each_coordinate():
    box = gym.spaces.Box(np.float32([-0.5, 0]), np.float32([1, np.inf]))
    problem = mfg.Environment(Crowd(tracking, 2000, box, dim=2), T=1.0, N=1)
    x = torch.tensor([[-0.5, 0.8], [0.8, -0.5]], dtype=torch.float64)
    mean, variance = law_of(solve(problem, 0.5, max_trajectories=200_000), 0, x)
    ends = [(end - x.numpy()) / 0.5**0.5 for end in (box.low, box.high)]
    exact = truncnorm(*ends, x.numpy(), 0.5**0.5)
    assert mean == pytest.approx(exact.mean(), abs=0.04)
    assert variance**0.5 == pytest.approx(exact.std(), rel=0.1)


@pytest.mark.parametrize("truncates", [False, True])
def test_termination_forfeits_the_future_and_truncation_does_not(truncates):
    run = solve(mfg.Environment(Gate(truncates), T=2.0, N=2), 1.0, max_trajectories=150_000)
    # Gibbs's law weighs the half in which the game goes on by the exponential of its value.
    odds = 1.0 if truncates else np.exp(1 + 0.5 * np.log(2 * np.pi))
    exact = (2 / np.pi) ** 0.5 * (odds - 1) / (odds + 1)
    assert law_of(run)[0] == pytest.approx(exact, abs=0.12)


def test_a_long_game_opens_with_one_fit_for_all_steps_only_if_they_are_alike():
    def errors(sign):
        env = Crowd(lambda step, x, u: tracking(step, sign(step) * x, u), 128)
        run = solve(
            mfg.Environment(env, T=32.0, N=32), 1.0, outer_iterations=1, max_trajectories=3200
        )
        assert ("exploitability_estimate" in run.skipped) == (sign(31) > 0)
        return [law_of(run, step)[0] - sign(step) * X.numpy() for step in (0, 31)]

    assert np.abs(errors(lambda step: 1)).max() < 0.2
    assert np.abs(errors(lambda step: 1 if step < 16 else -1)).max() < 0.5


@pytest.mark.slow
@settings(max_examples=8)
@given(st.booleans(), st.integers(1300, 9000), st.sampled_from([None, 1, 3]))
def test_every_call_counts_and_stays_within_the_budget(boxed, budget, inner_steps):
    source = Tracker() if boxed else Crowd(tracking, 100)
    problem = source if boxed else mfg.Environment(source, T=2.0, N=2)
    keys = {"max_trajectories": budget, "inner_steps": inner_steps, "tolerance": 1e-9}
    run = solve(problem, given={"evaluate": mfg.Evaluation(exploitability=True)}, **keys)
    assert budget / 2 < run.total_trajectories == source.played <= budget
    assert (run.stopped_by, run.remedy) == ("max_trajectories", "raise max_trajectories")


def test_the_budget_binds_the_other_optimizer_too():
    box, method = Tracker(), replace(mfg.Optimizer.black_box(), paths=4, max_paths=4)
    run = solve(box, max_trajectories=30_000, particles=64, given={"optimizer": method})
    assert 15_000 < run.total_trajectories == box.played <= 30_000
    with pytest.raises(mfg.SettingError, match="max_trajectories=30000"):
        solve(box, max_trajectories=30_000, given={"optimizer": mfg.Optimizer.black_box()})
    with pytest.raises(mfg.SettingError, match="max_transitions"):
        solve(mfg.LinearQuadratic(), max_trajectories=30_000)


@pytest.mark.slow
def test_rewards_without_bound_are_named():
    problem = mfg.Environment(Crowd(lambda step, x, u: u[:, 0], 128), T=1.0, N=1)
    run = solve(problem, outer_iterations=16, max_transitions=400_000)
    assert not run.converged and "large actions" in run.remedy


@pytest.mark.parametrize(
    ("overrides", "era", "policy", "gradients"),
    [
        ("", None, mfg.AutoPolicy, False),
        ("policy=linear", None, mfg.LinearPolicy, False),
        ("policy=neural", None, mfg.NeuralPolicy, False),
        ("optimizer=black_box", None, mfg.LinearPolicy, True),
        ("optimizer.paths=64", None, mfg.LinearPolicy, True),
        ("mean_field=damped", None, mfg.LinearPolicy, True),
        ("", 2, mfg.LinearPolicy, True),
    ],
)
def test_a_black_box_s_defaults_on_the_command_line(overrides, era, policy, gradients, tmp_path):
    (tmp_path / "model").mkdir()
    (tmp_path / "model/box.yaml").write_text("_target_: environments.Tracker")
    config = compose(["model=box", *overrides.split()], [tmp_path])
    job = build(migrated(config | {"origin": {"overrides": overrides.split()}}, era or 5))
    assert type(job.policy) is policy and (job.optimizer is not None) == gradients
    assert not gradients or job.optimizer.estimator == mfg.Optimizer.black_box().estimator


@pytest.mark.slow
def test_a_yaml_file_names_an_environment_and_its_run_can_be_extended(tmp_path):
    line = (
        "--config-dir",
        ROOT / "examples",
        "model=pendulum",
        "model.N=3",
        "model.env.num_envs=64",
    )
    output = command(tmp_path, *line, "max_trajectories=2000", "hydra.run.dir=run")
    assert "NOT converged" in output and "raise max_trajectories" in output
    first = result(tmp_path / "run")
    command(tmp_path, "resume=run", *line[:2], "max_trajectories=3000")
    assert first["total_trajectories"] <= 2000 < result(tmp_path / "run")["total_trajectories"]
    assert "gymnasium.make_vec" in json.dumps(first["config"]["model"])


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_the_groups_give_a_regression_s_noise_even_if_they_share_their_luck(seed):
    generator, sizes = torch.Generator().manual_seed(seed), [50] * 8
    x = torch.randn(1, 400, generator=generator, dtype=torch.float64)
    shared = torch.randn(300, 8, generator=generator, dtype=torch.float64).repeat_interleave(50, 1)
    noise = shared * (1 + x) + torch.randn(300, 400, generator=generator, dtype=torch.float64)
    fit = GroupedRegression(torch.cat([torch.ones_like(x), x]), sizes, [2], 2).fit(noise)
    ratio = fit.noise.square().sum(1).mean(0) / fit.coefficients.square().mean(0)
    assert ratio.numpy() == pytest.approx(1, abs=0.4)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["the paper's game, black box", "a toll, environment"])
def test_default_runs_agree_with_the_grid(case):
    run = simulators.measure((case, 7))
    assert run["converged"] and max(run["action"], run["deviation"]) < 0.04


@pytest.mark.slow
def test_the_pendulum_swings_up():
    assert simulators.control(("pendulum", 7))["return"] > -300
