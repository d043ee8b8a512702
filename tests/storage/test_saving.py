"""What is saved loads as it was trained, and a changed game is not resumed."""

import math
import shutil
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pytest
import torch
from commands import ROOT, SHORT, command, result
from helpers import Trip, law_at, solve
from hypothesis import given
from hypothesis import strategies as st

import mfgtorch as mfg
from mfgtorch.model import changed_function, sketches_of

CPU = torch.device("cpu")


def begin(game, folder, iterations=1, **options):
    settings = {"outer_iterations": iterations, "particles": 128}
    return solve(game, settings=settings, evaluate=mfg.Evaluation(False), run_dir=folder, **options)


def edited(**members):
    return type("Trip", (Trip,), members)()


def reward(extra):
    return lambda self, t, x, u, crowd: (extra(t, x, u, crowd) - 0.5 * u.square()).sum(-1)


EDITS = [
    ("initial", lambda self, z: 0.3001 * z),
    ("drift", lambda self, t, x, u, crowd: u.clamp(-8, 8)),
    ("diffusion", lambda self, t, x, u, crowd: 0.3001),
    ("terminal_reward", lambda self, x, crowd: -0.5 * (x - 1.001).square().sum(-1)),
    ("running_reward", reward(lambda t, x, u, crowd: 0.01 * x * (crowd.step == 2))),
    ("running_reward", reward(lambda t, x, u, crowd: (x - 20).relu())),
    ("running_reward", reward(lambda t, x, u, crowd: x * (crowd.mean - 1.5).relu())),
    ("running_reward", reward(lambda t, x, u, crowd: 1e-3 * crowd.action_variance)),
    ("running_reward", reward(lambda t, x, u, crowd: 1e-3 * crowd.density(x)[..., None])),
]


@pytest.mark.parametrize(("name", "function"), EDITS)
def test_an_edit_changes_the_fingerprint(name, function):
    assert changed_function(edited(**{name: function}), CPU, sketches_of(Trip(), CPU)) == name


@pytest.mark.slow
@given(st.floats(-6, 6), st.floats(1e-3, 1))
def test_rounding_is_forgiven_and_a_change_is_not_in_any_units(power, change):
    def game(form):
        return edited(terminal_reward=lambda self, x, crowd: 10**power * form(x).sum(-1))

    saved = sketches_of(game(lambda x: (x - 0.1).square()), CPU)
    tenth = torch.tensor(0.1, dtype=torch.float32).item()
    assert changed_function(game(lambda x: x * x - x / 5 + 0.01), CPU, saved) is None
    assert changed_function(game(lambda x: (x - tenth).square()), CPU, saved) is None
    assert changed_function(game(lambda x: (x - 0.1 - change).square()), CPU, saved)


def test_a_game_may_be_mended_where_it_was_not_defined():
    def raising(self, x, crowd):
        assert x.abs().max() < 30
        return (x + 5).sqrt().sum(-1)

    saved = sketches_of(edited(terminal_reward=raising), CPU)
    mended = edited(terminal_reward=lambda self, x, crowd: (x + 5).relu().sqrt().sum(-1))
    other = edited(terminal_reward=lambda self, x, crowd: (x + 6).relu().sqrt().sum(-1))
    assert [changed_function(game, CPU, saved) for game in (mended, other)] == [
        None,
        "terminal_reward",
    ]


class Hidden(Trip):
    def __init__(self, target):
        self._target = target

    def terminal_reward(self, x, crowd):
        return -(x - self._target).square().sum(-1)


@pytest.mark.slow
def test_a_changed_game_is_refused_and_nothing_is_lost(tmp_path):
    begin(Hidden(1.0), tmp_path)
    files = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(mfg.GameError, match=r"Hidden\.terminal_reward gives other values.*start="):
        begin(Hidden(2.0), tmp_path, 2, resume=True)
    longer = Hidden(1.0)
    longer.T = 2.0
    with pytest.raises(mfg.SettingError, match=r"model\.T=2\.0: this run has 1"):
        begin(longer, tmp_path, 2, resume=True)
    assert files == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    assert begin(Hidden(1.0), tmp_path, 2, resume=True).outer_iterations == 2


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [SHORT, ("solver=grid", "model.N=2")])
def test_an_edited_file_fails_a_run_and_a_finished_sweep(tmp_path, arguments):
    shutil.copytree(ROOT / "examples", tmp_path / "mine", ignore=shutil.ignore_patterns("__*"))
    arguments = (
        "--config-dir",
        "mine",
        "model=commuters",
        "evaluate.exploitability=false",
        *arguments,
    )
    command(tmp_path, "-m", *arguments, "hydra.sweep.dir=sweep")
    own, source = arguments[:2], tmp_path / "mine/commuters.py"
    source.write_text(source.read_text().replace("bandwidth=0.2", "bandwidth=0.25"))
    assert "Commuters.running_reward" in command(tmp_path, "resume=sweep/0", *own, code=2)
    assert "Commuters.running_reward" in command(tmp_path, "resume=sweep", *own, code=1)


def test_a_format_3_fingerprint_still_matches(tmp_path):
    old = shutil.copytree(ROOT / "tests/fixtures/format3", tmp_path / "old")
    assert mfg.load(old).policy.body[0].out_features == 3
    command(tmp_path, "resume=old", "outer_iterations=2")
    assert result(old)["outer_iterations"] == 2


class Capped(mfg.LinearPolicy):
    def __init__(self, **options):
        self.cap = options.pop("cap", 1.0)
        super().__init__(**options)

    def mean(self, coefficients, x, crowd):
        return self.cap * torch.tanh(super().mean(coefficients, x, crowd) / self.cap)


class Halved(Capped):
    def __init__(self, cap):
        super().__init__(cap=cap / 2)


class Positional(Capped):
    def __init__(self, *caps):
        super().__init__(cap=min(caps))


def mutated():
    policy = Capped()
    policy.cap = 0.2
    return policy


@pytest.mark.parametrize(
    "make",
    [
        lambda: Capped(cap=0.2, initial_variance=0.5),
        lambda: Capped(cap=np.float32(0.2)),
        lambda: Capped(cap=torch.tensor([0.2], dtype=torch.float64)),
        lambda: Halved(0.4),
        lambda: Positional(3, 0.2),
        mutated,
    ],
)
def test_a_policy_loads_with_its_arguments(tmp_path, make):
    try:
        trained = begin(Trip(), tmp_path, policy=make())
    except mfg.SettingError as error:
        assert make is mutated and "could not be loaded" in str(error)
        assert not (tmp_path / "checkpoints").exists()
        return
    action = law_at(trained, 2, -9.0).mean
    assert torch.equal(law_at(mfg.load(tmp_path), 2, -9.0).mean, action)
    assert 0.1 < action.abs() <= 0.2001
    assert begin(Trip(), tmp_path, 2, policy=make(), resume=True).outer_iterations == 2


def test_a_policy_that_could_not_be_loaded_is_refused_before_training(tmp_path):
    class Local(mfg.LinearPolicy):
        pass

    with pytest.raises(mfg.SettingError, match=r"policy=Local: .*top level"):
        begin(Trip(), tmp_path, policy=Local())
    assert begin(Trip(), None, policy=Local()).status == "finished"


def test_a_policy_whose_code_has_changed_is_not_loaded(tmp_path, monkeypatch):
    begin(Trip(), tmp_path, policy=Capped())
    monkeypatch.delattr(Capped, "mean")
    with pytest.raises(mfg.SettingError, match="not as it was trained"):
        mfg.load(tmp_path)
    with pytest.raises(mfg.SettingError, match="not as it was trained"):
        begin(Trip(), tmp_path, 2, policy=Capped(), resume=True)


def test_a_bent_linear_policy_gets_no_closed_form():
    """At the cap of 0.01 it hardly acts, so it loses about what the gain 0 does."""
    run = solve(policy=Capped(cap=0.01), settings={"outer_iterations": 3})
    assert run.metrics.exploitability > 0.1 and not run.converged


def test_loading_calls_no_function_that_a_checkpoint_names(tmp_path):
    begin(Trip(), tmp_path, policy=Capped())
    path = tmp_path / "checkpoints/last.ckpt"
    content = torch.load(path, weights_only=True)
    content["config"]["policy"]["cap"] = {"_target_": "os.mkdir", "path": str(tmp_path / "ran")}
    torch.save(content, path)
    with pytest.raises(mfg.SettingError, match="only torch modules"):
        mfg.load(tmp_path, safe=False)
    assert not (tmp_path / "ran").exists()


@dataclass
class Odd(Trip):
    period: float = None
    state_dim: int = 1
    cap: float = math.inf


@pytest.mark.parametrize("policy", [mfg.AutoPolicy(), mfg.SmoothPolicy(np.int8(2))])
def test_numpy_numbers_are_saved(tmp_path, policy):
    game = Odd(np.float32(1), Fraction(1, 2), np.int64(2), np.float64(8), np.int32(1))
    options = {"policy": policy, "seed": np.int64(1), "evaluate": mfg.Evaluation(False)}
    for count in np.arange(1, 3):
        settings = {
            "outer_iterations": count,
            "particles": np.int64(64),
            "inner_steps": np.int64(1),
        }
        entropy = mfg.ShannonEntropy(np.float64(0.5))
        solve(game, entropy, settings=settings, run_dir=tmp_path, resume=count > 1, **options)
    assert len(mfg.load(tmp_path).mean_field) == 3
    assert result(tmp_path)["outer_iterations"] == 2


def test_an_older_policy_on_a_circle_loads_as_it_acted(tmp_path):
    begin(Odd(period=1.0), tmp_path, policy=mfg.LinearPolicy())
    path = tmp_path / "checkpoints/last.ckpt"
    content = torch.load(path, weights_only=True)
    del content["fingerprint"]
    content["learner"]["method"] = {}
    torch.save(content | {"mfgtorch_format": 2}, path)
    old = mfg.load(tmp_path)
    mean = float(old.mean_field[1].mean)
    x = 0.99 if mean < 0.49 else 0.0
    right = old.policy.gain[1, 0, 0] * (mean - x) + old.policy.offset[1, 0]
    assert float(law_at(old, 1, x).mean) == pytest.approx(float(right))
