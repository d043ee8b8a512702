"""The parts of fitted Q-iteration, each by itself, on episodes of a regulator."""

import math

import numpy as np
import pytest
import torch

import mfgtorch as mfg
from mfgtorch.approximation import Evidence
from mfgtorch.bellman import backward_induction
from mfgtorch.policies import blank_policy
from mfgtorch.randomness import normal, stream
from mfgtorch.simulation import Episodes
from mfgtorch.solvers.fitted_q.backup import QBackup, crowd_members
from mfgtorch.solvers.fitted_q.decomposition import decomposed, paid_by_step
from mfgtorch.solvers.fitted_q.q_function import mean_effect
from mfgtorch.solvers.fitted_q.replay import ReplayBuffer
from mfgtorch.solvers.fitted_q.report import FitErrors
from mfgtorch.solvers.fitted_q.warm_start import StationaryBackup, StationaryFit, Transitions
from mfgtorch.spaces import EUCLIDEAN

ENTROPY, DELTA, NOISE = mfg.ShannonEntropy(0.5), 0.5, 0.3


def regulator(steps, paths, seed=0, terminal=1.0):
    """Episodes of x' = x + δu + noise at the cost δ(x² + u²)/2, under the actions N(0, 1)."""
    start, (actions, noise) = (
        normal(stream(seed), 1, paths, 1),
        normal(stream(seed, 1), 2, steps, paths, 1),
    )
    states = torch.cat([start, DELTA * actions + NOISE * noise]).cumsum(0)
    rewards = -0.5 * DELTA * (states[:-1] ** 2 + actions**2)[..., 0]
    rewards[-1] -= 0.5 * terminal * states[-1, :, 0] ** 2
    index, length = torch.arange(paths), torch.full((paths,), steps)
    none = actions[..., :0]
    paths = (length, index < 0, index % 8, 0 * rewards[0])
    return Episodes(states, actions, none, rewards, *paths, none.bool())


def explorer(data):
    policy = blank_policy(mfg.Layout(len(data.actions), 1, 1), "cpu").requires_grad_(False)
    policy.load_vector(0 * policy.vector())
    return policy, data.flow(policy, 1024)


def improved_gains(steps, terminal=1.0):
    """The gain and the variance of each step's best law, if the explorer plays on afterwards."""
    curvatures = terminal + DELTA * np.arange(steps)[::-1]
    return -curvatures / (1 + DELTA * curvatures), ENTROPY.lambda_se / (1 + DELTA * curvatures)


def backward_pass(data, layers=1):
    policy, field = explorer(data)
    backup = QBackup(data, policy, field, ENTROPY, DELTA, layers, Evidence())
    return field, {step: findings for step, _, findings in backward_induction(backup)}


@pytest.mark.parametrize("total", [False, True], ids=["each step's reward", "one total"])
def test_one_pass_is_one_policy_improvement(total):
    data = regulator(2, 20_000)
    if total:
        data = data._replace(rewards=torch.stack([0 * data.rewards[0], data.rewards.sum(0)]))
    (field, findings), (gains, variances) = backward_pass(data), improved_gains(2)
    for step, actual in findings.items():
        x = crowd_members(field[step])[:, 0].numpy()
        mean, sd = actual.best[np.abs(x) < 1.5].numpy().T
        assert mean == pytest.approx(gains[step] * x[np.abs(x) < 1.5], abs=0.03)
        assert sd == pytest.approx(math.sqrt(variances[step]), rel=0.03)


def test_the_groups_scatter_is_the_error_of_the_best_laws():
    errors, claimed = [], []
    for seed in range(12):
        data = regulator(1, 2000, seed)
        data.rewards.add_(0.2 * normal(stream(seed, "rewards"), 1, 2000))
        field, findings = backward_pass(data, layers=0)
        exact = improved_gains(1)[0][0] * crowd_members(field[0])[:, 0]
        errors.append(float((findings[0].best[:, 0] - exact).square().mean()))
        claimed.append(float(findings[0].noise[..., 0].square().sum(0).mean()))
    assert 0.5 < math.sqrt(np.mean(errors) / np.mean(claimed)) < 2


def test_a_total_is_shared_out_without_loss():
    data = regulator(3, 8000)
    totals = data.rewards.sum(0)
    shared = decomposed(data._replace(rewards=torch.stack([0 * totals] * 2 + [totals])), EUCLIDEAN)
    assert paid_by_step(shared)
    torch.testing.assert_close(shared.rewards.sum(0) + shared.remainder, totals)
    assert shared.remainder.std() < 0.01 * totals.std()


def test_an_action_s_effect_is_found_within_its_error():
    data = regulator(4, 4000)
    effect, noise = mean_effect(data, data.groups(), EUCLIDEAN)
    assert float(noise.norm()) == pytest.approx(NOISE / math.sqrt(4 * 4000), rel=0.7)
    assert float(effect) == pytest.approx(DELTA, abs=4 * NOISE / math.sqrt(4 * 4000))


def test_a_law_moves_only_as_far_as_the_actions_that_were_tried():
    data = regulator(1, 4000)
    data.rewards.add_(50 * data.actions[..., 0])
    best, lag = (getattr(backward_pass(data)[1][0], name) for name in ("best", "lag"))
    assert best[:, 0].numpy() == pytest.approx(3.0, abs=1e-6)
    assert float(lag[0, 0]) > 1


def test_the_stationary_warm_start_solves_a_long_regulator():
    steps, data = 40, regulator(40, 1500, terminal=0.0)
    policy, field = explorer(data)
    fit = StationaryFit(Transitions.of([data], stream(0)), policy.layout)
    assert fit.alike
    assert StationaryBackup(fit, policy, field, ENTROPY, DELTA).improve() == pytest.approx(1)
    curvature = (DELTA + math.sqrt(DELTA**2 + 4)) / 2  # of the algebraic Riccati equation
    means = policy(steps // 2, torch.tensor([[1.0], [-1.0]]), field[0]).mean
    assert float(means[0] - means[1]) / 2 == pytest.approx(
        -curvature / (1 + DELTA * curvature), rel=0.1
    )


def test_steps_that_change_with_time_are_not_alike():
    data = regulator(40, 500, terminal=0.0)
    data.rewards[20:] *= 3
    assert not StationaryFit(Transitions.of([data], stream(0)), mfg.Layout(40, 1, 1)).alike


def test_cut_paths_do_not_count_as_exits():
    data = regulator(3, 4)._replace(
        length=torch.tensor([1, 1, 2, 3]), terminated=torch.tensor([True, False, True, False])
    )
    assert data.alive().tolist() == pytest.approx([1, 3 / 4, 3 / 8, 3 / 8])


def test_the_buffer_keeps_a_batch_only_while_the_policy_stays_close():
    buffer, errors = ReplayBuffer(100), FitErrors(residual=0.01, noise=0.01)
    for step, size in [(0.02, 100), (0.02, 200), (0.02, 200), (0.5, 0)]:
        buffer.add(regulator(1, 100), EUCLIDEAN)
        buffer.advance(errors, step, goal=0.02)
        assert (buffer.size, buffer.fresh) == (size, 0)
    assert buffer.wanted > 200  # the residual is mostly noise
