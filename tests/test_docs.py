"""The code in the README and the docs runs, and their links lead somewhere."""

import re
import shlex
import sys
import types

import pytest
from commands import ROOT, SHORT, command, result

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, tmp_path, monkeypatch):
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), vars(module))
    assert "mfg" in vars(module)


def test_the_tutorial_shows_the_example_files():
    assert (ROOT / "examples/commuters.py").read_text().endswith(blocks(TUTORIAL, "python")[0])
    assert (ROOT / "examples/model/commuters.yaml").read_text() == blocks(TUTORIAL, "yaml")[0]


def test_the_how_to_shows_the_example_files():
    page = ROOT / "docs/simulators.md"
    assert (ROOT / "examples/firms.py").read_text().endswith(blocks(page, "python")[0])
    assert (ROOT / "examples/model/firms.yaml").read_text() == blocks(page, "yaml")[0]


def test_the_tutorial_s_commands_run_and_resume_from_anywhere(tmp_path):
    single, sweep = (shlex.split(line)[2:] for line in blocks(TUTORIAL, "bash")[0].splitlines())
    short = (*SHORT, "evaluate.exploitability=false")
    command(ROOT, *single, *short, f"hydra.run.dir={tmp_path}/run")
    command(tmp_path, "resume=run", "outer_iterations=5")
    assert result(tmp_path / "run")["outer_iterations"] == 5
    assert "4 of 4" in command(ROOT, *sweep, *short, f"hydra.sweep.dir={tmp_path}/sweep")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings}


def test_the_network_s_yaml_trains(tmp_path):
    (tmp_path / "policy").mkdir()
    (tmp_path / "policy/mine.yaml").write_text(blocks(ROOT / "docs/extending.md", "yaml")[0])
    line = (*SHORT, "optimizer.step.rate=0.3", "hydra.run.dir=run")
    command(tmp_path, "--config-dir", ".", "policy=mine", *line)
    command(tmp_path, "resume=run", "outer_iterations=5")
    optimizer = result(tmp_path / "run")["config"]["optimizer"]
    assert optimizer["estimator"]["_target_"] == "mfgtorch.PathwiseEstimator"
    assert (optimizer["paths"], optimizer["step"]["rate"]) == (32, 0.3)
