"""A game's own means over the crowd, on particles and on a grid."""

import math
import warnings

import numpy as np
import pytest
import torch
from helpers import by_default, law_at, on_grid, solve, trip

import mfgtorch as mfg
from mfgtorch.approximation import Axis, Mesh
from mfgtorch.model import Model, check_crowd_use
from mfgtorch.population import Crowd, States
from mfgtorch.randomness import normal, stream
from mfgtorch.solvers.grid.flow import Flow
from mfgtorch.solvers.grid.meshes.initial import initial_mass

X = torch.linspace(-2, 2, 9, dtype=torch.float64)[None, :, None]


def bell(x, y):
    return (-0.5 * (x - y).square().sum(-1, keepdim=True)).exp()


def standard(dim, cells=64):
    """The standard normal crowd on a mesh."""
    model = Model(trip({"state_dim": dim, "action_dim": dim}, initial=lambda z: z))
    mesh = Mesh((Axis(-6, 6, cells),) * dim)
    return Flow(model, mesh, np.arange(1), initial_mass(model, mesh)[None], None).crowd(0)


@pytest.mark.parametrize(("dim", "count"), [(1, 9), (2, 9), (2, 4000)])
def test_means_on_a_grid_are_the_normal_law_s(dim, count):
    crowd, x = standard(dim), normal(stream(0), 1, count, dim)
    exact = (-0.25 * x.square().sum(-1, keepdim=True)).exp() / 2 ** (dim / 2)
    assert torch.allclose(crowd.pairwise(bell, x), exact, atol=2e-4)
    assert crowd.average(torch.cos).flatten().tolist() == pytest.approx(
        [math.exp(-0.5)] * dim, 1e-3
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_few_weighted_particles_stand_for_all_in_each_scenario(seed):
    particles = normal(stream(seed), 2, 8192, 1) * torch.tensor([1.0, 0.5]).view(2, 1, 1)
    plain = bell(X[..., None, :], particles[:, None]).mean(-2)
    assert torch.allclose(States.of(particles).pairwise(bell, X), plain, atol=1e-3)


def test_the_mean_over_actions_includes_exploration():
    x = normal(stream(0), 1, 100, 1)
    crowd = Crowd.acting(States.of(x), 2 * x, x.new_full((1, 1, 1), 0.25))
    mean = crowd.action_average(lambda x, u: (u - x).cos())
    assert float(mean) == pytest.approx(float(x.cos().mean()) * math.exp(-0.125), rel=1e-6)


@pytest.mark.parametrize("part", [slice(None, None, 8), slice(3, None, 16), slice(512)], ids=str)
@pytest.mark.parametrize("dim", [1, 2])
def test_a_slice_of_a_grid_s_particles_is_a_fair_sample(part, dim):
    x = standard(dim, 512 if dim == 1 else 32).particles[0, part]
    assert x.mean(0).abs().max() < 0.1
    assert torch.allclose(x.T @ x / len(x), torch.eye(dim).double(), atol=0.15)


def shy(distance):
    return trip(
        initial=lambda z: 0.5 + 0.3 * z,
        terminal_reward=lambda x, c: -0.5 * (x[..., 0] - 1) ** 2 - distance(x, c)[..., 0],
        running_reward=lambda t, x, u, c: -0.5 * u[..., 0] ** 2,
    )


@pytest.mark.parametrize("goal", ["nash", "planner"])
@pytest.mark.parametrize("solver", [on_grid, solve])
def test_a_sum_over_pairs_plays_like_its_closed_form(solver, goal):
    games = (
        shy(lambda x, c: c.pairwise(lambda x, y: (x - 0.5 * y).square(), x)),
        shy(lambda x, c: x.square() - x * c.mean + 0.25 * c.average(torch.square)),
        shy(lambda x, c: (x - 0.5 * c.mean).square() + 0.25 * c.variance),
    )
    options = {"goal": goal, "evaluate": mfg.Evaluation(False, anarchy=False)}
    results = [solver(game, mfg.NoEntropy(), **options) for game in games]
    *summed, closed = (float(law_at(result, 0, 0.9).mean) for result in results)
    assert summed == pytest.approx([closed] * 2, rel=0.01)


@pytest.mark.parametrize("goal", ["nash", "planner"])
def test_a_mean_of_actions_plays_like_its_closed_form(goal):
    def action(effort):
        game = trip(running_reward=lambda t, x, u, c: -(0.5 * u**2 + 0.3 * u * effort(c))[..., 0])
        evaluate = mfg.Evaluation(False, anarchy=False)
        result = by_default(game, mfg.ShannonEntropy(0.2), goal=goal, evaluate=evaluate)
        return [float(moment) for moment in law_at(result, 0, 0.1)]

    closed = action(lambda c: c.action_mean.square() + c.action_variance)
    assert action(lambda c: c.action_average(lambda x, u: u.square())) == pytest.approx(
        closed, 0.01
    )


def test_a_function_that_drops_the_last_axis_is_named():
    with pytest.raises(mfg.GameError, match=r"terminal_reward.*crowd\.average.*last axis"):
        by_default(shy(lambda x, c: c.average(lambda y: y.sum(-1))))


def test_only_a_sum_over_all_particles_is_warned_of():
    def warn(distance):
        check_crowd_use({"": Model(shy(distance))})

    with pytest.warns(UserWarning, match=r"terminal_reward.*crowd\.pairwise"):
        warn(lambda x, c: (x - c.particles.mT).abs().mean(-1, keepdim=True))
    with warnings.catch_warnings(action="error"):
        warn(lambda x, c: (x - c.particles[:, ::32].mT).abs().mean(-1, keepdim=True))
        warn(lambda x, c: c.pairwise(lambda x, y: (x - y).abs(), x))


def test_the_density_of_a_point_start_is_refused_if_it_counts():
    def check(reward):
        check_crowd_use({"": Model(trip(initial=lambda z: 0 * z, running_reward=reward))})

    with pytest.raises(mfg.GameError, match=r"running_reward reads crowd\.density.*bandwidth"):
        check(lambda t, x, u, c: -c.density(x))
    check(lambda t, x, u, c: -t * c.density(x))
    check(lambda t, x, u, c: -c.density(x, bandwidth=0.1))
