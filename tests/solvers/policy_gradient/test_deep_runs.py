"""Whole runs of the network route: its plumbing on a few steps, and then what it learns."""

import warnings
from dataclasses import dataclass

import pytest
import torch
from commands import command, result
from elsewhere import DEVICE, Elsewhere, is_there
from helpers import Trip, by_default, on_grid
from torch import nn

import mfgtorch as mfg
from experiments.planted import Planted, Shaken
from mfgtorch.config import compose
from mfgtorch.evaluation import network_values
from mfgtorch.policies import AutoPolicy, DeepPolicy, distance, laws_over
from mfgtorch.runs.changeover import first_choice
from mfgtorch.runs.description import build, describe
from mfgtorch.runs.sweep_migrations import migrated
from mfgtorch.solvers.policy_gradient.network.solver import NetworkSolver
from mfgtorch.solvers.policy_gradient.network.trainer import Trainer
from mfgtorch.solvers.policy_gradient.network.tuning import TUNING

PURE, WARM = mfg.NoEntropy(), mfg.ShannonEntropy(0.1)


@pytest.fixture
def brief(monkeypatch):
    """Iterations of a few gradient steps."""
    few = {"steps_per_iteration": 12, "pilot_steps": 2, "most_pilots": 1, "first_check": 24}
    for name, value in (few | {"paths": 64, "scenario_paths": 64, "most_effort": 30}).items():
        monkeypatch.setitem(vars(TUNING), name, value)
    monkeypatch.setattr(network_values, "_STEPS", 3)


def neural(game, entropy, iterations=None, settings=None, **options):
    options.setdefault("policy", mfg.NeuralPolicy())
    settings = {"outer_iterations": iterations, "particles": 512} | (settings or {})
    return by_default(game, entropy, settings=settings, **options)


def tail(crowd):
    return crowd.average(lambda x: x[..., :1].sigmoid())


class Mixed(Trip):
    """A wealth, an angle, a wall and a bounded action."""

    state_space = (mfg.Positive(), mfg.Circle(3.0), mfg.Real(-2, 2, "reflect"))
    action_space = (mfg.Real(-0.2, 0.2),)

    def initial(self, z):
        return torch.cat([(0.2 * z[..., :1]).exp(), z[..., 1:].tanh()], -1)

    def drift(self, t, x, u, crowd):
        return u * x.cos()

    def terminal_reward(self, x, crowd):
        return x[..., 0].log() + (2.094395 * x[..., 1]).cos()


class Windy(Trip):
    state_dim = action_dim = 3
    common_dim = 1

    def common_diffusion(self, t, x, crowd):
        return 0.3 * x[..., None]


KINDS = {
    "plain": lambda: (Planted(d=3, k=2, N=2), WARM, {}),
    "common": lambda: (Windy(N=2), PURE, {"policy": mfg.NeuralPolicy(features=tail)}),
    "spaces": lambda: (Mixed(N=2), PURE, {}),
    "bounded laws": lambda: (Mixed(N=2), mfg.EnhancedEntropy(0.1, 0.05), {}),
    "populations": lambda: (mfg.Populations(a=Mixed(N=2), b=Planted(d=3, N=2)), WARM, {}),
    "density": lambda: (mfg.Congestion(d=4, N=2), PURE, {"goal": "planner"}),
    "own body": lambda: (Trip(N=2), WARM, {"policy": mfg.NetworkPolicy(nn.LazyLinear(1))}),
}


@pytest.mark.parametrize("kind", [pytest.param(kind, marks=pytest.mark.slow) for kind in KINDS])
def test_a_resumed_run_equals_an_unbroken_one_and_loads(kind, tmp_path, brief):
    game, entropy, options = KINDS[kind]()
    options["evaluate"] = mfg.Evaluation(anarchy=False)
    whole = neural(game, entropy, 2, **options)
    neural(game, entropy, 1, run_dir=tmp_path, **options)
    resumed = neural(game, entropy, 2, run_dir=tmp_path, resume=True, **options)
    assert resumed.to_json() | {"config": 0} == whole.to_json() | {"config": 0}
    assert whole.solver == "policy_gradient"
    assert whole.config["optimizer"] is None and not whole.skipped
    loaded = mfg.load(tmp_path, safe=kind != "common")  # its features are a function
    assert torch.equal(loaded.policy.vector(), whole.policy.vector())
    if not whole.populations:
        x = whole.mean_field[1].particles[:, :3]
        with warnings.catch_warnings(action="ignore"):  # some may lie beyond the fit
            assert torch.equal(loaded.value_function(1, x), whole.value_function(1, x))


class Watchful(Elsewhere):
    """Also lists each read of the other device's numbers."""

    reads = ("item", "tolist", "cpu", "nonzero", "__bool__", "__float__", "__int__", "allclose")

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if getattr(function, "__name__", "") in self.reads and is_there(args[0]):
            self.seen.append(function.__name__)
        return super().__torch_function__(function, types, args, kwargs)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["common", "spaces", "bounded laws"])
def test_the_inner_loop_reads_nothing_back_from_its_device(kind, brief, monkeypatch):
    (game, entropy, options), ascend, inside = KINDS[kind](), Trainer.ascend, []

    def watched(*arguments):
        before, payoffs = len(mode.seen), ascend(*arguments)
        inside.append(mode.seen[before:])
        return payoffs

    here = neural(game, entropy, 1, **options)
    monkeypatch.setattr(Trainer, "ascend", watched)
    with Watchful() as mode:
        there = neural(game, entropy, 1, {"device": str(DEVICE)}, **options)
        assert is_there(there.policy.vector())
    assert inside == [[], []] and mode.seen
    assert there.error_estimate == here.error_estimate


def chosen(game, *overrides):
    job = build(compose(["model=cucker_smale", *overrides]) | {"model": game})
    return first_choice(job, describe(job), None)


@dataclass
class Stepped(Planted):
    def terminal_reward(self, x, crowd):
        return x[..., 1] + (x[..., 0] > 0)


@dataclass
class Outside(Planted):
    def terminal_reward(self, x, crowd):
        return torch.from_numpy(-(x.detach().cpu().numpy() ** 2).sum(-1))


@pytest.mark.parametrize(
    ("name", "keys", "overrides", "reason"),
    [
        ("mfgtorch.Quadcopters", {}, [], "the drift is not affine"),
        ("mfgtorch.Congestion", {"d": 5}, [], "the density is a mixture's"),
        ("mfgtorch.Flocking", {"d": 100}, ["solver=learner"], "a basis would need"),
        ("mfgtorch.Flocking", {"d": 10}, [], None),
        ("mfgtorch.Quadcopters", {}, ["solver=learner"], None),
        ("mfgtorch.Quadcopters", {}, ["actions=sampled"], None),
        ("test_deep_runs.Windy", {}, [], None),
        ("experiments.planted.Shaken", {}, [], "the crowd's coordinates"),
        ("test_deep_runs.Stepped", {}, [], None),
        ("test_deep_runs.Outside", {}, [], None),
    ],
)
def test_auto_chooses_from_what_it_measures(name, keys, overrides, reason):
    job, config = chosen({"_target_": name, **keys}, *overrides)
    assert (job.solver is NetworkSolver) == isinstance(job.policy, DeepPolicy) == bool(reason)
    assert reason is None or reason in config["origin"]["solver_choices"][0]


def test_a_game_that_neither_can_hold_is_refused_with_both_reasons():
    with pytest.raises(mfg.SettingError, match=r"GB.*a network could not.*has a jump"):
        chosen({"_target_": "test_deep_runs.Stepped", "d": 120})


def test_a_network_that_is_asked_for_says_what_it_cannot_see(brief):
    with pytest.raises(mfg.GameError, match="terminal_reward"):
        neural(Outside(d=3, N=1), PURE)
    with pytest.warns(UserWarning, match="has a jump"):
        assert not neural(Stepped(d=3, N=1), PURE, 1).converged
    with pytest.raises(mfg.SettingError, match="without common noise"):
        neural(Trip(), PURE, policy=mfg.NeuralPolicy(features=tail))
    with pytest.raises(mfg.SettingError, match="small network"):
        neural(Shaken(), PURE, policy=mfg.NeuralPolicy(knots=3, features=tail))


@pytest.mark.parametrize(
    ("overrides", "sweep_format", "deep", "optimizer"),
    [
        ([], 5, True, False),
        (["policy.width=8"], 5, True, False),
        (["policy.knots=3"], 5, False, False),
        (["optimizer.step.rate=0.1"], 5, False, True),
        (["mean_field=damped"], 5, False, True),
        ([], 4, False, True),
    ],
)
def test_which_network_policy_neural_is(overrides, sweep_format, deep, optimizer):
    job = build(migrated(compose(["policy=neural", *overrides]), sweep_format))
    assert (isinstance(job.policy, DeepPolicy), job.optimizer is not None) == (deep, optimizer)


class Ring(Trip):
    """The end's prize lies on a sphere, which a few ridges cannot express."""

    state_dim = action_dim = 5

    def initial(self, z):
        return 0.6 * z

    def terminal_reward(self, x, crowd):
        return (3 * (x.square().sum(-1) + 0.1).sqrt()).cos()


class Coupled(Trip):
    """The best law has strongly correlated coordinates."""

    state_dim = action_dim = 3

    def drift(self, t, x, u, crowd):
        return u - x.sin()

    def running_reward(self, t, x, u, crowd):
        return -0.5 * u.square().sum(-1) - 0.7 * u[..., 0] * u[..., 1]


@pytest.mark.slow
@pytest.mark.parametrize(("game", "kind"), [(Ring(N=2), DeepPolicy), (Coupled(N=2), AutoPolicy)])
def test_a_solver_that_stalls_gives_way_and_the_run_keeps_that_choice(game, kind, tmp_path, brief):
    first = by_default(game, WARM, run_dir=tmp_path)
    assert isinstance(first.policy, kind)
    assert "stalled" in first.config["origin"]["solver_choices"][-1]
    assert by_default(game, WARM, run_dir=tmp_path, resume=True).to_json() == first.to_json()


@pytest.mark.slow
def test_the_command_line_trains_resumes_and_draws_a_network(tmp_path):
    run = ["model=quadcopters", "model.N=1", "model.T=0.5", "hydra.run.dir=run"]
    command(tmp_path, *run, "outer_iterations=1")
    command(tmp_path, "resume=run", "outer_iterations=2")
    saved = result(tmp_path / "run")
    assert (saved["solver"], saved["outer_iterations"]) == ("policy_gradient", 2)
    assert isinstance(mfg.load(tmp_path / "run", safe=True).policy, DeepPolicy)
    assert (tmp_path / "run/summary.png").exists()


@pytest.mark.slow
def test_a_start_and_finer_steps_keep_what_was_learned(brief):
    game = Trip(N=2)
    exact = on_grid(game, WARM)

    def error(found):
        laws = (laws_over(each.policy, exact.mean_field) for each in (found, exact))
        return distance(*laws, exact.mean_field).action

    taught = neural(game, WARM, 1, start=exact)
    assert error(taught) < 0.1 and error(neural(game, WARM, 1, start=taught)) < 0.1
    finer = taught.policy.doubled()
    x, crowd = exact.mean_field[1].particles, exact.mean_field[1]
    assert torch.allclose(finer(3, x, crowd).mean, taught.policy(1, x, crowd).mean, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("game", "entropy"),
    [
        (Planted(d=8, herding=0.5, N=3), WARM),
        (Planted(d=5, bound=0.8, N=3, draw=1), PURE),
        (Shaken(d=3, k=2, N=2, draw=2), PURE),
    ],
)
def test_the_default_learns_a_planted_answer_and_its_value(game, entropy):
    found = by_default(game, entropy, settings={"outer_iterations": 4})
    error = game.error_of(found.policy)
    assert error < 0.04 and 0.7 * error < found.error_estimate < 0.1
    x = found.mean_field[1].particles[:, :200]
    missed = found.value_function(1, x) - game.value(x)
    assert missed.std() < 0.2 * game.value(x).std()
