"""`continuous=true` with finite states or actions, against their differential equations."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import Trip, by_default
from scipy.integrate import solve_bvp
from scipy.optimize import fsolve
from scipy.special import logsumexp, softmax

import mfgtorch as mfg

STATES, EFFORTS = np.arange(3.0), np.arange(3.0)
FIRST = np.array([0.7, 0.3, 0.0])


class Laps(mfg.Game):
    """Agents hurry round three stations, at a cost, and shun the population that they `watch`."""

    state_space = action_space = (mfg.Finite(3),)
    crowding, watch = 1.0, ""

    def initial(self, z):
        return (torch.special.ndtr(z) < 0.3).to(z)

    def switching(self, t, x, u, crowd):
        return (0.2 + 0.5 * u) * (torch.arange(3) == (x + 1) % 3)

    def running_reward(self, t, x, u, crowd):
        crowd = crowd.of(self.watch) if self.watch else crowd
        return (0.6 * x - 0.25 * u**1.5)[..., 0] - self.crowding * crowd.density(x)


@dataclass
class Race(Laps):
    T: float = 2.0
    N: int = 4
    crowding: float = 1.0
    watch: str = ""

    def terminal_reward(self, x, crowd):
        return -0.5 * x[..., 0]


class Endless(Laps):
    T, dt, discount = math.inf, 0.5, 0.5


def equations(value, mass, temperature, crowding):
    """Return the Hamiltonian and the mass's rate [3, ...], and the laws [3, ..., 3]."""
    own = (0.6 * STATES - crowding * mass.T).T[..., None] - 0.25 * EFFORTS**1.5
    q = own + (0.2 + 0.5 * EFFORTS) * (np.roll(value, -1, 0) - value)[..., None]
    laws = softmax(q / temperature, -1)
    leaving = mass * (laws @ (0.2 + 0.5 * EFFORTS))
    return temperature * logsumexp(q / temperature, -1), np.roll(leaving, 1, 0) - leaving, laws


def race(temperature, crowding):
    """Return the values [5, 3], masses and laws [5, 3, 3] at the game's own times."""

    def rates(t, both):
        hamiltonian, change, _ = equations(both[:3], both[3:], temperature, crowding)
        return np.r_[-hamiltonian, change]

    def ends(first, last):
        return np.r_[last[:3] + 0.5 * STATES, first[3:] - FIRST]

    found = solve_bvp(rates, ends, np.linspace(0, 2, 200), np.zeros((6, 200)), tol=1e-5)
    assert found.success
    value, mass = np.split(found.sol(np.linspace(0, 2, 5)), 2)
    return value.T, mass.T, equations(value, mass, temperature, crowding)[2].swapaxes(0, 1)


def assert_plays(run, masses, laws, slack):
    for step, crowd in enumerate(run.mean_field):
        assert crowd.density(STATES).numpy() == pytest.approx(masses[step], abs=slack)
    for step, crowd in enumerate(run.mean_field.crowds[:-1]):
        assert run.policy(step, STATES, crowd).probs.numpy() == pytest.approx(laws[step], abs=slack)
        assert crowd.action_mean == pytest.approx(masses[step] @ laws[step] @ EFFORTS, abs=slack)


def test_a_finite_game_has_the_limit_s_laws_flow_and_values():
    options = {"continuous": True, "settings": {"tolerance": 0.01}}
    found = by_default(Race(), mfg.ShannonEntropy(0.5), **options)
    values, masses, laws = race(0.5, 1.0)
    assert found.converged and found.metrics.value == pytest.approx(FIRST @ values[0], abs=0.01)
    assert_plays(found, masses, laws, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("temperature", "crowding"), [(0.3, 1.0), (0.0, 0.0)])
def test_they_are_saved_loaded_and_resumed(temperature, crowding, tmp_path):
    game, entropy = Race(crowding=crowding), mfg.ShannonEntropy(temperature)
    options = {"continuous": True, "run_dir": tmp_path, "settings": {"tolerance": 0.008}}
    found = by_default(game, entropy, **options)
    again = by_default(game, entropy, resume=True, **options)
    assert found.converged and again.to_json() == found.to_json()
    values, masses, laws = race(temperature or 1e-3, crowding)
    for run in (found, mfg.load(tmp_path)):
        assert_plays(run, masses, laws, 0.01)
        for step, value in enumerate(values):
            assert np.ravel(run.value_function(step, STATES)) == pytest.approx(value, abs=0.01)
    paths = mfg.simulate(game, run, agents=20_000)
    assert paths.states.mean((1, 2)).numpy() == pytest.approx(masses @ STATES, abs=0.04)


@pytest.mark.slow
def test_a_planner_counts_the_crowding_twice():
    found = by_default(Race(), mfg.ShannonEntropy(0.3), continuous=True, goal="planner")
    assert found.converged
    assert_plays(found, *race(0.3, 2.0)[1:], 0.003)
    assert_plays(found.anarchy.nash, *race(0.3, 1.0)[1:], 0.003)


@pytest.mark.slow
def test_twins_who_shun_each_other_play_as_one_population():
    twins = mfg.Populations(a=Race(watch="b"), b=Race(watch="a"))
    found = by_default(twins, mfg.ShannonEntropy(0.3), continuous=True)
    assert found.converged
    for part in found.populations.values():
        assert_plays(part, *race(0.3, 1.0)[1:], 0.003)


@pytest.mark.slow
def test_a_finite_game_without_an_end():
    def residuals(both):
        hamiltonian, change, _ = equations(both[:3], both[3:], 0.3, 1.0)
        return np.r_[hamiltonian - 0.5 * both[:3], change[:2], both[3:].sum() - 1]

    value, mass = np.split(fsolve(residuals, np.full(6, 1 / 3)), 2)
    found = by_default(Endless(), mfg.ShannonEntropy(0.3), continuous=True)
    assert found.converged and found.metrics.value == pytest.approx(mass @ value, rel=0.003)
    assert_plays(found, [mass, mass], [equations(value, mass, 0.3, 1.0)[2]], 0.003)


@pytest.mark.slow
def test_finite_actions_beside_a_real_state():
    class Gears(Trip):
        """Its value has the slope e^(t - 1) in the state."""

        action_space = (mfg.Finite(3),)

        def drift(self, t, x, u, crowd):
            return u - x

        def terminal_reward(self, x, crowd):
            return x[..., 0]

    found = by_default(Gears(N=4), mfg.ShannonEntropy(0.3), continuous=True)
    assert found.converged
    for step, crowd in enumerate(found.mean_field.crowds[:-1]):
        law = softmax((math.exp(step / 4 - 1) * EFFORTS - EFFORTS**2 / 2) / 0.3)
        assert found.policy(step, [0.0, 0.3], crowd).probs[0].numpy() == pytest.approx(
            law, abs=0.005
        )
