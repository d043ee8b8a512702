"""The soft Bellman backup of each solver, against brute force and against closed forms."""

import itertools
import math

import numpy as np
import pytest
import torch
from grids import mdp_of
from helpers import linear_policy, trip
from scipy import special
from scipy.interpolate import CubicSpline

import mfgtorch as mfg
from mfgtorch import theory
from mfgtorch.approximation import Basis, FittedValue, Mesh, TabulatedValue
from mfgtorch.arrays import as_states
from mfgtorch.bellman import (
    Backup,
    BellmanProblem,
    Shocks,
    backward_induction,
    best_laws,
    externality_of,
    jacobian_terms,
    structure_of,
)
from mfgtorch.model import Model, trial_crowds
from mfgtorch.policies import blank_policy
from mfgtorch.population import States
from mfgtorch.randomness import normal, stream
from mfgtorch.simulation import GameSimulator, simulate_forward
from mfgtorch.solvers.fitted_value.backup import Bases, FittedBackup
from mfgtorch.solvers.fitted_value.refinement import Effort
from mfgtorch.solvers.grid.played import PolicyRule
from mfgtorch.solvers.grid.step.base import SearchEffort

STATES, TEMPERATURE = np.array([-0.8, 0.1, 0.9]), 0.3
GAMES = {
    "quadratic": trip(),
    "quartic": trip(running_reward=lambda t, x, u, c: -(u**4).sum(-1) / 4),
    "kink": trip(running_reward=lambda t, x, u, c: -(u.abs() + 0.2 * u**2).sum(-1)),
    "bounded": trip({"action_bounds": (-0.3, 0.8)}),
    "controlled noise": trip(diffusion=lambda t, x, u, c: 0.3 + 0.4 * u),
}


def next_value(x):
    return -((x - 1) ** 2) + 0.3 * np.cos(2 * x)


def brute_force(game, x):
    """The best density on 4,000 actions, by mirror ascent: its mean, variance and objective."""
    edges = np.linspace(*(game.action_bounds or (-7, 9)), 4001)
    u, delta = torch.from_numpy(edges[1:] + edges[:-1])[:, None] / 2, game.T / game.N
    reward, drift, diffusion = (
        torch.as_tensor(f(0, x, u, None)).double().expand(len(u), *trailing).flatten()
        for f, trailing in ((game.running_reward, []), (game.drift, [1]), (game.diffusion, [1]))
    )

    def objective(law):
        mean, variance = x + delta * law @ drift, delta * law @ diffusion**2
        ahead = -((mean - 1) ** 2) - variance + 0.3 * (2 * mean).cos() * (-2 * variance).exp()
        entropy = -law @ (law / (edges[1] - edges[0])).log()
        return law @ reward + TEMPERATURE * entropy + ahead / delta

    logits = -u[:, 0].square()
    for _ in range(80):
        law = logits.softmax(0).clamp_min(1e-300).requires_grad_()
        logits = logits + torch.autograd.grad(objective(law), law)[0] * (0.2 / TEMPERATURE)
    law = law.detach()
    mean = law @ u[:, 0]
    return float(mean), float(law @ (u[:, 0] - mean) ** 2), float(objective(law))


def on_samples(model, crowd, mesh):
    x, terms = as_states(STATES[None]), jacobian_terms(model, crowd, TEMPERATURE)
    value = TabulatedValue.of(mesh, next_value(mesh.points[0]), torch.zeros(1).double())
    problem = BellmanProblem(model, crowd, x, torch.ones_like(x[..., 0]), value, TEMPERATURE, terms)
    start = mfg.Gaussian(0 * x, 1 + 0 * x)
    law, objective = best_laws(problem, start, structure_of(problem, start), 257)
    return [part.flatten().numpy() for part in (*model.action_space.law(law), objective)]


def on_a_grid(model, crowd, mesh):
    mdp = mdp_of(model.game, mesh, mfg.ShannonEntropy(TEMPERATURE))
    mdp.first.resolution.nodes = 257
    step = mdp.at_rest(None)[""].step(slice(0, 1))
    decision = None
    for _ in range(2):  # one call takes at most 30 Newton steps, and the solver goes on as here
        decision = step.improve(
            next_value(mesh.points), decision, SearchEffort(1e-4, within_cells=False)
        )
    tables = np.stack(
        [decision.laws.action[0], decision.laws.spread[0], decision.value / model.delta]
    )
    return [CubicSpline(mesh.points[0], table)(STATES) for table in tables]


@pytest.mark.parametrize("maximise", [on_samples, on_a_grid])
@pytest.mark.parametrize("game", GAMES.values(), ids=GAMES)
@np.errstate(all="ignore")  # as in the solver
def test_one_backup_finds_the_best_of_all_densities(game, maximise):
    model, mesh = Model(game), Mesh.even(np.array([[-5.0]]), np.array([[6.0]]), 500)
    mean, variance, objective = maximise(model, trial_crowds({"": model}, 0)[""], mesh)
    exact = np.array([brute_force(game, x) for x in STATES]).T
    assert mean == pytest.approx(exact[0], abs=3e-3)
    assert variance == pytest.approx(exact[1], rel=0.01)
    assert objective == pytest.approx(exact[2], abs=2e-3)


def test_backward_induction_sums_over_all_paths():
    rewards = np.random.default_rng(0).standard_normal((4, 3, 3))  # by step, state and next state

    class Table(Backup):
        steps = 4

        def terminal_value(self):
            return np.arange(3.0)

        def __call__(self, step, next_value):
            value = special.logsumexp(rewards[step] + next_value, 1)
            return (step, value), value

    steps, values = zip(*backward_induction(Table()), strict=True)
    paths = [(1, *rest) for rest in itertools.product(range(3), repeat=4)]
    totals = [rewards[range(4), path[:-1], path[1:]].sum() + path[-1] for path in paths]
    assert steps == (3, 2, 1, 0)
    assert values[-1][1] == pytest.approx(special.logsumexp(totals))


GAME, ENTROPY, PLAYED = mfg.LinearQuadratic(N=3), mfg.ShannonEntropy(), theory.Feedback(0.5, 0.25)


def fitted_pass(model, x):
    simulator, policy = GameSimulator(model, ENTROPY), linear_policy(GAME, 0.5, 0.25)
    field = simulate_forward(simulator.stratified(policy, 1, 1024, stream(0)))
    lender, effort = blank_policy(policy.layout, "cpu"), Effort.at(0, policy.layout, mfg.Settings())
    backup = FittedBackup(model, ENTROPY, lender, field, effort, 0, Bases(), first=True)
    for step, laws, *_ in backward_induction(backup):
        lender.head(step).assign(laws.basis, laws.family, laws.weights)
        yield map(float, lender(step, as_states(x), field[step]))


def grid_pass(model, x):
    mesh = Mesh.even(np.array([[-7.0]]), np.array([[7.0]]), 256)
    mdp = mdp_of(GAME, mesh, ENTROPY)
    horizon = mdp.flow({"": PolicyRule(mdp.first, linear_policy(GAME, 0.5, 0.25))}, None)[""]
    laws = horizon.best_response(None, SearchEffort(1e-4)).decision.laws
    for step in reversed(range(GAME.N)):
        tables = (table.reshape(GAME.N, -1)[step] for table in (laws.action, laws.spread))
        yield [mesh.at(table, x).item() for table in tables]


@pytest.mark.parametrize("backward_pass", [fitted_pass, grid_pass])
@torch.no_grad()
def test_one_pass_is_the_riccati_best_response(backward_pass):
    best = theory.best_response(GAME, ENTROPY, theory.induced_population(GAME, PLAYED)).policy
    means, variances = zip(*backward_pass(Model(GAME), np.array([[GAME.mean0 - 1]])), strict=True)
    assert means[::-1] == pytest.approx(best.gain + best.offset, rel=1e-3)
    assert variances[::-1] == pytest.approx(best.variance, rel=1e-3)


def test_the_mean_over_a_common_noise_is_that_of_a_wider_own_noise():
    shared = trip({"common_dim": 1}, common_diffusion=lambda t, x, c: 0.4)
    model, policy = Model(shared), linear_policy(shared, 0.0, 0.1)
    field = simulate_forward(GameSimulator(model, ENTROPY).stratified(policy, 8, 64, stream(0)))
    # On the coordinates (x - m, m), the quadratic x² is (y₀ + y₁)².
    basis = Basis.quadratics(torch.zeros(2).double(), torch.ones(2).double(), 0)
    value = FittedValue(basis, torch.tensor([0, 0, 0, 1, 2, 1]).double(), torch.zeros(1).double())
    x, shocks = field[1].particles, Shocks.of(model, 1, field, 3, None, None)
    problem = BellmanProblem(model, field[1], x, x[..., 0], value, 1.0, (), shocks)
    after = problem.after(torch.ones_like(x), x.new_tensor([0.3**2]))
    exact = (x[..., 0] + model.delta) ** 2 + model.delta * (0.3**2 + 0.4**2)
    torch.testing.assert_close(after.value * model.delta, exact)
    torch.testing.assert_close(after.p, 2 * (x + model.delta))


def test_an_externality_is_the_derivative_by_the_population_s_law():
    particles, actions = normal(stream(0), 2, 1, 2000, 1)
    crowd = mfg.Crowd.acting(States.of(particles + 1), actions + 2, torch.ones_like(actions))

    def payoff(c):
        through_members = c.particles.sin().mean(1, keepdim=True)
        return (c.mean**2 + 3 * c.variance + c.action_mean**3 + through_members).flatten()

    x, u = (
        torch.tensor([[[0.0], [1.0], [2.5]]]).double(),
        torch.tensor([[[1.0], [0], [4]]]).double(),
    )
    m, a = float(crowd.mean), float(crowd.action_mean)
    exact = 2 * m * (x - m) + 3 * ((x - m) ** 2 - crowd.variance) + 3 * a**2 * (u - a)
    exact = exact + x.sin() - crowd.particles.sin().mean()
    effect = externality_of(payoff, crowd, x, Model(trip()), check=True)
    torch.testing.assert_close(effect(x, u, u), exact[..., 0], atol=2e-3, rtol=0)
    assert math.isclose(float(effect.among(slice(1, 2)).level), float(effect.level[0, 1]))
