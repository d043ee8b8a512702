"""Bounded actions, walls, exits and discounting."""

import math
import warnings

import numpy as np
import pytest
import torch
from helpers import Trip, law_at, nothing, on_grid, solve, trip, variant
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import mfgtorch as mfg
from mfgtorch.model import Model, warn_of_discount_read
from mfgtorch.population import donors
from mfgtorch.spaces import Bounded, Box, Gaussian
from mfgtorch.spaces.actions import BoundedActions

INF, WARM = math.inf, mfg.ShannonEntropy(0.2)
boxes = st.sampled_from([(-1.0, 2.0), (0.0, INF), (-INF, 3.0), (1e3, 1e3 + 1e-2)])


@given(boxes, st.floats(-1e3, 1e3))
def test_a_box_maps_every_number_inside_and_back(ends, v):
    space, v = BoundedActions(Box(*zip(ends))), torch.tensor([v, v / 250]).double()[:, None]
    u = space.action(v)
    assert ((u > ends[0]) & (u < ends[1])).all()
    assert float(space.free(u)[1]) == pytest.approx(float(v[1]), abs=1e-5)
    slope = (space.action(v[1] + 1e-3) - space.action(v[1] - 1e-3)).abs() / 2e-3
    assert float(space.log_jacobian(v[1])) == pytest.approx(float(slope.log()), abs=1e-3)


@given(boxes, st.floats(-1.5, 1.5), st.floats(0.2, 1.0))
def test_a_bounded_law_s_density_gives_its_moments_and_entropy(ends, mean, sd):
    free = Gaussian(*torch.tensor([[[mean]], [[sd**2]]]).double())
    law = Bounded(free, BoundedActions(Box(*zip(ends))))
    edges = law.at(torch.linspace(-5, 5, 4001).double()[:, None, None]).flatten()
    u, logs = (edges[1:] + edges[:-1]) / 2, law.log_prob((edges[1:] + edges[:-1])[:, None] / 2)
    mass = logs.exp() * edges.diff().abs()
    assert float(mass.sum()) == pytest.approx(1, abs=1e-3)
    mass, deviation = mass / mass.sum(), float(law.variance.sqrt())
    assert float(mass @ u) == pytest.approx(float(law.mean), abs=3e-3 * deviation)
    assert float(mass @ (u - mass @ u) ** 2) == pytest.approx(deviation**2, rel=5e-3)
    assert float(-mass @ logs) == pytest.approx(float(law.entropy()), abs=3e-3)
    assert float(law.log_prob(torch.tensor([[-1e9 if ends[0] > -INF else 1e9]]))) == -INF


@given(st.floats(-50, 50))
def test_walls_mirror_as_often_as_it_takes(x):
    game = trip({"state_bounds": (-1, 2), "boundary": "reflect"})
    actual = Model(game).state_space.confine(torch.tensor([x], dtype=torch.float64))
    while not -1 <= x <= 2:
        x = -2 - x if x < -1 else 4 - x
    assert float(actual) == pytest.approx(x)


@given(st.integers(1, 3), st.floats(0.05, 0.9))
def test_copies_of_survivors_keep_their_law(dim, share):
    x = torch.rand(1, 2048, dim, generator=torch.Generator().manual_seed(dim)).double()
    gone = x[..., 0] < share
    filled = x[0, donors(x, gone)[0]]
    assert (filled[:, 0] >= share).all()
    error = float(12 * (~gone).sum()) ** -0.5  # of a resampled mean
    assert filled.mean(0).numpy() == pytest.approx(x[~gone].mean(0).numpy(), abs=4 * error)


@pytest.mark.parametrize("solver", [solve, on_grid])
def test_the_best_bounded_law_is_a_cut_normal_one_and_the_game_sees_no_other_action(solver):
    def reward(t, x, u, crowd):
        assert ((u >= 0) & (u <= 1)).all()
        return -0.5 * (u[..., 0] - 1.2) ** 2

    game = trip(
        {"action_bounds": (0, 1), "discount": 0.9},
        running_reward=reward,
        terminal_reward=lambda x, crowd: 1.0,
    )
    result, sd = solver(game, WARM), 0.2**0.5
    exact, law = stats.truncnorm(-1.2 / sd, -0.2 / sd, 1.2, sd), law_at(result, 1, 0.3)
    assert (float(law.mean), float(law.variance)) == pytest.approx(exact.stats(), rel=0.01)
    rate = 0.2 * math.log(integrate.quad(lambda u: math.exp(-((u - 1.2) ** 2) / 0.4), 0, 1)[0])
    value = rate / 3 * np.exp(-0.3 * np.arange(3)).sum() + math.exp(-0.9)
    assert result.metrics.value == pytest.approx(value, abs=1e-3)


@pytest.mark.parametrize("solver", [solve, on_grid])
def test_without_entropy_the_action_sits_on_its_bound(solver):
    result = solver(trip({"action_bounds": (-INF, 0.25), "goal": 3.0}), mfg.NoEntropy())
    assert float(law_at(result, 0, 0.0).mean) == pytest.approx(0.25, abs=2e-3)


@pytest.mark.parametrize("solver", [solve, on_grid])
def test_a_door_in_a_wall_pays_once_and_ends_all_other_rewards(solver):
    """Nobody can steer, so plain Monte Carlo gives the payoff."""
    game = trip(
        {"state_bounds": (-0.5, 0.5), "boundary": "reflect", "discount": 0.6},
        initial=lambda z: 0.5 * z.tanh(),
        drift=lambda t, x, u, crowd: 0.4,
        exits=lambda t, x, crowd: x[..., 0] > 0.5,
        exit_reward=lambda t, x, crowd: t + x[..., 0],
        terminal_reward=lambda x, crowd: x[..., 0] + crowd.alive[..., 0],
    )
    result, z = solver(game, WARM), np.random.default_rng(0).normal(size=(4, 10**6))
    x, there, total = 0.5 * np.tanh(z[0]), np.ones(10**6, bool), np.zeros(10**6)
    for step, t in enumerate(np.arange(1, 4) / 3):
        total += there * math.exp(-0.2 * step) * 0.1 * math.log(0.4 * math.pi) / 3
        x = x + 0.4 / 3 + 0.3 * z[step + 1] / 3**0.5
        total += (there & (x > 0.5)) * math.exp(-0.6 * t) * (t + x)
        there, x = there & (x <= 0.5), np.maximum(x, -1 - x)
    total += there * math.exp(-0.6) * (x + there.mean())
    assert float(result.mean_field.alive[-1]) == pytest.approx(there.mean(), abs=5e-3)
    assert float(result.mean_field.mean[-1]) == pytest.approx(x[there].mean(), abs=5e-3)
    assert result.metrics.value == pytest.approx(total.mean(), abs=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [solve, on_grid])
def test_the_cross_entropy_is_a_reason_to_stay(solver):
    """A wrong constant in it changes no law of one step, but does change who leaves."""
    game = trip(exits=lambda t, x, crowd: x[..., 0] > 0.5, terminal_reward=nothing)
    result = solver(game, mfg.EnhancedEntropy(0.4, 0.2))
    assert result.converged and result.metrics.exploitability < 1e-4


@pytest.mark.slow
def test_finite_games_see_who_has_left():
    """Among two, an agent's own leaving halves `alive`, which it alone can make use of."""
    game = trip(
        {"N": 2},
        exits=lambda t, x, crowd: x[..., 0] > 0.3,
        running_reward=lambda t, x, u, crowd: (
            -0.5 * (u[..., 0] ** 2) - 4 * crowd.alive[..., 0] * crowd.action_mean[..., 0]
        ),
        terminal_reward=nothing,
    )
    result = solve(game, WARM, evaluate=mfg.Evaluation(players=(2,)))
    assert result.players[2].low > 0.1 > 1e-3 > result.metrics.exploitability


@pytest.mark.parametrize(
    ("game", "options", "words"),
    [
        (trip({"action_bounds": (1, -1)}), {}, r"model.action_bounds=\(1, -1\).*in that order"),
        (trip({"action_bounds": (0, [1, 2])}), {}, "action_dim=1 of them"),
        (trip({"state_bounds": (0, 1)}), {}, "model.boundary=None.*reflect, absorb or clamp"),
        (trip({"state_bounds": (0, 1), "boundary": "reflekt"}), {}, "did you mean reflect"),
        (trip({"boundary": "absorb"}), {}, "needs state_bounds"),
        (trip({"state_bounds": (0, 1), "boundary": "absorb"}), {}, "initial starts agents outside"),
        (trip({"state_bounds": (0, 1), "period": 1.0}), {}, "a circle has no state_bounds"),
        (trip({"discount": -1}), {}, "model.discount=-1"),
        (trip(exit_reward=lambda t, x, crowd: 1.0), {}, "nobody can leave"),
        (trip(exits=lambda t, x, crowd: x[..., 0]), {}, "exits returned torch.float64"),
        (trip(exits=lambda t, x, crowd: x > 1), {}, "exits returned shape"),
        (trip(exits=lambda t, x, crowd: t > 0.5), {}, "every agent has left before step 2 of 3"),
        (mfg.Cournot(), {"policy": mfg.LinearPolicy()}, "policy=LinearPolicy.*action_bounds"),
        (mfg.Evacuation(), {"optimizer": mfg.Optimizer()}, "optimizer=.*cannot handle exits"),
    ],
)
def test_refusals(game, options, words):
    with pytest.raises(mfg.MfgError, match=words):
        solve(game, WARM, **options)


def test_the_grid_names_an_empty_crowd():
    with pytest.raises(mfg.GameError, match="every agent has left"):
        on_grid(trip(exits=lambda t, x, crowd: t > 0.5), WARM)


@pytest.mark.parametrize("step", [mfg.NewtonStep(), mfg.NaturalStep()])
def test_a_named_policy_takes_the_discount(step):
    options = {"optimizer": mfg.Optimizer(step=step), "settings": {"outer_iterations": 10}}
    result = solve(trip({"discount": 3.0}), WARM, policy=mfg.LinearPolicy(), **options)
    kept = math.exp(-1)
    assert result.gain[-1] == pytest.approx(kept / (1 + kept / 3), rel=0.02)


class Impatient(Trip):
    discount = 3.0

    def running_reward(self, t, x, u, crowd):
        return self.weight(t) * super().running_reward(t, x, u, crowd)

    def weight(self, t):
        return torch.exp(-self.discount * t)


@pytest.mark.parametrize("solver", [solve, on_grid])
def test_a_reward_that_reads_the_discount_is_discounted_too_with_one_warning(solver):
    with pytest.warns(UserWarning, match=r"Impatient\.running_reward reads `discount`") as caught:
        result = solver(Impatient(N=3), WARM)
    assert len(caught) == 1
    # In the last step the cost weighs e^(-4), and the terminal reward e^(-3).
    assert result.gain[-1] == pytest.approx(1 / (math.exp(-1) + 1 / 3), rel=0.02)


def test_a_discount_that_no_reward_reads_draws_no_warning():
    game = type("Variant", (Impatient,), {"weight": lambda self, t: torch.exp(-t)})(N=3)
    with warnings.catch_warnings(action="error"):
        warn_of_discount_read(game)


@pytest.mark.parametrize(
    ("before", "after", "key"),
    [({"discount": 0.5}, {}, "discount"), ({}, {"action_bounds": (-9, 9)}, "action_bounds")],
)
def test_resuming_refuses_other_attributes(before, after, key, tmp_path):
    options = {"settings": {"outer_iterations": 1}, "evaluate": mfg.Evaluation(False)}
    solve(variant(before), WARM, run_dir=tmp_path, **options)
    with pytest.raises(mfg.SettingError, match=f"model.{key}=.*this run has"):
        solve(variant(after), WARM, run_dir=tmp_path, resume=True, **options)
