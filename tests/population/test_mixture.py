"""The density in more than three coordinates."""

import math

import pytest
import torch
from torch.distributions import MultivariateNormal

import mfgtorch as mfg
from mfgtorch.equilibrium import Limit
from mfgtorch.evaluation.density_error import with_density_error
from mfgtorch.evaluation.study import Verdict
from mfgtorch.model import Model
from mfgtorch.population import Crowd, MeanField, States
from mfgtorch.randomness import normal, stream


def gradient(function, x):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(function(x).sum(), x)[0]


@pytest.mark.parametrize("seed", range(3))
def test_a_normal_crowd_in_twenty_coordinates(seed):
    generator = stream(seed)
    root = torch.eye(20).double() + 0.1 * normal(generator, 20, 20)
    crowd = States.of(100 + normal(generator, 1, 8192, 20) @ root.T)
    x = 100 + normal(generator, 3, 1, 50, 20) @ root.T
    exact = MultivariateNormal(torch.full((20,), 100.0).double(), root @ root.T).log_prob(x)
    assert crowd.log_density(x).shape == exact.shape
    assert (crowd.log_density(x) - exact).square().mean().sqrt() < 0.3
    assert crowd.mixture.score_error() < 0.03


@pytest.mark.parametrize("seed", range(3))
def test_two_groups_in_each_of_two_scenarios(seed):
    generator, ways = stream(seed), torch.eye(6).double()[:2, None]
    x = normal(generator, 2, 4096, 6) + 2.5 * ways * normal(generator, 2, 4096, 1).sign()

    def exact(x):
        squares = torch.stack([(x - side * 2.5 * ways).square().sum(-1) for side in (1, -1)])
        return (-0.5 * squares).logsumexp(0) - math.log(2) - 3 * math.log(2 * math.pi)

    crowd = States.of(x)
    assert (crowd.log_density(x) - exact(x)).square().mean().sqrt() < 0.25
    right = gradient(exact, x)
    assert (gradient(crowd.log_density, x) - right).norm() < 0.15 * right.norm()


def test_in_few_coordinates_it_is_the_kernel_estimate():
    crowd = States.of(normal(stream(0), 1, 512, 2))
    assert torch.equal(crowd.log_density([0.1, 0.2]), crowd.density([0.1, 0.2]).log())


def judged(game, particles):
    crowd = Crowd.trying(States.of(particles), particles)
    flow = MeanField((crowd, crowd), torch.zeros(1, 1, 1, 0))
    return with_density_error(Verdict(0.01, None), {"": Model(game)}, flow, 0.05)


def test_a_density_that_no_small_mixture_fits_is_no_converged_answer():
    z, game = normal(stream(0), 1, 4096, 10), mfg.Congestion(d=10, N=1)
    error, limit = judged(game, z)
    assert 0.01 <= error < 0.04 and limit is None
    error, limit = judged(game, 0.3 * z + normal(stream(1), *z.shape).sign())  # 1,024 groups
    assert error > 0.3 and isinstance(limit, Limit)


def test_kernels_of_a_default_width_in_many_coordinates_are_no_converged_answer():
    class Kernels(mfg.Congestion):
        def running_reward(self, t, x, u, crowd):
            return -crowd.density(x)

    error, limit = judged(Kernels(d=5, N=1), normal(stream(0), 1, 64, 5))
    assert error is None and "log_density" in limit.remedy
