"""Spaces that are declared coordinate by coordinate, and what a game shows without declaring it."""

import math

import numpy as np
import pytest
import torch
from helpers import by_default, law_at, on_grid, solve, trip, within_errors
from hypothesis import given
from hypothesis import strategies as st

import mfgtorch as mfg
from mfgtorch.model import Model, check_declarations, probe_supports, trial_crowds
from mfgtorch.randomness import normal, stream
from mfgtorch.spaces import Gaussian

CYLINDER = (mfg.Circle(2.0), mfg.Real(0, 1, "clamp"))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: mfg.Real(1, 0), "Real.low"),
        (lambda: mfg.Real(math.nan), "Real.low"),
        (lambda: mfg.Real(0, "1"), "Real.high"),
        (lambda: mfg.Real(boundary="clamp"), "finite"),
        (lambda: mfg.Real(0, 1, "clip"), "clamp"),
        (lambda: mfg.Circle(0), "Circle.period"),
    ],
)
def test_a_bad_coordinate_is_refused(build, words):
    with pytest.raises(mfg.SettingError, match=words):
        build()


@pytest.mark.parametrize(
    ("attributes", "words"),
    [
        ({"state_space": (mfg.Real(0, 1),)}, r"state_space\[0\].*need a boundary"),
        ({"action_space": (mfg.Real(0, 1, "clamp"),)}, r"action_space\[0\].*no boundary"),
        ({"state_space": CYLINDER, "state_dim": 3}, "state_dim.*has 2"),
        ({"state_space": CYLINDER, "period": 2.0}, "period.*remove one"),
        ({"action_space": (mfg.Positive(),), "action_bounds": (0, 1)}, "action_bounds.*remove one"),
        ({"state_space": (mfg.Positive(), 3)}, "state_space"),
    ],
)
def test_a_space_that_is_contradicted_is_refused(attributes, words):
    with pytest.raises(mfg.SettingError, match=words):
        check_declarations(trip(attributes))


@given(st.floats(-9, 9), st.floats(-9, 9))
def test_each_coordinate_keeps_to_its_own_set(angle, height):
    space = Model(trip({"state_space": CYLINDER})).state_space
    x = torch.tensor([angle, height], dtype=torch.float64)
    landed, arc = space.confine(space.wrap(x)), space.difference(x)
    assert landed.tolist() == pytest.approx([angle % 2, min(max(height, 0), 1)])
    assert abs(arc[0]) <= 1 and arc[1] == height


def test_a_positive_state_takes_the_exact_geometric_step():
    game = trip(
        {"state_space": (mfg.Positive(),)},
        initial=lambda z: z.exp(),
        drift=lambda t, x, u, c: 0.3 * x,
        diffusion=lambda t, x, u, c: 1.5 * x,
    )
    model, z = Model(game), normal(stream(0), 1, 1, 100_000, 1)
    crowd, x = trial_crowds({"": model}, 0)[""], 2 + 0 * z
    landed = model.step(model.times[0], x, Gaussian(0 * x, x), crowd, z, z[..., :1, :0]).x
    assert torch.allclose(landed, 2 * ((0.3 - 1.5**2 / 2) / 3 + 1.5 * z / 3**0.5).exp())
    assert within_errors(landed.flatten(), 2 * math.exp(0.1))


def typed(**functions):
    """Agents of the types 0 and 1, in the second coordinate, head for the places -1 and 1."""
    usual = {
        "initial": lambda z: torch.stack([0.3 * z[..., 0], (z[..., 1] > 0).to(z)], -1),
        "drift": lambda t, x, u, c: torch.cat([u, 0 * u], -1),
        "diffusion": lambda t, x, u, c: x.new_tensor([0.3, 0.0]),
        "terminal_reward": lambda x, c: -0.5 * (x[..., 0] + (math.pi * x[..., 1]).cos()) ** 2,
    }
    return trip({"state_dim": 2}, **usual | functions)


def support_of(game):
    probe_supports({"": (model := Model(game))})
    return model.support


def test_a_type_is_found_unless_something_moves_it():
    assert support_of(typed()).levels == {1: (0.0, 1.0)}
    assert not support_of(typed(drift=lambda t, x, u, c: torch.cat([u, 0.1 * u], -1))).levels
    assert not support_of(typed(diffusion=lambda t, x, u, c: 0.3)).levels


def test_the_edge_of_a_logarithm_is_found():
    game = trip(initial=lambda z: 2 + z.exp(), terminal_reward=lambda x, c: (x[..., 0] - 1).log())
    low, high = support_of(game).edges
    assert (low[0], high[0]) == (pytest.approx(1, abs=1e-3), math.inf)
    assert support_of(trip()).edges is None


@pytest.mark.parametrize("solver", [on_grid, solve])
def test_each_type_heads_for_its_own_goal(solver):
    result = solver(typed(), mfg.NoEntropy())
    assert result.converged
    actions = [float(law_at(result, 0, 0.0, kind).mean) for kind in (0.0, 1.0)]
    assert actions == pytest.approx([-0.5, 0.5], rel=0.01)


def investor(attributes=()):
    return trip(
        attributes,
        initial=lambda z: (0.5 * z).exp(),
        drift=lambda t, x, u, c: 0.1 * u * x,
        diffusion=lambda t, x, u, c: 0.3 * u * x,
        running_reward=lambda t, x, u, c: 0.0,
        terminal_reward=lambda x, c: -1 / x[..., 0],
    )


@pytest.mark.parametrize("solver", [on_grid, solve])
def test_declared_wealth_has_merton_s_share(solver, tmp_path):
    solver(investor({"state_space": (mfg.Positive(),)}), mfg.NoEntropy(), run_dir=tmp_path)
    shares = [float(law_at(mfg.load(tmp_path), 1, wealth).mean) for wealth in (0.4, 1.0, 3.0)]
    assert shares == pytest.approx([0.1 / 0.18] * 3, rel=0.01)


def test_undeclared_wealth_has_the_share_of_its_euler_step():
    z, weights = np.polynomial.hermite_e.hermegauss(15)
    u = np.linspace(0.3, 0.8, 2001)
    best = u[(weights @ (1 / (1 + u * (0.1 / 3 + 0.3 * z[:, None] / 3**0.5)))).argmin()]
    result = by_default(investor(), mfg.NoEntropy())
    assert result.converged
    assert float(law_at(result, 0, 1.0).mean) == pytest.approx(best, rel=0.01)


@pytest.mark.parametrize("solver", [on_grid, pytest.param(solve, marks=pytest.mark.slow)])
def test_a_cylinder_is_a_circle_beside_a_line(solver):
    def reward(x, c):
        return (math.pi * x[..., 0]).cos() / 20 - 0.5 * (x[..., 1] - 1) ** 2

    space = {"state_space": (mfg.Circle(2.0), mfg.Real()), "action_dim": 2}
    both = solver(trip(space, terminal_reward=reward), mfg.NoEntropy())
    ring = trip({"period": 2.0}, terminal_reward=lambda x, c: (math.pi * x[..., 0]).cos() / 20)
    alone = on_grid(ring, mfg.NoEntropy())
    for angle in (0.2, 1.7):
        wanted = [float(law_at(alone, 0, angle).mean), (1 - 0.2) / 2]
        assert law_at(both, 0, angle, 0.2).mean[0].tolist() == pytest.approx(wanted, rel=0.03)


def test_agents_without_noise_spend_down_to_a_clamp():
    """They consume a share of their wealth plus an income of 1, with δ = 1 and a log utility."""
    game = trip(
        {
            "T": 2.0,
            "N": 2,
            "discount": math.log(2),
            "state_space": (mfg.Real(0, math.inf, "clamp"),),
            "action_space": (mfg.Real(0, 1),),
        },
        initial=lambda z: 3 * torch.special.ndtr(z),
        drift=lambda t, x, u, c: 1 - u * (x + 1),
        diffusion=lambda t, x, u, c: 0.0,
        running_reward=lambda t, x, u, c: (u * (x + 1)).log()[..., 0],
        terminal_reward=lambda x, c: 0.0,
    )
    result, wealth = by_default(game, mfg.NoEntropy()), np.array([0.0, 0.5, 0.9, 1.1, 2.0])
    shares = [float(law_at(result, 0, x).mean) for x in wealth]
    assert result.converged
    assert shares == pytest.approx(np.minimum(2 / 3 * (wealth + 2) / (wealth + 1), 1), abs=2e-3)
