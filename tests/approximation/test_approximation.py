"""Features and fits against quadrature, autograd and functions that are known."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mfgtorch.approximation import Basis, FittedValue, Regression, place_rbfs, select_basis
from mfgtorch.approximation.placement import spread_knots
from mfgtorch.randomness import normal, stream
from mfgtorch.spaces import TURN

seeds = st.integers(0, 10**6)


def plain(dim, wrapped=0, reach=1.0):
    basis = Basis.quadratics(torch.zeros(dim).double(), torch.ones(dim).double(), wrapped)
    return basis._replace(box=reach * basis.box)


def full(generator, dim, wrapped, reach=30):
    """A basis with every kind of feature, and random weights."""
    y = 2 * normal(generator, 200, dim)
    axes = torch.nn.functional.normalize(normal(generator, dim, 2), dim=0)
    axes = torch.eye(dim).double()[:, :wrapped] if wrapped else axes
    knots = spread_knots(y @ axes, 7, wrapped > 0)
    if not wrapped:  # keep the walls beyond the knots out of the way
        knots[:, 0], knots[:, -1] = -reach, reach
    basis = plain(dim, wrapped).with_ridges(axes, knots)
    basis = basis._replace(rbfs=place_rbfs(y, torch.ones_like(y[:, 0]), 6, wrapped))
    return basis, normal(generator, basis.size)


@given(seeds, st.sampled_from([(1, 0), (2, 0), (1, 1), (2, 1), (2, 2)]), st.floats(0.01, 1))
def test_smoothing_equals_quadrature_and_has_the_right_derivatives(seed, sizes, variance):
    generator, (dim, wrapped) = stream(seed), sizes
    basis, weights = full(generator, dim, wrapped)
    y, spread = 0.5 * normal(generator, 1, dim), variance * (1 + torch.arange(dim).double())[None]
    line = np.linspace(-7, 7, 85)
    z = torch.tensor(list(itertools.product(line, repeat=dim)))
    mass = (-0.5 * z.square().sum(1)).softmax(0)
    values = basis.features(y + spread.sqrt() * z) @ weights
    torch.testing.assert_close(values, basis.combine(y + spread.sqrt() * z, weights[:, None])[:, 0])
    # Stein's identities give the derivatives from the same values.
    score = z / spread.sqrt()
    second = score[:, :, None] * score[:, None] - torch.diag_embed(1 / spread)
    exact = (mass @ values, (mass * values) @ score, torch.tensordot(mass * values, second, 1))
    for actual, wanted in zip(basis.expectation(y, spread, weights), exact, strict=True):
        torch.testing.assert_close(actual[0], wanted, atol=5e-3, rtol=5e-3)


@given(seeds, st.integers(1, 2))
def test_features_on_a_circle_are_periodic(seed, dim):
    generator = stream(seed)
    (basis, _), y = full(generator, dim, dim), 3 * normal(generator, 20, dim)
    torch.testing.assert_close(basis.features(y + 2 * TURN), basis.features(y))


def fitted(function, dim, count, capacity=1.0):
    """A basis grown for `function`, and its relative error at new points."""
    generator = stream(0)
    y, new = normal(generator, 2, count, dim)
    weights, targets = torch.ones(count).double(), function(y)[:, None]
    basis = select_basis(plain(dim), y, weights, targets / targets.std(), capacity, None, generator)
    actual = basis.features(new) @ Regression(basis, y, weights).solve(targets)[:, 0]
    return basis, float((actual - function(new)).abs().mean() / targets.std())


def test_a_quadratic_gets_no_other_features_and_is_exact():
    basis, error = fitted(lambda y: 1e4 + y[:, 0] * y[:, 2] - 3 * y[:, 1] ** 2, 3, 200)
    assert basis.quadratic
    assert error < 1e-9


def test_more_capacity_fits_a_wave_better():
    coarse, fine = (fitted(lambda y: (6 * y[:, 0]).cos(), 1, 4000, c)[1] for c in (1, 4))
    assert fine < 0.2 * coarse < 0.02


def test_knots_gather_at_a_jump():
    basis, error = fitted(lambda y: (y[:, 0] > 0.4).double(), 1, 4000)
    assert ((basis.knots - 0.4).abs() < 0.03).sum() >= 4
    assert error < 0.01


def test_ridges_find_their_directions_in_six_dimensions():
    axes = torch.linalg.qr(normal(stream(1), 6, 2)).Q
    basis, error = fitted(lambda y: (2 * y @ axes).cos().sum(1), 6, 3000)
    assert (axes.T @ basis.directions).abs().amax(1).tolist() == pytest.approx([1, 1], abs=1e-3)
    assert error < 0.02


@given(seeds, st.floats(0, 1))
def test_beyond_its_samples_a_value_never_curves_upwards(seed, variance):
    basis, weights = full(stream(seed), 1, 0, reach=10)
    basis = basis._replace(box=10 * basis.box, rbfs=basis.rbfs[:, :0])
    value = FittedValue(basis, weights[: basis.size], torch.zeros(1).double())
    x, spread = torch.linspace(17, 30, 14).double()[:, None], torch.full((1,), variance).double()
    for side in (x, -x):
        actual = value.expected(side, spread)
        ahead = value.expected(side + 1e-5, spread).value
        assert float(actual.hessian.max()) < 1e-6
        torch.testing.assert_close(
            (ahead - actual.value) / 1e-5, actual.gradient[:, 0], atol=1e-3, rtol=1e-3
        )
