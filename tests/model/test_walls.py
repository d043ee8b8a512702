"""The density at walls, and a grid's own law in its result."""

import math

import numpy as np
import pytest
import torch
from helpers import Trip, by_default

import mfgtorch as mfg
from mfgtorch.approximation import Axis, Mesh, Stretched, edges_of
from mfgtorch.model import Model, trial_crowds
from mfgtorch.population import MeshLaw, States
from mfgtorch.spaces import Box, StateSpace

WALLS = {
    "both": mfg.Real(0, 1, "reflect"),
    "clamps": mfg.Real(0, 1, "clamp"),
    "one": mfg.Real(0, math.inf, "reflect"),
    "absorbing": mfg.Real(0, 1, "absorb"),
}


def kernels(x, y, line, bandwidth):
    """The kernel [n, m] between points of one coordinate, with all images of `y`."""
    images = [y] if line.boundary == "absorb" else [y, -y]
    if line.boundary != "absorb" and line.high == 1:
        images = [image + 2 * lap for image in images for lap in range(-12, 13)]
    gaps = (x[:, None] - torch.stack(images)[:, None]) / bandwidth
    return (-0.5 * gaps**2).exp().sum(0) / (bandwidth * math.sqrt(math.tau))


@pytest.mark.parametrize("bandwidth", [0.07, 0.3, 1.5])
@pytest.mark.parametrize(("dim", "count"), [(1, 10), (1, 900), (2, 30), (2, 900), (5, 60)])
@pytest.mark.parametrize("line", WALLS.values(), ids=WALLS)
def test_the_kernels_of_particles_are_mirrored_at_walls_that_keep_them_in(
    line, dim, count, bandwidth
):
    y = torch.rand(count, dim, generator=torch.Generator().manual_seed(dim)).double() ** 2
    x = torch.cat([y[:6], 0 * y[:1], 0 * y[:1] + 1])
    exact = math.prod(kernels(x[:, i], y[:, i], line, bandwidth) for i in range(dim)).mean(1)
    found = States.within(StateSpace.of([line] * dim), y[None]).density(x, bandwidth)[0]
    assert (found - exact).abs().max() < 0.01 * exact.max()


@pytest.mark.parametrize("bandwidth", [0.07, 0.3, 1.5])
@pytest.mark.parametrize(
    ("line", "axis"),
    [
        (WALLS["both"], Axis(0, 1, 128)),
        (WALLS["both"], Axis(0.4, 0.7, 64)),
        (WALLS["clamps"], Axis(0, 1, 128, centred=(True, True))),
        (WALLS["one"], Stretched(0, 0.8, 128, focus=0.0, scale=0.05)),
        (WALLS["absorbing"], Axis(0, 1, 128)),
    ],
)
def test_so_are_those_of_a_mesh(line, axis, bandwidth):
    mass = np.random.default_rng(0).random(axis.cells)
    law = MeshLaw.of(StateSpace.of([line]), Mesh((axis,)), mass / mass.sum())
    x = torch.linspace(0, 1, 21).double()
    exact = kernels(x, torch.from_numpy(axis.centres), line, bandwidth) @ torch.tensor(law.mass)
    slack = 0.05 if line.boundary == "absorb" else 0.005  # it is not level at such a wall
    assert (law.density(x[:, None], bandwidth) - exact).abs().max() < slack * exact.max()


@pytest.mark.parametrize("dim", [1, 2])
def test_an_outlier_does_not_widen_a_given_bandwidth(dim):
    y = torch.randn(400, dim, generator=torch.Generator().manual_seed(0)).double()
    y[0] = 300.0
    exact = math.prod(kernels(y[:9, i], y[:, i], WALLS["absorbing"], 0.05) for i in range(dim))
    found = States.of(y[None]).density(y[:9], 0.05)[0]
    assert torch.allclose(found, exact.mean(1), rtol=0.03)


class Room(Trip):
    """An even crowd that shuns itself has nowhere better to go."""

    state_bounds, boundary, bandwidth = (0.0, 2.0), "reflect", 0.25

    def initial(self, z):
        return 2 * torch.special.ndtr(z)

    def running_reward(self, t, x, u, crowd):
        return -0.5 * u.square().sum(-1) - crowd.density(x, self.bandwidth)

    def terminal_reward(self, x, crowd):
        return 0.0


@pytest.mark.parametrize(
    ("solver", "bandwidth"), [("grid", 0.25), ("grid", None), ("learner", 0.25)]
)
def test_an_even_crowd_stays_even(solver, bandwidth):
    game = Room(N=3)
    game.bandwidth = bandwidth
    result = by_default(game, mfg.ShannonEntropy(1 / math.tau), solver=solver)  # it pays 0
    assert result.metrics.value == pytest.approx(-0.5, rel=0.003)
    assert result.policy(0, [0.1, 1.9], result.mean_field[0]).mean.abs().max() < 0.01
    heights = result.mean_field[2].density([0.0, 1.0, 2.0, 2.1])
    assert heights.tolist() == pytest.approx([0.5, 0.5, 0.5, 0], abs=0.02)


def test_agents_who_leave_through_a_wall_read_the_density_at_it():
    class Door(Room):
        def exits(self, t, x, crowd):
            return x[..., 0] > 2

        def exit_reward(self, t, x, crowd):
            return crowd.density(x, self.bandwidth)

    class Fee(Door):
        def exit_reward(self, t, x, crowd):
            return crowd.density(x.clamp_max(2), self.bandwidth)

    x = torch.tensor([[[2.3]]]).double()
    paid = []
    for model in (Model(Door()), Model(Fee())):
        crowd = trial_crowds({"": model}, 0)[""]
        paid.append(float(model.transition.arrive(model.times[0], x, crowd).reward))
    assert paid[0] == paid[1] > 0.2


def test_a_result_has_the_grids_own_density_and_means_also_when_loaded(tmp_path):
    class Idle(Trip):
        def terminal_reward(self, x, crowd):
            return 0.0

    result = by_default(Idle(N=2), mfg.NoEntropy(), run_dir=tmp_path)
    x, variance = torch.linspace(-1.2, 1.2, 13).double(), 2 * 0.3**2
    exact = (-0.5 * x**2 / variance).exp() / math.sqrt(math.tau * variance)
    for crowd in (result.mean_field[2], mfg.load(tmp_path).mean_field[2]):
        assert torch.allclose(crowd.density(x), exact, rtol=0.003)
        assert crowd.density([0.0, math.nan]).isnan().tolist() == [False, True]
        assert float(crowd.average(lambda x: x**4)) == pytest.approx(3 * variance**2, rel=1e-3)


@pytest.mark.slow
def test_so_has_one_in_continuous_time():
    class Sinking(Trip):
        """The stationary law is exp(-4x), up to a factor. Kernels would round off its peak."""

        state_bounds, boundary = (0.0, 1.0), "reflect"

        def initial(self, z):
            return -torch.log1p(torch.special.ndtr(z) * math.expm1(-4)) / 4

        def drift(self, t, x, u, crowd):
            return 0 * u - 0.5

        def diffusion(self, t, x, u, crowd):
            return 0.5

    crowd = by_default(Sinking(N=4), mfg.NoEntropy(), continuous=True).mean_field[4]
    x = np.array([0.02, 0.1, 0.5, 0.9])
    exact = -4 * np.exp(-4 * x) / math.expm1(-4)
    assert crowd.density(x).numpy() == pytest.approx(exact, rel=0.015)


def test_an_atom_stays_on_its_clamp_on_another_mesh():
    space = StateSpace(walls=Box((0.0,), (1.0,)))
    coarse, fine = (Mesh((Axis(0.0, 1.0, n, centred=(True, True)),)) for n in (5, 17))
    mass = 0.7 * np.diff(edges_of(coarse.axes[0])) + 0.3 * np.eye(5)[0]
    wanted = 0.7 * np.diff(edges_of(fine.axes[0])) + 0.3 * np.eye(17)[0]
    assert MeshLaw(space, coarse, mass).mass_on(fine) == pytest.approx(wanted)


def test_the_particles_hold_an_atom_at_a_clamp():
    class Falling(Trip):
        state_space = (mfg.Real(0, math.inf, "clamp"),)

        def initial(self, z):
            return 1 + torch.special.ndtr(z)

        def drift(self, t, x, u, crowd):
            return 0 * u - 1.4

        def diffusion(self, t, x, u, crowd):
            return 0.0

    crowd = by_default(Falling(N=1), mfg.NoEntropy()).mean_field[1]
    assert float((crowd.particles == 0).double().mean()) == pytest.approx(0.4, abs=0.003)
    assert float(crowd.average(lambda y: (y == 0).double())) == pytest.approx(0.4, abs=0.003)


class Pushed(Room):
    boundary, bandwidth = "clamp", None

    def drift(self, t, x, u, crowd):
        return u + 1


def test_a_crowd_that_only_reaches_up_to_a_clamp_has_no_atom():
    game = Pushed(N=1)
    game.bandwidth = 0.25
    crowd = by_default(game, mfg.NoEntropy()).mean_field[0]
    assert float((crowd.particles == 0).double().mean()) < 3e-4
    assert float(crowd.average(lambda y: (y == 0).double())) < 3e-4


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["grid", "learner"])
def test_a_pile_at_a_clamp_has_no_density(solver):
    result = by_default(Pushed(N=3), mfg.NoEntropy(), solver=solver)
    assert not result.converged and "give it a bandwidth" in result.remedy


def test_a_grid_s_result_averages_over_the_shape_of_its_laws(tmp_path):
    class Tolled(Trip):
        """Its law is Laplace's, with E|u| = λ. A normal one of that variance has 13% more."""

        def drift(self, t, x, u, crowd):
            return 0.0

        def running_reward(self, t, x, u, crowd):
            return -u.abs().sum(-1)

    result = by_default(Tolled(N=2), mfg.ShannonEntropy(0.5), run_dir=tmp_path)
    for crowd in (*result.mean_field, mfg.load(tmp_path).mean_field[0]):
        assert float(crowd.action_average(lambda x, u: u.abs())) == pytest.approx(0.5, rel=0.02)
