"""A safe load builds only what is on its list. The files here would at most make a folder."""

import sys

import pytest
import torch
from commands import SHORT, command, result
from helpers import Trip, law_at, solve
from test_released import FOLDERS, label
from torch import nn

import mfgtorch as mfg
from mfgtorch.cli.report import main as report

BRIEF = {"settings": {"outer_iterations": 1, "particles": 128}, "evaluate": mfg.Evaluation(False)}


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    folder = tmp_path_factory.mktemp("network")
    body = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.LayerNorm(4), nn.Linear(4, 1))
    return solve(Trip(N=2), policy=mfg.NetworkPolicy(body), run_dir=folder, **BRIEF)


def edited(run, path, change):
    content = torch.load(run.run_dir / "checkpoints/last.ckpt", weights_only=True)
    change(content["config"]["policy"])
    torch.save(content, path)
    return path


def test_a_network_of_torch_s_own_modules_loads_safely_and_serves_as_a_start(network):
    trained = mfg.load(network.run_dir, safe=True)
    assert torch.equal(law_at(trained, 1, 0.3).mean, law_at(network, 1, 0.3).mean)
    assert isinstance(solve(Trip(N=2), start=trained, **BRIEF).policy, mfg.NetworkPolicy)


@pytest.mark.parametrize("folder", FOLDERS, ids=label)
def test_every_released_run_loads_safely(folder):
    assert torch.equal(
        mfg.load(folder, safe=True).policy.vector(), mfg.load(folder).policy.vector()
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda node: node.update(_target_="marker.Policy"),
        lambda node: node.update(body={"_target_": "marker.Body"}),
        lambda node: node["body"].update(_module_="marker.Body"),
        lambda node: node["body"].update(extra={"_name_": "marker.Body"}),
        lambda node: node.update(knots=[{"deep": {"_target_": "marker.Body", "_partial_": True}}]),
    ],
)
def test_a_foreign_name_is_refused_before_it_is_imported(network, tmp_path, monkeypatch, change):
    (tmp_path / "marker.py").write_text(f"import os\nos.mkdir({str(tmp_path / 'ran')!r})\n")
    monkeypatch.syspath_prepend(tmp_path)
    path = edited(network, tmp_path / "edited.ckpt", change)
    with pytest.raises(mfg.RunError, match=r"names 'marker\."):
        mfg.load(path, safe=True)
    assert not (tmp_path / "ran").exists()
    with pytest.raises(mfg.MfgError):
        mfg.load(path)
    assert (tmp_path / "ran").exists() and sys.modules.pop("marker")


@pytest.mark.parametrize(
    "name",
    ["mfgtorch.storage.files.os.getcwd", "torch.nn.init.torch.ones", "mfgtorch.load"],
)
def test_a_name_does_not_pass_by_how_it_begins(network, tmp_path, name):
    path = edited(network, tmp_path / "e.ckpt", lambda n: n["body"].update(f={"_name_": name}))
    with pytest.raises(mfg.RunError, match=name):
        mfg.load(path, safe=True)


@pytest.mark.slow
def test_the_command_line_starts_safely(network, tmp_path):
    command(tmp_path, *SHORT, "hydra.run.dir=first")
    command(tmp_path, *SHORT, "start=first", "safe_start=true", "hydra.run.dir=second")
    assert result(tmp_path / "second")["config"]["safe_start"] is True
    path = edited(network, tmp_path / "e.ckpt", lambda node: node.update(_target_="json.dumps"))
    assert "names 'json.dumps'" in command(tmp_path, f"start={path}", "safe_start=true", code=2)
    assert "safe_start=true: " in command(tmp_path, "safe_start=true", code=2)


def test_the_report_imports_nothing_that_a_run_names(network, tmp_path, monkeypatch):
    (tmp_path / "marker.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("config.yaml", "result.json"):
        text = (network.run_dir / name).read_text().replace("mfgtorch.Network", "marker.")
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(sys, "argv", ["mfgtorch-report", str(tmp_path)])
    report()
    assert "finished" in (tmp_path / "runs.csv").read_text()
