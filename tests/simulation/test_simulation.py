"""The simulator, against exact moments and payoffs."""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import linear_policy, within_errors
from scipy.stats import kstest, norm

import mfgtorch as mfg
from mfgtorch import theory
from mfgtorch.model import Model
from mfgtorch.population import States
from mfgtorch.randomness import normal, sobol, stream
from mfgtorch.simulation import GameSimulator, Request, rollout
from mfgtorch.spaces import cubature

ENTROPY = mfg.EnhancedEntropy(1, 0.5)
GAMES = [mfg.LinearQuadratic(), mfg.PriceImpact(N=5), mfg.SystemicRisk(rho=0.5, N=5)]
OWN, CROWD = theory.Feedback(0.9, 0.3, -0.2), theory.Feedback(0.5, 0.6, 0.4)


def policy_of(game, feedback):
    return linear_policy(game, feedback.gain, feedback.variance, feedback.offset)


def simulator_of(game, sampled=False, **options):
    return GameSimulator(
        Model(game, sampled), ENTROPY, scenarios=4 if game.common_dim else 1, **options
    )


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("game", GAMES)
def test_population_has_the_exact_moments(game, sampled):
    simulator, policy = simulator_of(game, sampled=sampled), policy_of(game, CROWD)
    fields = [simulator.population(policy, 4096, stream(seed)) for seed in range(16)]
    exact = theory.induced_population(game, CROWD, sampled=sampled)
    assert within_errors([field.mean[:, 0].numpy() for field in fields], exact.mean)
    assert within_errors([field.variance[:, 0].numpy() for field in fields], exact.variance)


@pytest.mark.parametrize("sampling", ["plain", "sobol", "importance"])
@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("game", GAMES)
def test_mean_reward_is_the_exact_payoff(game, sampled, sampling):
    simulator, own, values = simulator_of(game, sampled=sampled), policy_of(game, OWN), []
    for seed in range(16):
        field = simulator.population(policy_of(game, CROWD), 4096, stream(seed, "crowd"))
        request = Request(own, field, 4096, sampling, stream(seed))
        values.append(float(simulator.values(request, own.vector()[None])))
    crowd = theory.induced_population(game, CROWD, sampled=sampled)
    assert within_errors(values, theory.payoff(game, ENTROPY, OWN, crowd, sampled=sampled))
    assert simulator.usage.trajectories == simulator.usage.particles == 16 * 4096


@pytest.mark.parametrize("seed", range(3))
def test_importance_weights_stay_even_where_the_diffusion_nearly_vanishes(seed):
    """A sampled action can be near 0, and the paper's diffusion is proportional to it."""
    simulator, policy = simulator_of(GAMES[0], sampled=True), policy_of(GAMES[0], OWN)
    field = simulator.population(policy, 4096, stream(seed))
    for draw in range(50):
        noise = simulator.noise(Request(policy, field, 256, "importance", stream(seed, draw)))
        assert noise.weights.square().mean() < 3


def test_common_noise_moves_each_scenario_s_mean():
    game = mfg.SystemicRisk(rho=0.5, N=4)
    field = simulator_of(game).population(policy_of(game, theory.Feedback(1, 1)), 256, stream(0))
    assert field[4].mean.ravel() == pytest.approx(0.5 * 0.5 * field.common.sum(0).ravel())
    assert field[4].mean.abs().min() > 1e-3


def returns(simulator, game, vectors=None, groups=1):
    policy = policy_of(game, OWN)
    field = simulator.population(policy, 64, stream(0))
    noise = simulator.source.plain(stream(1), groups, simulator.scenarios, 50)
    vectors = policy.vector()[None] if vectors is None else vectors
    return simulator.rollout.returns(policy, vectors, field, noise)


@pytest.mark.parametrize("game", GAMES)
def test_quadrature_equals_the_closed_form(game):
    integrating = simulator_of(game)
    integrating.model.dynamics.closed_form = False
    torch.testing.assert_close(returns(integrating, game), returns(simulator_of(game), game))


@pytest.mark.parametrize("dim", [1, 2, 3, 10])
def test_cubature_has_normal_moments(dim):
    points, weights = cubature(dim, 5)
    torch.testing.assert_close(points.T @ (weights[:, None] * points), torch.eye(dim).double())
    assert (weights.sum(), (weights @ points**3).abs().max()) == pytest.approx((1, 0), abs=1e-12)


def test_a_subclass_s_new_reward_overrules_an_inherited_closed_form():
    @dataclass
    class Effort(mfg.LinearQuadratic):
        def running_reward(self, t, x, u, crowd):
            return super().running_reward(t, x, u, crowd) - 1

    game = GAMES[0]
    torch.testing.assert_close(
        returns(simulator_of(Effort()), game), returns(simulator_of(game), game) - 0.1
    )


@pytest.mark.parametrize("groups", [1, 3])
def test_chunks_change_nothing(monkeypatch, groups):
    game = GAMES[2]
    vectors = policy_of(game, OWN).vector() + 0.1 * torch.eye(15)
    whole = returns(simulator_of(game), game, vectors, groups)
    monkeypatch.setattr(rollout, "_EAGER_CHUNK", 128)
    torch.testing.assert_close(returns(simulator_of(game), game, vectors, groups), whole)
    torch.testing.assert_close(
        returns(simulator_of(game), game, vectors[12:13], groups), whole[12:13]
    )


@pytest.mark.slow
def test_compiled_rollout_of_a_user_s_game_equals_the_eager_one():
    from examples.commuters import Commuters

    game = Commuters(N=2)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "compile=true failed")
        compiled = returns(simulator_of(game, compiled=True), game)
    torch.testing.assert_close(compiled, returns(simulator_of(game), game), rtol=1e-12, atol=1e-12)


@pytest.mark.slow
def test_compile_falls_back_where_there_is_no_compiler():
    game = mfg.LinearQuadratic(N=7, A=1.2345)
    missing = {"cpp.cxx": (None, "/no/such/compiler"), "force_disable_caches": True}
    with torch._inductor.config.patch(missing), pytest.warns(UserWarning, match="run uncompiled"):
        fallen = returns(simulator_of(game, compiled=True), game)
    torch.testing.assert_close(fallen, returns(simulator_of(game), game))


def test_sobol_points_are_normal_and_differ_between_streams():
    points = sobol(stream(0), 3, 1024)
    assert max(kstest(row, "norm").statistic for row in points.numpy()) <= 1 / 1024
    assert torch.equal(points, sobol(stream(0), 3, 1024))
    assert not torch.equal(points, sobol(stream(0, "other"), 3, 1024))


@pytest.mark.parametrize("period", [None, 3.0])
@pytest.mark.parametrize("dim", [1, 2])
def test_density_is_a_sum_of_kernels(dim, period):
    particles, x = normal(stream(0), 2, 300, dim) % 3, normal(stream(1), 4, 2, 7, dim) % 3
    gaps = (x[..., None, :] - particles[:, None]).numpy()
    images = [0] if period is None else [-period, 0, period]
    exact = sum(norm.pdf(gaps + image, scale=0.2) for image in images).prod(-1).mean(-1)
    actual = States.of(particles, period).density(x, bandwidth=0.2)
    np.testing.assert_allclose(actual, exact, rtol=2e-3, atol=1e-4)


def test_density_far_from_the_crowd_has_a_finite_logarithm():
    states = States.of(normal(stream(0), 1, 100, 1))
    assert states.density(torch.tensor([[[1e6], [-1e6]]]).double()).log().isfinite().all()
