"""The study of the paper runs, and its verdicts follow from the measurements."""

import csv
import subprocess
import sys

import numpy as np
import pytest
from commands import ROOT

from experiments.paper import claims
from experiments.paper.measures import settling_time
from experiments.runs import Run


@pytest.mark.slow
def test_quick_study_writes_figures_data_and_claims(tmp_path):
    line = [sys.executable, "-m", "experiments.paper", "--quick", "--out", tmp_path]
    subprocess.run(line, cwd=ROOT, check=True, capture_output=True)
    for name in ("figure1", "figure2", "figure3", "ablation", "enhanced", "time_step"):
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert "median" in next(csv.reader((tmp_path / f"{name}.csv").read_text().splitlines()))
    assert len(list(csv.DictReader((tmp_path / "claims.csv").read_text().splitlines()))) == 8


def test_settling_time_ignores_a_lucky_dip():
    errors = np.array([[1, 0, 1, 0, 0], [0, 0, 0, 0, 0], [0, 0, 0, 0, 1]])
    assert settling_time(errors, 0.5).tolist() == [4, 1, np.inf]


def test_the_paper_s_claims_would_hold_on_runs_like_those_it_describes():
    def runs(settled_after):
        errors = [1.0] * settled_after + [0.0] * (10 - settled_after)
        curves = {"inner/relative_error": errors, "outer/mean_flow_error": errors}
        return [Run({"status": "finished"}, curves, 0)] * 3

    described, alike = {0: runs(10), 1: runs(4), 3: runs(2)}, {v: runs(2) for v in (0, 1, 3)}
    for rule in (claims.stability, claims.speed):
        assert (rule(described)[0], rule(alike)[0]) == (True, False)
