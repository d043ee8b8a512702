"""Lightning's callbacks and loggers."""

import csv

import lightning as pl
import pytest
from commands import SHORT, command, result
from environments import Tracker
from helpers import Trip, by_default, solve
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

import mfgtorch as mfg

SIX = {"outer_iterations": 6, "inner_steps": 3}


def column(path, tag):
    return [float(row[tag]) for row in csv.DictReader(path.read_text().splitlines()) if row[tag]]


def test_a_csv_logger_gets_the_curves_and_the_verdict(tmp_path):
    run = solve(settings=SIX, logger=CSVLogger(tmp_path, "log", 0))
    table = tmp_path / "log/version_0/metrics.csv"
    assert column(table, "outer/exploitability") == run.curves["outer/exploitability"]
    assert len(column(table, "gain")) == 18
    assert column(table, "1_verdict/converged") == [run.converged]
    assert "model.Q_bar: 2.0" in table.with_name("hparams.yaml").read_text()
    assert run.to_json() == solve(settings=SIX).to_json()


@pytest.mark.slow
@pytest.mark.parametrize(
    "hook", ["on_train_epoch_start", "on_train_batch_end", "on_train_epoch_end"]
)
def test_a_callback_stops_a_run_where_it_resumes_exactly(tmp_path, hook):
    def stop(self, trainer, *_):
        trainer.should_stop = trainer.current_epoch == 1

    callback = type("Stop", (pl.Callback,), {hook: stop})()
    run = solve(settings=SIX, callbacks=[callback], run_dir=tmp_path)
    assert (run.outer_iterations, run.steps, run.stopped_by) == (2, 6, "callback")
    assert not run.converged and "callback" in run.remedy
    assert (
        solve(settings=SIX, run_dir=tmp_path, resume=True).to_json()
        == solve(settings=SIX).to_json()
    )


def test_early_stopping_waits_for_the_first_error_estimate():
    stopper = EarlyStopping("outer/error_estimate", stopping_threshold=0.5)
    run = solve(Trip(), settings={"outer_iterations": 50}, callbacks=stopper)
    assert run.stopped_by == "callback" and stopper.strict
    assert [error < 0.5 for error in run.curves["outer/error_estimate"][-2:]] == [False, True]


def test_a_model_checkpoint_of_the_users_loads(tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="outer/exploitability")
    run = solve(settings=SIX, callbacks=[saver])
    assert float(saver.best_model_score) == min(run.curves["outer/exploitability"])
    assert float(mfg.load(saver.best_model_path).policy.gain) == pytest.approx(run.gain, rel=0.5)


class Hoarder(pl.Callback):
    def state_dict(self):
        return {"seen": object()}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"callbacks": [EarlyStopping]}, "that is the class"),
        ({"logger": True}, "give a Logger"),
        ({"callbacks": EarlyStopping("val_loss")}, "val_loss.*outer/value"),
        ({"callbacks": ModelCheckpoint(every_n_train_steps=1)}, "every_n_train_steps=1"),
        ({"callbacks": Hoarder()}, "state_dict of Hoarder"),
    ],
)
def test_unusable_ones_are_explained(options, message):
    with pytest.raises(mfg.MfgError, match=message):
        solve(settings=SIX, **options)


@pytest.mark.slow
def test_the_config_groups(tmp_path):
    stop = ("callbacks=early_stopping", "callbacks.early_stopping.monitor=outer/trajectories")
    line = (*SHORT, *stop, "callbacks.early_stopping.patience=1", "logger=csv")
    command(tmp_path, *line, "hydra.run.dir=run")
    assert result(tmp_path / "run")["stopped_by"] == "callback"
    moved = (tmp_path / "run").rename(tmp_path / "moved")
    command(tmp_path, "resume=moved", "callbacks=null")
    assert result(moved)["stopped_by"] == "outer_iterations"
    for version in (0, 1):
        assert len(column(moved / f"csv/version_{version}/metrics.csv", "outer/value")) == 2
    command(tmp_path, "resume=moved", "callbacks=early_stopping", "outer_iterations=5")
    assert "did you mean csv" in command(tmp_path, "resume=moved", "logger=cvs", code=2)
    command(tmp_path, "logger=csv", "solver=grid", "hydra.run.dir=grid")
    assert column(tmp_path / "grid/csv/version_0/metrics.csv", "outer/residual")[-1] < 1e-3


@pytest.mark.parametrize("solver", ["grid", "fitted_value", "fitted_q", "policy_gradient"])
def test_every_solver_has_a_learning_rate_to_monitor(solver, tmp_path):
    game = {"fitted_q": Tracker(), "policy_gradient": mfg.LinearQuadratic()}.get(solver, Trip(N=2))
    attached = {"callbacks": LearningRateMonitor(), "logger": CSVLogger(tmp_path, "log", 0)}
    run = (by_default if solver == "grid" else solve)(
        game, settings={"outer_iterations": 2}, evaluate=mfg.Evaluation(False), **attached
    )
    assert run.solver == solver
    assert min(rate for rates in attached["callbacks"].lrs.values() for rate in rates) > 0
