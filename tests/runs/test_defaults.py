"""What `solve` takes when it is given nothing, and what it says unasked."""

import shutil
import warnings
from dataclasses import dataclass

import pytest
from commands import ROOT
from helpers import Trip, by_default, on_grid, solve

import mfgtorch as mfg
from mfgtorch.config import compose, options
from mfgtorch.reporting.terminal import show
from mfgtorch.runs.description import build
from mfgtorch.solvers.grid.meshes import refinement

ONE = {"settings": {"outer_iterations": 1, "particles": 64}, "evaluate": mfg.Evaluation(False)}


@pytest.mark.parametrize("model", options("model"))
def test_a_game_of_the_gallery_has_the_entropy_of_its_preset(model):
    job = build(compose([f"model={model}"]))
    assert job.problem.default_entropy() == job.entropy


@dataclass
class Duopoly(mfg.Cournot):
    N: int = 2


@pytest.mark.parametrize("route", [on_grid, solve])
def test_a_subclass_takes_that_entropy_unless_it_is_given_one(route):
    assert route(Duopoly(), **ONE).config["lambda_se"] == 0.01
    assert route(Duopoly(), mfg.ShannonEntropy(0.3), **ONE).config["lambda_se"] == 0.3


def test_populations_whose_presets_differ_have_none():
    mixed = mfg.Populations(firms=mfg.Cournot(T=1.0, N=5), walkers=Trip())
    assert mixed.default_entropy() == mfg.ShannonEntropy(1.0)


def test_a_run_that_began_under_another_default_resumes_with_its_own(tmp_path):
    old = ROOT / "tests/fixtures/b0c61ca/fitted_value_planner"
    folder = shutil.copytree(old, tmp_path / "old")
    settings = {"outer_iterations": 2, "particles": 32}
    arguments = {"goal": "planner", "evaluate": mfg.Evaluation(False, anarchy=False)}
    run = by_default(mfg.Anarchy(N=2), settings=settings, run_dir=folder, resume=True, **arguments)
    assert run.config["lambda_se"] == 1.0


@pytest.mark.parametrize(
    ("entropy", "words"),
    [
        (mfg.NoEntropy(), "no entropy"),
        (mfg.ShannonEntropy(0.25), "Shannon entropy, lambda_se=0.25"),
        (mfg.EnhancedEntropy(2, 0.5), "enhanced entropy, lambda_se=2, lambda_ce=0.5"),
    ],
)
def test_the_verdict_names_the_entropy(entropy, words, capsys):
    run = on_grid(Trip(N=1), entropy, **ONE)
    show(run)
    assert words in capsys.readouterr().out.splitlines()[-2]
    assert words in str(run).splitlines()[0]
    assert words in run._repr_html_()


@pytest.mark.parametrize("route", [mfg.solve, mfg.solve_on_grid])
def test_a_run_that_has_not_converged_warns_once_at_the_caller_s_line(route):
    short = mfg.Settings(outer_iterations=1, progress=False)
    inner = mfg.Evaluation(False, time_step=True, anarchy=True)
    with pytest.warns(mfg.ConvergenceWarning, match="budget: raise outer_iterations") as caught:
        route(Trip(N=1), settings=short, evaluate=inner)
    assert [each.filename for each in caught] == [__file__]


def test_a_run_that_has_converged_says_nothing():
    with warnings.catch_warnings(action="error", category=mfg.ConvergenceWarning):
        assert by_default(Trip(N=1)).converged


@pytest.mark.parametrize("game", [Trip(N=1), mfg.Epidemic(N=2, T=2.0)], ids=["mesh", "finite"])
def test_outer_iterations_is_the_length_of_a_run_on_the_grid_too(game):
    needed = on_grid(game).outer_iterations
    longer = {"outer_iterations": needed + 2}
    run = on_grid(game, settings=longer)
    assert (run.outer_iterations, run.stopped_by) == (needed + 2, "outer_iterations")
    assert run.converged
    assert on_grid(game, settings=longer | {"tolerance": 0.05}).stopped_by == "tolerance"


def test_a_grid_that_is_out_of_room_does_not_shorten_the_run(monkeypatch):
    monkeypatch.setattr(refinement, "_has_room", lambda *_, **__: False)
    strict = {"tolerance": 1e-12}
    ended = on_grid(Trip(N=1), settings=strict)
    assert ended.stopped_by == "capacity"
    length = ended.outer_iterations + 2
    run = on_grid(Trip(N=1), settings=strict | {"outer_iterations": length})
    assert run.outer_iterations == length
