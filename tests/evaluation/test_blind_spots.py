"""Answers that could say that they have converged, and be wrong; and one that could not say so."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import Trip, by_default
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

import mfgtorch as mfg
from mfgtorch.model.initial_law import shares_of

slow = pytest.mark.slow


@dataclass
class Queues(mfg.Game):
    """All choose the next queue, whose wait grows with its length. The last action is a mistake."""

    penalty: float
    T, N = 3.0, 3
    state_space, action_space = (mfg.Finite(3),), (mfg.Finite(4),)

    def initial(self, z):
        return 0 * z

    def switching(self, t, x, u, crowd):
        return (u == torch.arange(3)).to(x)

    def running_reward(self, t, x, u, crowd):
        wait = (1 + x[..., 0]) * crowd.density(x)
        return torch.where(u[..., 0] == 3, -self.penalty, -wait)

    def terminal_reward(self, x, crowd):
        return 0.0


@pytest.mark.parametrize("penalty", [10.0, 1e3, 1e6, 1e15])
def test_a_penalty_on_a_useless_action_moves_neither_the_answer_nor_its_scale(penalty):
    result = by_default(Queues(penalty), mfg.NoEntropy())
    # The waits are equal with shares in the ratio 1 : 1/2 : 1/3.
    assert result.converged
    assert result.metrics.value == pytest.approx(-1 - 2 * 6 / 11, rel=1e-4)


@dataclass
class Rumour(Trip):
    """A `share` knows it at first, and tells others. Its normal number is the last of `numbers`."""

    share: float = 1e-7
    numbers: int = 2
    T: float = 16.0
    N: int = 16
    state_space = (mfg.Real(), mfg.Finite(2))

    @property
    def initial_dim(self):
        return self.numbers

    def initial(self, z):
        return torch.stack([z[..., 0], (z[..., -1] > -ndtri(self.share)).to(z)], -1)

    def drift(self, t, x, u, crowd):
        return torch.cat([u, 0 * u], -1)

    def switching(self, t, x, u, crowd):
        return crowd.mean[..., 1:] * x.new_tensor([0.0, 1.0]) + 0 * x


@pytest.mark.parametrize("numbers", [2, pytest.param(7, marks=slow)])
def test_a_rare_first_state_keeps_its_share(numbers):
    result = by_default(Rumour(numbers=numbers), mfg.NoEntropy())
    # The share that has not heard is squared in each step.
    assert result.converged
    assert float(result.mean_field.mean[-1, 1]) == pytest.approx(1 - (1 - 1e-7) ** 2**16, rel=1e-3)


@slow
def test_particles_that_miss_it_have_not_converged():
    result = by_default(Rumour(), mfg.NoEntropy(), solver="learner")
    assert not result.converged and "particles miss a share" in result.remedy


@slow
@slow
def test_the_learner_values_the_states_where_nobody_is():
    class Ladder(mfg.Game):
        """All start on the lowest of five rungs. A few climb, to the top at once."""

        T, N = 1.0, 4
        state_space, action_space = (mfg.Finite(5),), (mfg.Finite(2),)

        def initial(self, z):
            return 0 * z

        def switching(self, t, x, u, crowd):
            return 3 * (u == 1) * x.new_tensor([0, 0, 0, 0, 1]) + 0 * x

        def running_reward(self, t, x, u, crowd):
            return (-u - 3 * (x == 4))[..., 0]

        def terminal_reward(self, x, crowd):
            return -5.0 * (x[..., 0] == 4)

    exact, learned = (
        by_default(Ladder(), mfg.ShannonEntropy(0.1), solver=name) for name in ("grid", "learner")
    )
    assert learned.converged
    x = [0, 1, 2, 3, 4]
    assert learned.value_function(0, x).tolist() == pytest.approx(
        exact.value_function(0, x).tolist(), abs=0.01
    )


def test_a_rare_state_that_no_box_of_the_noise_gives_is_counted():
    shares = shares_of(lambda z: (z.sum(0) < -8).astype(np.intp), 3, 2)
    assert shares[1] == pytest.approx(ndtr(-8 / math.sqrt(3)), rel=0.01)


@dataclass
class Fashion(Trip):
    """Each goes with the crowd. At the end, m = 0.05 + 1.5 tanh(m) has three roots."""

    initial_belief: float | None = None

    def initial(self, z):
        return 0.05 + 0.3 * z

    def terminal_reward(self, x, crowd):
        return (1.5 * x * crowd.mean.tanh())[..., 0]


@pytest.mark.parametrize("belief", [-1.0, 1.0])
@pytest.mark.parametrize(
    "options",
    [{}, {"solver": "learner"}, pytest.param({"policy": mfg.NeuralPolicy()}, marks=slow)],
)
def test_the_first_belief_picks_the_equilibrium(options, belief):
    result = by_default(Fashion(N=2, initial_belief=belief), mfg.ShannonEntropy(0.1), **options)
    end = brentq(lambda m: 0.05 + 1.5 * math.tanh(m) - m, 0.5 * belief, 3 * belief)
    assert float(result.mean_field.mean[-1]) == pytest.approx(end, rel=0.01)


def test_a_grid_that_is_cut_short_shows_the_error_of_its_own_mesh():
    class Ripples(Trip):
        """The first mesh has two cells for each ripple. One step has no noise to smooth them."""

        def diffusion(self, t, x, u, crowd):
            return 0.0

        def terminal_reward(self, x, crowd):
            return 0.002 * (20 * x[..., 0]).sin() - 0.5 * (x[..., 0] - 1) ** 2

    game = Ripples(N=1)
    result = by_default(game, mfg.NoEntropy(), settings={"outer_iterations": 1})
    x = 0.3 * torch.special.ndtri(torch.linspace(0, 1, 402)[1:-1, None].double())
    tried = torch.linspace(-1, 2, 6001).double()[:, None, None]
    u = result.policy(0, x, result.mean_field[0]).mean
    best, earned = (game.terminal_reward(x + v, None) - 0.5 * v[..., 0] ** 2 for v in (tried, u))
    lost = float((best.amax(0) - earned).mean())
    assert lost > 1e-5
    assert result.metrics.exploitability == pytest.approx(lost, rel=0.15)


class Content(Trip):
    def terminal_reward(self, x, crowd):
        return 0.0


class Settled(mfg.Game):
    T, dt, discount = math.inf, 0.25, 0.5
    initial, diffusion, running_reward = Trip.initial, Trip.diffusion, Trip.running_reward

    def drift(self, t, x, u, crowd):
        return u - x


@pytest.mark.parametrize(
    ("game", "solver"),
    [
        (Content(N=2), "grid"),
        (Content(N=2), "learner"),
        (Settled(), "grid"),
        pytest.param(Settled(), "learner", marks=slow),
    ],
)
def test_doing_nothing_is_an_answer_like_any_other(game, solver):
    result = by_default(game, mfg.NoEntropy(), solver=solver)
    assert result.converged
    assert result.policy(0, [-0.3, 0.3], result.mean_field[0]).mean.abs().max() < 1e-6
