"""A run ends when its time is up, or its value is absurd. No test here reads a clock."""

import itertools
import math

import pytest
import torch
from commands import SHORT, command, result
from environments import Tracker
from helpers import Trip, by_default, trip

import mfgtorch as mfg
from mfgtorch.equilibrium import stopwatch
from mfgtorch.solvers.fitted_q.solver import FittedQSolver
from mfgtorch.solvers.fitted_value.solver import FittedValueSolver
from mfgtorch.solvers.grid.solver import GridSolver
from tests.solvers.policy_gradient.test_deep_runs import brief  # noqa: F401

INSTANT = {"max_seconds": 1e-9, "particles": 128}
PLAIN = mfg.Evaluation(False)
ROUTES = {
    "grid": lambda: (Trip(N=2), {}),
    "finite": lambda: (mfg.Epidemic(N=3, T=6.0), {}),
    "stationary": lambda: (mfg.StationaryKuramoto(dt=0.5), {}),
    "fitted_value": lambda: (Trip(N=2), {"solver": "learner"}),
    "fitted_q": lambda: (Tracker(), {}),
    "policy_gradient": lambda: (mfg.LinearQuadratic(N=2), {}),
    "network": lambda: (Trip(N=2), {"policy": mfg.NeuralPolicy()}),
}


@pytest.mark.usefixtures("brief")
@pytest.mark.parametrize("route", ROUTES)
def test_every_solver_ends_after_the_iteration_in_which_its_time_is_up(route):
    game, options = ROUTES[route]()
    length = {"outer_iterations": 3} if route == "finite" else {}  # one would solve it
    run = by_default(game, settings=INSTANT | length, evaluate=PLAIN, **options)
    assert (run.status, run.stopped_by, run.outer_iterations) == ("finished", "max_seconds", 1)
    assert run.converged or "max_seconds" in run.remedy
    assert math.isfinite(run.metrics.value)


@pytest.fixture
def ticking(monkeypatch):
    """Each reading of the stopwatch is one second later than the last."""

    def cuts(self, max_seconds):
        self.ticks = getattr(self, "ticks", None) or itertools.count(1)
        monkeypatch.setattr(stopwatch, "time", Fake(self.began + next(self.ticks) + 1e-6))
        return real(self, max_seconds)

    class Fake(float):
        def monotonic(self):
            return float(self)

    real = stopwatch.Stopwatch.cuts
    monkeypatch.setattr(stopwatch.Stopwatch, "cuts", cuts)


@pytest.mark.slow
@pytest.mark.usefixtures("ticking")
@pytest.mark.parametrize("more", [{"continuous": True}, {"goal": "planner"}], ids=str)
def test_one_budget_covers_the_whole_call_and_resuming_finishes_it(tmp_path, more):
    game = mfg.Anarchy(N=2)
    alone = by_default(game, goal=more.get("goal", "nash"), evaluate=mfg.Evaluation(anarchy=False))
    whole = by_default(game, **more)
    budget = {"max_seconds": whole.outer_iterations + 2}
    assert alone.outer_iterations < budget["max_seconds"]
    cut = by_default(game, settings=budget, run_dir=tmp_path, **more)
    assert (cut.stopped_by, cut.outer_iterations) == ("max_seconds", whole.outer_iterations)
    assert "max_seconds" in (cut.anarchy.nash if cut.anarchy else cut).remedy
    assert by_default(game, run_dir=tmp_path, resume=True, **more).to_json() == whole.to_json()
    # A finished run does not lose its answer to a short resumption.
    by_default(game, settings={"max_seconds": 1}, run_dir=tmp_path, resume=True, **more)
    assert result(tmp_path) | {"config": 0} == whole.to_json() | {"config": 0}
    assert torch.equal(mfg.load(tmp_path).policy.vector(), whole.policy.vector())


def test_further_solves_are_skipped_once_the_time_is_up():
    further = mfg.Evaluation(False, time_step=True, anarchy=True)
    run = by_default(Trip(N=1), settings=INSTANT, evaluate=further)
    assert all("max_seconds" in run.skipped[name] for name in ("time_step", "anarchy"))


@pytest.mark.slow
def test_a_run_and_a_sweep_that_were_out_of_time_go_on(tmp_path):
    command(tmp_path, *SHORT, "hydra.run.dir=whole")
    command(tmp_path, "-m", *SHORT, "max_seconds=1e-9", "hydra.sweep.dir=sweep")
    command(tmp_path, "resume=sweep")
    assert result(tmp_path / "sweep/0")["outer_iterations"] == 2
    command(tmp_path, "resume=sweep/0", "max_seconds=null", "progress=true")
    assert result(tmp_path / "sweep/0") == result(tmp_path / "whole")


@pytest.mark.parametrize("seconds", [0, -1, math.inf, "soon"])
def test_a_time_that_is_none_is_refused(seconds):
    with pytest.raises(mfg.SettingError, match="max_seconds"):
        mfg.Settings(max_seconds=seconds)


@pytest.mark.parametrize("value", [1e12, -1e30])
@pytest.mark.parametrize(
    ("route", "kind"),
    [("grid", GridSolver), ("fitted_value", FittedValueSolver), ("fitted_q", FittedQSolver)],
)
def test_a_value_beyond_all_rewards_ends_the_run_at_once(monkeypatch, route, kind, value):
    monkeypatch.setattr(kind, "value", lambda *_: value)
    game, options = ROUTES[route]()
    with pytest.raises(mfg.DivergenceError, match=r"its value is .*rewards") as caught:
        by_default(game, mfg.ShannonEntropy(0.1), **options)
    # Fitted Q-iteration shows its rewards only once it keeps episodes for the next fit.
    assert caught.value.result.outer_iterations == 1 or route == "fitted_q"


def test_so_does_a_value_that_lives_off_a_pole_which_no_agent_reaches():
    def terminal_reward(x, crowd):
        return (1e200 * (x > 2.2).to(x) - x.square())[..., 0]

    def drift(t, x, u, crowd):
        return 1e-3 * u.tanh()

    with pytest.raises(mfg.DivergenceError, match="rewards of its crowd add up to at most 0"):
        by_default(trip(terminal_reward=terminal_reward, drift=drift), mfg.NoEntropy())


@pytest.mark.parametrize("unit", [1e-60, 1e60])
@pytest.mark.parametrize("solver", ["grid", "learner"])
def test_no_value_is_absurd_by_its_size_alone(unit, solver):
    game = trip(
        running_reward=lambda t, x, u, crowd: unit * (1 - 0.5 * u.square().sum(-1)),
        terminal_reward=lambda x, crowd: unit * x.sum(-1),
    )
    run = by_default(game, mfg.NoEntropy(), solver=solver, evaluate=PLAIN)
    assert run.metrics.value == pytest.approx(1.5 * unit, rel=0.02, abs=0)


def test_a_reward_of_the_wrong_type_is_named_before_its_size_is_read():
    class Late(Trip):
        def running_reward(self, t, x, u, crowd):
            reward = super().running_reward(t, x, u, crowd)
            return reward.numpy() if crowd.mean.max() > 0.3 and crowd.step == 4 else reward

    with pytest.raises(mfg.GameError, match=r"Late\.running_reward returned ndarray"):
        by_default(Late())
