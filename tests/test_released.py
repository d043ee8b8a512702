"""Runs that earlier releases wrote load with the same laws, and resume."""

import json
import shutil
from pathlib import Path

import pytest
import released

FOLDERS = sorted(path.parent for path in Path(__file__).parent.glob("fixtures/*/*/laws.json"))


def label(folder):
    return f"{folder.parent.name}-{folder.name}"


def test_the_last_release_has_a_fixture_of_every_kind():
    assert {f.name for f in FOLDERS if f.parent.name == "b0c61ca"} == released.RUNS.keys()


@pytest.mark.parametrize("folder", FOLDERS, ids=label)
def test_a_released_run_loads_with_the_same_laws(folder):
    written = json.loads((folder / "laws.json").read_text())
    assert released.laws_in(folder) == pytest.approx(written, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("folder", [f for f in FOLDERS if "grid" not in f.name], ids=label)
def test_a_released_run_resumes(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "run")
    written = json.loads((copy / "result.json").read_text())
    result = released.run(folder.name, copy, more=1, resume=True)
    assert result.outer_iterations == written["outer_iterations"] + 1
    assert result.trajectories > written["trajectories"]
    assert result.to_json().keys() >= written.keys()


@pytest.mark.parametrize("folder", [f for f in FOLDERS if "grid" in f.name], ids=label)
def test_a_released_run_of_the_grid_begins_again(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "run")
    resumed = released.run(folder.name, copy, more=1, resume=True)
    fresh = released.run(folder.name, tmp_path / "fresh", more=1)
    assert (resumed.status, resumed.outer_iterations) == ("finished", fresh.outer_iterations)
    assert released.laws_in(copy) == released.laws_in(tmp_path / "fresh")
