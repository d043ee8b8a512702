"""A planner without an end, with prices, and with bounds that the crowd moves."""

import math

import numpy as np
import pytest
import torch
from helpers import by_default
from scipy.optimize import minimize
from scipy.special import ndtri

import mfgtorch as mfg
from tests.solvers.grid.test_transitions import Steering, Trading

ALONE = {"goal": "planner", "evaluate": mfg.Evaluation(anarchy=False)}


@pytest.mark.parametrize("kind", [Steering, Trading])
def test_without_an_end_it_counts_the_price_twice(kind):
    """The mean action is m / 2, and the costate's equation has the price 2m for an agent, or 4m."""
    beta = math.exp(-0.2 * 0.25)
    patience = (1 - beta * (1 - 0.5 * 0.25)) / (0.25 * beta)
    result = by_default(kind(), mfg.NoEntropy(), goal="planner")
    means = [float(each.mean_field.mean[0]) for each in (result.anarchy.nash, result)]
    assert result.converged
    assert means == pytest.approx([1 / (1 + weight + patience / 2) for weight in (2, 4)], rel=1e-3)


class Capped(mfg.Game):
    """The higher the crowd is, the faster its members may climb."""

    T, N = 1.5, 3

    def initial(self, z):
        return 0.5 * z.tanh()

    def level(self, crowd):
        return crowd.mean

    def action_bounds(self, t, x, crowd):
        return -3.0, 0.4 + 0.8 * self.level(crowd)

    def drift(self, t, x, u, crowd):
        return u

    def diffusion(self, t, x, u, crowd):
        return 0.0

    def running_reward(self, t, x, u, crowd):
        return -(0.5 * u**2 + 0.3 * u * crowd.action_mean + (x - 0.8) ** 2).sum(-1)

    def terminal_reward(self, x, crowd):
        return -(x - 0.8).square().sum(-1)


class CappedByPrice(Capped):
    price_space = (mfg.Real(-3, 3),)

    def level(self, crowd):
        return crowd.price

    def excess_demand(self, t, crowd):
        return crowd.mean - crowd.price


def best_plan(count=200):
    """The best mean payoff of so many agents, over their distances from the bound."""

    def loss(slack):
        slack = torch.from_numpy(slack).requires_grad_()
        x = 0.5 * torch.from_numpy(ndtri((np.arange(count) + 0.5) / count)).tanh()
        total = 0.0
        for own in slack.view(3, count):
            u = 0.4 + 0.8 * x.mean() - own
            total = total + 0.5 * (0.5 * u**2 + 0.3 * u * u.mean() + (x - 0.8) ** 2).sum()
            x = x + 0.5 * u
        total = total + (x - 0.8).square().sum()
        return total.item(), torch.autograd.grad(total, slack)[0].numpy()

    return (
        -minimize(loss, np.zeros(3 * count), jac=True, bounds=[(0, None)] * 3 * count).fun / count
    )


@pytest.mark.parametrize("kind", [Capped, CappedByPrice])
def test_it_counts_how_the_crowd_moves_the_bounds(kind):
    planned = by_default(kind(), mfg.NoEntropy(), **ALONE)
    selfish = by_default(kind(), mfg.NoEntropy())
    best = best_plan()
    assert planned.converged
    assert abs(planned.metrics.value - best) < 0.03 * (best - selfish.metrics.value)
