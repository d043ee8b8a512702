"""`continuous=true`, against closed forms in continuous time."""

import math
import signal
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from commands import command, result
from environments import Crowd, Tracker, tracking
from helpers import Trip, by_default, trip, within_errors
from scipy.integrate import solve_ivp

import mfgtorch as mfg
from experiments.continuous import Survival
from mfgtorch.runs import outcome
from mfgtorch.runs.training import Training

LINE = torch.linspace(-0.3, 0.7, 6).double()


@dataclass
class Growth(Trip):
    """dX = (X + u) dt + 0.3 dW, towards 0. Its value is -P x² / 2 - ∫ 0.045 P, and u = -P x."""

    N: int = 4
    goal: float = 0.0

    def initial(self, z):
        return 0.5 + 0.3 * z

    def drift(self, t, x, u, crowd):
        return x + u


def riccati(t):
    return 2 / (1 + np.exp(-2 * (1 - t)))


def growth_value(t, x):
    return -0.5 * riccati(t) * x**2 - 0.045 * np.log((1 + np.exp(2 * (1 - t))) / 2)


def growth_moments():
    def rates(t, moments):
        return (1 - riccati(t)) * moments * [1, 2] + [0, 0.09]

    return solve_ivp(rates, (0, 1), [0.5, 0.09], t_eval=np.linspace(0, 1, 5), rtol=1e-9).y


@pytest.fixture(scope="module", params=["grid", pytest.param("learner", marks=pytest.mark.slow)])
def run(request, tmp_path_factory):
    options = {"solver": request.param, "run_dir": tmp_path_factory.mktemp("run")}
    settings = {"tolerance": 0.005}
    return by_default(Growth(), mfg.NoEntropy(), settings=settings, continuous=True, **options)


def test_the_policy_the_flow_and_the_value_are_those_of_continuous_time(run):
    assert run.converged and run.error_estimate <= 0.005
    assert run.extrapolation.order == pytest.approx(1, abs=0.2)
    mean, variance = growth_moments()
    assert run.gain == pytest.approx(riccati(np.arange(4) / 4), rel=0.005)
    assert run.metrics.value == pytest.approx(growth_value(0, math.hypot(0.5, 0.3)), rel=0.005)
    for answer in (run, mfg.load(run.run_dir, safe=True)):
        flow, table = answer.mean_field, answer.to_xarray()
        assert flow.mean[:, 0] == pytest.approx(mean, rel=0.005)
        assert flow.variance[:, 0] == pytest.approx(variance, rel=0.01)
        assert flow[4].particles.var() == pytest.approx(variance[4], rel=0.02)
        assert (table.density * table.x0).integrate("x0").values == pytest.approx(mean, rel=0.005)
        assert answer.policy(1, LINE, flow[1]).mean[:, 0] == pytest.approx(
            -riccati(0.25) * LINE, abs=0.005
        )
        assert answer.value_function(2, LINE) == pytest.approx(growth_value(0.5, LINE), abs=0.002)


def test_paths_take_the_finest_steps_and_are_shown_at_the_game_s_own(run):
    paths = mfg.simulate(Growth(), mfg.load(run.run_dir), agents=20_000)
    assert paths.states.shape == (5, 20_000, 1)
    assert paths.states.mean((1, 2)) == pytest.approx(growth_moments()[0], abs=0.015)
    assert paths.rewards.sum(0).mean() == pytest.approx(run.metrics.value, abs=0.015)


def test_its_files_say_how_it_was_found_and_it_serves_as_a_start(run):
    written = result(run.run_dir)
    assert written["extrapolation"]["steps"][:3] == [4, 8, 16] and written["config"]["continuous"]
    assert sum(written["extrapolation"]["weights"]) == pytest.approx(1)
    assert not (run.run_dir / "levels").exists() and "continuous time" in repr(run)
    for start in (run, run.run_dir):
        assert by_default(Growth(), mfg.NoEntropy(), start=start).extrapolation is None


@pytest.mark.slow
@pytest.mark.parametrize("cross", [0.0, 0.5, 1.0])
def test_the_paper_s_theorem_from_its_five_steps(cross):
    game, entropy = mfg.LinearQuadratic(), mfg.EnhancedEntropy(1.0, cross)
    found, theorem = by_default(game, entropy, continuous=True), mfg.theory.ContinuousEquilibrium
    assert found.converged and found.gain == pytest.approx(0.75 * (1 + cross), rel=1e-3)
    assert found.metrics.value == pytest.approx(theorem(game, entropy).value, abs=1e-3)
    assert found.metrics.variance_error < 1e-3 and found.discrete is None


@pytest.mark.slow
def test_a_named_policy_keeps_its_class_at_every_level(tmp_path):
    game, policy = mfg.SystemicRisk(N=4), mfg.SmoothPolicy(4)
    options = {"policy": policy, "optimizer": mfg.Optimizer.pathwise(), "run_dir": tmp_path}
    found = by_default(game, continuous=True, **options)
    assert found.solver == "policy_gradient" and found.metrics.action_error < found.error_estimate
    assert torch.equal(mfg.load(tmp_path).policy.vector(), found.policy.vector())


@pytest.mark.slow
def test_the_price_of_anarchy_is_laurieres():
    found = by_default(mfg.Anarchy(N=5), mfg.NoEntropy(), goal="planner", continuous=True)
    assert found.price_of_anarchy == pytest.approx(1.0464, abs=5e-4)
    assert found.anarchy.nash.mean_field.mean[-1] == pytest.approx(0.7177, abs=1e-3)


@pytest.mark.slow
def test_at_an_absorbing_wall_the_order_is_a_half():
    class Drifter(Trip):
        """Nothing can be steered, and the survivors are paid 1. The share is Lévy's."""

        state_bounds, boundary = (0.0, math.inf), "absorb"

        def initial(self, z):
            return 0.3 + 0 * z

        def drift(self, t, x, u, crowd):
            return 0 * u

        def terminal_reward(self, x, crowd):
            return 1.0

    found, exact = (
        by_default(Drifter(), mfg.ShannonEntropy(0.0), continuous=True),
        math.erf(0.5**0.5),
    )
    assert found.converged and found.extrapolation.order == pytest.approx(0.5, abs=0.15)
    for share in (float(found.mean_field.alive[-1]), found.metrics.value):
        assert abs(share / exact - 1) < min(found.error_estimate, 0.01)


@pytest.mark.slow
def test_a_game_that_reads_no_crowd_is_solved_exactly_at_each_level():
    game = Survival()
    found = by_default(game, mfg.NoEntropy(), continuous=True)
    x = torch.linspace(0.1, 1.0, 10).double()[:, None]
    exact = game.exact(0, x)[1]
    played = found.policy(0, x, found.mean_field[0]).mean
    assert found.converged
    assert float((played - exact).norm() / exact.norm()) < min(found.error_estimate, 0.01)


@pytest.mark.slow
def test_under_common_noise_the_flow_follows_its_own_brownian_paths():
    game = mfg.SystemicRisk(rho=0.5, N=4)
    found = by_default(game, continuous=True)
    assert found.converged and found.metrics.gain_error < max(found.error_estimate, 0.005)
    means = torch.stack([crowd.mean[:, 0, 0] for crowd in found.mean_field])
    noise = found.mean_field.common[..., 0, 0] * game.sigma * game.rho * (game.T / 4) ** 0.5
    assert means.diff(dim=0) == pytest.approx(noise, abs=0.01)


@pytest.mark.slow
def test_populations_and_bounded_actions(tmp_path):
    class Slow(Growth):
        action_bounds = (-0.05, 0.05)

        def terminal_reward(self, x, crowd):
            return 5 * x[..., 0] + 0 * crowd.of("free").mean[..., 0]

    games = mfg.Populations(free=Growth(), slow=Slow())
    by_default(games, mfg.NoEntropy(), continuous=True, run_dir=tmp_path)
    free, slow = (loaded := mfg.load(tmp_path)).populations.values()
    assert free.mean_field.mean[:, 0] == pytest.approx(growth_moments()[0], rel=0.003)
    assert slow.mean_field.mean[-1] == pytest.approx(0.55 * math.e - 0.05, rel=0.003)
    actions = mfg.simulate(games, loaded)["slow"].actions
    assert actions.min() > 0.0499 and slow.policy(0, LINE, slow.mean_field[0]).mean.max() <= 0.05
    assert within_errors(mfg.simulate(games, free).states[0], 0.5)


@pytest.mark.slow
def test_a_run_that_is_stopped_among_its_finer_games_goes_on_from_there(tmp_path, monkeypatch):
    def solve(folder, **options):
        return by_default(Growth(), mfg.NoEntropy(), continuous=True, run_dir=folder, **options)

    def stopping(training):
        if training.job.problem.N == 16:
            signal.raise_signal(signal.SIGINT)
        return finished(training)

    whole, finished = solve(tmp_path / "whole"), outcome.finished
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(outcome, "finished", stopping)
        solve(tmp_path / "run")
    assert result(tmp_path / "run")["status"] == "interrupted"
    trained, train = [], Training.train
    monkeypatch.setattr(
        Training,
        "train",
        lambda self, guard: trained.append(self.job.problem.N) or train(self, guard),
    )
    assert solve(tmp_path / "run", resume=True).to_json() == whole.to_json()
    assert not {4, 8, 16} & set(trained)


def test_a_level_that_fails_leaves_no_confident_answer():
    found = by_default(Growth(), settings={"outer_iterations": 1}, continuous=True)
    assert not found.converged and found.error_estimate is None and found.extrapolation is None
    assert "with N = 4" in found.remedy and "continuous" in found.skipped


@pytest.mark.parametrize(
    ("game", "options", "message"),
    [
        (trip(drift=lambda t, x, u, crowd: u + 0 * crowd.step), {}, r"drift reads crowd\.step"),
        (trip(terminal_reward=lambda x, crowd: 1.0 * crowd.step), {}, "terminal_reward reads"),
        (type("Counted", (Trip,), {"diffusion": lambda s, *_: 1 / s.N})(), {}, "depends on N"),
        (mfg.Environment(Crowd(tracking), T=2.0, N=2), {}, "an environment's steps"),
        (Tracker(), {"settings": {"max_trajectories": 10**5}}, "max_trajectories"),
        (Trip(), {"evaluate": mfg.Evaluation(players=[2])}, r"players=\[2\]"),
        (Trip(), {"evaluate": mfg.Evaluation(time_step=True)}, "time_step=True"),
        (Trip(), {"continuous": "yes"}, "continuous='yes': give True or False"),
    ],
)
def test_what_has_no_continuous_time_is_refused_by_name(game, options, message, tmp_path):
    with pytest.raises(mfg.SettingError, match=message):
        by_default(game, run_dir=tmp_path, **{"continuous": True} | options)
    assert not (tmp_path / "config.yaml").exists()


@pytest.mark.slow
def test_from_the_command_line(tmp_path):
    output = command(tmp_path, "continuous=true", "hydra.run.dir=run")
    written = result(tmp_path / "run")
    assert "continuous time: from N = 5, 10, 20" in output
    assert written["policy"]["gain"] == pytest.approx([0.75] * 5, rel=1e-3)
    command(tmp_path, "resume=run")
    assert result(tmp_path / "run") == written
    assert "resuming cannot" in command(tmp_path, "resume=run", "continuous=false", code=2)
