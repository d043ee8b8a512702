"""`converged`, its limits, and the evaluations behind it."""

from dataclasses import dataclass

import pytest
from helpers import linear_policy, nothing, solve, variant

import mfgtorch as mfg
from experiments.honesty import Jam
from experiments.walkers import Herd, Strays, Walkers, equilibrium
from mfgtorch import theory
from mfgtorch.equilibrium import Hints
from mfgtorch.evaluation.studies import studies_of
from mfgtorch.model import Model
from mfgtorch.simulation import GameSimulator

WARM = mfg.ShannonEntropy(0.2)


def linear(game, seed=0, iterations=14, **options):
    method = mfg.Optimizer(paths=128, max_paths=512)
    settings = {"outer_iterations": iterations, **options.pop("settings", {})}
    return solve(
        game,
        WARM,
        policy=mfg.LinearPolicy(),
        optimizer=method,
        settings=settings,
        seed=seed,
        **options,
    )


@pytest.mark.parametrize("seed", range(2))
def test_the_best_of_too_small_a_class_has_not_converged(seed):
    game = Herd(N=3)
    result = linear(game, seed, evaluate=mfg.Evaluation(exploitability=True))
    assert (result.converged, result.limited_by) == (False, "policy_class")
    assert "policy=auto" in result.remedy
    error = equilibrium(game).error_of(result)
    assert 0.05 < error < result.error_estimate < 2 * error
    actual, exact = result.exploitability_estimate, result.metrics.exploitability
    assert actual.estimate == pytest.approx(exact, rel=0.2)
    assert actual.low < 1.2 * exact
    assert exact < actual.high


@pytest.mark.slow
def test_the_verdict_needs_no_grid():
    @dataclass
    class Copies(Herd):
        state_dim = action_dim = 3

    one, three = (linear(kind(N=2)) for kind in (Herd, Copies))
    assert three.metrics.exploitability is None
    assert (three.converged, three.limited_by) == (False, "policy_class")
    assert three.exploitability_estimate.estimate == pytest.approx(
        3 * one.metrics.exploitability, rel=0.5
    )


@pytest.mark.parametrize("seed", range(2))
def test_the_estimate_holds_under_common_noise(seed):
    game = mfg.SystemicRisk(rho=0.5, N=5)
    simulator, policy = (
        GameSimulator(Model(game), WARM, scenarios=32),
        linear_policy(game, 1.5, 0.4),
    )
    policy.layout = simulator.layout()
    study = studies_of(
        {"": simulator}, policy.requires_grad_(False), mfg.Settings(), seed, Hints()
    )[""]
    exact = theory.exploitability(game, WARM, theory.Feedback(1.5, 0.4))
    actual = study.exploitability(study.gain())
    assert actual.estimate == pytest.approx(exact, rel=0.1)
    assert exact < actual.high < 2 * exact


def test_the_estimate_looks_beyond_a_crowd_that_the_policy_has_herded():
    game = variant(
        {"sigma": 0.2},
        comfort=nothing,
        terminal_reward=lambda x, c: 3 * (x**2 - 0.3 * x**4).sum(-1),
    )
    simulator, policy = (
        GameSimulator(Model(game), WARM),
        linear_policy(game, 3.0, 0.2).requires_grad_(False),
    )
    study = studies_of({"": simulator}, policy, mfg.Settings(), 0, Hints())[""]
    estimate = study.exploitability(None).estimate
    assert estimate == pytest.approx(study.certify().exploitability, rel=0.1)


def test_a_variance_that_should_depend_on_the_state_counts():
    result = linear(Jam(N=3), evaluate=mfg.Evaluation(reference="grid"))
    assert 0.05 < result.metrics.deviation_error < result.error_estimate
    assert result.limited_by == "policy_class"


def test_the_grid_overrules_a_learner_that_has_missed_a_far_prize():
    game = variant(
        {"sigma": 0.2},
        initial=lambda z: 0.1 * z,
        comfort=nothing,
        terminal_reward=lambda x, c: 20.0 * (x[..., 0] > 3).to(x) - 0.1 * x[..., 0] ** 2,
    )
    result = solve(game, WARM)
    assert result.metrics.exploitability > 10
    assert not result.converged
    assert "solver=grid" in result.remedy


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_the_tails_that_a_small_crowd_never_shows_count(seed):
    game = Strays(N=5)
    result = solve(game, WARM, settings={"particles": 128}, seed=seed)
    assert 0.003 < equilibrium(game, reach=7).error_of(result) < result.error_estimate


@pytest.mark.parametrize(
    ("options", "limit", "setting"),
    [
        ({"settings": {"outer_iterations": 3}}, "budget", "outer_iterations"),
        ({"settings": {"max_transitions": 10**5}}, "budget", "max_transitions"),
        (
            {
                "settings": {"outer_iterations": 40, "tolerance": 1e-3},
                "optimizer": mfg.Optimizer(paths=8, max_paths=8, sampling="plain"),
            },
            "noise",
            "optimizer.max_paths",
        ),
        (
            {"settings": {"outer_iterations": 14}, "mean_field": mfg.Damped(1e-4)},
            "population",
            "mean_field",
        ),
    ],
)
def test_a_run_that_has_not_converged_names_its_limit(options, limit, setting):
    result = solve(**options)
    assert (result.converged, result.limited_by) == (False, limit)
    assert setting in result.remedy
    assert result.to_json()["limited_by"] == limit


def test_a_good_run_has_no_limit_and_a_small_exact_exploitability():
    game = Walkers(N=4)
    result = solve(game, WARM, evaluate=mfg.Evaluation(reference="grid"))
    assert (result.converged, result.limited_by, result.remedy, result.skipped) == (
        True,
        None,
        None,
        {},
    )
    assert 0 <= result.metrics.exploitability < 1e-4
    assert result.discrete.error_estimate < 3e-4  # a tenth of the grid's usual tolerance
    assert result.metrics.action_error == pytest.approx(
        equilibrium(game).error_of(result), abs=2e-3
    )
    assert result.metrics.value == pytest.approx(result.discrete.value, abs=2e-3)


def test_a_game_that_fails_far_from_its_crowd_keeps_its_run():
    def comfort(x, crowd):
        assert crowd.step < 2 or x.abs().max() < 10
        return -x.square().sum(-1)

    result = solve(variant(comfort=comfort), WARM)
    assert result.converged
    assert "AssertionError" in result.skipped["exploitability"]
    assert result.exploitability_estimate.high < 1e-3


@dataclass
class Counted(mfg.LinearQuadratic):
    """Counts the agents that take their last step."""

    paths = 0

    def relaxed(self, t, x, action, crowd):
        self.paths += (t > self.T * (1 - 1.5 / self.N)) * x.shape[:-1].numel()
        return super().relaxed(t, x, action, crowd)


@pytest.mark.parametrize("optimizer", [mfg.Optimizer(), mfg.Optimizer.pathwise()])
def test_the_total_is_what_the_game_sees(optimizer):
    game = Counted()
    result = solve(
        game, optimizer=optimizer, settings={"outer_iterations": 3}, evaluate=mfg.Evaluation(False)
    )
    assert result.total_trajectories == pytest.approx(float(game.paths), rel=0.02)
    assert (
        result.total_trajectories - result.evaluation_trajectories
        > result.trajectories + result.particles
    )


@pytest.mark.parametrize("cap", [10**3, 10**5])
@pytest.mark.parametrize("policy", [mfg.AutoPolicy(), mfg.LinearPolicy()])
def test_max_transitions_bounds_evaluation(policy, cap):
    game, asked = Walkers(N=4), mfg.Evaluation(exploitability=True, players=(50,))
    result = solve(game, WARM, policy=policy, settings={"max_transitions": cap}, evaluate=asked)
    assert result.evaluation_trajectories * game.N <= cap
    assert "max_transitions" in result.skipped["players=50"]
    assert (result.exploitability_estimate is None) == (cap < 10**4)


@pytest.mark.slow
def test_the_time_step_s_error_is_that_of_the_closed_forms():
    game, entropy = mfg.LinearQuadratic(), mfg.ShannonEntropy()
    quiet, asked = mfg.Settings(progress=False), mfg.Evaluation(time_step=True)
    moved = mfg.solve_on_grid(game, settings=quiet, evaluate=asked).time_step
    coarse, fine = (theory.equilibrium(mfg.LinearQuadratic(N=n), entropy) for n in (5, 10))
    assert moved.action == pytest.approx(1 - coarse.policy.gain[0] / fine.policy.gain[0], rel=0.01)
    assert moved.value == pytest.approx(fine.value - coarse.value, rel=0.01)
    assert moved.converged
    learned = solve(settings={"tolerance": 0.02}, evaluate=asked).time_step
    assert learned.action == pytest.approx(moved.action, abs=0.02)


def test_a_game_that_reads_its_number_of_steps_has_no_finer_one():
    class Stepwise(Walkers):
        def comfort(self, x, crowd):
            return -self.N * x.square().sum(-1)

    with pytest.raises(mfg.SettingError, match=r"evaluate\.time_step.*running_reward depends on N"):
        solve(Stepwise(), evaluate=mfg.Evaluation(time_step=True))
