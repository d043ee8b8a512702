"""The built-in games reach their targets, and a user's mistakes are named."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import solve, trip

import mfgtorch as mfg
from experiments.black_box import PaperSimulator
from experiments.runs import train
from mfgtorch.model import Model, check_functions


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "names"),
    [
        ("model=systemic_risk", ("gain", "variance")),
        ("model=systemic_risk model.rho=0.5 mean_field=damped", ("gain", "variance")),
        ("model=price_impact", ("action", "mean_flow")),
        ("model=flocking", ("action",)),
        ("model=flocking model.d=10 model.N=5 optimizer=pathwise policy=linear", ("action",)),
    ],
)
def test_quadratic_games(overrides, names):
    short = ["optimizer.max_paths=512", "outer_iterations=12", "evaluate.exploitability=false"]
    run = train([*overrides.split(), *short])
    assert max(run.metric(f"{name}_error") for name in names) < 0.03


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_crowd_aversion(seed):
    """A quarter of the default horizon, at the same time step. The Euler scheme's error is 2%."""
    shorter = ["model.T=0.05", "model.N=50", "evaluate.exploitability=false"]
    run = train(["model=crowd_aversion", *shorter, f"seed={seed}"])
    assert run.result["converged"]
    assert run.metric("action_error") < 0.04
    assert run.metric("density_error") < 0.1


@dataclass
class Cart(mfg.Game):
    """A position and a velocity under one force, so there are fewer actions than states."""

    T: float = 1.0
    N: int = 4
    state_dim = 2

    def initial(self, z):
        return z

    def drift(self, t, x, u, crowd):
        return torch.cat([x[..., 1:], u], -1)

    def diffusion(self, t, x, u, crowd):
        return torch.tensor([0.1, 0.5], dtype=x.dtype)

    def running_reward(self, t, x, u, crowd):
        return -0.5 * u.square().sum(-1)

    def terminal_reward(self, x, crowd):
        return -0.5 * (x - crowd.mean).square().sum(-1)


@pytest.mark.slow
def test_vector_game_matches_the_matrix_riccati_recursion(tmp_path):
    a, b, p, gains = np.array([[1, 0.25], [0, 1]]), np.array([[0], [0.25]]), np.eye(2), []
    for _ in range(4):
        gains.insert(0, np.linalg.solve(0.25 + b.T @ p @ b, b.T @ p @ a))
        p = a.T @ p @ (a - b @ gains[0])
    result = solve(Cart(), settings={"outer_iterations": 12}, run_dir=tmp_path)
    np.testing.assert_allclose(result.gain, gains, atol=1e-3)
    assert result.exploitability_lower_bound.high < 1e-6


def _in_place(self, t, x, u, crowd):
    return x.add_(1)


@pytest.mark.parametrize(
    ("name", "function", "message"),
    [
        ("drift", lambda s, t, x, u, c: u, "broadcast"),
        ("drift", lambda s, t, x, u, c: x[..., 0] * u, "broadcast"),
        ("drift", lambda s, t, x, u, c: x @ u, "failed on a batch"),
        ("drift", lambda s, t, x, u, c: x - x.mean(), "another batch"),
        ("drift", lambda s, t, x, u, c: x + torch.rand_like(x), "random"),
        ("drift", lambda s, t, x, u, c: x.numpy(), "torch tensor"),
        ("drift", _in_place, "in place"),
        ("diffusion", lambda s, t, x, u, c: x.sqrt(), "NaN"),
        ("diffusion", lambda s, t, x, u, c: x.float(), "float32"),
        ("running_reward", lambda s, t, x, u, c: -u.square(), "shape"),
        ("running_reward", lambda s, t, x, u, c: -u.square().sum(), "another batch"),
        ("terminal_reward", lambda s, x, c: x[:, 0], "shape"),
        ("initial", lambda s, z: z[..., 0], "shape"),
        (
            "relaxed",
            lambda s, t, x, a, c: mfg.Coefficients(
                *(f(t, x, a.mean, c) for f in (s.drift, s.diffusion, s.running_reward))
            ),
            "differs from quadrature",
        ),
        ("common_diffusion", lambda s, t, x, c: 1.0, "never used"),
    ],
)
def test_a_faulty_function_is_named(name, function, message):
    with pytest.raises(mfg.GameError, match=rf"Faulty\.{name} .*{message}"):
        solve(type("Faulty", (Cart,), {name: function})())


def test_pathwise_refuses_a_game_that_hides_from_autograd():
    hidden = type("Hidden", (Cart,), {"terminal_reward": lambda s, x, c: x.detach().sum(-1)})
    with pytest.raises(mfg.GameError, match=r"terminal_reward is not differentiable"):
        solve(hidden(), optimizer=mfg.Optimizer.pathwise())


@pytest.mark.parametrize(
    ("simulate", "message"),
    [
        (lambda s, agents, n: np.zeros(n), "N = 5 times"),
        (lambda s, agents, n: agents.act(np.zeros(n)), "states of shape"),
        (lambda s, agents, n: PaperSimulator.simulate(s, agents, n)[:, None], "one total reward"),
        (lambda s, agents, n: PaperSimulator.simulate(s, agents, n) * np.nan, "NaN"),
    ],
)
def test_a_faulty_black_box_is_named(simulate, message):
    with pytest.raises(mfg.GameError, match=rf"Faulty\.simulate .*{message}"):
        solve(type("Faulty", (PaperSimulator,), {"simulate": simulate})())


OWN = torch.Generator().manual_seed(0)


@pytest.mark.parametrize(
    ("exits", "words"),
    [
        (lambda t, x, c: torch.rand(x.shape[:-1]) < 1e-9, "random numbers"),
        (lambda t, x, c: torch.rand(x.shape[:-1], generator=OWN) < 1e-3, "random numbers"),
        (lambda t, x, c: 0.1, "returned a number"),
    ],
)
def test_a_chance_of_leaving_is_refused(exits, words):
    with pytest.raises(mfg.GameError, match=rf"exits .*{words}"):
        check_functions({"": Model(trip(exits=exits))})
