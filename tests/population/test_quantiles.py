"""Quantiles and Lorenz curves against closed forms, and as a game and a planner read them."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from helpers import Trip, by_default, law_at, on_grid, solve
from scipy import optimize, stats

import mfgtorch as mfg
from mfgtorch.approximation import Axis, Levels, Mesh, ShiftedLevels, Stretched
from mfgtorch.population import FiniteCrowd, States, curves_at
from mfgtorch.population.marginals import Marginal
from mfgtorch.population.mesh_marginals import marginals_of
from mfgtorch.spaces import FiniteSet, StateSpace

LEVELS = np.array([0.01, 0.1, 0.37, 0.5, 0.8, 0.99])
Z = stats.norm.ppf(LEVELS)
LINE, PLANE = StateSpace(), StateSpace(counts=(0, 2))
WARM, ALONE = mfg.ShannonEntropy(0.1), mfg.Evaluation(anarchy=False)


def quantiles_of(space, mesh, mass, levels):
    return curves_at(Marginal.quantile, marginals_of(space, mesh, mass), levels)


def lorenz_of(space, mesh, mass, levels):
    return curves_at(Marginal.lorenz, marginals_of(space, mesh, mass), levels)


def sampled(axis, density):
    """The density at each centre times the width of its cell, as the grid has it."""
    return torch.from_numpy(density(axis.centres) / axis.slopes(axis.centres)[0])


def both(space, axes, mass, levels=LEVELS):
    return (f(space, Mesh(axes), mass, levels).numpy().T for f in (quantiles_of, lorenz_of))


@pytest.mark.parametrize("axis", [Axis(-4, 8, 64), Stretched(-4, 8, 64, focus=1.5, scale=2.0)])
def test_a_normal_law_of_any_total(axis):
    (quantiles,), (curve,) = both(LINE, (axis,), 0.3 * sampled(axis, stats.norm(2).pdf))
    assert quantiles == pytest.approx(2 + Z, abs=1e-3)
    assert curve == pytest.approx(LEVELS - stats.norm.pdf(Z) / 2, abs=1e-4)


def test_a_positive_coordinate_is_lognormal():
    axis = Axis(-4, 5, 64)
    mass = sampled(axis, stats.norm(0, 0.8).pdf)
    (quantiles,), (curve,) = both(StateSpace(positive=(0,)), (axis,), mass)
    assert quantiles == pytest.approx(np.exp(0.8 * Z), rel=1e-3)
    assert curve == pytest.approx(stats.norm.cdf(Z - 0.8), abs=1e-4)


@pytest.mark.parametrize("side", [1, -1])
def test_an_atom_lies_exactly_on_its_clamp(side):
    ends, end = sorted([0.0, 16.0 * side]), min(side, 0)
    axis = Stretched(*ends, 128, centred=(side > 0, side < 0), scale=0.5)
    mass = 0.7 * sampled(axis, lambda x: np.exp(-abs(x)))
    mass[end] = mass[end] / 2 + 0.3
    (quantiles,), (curve,) = both(LINE, (axis,), mass, LEVELS if side > 0 else 1 - LEVELS)
    above = (1 - LEVELS[2:]) / 0.7  # the share of the exponential part that has more
    assert quantiles[:2].tolist() == [0, 0]
    assert quantiles[2:] == pytest.approx(-side * np.log(above), abs=1e-3)
    if side > 0:
        assert curve == pytest.approx([0, 0, *(1 - above + above * np.log(above))], abs=2e-4)
    else:
        assert np.isnan(curve).all()  # all are in debt


def test_an_even_law_keeps_its_edges():
    axis = Axis(-1, 2, 30)
    mass = sampled(axis, stats.uniform().pdf)
    (quantiles,), (curve,) = both(LINE, (axis,), mass, [0, *LEVELS, 1])
    assert quantiles == pytest.approx([0, *LEVELS, 1])
    assert curve == pytest.approx([0, *LEVELS**2, 1])


@pytest.mark.parametrize("shift", [0.0, 1.234, 100.0])
def test_levels_whose_cells_are_shifted(shift):
    axis = Axis(-6, 6, 64)
    types = ShiftedLevels(-math.inf, math.inf, 2, values=(0, 1), shifts=((0, 0), (shift, 0)))
    mass = sampled(axis, stats.norm.pdf)[:, None] * torch.tensor([0.3, 0.7])
    quantiles, curves = both(PLANE, (axis, types), mass.flatten())
    below = 0.3 * stats.norm.cdf(quantiles[0]) + 0.7 * stats.norm.cdf(quantiles[0] - shift)
    assert below == pytest.approx(LEVELS, abs=1e-4)
    assert quantiles[1].tolist() == [0, 0, 1, 1, 1, 1]
    assert curves[1] == pytest.approx((LEVELS - 0.3).clip(0) / 0.7)


def test_a_circle_is_counted_from_nought():
    axis = Axis(0, math.tau, 64, periodic=True)
    (quantiles,), _ = both(StateSpace(math.tau), (axis,), sampled(axis, lambda x: 2 + np.cos(x)))
    assert (quantiles + np.sin(quantiles) / 2) / math.tau == pytest.approx(LEVELS, abs=1e-4)


@pytest.mark.parametrize("function", [quantiles_of, lorenz_of])
def test_autograd_follows_the_masses(function):
    axis = Stretched(0, 6, 12, centred=(True, False))
    types = ShiftedLevels(-math.inf, math.inf, 2, values=(0, 1), shifts=((0, 0), (0.4, 0)))
    mass = torch.stack([sampled(axis, stats.expon(0, scale).pdf) for scale in (1, 2)], 1).flatten()
    read = partial(function, PLANE, Mesh((axis, types)), levels=LEVELS)
    assert torch.autograd.gradcheck(read, mass.requires_grad_())


def test_quantiles_follow_a_shifting_law_smoothly():
    axis, shifts = Axis(-6, 6, 64), torch.linspace(0, 0.4, 101).double().requires_grad_()
    mass = (-((torch.from_numpy(axis.centres) - shifts[:, None]) ** 2) / 2).exp()
    quantiles = quantiles_of(LINE, Mesh((axis,)), mass, [0.9])
    assert np.diff(quantiles.detach().flatten()) == pytest.approx(0.004, rel=0.02)
    assert torch.autograd.grad(quantiles.sum(), shifts)[0] == pytest.approx(1, rel=0.02)


def test_faint_negative_masses_and_an_empty_crowd_leave_the_quantiles_in_order():
    masses = torch.tensor([[0, -0.06, 0.56, 0.56, -0.06, 0], [0] * 6]).double()
    mesh = Mesh((Axis(-3, 3, 6), Levels.of((0.0,))))
    point, even = quantiles_of(LINE, mesh, masses, np.linspace(0, 1, 13))[..., 0]
    assert (point.diff() > 0).all() and point.abs().max() <= 1
    assert even == pytest.approx(np.linspace(-3, 3, 13))


def test_weighted_particles_in_each_scenario():
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(3, 10, 2, generator=generator).double()
    counts = torch.tensor([3, 0, 1, 2, 2, 4, 1, 1, 5, 1])
    repeated = x.repeat_interleave(counts, 1)
    levels = np.arange(21) / 20
    ordered = repeated.sort(1).values
    for crowd in (States.of(repeated), States.of(x, shares=counts.double()[None, :, None] / 20)):
        assert torch.equal(crowd.quantile(levels), ordered[:, [0, *range(20)]])
        assert crowd.lorenz(levels[1:]) == pytest.approx(ordered.cumsum(1) / ordered.sum(1, True))
        assert crowd.quantile(0.5).shape == crowd.lorenz(0.5).shape == crowd.mean.shape


def test_a_finite_crowd_reads_its_mass():
    mass = torch.tensor([0.1, 0.05, 0.15, 0.0, 0.05, 0.15], dtype=torch.float64)  # half have left
    crowd = FiniteCrowd(FiniteSet((2, 3)), FiniteSet((1,)), mass, *[mass[:, None]] * 2, 0, 4)
    assert crowd.quantile([0.2, 0.3, 0.7])[0].tolist() == [[0, 0], [0, 1], [1, 2]]
    assert crowd.lorenz(0.7).flatten() == pytest.approx([0.1 / 0.4, 0.8 / 1.4])


@pytest.mark.parametrize("levels", [50, -0.1, math.nan, [[0.5]], "median", None])
def test_bad_levels_are_refused(levels):
    with pytest.raises(mfg.SettingError, match="levels="):
        States.of(torch.ones(1, 4, 1)).quantile(levels)


class Climbers(Trip):
    """Each wants to be where the best fifth of the crowd begins, at every step."""

    def running_reward(self, t, x, u, crowd):
        return -0.5 * (u**2 + (x - self.target(crowd)) ** 2).sum(-1)

    def target(self, crowd):
        return crowd.quantile(0.8)


class NormalClimbers(Climbers):
    def target(self, crowd):
        return crowd.mean + stats.norm.ppf(0.8) * crowd.variance.sqrt()


@pytest.mark.parametrize(("solver", "error"), [(on_grid, 1e-3), (solve, 1e-2)])
def test_a_game_reads_a_quantile_and_so_does_its_loaded_run(solver, error, tmp_path):
    exact = on_grid(NormalClimbers(N=3), WARM).mean_field
    result = solver(Climbers(N=3), WARM, run_dir=tmp_path, evaluate=mfg.Evaluation(False))
    assert result.mean_field.mean == pytest.approx(exact.mean, abs=error)
    last = mfg.load(tmp_path).mean_field[3].quantile(LEVELS[1:-1])
    assert torch.equal(last, result.mean_field[3].quantile(LEVELS[1:-1]))
    normal = exact.mean[3] + exact.variance[3].sqrt() * torch.from_numpy(Z[1:-1])
    assert last.flatten() == pytest.approx(normal, abs=2 * error)


class Ladder(mfg.Game):
    """A third of the agents are on each rung for good, and each guesses the median."""

    T, N = 1.0, 4
    state_space = action_space = (mfg.Finite(3),)
    initial = mfg.Empirical([[0.0], [1.0], [2.0]])

    def running_reward(self, t, x, u, crowd):
        return -(u - crowd.quantile(0.5)).abs()[..., 0]

    def terminal_reward(self, x, crowd):
        return (x * crowd.lorenz(0.5))[..., 0]


def test_a_finite_game_reads_both_without_a_warning(recwarn):
    result = by_default(Ladder(), mfg.NoEntropy())
    assert result.mean_field[2].action_mean.item() == pytest.approx(1)
    assert result.metrics.value == pytest.approx(1 / 6, abs=1e-3)
    assert not recwarn.list


@pytest.mark.parametrize("options", [{}, {"solver": "learner"}, {"policy": mfg.NeuralPolicy()}])
def test_a_planner_refuses_a_quantile_by_name(options):
    with pytest.raises(mfg.SettingError, match=r"Climbers\.running_reward reads crowd\.quantile"):
        by_default(Climbers(N=2), WARM, goal="planner", **options)


class Egalitarians(Trip):
    """All like the poorer half to hold much of the total."""

    def initial(self, z):
        return 3 + 0.3 * z

    def terminal_reward(self, x, crowd):
        return super().terminal_reward(x, crowd) + 3 * crowd.lorenz(0.5)[..., 0]


@pytest.mark.parametrize("solver", [on_grid, solve])
def test_a_planner_counts_each_agent_s_effect_on_the_lorenz_curve(solver):
    z, weights = (torch.from_numpy(a) for a in np.polynomial.hermite_e.hermegauss(25))
    x, w, normal = 3 + 0.3 * z, weights / weights.sum(), torch.distributions.Normal(0, 1)

    def loss(scaled):  # the poorer half holds the largest q / 2 + E min(x - q, 0)
        leaf = torch.tensor(scaled, requires_grad=True)
        u = leaf / w.sqrt()
        y = x + u
        median = optimize.brentq(
            lambda q: float(w @ normal.cdf((q - y.detach()) / 0.3)) - 0.5, 0, 9
        )
        gap = (median - y) / 0.3
        held = median / 2 - 0.3 * w @ (gap * normal.cdf(gap) + normal.log_prob(gap).exp())
        total = 0.5 * w @ (u**2 + (y - 3) ** 2) - 3 * held / (w @ y)
        total.backward()
        return total.item(), leaf.grad.numpy()

    best = optimize.minimize(loss, np.zeros(25), jac=True).x / w.sqrt().numpy()
    result = solver(Egalitarians(goal=3, N=1), WARM, goal="planner", evaluate=ALONE)
    actual = [float(law_at(result, 0, float(state)).mean) for state in x[10:15]]
    assert actual == pytest.approx(best[10:15], abs=0.01)
    assert np.abs(best[10:15] - (3 - x[10:15].numpy()) / 2).max() > 0.05  # the equilibrium's
