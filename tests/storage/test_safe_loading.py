"""Opening a run imports and calls nothing on a file's word. These files at most make a folder."""

import json
import shlex
import shutil
import signal
import subprocess
import sys

import pytest
import torch
import yaml
from commands import ROOT, SHORT, Running, command, result
from helpers import Trip, law_at, solve
from torch import nn

import mfgtorch as mfg
from mfgtorch.cli.plain_overrides import is_plain
from mfgtorch.cli.report import main as report
from mfgtorch.config import GROUPS, compose, options
from mfgtorch.runs.trust import Trust
from tests.storage.test_released import FOLDERS, label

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
    trained = mfg.load(network.run_dir)
    assert torch.equal(law_at(trained, 1, 0.3).mean, law_at(network, 1, 0.3).mean)
    assert isinstance(solve(Trip(N=2), start=trained, **BRIEF).policy, mfg.NetworkPolicy)


@pytest.mark.parametrize("folder", FOLDERS, ids=label)
def test_every_released_run_loads_safely(folder):
    assert torch.equal(
        mfg.load(folder, safe=False).policy.vector(), mfg.load(folder).policy.vector()
    )


def marker(folder):
    """Write a module that leaves a mark when it is imported, and return the mark's path."""
    (folder / "marker.py").write_text(f"import os\nos.mkdir({str(folder / 'ran')!r})\n")
    return folder / "ran"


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
    mark = marker(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    path = edited(network, tmp_path / "edited.ckpt", change)
    for opening in (mfg.load, lambda path: solve(Trip(N=2), start=path)):
        with pytest.raises(mfg.MfgError, match=r"names 'marker\..*safe=False"):
            opening(path)
    assert not mark.exists()
    with pytest.raises(mfg.MfgError):
        mfg.load(path, safe=False)
    assert mark.exists() and sys.modules.pop("marker")


def helper(x):
    return x


@pytest.mark.parametrize("key", ["_name_", "_target_", "_module_"])
@pytest.mark.parametrize(
    "name",
    [
        "mfgtorch.storage.files.os.getcwd",
        "torch.nn.init.torch.ones",
        "torch.nn.Linear.__init__",
        "torch.nn:Linear",
        "mfgtorch.load",
        "mfgtorch.storage.RunFolder",
        "subprocess.Popen",  # imported here, but of another kind
        "torch.fx.GraphModule",  # of the right kind, but only a library has imported it
        "test_safe_loading.helper",  # a function, so of no known kind
        ["torch.nn.Linear"],
    ],
    ids=str,
)
def test_a_name_does_not_pass_by_how_it_begins_or_by_being_imported(key, name):
    with pytest.raises(mfg.RunError, match="the run names"):
        Trust().check({"policy": {"body": ({key: name},)}})


class Squashed(nn.Linear):
    def __init__(self):
        super().__init__(2, 1)
        self.squash = torch.tanh

    def forward(self, x):
        return self.squash(super().forward(x))


def test_a_module_that_the_program_has_imported_loads(tmp_path):
    run = solve(Trip(N=2), policy=mfg.NetworkPolicy(Squashed()), run_dir=tmp_path, **BRIEF)
    assert torch.equal(law_at(mfg.load(tmp_path), 1, 0.3).mean, law_at(run, 1, 0.3).mean)


def test_a_saved_switch_does_not_vouch_for_a_saved_start(network, tmp_path, monkeypatch):
    mark = marker(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    start = edited(network, tmp_path / "e.ckpt", lambda node: node.update(_target_="marker.P"))
    text = (network.run_dir / "config.yaml").read_text()
    (tmp_path / "run").mkdir()
    planted = text.replace("start: null", f"start: {start}\nsafe_start: false")
    (tmp_path / "run/config.yaml").write_text(planted)
    with pytest.raises(mfg.SettingError, match=r"names 'marker\.P'"):
        solve(
            Trip(N=2),
            policy=mfg.NetworkPolicy(nn.Linear(2, 1)),
            run_dir=tmp_path / "run",
            resume=True,
            **BRIEF,
        )
    assert not mark.exists()


@pytest.mark.parametrize("name", ["checkpoints", "nash", "levels"])
def test_a_resumed_run_does_not_write_through_a_link(network, tmp_path, name):
    run = shutil.copytree(network.run_dir, tmp_path / "run")
    (run / name).mkdir(exist_ok=True)
    (run / name).symlink_to((run / name).rename(tmp_path / "elsewhere"))
    with pytest.raises(mfg.RunError, match=rf"{name} is a link.*safe=False"):
        solve(
            Trip(N=2), policy=mfg.NetworkPolicy(nn.Linear(2, 1)), run_dir=run, resume=True, **BRIEF
        )


@pytest.mark.parametrize("group", ["callbacks", "logger", "model", "policy", "optimizer"])
def test_every_shipped_choice_needs_no_switch(group):
    for name in options(group):
        Trust(program=False).check(compose([f"{group}={name}"]))
        assert is_plain(f"{group}={name}", own_configs=False)


PENDULUM = {"_target_": "gymnasium.make_vec", "id": "Pendulum-v1", "num_envs": 4}
CSV = {"_target_": "lightning.pytorch.loggers.CSVLogger", "name": "csv"}


def test_a_function_of_the_user_s_config_may_get_other_numbers_and_typed_texts():
    Trust(configs=(PENDULUM,)).check({"env": PENDULUM | {"num_envs": 9, "g": 9.81}})
    typed = Trust(configs=(PENDULUM,), typed={"env.id": "Acrobot-v1"})
    typed.check({"env": PENDULUM | {"id": "Acrobot-v1"}})


@pytest.mark.parametrize(
    "node",
    [
        PENDULUM | {"id": "marker:Env"},
        PENDULUM | {"id": b"marker:Env"},
        PENDULUM | {"vector_kwargs": {"context": "spawn"}},
        {"_target_": "gymnasium.make_vec", "_args_": ["marker:Env"]},
        {"_target_": "gymnasium.make_vec", "_args_": {"marker:Env": 1}},
        {"_target_": "gymnasium.make_vec", "_args_": {"_target_": "torch.nn.ModuleDict"}},
        {"_name_": "gymnasium.make_vec"},
        CSV | {"save_dir": "elsewhere"},
        CSV | {"name": "../elsewhere"},
        {"_target_": "lightning.pytorch.callbacks.OnExceptionCheckpoint"},
        {"_target_": "lightning.pytorch.loggers.WandbLogger"},
    ],
    ids=range(11),
)
def test_a_text_that_could_be_a_module_or_a_path_is_refused(node):
    with pytest.raises(mfg.RunError, match="safe=False"):
        Trust(configs=(PENDULUM,)).check({"part": node})


@pytest.mark.parametrize(
    "override",
    [
        "model._target_=marker.Game",
        "model._target_=mfgtorch.storage.files.os.getcwd",
        "+model.env={_target_:marker.Env}",
        "+model.table={_name_:marker.f}",
        "model.env.id=marker:Env",
        "model.env={id:other}",
        "model=../elsewhere/game",
        "+model@hydra.callbacks.more=lq",
        "seed=${oc.env:HOME}",
        r"model.name=$\{oc.env:HOME\}",
        "+logger.csv.save_dir=..",
        "logger.csv.name=${model.name}",
        "hydra.searchpath=[pkg://marker]",
        "hydra.sweep.subdir=elsewhere",
        "+hydra.job.env_set.PYTHONPATH=here",
        "hydra.launcher.setup=[echo]",
        "hydra.launcher.ray.init.include_dashboard=true",
        "+hydra.sweeper.params.safe_start=false",
        "hydra/launcher=ray_aws",
        "~hydra.callbacks.sweep",
    ],
)
def test_an_override_that_a_saved_sweep_may_not_give(override):
    assert not is_plain(override, own_configs=True)


@pytest.mark.parametrize(
    "override",
    [
        "lambda_ce=0,0.25,1e-3",
        "seed=range(0,4)",
        "optimizer.step.rate=tag(log,interval(0.3,1))",
        "optimizer/step=adam,sgd",
        "evaluate.players=[2,10]",
        "model.Q=${model.Q_bar}",
        "model.env.demand=3,4",
        "model._target_=mfgtorch.Cournot",
        "start=first,../second",
        "callbacks.early_stopping.monitor=outer/value",
        "hydra.launcher.partition=short",
        "hydra.sweeper.n_trials=6",
        "hydra.sweeper.direction=maximize",
        *(f"{group}=null" for group in GROUPS[-2:]),
    ],
)
def test_an_override_that_it_may(override):
    assert is_plain(override, own_configs=True)


GAME = """
import os
import mfgtorch as mfg

open(os.path.join(os.path.dirname(__file__), "imported"), "w").close()

class Mine(mfg.LinearQuadratic):
    pass
"""


@pytest.fixture
def mine(tmp_path):
    """A config folder with a game, whose module leaves a mark."""
    (tmp_path / "mine/model").mkdir(parents=True)
    (tmp_path / "mine/my_game.py").write_text(GAME)
    (tmp_path / "mine/model/own.yaml").write_text("_target_: my_game.Mine")
    return tmp_path / "mine"


@pytest.mark.slow
@pytest.mark.parametrize("checkpoint", [True, False])
def test_a_resumed_run_takes_its_game_from_the_command_or_under_the_switch(mine, checkpoint):
    here, line = mine.parent, (*SHORT, "evaluate.exploitability=false")
    command(here, "--config-dir", mine, "model=own", *line, "hydra.run.dir=run")
    (mine / "imported").unlink()
    if not checkpoint:
        shutil.rmtree(here / "run/checkpoints")
    for folder in (here, mine):  # neither the run's saved folders nor the working one vouch for it
        output = command(folder, f"resume={here}/run", code=2)
        assert "'my_game.Mine'" in output and "--config-dir" in output
        assert "safe_start=false" in output
    assert not (mine / "imported").exists()
    command(here, "resume=run", "--config-dir", mine)
    command(here, "resume=run", "safe_start=false")
    assert "safe_start" not in result(here / "run")["config"]
    command(here, "resume=run", code=2)


@pytest.mark.slow
def test_saved_folders_and_labels_lead_nowhere(mine):
    here = mine.parent
    command(here, *SHORT, "hydra.run.dir=run")
    header, _, text = (here / "run/config.yaml").read_text().partition("\n")
    config = yaml.safe_load(text)
    config["origin"] |= {"python_path": [str(mine), "."], "siblings": ["model=own"]}
    config["origin"]["label"] = "../outside"
    shutil.rmtree(here / "run")
    (here / "run").mkdir()
    (here / "run/config.yaml").write_text(f"{header}\n{yaml.safe_dump(config)}")
    (mine / "logger").mkdir()
    (mine / "logger/csv.yaml").write_text("csv: {_target_: my_game.Mine}")
    (mine / "logger/other.yaml").write_text("csv: {_target_: my_game.Mine}")
    assert "no such choice" in command(here, "resume=run", "logger=other", code=2)
    command(here, "resume=run", "logger=csv")
    assert not (mine / "imported").exists() and not (here / "outside").exists()


@pytest.mark.slow
def test_the_command_line_starts_safely(network, tmp_path):
    command(tmp_path, *SHORT, "hydra.run.dir=first")
    command(tmp_path, *SHORT, "start=first", "safe_start=true", "hydra.run.dir=second")
    mark = marker(tmp_path)
    path = edited(network, tmp_path / "e.ckpt", lambda node: node.update(_target_="marker.P"))
    assert "names 'marker.P'" in command(tmp_path, f"start={path}", code=2)
    assert "names 'marker.P'" in command(tmp_path, "-m", f"start={path}", code=1)
    assert not mark.exists()
    command(tmp_path, f"start={path}", "safe_start=false", code=2)
    assert mark.exists()
    assert "give true or false" in command(tmp_path, "resume=first", "safe_start=0", code=2)


@pytest.mark.slow
def test_a_saved_sweep_is_no_command(mine):
    here = mine.parent
    command(here, "-m", *SHORT, "hydra.sweep.dir=sweep")
    path = here / "sweep/sweep.json"
    record = json.loads(path.read_text()) | {"working_folder": str(mine)}
    planted = "++hydra.callbacks.more._target_=my_game.Mine"
    for change, words in [
        ({"overrides": [*SHORT, planted, "safe_start=false"]}, planted),
        ({"flags": {"--config-dir": str(mine)}}, f"--config-dir={mine}"),
        ({"flags": {"--experimental-rerun": "config.pickle"}}, "--experimental-rerun"),
    ]:
        path.write_text(json.dumps(record | change))
        output = command(mine, f"resume={path.parent}", code=2)
        assert words in output and "safe_start=false" in output
    path.write_text(json.dumps(record))
    (here / "sweep/1").symlink_to(mine)
    assert "is a link" in command(here, "resume=sweep", code=2)
    (here / "sweep/1").unlink()
    config = here / "sweep/0/config.yaml"
    config.write_text(config.read_text().replace("mfgtorch.LinearQuadratic", "my_game.Mine"))
    assert "1 of 1" in command(mine, f"resume={path.parent}")
    assert not (mine / "imported").exists()


@pytest.mark.slow
def test_a_continued_sweep_reads_no_earlier_pickle(tmp_path):
    line = [sys.executable, ROOT / "train.py"]
    first = ["-m", *SHORT, "launcher=submitit_local", "hydra.sweep.dir=sweep"]
    for arguments in (first, ["resume=sweep"]):
        subprocess.run([*line, *arguments], cwd=tmp_path, check=True, capture_output=True)
    assert len(list(tmp_path.glob("sweep/.submitit/*/*_result.pkl"))) == 1
    assert len(list(tmp_path.glob("sweep/.submitit/attempt_*/*/*_result.pkl"))) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "switch"),
    [
        ("--config-dir . model=own hydra.run.dir=out/0", False),
        ("model._target_=my_game.Mine hydra.run.dir=out/0", True),
        ("logger=csv +logger.csv.save_dir=logs hydra.run.dir=out/0", True),
        ("-m --config-dir . model=own hydra.sweep.dir=out", False),
        ("-m model._target_=my_game.Mine hydra.sweep.subdir=0 hydra.sweep.dir=out", False),
    ],
)
def test_the_printed_command_resumes_as_it_is(mine, arguments, switch):
    line = (*SHORT, "outer_iterations=60", "evaluate.exploitability=false", *arguments.split())
    running = Running(mine, *line).until((mine / "out/0/checkpoints/last.ckpt").exists)
    printed = shlex.split(running.signal(signal.SIGTERM).wait().output.splitlines()[-1])
    words = printed[[word.startswith("resume=") for word in printed].index(True) :]
    assert ("safe_start=false" in words) == switch
    command(mine, *words)
    assert result(mine / "out/0")["status"] == "finished"


def test_the_report_imports_nothing_that_a_run_names(network, tmp_path, monkeypatch):
    (tmp_path / "marker.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("config.yaml", "result.json"):
        text = (network.run_dir / name).read_text().replace("mfgtorch.Network", "marker.")
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(sys, "argv", ["mfgtorch-report", str(tmp_path)])
    report()
    assert "finished" in (tmp_path / "runs.csv").read_text()
