"""A finite action is drawn, so each choice takes a step of its own."""

import math

import numpy as np
import pytest
import torch
from helpers import Trip, by_default
from scipy.special import logsumexp, ndtr

import mfgtorch as mfg
from mfgtorch.approximation import Axis, Mesh
from mfgtorch.solvers.grid.thresholds import cell_shares, cliffs
from mfgtorch.spaces import IMPOSSIBLE


class Reset(Trip):
    """A fee puts a gauge back to 0. The fee grows with the share of those who pay it."""

    action_space, penalty = (mfg.Finite(2),), 0.0
    edge = math.inf  # beyond which it is not allowed

    def drift(self, t, x, u, crowd):
        return -(u == 1).to(x) * x * self.N / self.T

    def running_reward(self, t, x, u, crowd):
        fee = 0.2 + 0.3 * crowd.action_average(lambda x, u: u == 1)
        cost = x**2 + (u == 1) * fee + (u == 2).to(x) * self.penalty
        return -cost.where((u != 1) | (x < self.edge), math.inf)[..., 0]

    def terminal_reward(self, x, crowd):
        return -x[..., 0].square()


def by_brute_force(game, temperature):
    """Return the value, and the share that pays in each step, on 1,200 cells."""
    edges, delta = np.linspace(-2.4, 2.4, 1201), game.T / game.N
    x, sd = (edges[1:] + edges[:-1]) / 2, 0.3 * math.sqrt(delta)
    kept, reset = np.diff(ndtr((edges - x[:, None]) / sd)), np.diff(ndtr(edges / sd))
    kept, shares = kept / kept.sum(1, keepdims=True), np.zeros(game.N)
    for _ in range(25):
        value, laws = -(x**2), []
        for fee in (0.2 + 0.3 * shares)[::-1]:
            q = np.stack([kept @ value / delta, 0 * x + reset @ value / delta - fee]) - x**2
            q[1, x > game.edge] = -1e3
            best = temperature * logsumexp(q / temperature, 0) if temperature else q.max(0)
            gain = q[1] - q[0]
            share = np.clip(0.5 + gain / (np.abs(np.gradient(gain)) + 1e-12), 0, 1)
            share = np.where(np.abs(np.gradient(gain)) > 1, gain > 0, share)
            laws.append(np.exp((q[1] - best) / temperature) if temperature else share)
            value = delta * best
        mass = start = np.diff(ndtr(edges / 0.3))
        for step, law in enumerate(laws[::-1]):
            shares[step] += 0.6 * (mass @ law - shares[step])
            mass = (mass * (1 - law)) @ kept + mass @ law * reset
    return start @ value, shares


@pytest.mark.parametrize(
    ("solver", "temperature", "slack"),
    [
        ("grid", 0.0, 0.003),
        ("grid", 0.05, 0.003),
        pytest.param("learner", 0.05, 0.02, marks=pytest.mark.slow),
    ],
)
def test_nobody_buys_a_fraction_of_a_choice(solver, temperature, slack):
    game = Reset(N=3)
    result = by_default(game, mfg.ShannonEntropy(temperature), solver=solver)
    value, shares = by_brute_force(game, temperature)
    assert result.converged
    assert result.metrics.value == pytest.approx(value, rel=slack)
    found = [float(crowd.action_mean) for crowd in result.mean_field.crowds[:-1]]
    assert found == pytest.approx(shares, rel=slack)
    assert set(mfg.simulate(game, result, agents=200).actions.unique().tolist()) == {0, 1}


@pytest.mark.parametrize("edge", [0.412, 0.424])
def test_the_error_covers_the_place_from_which_a_choice_is_barred(edge):
    game = Reset(N=3)
    game.edge = edge
    result, (value, shares) = by_default(game, mfg.NoEntropy()), by_brute_force(game, 0.0)
    found = [float(crowd.action_mean) for crowd in result.mean_field.crowds[:-1]]
    assert result.converged
    assert [result.metrics.value, *found] == pytest.approx([value, *shares], rel=0.005)


@pytest.mark.parametrize("solver", ["grid", "learner"])
def test_a_penalty_on_a_useless_choice_changes_nothing_beside_a_real_state(solver):
    game = Reset(N=3)
    game.action_space, game.penalty = (mfg.Finite(3),), 1e12
    result = by_default(game, mfg.NoEntropy(), solver=solver)
    assert result.converged
    assert result.metrics.value == pytest.approx(by_brute_force(game, 0.0)[0], rel=0.003)


@pytest.mark.parametrize("place", np.linspace(0.31, 0.4, 7))
@pytest.mark.parametrize("slope", [30.0, 80.0, 3e3])
def test_a_cell_is_shared_out_by_where_the_threshold_lies(place, slope):
    mesh = Mesh((Axis(0, 1, 20),))
    logits = torch.tensor(np.outer([0, slope], mesh.points[0] - place)).log_softmax(0).numpy()
    assert cell_shares(mesh, logits)[1].mean() == pytest.approx(1 - place, abs=3e-4)
    assert not cliffs(mesh, logits).any()


def test_a_choice_that_is_barred_in_a_cell_gets_no_share_of_it():
    mesh = Mesh((Axis(0, 1, 20),))
    logits = np.where(mesh.points < 0.5, [[0.0], [IMPOSSIBLE]], [[-40.0], [0.0]])
    assert cell_shares(mesh, logits)[1] == pytest.approx(1.0 * (mesh.points[0] > 0.5), abs=1e-12)
    assert cliffs(mesh, logits).nonzero()[0].tolist() == [9, 10]
