"""`solver=auto` takes the grid where it can, and keeps what worked under a learner."""

import pytest
import torch
from helpers import Trip, by_default, law_at, solve, trip

import mfgtorch as mfg

WARM = mfg.ShannonEntropy(0.5)


@pytest.mark.parametrize("entropy", [WARM, mfg.NoEntropy()], ids=["warm", "cold"])
def test_the_default_solves_a_line_on_the_grid_and_simulates_its_answer(entropy):
    result = by_default(Trip(), entropy)
    assert (result.to_json()["solver"], result.config["solver"]) == ("grid", "auto")
    assert result.converged
    assert float(law_at(result, 4, 0.4).mean) == pytest.approx(0.6 / 1.2, rel=1e-3)
    assert result.value_estimate.estimate == pytest.approx(result.metrics.value, abs=2e-3)
    assert result.exploitability_estimate.high < 1e-5
    assert result.standard_errors is not None


def test_a_fixed_length_is_kept():
    assert by_default(Trip(N=2), settings={"outer_iterations": 12}).outer_iterations == 12


@pytest.mark.parametrize(("solver", "name"), [("learner", "fitted_value"), ("auto", "grid")])
def test_a_run_resumes_with_the_solver_that_it_began_with(solver, name, tmp_path):
    by_default(Trip(N=2), solver=solver, settings={"outer_iterations": 1}, run_dir=tmp_path)
    result = by_default(Trip(N=2), settings={"outer_iterations": 2}, run_dir=tmp_path, resume=True)
    assert (result.solver, result.outer_iterations) == (name, 2)


def test_the_grid_follows_the_branch_that_it_starts_on():
    """Agents like to end where the mean is, and at ±1. So there is an equilibrium on each side."""

    def game(tilt):
        def reward(x, c):
            return (tilt * x - (x - c.mean) ** 2 + 2 * (0.1 + x**2).sqrt())[..., 0]

        return trip(terminal_reward=reward)

    for side in (-1, 1):
        start = by_default(game(side), WARM)
        result = by_default(game(-0.05 * side), WARM, start=start)
        assert result.solver == "grid" and result.converged
        assert side * float(result.mean_field.mean[-1]) > 1


def test_a_learner_s_answer_is_continued_by_the_learner():
    first = solve(Trip(N=2), WARM)
    second = by_default(Trip(N=2), WARM, start=first)
    assert second.solver == "fitted_value"
    assert torch.allclose(law_at(second, 0, 0.0).mean, law_at(first, 0, 0.0).mean, rtol=0.01)


def test_an_unknown_solver_is_refused():
    with pytest.raises(mfg.SettingError, match=r"solver.*auto"):
        by_default(Trip(), solver="mesh")


def test_a_learner_takes_over_a_game_that_raises_where_only_the_grid_looks(tmp_path):
    def reward(t, x, u, crowd):
        assert crowd.step != 1 or x.abs().max() < 5
        return -0.5 * u.square().sum(-1)

    game = trip(running_reward=reward)
    with pytest.warns(UserWarning, match="taken the grid's place.*AssertionError"):
        result = by_default(game, WARM, run_dir=tmp_path)
    assert (result.solver, result.converged) == ("fitted_value", True)
    resumed = by_default(game, WARM, run_dir=tmp_path, resume=True)
    assert torch.equal(resumed.policy.vector(), result.policy.vector())
    with pytest.raises(mfg.GameError, match="AssertionError"):
        by_default(game, WARM, solver="grid")
