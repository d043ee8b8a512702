"""Action laws against numerical integrals of their own densities, and integrals across kinks."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mfgtorch as mfg
from mfgtorch.model import Model
from mfgtorch.population import Crowd, States
from mfgtorch.randomness import normal, stream
from mfgtorch.spaces import Correlated, Gaussian, Shaped, Surrogate
from mfgtorch.spaces.shaped import SCORES

seeds = st.integers(0, 10**6)
CPU, ZERO = torch.device("cpu"), torch.zeros((), dtype=torch.float64)


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def laplace(mean, variance):
    """The `Shaped` law with Laplace's quantiles."""
    quantiles = torch.from_numpy(stats.laplace.ppf(stats.norm.cdf(SCORES)) / math.sqrt(2))
    form = Shaped.form_of(quantiles[None]).expand(*mean.shape[:-1], -1)
    return Shaped(mean, torch.full_like(mean, variance), form)


@given(seeds, st.floats(-5, 5), st.floats(0.01, 100))
def test_a_shaped_law_has_the_moments_and_the_entropy_of_its_density(seed, mean, variance):
    law = Shaped(tensor(mean), tensor(variance), 0.7 * normal(stream(seed), Shaped.count(1)))
    ends = law.at(tensor([-7], [7])).flatten().tolist()
    u = torch.linspace(*ends, 200_001, dtype=torch.float64)
    logarithm = law.log_prob(u[:, None])
    mass = logarithm.exp() * (u[1] - u[0])
    assert float(mass.sum()) == pytest.approx(1, abs=2e-3)
    assert float(mass @ (u - mean)) == pytest.approx(0, abs=2e-3 * variance**0.5)
    assert float(mass @ (u - mean) ** 2) == pytest.approx(variance, rel=2e-3)
    assert float(-mass @ logarithm) == pytest.approx(float(law.entropy()), abs=5e-3)


@given(seeds, st.integers(2, 4))
def test_a_correlated_law_is_scipy_s_multivariate_normal(seed, dim):
    generator = stream(seed)
    factor, mean, u = (normal(generator, *shape) for shape in ((dim, 9), (dim,), (5, dim)))
    covariance = factor @ factor.T
    form = Correlated.form_of(torch.linalg.cholesky(covariance))
    law = Correlated(mean, covariance.diagonal(), form)
    exact = stats.multivariate_normal(mean.numpy(), covariance.numpy())
    np.testing.assert_allclose(law.log_prob(u), exact.logpdf(u.numpy()))
    assert float(law.entropy()) == pytest.approx(exact.entropy())
    columns = law.at(torch.eye(dim).double()) - mean
    torch.testing.assert_close(columns.T @ columns, covariance)


@pytest.mark.parametrize("family", [Shaped, Correlated])
def test_a_form_of_zeros_is_the_normal_law_and_broadcasts_like_it(family):
    generator = stream(0)
    mean, variance = normal(generator, 3, 2), normal(generator, 3, 2).exp()
    law, u = family(mean, variance, mean.new_zeros(3, family.count(2))), normal(generator, 7, 1, 2)
    exact = torch.distributions.Normal(mean, variance.sqrt())
    for actual in (law, Gaussian(*law)):
        torch.testing.assert_close(actual.log_prob(u), exact.log_prob(u).sum(-1))
        torch.testing.assert_close(actual.entropy(), exact.entropy().sum(-1))


def test_samples_follow_the_shape():
    draws = laplace(torch.ones(20_000, 1).double(), 2.0).sample(stream(0)).flatten().numpy()
    assert stats.kstest(draws, stats.laplace(1).cdf).statistic < 0.025
    assert stats.kstest(draws, stats.norm(1, math.sqrt(2)).cdf).statistic > 0.04


class Fee(mfg.Game):
    T, N = 1.0, 2

    def initial(self, z):
        return z

    def drift(self, t, x, u, crowd):
        return u.clamp_min(0)

    def diffusion(self, t, x, u, crowd):
        return 1.0

    def running_reward(self, t, x, u, crowd):
        return -u.abs().sum(-1)

    def terminal_reward(self, x, crowd):
        return 0.0


def standing(law):
    return Crowd.playing(States.of(torch.zeros_like(law.mean)), law)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("mean", [0.0, 0.3, -1.0])
def test_integrals_stay_right_across_a_kink(mean, dim):
    game = type("Wide", (Fee,), {"state_dim": dim, "action_dim": dim})()
    dynamics, means = Model(game).dynamics, torch.full((1, 1024, dim), mean).double()
    law = Gaussian(means, torch.ones_like(means))
    crowd = standing(law)
    dynamics.rough = dynamics.misses(ZERO, crowd.particles, law, crowd)
    drift, _, reward, *_ = dynamics.integrate(ZERO, crowd.particles, law, crowd)
    size = stats.foldnorm(abs(mean)).mean()
    assert float(reward.mean()) == pytest.approx(-dim * size, abs=2e-3)
    assert float(drift.mean()) == pytest.approx((size + mean) / 2, abs=2e-3)


def test_a_closed_form_serves_only_the_normal_law():
    class Closed(Fee):
        def relaxed(self, t, x, action, crowd):
            return mfg.Coefficients(0.0, 1.0, -(2 / math.pi * action.variance).sqrt().sum(-1))

    dynamics, law = Model(Closed()).dynamics, laplace(torch.zeros(1, 1024, 1).double(), 2.0)
    crowd = standing(law)
    shaped, plain = (
        float(dynamics.motion(ZERO, crowd.particles, each, crowd, ZERO).reward.mean())
        for each in (law, Gaussian(*law))
    )
    assert (shaped, plain) == (pytest.approx(-1, abs=0.01), pytest.approx(-2 / math.sqrt(math.pi)))


def test_cross_entropy_reads_the_crowd_s_shapes():
    """Against Laplace's law of scale 1, the surprise at u is |u| + ln 2."""
    zeros = torch.zeros(1, 256, 1).double()
    crowd, mine = standing(laplace(zeros, 2.0)), Gaussian(zeros + 0.5, zeros + 1)
    bonus = mfg.EnhancedEntropy(1, 1).reward(0.0, mine, crowd) - mine.entropy()
    assert float(bonus.mean()) == pytest.approx(stats.foldnorm(0.5).mean() + math.log(2), abs=0.01)


@given(st.floats(-3, 3), st.floats(0.1, 10))
def test_a_profile_follows_its_function(centre, scale):
    def function(u):
        return ((u - centre) / scale).cos().sum(-1) + u.square().sum(-1)

    middle = torch.full((1, 1, 2), centre).double()
    u = middle + scale * normal(stream(0), 1, 50, 2)
    profile = Surrogate(function, middle, torch.full_like(middle, scale), rough=True)
    torch.testing.assert_close(profile(u), function(u), atol=1e-3, rtol=1e-9)
