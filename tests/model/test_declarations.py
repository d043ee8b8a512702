"""What a game declares is read once, and means one thing."""

import math

import numpy as np
import pytest
import torch
from helpers import Trip, by_default

import mfgtorch as mfg
from mfgtorch.model import Model, check_declarations, check_functions, spaces_of

HOOKS = [
    "exits",
    "exit_reward",
    "entrants",
    "switching",
    "jump_rates",
    "jump_sizes",
    "excess_demand",
]
ATTRIBUTES = [
    "state_space",
    "action_space",
    "price_space",
    "state_bounds",
    "action_bounds",
    "period",
]


def trip(**members):
    return type("Variant", (Trip,), members)(N=3)


def test_game_declares_every_hook_and_attribute():
    assert all(callable(getattr(mfg.Game, name)) for name in HOOKS)
    assert all(getattr(mfg.Game, name) is None for name in ATTRIBUTES)


@pytest.mark.parametrize("name", [*HOOKS, "state_space", "action_space", "price_space"])
def test_a_member_that_only_shares_a_name_is_refused(name):
    with pytest.raises(mfg.SettingError, match=f"model.{name}="):
        check_declarations(trip(**{name: 0.5}))


@pytest.mark.parametrize(
    ("members", "key"),
    [
        ({"discount": math.exp}, "discount"),
        ({"boundary": "somewhere"}, "boundary"),
        ({"switching": lambda self, t, x, u, crowd: 1.0}, "switching"),
        ({"jump_rates": lambda self, t, x, u, crowd: 1.0}, "jump_rates"),
        ({"excess_demand": lambda self, t, crowd: crowd.mean}, "price_space"),
        ({"exits": lambda s, t, x, c: x[..., 0] > 1, "entrants": lambda s, z, c: z}, "entrants"),
    ],
)
def test_what_would_have_no_effect_is_refused(members, key):
    with pytest.raises(mfg.SettingError, match=f"model.{key}="):
        check_declarations(trip(**members))


def test_a_subclass_switches_a_hook_off_by_none():
    leaving = type(trip(exits=lambda self, t, x, crowd: x[..., 0] > 1))
    assert Model(leaving()).has_exits
    assert not Model(type("Staying", (leaving,), {"exits": None})()).has_exits


@pytest.mark.parametrize(
    ("shorthand", "spelled_out"),
    [
        ({"period": 2.0, "state_dim": 2}, {"state_space": (mfg.Circle(2.0),) * 2}),
        (
            {"state_bounds": ((0, -math.inf), (1, math.inf)), "boundary": "clamp", "state_dim": 2},
            {"state_space": (mfg.Real(0, 1, "clamp"), mfg.Real())},
        ),
        ({"action_bounds": (0, math.inf)}, {"action_space": (mfg.Positive(),)}),
    ],
)
def test_a_shorthand_gives_the_same_spaces(shorthand, spelled_out):
    (states, actions), (right, allowed) = (spaces_of(trip(**m)) for m in (shorthand, spelled_out))
    assert (states, actions.box) == (right, allowed.box)


@pytest.mark.parametrize("space", [None, ()])
def test_reading_a_price_without_a_market_names_the_price_space(space):
    game = trip(price_space=space, drift=lambda self, t, x, u, crowd: u * crowd.price)
    with pytest.raises(mfg.GameError, match=r"drift reads crowd\.price.*no price_space"):
        by_default(game)


def test_bounds_are_never_asked_for_the_end():
    limits = [2.0, 1.0, 0.25]
    game = trip(action_bounds=lambda self, t, x, crowd: (-1.0, limits[crowd.step]))
    result = by_default(game, mfg.NoEntropy())
    assert (result.solver, result.converged) == ("grid", True)
    assert float(result.policy(2, 0.0, result.mean_field[2]).mean) == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("switch", "jump", "name"), [(9, 0.1, "switching"), (0.1, 9, "jump_rates")]
)
def test_rates_that_are_too_high_name_the_function_with_the_larger(switch, jump, name):
    game = trip(
        state_space=(mfg.Real(), mfg.Finite(2)),
        initial=lambda self, z: z * z.new_tensor([1.0, 0.0]),
        drift=lambda self, t, x, u, crowd: 0.0,
        switching=lambda self, t, x, u, crowd: x.new_full((2,), switch),
        jump_rates=lambda self, t, x, u, crowd: x.new_full((1,), jump),
        jump_sizes=lambda self, t, x, u, crowd: x.new_tensor([[1.0, 0.0]]),
    )
    check_functions({"": Model(game)})
    with pytest.raises(mfg.GameError, match=f"{name} gives rates that add up to 9.1"):
        by_default(game)


class Well(mfg.Game):
    """Each step takes some of the water that is left, and none flows in."""

    T, dt, discount = math.inf, 1.0, 0.1
    state_space = (mfg.Real(0, math.inf, "clamp"),)

    def initial(self, z):
        return 3 * (0.2 * z).exp()

    def action_bounds(self, t, x, crowd):
        return 0.0, x

    def drift(self, t, x, u, crowd):
        return -u

    def diffusion(self, t, x, u, crowd):
        return 0.0

    def running_reward(self, t, x, u, crowd):
        return u[..., 0].log()


def test_a_crowd_that_drains_into_a_wall_has_no_stationary_law():
    with pytest.raises(mfg.GameError, match=r"no stationary law: it drains into the wall at x=\[0"):
        by_default(Well(), mfg.NoEntropy())


@pytest.fixture(scope="module", params=["grid", "learner"])
def walled(request, tmp_path_factory):
    game = trip(
        state_space=(mfg.Real(-0.15, 2, "reflect"), mfg.Finite(2)),
        initial=lambda self, z: torch.stack([z[..., 0].sigmoid(), (z[..., 1] > 0).to(z)], -1),
        drift=lambda self, t, x, u, crowd: torch.cat([u, 0 * u], -1),
    )
    short = {"settings": {"outer_iterations": 2, "particles": 64}, "solver": request.param}
    result = by_default(game, mfg.ShannonEntropy(0.1), **short)
    return game, result


@pytest.mark.parametrize(
    ("x", "said"),
    [([0, 2], "whole number from 0 to 1"), ([0, 0.5], "whole"), ([-0.2, 0], "from -0.15 to 2")],
)
def test_a_state_that_does_not_exist_gets_no_answer(walled, x, said):
    result = walled[1]
    with pytest.raises(mfg.SettingError, match=f"no such state.*{said}"):
        result.policy(0, [[0, 0], x], result.mean_field[0])
    with pytest.raises(mfg.SettingError, match=f"no such state.*{said}"):
        result.value_function(0, x)
    assert float(result.mean_field[0].density(x)) < 1e-2


def test_one_state_on_a_wall_in_single_precision_gets_an_answer(walled):
    result, x = walled[1], np.float32([-0.15, 1])
    alone, among = (result.policy(1, each, result.mean_field[1]).mean for each in (x, [x, x]))
    assert alone.shape == (1,) and torch.allclose(alone, among[0])
