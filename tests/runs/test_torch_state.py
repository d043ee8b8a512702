"""Devices, and torch's global state: neither changes a result, and we change neither."""

import contextlib
import functools
import math
from dataclasses import dataclass, field

import numpy as np
import pytest
import torch
from elsewhere import DEVICE, Elsewhere, is_there, put
from environments import BOUNDED, Crowd, tracking
from helpers import Trip, by_default, on_grid, solve
from torch import nn

import mfgtorch as mfg
from experiments.black_box import PaperSimulator
from tests.model.test_headings import Compass
from tests.model.test_walls import Room
from tests.solvers.fitted_q.test_action_masks import Stock
from tests.solvers.grid.test_choices import Reset
from tests.solvers.grid.test_finite import Random

BRIEF = {"outer_iterations": 2, "particles": 128}
FEW = {"paths": 32, "max_paths": 32}
PATHWISE = mfg.Optimizer(mfg.PathwiseEstimator(), mfg.NaturalStep(), **FEW)
TABULAR = mfg.Tabular(Random(0, T=1))  # its tables are on the CPU


class Rough(Trip):
    """A kink, a density and a shared noise: they take fitted value iteration down rarer paths."""

    common_dim = 1

    def common_diffusion(self, t, x, crowd):
        return 0.2

    def running_reward(self, t, x, u, crowd):
        return -u.abs().sum(-1) - 0.2 * u.square().sum(-1) - 0.1 * crowd.density(x)


class Torus(Trip):
    state_dim = action_dim = 2
    period = 3.0

    def terminal_reward(self, x, crowd):
        return torch.cos(torch.pi * (x - crowd.mean) / 1.5).prod(-1)


class Constants(Trip):
    """It makes its constants on the CPU, wherever the states are."""

    def diffusion(self, t, x, u, crowd):
        return torch.tensor([0.25], dtype=x.dtype, device="cpu")


class ConstantsInClosedForm(Constants):
    def relaxed(self, t, x, action, crowd):
        reward = -0.5 * (action.mean.square() + action.variance).sum(-1)
        return mfg.Coefficients(action.mean, self.diffusion(t, x, None, crowd), reward)


def body():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        kind = {"dtype": torch.float64, "device": "cpu"}
        return nn.Sequential(nn.Linear(2, 4, **kind), nn.Tanh(), nn.Linear(4, 1, **kind))


RUNS = {
    "paper": lambda: (
        mfg.LinearQuadratic(N=2),
        mfg.EnhancedEntropy(),
        {"optimizer": mfg.Optimizer(**FEW), "mean_field": mfg.Damped()},
    ),
    "smooth": lambda: (
        mfg.SystemicRisk(rho=0.5, N=3),
        None,
        {"policy": mfg.SmoothPolicy(2), "optimizer": mfg.Optimizer(step=mfg.AdamStep(), **FEW)},
    ),
    "neural": lambda: (
        Trip(N=2),
        None,
        {
            "policy": mfg.NeuralPolicy(4),
            "optimizer": PATHWISE,
            "evaluate": mfg.Evaluation(True, reference="grid", time_step=True),
        },
    ),
    "network": lambda: (
        Trip(N=2),
        None,
        {"policy": mfg.NetworkPolicy(body()), "optimizer": PATHWISE},
    ),
    "auto": lambda: (Trip(N=2), None, {"evaluate": mfg.Evaluation(players=(2,))}),
    "rough": lambda: (Rough(N=2), mfg.EnhancedEntropy(), {}),
    "torus": lambda: (Torus(N=1), None, {"evaluate": mfg.Evaluation(False)}),
    "constants": lambda: (Constants(N=2), None, {}),
    "closed_form": lambda: (ConstantsInClosedForm(N=2), None, {}),
    "tabular": lambda: (TABULAR, None, {}),
    "choices": lambda: (Reset(N=2), None, {}),
    "heading": lambda: (Compass(N=2), None, {}),
    "walls": lambda: (Room(N=2), None, {}),
    "environment": lambda: (mfg.Environment(Crowd(tracking, 64, BOUNDED), T=2.0, N=2), None, {}),
    "masks": lambda: (mfg.Environment(Stock(2), T=2.0, N=2), None, {}),
    "black_box": lambda: (
        Quiet(),
        None,
        {"optimizer": mfg.Optimizer(mfg.SphereEstimator(0.1, 4), mfg.AdamStep(), "plain", **FEW)},
    ),
}


class Quiet(PaperSimulator):
    def simulate(self, agents, n):
        x = torch.linspace(-1, 1, n, dtype=torch.float64, device="cpu")[:, None].numpy()
        for _ in range(self.N):
            x = x + 0.1 * agents.act(x)[0]
        agents.finish(x)
        return -(x[:, 0] ** 2)


def figures(name, folder=None, **settings):
    game, entropy, options = RUNS[name]()
    resume = folder is not None and folder.exists()
    settings = BRIEF | settings
    result = solve(game, entropy, settings=settings, run_dir=folder, resume=resume, **options)
    return result, {key: value for key, value in result.to_json().items() if key != "config"}


@functools.cache
def plain(name):
    return figures(name)[1]


@pytest.fixture
def loading_there(monkeypatch):
    real = torch.load

    def load(file, map_location, **options):
        actual = real(file, map_location="cpu", **options)
        return put(actual) if torch.device(map_location) == DEVICE else actual

    monkeypatch.setattr(torch, "load", load)


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_run_stays_on_its_device_and_resumes_there(name, tmp_path, loading_there):
    with Elsewhere():
        figures(name, tmp_path / "run", device=str(DEVICE), outer_iterations=1)
        actual, there = figures(name, tmp_path / "run", device=str(DEVICE))
        assert is_there(actual.policy.vector()) and is_there(actual.mean_field.mean)
        assert not is_there(mfg.load(tmp_path / "run").policy.vector())
    assert there == plain(name)


@pytest.mark.slow
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("name", RUNS)
def test_a_gpu_resumes_its_run_and_the_cpu_reads_the_same_laws(name, tmp_path):
    figures(name, tmp_path / "run", device="cuda", outer_iterations=1)
    there = figures(name, tmp_path / "run", device="cuda")[0]
    here = mfg.load(tmp_path / "run")
    x = here.mean_field[0].particles[0, :8]
    laws = [run.policy(0, x, run.mean_field[0]) for run in (there, here)]
    assert laws[0].mean.is_cuda and not laws[1].mean.is_cuda
    assert torch.allclose(laws[0].mean.cpu(), laws[1].mean)
    assert torch.allclose(laws[0].variance.cpu(), laws[1].variance)


def shoppers(horizon, device):
    """A market. Its class holds a tensor, and so do the bounds that it has if it ends."""

    class Shoppers(mfg.Game):
        price_space, discount = (mfg.Real(),), 3.0
        supply = torch.full((1,), 0.5, dtype=torch.float64, device=device)

        def initial(self, z):
            return 0.3 * z

        def action_bounds(self, t, x, crowd):
            return -math.inf, self.room + x.square()

        def drift(self, t, x, u, crowd):
            return -x

        def diffusion(self, t, x, u, crowd):
            return 0.3

        def running_reward(self, t, x, u, crowd):
            return -(crowd.price * u + u**2 / 2).sum(-1)

        def excess_demand(self, t, crowd):
            return crowd.action_mean - self.supply

    game = Shoppers()
    game.T, game.room = horizon, torch.full((1,), 4.0, dtype=torch.float64, device=device)
    if horizon < math.inf:
        game.N, Shoppers.terminal_reward = 2, lambda self, x, crowd: 0.0
    else:
        game.dt, Shoppers.action_bounds = 1.0, None
    return game


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1.0, math.inf])
def test_a_market_clears_there_and_its_run_serves_on_the_cpu(horizon, tmp_path, loading_there):
    def run(game, device, iterations, **options):
        settings = BRIEF | {"device": str(device), "outer_iterations": iterations}
        return solve(game, mfg.ShannonEntropy(0.2), settings=settings, **options)

    with Elsewhere():
        game = shoppers(horizon, DEVICE)
        run(game, DEVICE, 1, run_dir=tmp_path)
        there = run(game, DEVICE, 2, run_dir=tmp_path, resume=True)
        loaded = mfg.load(tmp_path, game=game)
        actions = mfg.simulate(game, loaded, agents=8).actions
        started = by_default(game, solver="grid", start=there, settings={"outer_iterations": 1})
        assert is_there(there.mean_field.price) and not is_there(actions) and not there.skipped
    here = run(shoppers(horizon, "cpu"), "cpu", 2)
    assert there.prices.value == pytest.approx(here.prices.value, abs=1e-9)
    assert np.isfinite(started.prices.value).all()


def test_the_second_device_is_as_strict_as_a_gpu():
    with Elsewhere():
        there = torch.zeros(2).to(DEVICE)
        with pytest.raises(RuntimeError, match="two devices"):
            there.exp() + torch.zeros(2)
        with pytest.raises(TypeError):
            there.numpy()
        assert (there.cpu() + torch.ones(2)).numpy().sum() == 2


@contextlib.contextmanager
def odd_modes():
    """A stray tensor of the default dtype would lose digits, and one of that device all."""
    torch.set_default_dtype(torch.bfloat16)
    try:
        with torch.inference_mode(), torch.device("meta"):
            yield
    finally:
        torch.set_default_dtype(torch.float32)


def state():
    modes = torch.is_inference_mode_enabled(), torch.is_grad_enabled()
    defaults = torch.get_default_dtype(), torch.get_default_device(), torch.get_num_threads()
    return modes, defaults, torch.default_generator.get_state().tolist()


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_global_state_changes_nothing_and_is_not_changed(name, tmp_path):
    with odd_modes():
        before = state()
        odd = figures(name, tmp_path / "run")[1]
        assert state() == before
    assert odd == plain(name)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [odd_modes, torch.no_grad])
def test_the_other_calls_ignore_it_too(mode, tmp_path):
    figures("network", tmp_path / "run")

    def answers():
        policy = mfg.load(tmp_path / "run").policy
        gain = mfg.estimate_exploitability(Trip(N=2), mfg.ShannonEntropy(), policy, players=2)
        return gain, on_grid(Trip(N=2)).to_json()

    with mode():
        before = state()
        odd = answers()
        with pytest.raises(mfg.GameError):
            solve(Trip(goal=None), settings={"threads": 2})
        assert state() == before
    assert odd == answers()


def test_a_game_built_in_inference_mode_can_be_differentiated():
    @dataclass
    class Scaled(Trip):
        scale: torch.Tensor = field(default_factory=lambda: torch.ones(1).double())

        def drift(self, t, x, u, crowd):
            return self.scale * u

    options = {"policy": mfg.NeuralPolicy(4), "optimizer": PATHWISE, "settings": BRIEF}
    with torch.inference_mode():
        result = solve(Scaled(N=2), **options)
    assert result.metrics == solve(Trip(N=2), **options).metrics


@pytest.mark.slow
def test_the_grid_takes_a_game_s_own_tensors_along_to_the_cpu():
    class Placed(Trip):
        def terminal_reward(self, x, crowd):
            return -0.5 * (x - self.goals[0]).square().sum(-1)

    class Stray(Trip):
        def terminal_reward(self, x, crowd):
            return -0.5 * (x - goal).square().sum(-1)

    options = {"settings": BRIEF | {"device": str(DEVICE)}}
    with Elsewhere():
        game, goal = Placed(N=2), torch.ones(1, dtype=torch.float64, device=DEVICE)
        game.goals = [goal]
        placed = solve(game, evaluate=mfg.Evaluation(reference="grid"), **options)
        stray = solve(Stray(N=2), **options)
    assert placed.metrics.exploitability is not None and is_there(game.goals[0])
    assert "the grid runs on the CPU" in stray.skipped["exploitability"]
