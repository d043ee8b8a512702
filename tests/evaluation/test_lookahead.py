"""The estimate that needs no grid, on policies whose error is known."""

import math

import pytest
import torch
from helpers import Trip

import mfgtorch as mfg
from experiments.planted import Planted, Shaken
from mfgtorch.model import Model
from mfgtorch.randomness import stream
from mfgtorch.simulation.batches import Size, draw_batches
from mfgtorch.simulation.lookahead import Lookahead
from mfgtorch.simulation.lookahead.replicas import Replicas, _paths
from mfgtorch.simulation.walk import Choice, Party, Walker, flow_of, walk


def estimate(game, entropy, act, planning=False):
    walker = Walker(Model(game), entropy)
    size = Size(8, 64) if game.common_dim else Size(1, 2048)
    start, shocks = draw_batches({"": walker.model}, size, 1, stream(0), True)[0][""]
    flow = flow_of(walk({"": Party(walker, act, start, shocks)}), shocks.commons()).plain()
    walker.calibrate(act, flow)
    lookahead = Lookahead({"": walker}, {"": act}, flow, planning, stream(1), lambda paths: None)
    return lookahead.estimate(1.0, 1.0, 1)[""]


def planted(game, change, variance=1e-12):
    """The equilibrium's action without herding, after a `change`."""

    def act(step, x, crowd):
        mean = change(game.aim(step * game.T / game.N, x, crowd))
        mean = mean.clamp(-game.bound, game.bound) if game.bound else mean
        return Choice(mean, torch.full_like(mean, 0.5 * math.log(variance)))

    return act


@pytest.mark.parametrize("steered", [False, True])
def test_replicas_have_the_moments_of_independent_normal_noise(steered):
    z = _paths(stream(0), 2, 32, (1, 200, 3, 2), steered).flatten(0, 2).flatten(1)
    assert z.mean(0).abs().max() < 1e-12
    assert torch.allclose(z.T @ z / len(z), torch.eye(6).double(), atol=0.03)
    assert (z**4).mean() == pytest.approx(3, rel=0.15)


@pytest.mark.parametrize("game", [Planted(d=4, k=2, N=3), Shaken(d=3, k=2, N=2)])
def test_it_finds_the_error_of_the_mean_and_none_where_there_is_none(game):
    wrong = estimate(game, mfg.NoEntropy(), planted(game, lambda u: 1.1 * u))
    assert wrong.value == pytest.approx(0.1, rel=0.25) and wrong.bound > 0.1
    assert estimate(game, mfg.NoEntropy(), planted(game, lambda u: u)).bound < 0.02


def test_it_finds_the_error_of_the_deviation():
    game = Planted(d=4, k=2, N=2)
    found = estimate(game, mfg.ShannonEntropy(0.1), planted(game, lambda u: u, 0.1 * 1.1**2))
    assert found.value == pytest.approx(0.1, rel=0.2) and found.shape < 1e-6


def test_an_action_that_a_bound_holds_is_no_error():
    game = Planted(d=4, k=2, N=2, bound=0.4)
    assert estimate(game, mfg.NoEntropy(), planted(game, lambda u: u)).bound < 0.02


def test_one_wrong_direction_among_many_is_not_averaged_away():
    game = Planted(d=12, k=12, N=1)
    scale = torch.tensor([1.2] + [1.0] * 11).double()
    found = estimate(game, mfg.NoEntropy(), planted(game, lambda u: scale * u))
    assert found.value > 0.15, "the mean over the coordinates would be 0.058"


def test_the_crowd_s_reaction_enlarges_the_error():
    class Herd(Trip):
        """The best action is 0.1 + 0.9 times the mean action, so the equilibrium is at 1."""

        def running_reward(self, t, x, u, crowd):
            return -0.5 * (u - 0.1 - 0.9 * crowd.action_mean).square().sum(-1)

        def terminal_reward(self, x, crowd):
            return 0.0

    found = estimate(Herd(N=2), mfg.NoEntropy(), lambda s, x, c: Choice(0 * x + 0.9, 0 * x - 9))
    assert 0.09 < found.value < 0.12, "a best response is only 0.01 away"


@pytest.mark.parametrize("steered", [False, True])
def test_products_of_own_and_common_noise_cancel_within_each_group(steered):
    walker = Walker(Model(Shaken(d=3, k=2, N=2)), mfg.NoEntropy())
    replicas = Replicas("", walker, None, None, False, stream(0), None)
    own, _, common = replicas._noise(torch.Size([3, 5]), 2, 2, 16, steered)
    own, common = (each.flatten(-2).unflatten(0, (2, 32)) for each in (own, common))
    assert (own[..., None] * common[..., None, :]).mean(1).abs().max() < 1e-12
    assert common.square().mean() == pytest.approx(1, rel=0.3)


def test_a_planner_s_error_counts_the_effect_on_the_others():
    class Commons(Trip):
        """An agent's best action is 1, and the planner's is 1 / 1.2."""

        def running_reward(self, t, x, u, crowd):
            return (u - 0.5 * u.square() - 0.1 * crowd.action_mean.square()).sum(-1)

        def terminal_reward(self, x, crowd):
            return 0.0

    def selfish(step, x, crowd):
        return Choice(0 * x + 1, 0 * x - 9)

    assert estimate(Commons(N=1), mfg.NoEntropy(), selfish).bound < 1e-6
    assert estimate(Commons(N=1), mfg.NoEntropy(), selfish, True).value == pytest.approx(0.22, 0.2)


def test_it_finds_what_independent_coordinates_cannot_express():
    class Coupled(Trip):
        state_dim = action_dim = 2

        def running_reward(self, t, x, u, crowd):
            return -0.5 * u.square().sum(-1) - 0.5 * u.prod(-1)

        def terminal_reward(self, x, crowd):
            return 0.0

    found = estimate(Coupled(N=1), mfg.ShannonEntropy(1.0), lambda s, x, c: Choice(0 * x, 0 * x))
    assert found.shape == pytest.approx(1 / math.sqrt(0.75) - 1, rel=0.25)


def test_the_gain_is_the_exploitability():
    game = Planted(d=3, k=2, N=3)
    found = estimate(game, mfg.NoEntropy(), planted(game, lambda u: u + 0.05))
    # The curvature is 1 + δ / 2 on average, in each of two coordinates.
    assert found.gain.value == pytest.approx(0.05**2 * (1 + 1 / 6), rel=0.15)
