"""Sweeps on each engine, their failures, their continuation and their report."""

import csv
import signal
import subprocess
import sys

import numpy as np
import pytest
import yaml
from commands import ROOT, SHORT, Running, command, result
from scipy import stats

import mfgtorch as mfg
from mfgtorch.reporting.comparison import compare

SWEEP = ("-m", *SHORT, "entropy=ee", "lambda_ce=0,0.5", "seed=0,1")


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serial")
    command(folder, *SWEEP, "hydra.sweep.dir=sweep")
    return folder / "sweep"


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_results_do_not_depend_on_the_launcher(tmp_path, serial, launcher):
    arguments = ("-m", *SHORT, "entropy=ee", "lambda_ce=-1,0.5", "seed=1", f"launcher={launcher}")
    line = [sys.executable, ROOT / "train.py", *arguments, "hydra.sweep.dir=sweep"]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert (done.returncode, "1 of 2 jobs finished" in done.stdout) == (1, True), done.stderr
    assert result(tmp_path / "sweep/1") == result(serial / "3")


@pytest.mark.slow
def test_failed_jobs_are_listed_and_lose_no_others(tmp_path, capsys):
    arguments = ("-m", *SHORT, "optimizer/step=sgd", "optimizer.step.rate=-1,1e12,0.1")
    assert "2 failed: 0, 1" in command(tmp_path, *arguments, "hydra.sweep.dir=sweep", code=1)
    assert result(tmp_path / "sweep/2")["status"] == "finished"
    compare(tmp_path / "sweep", tmp_path)
    printed = capsys.readouterr().out
    assert "optimizer.step.rate=-1" in printed
    assert "diverged" in printed
    assert [row["failed"] for row in rows(tmp_path / "report.csv")] == ["1", "0", "1"]


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_sweep_continues_without_redoing_jobs(tmp_path, serial, number):
    sweep = tmp_path / "my sweep"
    running = Running(tmp_path, *SWEEP, f"hydra.sweep.dir={sweep}")
    ended = running.until((sweep / "1/checkpoints/last.ckpt").exists).signal(number).wait()
    assert ended.code == (143 if number == signal.SIGTERM else -9)
    assert ("resume=" in ended.output) == (number == signal.SIGTERM)
    written = (sweep / "0/result.json").stat().st_mtime_ns
    assert "would change this sweep" in command(tmp_path, f"resume={sweep}", "seed=5", code=2)
    assert "another sweep" in command(tmp_path, "-m", "seed=5", f"hydra.sweep.dir={sweep}", code=2)
    assert "4 of 4" in command(tmp_path, f"resume={sweep}")
    assert (sweep / "0/result.json").stat().st_mtime_ns == written
    assert [result(sweep / job) for job in "0123"] == [result(serial / job) for job in "0123"]


@pytest.mark.slow
def test_optuna_minimises_the_objective_past_failed_trials(tmp_path):
    search = ("search=optuna", "hydra.sweeper.n_trials=6", "lambda_se=interval(-1,3)")
    command(
        tmp_path,
        "-m",
        *SHORT,
        *search,
        "model.D=choice(0,2)",
        "objective=gain_error",
        "hydra.sweep.dir=sweep",
        code=1,
    )
    scores = [
        result(path.parent)["metrics"]["gain_error"]
        for path in tmp_path.glob("sweep/*/result.json")
    ]
    best = yaml.safe_load((tmp_path / "sweep/optimization_results.yaml").read_text())
    assert 0 < len(scores) < 6
    assert best["best_value"] == min(scores)
    assert command(tmp_path, "resume=sweep", code=1).count("already finished") == len(scores)


def test_report_groups_by_what_was_swept(tmp_path, serial):
    compare(serial, tmp_path)
    table = rows(tmp_path / "report.csv")
    assert [list(row.items())[:2] for row in table] == [
        [("lambda_ce", v), ("runs", "2")] for v in ("0", "0.5")
    ]
    gains = [result(serial / job)["policy"]["gain"] for job in "23"]
    low, high = stats.ttest_1samp(gains, 0).confidence_interval()
    assert float(table[1]["gain"]) == pytest.approx(np.mean(gains))
    assert float(table[1]["gain_ci95"]) == pytest.approx((high - low) / 2)
    assert len(rows(tmp_path / "runs.csv")) == 4
    assert (tmp_path / "report.png").read_bytes().startswith(b"\x89PNG")


def test_report_on_an_empty_folder_says_so(tmp_path):
    with pytest.raises(mfg.RunError, match="no runs"):
        compare(tmp_path, tmp_path)
