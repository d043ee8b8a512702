"""The crowd knows its step, and on a circle it does not know where the seam is."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import Trip, law_at, on_grid, solve
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mfgtorch as mfg
from experiments.black_box import PaperSimulator
from mfgtorch.population import States
from mfgtorch.randomness import normal, stream

BRIEF = {"outer_iterations": 2, "particles": 256}


class Timetable(Trip):
    """It wants the actions 1, -1, 1, ..., and checks the step against the time."""

    def drift(self, t, x, u, crowd):
        assert type(crowd.step) is int and crowd.step == round(float(t) * self.N / self.T)
        return u

    def running_reward(self, t, x, u, crowd):
        return -0.5 * (u - [1.0, -1.0][crowd.step % 2]).square().sum(-1)

    def terminal_reward(self, x, crowd):
        assert crowd.step == self.N
        return 0.0


@pytest.mark.parametrize("solver", [solve, on_grid])
def test_a_table_by_step_is_followed(solver):
    result = solver(Timetable(N=12))
    assert [float(law_at(result, s, 0.0).mean) for s in (6, 7)] == pytest.approx([1, -1], rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("rule", [mfg.Damped(), mfg.Lagged()])
def test_every_crowd_has_its_step(tmp_path, rule):
    game = Timetable(N=3)
    game.initial_belief = 0.5
    options = {"policy": mfg.LinearPolicy(), "evaluate": mfg.Evaluation(True, players=(2,))}
    result = solve(game, mean_field=rule, settings=BRIEF, run_dir=tmp_path, **options)
    assert not result.skipped
    assert [crowd.step for crowd in mfg.load(tmp_path).mean_field.crowds] == [0, 1, 2, 3]


def test_a_black_box_sees_the_step():
    seen = []

    class Counting(PaperSimulator):
        def simulate(self, agents, n):
            for step in range(self.N + 1):
                (agents.act if step < self.N else agents.finish)(np.zeros((n, 1)))
                seen.append(agents.crowd.step == step)
            return np.zeros(n)

    solve(Counting(), settings={"outer_iterations": 1})
    assert seen and all(seen)


def test_a_table_by_step_has_no_finer_game():
    with pytest.raises(mfg.SettingError, match=r"time_step.*crowd\.step"):
        solve(Timetable(), evaluate=mfg.Evaluation(time_step=True))


@given(st.floats(0.1, 100), st.floats(0, 1), st.floats(0.01, 0.25), st.integers(1, 2))
def test_moments_and_density_turn_with_the_crowd(period, turn, spread, dim):
    x = period * (0.5 + spread * normal(stream(0), 1, 200, dim))
    here, there = (States.of((x + s * period) % period, period) for s in (0, turn))
    right = stats.circmean(there.particles[0].numpy(), high=period, axis=0)
    assert np.abs(np.sin(np.pi * (there.mean[0, 0].numpy() - right) / period)).max() < 1e-9
    assert ((there.mean >= 0) & (there.mean < period)).all()
    torch.testing.assert_close(there.variance, here.variance)
    densities = (crowd.density(crowd.particles) for crowd in (here, there))
    torch.testing.assert_close(*densities, rtol=0.05, atol=0)
    if spread < 0.1:
        torch.testing.assert_close(here.variance, x.var(1, False, True), rtol=1e-3, atol=0)


@dataclass
class Ring(Trip):
    centre: float = 0.0
    period = 1.0

    def initial(self, z):
        return self.centre + 0.05 * z

    def diffusion(self, t, x, u, crowd):
        return 0.05

    def terminal_reward(self, x, crowd):
        return -2 * ((x - crowd.mean + 0.5) % 1 - 0.5).square().sum(-1)


@pytest.mark.slow
@pytest.mark.parametrize("centre", [0.0, 0.5])
@pytest.mark.parametrize(
    "solver",
    [
        solve,
        on_grid,
        lambda game, entropy: solve(game, entropy, policy=mfg.LinearPolicy()),
        lambda game, entropy: solve(game, entropy, mean_field=mfg.Damped()),
    ],
)
def test_a_crowd_on_the_seam_behaves_as_anywhere(solver, centre):
    """The last step is linear-quadratic: u = -4 (x - m) / (1 + 4δ)."""
    result = solver(Ring(centre=centre), mfg.ShannonEntropy(0.1))
    assert result.converged
    for away in (-0.06, 0.06):
        action = law_at(result, 4, (centre + away) % 1).mean
        assert float(action) == pytest.approx(-4 * away / 1.8, rel=0.05)
    assert result.gain[-1] == pytest.approx(4 / 1.8, rel=0.05)
    assert result.mean_field.variance.max() < 0.01
