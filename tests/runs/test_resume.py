"""Real processes, real signals, and results that must not differ by one bit."""

import os
import pickle
import resource
import shlex
import shutil
import signal
import time
from functools import partial

import pytest
import torch
from commands import ROOT, SHORT, Running, command, events, result
from helpers import solve

import mfgtorch as mfg
from mfgtorch.storage.checkpoint import FORMAT

LONG = ("outer_iterations=24", "inner_steps=2", "particles=256")
SMALL = "optimizer.paths=64 optimizer.max_paths=128"
CASES = [
    (signal.SIGKILL, f"entropy=ee {SMALL}"),
    *(
        pytest.param(*case, marks=pytest.mark.slow)
        for case in [
            (signal.SIGTERM, f"mean_field=damped optimizer=pathwise {SMALL}"),
            (signal.SIGINT, f"mean_field=fictitious_play optimizer/step=adam {SMALL}"),
            (signal.SIGKILL, "experiment=paper_literal optimizer.step.rate=1e-6"),
            (
                signal.SIGTERM,
                f"model=systemic_risk model.rho=0.5 model.N=3 mean_field=lagged {SMALL}",
            ),
        ]
    ),
]


def assert_same_run(first, second):
    assert (first / "result.json").read_bytes() == (second / "result.json").read_bytes()
    assert events(first) == events(second)


@pytest.mark.parametrize(("number", "overrides"), CASES)
def test_a_stopped_run_ends_as_if_it_had_never_stopped(tmp_path, number, overrides):
    arguments, stopped = (*LONG, *overrides.split()), tmp_path / "stopped"
    command(tmp_path, *arguments, "hydra.run.dir=whole")
    running = Running(tmp_path, *arguments, "hydra.run.dir=stopped")
    running.until((stopped / "checkpoints/last.ckpt").exists)
    time.sleep(0.05)
    ended = running.signal(number).wait()
    if number == signal.SIGKILL:
        assert ended.code == -number
        assert not (stopped / "result.json").exists()
    else:
        assert ended.code == 128 + number
        assert result(stopped)["status"] == "interrupted"
        assert shlex.split(ended.output.splitlines()[-1])[-1] == f"resume={stopped}"
    moved = stopped.rename(tmp_path / "déjà vu, k=1 [a]")
    command(tmp_path, f"resume={moved}")
    assert_same_run(tmp_path / "whole", moved)


def kill_in_write(count):
    """Die with file number `count` half written."""
    real, calls = os.fsync, []

    def fsync(descriptor):
        calls.append(descriptor)
        if len(calls) == count:
            os.ftruncate(descriptor, 100)
            os.kill(os.getpid(), signal.SIGKILL)
        real(descriptor)

    os.fsync = fsync


# Two configs come first, then four checkpoints, the final one, the picture and the result.
@pytest.mark.parametrize(
    "count", [3, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 5, 7, 9))]
)
def test_a_kill_during_a_save_loses_nothing(tmp_path, count):
    command(tmp_path, *SHORT, "hydra.run.dir=whole")
    command(tmp_path, *SHORT, "hydra.run.dir=cut", before=partial(kill_in_write, count), code=-9)
    command(tmp_path, "resume=cut")
    assert_same_run(tmp_path / "whole", tmp_path / "cut")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    command(folder, *SHORT, "entropy=ee", "hydra.run.dir=run")
    return folder / "run"


@pytest.fixture
def run(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


@pytest.mark.slow
def test_an_extended_run_equals_a_long_one(tmp_path, run):
    command(tmp_path, *SHORT, "entropy=ee", "outer_iterations=9", "hydra.run.dir=whole")
    command(tmp_path, f"resume={run}/checkpoints/last.ckpt", "outer_iterations=9")
    assert_same_run(tmp_path / "whole", run)


@pytest.mark.slow
def test_a_run_that_met_its_tolerance_can_be_extended(tmp_path):
    command(tmp_path, "tolerance=0.05", "hydra.run.dir=run")
    command(tmp_path, "resume=run", "outer_iterations=15")
    assert result(tmp_path / "run")["outer_iterations"] == 15


def test_repeating_the_original_overrides_changes_nothing(tmp_path, run, original):
    command(tmp_path, "resume=run", "entropy=ee", "model.N=5", *SHORT)
    assert_same_run(original, run)


@pytest.mark.slow
def test_another_run_s_checkpoint_does_not_take_a_run_s_place(tmp_path, run, original):
    shutil.copy(ROOT / "tests/fixtures/format1/checkpoints/last.ckpt", run / "checkpoints/a.ckpt")
    assert "cannot change" in command(tmp_path, "resume=run/checkpoints/a.ckpt", code=2)
    assert_same_run(original, run)


def test_a_lone_checkpoint_is_enough(tmp_path, run):
    shutil.copy(run / "checkpoints/last.ckpt", tmp_path / "kept.ckpt")
    command(tmp_path, "resume=kept.ckpt", "hydra.run.dir=again")
    assert result(tmp_path / "again") == result(run)


@pytest.mark.parametrize(
    "override",
    ["lambda_ce=0.4", "model.N=6", "seed=1", "entropy=se", "actions=sampled", "outer_iterations=2"],
)
def test_an_override_that_changes_the_problem_is_refused(tmp_path, run, original, override):
    assert f"error: {override}" in command(tmp_path, "resume=run", override, code=2)
    assert_same_run(original, run)
    assert (run / "config.yaml").read_text() == (original / "config.yaml").read_text()


def test_two_processes_cannot_write_to_one_run(tmp_path):
    first = Running(tmp_path, "outer_iterations=100000", "hydra.run.dir=run")
    first.until((tmp_path / "run/checkpoints/last.ckpt").exists)
    second = Running(tmp_path, "resume=run").wait()
    assert first.signal(signal.SIGTERM).wait().code == 143
    assert (second.code, "another process" in second.output) == (2, True)


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def flip_a_byte(path):
    data = bytearray(path.read_bytes())
    data[500] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:1000]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (flip_a_byte, "damaged"),
        (lambda path: path.write_bytes(pickle.dumps({})), "not a checkpoint"),
        (lambda path: torch.save({"state_dict": {}}, path), "not an mfgtorch checkpoint"),
        (lambda path: torch.save(Payload(path.with_name("ran")), path), "not an mfgtorch"),
        (
            lambda path: torch.save(torch.load(path) | {"mfgtorch_format": FORMAT + 1}, path),
            "upgrade",
        ),
    ],
)
def test_an_unusable_checkpoint_is_explained(tmp_path, run, spoil, message):
    spoil(run / "checkpoints/last.ckpt")
    assert message in command(tmp_path, "resume=run", code=2)
    assert [path.name for path in (run / "checkpoints").iterdir()] == ["last.ckpt"]


def limit_file_size():
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))


def give_up_root():
    if os.geteuid() == 0:
        os.seteuid(65534)


def test_a_full_disk_leaves_the_last_checkpoint(tmp_path, run, original):
    output = command(tmp_path, "resume=run", "outer_iterations=9", before=limit_file_size, code=2)
    assert "cannot write" in output
    assert [p.read_bytes() for p in (run / "checkpoints").iterdir()] == [
        (original / "checkpoints/last.ckpt").read_bytes()
    ]


def test_a_read_only_folder_is_explained(tmp_path, monkeypatch):
    from mfgtorch.storage import RunFolder

    (tmp_path / "run").mkdir(0o555)
    monkeypatch.chdir(tmp_path)
    owner = os.geteuid()
    try:
        give_up_root()
        with (
            pytest.raises(mfg.RunError, match=r"cannot write.*writable"),
            RunFolder(tmp_path / "run").locked(),
        ):
            pass
    finally:
        os.seteuid(owner)


def test_load_gives_the_reported_policy_and_mean_field(run):
    trained, reported = mfg.load(run), result(run)
    crowd = trained.mean_field[2]
    mean, variance = trained.policy(2, torch.tensor([[1.0], [-1.0]]), crowd)
    gaps = reported["mean_field"]["mean"][2] - torch.tensor([[1.0], [-1.0]]).double()
    torch.testing.assert_close(mean, reported["policy"]["gain"] * gaps)
    assert variance.tolist() == [[reported["policy"]["variance"][2]]] * 2
    assert trained.mean_field.variance[:, 0].tolist() == reported["mean_field"]["variance"]


@pytest.mark.slow
def test_python_runs_resume_too(tmp_path):
    solve(settings={"outer_iterations": 2}, run_dir=tmp_path / "run")
    with pytest.raises(mfg.RunError, match="resume=True"):
        solve(run_dir=tmp_path / "run")
    with pytest.raises(mfg.SettingError, match=r"model\.A=1"):
        solve(mfg.LinearQuadratic(A=1), run_dir=tmp_path / "run", resume=True)
    solve(settings={"outer_iterations": 3}, run_dir=tmp_path / "run", resume=True)
    command(tmp_path, "resume=run", "outer_iterations=5")
    assert result(tmp_path / "run") == solve(settings={"outer_iterations": 5}).to_json()


def test_a_format_1_run_still_opens_and_resumes(tmp_path):
    old = shutil.copytree(ROOT / "tests/fixtures/format1", tmp_path / "old")
    written = result(old)
    assert float(mfg.load(old).policy.gain) == written["policy"]["gain"]
    command(tmp_path, "resume=old", "outer_iterations=24")
    extended = result(old)
    assert extended.keys() >= written.keys()
    assert extended["metrics"]["exploitability"] < written["metrics"]["exploitability"]
