"""A real kernel: progress, display, and a cell that is run twice."""

import json

import nbformat
import pytest
from commands import ROOT
from nbclient import NotebookClient

import mfgtorch as mfg

CELL = "mfg.solve(mfg.Cournot(N=2), mfg.ShannonEntropy({}), run_dir='run')"


@pytest.mark.slow
def test_a_cell_shows_its_progress_and_result_and_loses_no_run_when_it_is_run_again(tmp_path):
    (tmp_path / "run").mkdir()
    (tmp_path / "run/notes.txt").write_text("mine")
    cells = ["import mfgtorch as mfg", *map(CELL.format, (0.1, 0.2, 0.3)), "_.plot()"]
    book = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    NotebookClient(book, kernel_name="python3").execute(cwd=tmp_path)
    progress, shown = book.cells[1].outputs
    assert "<progress value=" in progress.data["text/html"] and "iteration" in str(progress.data)
    assert ">converged<" in shown.data["text/html"]
    assert "earlier_1" in book.cells[2].outputs[0].text
    assert "image/png" in book.cells[4].outputs[0].data
    folders = [tmp_path / "run" / name for name in ("earlier_1", "earlier_2", "")]
    assert [mfg.load(folder).config["lambda_se"] for folder in folders] == [0.1, 0.2, 0.3]
    assert len({len(list(folder.glob("events*"))) for folder in folders}) == 1
    assert (tmp_path / "run/notes.txt").exists()


def test_the_notebooks_are_kept_without_outputs_and_are_in_the_menu():
    paths = sorted((ROOT / "docs/notebooks").glob("*.ipynb"))
    assert len(paths) == 5
    for path in paths:
        assert not any(cell.get("outputs") for cell in json.loads(path.read_text())["cells"])
        assert f"notebooks/{path.stem}" in (ROOT / "docs/index.md").read_text()
