"""An algorithm gets the whole shell, and the baselines are the textbook's."""

import math
import random
from dataclasses import dataclass

import numpy as np
import pandas
import pytest
import torch
from commands import command
from helpers import Trip, by_default, law_at
from rooms import Rooms, Textbook, table_of
from scipy.special import softmax
from torch import nn

import mfgtorch as mfg
from mfgtorch.config import compose
from mfgtorch.reporting.comparison import compare
from mfgtorch.runs.description import build
from mfgtorch.runs.sweep_migrations import migrated

pytestmark = pytest.mark.filterwarnings("ignore::mfgtorch.ConvergenceWarning")
EACH = mfg.Evaluation(every=1)


class Endless(Rooms):
    terminal_reward = None
    dt = 0.5


def run(iterations, game=None, entropy=None, **options):
    settings = {"outer_iterations": iterations}
    entropy = entropy or mfg.NoEntropy()
    return by_default(game or Rooms(), entropy, settings=settings, evaluate=EACH, **options)


def test_mirror_descent_is_the_textbook_s():
    textbook, scores, right = Textbook(), 0.0, []
    policy = textbook.uniform
    for _ in range(12):
        scores = scores + 2 * textbook.backward(textbook.masses(policy), policy)[0]
        right.append(textbook.exploitability(policy := softmax(scores, -1)))
    result = run(12, algorithm=mfg.MirrorDescent(2.0))
    assert list(result.history["exploitability"]) == pytest.approx(right)
    assert table_of(result) == pytest.approx(policy)
    assert result.metrics.exploitability == pytest.approx(right[-1])


@pytest.mark.parametrize(
    ("rule", "share"), [(mfg.FictitiousPlay(), lambda k: 1 / k), (mfg.Damped(0.3), lambda k: 0.3)]
)
def test_a_mean_field_rule_on_the_grid_is_the_textbook_s(rule, share):
    textbook, right = Textbook(), []
    policy = textbook.uniform
    for count in range(2, 14):
        masses = textbook.masses(policy)
        best = np.array([textbook.greedy(q, 0) for q in textbook.backward(masses)[0]])
        joint = (1 - share(count)) * masses[:-1, :, None] * policy
        joint += share(count) * textbook.masses(best)[:-1, :, None] * best + 1e-300
        right.append(textbook.exploitability(policy := joint / joint.sum(-1, keepdims=True)))
    for options in ({"mean_field": rule}, {"algorithm": mfg.BestResponses(rule)}):
        assert list(run(12, **options).history["exploitability"]) == pytest.approx(right)


@pytest.mark.parametrize(
    ("game", "entropy"),
    [
        (Rooms(), mfg.ShannonEntropy(0.05)),
        (Rooms(), mfg.TsallisEntropy(0.3)),
        (Rooms(), mfg.EnhancedEntropy(0.3, 0.1)),
        (Rooms(aversion=200.0), mfg.ShannonEntropy(5.0)),
        (mfg.Populations(a=Rooms(), b=Rooms(1.0)), mfg.ShannonEntropy(0.1)),
        (mfg.LinearQuadratic(), mfg.EnhancedEntropy()),
        (Endless(T=math.inf, N=None), mfg.ShannonEntropy(0.1)),
        (mfg.Cournot(N=3), None),
    ],
)
def test_mirror_descent_chooses_a_rate_that_finds_the_grid_s_equilibrium(game, entropy):
    found = by_default(game, entropy, algorithm=mfg.MirrorDescent())
    right = by_default(game, entropy, solver="grid")
    assert found.converged and found.outer_iterations < 100
    for own, other in zip(
        found.mean_field.flows.values(), right.mean_field.flows.values(), strict=True
    ):
        assert own.variance.numpy() == pytest.approx(other.variance.numpy(), rel=0.03)


class Actor(nn.Module):
    def __init__(self):
        super().__init__()
        self.line = nn.Linear(1, 1)

    def forward(self, step, x):
        return self.line(x)


@dataclass
class Imitation(mfg.Algorithm):
    """A network learns the one step's best response, on samples from all global generators."""

    steps: int = 40

    def init(self, problem):
        actor = Actor()
        return {"policy": actor, "adam": torch.optim.Adam(actor.parameters(), 0.03), "losses": []}

    def step(self, problem, state):
        flow = problem.flow(state["policy"])
        x = torch.randn(64, 1) * np.random.uniform(0.2, 0.3) + random.gauss(0, 0.01)
        wanted = problem.best_response(flow)(0, x, flow[0]).mean
        for _ in range(self.steps):
            state["adam"].zero_grad()
            loss = (state["policy"](0, x) - wanted).square().mean()
            loss.backward()
            state["adam"].step()
        return state | {"losses": [*state["losses"], loss.item()], "loss": loss.item()}


def test_a_state_with_a_network_and_its_optimizer_resumes_exactly_and_loads(tmp_path):
    game, before = Trip(N=1), torch.get_rng_state()
    whole = run(6, game, algorithm=Imitation())
    assert torch.equal(before, torch.get_rng_state())
    run(2, game, algorithm=Imitation(), run_dir=tmp_path)
    resumed = run(6, game, run_dir=tmp_path, resume=True)
    assert resumed.state["losses"] == whole.state["losses"]
    assert resumed.to_json() == whole.to_json()
    pandas.testing.assert_frame_equal(
        *(r.history.drop(columns="seconds") for r in (resumed, whole))
    )
    assert resumed.history["seconds"].is_monotonic_increasing
    assert whole.converged
    assert float(law_at(mfg.load(tmp_path), 0, 0.2).mean) == pytest.approx(0.4, rel=0.02)
    assert by_default(game, mfg.NoEntropy(), start=tmp_path).converged


@dataclass
class Responses(mfg.Algorithm):
    def init(self, problem):
        return {"policy": problem.best_response(problem.flow(dict.fromkeys("ab", lambda s, x: 0)))}

    def step(self, problem, state):
        return {"policy": problem.best_response(problem.flow(state["policy"]))}


def test_best_responses_of_populations_are_saved_as_a_policy(tmp_path):
    game = mfg.Populations(a=Trip(N=1), b=Trip(goal=3.0, N=1))
    run(1, game, algorithm=Responses(), run_dir=tmp_path)
    result = run(2, game, run_dir=tmp_path, resume=True)
    assert result.converged and (result.history["exploitability"] < 1e-4).all()
    far = mfg.load(tmp_path).populations["b"]
    assert float(law_at(far, 0, 0.0).mean) == pytest.approx(1.5, rel=0.01)


def stepping(step):
    members = {"init": lambda self, problem: {"policy": problem.uniform()}, "step": step}
    return type("Own", (mfg.Algorithm,), members)()


def test_an_algorithm_that_stands_still_has_not_converged():
    result = run(3, algorithm=stepping(lambda self, problem, state: state))
    assert not result.converged and result.error_estimate == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": stepping(lambda *_: None)}, 'step returned NoneType; .*"policy"'),
        ({"algorithm": stepping(lambda _, p, s: {"policy": s["policy"] * np.nan})}, "not finite"),
        (
            {"algorithm": stepping(lambda _, p, s: s | {"f": print}), "run_dir": "."},
            r"state\['f'\]",
        ),
        ({"algorithm": mfg.MirrorDescent}, "give an instance"),
        ({"policy": mfg.LinearPolicy()}, "makes its own policy"),
        ({"optimizer": mfg.Optimizer()}, "optimizer="),
        ({"mean_field": mfg.Damped()}, "takes its own steps"),
        ({"solver": "learner"}, "takes its own steps"),
        ({"goal": "planner"}, "selfish"),
        ({"continuous": True}, "own steps"),
        ({"game": mfg.Huggett()}, "sets no price"),
    ],
)
def test_mistakes_are_named(options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(mfg.MfgError, match=message):
        run(2, **{"algorithm": mfg.MirrorDescent()} | options)


def test_what_a_step_keeps_outside_its_state_is_named_on_resuming(tmp_path):
    def step(self, problem, state):
        self.count = getattr(self, "count", 0) + 1
        return state

    run(2, algorithm=stepping(step), run_dir=tmp_path)
    with pytest.warns(UserWarning, match=r"changed self\.count"):
        run(3, algorithm=stepping(step), run_dir=tmp_path, resume=True)


def test_another_algorithm_does_not_resume_a_run(tmp_path):
    run(2, algorithm=mfg.MirrorDescent(1.0), run_dir=tmp_path)
    for other in (mfg.MirrorDescent(2.0), mfg.BestResponses()):
        with pytest.raises(mfg.SettingError, match=r"algorithm.*resuming cannot change"):
            run(3, algorithm=other, run_dir=tmp_path, resume=True)


@pytest.mark.parametrize("solver", ["grid", "learner"])
def test_measuring_changes_no_run_and_ends_at_its_exploitability(solver):
    game, settings = mfg.Kuramoto(N=3, T=1.0), {"outer_iterations": 4}
    plain = by_default(game, settings=settings, solver=solver)
    watched = by_default(game, settings=settings, solver=solver, evaluate=mfg.Evaluation(every=2))
    assert torch.equal(plain.policy.vector(), watched.policy.vector())
    assert plain.history["trajectories"].equals(watched.history["trajectories"])
    curve = watched.history["exploitability"]
    assert list(curve.notna()) == [False, True, False, True]
    assert curve[4] == pytest.approx(plain.metrics.exploitability, rel=0.05, abs=1e-6)


def test_a_user_s_history_file_stays(tmp_path):
    (tmp_path / "history.csv").write_text("mine")
    with pytest.warns(UserWarning, match="history is left out"):
        run(2, algorithm=mfg.MirrorDescent(), run_dir=tmp_path)
    assert (tmp_path / "history.csv").read_text() == "mine"


def test_an_earlier_sweep_keeps_its_learner():
    config = compose(["model=epidemic", "mean_field=damped"]) | {"origin": {"overrides": []}}
    assert [build(migrated(config, era)).solver.name for era in (5, 6)] == ["fitted_value", "grid"]


@pytest.mark.slow
def test_one_sweep_makes_the_figure_and_a_run_of_it_resumes(tmp_path, capsys):
    (tmp_path / "algorithm").mkdir()
    (tmp_path / "algorithm/slow.yaml").write_text("{_target_: mfgtorch.MirrorDescent, rate: 0.1}")
    words = "model=epidemic model.N=25 outer_iterations=4 evaluate.every=2 hydra.sweep.dir=race"
    swept = ["-m", "algorithm=auto,slow,fictitious_play", "seed=0,1", "--config-dir", "."]
    command(tmp_path, *swept, *words.split())
    compare(tmp_path / "race", tmp_path)
    assert "auto" in capsys.readouterr().out and (tmp_path / "curves.png").exists()
    command(tmp_path, "resume=race/4", "outer_iterations=6")
    history = pandas.read_csv(tmp_path / "race/4/history.csv")
    assert list(history["exploitability"].notna()) == [False, True] * 3
