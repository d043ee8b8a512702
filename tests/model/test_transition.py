"""One time step in its three forms: sampled, forwards on a mesh, and backwards on a mesh."""

import math

import numpy as np
import pytest
import torch
from grids import acting, mdp_of
from helpers import trip, within_errors
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import mfgtorch as mfg
from mfgtorch.approximation import Axis, Levels, Mesh
from mfgtorch.arrays import as_states
from mfgtorch.model import Model, trial_crowds
from mfgtorch.randomness import normal, stream

PLANE = {"state_dim": 2, "action_dim": 2}
WALLS = {"state_bounds": (-0.5, 0.6)}
GAMES = {
    "line": trip(),
    "circle": trip({"period": 1.0}),
    "mirrors": trip(WALLS | {"boundary": "reflect", "discount": 0.7}),
    "clamps": trip(WALLS | {"boundary": "clamp"}),
    "cliffs": trip(
        WALLS | {"boundary": "absorb", "discount": 0.7}, exit_reward=lambda t, x, c: t + x[..., 0]
    ),
    "door": trip(
        PLANE | WALLS | {"boundary": "reflect"},
        exits=lambda t, x, c: (x[..., 0] > 0.4) & (x[..., 1] > 0),
        exit_reward=lambda t, x, c: 2.0,
    ),
    "correlated": trip(
        PLANE | {"noise_dim": 2},
        diffusion=lambda t, x, u, c: x.new_tensor([[0.3, 0.1], [0.2, 0.3]]),
    ),
}
for game in GAMES.values():
    game.initial = lambda z: 0.1 * z.tanh()


def value(x):
    """A smooth function of points [d, m], with the period 1."""
    return np.sin(2 * np.pi * x[0] + 1) + 0.5 * np.cos(2 * np.pi * x[-1])


class Setting:
    """Agents who take the action 0.5 + sin(2πx) / 2, from a narrow normal law around 0.1."""

    def __init__(self, game):
        self.model = model = Model(game)
        self.crowd, self.t = trial_crowds({"": model}, 1)[""], model.times[1]
        space, dim = model.state_space, model.state_dim
        low, high = (0.0, 1.0) if space.period else (-0.5, 0.6) if space.walls else (-2.0, 2.4)
        ends = (np.full((dim, 1), end) for end in (low, high))
        self.mesh = Mesh.even(*ends, 220 if dim == 1 else 110, bool(space.period))
        x = as_states(self.mesh.points)
        self.mass = norm.pdf(space.difference(x - 0.1)[0].T, 0, 0.08).prod(0)
        self.mass /= self.mass.sum()
        horizon = acting(mdp_of(game, self.mesh), self.action(x)[0].T.numpy(), self.mass)
        self.laws = horizon.flow.behaviour.laws.among(slice(self.mesh.size))
        self.step = horizon.step(slice(1, 2))
        self.kernel = self.step.evaluate(self.laws, np.zeros((1, self.mesh.size))).kernel

    def action(self, x):
        return 0.5 + 0.5 * torch.sin(2 * math.pi * x)

    def expected(self, table):
        """The mean of `table` after the step, with what those who leave are paid."""
        paid = self.model.delta * -0.5 * (self.laws.action**2).sum(0)
        return self.mass @ (self.step.evaluate(self.laws, table[None]).value - paid)


@pytest.mark.parametrize("game", GAMES.values(), ids=GAMES)
def test_the_forward_step_is_the_adjoint_of_the_backward_one(game):
    step = Setting(game)
    table = np.random.default_rng(0).standard_normal(step.mesh.size)
    forwards = step.kernel.push(0, step.mass) @ table
    assert step.mass @ step.kernel.expect(0, table) == pytest.approx(forwards, abs=1e-12)
    backwards = step.expected(table) - step.expected(0 * table)
    assert backwards == pytest.approx(step.model.discount_factor * forwards, abs=1e-8)


@pytest.mark.parametrize("game", GAMES.values(), ids=GAMES)
def test_the_step_s_matrix_is_both(game):
    step = Setting(game)
    table = np.random.default_rng(0).standard_normal(step.mesh.size)
    if (matrix := step.kernel.matrix(True, 2**23)) is None:  # it has no room in the plane
        assert step.mesh.rank == 2
        return
    assert step.mass @ matrix == pytest.approx(step.kernel.push(0, step.mass), abs=1e-12)
    assert matrix @ table == pytest.approx(step.kernel.expect(0, table), abs=1e-12)


@pytest.mark.parametrize("game", GAMES.values(), ids=GAMES)
def test_the_mesh_agrees_with_sampled_agents(game):
    step, count = Setting(game), 40_000
    model, (start, noise) = step.model, normal(stream(0), 2, 1, count, game.state_dim)
    x = model.state_space.wrap(0.1 + 0.08 * start)
    motion = model.dynamics.pure(step.t, x, step.action(x), step.crowd, paid=False)
    after, reward, gone = model.transition.sample(
        step.t, x, motion, step.crowd, noise, noise[..., :0]
    )
    stays = np.ones(count) if gone is None else ~gone[0].numpy()
    payoffs = model.discount_factor * stays * value(after[0].numpy().T)
    payoffs += model.delta * np.ravel(reward)
    assert within_errors(payoffs, step.expected(value(step.mesh.points)))
    assert within_errors(1.0 * stays, step.kernel.push(0, step.mass).sum())


def test_an_exit_is_paid_at_the_end_of_its_step():
    model = Model(GAMES["cliffs"])
    landing, crowd = torch.tensor([[[0.2], [0.9]]]).double(), trial_crowds({"": model}, 1)[""]
    arrival = model.transition.arrive(model.times[1], landing, crowd)
    payoffs = arrival.value(torch.full((1, 2), 5.0).double())[0] / math.exp(-0.7 / 3)
    assert payoffs.tolist() == pytest.approx([5.0, 2 / 3 + 0.9])


def test_nothing_leaks_between_levels():
    game = trip({"state_space": (mfg.Real(), mfg.Finite(3))}, initial=lambda z: 0 * z)
    game.drift = lambda t, x, u, c: u * x.new_tensor([1.0, 0.0])
    game.diffusion = lambda t, x, u, c: x.new_tensor([0.5, 0.0])
    mesh = Mesh((Axis(-3, 3, 32), Levels.of((0.0, 1.0, 2.0))))
    mass = (mesh.points[1] == 1) / 32
    horizon = acting(mdp_of(game, mesh), np.ones((1, mesh.size)), mass)
    pushed = horizon.step(horizon.rows).kernel(horizon.flow.behaviour).push(0, mass)
    assert mesh.marginal(pushed, 1) == pytest.approx([0, 1, 0], abs=1e-9)


@given(st.floats(-0.5, 0.5))
def test_a_step_without_noise_stops_exactly_at_a_clamp(landing):
    walls = {"state_space": (mfg.Real(0, math.inf, "clamp"),), "T": 1.0, "N": 1}
    game = trip(walls, diffusion=lambda t, x, u, c: 0.0, running_reward=lambda t, x, u, c: 0.0)
    mesh = Mesh((Axis(0.0, 2.0, 32, centred=(True, False)),))
    x = mesh.points[0]
    mass = np.full(32, 1 / 32)
    horizon = acting(mdp_of(game, mesh), landing - x[None], mass)
    value, kernel, _ = horizon.step(horizon.rows).evaluate(horizon.flow.behaviour.laws, x[None])
    assert value == pytest.approx(max(landing, 0) + 0 * x, abs=1e-9)
    assert kernel.push(0, mass) @ x == pytest.approx(max(landing, 0), abs=1e-9)
