"""`policy=auto`, left to its defaults, against closed forms and a mesh of the tests' own."""

import math
import warnings

import numpy as np
import pytest
import torch
from helpers import law_at, nothing, solve, variant
from scipy import integrate, optimize, stats

import mfgtorch as mfg
from experiments.walkers import KINDS, Herd, equilibrium

WARM, SKIP = mfg.ShannonEntropy(0.2), mfg.Evaluation(exploitability=False)


def learn(game, entropy=WARM, **options):
    return solve(game, entropy, **{"evaluate": SKIP, **options})


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", KINDS)
def test_it_agrees_with_a_mesh(kind, seed):
    game = KINDS[kind](N=5)
    result = learn(game, seed=seed)
    assert result.converged
    assert equilibrium(game).error_of(result) < 0.02
    assert result.variance == pytest.approx([0.2] * 5, rel=1e-3)


@pytest.mark.slow
def test_a_smaller_tolerance_buys_a_better_answer():
    game = variant(comfort=nothing, terminal_reward=lambda x, c: 0.1 * (6 * x).cos().sum(-1))
    loose, tight = (learn(game, settings={"tolerance": t}) for t in (0.05, 0.001))
    exact = equilibrium(game, cell=0.005)
    assert tight.converged
    assert exact.error_of(tight) < min(exact.error_of(loose), 0.002)


def test_it_finds_the_better_of_two_optima():
    """Close to the line, only a leap over it pays, and no gradient points that way."""
    game = variant(
        {"sigma": 0.3, "N": 2}, comfort=nothing, terminal_reward=lambda x, c: (x[..., 0] > 1).to(x)
    )
    result, exact = learn(game, settings={"outer_iterations": 4}), equilibrium(game)
    for x in (-0.6, 0.3):
        wanted = np.interp(x, exact.x, exact.action[1])
        assert float(law_at(result, 1, x).mean) == pytest.approx(wanted, abs=0.15)
    assert wanted > 1.5


def test_a_run_cut_short_does_not_say_converged():
    result = learn(variant(), settings={"outer_iterations": 1})
    assert equilibrium(variant()).error_of(result) > 0.1
    assert (result.converged, result.error_estimate) == (False, None)


@pytest.mark.parametrize(
    ("length", "speed", "time", "money"), [(1e4, 1e-3, 50, 1e6), (1e-3, 1e3, 0.01, 1e-5)]
)
def test_units_change_nothing(length, speed, time, money):
    herding = Herd().comfort
    base = variant(comfort=herding)
    scaled = variant(
        {"T": time, "sigma": base.sigma * length / time**0.5},
        initial=lambda z: length * base.initial(z),
        drift=lambda t, x, u, c: u / speed * length / time,
        running_reward=lambda t, x, u, c: (
            money / time * (herding(x, c) / length**2 - 0.5 * (u / speed).square().sum(-1))
        ),
        terminal_reward=lambda x, c: money * base.terminal_reward(x / length, c),
    )
    result = learn(scaled, mfg.ShannonEntropy(0.2 * money / time))
    policy, field = result.policy, result.mean_field
    assert equilibrium(base).error(lambda s, x: policy(s, length * x, field[s]).mean / speed) < 0.01
    assert result.variance == pytest.approx([0.2 * speed**2] * 5, rel=1e-3)


def test_common_noise_counts_as_noise_where_the_crowd_does_not_matter():
    shared = {"sigma": 0.4, "common_dim": 1}
    result = learn(variant(shared, comfort=nothing, common_diffusion=lambda t, x, c: 0.3))
    exact, wrong, size = equilibrium(variant(comfort=nothing)), 0, 0
    for step in range(5):
        crowd = result.mean_field[step]
        truth = np.interp(crowd.particles.numpy(), exact.x, exact.action[step])
        wrong, size = (
            wrong + np.mean((crowd.actions.numpy() - truth) ** 2),
            size + np.mean(truth**2),
        )
    assert math.sqrt(wrong / size) < 0.02
    assert result.value_estimate.high - result.value_estimate.low < 0.1


def test_a_stiff_crowd_settles():
    """Each plain best response would overshoot thirtyfold. The equilibrium is u = 1/31."""
    game = variant(
        running_reward=lambda t, x, u, c: -0.5 * (u - 1 + 30 * c.action_mean).square().sum(-1),
        terminal_reward=nothing,
    )
    assert learn(game).learned.offset == pytest.approx([1 / 31] * 5, rel=0.01)


def test_a_crowd_on_one_point_without_noise():
    """All walk at the constant speed that solves u = 3 (1 - u)²."""
    game = variant(
        {"sigma": 0.0},
        initial=lambda z: 0 * z,
        comfort=nothing,
        terminal_reward=lambda x, c: -(x - 1).abs().pow(3).sum(-1),
    )
    speed = optimize.brentq(lambda u: u - 3 * (1 - u) ** 2, 0, 1)
    assert learn(game).mean_field.mean[:, 0] == pytest.approx(np.linspace(0, speed, 6), abs=5e-3)


@pytest.mark.parametrize("entropy", [mfg.ShannonEntropy(0.5), mfg.EnhancedEntropy(0.3, 0.2)])
def test_a_proportional_cost_gives_laplace_s_law(entropy):
    """If all play alike, π ∝ exp(r / λ) for λ = λ_SE + λ_CE."""
    game = variant(running_reward=lambda t, x, u, c: -u.abs().sum(-1), terminal_reward=nothing)
    law, exact = law_at(learn(game, entropy), 2, 0.1), stats.laplace(0, 0.5)
    u = np.linspace(-4, 4, 4001)
    density = law.log_prob(torch.from_numpy(u)[:, None, None]).exp().flatten().numpy()
    assert float(law.variance) == pytest.approx(exact.var(), rel=0.02)
    assert integrate.trapezoid(abs(density - exact.pdf(u)), u) < 0.1  # a normal law's is 0.28


def test_the_variance_follows_the_state_and_the_summary_averages_it():
    game = variant(
        running_reward=lambda t, x, u, c: -0.5 * ((1 + x * x) * (u + x).square()).sum(-1),
        drift=lambda t, x, u, c: 0.0,
        terminal_reward=nothing,
    )
    result = learn(game)
    for x in (-1.0, 0.0, 0.5):
        assert float(law_at(result, 3, x).variance) == pytest.approx(0.2 / (1 + x * x), rel=0.01)
    start = stats.norm(0, 0.5).expect(lambda x: 0.2 / (1 + x * x))
    assert result.variance[0] == pytest.approx(start, rel=0.01)
    assert result.gain == pytest.approx([1] * 5, abs=0.01)


def test_coupled_actions_are_correlated():
    precision = torch.tensor([[2.0, 1.2], [1.2, 1.0]]).double()
    game = variant(
        {"action_dim": 2},
        drift=lambda t, x, u, c: 0.0,
        running_reward=lambda t, x, u, c: -0.5 * (u @ precision * u).sum(-1),
        terminal_reward=nothing,
    )
    exact = stats.multivariate_normal(cov=0.2 * precision.inverse().numpy())
    u = torch.tensor([[0.3, -0.8]]).double()
    assert float(law_at(learn(game), 0, 0.0).log_prob(u)) == pytest.approx(
        exact.logpdf(u.numpy()), abs=0.01
    )


@pytest.mark.parametrize(
    ("game", "entropy", "settings"),
    [
        (mfg.LinearQuadratic(), mfg.EnhancedEntropy(1, 10), {}),
        (mfg.LinearQuadratic(), mfg.ShannonEntropy(), {"actions": "sampled"}),
        (mfg.SystemicRisk(rho=0.5, N=5), mfg.ShannonEntropy(), {}),
        (mfg.PriceImpact(N=5), mfg.EnhancedEntropy(1, 0.5), {}),
        (mfg.PriceImpact(N=5), mfg.NoEntropy(), {}),
    ],
)
def test_quadratic_games_come_out_exact(game, entropy, settings):
    result = learn(game, entropy, policy=mfg.AutoPolicy(), settings=settings)
    assert result.converged
    assert result.metrics.action_error < 0.005
    assert result.variance == pytest.approx(result.discrete.variance, rel=0.01, abs=1e-5)


def test_its_exploitability_is_what_a_wrong_policy_loses():
    """Acting for the target 0 where it is 1 loses ½ for each unit of time."""

    def aiming(target):
        return variant(
            running_reward=lambda t, x, u, c: -0.5 * (u - target).square().sum(-1),
            terminal_reward=nothing,
        )

    right, wrong = (
        mfg.estimate_exploitability(aiming(target), WARM, learn(aiming(0)).policy)
        for target in (0, 1)
    )
    assert (right.estimate, wrong.estimate) == pytest.approx((0, 0.5), abs=1e-3)


@pytest.mark.parametrize(
    "functions",
    [
        {"running_reward": lambda t, x, u, c: u.sum(-1)},
        {"running_reward": lambda t, x, u, c: (u**3 - u**2).sum(-1)},
        {
            "running_reward": lambda t, x, u, c: -x.square().sum(-1),
            "drift": lambda t, x, u, c: u.tanh(),
        },
        {"comfort": nothing, "terminal_reward": lambda x, c: 2 * x.square().sum(-1)},
        {"comfort": nothing, "terminal_reward": lambda x, c: x.pow(4).sum(-1)},
    ],
)
def test_a_game_with_no_best_response_says_so_promptly(functions):
    with pytest.raises(mfg.DivergenceError, match=r"no best response.*unbounded") as caught:
        learn(variant(**functions))
    assert caught.value.result.steps < 15


def test_autograd_is_not_trusted_across_a_jump():
    options = {"policy": mfg.NeuralPolicy(), "settings": {"outer_iterations": 2}}
    options["optimizer"] = mfg.Optimizer.pathwise()
    mixed = variant(terminal_reward=lambda x, c: ((x > 0.5).to(x) - x**2).sum(-1))
    with pytest.warns(UserWarning, match="terminal_reward has a jump"):
        assert not learn(mixed, **options).converged
    with warnings.catch_warnings(action="error", category=UserWarning):
        warnings.simplefilter("ignore", mfg.ConvergenceWarning)
        learn(Herd(N=5), **options)
