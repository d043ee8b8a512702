"""`continuous=true` in games with short features in time, against their closed forms."""

import math

import numpy as np
import pytest
import torch
from helpers import Trip, by_default

import mfgtorch as mfg
from mfgtorch.model import Model, Timeline, trial_crowds
from mfgtorch.population import MeanField
from mfgtorch.runs.time_step import refined


def window(start, length):
    """A function of the time with the area 1."""
    return lambda t: ((t > start) & (t < start + length)).double() / length


def game_with(N=4, **members):
    """Its payoff is linear in the state, so the best action is the slope of what is to come."""
    members = {"terminal_reward": lambda x, crowd: 0.5 * x[..., 0]} | members
    members = {k: staticmethod(v) if callable(v) else v for k, v in members.items()}
    return type("Timed", (Trip,), members)(N=N)


def paying(rate, **members):
    def reward(t, x, u, crowd):
        return (rate(t) * x - u**2 / 2)[..., 0]

    return game_with(running_reward=reward, **members)


def timeline_of(game):
    models = {"": Model(game)}
    crowds = [trial_crowds(models, step)[""] for step in range(game.N + 1)]
    return Timeline(models, MeanField.without_common_noise(crowds))


def solved(game, **options):
    return by_default(game, mfg.NoEntropy(), continuous=True, **options)


def actions(run):
    return [float(run.policy(s, [[0.0]], run.mean_field[s]).mean) for s in range(4)]


SHAPES = {
    "window": window(0.613, 0.004),
    "instant": window(0.3, 1e-9),
    "at the start": window(0.0, 1e-7),
    "on a step's start": window(0.4999, 0.0002),
    "at the end": window(0.9995, 0.0005),
    "between steps of the third level": window(0.5625, 0.0625),
    "bell": lambda t: torch.exp(-0.5 * ((t - 0.84) / 1e-6) ** 2) / (1e-6 * math.tau**0.5),
    "branch": lambda t: 1e6 if 0.1 < t < 0.100001 else 0.0,
    "number": lambda t: 1e3 * (0.707 <= float(t) < 0.708),
    "table": lambda t: (800.0 * (torch.arange(800) == 333))[(800 * t).long()],
    "period": lambda t: 1 - torch.cos(math.tau * 256 * t),
    "switch": lambda t: (t > 0.26).double() / 0.74,
}


@pytest.mark.parametrize("name", SHAPES)
def test_finer_steps_keep_the_area_of_any_shape(name):
    game, one = paying(SHAPES[name]), torch.ones(1, 1).double()
    finer = timeline_of(game).averaged(refined(game, 4))
    times = torch.arange(16).double() / 16
    paid = [finer.running_reward(t, one, 0 * one, None) for t in times]
    assert float(sum(paid)) / 16 == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize(
    "rate",
    [
        lambda t: 1.0,
        lambda t: torch.sin(7 * t),
        lambda t: (t - 0.4).abs(),
        lambda t: 1.0 * (t > 0.375),
        lambda t: torch.tensor([1.0, 3.0, 0.0, 2.0])[(4 * t + 1e-9).long()],
    ],
)
def test_what_the_levels_follow_by_themselves_is_left_alone(rate):
    assert not timeline_of(paying(rate))


def test_a_short_bonus_counts_until_it_has_passed():
    found = solved(paying(window(0.5001, 0.0003)))
    assert found.converged and actions(found) == pytest.approx([1.5, 1.5, 1.5, 0.5], rel=0.005)


@pytest.mark.slow
def test_a_kick_and_a_burst_of_noise_reach_the_flow_and_the_paths(tmp_path):
    game = game_with(
        drift=lambda t, x, u, crowd: u + window(0.3, 1e-4)(t),
        diffusion=lambda t, x, u, crowd: (0.09 + 0.2 * window(0.7, 1e-3)(t)).sqrt(),
    )
    found, times = solved(game, run_dir=tmp_path), np.arange(5) / 4
    mean, variance = 0.5 * times + (times > 0.3), 0.09 * (1 + times) + 0.2 * (times > 0.7)
    assert (
        found.converged and solved(game, run_dir=tmp_path, resume=True).to_json() == found.to_json()
    )
    assert found.mean_field.mean[:, 0] == pytest.approx(mean, abs=0.005)
    assert found.mean_field.variance[:, 0] == pytest.approx(variance, rel=0.01)
    states = mfg.simulate(game, mfg.load(tmp_path), agents=10_000).states
    assert states.mean((1, 2)) == pytest.approx(mean, abs=0.03)
    assert states.var((1, 2)) == pytest.approx(variance, rel=0.07)


@pytest.mark.slow
def test_a_switch_just_after_a_step_s_start_leaves_that_instant_s_action():
    found = solved(game_with(running_reward=lambda t, x, u, _: -(1 + (t > 0.51)) * u[..., 0] ** 2))
    assert found.converged and actions(found) == pytest.approx([0.25, 0.25, 0.25, 0.125], rel=0.005)
    assert found.mean_field.mean[-1] == pytest.approx(0.25 * 0.51 + 0.125 * 0.49, rel=0.01)


class Struck(mfg.Game):
    """A storm strikes at a rate with the area 0.6, and those who are struck get 1."""

    T, N = 1.0, 4
    state_space = action_space = (mfg.Finite(2),)

    def __init__(self, length):
        self.storm = window(0.33, length)

    def initial(self, z):
        return 0 * z

    def switching(self, t, x, u, crowd):
        return 0.6 * self.storm(t) * (x == 0) * x.new_tensor([0, 1])

    def running_reward(self, t, x, u, crowd):
        return -u[..., 0]

    def terminal_reward(self, x, crowd):
        return x[..., 0]


@pytest.mark.slow
def test_steps_shrink_until_they_resolve_a_feature_whose_area_is_not_all():
    found = solved(Struck(0.05))
    assert found.converged and found.metrics.value == pytest.approx(1 - math.exp(-0.6), rel=0.02)


BLINK = window(0.6, 1e-4)
BEYOND_REACH = {
    "running_reward": {"running_reward": lambda t, x, u, _: (BLINK(t) * u / 50 - u**2)[..., 0]},
    "drift": {"drift": lambda t, x, u, crowd: u + BLINK(t) * x},
    "diffusion": {"diffusion": lambda t, x, u, crowd: 0.3 + BLINK(t).sqrt() * x},
    "action_bounds": {"action_bounds": lambda t, x, crowd: (BLINK(t) - 2, math.inf)},
    "exits": {"exits": lambda t, x, crowd: (x[..., 0] < 0) & (BLINK(t) > 0)},
    "excess_demand": {
        "price_space": (mfg.Real(),),
        "running_reward": lambda t, x, u, crowd: -(crowd.price * u + u**2)[..., 0],
        "excess_demand": lambda t, crowd: crowd.action_mean - 0.1 - BLINK(t),
    },
}


@pytest.mark.parametrize("name", BEYOND_REACH)
def test_a_feature_that_no_level_can_resolve_is_measured_and_found(name):
    error, function, time = timeline_of(game_with(**BEYOND_REACH[name])).unresolved(64)
    assert error > 0.5 and function == f"Timed.{name}" and time == pytest.approx(0.6, abs=2e-4)


def test_nor_is_it_hidden_by_a_crowd_that_stands_still_or_by_an_action_that_is_not_allowed():
    def reward(t, x, u, crowd):
        return torch.where(u == 2, -math.inf, BLINK(t) * u / 10 - u**2)[..., 0]

    herding = game_with(drift=lambda t, x, u, crowd: u + BLINK(t) * crowd.mean)
    choosing = game_with(running_reward=reward, action_space=(mfg.Finite(3),))
    assert all(timeline_of(game).unresolved(64).error > 0.5 for game in (herding, choosing))


def test_such_a_run_says_so():
    found = solved(Struck(1e-5))
    assert not found.converged and found.limited_by == "time_step"
    assert "Struck.switching has a feature near t = 0.33" in found.remedy
