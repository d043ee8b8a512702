"""State spaces, action spaces, Gibbs's law, the distance between laws, and least squares."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import mfgtorch as mfg
from mfgtorch.approximation import NormalEquations, least_squares
from mfgtorch.randomness import normal, stream
from mfgtorch.spaces import EUCLIDEAN, ActionSpace, Box, Distance, StateSpace, gibbs
from mfgtorch.spaces.actions import BoundedActions

ACTIONS = {
    "line": ActionSpace(),
    "interval": BoundedActions(Box((-1.0,), (2.0,))),
    "above": BoundedActions(Box((0.5,), (math.inf,))),
    "below": BoundedActions(Box((-math.inf,), (0.5,))),
}
seeds = st.integers(0, 10**6)


def number(value):
    return torch.tensor([[value]], dtype=torch.float64)


@pytest.mark.parametrize("space", ACTIONS.values(), ids=ACTIONS)
def test_a_law_is_the_image_of_its_free_coordinates(space):
    free = mfg.Gaussian(number(0.4), number(0.6))
    v = free.at(torch.from_numpy(stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000))[:, None])
    u, law = space.action(v), space.law(free)
    assert float(law.mean) == pytest.approx(float(u.mean()), abs=1e-3)
    assert float(law.variance) == pytest.approx(float(u.var()), rel=5e-3)
    assert float(law.entropy()) == pytest.approx(float(-law.log_prob(u).mean()), abs=2e-3)
    torch.testing.assert_close(space.free(u), v)
    assert space.adopt(law) is free


@pytest.mark.parametrize("space", ACTIONS.values(), ids=ACTIONS)
def test_a_law_can_be_given_the_moments_of_another(space):
    wanted = space.law(mfg.Gaussian(number(0.3), number(0.5)))
    matched = space.law(space.match(space.approximate(*wanted), *wanted))
    torch.testing.assert_close(tuple(matched), tuple(wanted), rtol=1e-4, atol=0)


@given(seeds, st.floats(0.01, 10), st.booleans())
def test_gibbs_s_law_beats_every_other(seed, temperature, in_torch):
    generator = np.random.default_rng(seed)
    scores = generator.standard_normal((7, 3))
    law = gibbs(torch.from_numpy(scores) if in_torch else scores, temperature)
    weights, entropy = np.asarray(law.weights), np.asarray(law.entropy)
    assert entropy == pytest.approx(stats.entropy(weights), abs=1e-9)
    best = (weights * scores).sum(0) + temperature * entropy
    assert best == pytest.approx(temperature * special.logsumexp(scores / temperature, 0))
    others = generator.dirichlet(np.ones(7), 3).T
    assert (best >= (others * scores).sum(0) + temperature * stats.entropy(others)).all()


def test_a_forbidden_action_gets_no_weight():
    assert gibbs(np.array([[0.0], [-np.inf], [0.0]])).weights[:, 0] == pytest.approx([0.5, 0, 0.5])


def test_the_distance_is_a_relative_error_in_which_steps_count_by_their_agents():
    def law(mean, sd):
        return mfg.Gaussian(torch.tensor(mean).double()[:, None], number(sd**2))

    pairs = [(law([3, math.nan], 1.0), law([3, 9], 1.0)), (law([5, 3], 2.2), law([4, 4], 2.0))]
    actual = Distance.of(pairs, torch.tensor([1.0, 0.25]))
    # The undefined state is left out, so the three others weigh 1, 1/4 and 1/4.
    assert actual.action == pytest.approx(math.sqrt(0.5 / (9 + 8 + 0.01 * 3)))
    assert actual.deviation == pytest.approx(math.sqrt(0.5 * 0.2**2 / 3))
    assert (actual.worst(True), actual.worst(False)) == (max(actual), actual.action)


@given(seeds, st.floats(0, 3))
def test_moments_on_a_circle_turn_with_the_crowd(seed, turn):
    circle, x = StateSpace(3.0), 0.2 * normal(stream(seed), 50, 1)
    mean, variance = circle.moments(circle.wrap(x + turn))
    assert float(circle.difference(mean - turn)) == pytest.approx(float(x.mean()), abs=0.02)
    assert float(variance) == pytest.approx(float(x.var(correction=0)), rel=0.02)


@pytest.mark.parametrize("space", [EUCLIDEAN, StateSpace(3.0)])
def test_the_influence_of_a_point_is_the_derivative_of_the_moments(space):
    particles, x, mass = space.wrap(0.4 * normal(stream(0), 40, 1).exp()), number(2.4), 1e-7
    weights = torch.cat(
        [torch.full((40,), (1 - mass) / 40, dtype=torch.float64), mass * x[0] / 2.4]
    )
    (mean, variance), after = (
        space.moments(particles),
        space.moments(torch.cat([particles, x]), weights),
    )
    shift, square = space.influence(x, particles, mean)
    assert float(shift) == pytest.approx(float(after[0] - mean) / mass, rel=1e-4)
    assert float(square - variance) == pytest.approx(float(after[1] - variance) / mass, rel=1e-4)


@given(seeds, st.floats(0, 5))
def test_least_squares_is_ridge_regression(seed, ridge):
    features, targets = normal(stream(seed), 6, 30).tensor_split([4])
    rows = np.vstack([features.T, math.sqrt(ridge) * np.eye(4)])
    exact = np.linalg.lstsq(rows, np.vstack([targets.T, np.zeros((4, 2))]), rcond=None)[0]
    assert least_squares(features, targets, ridge).numpy() == pytest.approx(exact.T, abs=1e-9)


def test_a_second_stage_leaves_alone_what_the_first_has_fitted():
    features = normal(stream(0), 5, 30)
    gram, exact = features @ features.T, torch.tensor([[2.0], [-1], [0], [0], [0]]).double()
    weights = NormalEquations(gram, 10.0).solve_after(
        NormalEquations(gram[:2, :2]), gram, gram @ exact
    )
    torch.testing.assert_close(weights, exact)
