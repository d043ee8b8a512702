"""Games in which a few agents, or a rare event, could hide behind the rest."""

import math

import numpy as np
import pytest
import torch
from helpers import by_default, law_at, trip
from scipy.optimize import minimize
from scipy.special import lambertw

import mfgtorch as mfg

COLD = mfg.NoEntropy()


class Typed(mfg.Game):
    """Each type steers towards a place of its own, and all feel the types' mean offset."""

    T, N, gap = 1.0, 4, 0.0
    state_space = (mfg.Real(), mfg.Finite(2))

    def initial(self, z):
        kind = (z[..., 1] > 0).to(z)
        return torch.stack([self.gap * kind + 0.3 * z[..., 0], kind], -1)

    def offset(self, x):
        return x[..., :1] - self.gap * x[..., 1:]

    def drift(self, t, x, u, crowd):
        return torch.cat([u, 0 * u], -1)

    def diffusion(self, t, x, u, crowd):
        return 0.3

    def running_reward(self, t, x, u, crowd):
        miss = self.offset(x) - 0.5 - 0.2 * x[..., 1:] + 0.5 * crowd.average(self.offset)
        return -(0.5 * u**2 + (1 + 16 * miss**2).sqrt())[..., 0] - crowd.density(x, 0.3)

    def terminal_reward(self, x, crowd):
        return 0.0


@pytest.mark.filterwarnings("error:some of these states lie beyond")
def test_types_that_lie_far_apart_have_cells_of_their_own(tmp_path):
    far = Typed()
    far.gap = 1e4
    near = by_default(Typed(), COLD)
    assert by_default(far, COLD, run_dir=tmp_path).converged
    apart = mfg.load(tmp_path)
    for place, kind in [(-0.3, 0), (0.4, 0), (-0.3, 1), (0.4, 1)]:
        own, plain = [[place + 1e4 * kind, kind]], [[place, kind]]
        assert law_at(apart, 1, *own[0]).mean == pytest.approx(
            law_at(near, 1, *plain[0]).mean, abs=2e-3
        )
        assert apart.value_function(1, own) == pytest.approx(
            near.value_function(1, plain), rel=1e-3
        )
        assert apart.mean_field[2].density(own) == pytest.approx(
            near.mean_field[2].density(plain), rel=0.01
        )
    offsets = far.offset(apart.mean_field[4].particles)
    assert float(offsets.std()) == pytest.approx(
        float(near.mean_field[4].variance[0, 0, 0].sqrt()), rel=0.02
    )
    table = apart.to_xarray()
    assert float(table.density.isel(time=4).integrate("x0").sum()) == pytest.approx(1, abs=1e-3)


class Regimes(Typed):
    T, dt, discount, rate = math.inf, 0.25, 0.3, 1.0
    N = terminal_reward = None

    def switching(self, t, x, u, crowd):
        return self.rate * x.new_tensor([3.0, 1.0])

    def running_reward(self, t, x, u, crowd):
        return -(0.5 * u**2 + (x[..., :1] - x[..., 1:] + 0.5 * crowd.mean[..., :1]) ** 2)[..., 0]


@pytest.mark.parametrize("rate", [1e-3, 1e-12])
def test_a_slow_chain_still_has_one_stationary_law(rate):
    game = Regimes()
    game.rate = rate
    assert float(by_default(game, COLD).mean_field.mean[0, 1]) == pytest.approx(0.25, rel=1e-3)


def test_small_agents_act_right_beside_a_fat_tail():
    """A firm of size x hires u = x / 4, and sizes follow a power law."""

    class Firms(mfg.Game):
        T, dt, discount = math.inf, 0.25, 0.3
        state_space, action_space = (mfg.Real(1, math.inf, "reflect"),), (mfg.Real(0, math.inf),)

        def initial(self, z):
            return 1 + z.exp()

        def drift(self, t, x, u, crowd):
            return -0.02 * x

        def diffusion(self, t, x, u, crowd):
            return 0.2 * x

        def running_reward(self, t, x, u, crowd):
            return ((x * u).sqrt() - u)[..., 0]

    result = by_default(Firms(), COLD)
    for size in (1.2, 3.0, 50.0):
        assert float(law_at(result, 0, size).mean) == pytest.approx(size / 4, rel=0.003)


def test_a_pole_at_a_bound_that_has_been_rounded_attracts_nobody():
    """All but a share of the cash goes into a deposit with a quadratic fee."""

    def cash(x, u):
        return 1.3 + x.tanh() - u - 0.35 * u**2

    game = trip(
        action_bounds=lambda t, x, c: (0.0, ((1 + 1.4 * (1.3 + x.tanh())).sqrt() - 1) / 0.7),
        running_reward=lambda t, x, u, c: (4 * u - 1 / cash(x, u))[..., 0],
        terminal_reward=lambda x, c: 0.0,
        drift=lambda t, x, u, c: 0 * u,
    )
    x = torch.tensor(0.2, dtype=torch.float64)
    best = minimize(lambda u: 1 / float(cash(x, u[0])) - 4 * u[0], [0.3], bounds=[(0, 1)]).x[0]
    assert float(law_at(by_default(game, COLD), 0, 0.2).mean) == pytest.approx(best, rel=1e-3)


def test_a_state_without_an_action_is_avoided_if_it_can_be():
    stocks = np.linspace(0, 0.5, 11)
    eaten = stocks[:, None] ** 0.3 - stocks
    rewards = np.where(eaten > 0, np.log(eaten.clip(1e-300)), -np.inf)

    class Growth(mfg.Game):
        T, dt, discount = math.inf, 1.0, -math.log(0.9)
        state_space = action_space = (mfg.Finite(11),)

        def initial(self, z):
            return 0 * z + 3

        def switching(self, t, x, u, crowd):
            return 1.0 * (torch.arange(11) == u)

        def running_reward(self, t, x, u, crowd):
            return torch.from_numpy(rewards)[x[..., 0].long(), u[..., 0].long()]

    value = np.zeros(11)
    for _ in range(400):
        value = (rewards + 0.9 * value).max(1)
    found = by_default(Growth(), COLD).value_function(0, np.arange(1.0, 11))
    assert found.numpy() == pytest.approx(value[1:], rel=1e-4)


class Pareto(mfg.Game):
    """All grow at the rate g, where g times the last mean size is 1."""

    T, N = 1.0, 4
    state_space = (mfg.Positive(),)

    def __init__(self, exponent):
        self.exponent = exponent

    def initial(self, z):
        return (-torch.special.log_ndtr(-z) / self.exponent).exp()

    def drift(self, t, x, u, crowd):
        return u

    def diffusion(self, t, x, u, crowd):
        return 0.15 * x

    def running_reward(self, t, x, u, crowd):
        return -0.5 * (u / x)[..., 0] ** 2

    def terminal_reward(self, x, crowd):
        return (x.log() / crowd.mean)[..., 0]


@pytest.mark.parametrize(("exponent", "most"), [(1.06, None), (1.2, 0.02), (1.5, 5e-4)])
def test_a_mean_that_the_farthest_tail_makes_up_is_right_or_said_to_be_wrong(exponent, most):
    result = by_default(Pareto(exponent), COLD)
    growth = lambertw(1 - 1 / exponent).real
    error = abs(result.policy(0, [2.0], result.mean_field[0]).mean.item() / (2 * growth) - 1)
    if most:
        assert result.converged and error < min(most, 2 * result.error_estimate)
    else:
        assert not result.converged and "one agent in 10¹⁰" in result.remedy


@pytest.mark.parametrize(("exponent", "most"), [(1.06, None), (1.2, 0.02), (1.5, 5e-4)])
def test_so_is_such_a_mean_that_only_the_result_reports(exponent, most):
    class Alone(Pareto):
        def terminal_reward(self, x, crowd):
            return 0.1 * x.log()[..., 0]

    result = by_default(Alone(exponent), COLD)
    error = abs(result.mean_field.mean[0].item() * (1 - 1 / exponent) - 1)
    if most:
        assert result.converged and error < min(most, 2 * result.error_estimate)
    else:
        assert not result.converged and "one agent in 10¹⁰" in result.remedy


@pytest.mark.parametrize("growth", [0.0, 0.03, 0.06, 0.12])
def test_a_stationary_power_law_has_its_mean_if_that_is_finite(growth):
    class Gibrat(mfg.Game):
        T, dt, discount = math.inf, 0.1, 0.1
        state_space = (mfg.Positive(),)

        def initial(self, z):
            return (0.1 * z).exp()

        def drift(self, t, x, u, crowd):
            return growth * x

        def diffusion(self, t, x, u, crowd):
            return 0.3 * x

        def jump_rates(self, t, x, u, crowd):
            return x.new_tensor([0.1])

        def jump_sizes(self, t, x, u, crowd):
            return (1 - x)[..., None]

        def running_reward(self, t, x, u, crowd):
            return -((u - crowd.mean)[..., 0] ** 2)

    result = by_default(Gibrat(), COLD)
    factor = math.exp(0.1 * growth)
    assert result.converged == (0.99 * factor < 1)
    if result.converged:
        mean = 0.01 * factor / (1 - 0.99 * factor)
        assert result.mean_field[0].mean.item() == pytest.approx(mean, rel=3e-3)  # the tolerance


@pytest.mark.parametrize("entropy", [COLD, mfg.ShannonEntropy(0.01)])
@pytest.mark.parametrize("prize", [0.23, 0.5])
def test_agents_beside_a_jump_of_the_action_take_their_own_side(prize, entropy):
    class Doors(mfg.Game):
        """The two doors are worth prize - (y - 1)² / 3 and -(y + 1)² / 3."""

        T, N, state_dim, action_dim = 1.0, 1, 2, 1

        def initial(self, z):
            return 0.6 * z

        def drift(self, t, x, u, crowd):
            return torch.cat([u, 0 * u], -1)

        def diffusion(self, t, x, u, crowd):
            return 0.05

        def running_reward(self, t, x, u, crowd):
            return -0.5 * u[..., 0] ** 2

        def terminal_reward(self, x, crowd):
            y = x[..., 0] + 0.6 * x[..., 1]
            return torch.maximum(prize - (y - 1) ** 2, -((y + 1) ** 2))

    result = by_default(Doors(), entropy)
    second = torch.linspace(-0.7, 0.7, 29).double()
    for door in (-1, 1):
        y = -0.75 * prize + 1e-3 * door
        x = torch.stack([y - 0.6 * second, second], 1)
        played = result.policy(0, x, result.mean_field[0]).mean
        assert played.flatten().numpy() == pytest.approx(2 / 3 * (door - y), rel=0.01)
