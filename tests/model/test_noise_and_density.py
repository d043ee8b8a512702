"""Correlated noise, a common noise that reads the action, and densities in the plane and beyond."""

import math

import numpy as np
import pytest
import torch
from helpers import Trip, law_at, on_grid, solve
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import mfgtorch as mfg
from mfgtorch.population import States

UNCHECKED = mfg.Evaluation(exploitability=False)
ROOT = np.array([[0.6, 0.0, 0.2], [0.4, 0.3, -0.1]])


class Tied(Trip):
    """Only the sum of the two states is paid for, so the noises' correlation matters."""

    state_dim, noise_dim = 2, 3

    def initial(self, z):
        return 0.3 * z

    def drift(self, t, x, u, crowd):
        return u.expand_as(x)

    def diffusion(self, t, x, u, crowd):
        return x.new_tensor(ROOT)

    def terminal_reward(self, x, crowd):
        return x.sum(-1).sin()


@pytest.mark.slow
@pytest.mark.parametrize("solver", [solve, on_grid])
def test_correlated_noise(solver):
    result = solver(Tied(N=1, T=0.3), mfg.ShannonEntropy(0.1), evaluate=UNCHECKED)
    fade = math.exp(-0.15 * (ROOT @ ROOT.T).sum())
    best = optimize.brentq(lambda u: u - 2 * fade * math.cos(0.2 + 0.6 * u), 0, 2)
    assert float(law_at(result, 0, 0.3, -0.1).mean) == pytest.approx(best, rel=0.01)
    first, last = (np.cov(c.particles[0].numpy().T) for c in result.mean_field)
    spread = np.array([1, -1])  # the drift moves both states alike
    assert spread @ (last - first) @ spread == pytest.approx(
        0.3 * (spread @ ROOT) @ (spread @ ROOT), abs=3e-3
    )


def test_a_number_is_no_matrix_of_noise():
    game = type("Flat", (Tied,), {"diffusion": lambda *_: 0.3})()
    with pytest.raises(mfg.GameError, match=r"with noise_dim it is a matrix, \[2, 3\]"):
        solve(game)


@pytest.mark.parametrize("policy", [None, mfg.LinearPolicy()])
def test_exploring_a_common_noise_adds_to_one_s_own(policy):
    class Steered(Trip):
        common_dim = 1

        def common_diffusion(self, t, x, u, crowd):
            return 2 * u[..., None]

    options = {"settings": {"outer_iterations": 8 if policy else 4}, "evaluate": UNCHECKED}
    result = solve(Steered(N=1), mfg.ShannonEntropy(0.5), policy=policy, **options)
    law, last = law_at(result, 0, 0.0), result.mean_field[1]
    assert float(law.mean.mean()) == pytest.approx(1 / 6, rel=0.1)
    assert float(law.variance.mean()) == pytest.approx(0.1, rel=0.05)
    own = 0.09 * ((5 / 6 - result.mean_field.common[0] / 3) ** 2).mean() + 0.09 + 4 * 0.1
    assert float(last.variance.mean()) == pytest.approx(float(own), rel=0.05)


def test_a_density_in_the_plane_gets_more_particles():
    short = {"settings": {"outer_iterations": 1, "particles": 64}, "evaluate": UNCHECKED}
    games = mfg.Evacuation(T=0.1, N=1), Tied(N=1)
    assert [solve(g, **short).mean_field[0].particles.shape[1] for g in games] == [512, 64]


@given(st.integers(2, 3), st.sampled_from([None, 4.0]), st.floats(0.25, 0.8), st.integers(0, 99))
def test_the_density_is_the_sum_of_kernels_over_all_particles(dim, period, bandwidth, seed):
    x = torch.randn(1, 1500, dim, generator=torch.Generator().manual_seed(seed)).double()
    x = x % period if period else x
    gaps = x[0, :40, None] - x[0]
    laps = torch.tensor([-1.0, 0, 1]) * period if period else torch.zeros(1)
    kernels = (-0.5 * ((gaps[..., None] + laps) / bandwidth) ** 2).exp().sum(-1).prod(-1)
    exact = kernels.mean(-1) / (bandwidth * math.sqrt(2 * math.pi)) ** dim
    actual = States.of(x, period).density(x[:, :40], bandwidth)[0]
    assert actual.numpy() == pytest.approx(exact.numpy(), rel=0.02)
