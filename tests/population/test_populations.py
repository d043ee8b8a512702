"""Several populations, from Python and from YAML."""

import shutil
from dataclasses import dataclass

import pytest
import torch
from commands import ROOT, command, events, result
from helpers import Trip, law_at, on_grid, solve

import mfgtorch as mfg

WARM = mfg.ShannonEntropy(0.1)


@dataclass
class Chaser(Trip):
    """In one step it goes half-way to `goal` plus `pull` times where the other's mean ends up."""

    other: str = "b"
    pull: float = 1.0
    state_dim: int = 1
    action_dim: int = 1
    N: int = 1

    def terminal_reward(self, x, crowd):
        aim = self.goal + self.pull * crowd.of(self.other).mean[..., :1]
        return -0.5 * (x - aim).square().sum(-1)


def pair(dim=1, **keys):
    """The final means solve a = (1 + b) / 2 and b = (2 - 3a) / 2: they are 4/7 and 1/7."""
    return mfg.Populations(
        a=Chaser(**keys), b=Chaser(2.0, other="a", pull=-3, state_dim=dim, action_dim=dim)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "dim", "options"),
    [
        (solve, 2, {}),
        (solve, 1, {"mean_field": mfg.Damped(0.7)}),
        (on_grid, 1, {}),
    ],
)
def test_each_population_answers_the_other(solver, dim, options, tmp_path):
    run = solver(pair(dim), WARM, run_dir=tmp_path, **options)
    assert run.converged and run.metrics.value is None
    loaded = mfg.load(tmp_path).populations
    for name, mean in (("a", 4 / 7), ("b", 1 / 7)):
        own, zero = run.populations[name], [0.0] * (dim if name == "b" else 1)
        assert own.mean_field.mean[-1].numpy() == pytest.approx(mean, abs=0.02)
        assert law_at(own, 0, *zero).mean.numpy() == pytest.approx(mean, abs=0.02)
        assert torch.equal(law_at(loaded[name], 0, *zero).mean, law_at(own, 0, *zero).mean)
        assert result(tmp_path)["populations"][name]["converged"]
    assert run.populations["a"].metrics.exploitability < 1e-3
    assert torch.equal(run.mean_field[1].of("b").mean, run.populations["b"].mean_field[1].mean)


def test_a_policy_for_another_game_is_exploitable_and_a_start():
    trained = solve(pair(), WARM)
    # Its mean action is 1/2 too low, which costs the square of that.
    gain = mfg.estimate_exploitability(pair(goal=2.0), WARM, trained.policy)
    assert gain.estimate == pytest.approx(0.25, rel=0.05)
    again = solve(pair(), WARM, start=trained, settings={"outer_iterations": 1})
    assert float(again.populations["a"].mean_field.mean[-1]) == pytest.approx(4 / 7, abs=0.01)
    with pytest.raises(mfg.SettingError, match="populations=a, b, and this game one"):
        solve(Trip(N=1), WARM, start=trained)


@pytest.mark.slow
def test_a_finite_game_has_players_of_each_population():
    """The first of two feels half of its own action in the mean that it pays for."""

    class Taxed(Chaser):
        def running_reward(self, t, x, u, crowd):
            return -0.5 * u.square().sum(-1) - 2 * crowd.of("a").action_mean[..., 0]

    game = mfg.Populations(a=Taxed(), b=Taxed(other="a"))
    actual = solve(game, WARM, evaluate=mfg.Evaluation(players=(2,))).populations
    assert actual["a"].players[2].estimate == pytest.approx(0.25, abs=0.03)
    assert abs(actual["b"].players[2].estimate) < 0.01


@pytest.mark.slow
def test_a_resumed_run_from_yaml_equals_an_unbroken_one(tmp_path):
    line = ("model=segregation", "model.red.N=2", "model.blue.N=2", "evaluate.exploitability=false")
    command(tmp_path, *line, "outer_iterations=3", "hydra.run.dir=whole")
    command(tmp_path, *line, "outer_iterations=1", "hydra.run.dir=parts")
    assert "blue" in command(tmp_path, "resume=parts", "outer_iterations=3")
    assert result(tmp_path / "parts") == result(tmp_path / "whole")
    assert len(events(tmp_path / "parts")["red/outer/value"]) == 3
    assert "model.red.lean" in command(tmp_path, "resume=parts", "model.red.lean=0", code=2)


def test_format_4_opens(tmp_path):
    old = shutil.copytree(ROOT / "tests/fixtures/format4", tmp_path / "old")
    flow = mfg.load(old).populations["sellers"].mean_field
    assert flow.alive.tolist() == result(old)["populations"]["sellers"]["mean_field"]["alive"]
    command(tmp_path, "resume=old", "outer_iterations=2")
    assert result(old)["outer_iterations"] == 2


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: mfg.Populations(a=Trip()), "name at least two"),
        (lambda: mfg.Populations(a=Trip(), b=Trip), "give an instance"),
        (lambda: mfg.Populations(a=Trip(), b=Trip(T=2)), "b.T=2: all populations share one clock"),
        (lambda: solve(pair(other="bb")), r"Chaser.terminal_reward reads crowd.of\('bb'\).*mean b"),
        (lambda: solve(Chaser()), "one of mfg.Populations"),
        (lambda: solve(pair(), policy=mfg.LinearPolicy()), "several populations"),
        (lambda: solve(mfg.Populations(a=Trip(N=10), b=mfg.Portfolio())), "model.b.common_dim=1"),
        (lambda: on_grid(pair(3)), "for b, a grid has room for 2"),
    ],
)
def test_refusals(attempt, words):
    with pytest.raises(mfg.MfgError, match=words):
        attempt()
