"""Games without an end, against closed forms and other methods."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import by_default, law_at, on_grid, solve, within_errors
from scipy.linalg import solve_discrete_are

import mfgtorch as mfg
from experiments import answers

WARM, COLD = mfg.ShannonEntropy(0.2), mfg.NoEntropy()
SOLVERS = [on_grid, pytest.param(solve, marks=pytest.mark.slow)]


@dataclass
class Followers(mfg.Game):
    """Each is drawn to 1 plus a share of the mean. With no discount the long-run average counts."""

    discount: float = 0.2
    dt: float = 0.1
    growth: float = 0.0
    T = math.inf

    def initial(self, z):
        return z

    def drift(self, t, x, u, crowd):
        return self.growth * x + u

    def diffusion(self, t, x, u, crowd):
        return 1.0

    def running_reward(self, t, x, u, crowd):
        return -0.5 * (u**2 + (x - 0.5 * crowd.mean - 1) ** 2).sum(-1)

    def gain(self):
        root, dt = math.exp(-self.discount * self.dt / 2), self.dt
        a, b = root * (1 + dt * self.growth), root * dt
        p = solve_discrete_are(a, b, dt, dt).item()
        return a * b * p / (dt + b * b * p)

    def variance(self):
        return self.dt / (1 - (1 + self.dt * (self.growth - self.gain())) ** 2)


def changed(base=Followers, **members):
    return type("Changed", (base,), members)()


def gain_of(result):
    mean = float(result.mean_field[0].mean)
    return float(law_at(result, 0, mean - 0.5).mean - law_at(result, 0, mean + 0.5).mean)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("discount", [0.0, 0.2])
def test_the_riccati_equation_s_answer(solver, discount):
    game = Followers(discount)
    result = solver(game, WARM)
    crowd = result.mean_field[0]
    assert result.converged
    assert gain_of(result) == pytest.approx(game.gain(), rel=5e-3)
    assert float(crowd.mean) == pytest.approx(2, rel=5e-3)
    assert float(crowd.variance) == pytest.approx(game.variance(), rel=0.02)
    # The action's variance is the temperature, so its cost and its entropy are constants.
    rate = -0.5 * (1 + game.gain() ** 2) * game.variance() + 0.1 * math.log(2 * math.pi * 0.2)
    horizon = game.dt / -math.expm1(-discount * game.dt) if discount else 1
    assert result.metrics.value == pytest.approx(rate * horizon, rel=0.02)
    assert 0 <= result.exploitability_estimate.estimate < 1e-3


def test_a_plane_that_agents_would_drift_out_of():
    game = changed(state_dim=2, action_dim=2)
    game.growth, game.discount = 0.6, 0.0
    result = on_grid(game, WARM)
    assert result.converged
    assert result.mean_field[0].variance.ravel() == pytest.approx([game.variance()] * 2, rel=0.02)


def test_a_crowd_that_settles_far_from_its_start():
    def reward(self, t, x, u, crowd):
        return -0.5 * (u**2 + (x - 0.5 * crowd.mean - 100) ** 2).sum(-1)

    game = changed(running_reward=reward)
    result = on_grid(game, WARM)
    assert result.converged
    assert float(result.mean_field[0].mean) == pytest.approx(200, abs=0.1)
    assert float(result.mean_field[0].variance) == pytest.approx(game.variance(), rel=0.02)


def test_continuous_time():
    result = by_default(Followers(0.0), WARM, continuous=True)
    assert result.converged
    assert abs(gain_of(result) - 1) < max(result.error_estimate, 1e-3)
    assert float(result.mean_field[0].variance) == pytest.approx(0.5, rel=0.01)
    assert "from dt = 0.1, 0.05" in repr(result)


def test_the_two_solvers_agree_under_cross_entropy():
    entropy = mfg.EnhancedEntropy(0.2, 0.3)
    grid, fitted = (solver(Followers(), entropy) for solver in (on_grid, solve))
    assert grid.converged
    assert fitted.converged
    assert gain_of(grid) == pytest.approx(gain_of(fitted), rel=0.01)
    assert grid.variance == pytest.approx(fitted.variance, rel=0.01)


def test_jumps_add_their_variance():
    game = changed(
        jump_rates=lambda self, t, x, u, crowd: torch.full_like(x, 0.5),
        jump_sizes=lambda self, t, x, u, crowd: torch.full_like(x[..., None], -2.0),
    )
    result = on_grid(game, COLD)
    assert gain_of(result) == pytest.approx(game.gain(), rel=5e-3)
    wider = 1 + 4 * 0.5 * (1 - 0.5 * game.dt)
    assert float(result.mean_field[0].variance) == pytest.approx(wider * game.variance(), rel=0.01)


def test_two_populations():
    def chasing(other, share):
        def reward(self, t, x, u, crowd):
            return -0.5 * (u**2 + (x - share * crowd.of(other).mean - 1) ** 2).sum(-1)

        return changed(running_reward=reward)

    result = on_grid(mfg.Populations(a=chasing("b", 0.5), b=chasing("a", -2.0)), WARM)
    means = [float(each.mean_field[0].mean) for each in result.populations.values()]
    assert means == pytest.approx([0.75, -0.5], abs=5e-3)


@pytest.mark.parametrize("entry", [None, 0.25])
def test_those_who_leave_are_replaced(entry):
    """Without a reason to steer, all walk from the entry to the exit at 1, in 0.5 a step."""
    members = {
        "state_space": (mfg.Finite(3),),
        "initial": lambda self, z: 0 * z,
        "running_reward": lambda self, t, x, u, crowd: -u.square().sum(-1),
        "switching": lambda self, t, x, u, crowd: x.new_tensor([[0, 2, 0], [0, 0, 1], [0, 0, 0]])[
            x[..., 0].long()
        ],
        "exits": lambda self, t, x, crowd: x[..., 0] == 2,
        "T": math.inf,
        "dt": 0.1,
    }
    if entry:
        members["entrants"] = lambda self, z, crowd: (torch.special.ndtr(z) > entry).double()
    result = by_default(changed(mfg.Game, **members), COLD)
    first = (entry or 1) / 2  # the time spent in the state 0, beside 1 in the state 1
    assert float(result.mean_field[0].mean) == pytest.approx(1 / (1 + first), rel=2e-3)


@dataclass
class Ramsey(Followers):
    """Growth without any noise, so that all come to rest at one point."""

    discount: float = 0.05
    state_space = (mfg.Real(0.05, math.inf, "clamp"),)

    def initial(self, z):
        return 1 + (0.3 * z).exp()

    def action_bounds(self, t, x, crowd):
        return 0.0, x**0.3 - 0.05 * x + (x - 0.05) / self.dt

    def drift(self, t, x, u, crowd):
        return x**0.3 - 0.05 * x - u

    def diffusion(self, t, x, u, crowd):
        return 0.0

    def running_reward(self, t, x, u, crowd):
        return -1 / u[..., 0]


def test_the_modified_golden_rule():
    result, rate = on_grid(Ramsey(), COLD), math.expm1(0.005) / 0.1
    assert result.converged
    exact = (0.3 / (rate + 0.05)) ** (1 / 0.7)
    assert float(result.mean_field[0].mean) == pytest.approx(exact, rel=1e-3)


class Mortals(mfg.Game):
    """Blanchard's perpetual youth. Wealth would grow without end, were it not for death."""

    T, dt, discount, interest, death = math.inf, 0.5, 0.02, 0.09, 0.05
    state_space = (mfg.Real(0, math.inf, "clamp"), mfg.Finite(2))

    def initial(self, z):
        return 0 * z

    def action_bounds(self, t, x, crowd):
        return 0.0, 1 + (self.interest + 1 / self.dt) * x[..., :1]

    def drift(self, t, x, u, crowd):
        return torch.cat([1 + self.interest * x[..., :1] - u, 0 * u], -1)

    def diffusion(self, t, x, u, crowd):
        return 0.0

    def switching(self, t, x, u, crowd):
        return x.new_tensor([0, self.death])

    def exits(self, t, x, crowd):
        return x[..., 1] == 1

    def running_reward(self, t, x, u, crowd):
        return u[..., 0].log()


def test_mortals_consume_a_share_of_their_wealth_and_future_wages():
    game = Mortals()
    result = on_grid(game, COLD)
    patience = math.exp(-game.discount * game.dt) * (1 - game.death * game.dt)
    share = (1 - patience) * (1 / game.dt + game.interest)
    spent = result.policy(0, [[3.0, 0.0]], result.mean_field[0]).mean
    assert result.converged
    assert float(spent) == pytest.approx(share * (3 + 1 / game.interest), rel=5e-3)


@pytest.mark.parametrize("kappa", [0.9, 1.2, 2.0])
def test_synchrony_begins_at_the_threshold(kappa):
    game = mfg.StationaryKuramoto(kappa)
    result = on_grid(game, WARM)
    assert result.converged
    assert answers.order_of(result)[0] == pytest.approx(
        answers.stationary_order(game, 32), abs=4e-3
    )


class Hoarders(mfg.Aiyagari):
    """The interest rate is above the discount, so wealth grows without end."""

    excess_demand = None

    def __post_init__(self):
        super().__post_init__()
        del self.price_space

    def rate(self, crowd):
        return crowd.mean.new_tensor(0.07)


@pytest.mark.parametrize(
    "game",
    [Hoarders(), changed(running_reward=lambda self, t, x, u, crowd: -u.square().sum(-1))],
    ids=["growth", "random walk"],
)
def test_a_crowd_that_never_settles_is_named(game):
    with pytest.raises(mfg.MfgError, match="has no stationary law"):
        on_grid(game, COLD)


@pytest.mark.parametrize(
    ("game", "options", "words"),
    [
        (Followers(), {"goal": "planner", "solver": "learner"}, "only the grid plans"),
        (Followers(), {"policy": mfg.LinearPolicy()}, "T = inf"),
        (changed(N=5), {}, "N=5"),
        (changed(terminal_reward=lambda self, x, crowd: 0.0), {}, "terminal_reward"),
        (changed(common_dim=1, common_diffusion=lambda *_: 0.1), {}, "common_dim=1"),
        (Followers(dt=0), {}, "dt=0"),
    ],
)
def test_refusals(game, options, words):
    with pytest.raises(mfg.SettingError, match=words):
        by_default(game, WARM, **options)


def test_simulated_agents_earn_the_value_and_stay_in_the_crowd():
    game = Followers()
    result = on_grid(game, WARM)
    paths = mfg.simulate(game, result, agents=4000, steps=40)
    assert paths.states.shape == (41, 4000, 1)
    assert within_errors(paths.rewards.sum(0), result.metrics.value)
    assert within_errors((paths.states[-1, :, 0] - 2) ** 2, game.variance())


def test_another_game_s_policy_is_exploitable():
    game = Followers()
    own, other = (on_grid(each, WARM).policy for each in (game, Followers(discount=3.0)))
    assert mfg.estimate_exploitability(game, WARM, own).high < 1e-3
    assert mfg.estimate_exploitability(game, WARM, other).low > 0.1


@pytest.mark.parametrize(
    ("game", "solver"),
    [(mfg.Huggett(), on_grid), pytest.param(Followers(), solve, marks=pytest.mark.slow)],
    ids=["grid", "fitted values"],
)
def test_a_run_resumes_and_loads(game, solver, tmp_path):
    whole = solver(game, COLD)
    solver(game, COLD, settings={"outer_iterations": 3}, run_dir=tmp_path)
    resumed = solver(game, COLD, run_dir=tmp_path, resume=True)
    assert resumed.outer_iterations == whole.outer_iterations
    assert resumed.metrics.value == pytest.approx(whole.metrics.value, rel=1e-9)
    ours, loaded = whole.to_xarray(), mfg.load(tmp_path).to_xarray()
    assert set(loaded) == set(ours)
    assert "time" not in loaded.dims
    assert np.allclose(loaded.action_mean, ours.action_mean)
