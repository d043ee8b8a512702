"""Finite coordinates beside real ones, switching and jumps, against closed forms."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import by_default, law_at, on_grid, solve, within_errors
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtri, softmax

import mfgtorch as mfg
from mfgtorch.model import Events

ENTROPY = mfg.ShannonEntropy(0.2)
RATES, PAY, LOSS = np.array([1.0, 0.5]), np.array([1.0, -0.5]), 0.4
SOLVERS = [on_grid, solve]


@dataclass
class Kinds(mfg.Game):
    """In the end the stock x₀ is worth `PAY` by the mode x₁, so every value is linear in it."""

    T: float = 0.9
    N: int = 3
    state_space = (mfg.Real(), mfg.Finite(2))

    def initial(self, z):
        return torch.stack([0.3 * z[..., 0], (z[..., 1] > ndtri(0.7)).to(z)], -1)

    def drift(self, t, x, u, crowd):
        return torch.cat([u, 0 * u], -1)

    def diffusion(self, t, x, u, crowd):
        return 0.3

    def running_reward(self, t, x, u, crowd):
        return -0.5 * u[..., 0] ** 2

    def terminal_reward(self, x, crowd):
        return x[..., 0] * x.new_tensor(PAY)[x[..., 1].long()]


class Weather(Kinds):
    def switching(self, t, x, u, crowd):
        return x.new_tensor(RATES)

    def jump_rates(self, t, x, u, crowd):
        return x[..., 1:]

    def jump_sizes(self, t, x, u, crowd):
        return x.new_tensor([[-LOSS, 0.0]])


class Switchboard(Weather):
    action_space = (mfg.Finite(3),)


def chain(game, steps):
    """The mode's transition matrix."""
    generator = np.array([[-RATES[1], RATES[1]], [RATES[0], -RATES[0]]])
    return np.linalg.matrix_power(np.eye(2) + game.T / game.N * generator, steps)


def variant(base=Weather, **members):
    wrapped = {k: staticmethod(v) if callable(v) else v for k, v in members.items()}
    return type("Variant", (base,), wrapped)()


@given(st.lists(st.floats(0, 1), min_size=1, max_size=12), st.floats(0.01, 0.08))
def test_events_are_drawn_with_their_chances(rates, delta):
    count, sizes = 4000, torch.arange(1.0, len(rates) + 1).double()[:, None]
    z = torch.from_numpy(ndtri((np.arange(count) + 0.5) / count))[:, None]
    events = Events(torch.tensor(rates).double().expand(count, -1), sizes).compact()
    shares = events.drawn(delta, z)[:, 0].long().bincount(minlength=len(rates) + 1) / count
    assert shares[1:].tolist() == pytest.approx(delta * np.array(rates), abs=1.01 / count)


@pytest.mark.parametrize("solver", SOLVERS)
def test_switching_and_jumps(solver):
    game, delta = Weather(), 0.3
    result, mean = solver(game, ENTROPY), 0.0
    assert result.converged
    for step in range(game.N):
        best, shares = chain(game, game.N - step) @ PAY, [0.7, 0.3] @ chain(game, step)
        laws = [law_at(result, step, 0.1, mode) for mode in (0, 1)]
        assert [float(law.mean) for law in laws] == pytest.approx(best, abs=5e-3)
        assert [float(law.variance) for law in laws] == pytest.approx([0.2, 0.2], rel=0.01)
        assert result.mean_field.mean[step].tolist() == pytest.approx([mean, shares[1]], abs=0.01)
        mean += delta * (shares @ best - shares[1] * LOSS)
    paths = mfg.simulate(game, result, agents=4000, seed=0)
    assert within_errors(paths.rewards.sum(0).flatten(), result.metrics.value)
    assert set(np.unique(paths.states[..., 1])) == {0, 1}


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_type_that_never_changes(solver):
    result = solver(Kinds(), mfg.NoEntropy())
    actions = [float(law_at(result, 0, 0.0, mode).mean) for mode in (0, 1)]
    assert result.converged and actions == pytest.approx(PAY, abs=2e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_finite_actions_take_the_softmax_of_those_allowed(solver):
    def reward(t, x, u, crowd):
        return (-0.5 * u[..., 0] ** 2).where((x[..., 1] == 0) | (u[..., 0] > 0), -math.inf)

    game, u = variant(Switchboard, running_reward=reward), np.arange(3)
    result = solver(game, ENTROPY)
    for mode, slope in enumerate(chain(game, game.N) @ PAY):
        logits = np.where((mode == 1) & (u == 0), -np.inf, (slope * u - 0.5 * u**2) / 0.2)
        assert law_at(result, 0, 0.1, mode).probs[0] == pytest.approx(softmax(logits), abs=3e-3)


def test_finite_coordinates_do_not_count_towards_the_grid_s_two():
    class Three(Kinds):
        state_space = (*Kinds.state_space, mfg.Finite(3))

        def initial(self, z):
            return torch.cat([super().initial(z), torch.full_like(z[..., :1], 2)], -1)

        def drift(self, t, x, u, crowd):
            return torch.cat([u * x[..., 2:], 0 * u, 0 * u], -1)

    result = by_default(Three(), ENTROPY)
    assert result.solver == "grid"
    assert float(law_at(result, 0, 0.0, 1, 2).mean) == pytest.approx(2 * PAY[1], abs=2e-3)


def test_a_run_resumes_loads_and_is_drawn(tmp_path):
    on_grid(Switchboard(), ENTROPY, settings={"outer_iterations": 1}, run_dir=tmp_path)
    result = on_grid(Switchboard(), ENTROPY, run_dir=tmp_path, resume=True)
    loaded = mfg.load(tmp_path)
    assert result.converged
    assert torch.equal(law_at(loaded, 1, 0.2, 1).probs, law_at(result, 1, 0.2, 1).probs)
    table = loaded.to_xarray().isel(time=0)
    assert table.density.integrate("x0").values == pytest.approx([0.7, 0.3], abs=1e-3)
    assert (table.action_probability.values @ np.arange(3)) == pytest.approx(
        table.action_mean.values
    )
    titles = {axes.get_title() for axes in loaded.plot().axes}
    assert {"Density, x1 = 1", "Probability of u = 2"} <= titles


@pytest.mark.slow
def test_continuous_time_gives_the_chain_s_exponential():
    result = by_default(Weather(), ENTROPY, continuous=True)
    exact = np.linalg.matrix_power(chain(Weather(N=10**6), 1), 10**6) @ PAY
    assert float(law_at(result, 0, 0.0, 1).mean) == pytest.approx(exact[1], abs=0.01)


def switching(*rates):
    return {"switching": lambda t, x, u, crowd: x.new_tensor(rates)}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("members", "message"),
    [
        (switching(1, -0.5), r"rate -0.5 .*x=\[.*, 0\].*cannot be negative"),
        (switching(9, 1), r"add up to 10, above 1/δ.*x=\[.*, 1\].*raise N to at least 9"),
        ({"jump_sizes": lambda t, x, u, c: x.new_tensor([[0.0, 1.0]])}, "out of state_space"),
    ],
)
def test_impossible_events_name_the_state_and_the_remedy(solver, members, message):
    with pytest.raises(mfg.GameError, match=message):
        solver(variant(**members), ENTROPY)


@pytest.mark.parametrize(
    ("game", "options", "message"),
    [
        (variant(drift=lambda t, x, u, c: torch.cat([u, u], -1)), {}, "Finite"),
        (variant(Kinds, jump_rates=lambda t, x, u, c: 1.0), {}, "both jump_rates and jump_sizes"),
        (variant(action_space=(mfg.Finite(2), mfg.Real())), {}, "all Finite or none"),
        (variant(state_space=(mfg.Real(), mfg.Finite(5000))), {}, "give the few transitions"),
        (Weather(), {"policy": mfg.LinearPolicy()}, "switching"),
    ],
)
def test_what_cannot_work_is_refused_by_name(game, options, message):
    with pytest.raises((mfg.SettingError, mfg.GameError), match=message):
        by_default(game, ENTROPY, **options)
