"""Calibration, against games whose equilibria are known."""

import math

import numpy as np
import pytest
import torch
from linear_games import QUIET, Walk, following, solved

import mfgtorch as mfg

ENTROPY = mfg.ShannonEntropy(0.1)


def ending_at(target):
    return lambda answer: answer.mean_field[-1].mean - target


def fitted(make, guess, residuals, **options):
    return mfg.calibrate(make, guess, residuals, ENTROPY, settings=QUIET, **options)


def test_two_parameters_are_found_from_the_flow_and_the_value():
    seen = solved(following(-1.5, 0.7, 0.2))

    def residuals(answer):
        flow = answer.mean_field.mean - seen.mean_field.mean
        return [flow, answer.value - seen.metrics.value]

    fit = fitted(lambda pair: following(-1.5, *pair), {"pair": np.array([0.2, -0.1])}, residuals)
    assert fit.converged and not fit.unidentified
    assert isinstance(fit.parameters["pair"], np.ndarray)
    assert fit.parameters["pair"] == pytest.approx([0.7, 0.2], abs=1e-3)
    assert fit.jacobian[4] == pytest.approx([0.4, 0.4], rel=1e-3)


def test_a_parameter_may_pass_through_math():
    fit = fitted(lambda pull: following(-math.exp(pull), 0.9), {"pull": 0.1}, ending_at(0.25))
    assert fit.parameters["pull"] == pytest.approx(math.log(3), rel=1e-3)
    assert fit.result.converged and fit.solves < 8


def test_a_bound_holds():
    bounds = {"bonus": (None, 0.5)}
    fit = fitted(lambda bonus: following(-1, bonus), {"bonus": 0.2}, ending_at(1), bounds=bounds)
    assert fit.converged and fit.parameters == {"bonus": pytest.approx(0.5)}


def test_a_trial_without_an_equilibrium_shortens_the_step():
    tried = []

    def make(bend):  # from 1 on, agents gain without bound
        tried.append(float(bend))
        return Walk(lambda x, crowd: 0.5 * bend * x**2)

    fit = fitted(make, {"bend": 0.55}, ending_at(0.5))
    assert max(tried) > 1
    assert fit.converged and fit.parameters["bend"] == pytest.approx(0.8, rel=2e-3)


def test_parameters_that_the_targets_do_not_identify_are_named():
    def make(one, other, idle, start):
        return following(-1.0, one + other + 0 * idle, start)

    def residuals(answer):
        return answer.mean_field.mean[[0, -1], 0] - torch.tensor([0.2, 0.6])

    with pytest.warns(UserWarning, match="do not identify one, other, idle:"):
        fit = fitted(make, {"one": 0.3, "other": 0.3, "idle": 2.0, "start": 0.1}, residuals)
    assert fit.unidentified == ("one", "other", "idle")
    assert fit.parameters == pytest.approx(
        {"one": 0.5, "other": 0.5, "idle": 2, "start": 0.2}, 2e-3
    )


@pytest.mark.slow
def test_a_parameter_may_move_a_jump():
    def make(edge):
        return Walk(lambda x, crowd: 0.2 * (x > edge).to(x))

    target = solved(make(0.7)).mean_field[-1].mean
    fit = fitted(make, {"edge": 0.5}, ending_at(target))
    assert fit.parameters["edge"] == pytest.approx(0.7, rel=0.01)


def test_a_target_out_of_reach_has_not_converged():
    def make(bonus):
        if bonus > 1:
            raise mfg.SettingError("bonus", float(bonus), "give at most 1")
        return following(-1.0, bonus)

    with pytest.warns(mfg.ConvergenceWarning, match="give at most 1"):
        assert not fitted(make, {"bonus": 0.9}, ending_at(5)).converged


@pytest.mark.parametrize(
    ("guess", "bounds", "residuals", "words"),
    [
        ({}, None, ending_at(1), "give 1 to"),
        ({"bonus": math.nan}, None, ending_at(1), "finite numbers"),
        ({"bonus": 1}, {"bonsu": (0, 2)}, ending_at(1), "did you mean bonus"),
        ({"bonus": 1}, {"bonus": (2, 3)}, ending_at(1), "guess between them"),
        ({"bonus": 1}, None, lambda answer: None, "must return a tensor"),
        ({"bonus": 1}, None, ending_at(math.inf), "not finite"),
    ],
)
def test_bad_input_is_named(guess, bounds, residuals, words):
    with pytest.raises(mfg.SettingError, match=words):
        fitted(lambda bonus: following(-1.0, bonus), guess, residuals, bounds=bounds)


def test_a_guess_on_a_plateau_has_not_converged():
    def make(bonus):
        return following(-1.0, bonus.clamp_max(1))

    with pytest.warns(UserWarning) as said:
        assert not fitted(make, {"bonus": 3.0}, ending_at(0.3)).converged
    assert "no parameter moves the residuals" in str(said[0].message)


@pytest.mark.slow
def test_a_warm_start_does_not_inherit_fine_cells():
    fine = mfg.solve(mfg.Huggett(), settings=mfg.Settings(progress=False, tolerance=2e-4))
    cold, warm = (mfg.solve(mfg.Huggett(), settings=QUIET, start=each) for each in (None, fine))
    cells = [each.supplements[""].masses.mesh.size for each in (cold, warm, fine)]
    assert cells[1] <= cells[0] < cells[2]
