"""The command line, as its users type it."""

import codecs
import io
import subprocess
import sys

import pytest
import yaml
from commands import ROOT, SHORT, command, events, result
from helpers import solve
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import mfgtorch as mfg


def test_the_headline_command(tmp_path):
    arguments = [sys.executable, ROOT / "train.py", "entropy=ee", "lambda_ce=0.5"]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, check=True)
    (folder,) = tmp_path.glob("outputs/*/*")
    assert str(folder) in done.stdout
    assert len(done.stdout.splitlines()) <= 15
    assert len(done.stderr.splitlines()) == 1  # the progress bar

    run = result(folder)
    assert run == solve(entropy=mfg.EnhancedEntropy()).to_json() | {"config": run["config"]}
    assert (run["format"], run["status"], run["converged"]) == (1, "finished", True)
    assert run["reference"]["discrete"]["gain"] == pytest.approx(1.011710, abs=1e-6)
    assert run["reference"]["continuous"]["gain"] == 1.125
    assert [len(run["policy"]["variance"]), *map(len, run["mean_field"].values())] == [5, 6, 6]
    assert yaml.safe_load((folder / "config.yaml").read_text())["lambda_ce"] == 0.5
    assert Image.open(folder / "summary.png").size == (1320, 700)


def test_tensorboard_holds_every_promised_series(tmp_path):
    command(tmp_path, *SHORT, "inner_steps=3", "hydra.run.dir=run")
    written = events(tmp_path / "run")
    for tag in ("gain", "variance/0", "variance/4", "inner/relative_error"):
        assert [step for step, _ in written[tag]] == list(range(1, 13))
    for tag in ("mean_flow/5", "outer/value", "outer/exploitability", "outer/relative_error"):
        assert [step for step, _ in written[tag]] == [1, 2, 3, 4]
    assert written["outer/value"][-1][1] == pytest.approx(
        result(tmp_path / "run")["metrics"]["value"]
    )

    reader = EventAccumulator(str(tmp_path / "run"), {"images": 0}).Reload()
    pictures = [image.encoded_image_string for image in reader.Images("schedule")]
    assert len(set(pictures)) == 4
    assert Image.open(io.BytesIO(pictures[0])).size == (440, 300)
    content = reader.PluginTagToContent("hparams")
    experiment = metadata.parse_experiment_plugin_data(content[metadata.EXPERIMENT_TAG])
    session = metadata.parse_session_start_info_plugin_data(
        content[metadata.SESSION_START_INFO_TAG]
    )
    assert "outer/exploitability" in {info.name.tag for info in experiment.metric_infos}
    assert session.hparams["lambda_se"].number_value == 1


def test_help_does_not_import_torch():
    arguments = [sys.executable, "-X", "importtime", ROOT / "train.py", "--help"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert "crowd_aversion" in done.stdout
    assert "hydra" in done.stderr
    assert " torch" not in done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("model.D=0", "model.D=0"),
        ("lambda_see=1", "did you mean lambda_se?"),
        ("model.Qbar=1", "did you mean model.Q_bar?"),
        ("Q_bar=1", "did you mean model.Q_bar?"),
        ("modle=lq", "did you mean model?"),
        ("entropy=EE", "did you mean ee?"),
        ("experiment=paper", "experiment=paper: no such choice"),
        ("lambda_se=0,5", "add -m"),
        ("seed", "key=value"),
        ("launcher=joblib", "add -m"),
        ("objective=speed", "objective=speed"),
        ("resume=nowhere", "no run is there"),
        ("--config-dir nowhere", "does not exist"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_run(tmp_path, arguments, message):
    output = command(tmp_path, *arguments.split(), code=2)
    assert message in output
    assert len(output.splitlines()) == 1
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_divergence_is_reported(tmp_path):
    assert "diverged" in command(tmp_path, "experiment=paper_literal", "hydra.run.dir=run", code=1)
    run = result(tmp_path / "run")
    assert (run["status"], run["converged"], run["metrics"]["value"]) == (
        "diverged",
        False,
        None,
    )


@pytest.mark.slow
def test_a_used_folder_is_not_overwritten(tmp_path):
    command(tmp_path, *SHORT, "hydra.run.dir=run")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    assert "already holds a run" in command(tmp_path, "seed=1", "hydra.run.dir=run", code=2)
    assert {path: path.read_bytes() for path in before} == before


PRESET = """\
# @package _global_
# café
defaults:
  - override /entropy: ee
lambda_ce: 0.25
seed: 1e1
"""


def with_preset(folder, data, code=0):
    (folder / "mine/experiment").mkdir(parents=True)
    (folder / "mine/experiment/preset.yaml").write_bytes(data)
    return command(
        folder, "--config-dir", "mine", "experiment=preset", *SHORT, "hydra.run.dir=run", code=code
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "data",
    [
        PRESET.encode(),
        codecs.BOM_UTF8 + PRESET.encode(),
        PRESET.replace("\n", "\r\n").encode("utf-16"),
        PRESET.replace("\n", "\r\n").encode(),
        f"---\n# my preset\n{PRESET}".encode(),
    ],
    ids=["plain", "bom", "utf16", "crlf", "comment first"],
)
def test_a_user_s_file_is_read_however_it_was_saved(tmp_path, data):
    with_preset(tmp_path, data)
    config = result(tmp_path / "run")["config"]
    assert (config["entropy"], config["lambda_ce"], config["seed"]) == ("ee", 0.25, 10)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (PRESET.encode("cp1252"), "line 2: not UTF-8"),
        (PRESET.encode("utf-16-le"), "UTF-"),
        (PRESET.replace("1e1", "010").encode(), "line 6: YAML would not read 010"),
        (PRESET.replace("0.25", "0,25").encode(), "lambda_ce=0,25"),
        (PRESET.replace("seed", "sead").encode(), "did you mean seed?"),
        (b"seed: 3\n", "# @package _global_"),
        (PRESET.partition("\n")[2].encode(), "# @package _global_"),
        (b"# @package _global_\nentropy: ee\n", "override /entropy"),
        (b"# @package _global_\nseed: 1\nseed: 2\n", "duplicate key seed"),
        (b"# @package _global_\nmodel:\n\tN: 3\n", "line 3"),
    ],
    ids=range(10),
)
def test_an_ambiguous_file_is_refused_with_its_cause(tmp_path, data, message):
    assert message in with_preset(tmp_path, data, code=2)
