"""Paths from a steady state back to it, by Newton's method with the fake-news Jacobian."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import by_default

import mfgtorch as mfg

STEPS = 24


@dataclass
class Steering(mfg.Game):
    """A linear-quadratic economy, whose price is the crowd's mean or clears a market."""

    T, dt, discount = math.inf, 0.25, 0.2

    def initial(self, z):
        return z

    def target(self, t):
        return 1.0

    def price(self, crowd):
        return 2 * crowd.mean

    def drift(self, t, x, u, crowd):
        return u - 0.5 * x

    def diffusion(self, t, x, u, crowd):
        return 0.3

    def running_reward(self, t, x, u, crowd):
        return -(0.5 * u**2 + 0.5 * (x - self.target(t)) ** 2 + self.price(crowd) * x).sum(-1)


class Trading(Steering):
    price_space = (mfg.Real(-3, 3),)

    def price(self, crowd):
        return crowd.price

    def excess_demand(self, t, crowd):
        return 2 * crowd.mean - crowd.price


def shocked(kind, steady, size, steps=STEPS, **members):
    law = steady.state_law()

    class Shocked(kind):
        T, N = steps * kind.dt, steps

        def initial(self, z):
            return law(z)

        def target(self, t):
            return 1 + size * torch.exp(-t)

        def terminal_reward(self, x, crowd):
            return steady.value_function(0, x)

    return type("Shocked", (Shocked,), members)()


def exact_response(size):
    """The mean's deviations, from the linear equations of its path and of the mean costate."""
    delta, keep = 0.25, 1 - 0.5 * 0.25
    beta = math.exp(-0.2 * delta)
    curvature = 0.0  # of the steady value
    for _ in range(2000):
        curvature = delta + beta * curvature * keep**2 / (1 + delta * beta * curvature)
    # The unknowns are m_1 … m_N and the value's mean slopes s_1 … s_N. The action is β s.
    eye, later = np.eye(STEPS), np.eye(STEPS, k=1)
    costs = 3 * delta * eye
    costs[-1, -1] = curvature
    system = np.block(
        [[eye - keep * later.T, -delta * beta * eye], [costs, eye - beta * keep * later]]
    )
    pull = delta * size * np.exp(-delta * np.arange(1, STEPS + 1))
    return np.linalg.solve(system, np.r_[np.zeros(STEPS), pull[:-1], 0])[:STEPS]


@pytest.fixture(scope="module", params=[Steering, Trading])
def economy(request):
    return request.param, by_default(request.param(), mfg.NoEntropy())


@pytest.mark.parametrize("size", [0.01, -0.3])
def test_a_response_is_right_beside_its_own_size(economy, size):
    kind, steady = economy
    result = by_default(shocked(kind, steady, size), mfg.NoEntropy(), start=steady)
    response = (result.mean_field.mean[1:] - steady.mean_field.mean[0]).flatten().numpy()
    exact = exact_response(size)
    assert result.converged and result.outer_iterations <= 4
    assert np.abs(response - exact).max() < 0.003 * np.abs(exact).max()


def test_a_game_that_reads_more_than_aggregates_gets_there_too(economy):
    kind, steady = economy

    def running_reward(self, t, x, u, crowd):
        nothing = crowd.average(lambda y: y) - crowd.mean
        return kind.running_reward(self, t, x, u, crowd) + (0.3 * nothing * x).sum(-1)

    game = shocked(kind, steady, 0.01, running_reward=running_reward)
    result = by_default(game, mfg.NoEntropy(), start=steady)
    response = (result.mean_field.mean[1:] - steady.mean_field.mean[0]).flatten().numpy()
    exact = exact_response(0.01)
    assert result.converged
    assert np.abs(response - exact).max() < 0.01 * np.abs(exact).max()


def test_it_resumes_exactly(economy, tmp_path):
    kind, steady = economy
    game = shocked(kind, steady, 0.05, steps=6)

    def run(iterations, **options):
        sizes = {"outer_iterations": iterations}
        return by_default(game, mfg.NoEntropy(), settings=sizes, start=steady, **options)

    run(1, run_dir=tmp_path)
    resumed = run(3, run_dir=tmp_path, resume=True)
    assert torch.equal(resumed.policy.vector(), run(3).policy.vector())


def test_without_a_shock_households_stay_where_they_are():
    steady = by_default(mfg.Huggett(), mfg.NoEntropy())
    law = steady.state_law()

    class Calm(mfg.Huggett):
        T, N = 6 * mfg.Huggett().dt, 6

        def initial(self, z):
            return law(z)

        def terminal_reward(self, x, crowd):
            return steady.value_function(0, x)

    prices = by_default(Calm(), mfg.NoEntropy(), start=steady).prices
    gaps = np.abs(prices.value - steady.prices.value)
    assert (gaps < 1e-3 * steady.prices.value).all()
    assert (gaps <= prices.error + steady.prices.error).all()
