"""The contract that all four solvers share, and the choice between them."""

import csv

import environments
import lightning.pytorch as pl
import pytest
import torch
from helpers import Trip, trip
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import CSVLogger

import mfgtorch as mfg
from experiments.walkers import Walkers
from mfgtorch.equilibrium import Feature, SelfConsistent, fit
from mfgtorch.runs.callbacks import UserCallbacks
from mfgtorch.runs.choice import choose_solver
from mfgtorch.runs.description import build
from mfgtorch.runs.training import Training
from mfgtorch.storage.checkpoint import read_checkpoint

FEW = mfg.Optimizer(paths=16, max_paths=16)


def tracking():
    return mfg.Environment(environments.Crowd(environments.tracking, 100), T=2.0, N=2)


RUNS = {
    "policy_gradient": lambda **given: mfg.solve(mfg.LinearQuadratic(N=2), optimizer=FEW, **given),
    "fitted_value": lambda **given: mfg.solve(Walkers(N=2), solver="learner", **given),
    "fitted_q": lambda **given: mfg.solve(tracking(), **given),
    "grid": lambda **given: mfg.solve_on_grid(Walkers(N=2), **given),
}


def run(name, iterations, **given):
    settings = mfg.Settings(outer_iterations=iterations, particles=128, progress=False)
    return RUNS[name](settings=settings, evaluate=mfg.Evaluation(exploitability=False), **given)


@pytest.mark.parametrize("name", RUNS)
def test_a_resumed_run_equals_an_unbroken_one(name, tmp_path):
    whole = run(name, 4)
    run(name, 2, run_dir=tmp_path)
    resumed = run(name, 4, run_dir=tmp_path, resume=True)
    assert resumed.to_json() == whole.to_json()
    assert torch.equal(mfg.load(tmp_path).policy.vector(), whole.policy.vector())
    saved = torch.load(tmp_path / "checkpoints/last.ckpt", weights_only=True)["learner"]["solver"]
    assert (saved["name"], saved["version"]) == (
        name,
        {"grid": 4, "fitted_q": 2, "fitted_value": 2}.get(name, 1),
    )


@pytest.mark.parametrize("name", RUNS)
def test_callbacks_and_loggers_see_each_iteration(name, tmp_path):
    class Watcher(pl.Callback):
        def on_train_epoch_end(self, trainer, solver):
            seen.append((solver.name, solver.iterations))
            trainer.should_stop = solver.iterations == 2

    seen, logger = [], CSVLogger(tmp_path)
    result = run(name, 9, callbacks=Watcher(), logger=logger)
    assert seen == [(name, 1), (name, 2)]
    assert (result.stopped_by, result.converged) == ("callback", False)
    with open(f"{logger.log_dir}/metrics.csv") as file:  # noqa: PTH123
        assert sum(bool(row["outer/value"]) for row in csv.DictReader(file)) >= 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "given",
    [
        {"entropy": mfg.NoEntropy()},
        {"entropy": mfg.EnhancedEntropy(), "actions": "sampled"},
    ],
)
@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_the_grid_resumes_exactly_from_every_stage_of_its_refinement(given, tmp_path):
    def solve(iterations, **more):
        actions = given.get("actions", "relaxed")
        settings = mfg.Settings(outer_iterations=iterations, actions=actions, progress=False)
        game = mfg.Populations(a=Walkers(N=2), b=Trip(N=2))
        return mfg.solve_on_grid(game, given["entropy"], settings=settings, **more)

    class Saving(pl.Callback):
        def on_train_epoch_end(self, trainer, solver):
            trainer.save_checkpoint(tmp_path / f"{solver.iterations}/checkpoints/last.ckpt")

    whole = solve(99, callbacks=Saving(), run_dir=tmp_path / "whole")
    assert whole.converged and whole.outer_iterations > 5
    for count in range(1, whole.outer_iterations + 1, 2):
        job = build(read_checkpoint(tmp_path / f"{count}/checkpoints/last.ckpt").config)
        saved = read_checkpoint(tmp_path / f"{count}/checkpoints/last.ckpt")
        training = Training(job, saved.config, None, saved, UserCallbacks())
        if not training.solver.stop_reason():
            fit(training.solver, resumed=(tmp_path / f"{count}/checkpoints/last.ckpt", saved))
        assert torch.equal(training.solver.answer().vector(), whole.policy.vector()), count


@pytest.mark.slow
def test_a_finished_grid_goes_on_to_a_smaller_tolerance(tmp_path):
    def solve(tolerance, **more):
        settings = mfg.Settings(tolerance=tolerance, progress=False)
        return mfg.solve_on_grid(Walkers(N=2), settings=settings, run_dir=tmp_path, **more)

    first = solve(0.01)
    finer = solve(first.error_estimate / 2, resume=True)
    assert finer.converged and finer.error_estimate < first.error_estimate / 2
    residuals = finer.curves["outer/residual"]
    assert residuals[: first.outer_iterations] == first.curves["outer/residual"] != residuals


def test_early_stopping_ends_a_grid_run():
    stop = EarlyStopping("outer/residual", stopping_threshold=0.2)
    result = run("grid", 99, callbacks=stop)
    assert result.stopped_by == "callback"
    assert result.curves["outer/residual"][-1] < 0.2 < result.curves["outer/residual"][-2]


def test_a_newer_state_of_a_solver_is_refused(tmp_path):
    run("policy_gradient", 1, run_dir=tmp_path)
    content = torch.load(path := tmp_path / "checkpoints/last.ckpt", weights_only=True)
    content["learner"]["solver"]["version"] += 1
    torch.save(content, path)
    with pytest.raises(mfg.RunError, match="upgrade mfgtorch"):
        mfg.load(tmp_path)


PAPER, BOUNDED = mfg.LinearQuadratic(), trip({"action_bounds": (0, 1)})


@pytest.mark.parametrize(
    ("problem", "given", "solver", "policy"),
    [
        (Trip(), {}, "grid", "GridPolicy"),
        (BOUNDED, {"goal": "planner"}, "grid", "GridPolicy"),
        (mfg.Populations(a=Trip(), b=Trip()), {}, "grid", "GridPolicy"),
        (Trip(), {"solver": "learner"}, "fitted_value", "AutoPolicy"),
        (Trip(), {"policy": mfg.AutoPolicy()}, "fitted_value", "AutoPolicy"),
        (Trip(), {"rule": mfg.Damped()}, "fitted_value", "AutoPolicy"),
        (Trip(), {"options": Feature.GRID_REFERENCE}, "fitted_value", "AutoPolicy"),
        (trip({"state_dim": 3}), {}, "fitted_value", "AutoPolicy"),
        (mfg.Portfolio(), {}, "fitted_value", "AutoPolicy"),
        (Trip(), {"options": Feature.OPTIMIZER}, "policy_gradient", "LinearPolicy"),
        (Trip(), {"policy": mfg.NeuralPolicy()}, "policy_gradient", "DeepPolicy"),
        (Trip(), {"settings": mfg.Settings(compile=True)}, "policy_gradient", "LinearPolicy"),
        (Trip(), {"solver": "grid"}, "grid", "GridPolicy"),
        (PAPER, {}, "policy_gradient", "ConstantGainPolicy"),
        (PAPER, {"goal": "planner"}, "grid", "GridPolicy"),
        (PAPER, {"policy": mfg.AutoPolicy()}, "fitted_value", "AutoPolicy"),
        (BOUNDED, {"settings": mfg.Settings(compile=True)}, "fitted_value", "AutoPolicy"),
        (environments.Tracker(), {}, "fitted_q", "AutoPolicy"),
        (environments.Tracker(), {"policy": mfg.LinearPolicy()}, "fitted_q", "LinearPolicy"),
        (environments.Tracker(), {"rule": mfg.Damped()}, "policy_gradient", "LinearPolicy"),
        (tracking(), {"options": Feature.OPTIMIZER}, "fitted_q", "AutoPolicy"),
    ],
)
def test_the_solver_is_the_one_that_supports_what_is_asked(problem, given, solver, policy):
    usual = {"goal": "nash", "settings": mfg.Settings(), "rule": SelfConsistent()}
    preferred = None if given.get("solver") == "grid" else problem.default_policy()
    method = choose_solver(problem, **usual | given, preferred=preferred)
    assert (method.solver.name, type(method.policy).__name__) == (solver, policy)
    assert (method.optimizer is not None) == (solver == "policy_gradient" and "Deep" not in policy)
