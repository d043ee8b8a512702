"""The code in the README and the docs runs, and their links lead somewhere."""

import re
import runpy
import shlex
import sys
import types
from collections import Counter

import pytest
from commands import ROOT, SHORT, command, result

import mfgtorch as mfg
from mfgtorch.equilibrium import Feature
from mfgtorch.runs.choice import LEARNERS
from mfgtorch.solvers.grid.solver import GridSolver

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_tutorial_s_commands_run_and_resume_from_anywhere(tmp_path):
    single, sweep = (shlex.split(line)[2:] for line in blocks(TUTORIAL, "bash")[0].splitlines())
    short = (*SHORT, "evaluate.exploitability=false")
    command(ROOT, *single, *short, f"hydra.run.dir={tmp_path}/run")
    command(tmp_path, "resume=run", "--config-dir", ROOT / "examples", "outer_iterations=5")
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


@pytest.mark.slow
def test_the_network_s_yaml_trains(tmp_path):
    (tmp_path / "policy").mkdir()
    (tmp_path / "policy/mine.yaml").write_text(blocks(ROOT / "docs/extending.md", "yaml")[0])
    line = (*SHORT, "optimizer.step.rate=0.3", "hydra.run.dir=run")
    command(tmp_path, "--config-dir", ".", "policy=mine", *line)
    command(tmp_path, "resume=run", "outer_iterations=5")
    optimizer = result(tmp_path / "run")["config"]["optimizer"]
    assert optimizer["estimator"]["_target_"] == "mfgtorch.PathwiseEstimator"
    assert (optimizer["paths"], optimizer["step"]["rate"]) == (32, 0.3)


def test_the_api_reference_is_that_of_today_s_docstrings():
    written = (ROOT / "docs/api.md").read_text()
    assert written == runpy.run_path(ROOT / "docs/build_api.py")["page"](), "run `make docs`"
    headings = set(re.findall(r"^### (\w+)", written, re.MULTILINE))
    assert headings == {*mfg.__all__, *mfg.theory.__all__} - {"theory"}


def test_the_table_of_features_is_what_the_solvers_support():
    text = (ROOT / "docs/method.md").read_text().partition("| Feature |")[2].partition("\n\n")[0]
    header, _, *rows = [[c.strip(" `") for c in r.split("|")[-6:-1]] for r in text.splitlines()]
    solvers = {each.state_name or each.name: each for each in (GridSolver, *LEARNERS)}
    columns = [solvers[name.removeprefix("its ").removesuffix(" route")] for name in header]
    assert rows == [["yes" * (f in solver.supports) for solver in columns] for f in Feature]


def test_every_citation_in_the_source_is_in_the_bibliography():
    entries = " ".join((ROOT / "docs/bibliography.md").read_text().split()).split(" - ")
    source = " ".join(path.read_text() for path in (ROOT / "mfgtorch").rglob("*.py"))
    cited = re.findall(r"([A-Z][\w-]+)(?: et al\.|'s)?,? \(?((?:19|20)\d\d)[);]", source)
    assert len(cited) >= 10
    for author, year in cited:
        assert any(author in entry and year in entry for entry in entries), (author, year)


def test_no_two_public_classes_share_a_name():
    source = "".join(path.read_text() for path in (ROOT / "mfgtorch").rglob("*.py"))
    names = Counter(re.findall(r"^class ([A-Z]\w*)", source, re.MULTILINE))
    assert [name for name, count in names.items() if count > 1] == []
