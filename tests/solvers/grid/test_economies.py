"""Bounds by state, prices that clear markets, and transitions."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from helpers import by_default, law_at, on_grid, solve

import mfgtorch as mfg
from experiments.savers import Savers
from experiments.transition import after_shock

WARM, COLD = mfg.ShannonEntropy(0.1), mfg.NoEntropy()


@pytest.fixture(scope="module")
def huggett():
    return by_default(mfg.Huggett(), COLD), Savers(mfg.Huggett(), 3.0).steady(0.03, 0.045)


def test_huggett(huggett):
    result, exact = huggett
    assert result.converged
    assert exact.error_of(result) < 2e-3
    assert abs(result.prices.excess.item()) < 1e-4
    assert result.to_json()["prices"]["value"] == result.prices.value.tolist()
    assert "price (interest): 0.0405" in repr(result)


def test_the_picture_has_the_atoms_and_the_saving_rate(huggett):
    result, exact = huggett
    density, _, drift, _ = result.plot().axes
    labels = density.get_legend_handles_labels()[1]
    atoms = [float(label.split()[2].rstrip("%,")) / 100 for label in labels]
    assert atoms == pytest.approx(exact.mass[:, 0], rel=0.1)
    for level, income in enumerate(mfg.Huggett().incomes):
        wealth, saved = drift.lines[level].get_data()
        spent = np.interp(wealth, exact.wealth, exact.consumption[level])
        assert saved == pytest.approx(exact.rate * wealth + income - spent, abs=5e-4)


def test_the_law_of_states_has_the_crowd_s_moments(huggett):
    law, crowd = huggett[0].state_law(), huggett[0].mean_field[0]
    assert law.weights @ law.rows == pytest.approx(crowd.mean.ravel(), abs=1e-8)


@pytest.mark.parametrize("keys", [{}, {"risk_aversion": 1.0, "dt": 1.0, "limit": -0.1}], ids=str)
def test_aiyagari(keys):
    result = by_default(game := mfg.Aiyagari(**keys), COLD)
    assert result.converged
    assert Savers(game, 8.0).steady(0.04, 0.0505).error_of(result) < 3e-3


def test_a_transition_clears_the_market_in_every_step():
    economy = mfg.Aiyagari(dt=1.0)
    steady, exact = by_default(economy, COLD), Savers(economy, 8.0).steady(0.04, 0.0505)
    game = after_shock(economy, steady, -0.1, 0.6, 6)
    result, savers = by_default(game, COLD, start=steady), Savers(game, 8.0)
    assert result.converged
    rates = result.prices.value.ravel().tolist()
    assert max(map(abs, savers.excesses(rates, exact, exact))) < 1e-3
    assert max(map(abs, savers.excesses([exact.rate] * 6, exact, exact))) > 0.03
    assert "Prices" in [axes.get_title() for axes in result.plot().axes]


def test_no_price_clears_the_market():
    game = type("Narrow", (mfg.Huggett,), {"price_space": (mfg.Real(-0.1, 0.02),)})()
    ends = r"0\.12\d* at the price -0\.1, and 0\.07\d* at the price 0\.02"
    with pytest.raises(mfg.MfgError, match=ends):
        by_default(game, COLD)


@dataclass
class Buyers(mfg.Game):
    """They buy at the price that makes their mean purchase equal the time."""

    T: float = 1.0
    N: int = 4
    price_space = (mfg.Real(),)

    def initial(self, z):
        return z

    def drift(self, t, x, u, crowd):
        return u

    def diffusion(self, t, x, u, crowd):
        return 0.3

    def running_reward(self, t, x, u, crowd):
        return -(crowd.price * u + u**2 / 2).sum(-1)

    def terminal_reward(self, x, crowd):
        return -x.square().sum(-1) / 2

    def excess_demand(self, t, crowd):
        return crowd.action_mean - t


@pytest.mark.parametrize(("solver", "steps"), [(on_grid, 4), (on_grid, 40), (solve, 4)])
def test_a_path_of_prices(solver, steps):
    """The first-order condition gives price + purchase + final stock = 0 on average."""
    result, times = solver(Buyers(N=steps), WARM), np.arange(steps) / steps
    assert result.converged
    assert result.prices.value.ravel() == pytest.approx(-times - times.mean(), abs=2e-3)
    assert result.to_xarray().price[:-1].values == pytest.approx(result.prices.value.ravel())


@dataclass
class Spenders(mfg.Game):
    """Each would like to spend 1, but may spend only `share` of its own state."""

    share: float = 0.5
    T: float = 1.0
    N: int = 2

    def initial(self, z):
        return 2 + torch.tanh(z)

    def action_bounds(self, t, x, crowd):
        return 0.0, self.share * x * crowd.mean / 2

    def drift(self, t, x, u, crowd):
        assert ((u >= 0) & (u <= self.action_bounds(t, x, crowd)[1])).all()
        return 0 * u

    def diffusion(self, t, x, u, crowd):
        return 0.0

    def running_reward(self, t, x, u, crowd):
        return -(u - 1).square().sum(-1) / 2

    def terminal_reward(self, x, crowd):
        return 0.0


@pytest.mark.parametrize("solver", [on_grid, solve])
@pytest.mark.parametrize("entropy", [COLD, WARM], ids=["point", "truncated normal"])
def test_the_best_law_within_bounds_by_state(solver, entropy):
    result = solver(Spenders(), entropy)
    for x in (1.4, 2.6):
        u = np.linspace(0, x / 2, 4001)
        weights = np.exp(-((u - 1) ** 2) / 0.2)
        exact = weights @ u / weights.sum() if entropy is WARM else min(1, x / 2)
        assert float(law_at(result, 0, x).mean) == pytest.approx(exact, rel=0.015)


def test_a_fitted_policy_asks_for_its_game(tmp_path):
    result = solve(game := Spenders(), WARM, run_dir=tmp_path)
    with pytest.raises(mfg.RunError, match="game=game"):
        law_at(mfg.load(tmp_path), 0, 2.0)
    assert law_at(mfg.load(tmp_path, game=game), 0, 2.0).mean == law_at(result, 0, 2.0).mean


def test_an_empty_set_of_actions_is_named_with_its_state():
    with pytest.raises(mfg.GameError, match=r"action_bounds leaves no action.* x=\["):
        by_default(Spenders(share=-1.0), WARM)


@pytest.mark.parametrize(
    "keys", [{"incomes": [1.0]}, {"rates": [[0.0]]}, {"share": 1.0}, {"wealth": math.nan}], ids=str
)
def test_bad_parameters(keys):
    with pytest.raises(mfg.SettingError, match=next(iter(keys))):
        replace(mfg.Aiyagari(), **keys)
