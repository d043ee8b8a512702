"""The parts of `continuous=true`, each by itself."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import Trip, linear_policy
from hypothesis import given
from hypothesis import strategies as st

from mfgtorch.approximation import Axis, Mesh, MeshFunction, MeshTables, Stretched, edges_of
from mfgtorch.evaluation.richardson import Aspect, Rule, best_estimate
from mfgtorch.policies import ExtrapolatedPolicy
from mfgtorch.population import States, extrapolated_states
from mfgtorch.spaces import StateSpace

STEPS = 0.1 / 2 ** np.arange(6)
QUANTILES = torch.special.ndtri((torch.arange(1000).double() + 0.5) / 1000).view(1, -1, 1)


@given(st.sampled_from([1.0, 0.5]), st.integers(0, 2), st.integers(0, 1000))
def test_a_rule_removes_its_terms_exactly(order, terms, seed):
    series = np.random.default_rng(seed).normal(size=terms + 1)
    answers = np.polynomial.polynomial.polyval(STEPS**order, series)
    assert Rule(order, terms).weights(6) @ answers == pytest.approx(series[0], abs=1e-10)


@given(st.sampled_from([0.3, 0.5, 0.75, 1.0, 2.0]), st.integers(4, 6), st.integers(0, 1000))
def test_the_order_is_measured_and_the_estimate_covers_the_error(order, levels, seed):
    first, second = 0.1 * np.random.default_rng(seed).normal(size=(2, 30))
    steps = STEPS[:levels, None] ** order
    table = first * steps + 0.3 * second * steps**2
    estimate = best_estimate([Aspect(table)], np.zeros(levels))
    assert estimate.order == pytest.approx(order, abs=0.05)
    assert np.linalg.norm(estimate.rule.weights(levels) @ table) <= estimate.error + 1e-15
    assert order not in (0.5, 1.0) or (estimate.rule.order == order and estimate.rule.terms)


def test_noise_is_not_extrapolated_and_a_divergence_is_not_called_small():
    noise = 1e-3 * np.random.default_rng(0).normal(size=(4, 100)) / 10
    estimate = best_estimate([Aspect(noise)], np.full(4, 2e-3))
    assert (estimate.rule.terms, estimate.order) == (0, None) and estimate.error < 5e-3
    assert best_estimate([Aspect(0.02 * np.log(STEPS)[:, None])], np.zeros(6)).error > 0.1


def test_a_slow_series_does_not_pass_for_the_noise_of_a_rough_last_level():
    table, errors = 0.25 * STEPS[:, None] ** 0.3, np.r_[np.full(5, 1e-4), 0.004]
    estimate = best_estimate([Aspect(table)], errors)
    assert abs(estimate.rule.weights(6) @ table) <= estimate.error


@pytest.mark.parametrize("period", [None, 10.0])
def test_a_crowd_s_moments_and_quantiles_are_extrapolated_also_across_a_seam(period):
    space = StateSpace(period)

    def crowd(step, count=1):
        return States.of(space.wrap(-3 * step + (1 + step) * QUANTILES[:, ::count].flip(1)), period)

    weights = torch.tensor([-1.0, 2.0]).double()
    limit = extrapolated_states([crowd(0.1), crowd(0.05)], weights, space, 0)
    assert space.difference(limit.particles - crowd(0).particles).abs().max() < 1e-9
    assert space.difference(limit.mean).abs() < 1e-9 and limit.variance == pytest.approx(
        1, abs=0.01
    )


def test_policies_are_summed_at_the_steps_that_they_share():
    levels = [
        linear_policy(Trip(N=n), 1 + np.arange(n) / n + 1 / n, math.exp(1 / n)) for n in (2, 4)
    ]
    policy, crowd = ExtrapolatedPolicy(levels, (-1.0, 2.0), False), States.of(QUANTILES)
    mean, variance = policy(1, [2.0, 4.0], replace(crowd, step=1))
    assert mean.flatten().tolist() == pytest.approx([-3.0, -6.0])
    assert variance.flatten().tolist() == pytest.approx([1.0, 1.0])
    played = policy.act(policy.plan(policy.vector()[None]).at(1), QUANTILES[None], crowd)
    assert played.mean[0].detach() == pytest.approx(-1.5 * QUANTILES)


def test_a_policy_with_twice_the_steps_repeats_each():
    policy = linear_policy(Trip(N=3), [1.0, 2.0, 3.0], 0.5).doubled()
    assert policy.gain.flatten().tolist() == [1, 1, 2, 2, 3, 3] and policy.layout.steps == 6


@pytest.mark.parametrize("axis", [Axis(-5.0, 5.0, 64), Stretched(-5.0, 5.0, 64, scale=0.7)])
def test_masses_are_shared_out_between_other_cells(axis):
    masses = np.exp(-0.5 * axis.centres**2) * np.diff(edges_of(axis))  # as the step leaves them
    edges = np.linspace(-6, 6, 41)
    shared = MeshTables(Mesh((axis,)), masses[None] / masses.sum()).rebinned([edges])[0]
    assert shared == pytest.approx(torch.special.ndtr(torch.from_numpy(edges)).diff(), abs=1e-4)


def test_beyond_a_stretched_mesh_a_parabola_stays_that_parabola():
    mesh = Mesh((Stretched(-100.0, 100.0, 128, scale=0.3),))
    x = np.array([[-400.0, -101.0, 99.0, 150.0]])
    function = MeshFunction(mesh, -0.5 * mesh.points[0] ** 2)
    value, gradient, hessian = function.jet(x, np.zeros((1, 1)))
    assert value == pytest.approx(-0.5 * x[0] ** 2, rel=0.02)
    assert gradient == pytest.approx(-x, rel=0.02) and hessian == pytest.approx(-1, rel=0.03)
