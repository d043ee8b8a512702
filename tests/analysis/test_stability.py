"""Whether an equilibrium is stable, and the search for all of them."""

import math
import warnings
from itertools import pairwise

import numpy as np
import pytest
import torch
from linear_games import QUIET, PricedSettlers, Settlers, Voters, following, herd, solved
from scipy.optimize import brentq

import mfgtorch as mfg


def roots(gap):
    points = np.linspace(-5, 5, 2000)
    return [brentq(gap, a, b) for a, b in pairwise(points) if gap(a) * gap(b) < 0]


def ends(game, temperature=0.1):
    """The last means of all equilibria in order, and whether each is stable."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = mfg.equilibria(game, mfg.ShannonEntropy(temperature), settings=QUIET)
    values = [result.metrics.value for result in found]
    assert values == sorted(values, reverse=True)
    pairs = sorted((float(result.mean_field.mean[-1, 0]), result.stable) for result in found)
    return [list(each) for each in zip(*pairs, strict=True)]


@pytest.mark.filterwarnings("ignore::mfgtorch.StabilityWarning")
@pytest.mark.parametrize("pull", [-20.0, 0.0, 0.95, 1.05, 3.0])
def test_an_equilibrium_is_stable_unless_the_best_response_s_slope_is_above_one(pull):
    assert solved(following(pull, 0.0, start=0.0)).stable is (pull < 1)


def test_an_unstable_answer_says_so():
    with pytest.warns(mfg.StabilityWarning, match=r"not stable.*mfg\.equilibria"):
        result = solved(herd(start=0.0))
    assert result.converged and result.to_json()["stable"] is False
    assert "NOT stable" in repr(result) and "; stable" in repr(solved(herd()))


@pytest.mark.filterwarnings("ignore::mfgtorch.StabilityWarning")
@pytest.mark.parametrize("kappa", [0.85, 1.2])
def test_the_even_law_of_oscillators_loses_its_stability_at_the_threshold(kappa):
    game = mfg.StationaryKuramoto(kappa=kappa, bias=0.0, dt=0.02)  # βσ² + σ⁴/2 is 1
    assert mfg.solve(game, settings=QUIET).stable is (kappa < 1)


def test_stability_is_not_known_of_a_planner_or_of_an_unfinished_run():
    assert solved(herd(), goal="planner", evaluate=mfg.Evaluation(anarchy=False)).stable is None
    short = mfg.Settings(progress=False, outer_iterations=1)
    assert mfg.solve(herd(), settings=short, solver="grid").stable is None


def test_all_three_equilibria_of_a_herd_are_found():
    means, stable = ends(herd())
    assert means == pytest.approx(roots(lambda m: 0.1 + 2 * math.tanh(m) - m), abs=2e-3)
    assert stable == [True, False, True]


@pytest.mark.parametrize("kind", [pytest.param(Settlers, marks=pytest.mark.slow), PricedSettlers])
def test_so_are_those_of_a_game_without_an_end_whether_or_not_it_has_a_market(kind):
    means, stable = ends(kind())
    right = roots(lambda m: (3 * math.tanh(m) + 0.2) / kind.rate - m)
    assert means == pytest.approx(right, abs=5e-3)
    assert stable == [True, False, True]


def test_so_are_those_of_a_finite_game():
    game = Voters(pull=4.0)
    means, stable = ends(game, 0.3)
    right = roots(lambda share: float(game.reached(torch.tensor(share), 0.3)) - share)
    assert means == pytest.approx(right, abs=2e-3)
    assert stable == [True, False, True]


@pytest.mark.slow
def test_a_game_with_one_equilibrium_has_one():
    assert ends(following(-2.0, 0.8)) == [[pytest.approx(0.3, abs=1e-3)], [True]]


@pytest.mark.slow
def test_equilibria_in_which_the_crowd_changes_sides_are_found():
    class Fickle(Voters):
        N, T = 2, 2.0

        def running_reward(self, t, x, u, crowd):
            return self.terminal_reward(x, crowd)

    found = mfg.equilibria(Fickle(6.0, 0.45, 0.95), mfg.ShannonEntropy(0.3), settings=QUIET)
    sides = {tuple((each.mean_field.mean[1:, 0] > 0.45).tolist()) for each in found if each.stable}
    assert sides == {(False, False), (False, True), (True, False), (True, True)}
