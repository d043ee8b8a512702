"""An action on a circle has no ends."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import Trip, by_default
from scipy.special import i0

import mfgtorch as mfg
from mfgtorch.bellman import OneTurn
from mfgtorch.spaces import Box, Gaussian, action_space_of


@dataclass
class Compass(Trip):
    """In degrees, the best heading is `goal` plus 200 times the state. Its law is von Mises's."""

    action_space = (mfg.Circle(360.0),)

    def drift(self, t, x, u, crowd):
        return 0.0

    def running_reward(self, t, x, u, crowd):
        return (u - self.goal - 200 * x).deg2rad().cos()[..., 0]

    def terminal_reward(self, x, crowd):
        return 0.0


def arc(degrees):
    return np.abs((np.asarray(degrees) + 180) % 360 - 180).max()


@pytest.mark.parametrize("solver", ["grid", pytest.param("learner", marks=pytest.mark.slow)])
@pytest.mark.parametrize(("goal", "temperature"), [(0, 0.1), (0, 2.0), (180, 0.0), (0, 0.0)])
def test_the_best_heading_is_found_on_either_side_of_the_seam(solver, goal, temperature):
    game, x = Compass(goal, N=2), np.linspace(-0.8, 0.8, 17)
    result = by_default(game, mfg.ShannonEntropy(temperature), solver=solver)
    value = temperature * math.log(360 * i0(1 / temperature)) if temperature else 1.0
    assert result.converged
    assert result.metrics.value == pytest.approx(value, rel=0.002)
    assert arc(result.policy(1, x, result.mean_field[1]).mean[:, 0].numpy() - goal - 200 * x) < 0.5
    assert arc(float(result.mean_field[1].action_mean) - goal) < 1


@pytest.mark.slow
@pytest.mark.parametrize("goal", [-9.7, 170.3])
def test_levels_on_both_sides_of_a_seam_are_extrapolated_the_shorter_way_round(goal):
    """The mean has its seam at 0 and the offset at 180. The crowd passes one near step 1."""

    class Drifting(Compass):
        def drift(self, t, x, u, crowd):
            return 0.4 * (1 - x)

        def running_reward(self, t, x, u, crowd):
            return (u - self.goal - 100 * x).deg2rad().cos()[..., 0]

    result = by_default(Drifting(goal, N=4), mfg.ShannonEntropy(0.1), continuous=True)
    exact = goal + 100 * (1 - np.exp(-0.1 * np.arange(4)))
    means = np.array([float(crowd.action_mean) for crowd in result.mean_field])[:-1]
    assert arc(means - exact) < 0.1 and ((means >= 0) & (means < 360)).all()
    assert arc(result.learned.offset - exact) < 0.1


def test_the_gain_of_a_heading_does_not_see_the_seam():
    class Gentle(Compass):
        def running_reward(self, t, x, u, crowd):
            return (u - 20 * x).deg2rad().cos()[..., 0]

    result = by_default(Gentle(N=2), mfg.NoEntropy())
    assert result.gain.tolist() == pytest.approx([-20, -20], rel=1e-3)


@pytest.mark.parametrize("sd", [0.2, 1.0, 2.0])
def test_a_wrapped_law_has_its_density_and_entropy_on_the_circle(sd):
    space = action_space_of(Box((0.0,), (math.tau,)), periods=(math.tau,))
    law = space.law(Gaussian(torch.tensor([[-0.05]]).double(), torch.tensor([[sd**2]]).double()))
    u = (torch.arange(2000).double() + 0.5) * math.tau / 2000
    logs = law.log_prob(u[:, None, None])[:, 0]
    assert float(logs.exp().mean() * math.tau) == pytest.approx(1, abs=1e-4)
    entropy = -(logs.exp() * logs).mean() * math.tau
    assert float(law.entropy()) == pytest.approx(float(entropy), abs=2e-3)
    assert float(law.mean) == pytest.approx(math.tau - 0.05, abs=1e-6)


def test_the_window_of_one_turn_adds_up_to_1_over_all_turns():
    centre = torch.tensor([[[0.7]]]).double()
    v = torch.linspace(0, 3, 50).double()[:, None] + 3 * torch.arange(-4, 5)
    shares = OneTurn(centre, (3.0,), 1.0)(centre, v.view(-1, 1, 1, 1), centre).exp()
    assert torch.allclose(shares.view(v.shape).sum(1), torch.ones(50).double())


def test_a_network_refuses_it_by_name():
    with pytest.raises(mfg.SettingError, match="Circle"):
        by_default(Compass(), policy=mfg.NeuralPolicy())
