"""A run overwrites, moves and deletes only its own files, and never its only good answer."""

import pytest
import torch
from commands import ROOT, SHORT, command, events, result
from environments import Crowd, Tracker, tracking
from environments import solve as learn
from helpers import Trip, by_default, solve
from lightning.pytorch.callbacks import ModelCheckpoint

import mfgtorch as mfg
from mfgtorch.reporting.comparison import compare
from mfgtorch.storage import RunFolder, find_runs

THEIRS = (
    "events.out.tfevents.1700000000.laptop.41.0",
    "error.txt",
    "crowd.png",
    "summary_table.png",
    ".lock",
    "levels/easy.level",
    "checkpoints/mine.ckpt",
    "changeover/notes.txt",
    "nash/notes.txt",
)


def plant(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("theirs")


def intact(folder, *names):
    return all((folder / name).read_text() == "theirs" for name in names)


def brief(folder, iterations=1, **options):
    settings = {"outer_iterations": iterations, "particles": 64}
    options.setdefault("evaluate", mfg.Evaluation(False))
    return by_default(Trip(N=1), settings=settings, run_dir=folder, **options)


def test_the_files_of_others_outlast_a_run_its_resumption_and_its_move(tmp_path):
    plant(tmp_path, *THEIRS, "summary.png")
    with pytest.warns(UserWarning, match="summary.png is not this run's"):
        brief(tmp_path)
    (tmp_path / "summary.png").rename(tmp_path / "players.png")
    brief(tmp_path, 2, resume=True)
    assert RunFolder(tmp_path).trouble() is None
    aside = RunFolder(tmp_path).set_aside()
    assert intact(tmp_path, *THEIRS, "players.png")
    assert (aside / "summary.png").exists() and mfg.load(aside).config["outer_iterations"] == 2
    assert [step for step, _ in events(aside)["outer/value"]] == [1, 2]


@pytest.mark.parametrize("resume", [False, True])
@pytest.mark.parametrize(
    "name",
    [
        "config.yaml",
        "result.json",
        "checkpoints/last.ckpt",
        "levels/2.level",
        "planner/config.yaml",
        "planner/checkpoints/last.ckpt",
        "events.out.tfevents.1700000000.mfgtorch.0000",
    ],
)
def test_a_folder_with_a_file_in_the_way_is_refused(tmp_path, name, resume):
    plant(tmp_path, name)
    with pytest.raises(mfg.RunError):
        brief(tmp_path, evaluate=mfg.Evaluation(anarchy=True), resume=resume)
    assert intact(tmp_path, name)


def test_no_write_goes_through_a_link(tmp_path):
    plant(tmp_path, "kept")
    brief(tmp_path / "run")
    (written,) = (tmp_path / "run").glob("events.*.0000")
    written.unlink()
    for link in (written, tmp_path / "run/.result.json.partial"):
        link.symlink_to(tmp_path / "kept")
    brief(tmp_path / "run", 2, resume=True)
    assert intact(tmp_path, "kept")


def test_a_saved_state_cannot_make_a_callback_delete_a_file(tmp_path):
    def run(iterations):
        saver = ModelCheckpoint(tmp_path / "saved", monitor="outer/trajectories", mode="max")
        settings = {"outer_iterations": iterations, "particles": 64}
        solve(settings=settings, callbacks=saver, run_dir=tmp_path / "run", resume=iterations > 1)

    run(1)
    plant(tmp_path, "saved/thesis.tex")
    path = tmp_path / "run/checkpoints/last.ckpt"
    content = torch.load(path, weights_only=True)
    (state,) = [each for each in content["callbacks"].values() if "best_k_models" in each]
    state["kth_best_model_path"] = str(tmp_path / "saved/thesis.tex")
    state["best_k_models"] = {state["kth_best_model_path"]: state["kth_value"]}
    torch.save(content, path)
    run(3)
    assert intact(tmp_path, "saved/thesis.tex")
    assert len(list(tmp_path.glob("saved/*.ckpt"))) == 2  # the forgotten first, and the last


@pytest.mark.parametrize("name", ["runs.csv", "report.csv", "report.png"])
def test_a_report_replaces_only_a_report(tmp_path, name):
    plant(tmp_path, name)
    with pytest.raises(mfg.RunError, match=f"{name} is not an earlier report"):
        compare(ROOT / "tests/fixtures/format4", tmp_path)
    assert intact(tmp_path, name) and list(tmp_path.iterdir()) == [tmp_path / name]


def test_a_report_can_be_made_again(tmp_path):
    compare(ROOT / "tests/fixtures/format4", tmp_path)
    compare(ROOT / "tests/fixtures/c9ac421", tmp_path)
    assert len((tmp_path / "runs.csv").read_text().splitlines()) == 4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["multirun.yaml", "0/error.txt", "0/config.yaml"])
def test_a_new_sweep_refuses_a_folder_with_a_file_in_the_way(tmp_path, name):
    plant(tmp_path / "sweep", name)
    assert "would overwrite" in command(tmp_path, "-m", *SHORT, "hydra.sweep.dir=sweep", code=2)
    assert intact(tmp_path / "sweep", name)


def environment(bonus):
    return mfg.Environment(Crowd(lambda *each: tracking(*each) + bonus, 64), T=2.0, N=2)


def black_box(bonus):
    box = Tracker()
    box.simulate = lambda agents, n: Tracker.simulate(box, agents, n) + 2 * bonus
    return box


@pytest.mark.slow
@pytest.mark.parametrize("make", [environment, black_box])
def test_a_changed_simulator_does_not_overwrite_a_finished_result(tmp_path, make):
    def run(bonus, iterations, resume=True):
        given = {"run_dir": tmp_path, "resume": resume, "evaluate": mfg.Evaluation(False)}
        return learn(make(bonus), given=given, outer_iterations=iterations, max_trajectories=20_000)

    def files(folder):
        return [(folder / name).read_bytes() for name in ("result.json", "checkpoints/last.ckpt")]

    run(0.0, 1, resume=False)
    finished = files(tmp_path)
    for iterations in (1, 2):
        with pytest.raises(mfg.GameError, match=r"the simulator has changed.*start="):
            run(5.0, iterations)
    run(1e-4, 1)  # too small a change to be seen
    assert files(tmp_path) == finished
    run(1e-4, 2)
    assert files(tmp_path / "superseded_1") == finished
    assert result(tmp_path)["outer_iterations"] == 2
    assert find_runs(tmp_path) == [RunFolder(tmp_path)]
