"""The parts that games without an end, bounds by state and prices need, each by itself."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from grids import acting, mdp_of
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import mfgtorch as mfg
from mfgtorch.approximation import Axis, Levels, Mesh, MeshTables
from mfgtorch.equilibrium import Iterate, RootSearch
from mfgtorch.equilibrium.jacobian import jacobian_of
from mfgtorch.model import Model
from mfgtorch.solvers.grid.horizon import chain as chains
from mfgtorch.solvers.grid.horizon.chain import Chain, long_run_shares
from mfgtorch.solvers.grid.meshes.initial import initial_mass
from mfgtorch.solvers.grid.step.base import Kernel
from mfgtorch.spaces import Box, LocalActions
from tests.solvers.grid.test_stationary import Followers, changed

SEEDS = st.integers(0, 2**16)


@given(SEEDS, st.sampled_from([0.0, 0.01, 1.0]), st.sampled_from(["clamp", "reflect"]))
def test_the_step_s_matrix_is_the_forward_and_the_backward_step(seed, noise, wall):
    rng = np.random.default_rng(seed)
    mesh = Mesh((Axis(0, 8, 48, centred=(wall == "clamp", False)),))
    game = changed(
        state_space=(mfg.Real(0, math.inf, wall),),
        drift=lambda self, t, x, u, crowd: u,
        diffusion=lambda self, t, x, u, crowd: noise**0.5,
    )
    mass = rng.random(48) * (mesh.points[0] < 4)
    value = rng.normal(size=48)
    horizon = acting(mdp_of(game, mesh), rng.uniform(-2, 2, (1, 48)), mass / mass.sum())
    laws = horizon.flow.behaviour.laws
    step = horizon.step(horizon.rows)
    backed_up, kernel, _ = step.evaluate(laws, value[None])
    assert mass @ kernel.matrix(True, 10**6) == pytest.approx(kernel.push(0, mass), abs=1e-9)
    ahead = horizon.model.discount_factor * kernel.matrix(False, 10**6) @ value
    expected = backed_up - step.evaluate(laws, 0 * value[None]).value
    assert ahead[:24] == pytest.approx(expected[:24], abs=1e-9)


class Given(Kernel):
    """A step that is this matrix."""

    steps = 1

    def __init__(self, matrix):
        self.table = sparse.csr_array(matrix)

    def expect(self, step, value):
        return self.table @ value

    def push(self, step, mass):
        return mass @ self.table

    def matrix(self, forwards, most_entries):
        return self.table if self.table.nnz <= most_entries else None


def chain_of(matrix, earlier=None):
    size = matrix.shape[0]
    population = mdp_of(changed(), Mesh((Axis(0, 1, size),))).first
    return Chain(Given(matrix), population, np.full(size, 1 / size), earlier)


@pytest.mark.parametrize("rate", [1e-3, 1e-12, 1e-30])
def test_the_long_run_of_a_chain_does_not_depend_on_its_pace(rate):
    chances = np.array([[1.0, rate, 0], [3 * rate, 1, 0], [0, 0, 1]])
    assert long_run_shares(chances, np.array([0, 0.8, 0.2])) == pytest.approx([0.6, 0.2, 0.2])


@given(SEEDS)
def test_a_chain_s_law_and_values(seed):
    rng = np.random.default_rng(seed)
    matrix, rewards, even = rng.dirichlet(np.ones(6), 6), rng.normal(size=6), np.full(6, 1 / 6)
    chain = chain_of(matrix)
    powers = np.stack([np.linalg.matrix_power(matrix, n) for n in range(200)])
    law, paid = powers[-1, 0], powers @ rewards
    assert chain.law(even) == pytest.approx(law, abs=1e-6)
    assert chain.values(rewards, 0.8) == pytest.approx(0.8 ** np.arange(200) @ paid, abs=1e-9)
    bias = (paid - law @ rewards).sum(0)
    assert chain.values(rewards, 1.0) == pytest.approx(bias - bias.mean(), abs=1e-4)


def lazy_walk(stay, size=200):
    """A walk on a line whose law is geometric, and that law."""
    up, down = np.full(size - 1, 0.49 * (1 - stay)), np.full(size - 1, 0.51 * (1 - stay))
    matrix = np.diag(up, 1) + np.diag(down, -1)
    law = (49 / 51) ** np.arange(size)
    matrix += np.diag(1 - matrix.sum(1))
    return matrix, law / law.sum()


@pytest.mark.parametrize("room", [True, False])
def test_an_iteration_that_has_failed_is_mended_or_reported(room, monkeypatch):
    limits = {"always_factorised": 0, "krylov": 3, "most_factorised": 10**6 * room}
    monkeypatch.setattr(chains, "TUNING", replace(chains.TUNING, **limits))
    even, (matrix, law) = np.full(200, 1 / 200), lazy_walk(0.5)
    unlike = chain_of(np.eye(200)[::-1])
    unlike.values(even, 0.5)
    chain = chain_of(matrix, unlike)
    if room:
        assert chain.law(even) == pytest.approx(law, abs=1e-6)
    else:
        with pytest.raises(mfg.DivergenceError, match="GMRES cannot solve"):
            chain.law(even)


@given(st.floats(0.01, 30), st.floats(1.05, 20))
def test_the_search_finds_a_fixed_point_beside_a_pole(scale, first):
    search, x = RootSearch(), np.array([first])
    for _ in range(60):
        step = np.minimum(scale / np.maximum(x - 1, 1e-9), 1e4) - x
        search.observe(Iterate(x, step, x, step))
        if search.error < 1e-8:
            break
        x = search.proposal()
    assert x == pytest.approx((1 + math.sqrt(1 + 4 * scale)) / 2, rel=1e-6)


@pytest.mark.parametrize(("steps", "slack"), [(1, 1e-9), (10, 1e-9), (80, 0.02)])
def test_a_jacobian_from_a_few_columns(steps, slack):
    t, calls = np.arange(steps), []
    exact = np.outer(0.9**t, 0.8**t)  # the news, which adds up along the diagonals
    for row in t[1:]:
        exact[row, 1:] += exact[row - 1, :-1]
    prices, ends = np.ones((steps, 1)), (np.zeros(1), np.full(1, 9.0))
    found = jacobian_of(
        lambda p: calls.append(p) or exact @ p, prices, exact @ prices, np.ones(1), ends
    )
    assert np.abs(found - exact).max() < slack * exact.max()
    assert len(calls) <= 13


@given(SEEDS, st.booleans(), st.booleans())
def test_free_coordinates_within_bounds_by_state(seed, below, above):
    low, width, v = torch.from_numpy(np.random.default_rng(seed).normal(size=(3, 5, 1)))
    low, high = low if below else low - math.inf, low + (width.exp() if above else math.inf)
    space = LocalActions(Box((-math.inf,), (math.inf,)), low, high)
    u = space.action(v)
    assert ((low < u) & (u < high)).all()
    assert space.free(u) == pytest.approx(v, abs=1e-6)
    slopes = (space.action(v + 1e-6) - space.action(v - 1e-6)) / 2e-6
    assert space.log_jacobian(v) == pytest.approx(slopes.abs().log(), abs=1e-5)


@given(SEEDS)
def test_negative_masses_are_levelled_out_with_the_same_means(seed):
    mesh = Mesh((Axis(0, 1, 20), Levels.of((0.0, 1.0))))
    table = np.random.default_rng(seed).uniform(-0.3, 1, mesh.shape)
    table[[0, -1]] = 3
    positive = MeshTables(mesh, table.reshape(1, -1)).positive(0)
    assert positive.min() >= -1e-12
    assert mesh.points @ positive == pytest.approx(mesh.points @ table.ravel())


def test_a_table_of_initial_states_keeps_its_exact_shares():
    rng = np.random.default_rng(0)
    table = mfg.Empirical(rng.uniform(-1, 1, (300, 2)), rng.random(300) ** 8)
    game = changed(Followers, state_dim=2, action_dim=2, initial=lambda self, z: table(z))
    mesh = Mesh((Axis(-2, 2, 32),) * 2)
    mean = mesh.points @ initial_mass(Model(game), mesh)
    assert mean == pytest.approx((table.weights @ table.rows).numpy(), abs=1e-9)
