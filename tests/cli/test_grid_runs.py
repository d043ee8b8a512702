"""`solver=grid` and `evaluate.reference=grid` on the command line."""

import pytest
import torch
from commands import ROOT, SHORT, command, events, result

import mfgtorch as mfg
from mfgtorch import theory
from mfgtorch.config import compose
from mfgtorch.reporting.comparison import compare
from mfgtorch.runs.description import build


@pytest.mark.slow
def test_a_grid_run_loads_reports_and_resumes(tmp_path):
    command(tmp_path, "solver=grid", "hydra.run.dir=run")
    folder, first = tmp_path / "run", result(tmp_path / "run")
    assert (first["converged"], first["config"]["solver"]) == (True, "grid")
    assert "outer/exploitability" in events(folder)

    trained = mfg.load(folder)
    crowd = trained.mean_field[2]
    mean, _ = trained.policy(2, crowd.mean[0] - torch.tensor([[1.0], [100.0]]), crowd)
    assert mean[:, 0].tolist() == pytest.approx([0.688995, 68.8995], rel=0.02)
    compare(tmp_path, tmp_path)
    assert "-0.64867" in (tmp_path / "runs.csv").read_text()

    command(tmp_path, "resume=run")
    assert result(folder) == first
    assert "solver" in command(tmp_path, "resume=run", "solver=learner", code=2)


def test_a_saved_grid_policy_opens():
    trained = mfg.load(ROOT / "tests/fixtures/format2_grid")
    crowd = trained.mean_field[0]
    exact = theory.equilibrium(mfg.LinearQuadratic(N=2), mfg.ShannonEntropy()).policy
    mean, variance = trained.policy(0, crowd.mean[0] - 1, crowd)
    assert [float(mean), float(variance)] == pytest.approx(
        [exact.gain[0], exact.variance[0]], rel=1e-4
    )


@pytest.mark.slow
def test_a_finished_run_can_be_put_beside_the_grid(tmp_path):
    command(tmp_path, *SHORT, "hydra.run.dir=run")
    output = command(tmp_path, "resume=run", "evaluate.reference=grid")
    assert "against the grid equilibrium" in output
    assert "limited by the budget: raise outer_iterations" in output
    assert result(tmp_path / "run")["reference"]["discrete"]["error_estimate"] < 0.003
    assert (tmp_path / "run" / "reference.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("overrides", "key"),
    [
        ("solver=gird", "solver"),
        ("solver=grid policy=linear", "policy"),
        ("solver=grid optimizer=pathwise", "optimizer"),
        ("solver=grid experiment=paper_budget", "optimizer"),
        ("solver=grid mean_field=lagged", "mean_field"),
        ("solver=grid inner_steps=3", "inner_steps"),
        ("solver=grid evaluate.reference=grid", "evaluate.reference"),
        ("evaluate.reference=mesh", "evaluate.reference"),
        ("evaluate.reference=grid model=flocking", "evaluate.reference"),
        ("evaluate.time_step=2", "evaluate.time_step"),
    ],
)
def test_settings_that_cannot_apply_are_refused_by_name(overrides, key):
    with pytest.raises(mfg.SettingError) as refusal:
        build(compose(overrides.split()))
    assert refusal.value.key == key
