"""Runs of `policy=auto` as files and commands, and the older runs and commands beside it."""

import json
import math
import shutil
import signal

import pytest
import torch
from commands import ROOT, Running, command, events, result
from helpers import Trip, solve

import mfgtorch as mfg
from experiments.walkers import Walkers, equilibrium
from mfgtorch.config import compose
from mfgtorch.policies import GridPolicy
from mfgtorch.runs.description import build

EXAMPLE = ("--config-dir", ROOT / "examples", "model=commuters", "model.N=3")
FIXTURES = ROOT / "tests/fixtures"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "arguments"),
    [
        (signal.SIGKILL, (*EXAMPLE, "entropy=ee", "solver=learner")),
        (
            signal.SIGTERM,
            ("model=crowd_aversion", "model.N=3", "model.T=0.01", "mean_field=damped"),
        ),
        (signal.SIGINT, ("model=systemic_risk", "model.rho=0.5", "model.N=3", "policy=auto")),
    ],
)
def test_a_stopped_run_ends_as_if_it_had_never_stopped(tmp_path, number, arguments):
    arguments, whole, cut = (
        (*arguments, "outer_iterations=6", "particles=512"),
        tmp_path / "whole",
        tmp_path / "cut",
    )
    command(tmp_path, *arguments, "hydra.run.dir=whole")
    running = Running(tmp_path, *arguments, "hydra.run.dir=cut")
    assert running.until((cut / "checkpoints/last.ckpt").exists).signal(number).wait().code
    command(tmp_path, "resume=cut", *EXAMPLE[:2], "outer_iterations=4")
    command(tmp_path, "resume=cut", *EXAMPLE[:2], "outer_iterations=6")
    assert (whole / "result.json").read_bytes() == (cut / "result.json").read_bytes()
    assert events(whole) == events(cut)
    assert len(events(whole)["policy"]) == len(events(whole)["outer/residual"]) == 6


def test_load_needs_no_game_and_gives_the_same_laws(tmp_path):
    class Local(Walkers):
        def running_reward(self, t, x, u, crowd):
            return super().running_reward(t, x, u, crowd) - u.abs().sum(-1)

    solved = solve(Local(N=2), settings={"outer_iterations": 2}, run_dir=tmp_path)
    loaded, x = mfg.load(tmp_path), torch.linspace(-9, 9, 7).double()[:, None]
    first, second = (run.policy(1, x, run.mean_field[1]) for run in (solved, loaded))
    assert isinstance(loaded.policy, torch.nn.Module)
    assert torch.equal(first.log_prob(x), second.log_prob(x))
    assert second.sample(torch.Generator()).shape == x.shape
    assert (tmp_path / "summary.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_sweep_mixes_it_with_other_policies_and_finite_games(tmp_path):
    arguments = ("policy=auto,linear", "outer_iterations=2", "evaluate.players=[3]")
    quick = ("evaluate.exploitability=false", "model=price_impact", "model.N=2")
    assert "2 of 2" in command(tmp_path, "-m", *quick, *arguments, "hydra.sweep.dir=sweep")
    assert [result(tmp_path / f"sweep/{job}")["config"]["optimizer"] is None for job in "01"] == [
        True,
        False,
    ]
    assert command(tmp_path, "resume=sweep").count("already finished") == 2


@pytest.mark.parametrize(
    ("overrides", "policy"),
    [
        ("model=commuters", GridPolicy),
        ("model=crowd_aversion", GridPolicy),
        ("model=lq policy=auto", GridPolicy),
        ("model=lq policy=auto solver=learner", mfg.AutoPolicy),
        ("model=commuters mean_field=damped", mfg.AutoPolicy),
        ("model=commuters inner_steps=2", mfg.AutoPolicy),
        ("model=merton", mfg.AutoPolicy),
        ("model=commuters optimizer=pathwise", mfg.LinearPolicy),
        ("model=commuters optimizer.paths=64", mfg.LinearPolicy),
        ("model=commuters optimizer/step=adam", mfg.LinearPolicy),
        ("model=commuters policy.diagonal=true", mfg.LinearPolicy),
        ("model=commuters compile=true", mfg.LinearPolicy),
        ("model=crowd_aversion policy.width=8", mfg.NeuralPolicy),
        ("model=crowd_aversion optimizer.max_paths=1024", mfg.NeuralPolicy),
    ],
)
def test_it_is_the_default_until_a_setting_needs_gradients(overrides, policy, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    job = build(compose(overrides.split(), [ROOT / "examples"]))
    assert type(job.policy) is policy
    tunes_itself = overrides.endswith("policy.width=8")
    assert (job.optimizer is None) == (tunes_itself or policy in (mfg.AutoPolicy, GridPolicy))


@pytest.mark.parametrize("override", ["optimizer.paths=64", "compile=true", "policy.width=8"])
def test_asking_for_it_with_such_a_setting_is_refused(tmp_path, override):
    output = command(tmp_path, *EXAMPLE, "policy=auto", override, code=2)
    assert override.split("=")[0].split(".")[0] in output
    assert "Traceback" not in output


def test_the_same_holds_from_python():
    short = {"settings": {"outer_iterations": 1}, "evaluate": mfg.Evaluation(exploitability=False)}
    assert type(solve(Walkers(N=2), optimizer=mfg.Optimizer(), **short).policy) is mfg.LinearPolicy
    with pytest.raises(mfg.SettingError, match="learned without one"):
        solve(Walkers(), policy=mfg.AutoPolicy(), optimizer=mfg.Optimizer())


def test_too_few_scenarios_need_gradients():
    class Swayed(Walkers):
        common_dim = 1

        def common_diffusion(self, t, x, crowd):
            return 0.2

    settings = {"outer_iterations": 1, "scenarios": 3, "particles": 64}
    short = {"settings": settings, "evaluate": mfg.Evaluation(exploitability=False)}
    assert type(solve(Swayed(N=2), **short).policy) is mfg.LinearPolicy
    with pytest.raises(mfg.SettingError, match=r"scenarios=3.*at least 8"):
        solve(Swayed(N=2), policy=mfg.AutoPolicy(), **short)


def test_a_run_saved_under_the_old_default_resumes_with_the_same_call(tmp_path):
    old = shutil.copytree(FIXTURES / "format1_default", tmp_path / "old")
    settings = {"outer_iterations": 3, "particles": 16}
    resumed = solve(Walkers(N=2), settings=settings, run_dir=old, resume=True)
    assert (type(resumed.policy), resumed.outer_iterations) == (mfg.LinearPolicy, 3)


@pytest.mark.slow
def test_a_sweep_begun_under_the_old_default_keeps_it(tmp_path):
    overrides = ["model=crowd_aversion", "model.N=2", "outer_iterations=1", "seed=0,1"]
    record = {
        "format": 1,
        "flags": {"--multirun": None},
        "overrides": overrides,
        "working_folder": str(tmp_path),
    }
    (tmp_path / "sweep").mkdir()
    (tmp_path / "sweep/sweep.json").write_text(json.dumps(record))
    command(tmp_path, "resume=sweep", "evaluate.exploitability=false")
    assert result(tmp_path / "sweep/1")["config"]["policy"]["_target_"] == "mfgtorch.NeuralPolicy"


def test_a_format_2_run_still_opens_and_resumes(tmp_path):
    old = shutil.copytree(FIXTURES / "format2", tmp_path / "old")
    trained = mfg.load(old)
    crowd = trained.mean_field[1]
    torch.testing.assert_close(trained.policy(1, crowd.particles, crowd).mean, crowd.actions)
    settings = {"outer_iterations": 8, "particles": 256}
    resumed = solve(Walkers(N=2), settings=settings, run_dir=old, resume=True)
    assert equilibrium(Walkers(N=2)).error_of(resumed) < 0.05


def test_under_common_noise_a_policy_reads_alive_if_the_game_does(tmp_path):
    class Defaults(Trip):
        state_bounds, boundary, common_dim = (0.0, math.inf), "absorb", 1

        def initial(self, z):
            return 0.5 * (0.3 * z).exp()

        def drift(self, t, x, u, crowd):
            return 0.0

        def common_diffusion(self, t, x, crowd):
            return 0.4

    class Wary(Defaults):
        def running_reward(self, t, x, u, crowd):
            return -(u - crowd.alive).square().sum(-1)

    short = {"settings": {"outer_iterations": 2}, "evaluate": mfg.Evaluation(exploitability=False)}
    assert not solve(Defaults(N=1), **short).policy.layout.reads_alive
    solve(Wary(N=3), run_dir=tmp_path, **short)
    found = mfg.load(tmp_path)
    crowd = found.mean_field[2]
    assert crowd.alive.std() > 0.05
    assert (found.policy(2, crowd.particles, crowd).mean - crowd.alive).abs().max() < 1e-3
