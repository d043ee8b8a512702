"""Bad input from Python and from users' files gets a short message in the user's own spelling."""

import csv
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from commands import ROOT, command
from helpers import Trip, solve, trip
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import mfgtorch as mfg
from experiments.black_box import PaperSimulator
from mfgtorch.cli.command import for_shell, resume_command
from mfgtorch.spelling import in_python
from mfgtorch.storage import write_csv


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"policy": mfg.LinearPolicy}, r"give an instance, LinearPolicy\("),
        ({"policy": nn.Linear(2, 1)}, r"mfg\.NetworkPolicy\("),
        ({"policy": "auto"}, r"mfg\.AutoPolicy\(\)"),
        ({"policy": mfg.Policy()}, "lacks shapes"),
        ({"game": Trip}, r"give an instance, Trip\("),
        ({"entropy": 0.5}, r"mfg\.ShannonEntropy"),
        ({"entropy": mfg.NoEntropy}, "that is the class"),
        ({"optimizer": mfg.AdamStep()}, r"mfg\.Optimizer"),
        ({"mean_field": mfg.Damped}, "that is the class"),
        ({"settings": {"tolerance": 0.1}}, r"mfg\.Settings"),
        ({"run_dir": 3}, "path of a folder"),
        ({"policy": mfg.NeuralPolicy(), "optimizer": mfg.Optimizer()}, r"Optimizer\.pathwise\(\)"),
        (
            {"optimizer": mfg.Optimizer.pathwise(), "entropy": mfg.NoEntropy()},
            r"step=mfg\.AdamStep\(\)",
        ),
        ({"game": PaperSimulator(), "optimizer": mfg.Optimizer()}, r"Optimizer\.black_box\(\)"),
    ],
)
def test_a_wrong_argument_is_explained_in_python(options, message):
    with pytest.raises(mfg.SettingError, match=message) as caught:
        mfg.solve(**{"game": Trip()} | options)
    assert not re.search(r"optimizer/|=(auto|linear|pathwise|true|null)\b", str(caught.value))


def test_no_message_keeps_a_choice_of_the_command_line():
    """Only configs reach `description`, and a `Limit` is data that both interfaces share."""
    choice = re.compile(
        r"\b(?:policy|optimizer(?:/step)?|solver|entropy|mean_field)=[a-z_]+\b(?!\.)"
    )
    exempt = re.compile(r"(Limit|spelled)\(")
    for path in (ROOT / "mfgtorch").rglob("*.py"):
        if path.parent.name != "cli" and path.stem not in ("description", "spelling"):
            lines = [line for line in path.read_text().splitlines() if not exempt.search(line)]
            texts = re.findall(r'(?<!")"([^"\n`]+)"(?!")', "\n".join(lines))
            assert not [text for text in texts if " " in text and choice.search(in_python(text))]


def test_the_same_fault_keeps_its_spelling_on_the_command_line(tmp_path):
    output = command(tmp_path, "policy=neural", "optimizer=zeroth_order", code=2)
    assert "optimizer=pathwise or optimizer/step=natural" in output


@pytest.mark.parametrize(
    "name", ["state_dim", "action_dim", "initial_dim", "common_dim", "quadrature_nodes"]
)
def test_a_huge_size_of_a_users_game_is_named(name):
    with pytest.raises(mfg.SettingError, match=rf"^model\.{name}=1000000000: "):
        solve(type("Huge", (Trip,), {name: 10**9})())


def test_sizes_that_are_too_large_only_together_name_the_largest():
    game = replace(mfg.Flocking(), d=50)
    with pytest.raises(mfg.SettingError, match=r"^evaluate\.players=10000: .*GB"):
        solve(replace(game, N=200), evaluate=mfg.Evaluation(players=[10_000]))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("mine.py", "import torch\nx = (", "SyntaxError"),
        ("mine.py", "undefined", r"NameError.*mine\.py, line 1"),
        (
            "mine.py",
            "import mfgtorch as mfg\nclass Game(mfg.LinearQuadratic):\n def __init__(self): 1 / 0",
            r"ZeroDivisionError.*mine\.py, line 3",
        ),
        ("model/mine.yaml", "_target_: mfgtorch.Flocking\nd: {_target_: torch.Nope}", r"model\.d"),
        ("model/mine.yml", "_target_: mfgtorch.Flocking", r"rename .*mine\.yml to mine\.yaml"),
    ],
)
def test_a_fault_in_a_users_file_is_one_line(tmp_path, name, text, message):
    (tmp_path / "model").mkdir()
    if not name.endswith(".yml"):
        (tmp_path / "model/mine.yaml").write_text("_target_: mine.Game")
    (tmp_path / name).write_text(text)
    output = command(tmp_path, "--config-dir", ".", "model=mine", code=2)
    assert re.search(message, output) and len(output.splitlines()) == 1


@given(st.text('a \\"é', min_size=1, max_size=8))
def test_windows_gets_its_own_quoting(word):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        assert for_shell(f"{word} x") == subprocess.list2cmdline([f"{word} x"])
        assert for_shell(f"x {word}") == subprocess.list2cmdline([f"x {word}"])
        assert resume_command(Path(r"C:\runs\a")).endswith(r" resume=C:\runs\a")
        assert resume_command(Path(r"C:\R&D,1")).endswith(r' "resume=C:\R&D,1"')


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mfg.Evaluation(time_step=1), "time_step=1: give True or False"),
        (
            lambda: mfg.load("runs/model.N=5,entropy=ee/x=true/a"),
            "runs/model.N=5,entropy=ee/x=true/a",
        ),
        (lambda: mfg.Settings(device="cpu:x"), 'device=cpu:x: .* use device="cpu"$'),
        (lambda: mfg.Settings(actions="policy=auto"), "actions=policy=auto: "),
        (lambda: mfg.solve(Trip(), policy=mfg.AutoPolicy(), solver="grid"), 'use solver="learner"'),
        (lambda: solve(trip(drift=lambda *_: int("a verbose=true b"))), "'a verbose=true b'"),
    ],
)
def test_only_our_own_words_are_put_in_python_s_spelling(call, message):
    with pytest.raises(mfg.MfgError, match=message):
        call()


@given(
    st.text(
        st.characters(exclude_categories=["Cs", "Cc"]) | st.sampled_from("=+-@\r\t"), min_size=1
    )
)
def test_a_spreadsheet_gets_no_formula_and_every_number(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "cells.csv"
    write_csv(path, [{text: text, "number": -1.5, "label": "-2e3"}])
    with path.open(newline="", encoding="utf-8") as file:
        header, row = csv.reader(file)
    assert row[1:] == ["-1.5", "-2e3"] and header[0] == row[0]
    if row[0].lstrip().startswith(("=", "+", "-", "@")):
        assert float(row[0]) == float(text)
    assert row[0].endswith(text.replace("\r", "\n"))
