"""A first solver's answer stays until a second has done better."""

import signal

import pytest
import torch
from commands import events, result
from helpers import Trip, by_default, trip
from lightning.pytorch.callbacks import LambdaCallback

import mfgtorch as mfg
from mfgtorch.equilibrium import Limit
from mfgtorch.policies import AutoPolicy, DeepPolicy
from mfgtorch.runs import attempts, outcome
from mfgtorch.solvers.fitted_value.solver import FittedValueSolver
from mfgtorch.solvers.policy_gradient.network.solver import NetworkSolver
from tests.solvers.policy_gradient.test_deep_runs import brief  # noqa: F401

pytestmark = pytest.mark.usefixtures("brief", "stalling")


@pytest.fixture
def stalling(monkeypatch):
    """Fitted values give way after two passes."""
    monkeypatch.setattr(FittedValueSolver, "stall", lambda self: "told" * (self.iterations >= 2))


def run(folder, in_second=None, **options):
    def hook(trainer, solver):
        if in_second and isinstance(solver, NetworkSolver) and solver.iterations:
            in_second()

    options |= {"policy": AutoPolicy(), "evaluate": mfg.Evaluation(False), "run_dir": folder}
    settings = {"particles": 128} | options.pop("settings", {})
    callback = LambdaCallback(on_train_epoch_start=hook)
    return by_default(Trip(N=1), settings=settings, callbacks=callback, **options)


def prefer(monkeypatch, solver):
    """Let neither solver converge, and this one be the better."""
    finished, limit = outcome.finished, Limit("noise", "as planned")
    monkeypatch.setattr(outcome, "finished", lambda each: outcome.overruled(finished(each), limit))
    monkeypatch.setattr(attempts, "_standing", lambda result: result.solver != solver)


def holds(folder, answer):
    """Tell whether the run's checkpoint, its result and its events are those of `answer`."""
    saved = torch.equal(mfg.load(folder).policy.vector(), answer.policy.vector())
    steps = [step for step, _ in events(folder)["outer/trajectories"]]
    shown = steps == list(range(1, answer.outer_iterations + 1))
    return saved and shown and result(folder) == answer.to_json()


def test_a_second_solver_that_fails_leaves_the_first_answer_for_good(tmp_path):
    def fail():
        raise mfg.DivergenceError("as planned")

    kept = run(tmp_path, fail)
    assert (kept.solver, kept.stopped_by, kept.outer_iterations) == ("fitted_value", "capacity", 2)
    assert "as planned" in kept.config["origin"]["solver_choices"][-1]
    assert holds(tmp_path, kept) and not (tmp_path / "changeover").exists()
    assert run(tmp_path, resume=True).to_json() == kept.to_json()


@pytest.mark.slow
@pytest.mark.parametrize("better", ["fitted_value", "policy_gradient"])
def test_an_interrupted_second_solver_spares_the_first_and_resumes(tmp_path, monkeypatch, better):
    prefer(monkeypatch, better)
    whole = run(tmp_path / "whole")
    assert whole.solver == better and holds(tmp_path / "whole", whole)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "cut", lambda: signal.raise_signal(signal.SIGINT))
    assert type(mfg.load(tmp_path / "cut").policy) is AutoPolicy
    assert result(tmp_path / "cut")["solver"] == "fitted_value"
    resumed = run(tmp_path / "cut", resume=True)
    assert resumed.to_json() == whole.to_json() and holds(tmp_path / "cut", resumed)
    first = tmp_path / "cut/changeover/first.ckpt"
    assert first.exists() == (better == "policy_gradient")  # which has not converged either


@pytest.mark.slow
def test_one_budget_of_time_covers_both_solvers(tmp_path, monkeypatch):
    prefer(monkeypatch, "fitted_value")
    instant, seconds = {"settings": {"max_seconds": 1e-9}}, tmp_path / "changeover/second.ckpt"
    run(tmp_path, **instant)
    assert run(tmp_path, resume=True, **instant).stopped_by == "max_seconds"
    assert not seconds.exists()
    cut = run(tmp_path, resume=True, **instant)
    assert (cut.solver, cut.stopped_by) == ("fitted_value", "max_seconds")
    assert holds(tmp_path, cut) and type(mfg.load(seconds).policy) is DeepPolicy
    assert run(tmp_path, resume=True).stopped_by == "capacity"


def test_answers_rank_by_their_verdicts_and_then_their_errors():
    good, rough = (by_default(Trip(N=1), settings={"outer_iterations": n}) for n in (None, 1))
    assert attempts._standing(good) < attempts._standing(rough)


def test_a_grid_s_checkpoint_outlasts_a_learner_that_fails_too(tmp_path):
    broken = []

    def reward(t, x, u, crowd):
        assert not broken
        return -0.5 * u.square().sum(-1)

    def spoil(trainer, solver):
        broken.extend([True] * solver.iterations)

    callback = LambdaCallback(on_train_epoch_start=spoil)
    with pytest.raises(mfg.GameError, match="AssertionError"):
        by_default(trip(running_reward=reward), callbacks=callback, run_dir=tmp_path)
    broken.clear()
    resumed = by_default(trip(running_reward=reward), run_dir=tmp_path, resume=True)
    assert (resumed.solver, resumed.converged) == ("grid", True)
    assert [step for step, _ in events(tmp_path)["outer/value"]][:2] == [1, 2]
