"""Warm starts."""

import warnings
from dataclasses import dataclass

import pytest
import torch
from commands import SHORT, command, result
from helpers import Trip, law_at, on_grid, solve

import mfgtorch as mfg

ONE = {"outer_iterations": 1}


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    return solve(run_dir=tmp_path_factory.mktemp("paper"))


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_one_iteration_from_the_answer_stays_there(paper, seed):
    start = [paper, paper.run_dir, mfg.load(paper.run_dir)][seed - 1]
    before = paper.policy.vector()
    run = solve(settings=ONE, start=start, seed=seed)
    assert run.metrics.variance_error < 0.03 and run.metrics.gain_error < 0.03
    assert torch.equal(paper.policy.vector(), before)


@pytest.mark.slow
def test_other_temperatures_and_parameters_reach_their_own_answer(paper):
    crossed = solve(mfg.LinearQuadratic(A=1), mfg.EnhancedEntropy(0.5, 0.5), start=paper)
    solved = solve(mfg.LinearQuadratic(Q=6), mfg.EnhancedEntropy(2, 0.5), start=crossed)
    cold = solve(entropy=mfg.NoEntropy(), start=solved, settings={"outer_iterations": 12})
    for run in (crossed, solved, solve(start=cold)):
        assert run.converged and run.metrics.variance_error < 0.02


@dataclass
class Herd(Trip):
    """Its crowd ends to the left or to the right. Without a `goal` both are equilibria."""

    goal: float = 0.0

    def terminal_reward(self, x, crowd):
        return ((2 * torch.tanh(crowd.mean) + self.goal) * x).sum(-1)


@pytest.mark.slow
@pytest.mark.parametrize("policy", [None, mfg.LinearPolicy()])
def test_a_branch_of_equilibria_is_followed(policy):
    """The final mean solves m = 2 tanh m + goal."""
    left = solve(Herd(-1.0, N=2), policy=policy)
    ends = [solve(Herd(0.2, N=2), policy=policy), solve(Herd(0.2, N=2), start=left)]
    assert [float(run.mean_field.mean[-1]) for run in ends] == pytest.approx([2.146, -1.659], 0.02)
    assert ends[1].converged and type(ends[1].policy) is type(left.policy)


@pytest.mark.parametrize(
    "first",
    [
        on_grid,
        lambda game: solve(game, policy=mfg.NeuralPolicy(), settings={"outer_iterations": 6}),
    ],
)
def test_auto_takes_any_start(first):
    run = solve(Herd(0.2, N=2), policy=mfg.AutoPolicy(), start=first(Herd(-1.0, N=2)))
    assert float(law_at(run, 1, 0.0).mean) == pytest.approx(-1.659, rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"game": mfg.LinearQuadratic(N=6)}, "has N=5, and this game 6"),
        ({"game": mfg.Flocking(d=2, N=5)}, "state_dim=1"),
        ({"policy": mfg.NeuralPolicy(knots=3)}, "ConstantGainPolicy does not fit"),
        ({"optimizer": mfg.Optimizer(restart=True)}, "discard the start"),
        ({"evaluate": mfg.Evaluation(time_step=True)}, "time_step"),
        ({"start": "nowhere"}, "no checkpoint is there"),
        ({"start": 3}, "give a Result"),
    ],
)
def test_a_start_that_cannot_fit_is_refused(paper, options, message):
    with pytest.raises(mfg.SettingError, match=message):
        solve(**{"start": paper} | options)


def test_a_trained_template_is_pointed_to_start(paper):
    with pytest.warns(UserWarning, match="start=") as caught:
        reset = solve(policy=paper.policy, settings=ONE)
    assert caught[0].filename.endswith("helpers.py")
    with warnings.catch_warnings(action="error", category=UserWarning):
        warnings.simplefilter("ignore", mfg.ConvergenceWarning)
        assert reset.gain == solve(policy=mfg.ConstantGainPolicy(), settings=ONE).gain


@pytest.mark.slow
def test_a_warm_run_resumes_with_its_start_or_none(paper, tmp_path):
    start, other = mfg.load(paper.run_dir), solve(settings=ONE)
    solve(settings=ONE, start=start, run_dir=tmp_path)
    solve(settings={"outer_iterations": 2}, start=paper, run_dir=tmp_path, resume=True)
    with pytest.raises(mfg.SettingError, match="began otherwise"):
        solve(start=other, run_dir=tmp_path, resume=True)
    solve(settings={"outer_iterations": 3}, run_dir=tmp_path, resume=True)
    assert result(tmp_path) == solve(settings={"outer_iterations": 3}, start=start).to_json()


@pytest.mark.slow
def test_from_the_command_line(tmp_path):
    command(tmp_path, "tolerance=0.05", "hydra.run.dir=first, [a]")
    line = ("start=first, [a]", "model.A=2.1", "seed=1")
    command(tmp_path, *line, "outer_iterations=1", "hydra.run.dir=run")
    assert result(tmp_path / "run")["metrics"]["variance_error"] < 0.05
    assert "on a grid" in command(tmp_path, *line, "solver=grid")
    assert "does not fit" in command(tmp_path, *line, "policy=linear", code=2)
    command(tmp_path, *line, "outer_iterations=2", "hydra.run.dir=whole")
    (tmp_path / "first, [a]").rename(tmp_path / "gone")
    assert "cannot change" in command(tmp_path, "resume=run", "start=gone", code=2)
    command(tmp_path, "resume=run", "outer_iterations=2")
    assert result(tmp_path / "run") == result(tmp_path / "whole")
    assert "2 of 2" in command(tmp_path, "-m", *SHORT, "start=gone,run")
