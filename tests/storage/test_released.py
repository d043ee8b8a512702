"""Runs that earlier releases wrote load with the same laws, and resume."""

import json
import shutil
from functools import partial

import pytest
import released

import mfgtorch as mfg

FOLDERS = sorted(path.parent for path in released.FIXTURES.glob("*/*/laws.json"))


def label(folder):
    return f"{folder.parent.name}-{folder.name}"


def test_the_last_release_has_a_fixture_of_every_kind():
    assert {f.name for f in FOLDERS if f.parent.name == "b0c61ca"} == released.RUNS.keys()


@pytest.mark.parametrize("folder", FOLDERS, ids=label)
def test_a_released_run_loads_with_the_same_laws(folder):
    written = json.loads((folder / "laws.json").read_text())
    assert released.laws_in(folder) == pytest.approx(written, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize(
    "folder", [f for f in FOLDERS if f.name in released.RUNS and "grid" not in f.name], ids=label
)
def test_a_released_run_resumes(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "run")
    written = json.loads((copy / "result.json").read_text())
    result = released.run(folder.name, copy, more=1, resume=True)
    assert result.outer_iterations == written["outer_iterations"] + 1
    assert result.trajectories > written["trajectories"]
    assert result.to_json().keys() >= written.keys()


@pytest.mark.parametrize(
    "folder", [f for f in FOLDERS if f.name in released.RUNS and "grid" in f.name], ids=label
)
def test_a_grid_without_its_state_resumes_from_its_answer(folder, tmp_path, monkeypatch):
    copy = shutil.copytree(folder, tmp_path / "run")
    resumed = released.run(folder.name, copy, more=1, resume=True)
    monkeypatch.setattr(mfg, "solve_on_grid", partial(mfg.solve, solver="grid"))  # it takes a start
    released.run(folder.name, tmp_path / "warm", more=1, start=folder)
    assert resumed.status == "finished"
    assert released.laws_in(copy) == released.laws_in(tmp_path / "warm")


@pytest.mark.slow
@pytest.mark.parametrize("name", released.REINTERPRETED)
def test_a_run_of_format_11_resumes_to_the_answer_of_today(name, tmp_path):
    folder = released.FIXTURES / "c95fb8f" / name
    copy, more = shutil.copytree(folder, tmp_path / "run"), {"more": 40}
    resumed = released.run(name, copy, resume=True, **more)
    fresh = released.run(name, tmp_path / "fresh", **more)
    assert resumed.converged
    assert resumed.metrics.value == pytest.approx(fresh.metrics.value, rel=0.01)
    if name != "grid_stationary":  # the others meant another game, whose answer is kept
        assert released.laws_in(copy / "superseded_1") == released.laws_in(folder)
