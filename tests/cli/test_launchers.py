"""Launchers under signals and failures. Real Ray and SLURM are opt-in: `make clusters`."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from clusters import namespace, until
from commands import ROOT, SHORT, Running, command, result

from mfgtorch.storage import RunFolder

LONG = ("-m", *SHORT, "outer_iterations=100000", "hydra.sweep.dir=sweep")
opt_in = pytest.mark.skipif("MFGTORCH_TEST_CLUSTERS" not in os.environ, reason="run make clusters")


def launch(folder, *arguments):
    line = [sys.executable, ROOT / "train.py", *arguments]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen(line, cwd=folder, text=True, start_new_session=True, **pipes)


def checkpoint(folder):
    return folder / "sweep/0/checkpoints/last.ckpt"


def saves_again(folder):
    for _ in range(3):
        before = checkpoint(folder).stat().st_mtime_ns
        until(lambda before=before: checkpoint(folder).stat().st_mtime_ns > before)


def log_of(folder):
    return "".join(path.read_text() for path in folder.glob("sweep/.submitit/*/*_log.*"))


@pytest.mark.slow
def test_submitit_requeues_after_sigterm_and_ctrl_c_leaves_no_worker(tmp_path):
    driver = launch(tmp_path, *LONG, "launcher=submitit_local")
    try:
        until(checkpoint(tmp_path).exists)
        (controller,) = (int(path.name) for path in tmp_path.glob("sweep/.submitit/[0-9]*"))
        (worker,) = subprocess.check_output(["pgrep", "-P", str(controller)]).split()
        os.kill(int(worker), signal.SIGTERM)
        saves_again(tmp_path)
        os.kill(int(worker), signal.SIGUSR2)
        until(lambda: log_of(tmp_path).count("Starting with") == 2)
        saves_again(tmp_path)
        driver.send_signal(signal.SIGINT)
        output = driver.communicate(timeout=120)[0]
        assert driver.returncode == 130 and "resume=" in output and "Traceback" not in output
        with RunFolder(tmp_path / "sweep/0").locked():
            assert not (tmp_path / "sweep/0/error.txt").exists()
    finally:
        subprocess.run(["pkill", "-KILL", "-g", str(driver.pid)])


@pytest.mark.slow
def test_a_job_that_another_process_holds_is_awaited(tmp_path):
    with RunFolder(tmp_path / "sweep/0").locked():
        running = Running(tmp_path, "-m", *SHORT, "hydra.sweep.dir=sweep")
        running.until(lambda: "waiting for another" in Path(running.log).read_text())
    assert "1 of 1" in running.wait().output


def only_these_programs():
    os.environ["PATH"] = str(Path.cwd())


@pytest.mark.slow
def test_slurm_that_is_missing_or_refuses_is_one_line_and_can_be_left(tmp_path):
    line = (
        "-m",
        *SHORT,
        "launcher=slurm",
        "hydra.launcher.partition=nope",
        "hydra.sweep.dir=sweep",
    )
    missing = command(tmp_path, *line, before=only_these_programs, code=2)
    assert missing.startswith("error: launcher=slurm") and len(missing.splitlines()) == 1
    for name in ("srun", "sbatch"):
        script = "#!/bin/sh\necho 'sbatch: error: invalid partition specified: nope' >&2; exit 1"
        (tmp_path / name).write_text(script)
        (tmp_path / name).chmod(0o755)
    refused = command(tmp_path, *line, before=only_these_programs, code=2)
    assert "invalid partition specified: nope" in refused and "Traceback" not in refused
    assert "1 of 1" in command(tmp_path, "resume=sweep", "launcher=null")


EXAMPLE = ("--config-dir", ROOT / "examples", "model=commuters", *SHORT, "seed=0,1")


def same_as_serial(folder):
    command(folder, "-m", *EXAMPLE, "hydra.sweep.dir=serial")
    return all(result(folder / "sweep" / job) == result(folder / "serial" / job) for job in "01")


@opt_in
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_private_ray_listens_on_loopback_only_and_stops(tmp_path, number):
    with namespace(tmp_path) as space:
        driver = space.start(sys.executable, ROOT / "train.py", *LONG, "launcher=ray")
        until(checkpoint(tmp_path).exists)
        listening = space.run("ss", "--listening", "--tcp", "--numeric", "--no-header").stdout
        addresses = {line.split()[3].rpartition(":")[0] for line in listening.splitlines()}
        assert addresses and addresses <= {"127.0.0.1", "[::ffff:127.0.0.1]"}, listening
        space.run("pkill", f"-{int(number)}", "-f", "python.*train[.]py")
        assert driver.wait(60) == 128 + number
        until(lambda: space.run("pgrep", "-f", "ray::").returncode, 30)
    assert not (tmp_path / "sweep/0/error.txt").exists()


@opt_in
@pytest.mark.parametrize("launcher", ["ray", "ray_cluster"])
def test_ray_gives_the_serial_results(tmp_path, tmp_path_factory, launcher):
    line = ("-m", *EXAMPLE, f"launcher={launcher}", "hydra.sweep.dir=sweep")
    with namespace(tmp_path) as space:
        if launcher == "ray_cluster":
            space.environment["RAY_TMPDIR"] = str(tmp_path_factory.mktemp("r"))
            alone = space.train(*line)
            assert alone.returncode == 2 and "Traceback" not in alone.stdout, alone.stdout
            ray = Path(sys.executable).with_name("ray")
            head = f"cd / && {ray} start --head --include-dashboard=false --disable-usage-stats"
            assert space.start("sh", "-c", head).wait() == 0
        done = space.train(*line)
    assert done.returncode == 0, done.stdout
    assert same_as_serial(tmp_path)


@opt_in
def test_a_sweep_on_slurm(tmp_path):
    line = ("-m", *EXAMPLE, "launcher=slurm", "hydra.sweep.dir=sweep")
    with namespace(tmp_path) as space:
        space.start_slurm()
        refused = space.train(*line, "hydra.launcher.partition=nope")
        assert refused.returncode == 2 and "Traceback" not in refused.stdout
        assert re.match("error: .*partition", refused.stdout.splitlines()[-1])
        done = space.train(*line)
    assert done.returncode == 0, done.stdout
    assert same_as_serial(tmp_path)


@opt_in
def test_a_job_that_slurm_preempts_is_requeued_and_ends_as_if_it_never_was(tmp_path):
    line = (*SHORT, "outer_iterations=400", "progress=false")
    with namespace(tmp_path) as space:
        space.start_slurm()
        sweep = ("-m", *line, "launcher=slurm", "hydra.sweep.dir=sweep")
        driver = space.start(sys.executable, ROOT / "train.py", *sweep)
        until(checkpoint(tmp_path).exists)
        for name in ("TERM", "USR2"):
            space.run("scancel", f"--signal={name}", "1")
        until(lambda: "PENDING" in space.run("scontrol", "show", "job", "1").stdout)
        assert not (tmp_path / "sweep/0/result.json").exists()
        space.run("scontrol", "update", "JobId=1", "StartTime=now")
        assert driver.wait(200) == 0
    assert log_of(tmp_path).count("Starting with") == 2
    command(tmp_path, *line, "hydra.run.dir=whole")
    assert result(tmp_path / "sweep/0") == result(tmp_path / "whole")
