"""Gradient estimates, against exact gradients."""

from functools import partial

import numpy as np
import pytest
import torch
from helpers import within_errors
from hypothesis import given
from hypothesis import strategies as st

import mfgtorch as mfg
from mfgtorch import theory
from mfgtorch.model import Model
from mfgtorch.randomness import normal, stream
from mfgtorch.simulation import GameSimulator, Request
from mfgtorch.solvers.policy_gradient.estimators import Objective

GAME, ENTROPY = mfg.LinearQuadratic(), mfg.EnhancedEntropy(1, 0.5)
POINT = np.array([0.3, -1.0, -1.2, -1.4, -1.6, -1.8])


def exact_gradient():
    def feedback(v):
        return theory.Feedback(v[0], np.exp(v[1:]))

    crowd = theory.induced_population(GAME, feedback(POINT))
    payoff = partial(theory.payoff, GAME, ENTROPY, population=crowd)
    return (
        np.array(
            [payoff(feedback(POINT + h)) - payoff(feedback(POINT - h)) for h in 1e-6 * np.eye(6)]
        )
        / 2e-6
    )


@pytest.mark.parametrize(
    ("estimator", "sampling", "paths"),
    [
        # So precise that the default radius's own bias would show.
        (mfg.CoordinateEstimator(radius=1e-4), "importance", 4096),
        (mfg.CoordinateEstimator(), "sobol", 4096),
        (mfg.CoordinateEstimator(), "plain", 4096),
        (mfg.PathwiseEstimator(), "importance", 4096),
        (mfg.SphereEstimator(points=2000, paired=True), "plain", 4),
        (mfg.SphereEstimator(radius=0.2, points=40_000), "plain", 1),
    ],
)
def test_estimate_is_the_exact_gradient_on_average(estimator, sampling, paths):
    simulator, policy = GameSimulator(Model(GAME), ENTROPY), mfg.ConstantGainPolicy()
    policy.build(simulator.layout())
    policy.load_vector(torch.from_numpy(POINT))
    field, samples = simulator.population(policy, 1024, stream(0)), []
    for seed in range(24):
        request = Request(policy, field, paths, sampling, stream(seed))
        objective = Objective(
            partial(simulator.values, request), partial(simulator.gradient, request)
        )
        samples.append(
            estimator.estimate(objective, policy.vector(), request.generator).gradient.numpy()
        )
    assert within_errors(samples, exact_gradient())
    assert not within_errors(samples, 0.5 * exact_gradient())
    assert simulator.usage.trajectories == 24 * paths * estimator.rows(6)


@given(st.integers(0, 1000), st.integers(1, 8))
def test_coordinate_differences_are_exact_on_quadratics(seed, size):
    matrix, point = normal(stream(seed), size, size), normal(stream(seed, 1), size)
    objective = Objective(lambda v, groups: ((v @ matrix) * v).sum(1), None)
    actual = mfg.CoordinateEstimator().estimate(objective, point, None)
    torch.testing.assert_close(actual.gradient, (matrix + matrix.T) @ point)
    torch.testing.assert_close(actual.curvature, 2 * matrix.diagonal())


def test_the_paper_s_estimator_lacks_the_dimension():
    objective, point = Objective(lambda v, groups: v[:, 0], None), torch.zeros(6).double()
    printed = mfg.SphereEstimator(points=100_000, dimension_factor=False)
    assert printed.estimate(objective, point, stream(0)).gradient[0] == pytest.approx(
        1 / 6, rel=0.02
    )
