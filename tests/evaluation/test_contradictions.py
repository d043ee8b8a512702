"""A verdict is held against a plain simulation, and a game is accused only with a witness."""

import pytest
import torch
from helpers import Trip, by_default, linear_policy, on_grid, trip

import mfgtorch as mfg
from mfgtorch.evaluation.contradictions import Claims, Trial
from mfgtorch.model import Model, trial_crowds
from mfgtorch.population import has_exploded
from mfgtorch.randomness import normal, stream
from mfgtorch.simulation import GameSimulator, unbounded_payoff


@pytest.fixture(scope="module")
def solved():
    return on_grid(Trip(), mfg.NoEntropy())


def trial_of(solved, policy):
    simulator = GameSimulator(Model(Trip()), mfg.NoEntropy())
    return Trial(simulator, policy, solved.mean_field, 4096, 0)


@pytest.mark.parametrize(
    ("factor", "gain", "words"),
    [(1.0, 1e-6, None), (1.2, 0.0, "its policy earns"), (1.0, 0.1, "is at stake")],
)
def test_a_false_claim_is_contradicted(solved, factor, gain, words):
    claims = Claims(factor * solved.metrics.value, gain, True, "another solver")
    limit = trial_of(solved, solved.policy).contradiction(claims)
    assert limit is None if words is None else words in limit[1]


def test_a_flow_that_the_policy_does_not_cause_is_contradicted(solved):
    idle = linear_policy(Trip(), 0.0, 1e-6)
    limit = trial_of(solved, idle).contradiction(Claims(None, None, True, "another solver"))
    assert "not where the solver's crowd is" in limit[1]


def test_growth_is_told_from_an_explosion():
    y = normal(stream(0), 6, 1, 100, 1)
    steps = torch.arange(6.0).view(6, 1, 1, 1)
    assert not any(map(has_exploded, (y, 1e9 * y, y * 10**steps, 1e5 * y * steps)))
    assert has_exploded(y * 1e6**steps)
    y[-1, 0, 0] = 1e9
    assert has_exploded(y)


@pytest.mark.parametrize(
    ("reward", "entropy", "unbounded"),
    [
        (lambda t, x, u, c: u[..., 0], mfg.NoEntropy(), True),
        (lambda t, x, u, c: 0.0, mfg.ShannonEntropy(), True),
        (lambda t, x, u, c: 0.0, mfg.NoEntropy(), False),
        (lambda t, x, u, c: u[..., 0].tanh(), mfg.NoEntropy(), False),
        (lambda t, x, u, c: (100 * u - 1e-3 * u**2)[..., 0], mfg.ShannonEntropy(), False),
    ],
)
def test_only_an_unbounded_payoff_has_a_witness(reward, entropy, unbounded):
    models = {"": Model(trip(running_reward=reward, terminal_reward=lambda x, c: 0.0))}
    crowds = [trial_crowds(models, step)[""] for step in range(4)]
    assert (unbounded_payoff(models[""], entropy, crowds) is not None) == unbounded


@pytest.mark.parametrize("solver", ["grid", "learner"])
def test_no_best_response_comes_with_its_witness(solver):
    game = trip(running_reward=lambda t, x, u, c: u[..., 0], terminal_reward=lambda x, c: 0.0)
    with pytest.raises(mfg.DivergenceError, match=r"no best response.*times 100, .* earns"):
        by_default(game, mfg.NoEntropy(), solver=solver)


@pytest.mark.slow
def test_a_game_without_a_pure_equilibrium_does_not_converge():
    """All start at one point, have no noise, and shun each other. They would have to toss coins."""

    def crowding(x, c):
        return -3 * c.pairwise(lambda x, y: (-4 * (x - y) ** 2).exp(), x)[..., 0]

    game = trip(initial=lambda z: 0 * z, diffusion=lambda t, x, u, c: 0.0, terminal_reward=crowding)
    result = by_default(game, mfg.NoEntropy())
    assert not result.converged and result.remedy
