"""The gallery's games against their published or exact answers."""

import numpy as np
import pytest
import torch
from helpers import by_default, on_grid, solve

import mfgtorch as mfg
from experiments import answers, chains, wide_answers
from experiments.best_response import distance_from_best_response
from mfgtorch.config import compose
from mfgtorch.runs.description import build

UNCHECKED = mfg.Evaluation(exploitability=False)
SOLVERS = [on_grid, pytest.param(solve, marks=pytest.mark.slow)]


@pytest.mark.parametrize("solver", [on_grid, solve])
def test_cournot(solver):
    game = mfg.Cournot(T=2.0, N=4)
    exact, result = answers.cournot(game, 0.02), solver(game, mfg.ShannonEntropy(0.02))
    assert result.converged
    assert exact.error_of(result) < 0.015
    assert result.metrics.value == pytest.approx(exact.value, rel=2e-3)
    assert result.mean_field.alive.numpy() == pytest.approx(exact.mass.sum(1), abs=5e-3)
    assert 0 <= result.metrics.exploitability < 2e-4


@pytest.mark.slow
@pytest.mark.parametrize("steps", [2, 10])
def test_portfolio(steps):
    game = mfg.Portfolio(N=steps, T=steps / 10)
    result = solve(game, mfg.NoEntropy(), evaluate=UNCHECKED)
    held = torch.stack([crowd.actions for crowd in result.mean_field])
    assert (held / answers.portfolio(game) - 1).square().mean().sqrt() < 0.03


@pytest.mark.parametrize(
    "keys", [{}, {"sigma": 0.0}, {"gamma": 0.5, "theta": 0.3, "mu": 0.03}, {"gamma": 1.0}], ids=str
)
def test_merton(keys):
    game = mfg.Merton(N=3, **keys)
    result = by_default(game, mfg.NoEntropy())
    held = torch.stack([crowd.actions for crowd in result.mean_field])
    assert result.converged
    assert (held / answers.merton(game) - 1).square().mean().sqrt() < 0.01


@pytest.mark.slow
def test_cucker_smale():
    game = mfg.CuckerSmale(N=3, T=1.0)
    result = by_default(game, mfg.NoEntropy())
    assert result.converged
    assert distance_from_best_response(game, result, [(-7, 7), (-5, 5)], [(-10, 10)]) < 0.02


@pytest.mark.parametrize("solver", SOLVERS)
def test_faint_synchrony_follows_the_linear_theory(solver):
    game = mfg.Kuramoto(kappa=0.9, bias=0.2, T=2.0, N=8)
    order = answers.order_of(solver(game, mfg.ShannonEntropy(0.1)))
    assert order / order[0] == pytest.approx(answers.faint_order(game), abs=0.03)


def test_the_linear_theory_has_the_published_threshold():
    published, stepped = answers.onset(mfg.Kuramoto(N=12_000))
    assert stepped == pytest.approx(published, rel=2e-3)
    game = mfg.Kuramoto(T=60, N=400)
    below, above = (
        answers.faint_order(mfg.Kuramoto(kappa=share * answers.onset(game)[1], T=60, N=400))
        for share in (0.95, 1.05)
    )
    assert below[200] < 0.5 and above[200] > 2


@pytest.mark.slow
def test_synchrony_lasts_only_above_the_threshold():
    low, high = (
        answers.order_of(on_grid(mfg.Kuramoto(kappa=kappa), mfg.ShannonEntropy(0.1)))[40]
        for kappa in (0.6, 1.6)
    )
    assert low < 0.05 < 0.4 < high


@pytest.mark.slow
@pytest.mark.parametrize("solver", [solve, on_grid])
def test_evacuation_through_a_whole_wall(solver):
    game = mfg.Evacuation(door=99, jam=0, trapped=3, T=0.9, N=3)
    result = solver(game, mfg.ShannonEntropy(0.05), evaluate=UNCHECKED)
    exact = answers.open_wall(game, 0.05)
    assert exact.error_of(result) < 0.03
    assert result.metrics.value == pytest.approx(exact.value, rel=0.01)
    assert float(result.mean_field.alive[-1]) == pytest.approx(exact.mass[-1].sum(), abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_segregation(solver):
    job = build(compose(["model=segregation", "model.red.N=5", "model.blue.N=5"]))
    games = {n: type(g)(g.other, g.lean, T=0.8, N=5) for n, g in job.problem.games.items()}
    result = solver(mfg.Populations(**games), job.entropy)
    assert result.converged
    for name, own in result.populations.items():
        exact = answers.segregation(games[name], job.entropy.lambda_se)
        assert exact.error_of(own) < 0.03
        assert own.metrics.value == pytest.approx(exact.value, rel=3e-3)
        assert own.metrics.exploitability < 1e-4


@pytest.mark.parametrize("solver", [solve, on_grid])
@pytest.mark.slow
def test_anarchy(solver):
    result = solver(mfg.Anarchy(), mfg.NoEntropy(), goal="planner", evaluate=UNCHECKED)
    both = result.anarchy.nash, result.anarchy.planner
    means = [float(own.mean_field.mean[-1]) for own in both]
    assert means == pytest.approx([0.73772, 0.40025], abs=2e-3)
    assert np.array([own.metrics.value for own in both]) == pytest.approx(
        [-3.55826, -3.40813], 2e-3
    )
    assert result.price_of_anarchy == pytest.approx(3.55826 / 3.40813, abs=3e-3)


def test_the_density_test_s_euler_game_tends_to_its_published_action():
    game = mfg.Congestion(N=400)
    assert game.alpha == pytest.approx(0.618034)
    assert wide_answers.congestion(game)[0] == pytest.approx(0.618034, rel=0.005)


@pytest.mark.slow
def test_congestion():
    game, short = mfg.Congestion(d=6, N=3), mfg.Settings(outer_iterations=2, progress=False)
    result = mfg.solve(game, mfg.NoEntropy(), settings=short)
    assert result.converged
    assert wide_answers.congestion_error(game, wide_answers.feedback_of(result.policy)) < 0.02


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("game", "answer"),
    [
        (mfg.Epidemic(infected=0.1, T=20.0, N=10), chains.epidemic),
        (mfg.MarketMaker(limit=2, start=1, T=0.4, N=4), chains.market_maker),
    ],
    ids=["epidemic", "market_maker"],
)
def test_games_with_finite_states(game, answer, solver):
    exact, result = answer(game, 0.05), solver(game, mfg.ShannonEntropy(0.05))
    assert result.converged
    assert exact.error_of(result) < 0.01
    assert result.metrics.value == pytest.approx(exact.value, rel=3e-3)
