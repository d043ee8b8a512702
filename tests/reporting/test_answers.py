"""Value functions, paths, tables and pictures, against closed forms and against each other."""

import math
import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import torch
from environments import Crowd, Gate, Tracker, tracking
from helpers import Trip, by_default, solve, within_errors

import mfgtorch as mfg
from tests.storage.test_released import FOLDERS, label

HEAT = 0.3
ENTROPY = mfg.ShannonEntropy(HEAT)
BONUS = 0.5 * HEAT * math.log(2 * math.pi * HEAT)  # the entropy less the cost of exploring
LINE = torch.linspace(-0.3, 0.7, 6).double()


def gain(step, game):
    return 1 / (1 + game.T * (1 - step / game.N))


def trip_value(step, x, game):
    """By the Riccati recursion, for each coordinate of `x` [..., d]."""
    noise = sum(BONUS - 0.5 * 0.3**2 * gain(s + 1, game) for s in range(step, game.N))
    return (-0.5 * gain(step, game) * (x - game.goal) ** 2 + noise * game.T / game.N).sum(-1)


def trip_mean(step, game):
    return game.goal * (1 - gain(0, game) / gain(step, game))


ROUTES = {
    "grid": {},
    "fitted_value": {"solver": "learner", "evaluate": mfg.Evaluation(False)},
    "checked": {"solver": "learner"},
    "policy_gradient": {"policy": mfg.LinearPolicy(), "evaluate": mfg.Evaluation(False)},
}


@pytest.fixture(scope="module", params=ROUTES)
def run(request, tmp_path_factory):
    settings = {"outer_iterations": 12} if request.param == "policy_gradient" else {}
    options = ROUTES[request.param] | {"run_dir": tmp_path_factory.mktemp("run")}
    return by_default(Trip(N=3), ENTROPY, settings=settings, **options)


def test_the_value_function_is_riccati_s_and_loads_as_it_was(run):
    loaded = mfg.load(run.run_dir)
    for step in range(4):
        values = run.value_function(step, LINE[:, None])
        assert values == pytest.approx(trip_value(step, LINE[:, None], Trip(N=3)), abs=2e-3)
        assert torch.equal(loaded.value_function(step, LINE.tolist()), values)
    assert run.value_function(0, 0.1).shape == ()
    assert run.value_function(-1, LINE.view(2, 3, 1)).shape == (2, 3)


def test_the_table_holds_the_law_the_action_and_the_value(run):
    game, table = Trip(N=3), mfg.load(run.run_dir).to_xarray()
    assert table.time.values == pytest.approx([0, 1 / 3, 2 / 3, 1])
    assert table.density.integrate("x0").values == pytest.approx(1, abs=2e-3)
    means = [trip_mean(step, game) for step in range(4)]
    assert (table.density * table.x0).integrate("x0").values == pytest.approx(means, abs=0.01)
    assert table["mean"].values == pytest.approx(means, abs=0.01)
    first = table.isel(time=0).sel(x0=slice(-0.6, 0.6))
    x = first.x0.values
    normal = np.exp(-0.5 * (x / 0.3) ** 2) / (0.3 * math.sqrt(2 * math.pi))
    assert first.density.values == pytest.approx(normal, abs=1e-3 if run.solver == "grid" else 0.05)
    assert first.action_mean.values == pytest.approx(gain(0, game) * (1 - x), abs=0.02)
    assert first.action_sd.values == pytest.approx(HEAT**0.5, rel=0.02)
    assert first.value.values == pytest.approx(trip_value(0, x[:, None], game), abs=2e-3)
    assert table.action_mean.isel(time=-1).isnull().all()


def test_simulated_agents_follow_the_dynamics_and_earn_the_value(run):
    game = Trip(N=3)
    paths = mfg.simulate(game, run, agents=9001, seed=3)
    assert paths.states.shape == (4, 9001, 1) and paths.actions.shape == (3, 9001, 1)
    shocks = (paths.states.diff(dim=0) - paths.actions / 3)[..., 0].T
    assert within_errors(shocks, 0) and within_errors(shocks**2, 0.3**2 / 3)
    assert within_errors(paths.rewards[1:].sum(0) - trip_value(1, paths.states[1], game), 0)
    again, other = (mfg.simulate(game, run, agents=9001, seed=seed) for seed in (3, 4))
    assert torch.equal(again.states, paths.states) and not torch.equal(other.states, paths.states)
    frame = paths.to_dataframe().set_index(["step", "agent"])
    assert list(frame) == ["time", "x0", "u0", "reward", "alive"] and len(frame) == 4 * 9001
    assert frame.x0[2, 17] == paths.states[2, 17, 0] and frame.u0[1, 5] == paths.actions[1, 5, 0]


def test_a_result_is_a_short_verdict_and_can_be_pickled(run):
    text = repr(run)
    assert len(text) < 400 and text == str(run) and "converged" in text.splitlines()[0]
    assert "converged" in run._repr_html_() and len(repr(mfg.load(run.run_dir))) < 80
    assert pickle.loads(pickle.dumps(run)).value_function(1, 0.2) == run.value_function(1, 0.2)


@pytest.mark.parametrize(
    "x", [[0, 1], np.array([0.0, 1.0]), np.float32([[0], [1]]), pd.Series([0, 1]), torch.arange(2)]
)
def test_policies_and_crowds_take_everyday_arrays(run, x):
    crowd, column = run.mean_field[1], torch.tensor([[0.0], [1.0]]).double()
    assert torch.equal(run.policy(1, x, crowd).mean, run.policy(1, column, crowd).mean)
    assert torch.equal(crowd.density(x).flatten(), crowd.density(column)[0])
    assert crowd.pairwise(lambda a, b: a - b, x).flatten() == pytest.approx(
        (column - crowd.particles.mean()).flatten(), abs=1e-3
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.policy(0, np.zeros((3, 2)), r.mean_field[0]), r"shape \[3, 2\].*\[n, 1\]"),
        (lambda r: r.mean_field[0].density(np.zeros((1, 7))), r"shape \[1, 7\].*flat row"),
        (lambda r: r.policy(0, "abc", r.mean_field[0]), "x=<str>: give numbers"),
        (lambda r: r.policy(0, [[1], [2, 3]], r.mean_field[0]), "equal lengths"),
        (lambda r: r.policy(0, [0.0], r.mean_field), r"mean_field\[step\]"),
        (lambda r: r.policy(3, [0.0], r.mean_field[3]), "step=3: .* 0 to 2"),
        (lambda r: r.value_function(0.5, [0.0]), "step=0.5: .*not a time"),
        (lambda r: r.to_xarray(10**9), "points=1000000000: .*at most"),
        (lambda r: mfg.simulate(Trip(N=3), r, agents=10**9), "agents=1000000000: .*at most"),
        (lambda r: mfg.simulate(Trip(N=3), r, agents=0), "agents=0"),
        (lambda r: mfg.simulate(Trip(N=4), r), "these sizes"),
        (lambda r: mfg.simulate(Trip(N=3, T=2.0), r), "T=2.0: the run has T=1"),
        (lambda r: mfg.simulate(Trip(N=3), r.policy), "a Result, or a Trained"),
    ],
)
def test_bad_arguments_are_named(run, call, message):
    with pytest.raises(mfg.SettingError, match=message):
        call(run)


def test_a_value_far_from_the_crowd_comes_with_a_warning(run):
    with pytest.warns(UserWarning, match="only continued"):
        run.value_function(0, 50.0)


@dataclass
class Ledge(Trip):
    """Agents are paid for leaving below 0, and all is discounted."""

    discount: float = 0.7
    state_bounds, boundary = (-0.2, math.inf), "absorb"

    def initial(self, z):
        return torch.special.ndtr(z) / 2

    def exit_reward(self, t, x, crowd):
        return -0.4


@pytest.mark.parametrize("route", ["grid", pytest.param("fitted_value", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "entropy",
    [mfg.NoEntropy(), pytest.param(mfg.EnhancedEntropy(0.2, 0.1), marks=pytest.mark.slow)],
)
def test_the_value_is_what_agents_earn_from_there_on_with_exits_and_a_discount(route, entropy):
    game = Ledge(N=4)
    result = by_default(game, entropy, **ROUTES[route])
    paths = mfg.simulate(game, result, agents=20_000)
    assert abs(paths.alive[-1].double().mean() - result.mean_field.alive[-1]) < 0.015
    assert paths.states[~paths.alive].isnan().all() and not paths.rewards[~paths.alive].any()
    for step in (0, 2):
        here = paths.alive[step] & (paths.states[step, :, 0] < 1)
        earned = paths.rewards[step:, here].sum(0) * math.exp(0.7 * step / 4)
        gaps = earned - result.value_function(step, paths.states[step, here])
        assert abs(gaps.mean()) < 4 * gaps.std() / len(gaps) ** 0.5 + 2e-3


def test_three_coordinates_get_marginals():
    game = type("Space", (Trip,), {"state_dim": 3, "action_dim": 3})(N=2)
    result = by_default(game, ENTROPY)
    x = torch.tensor([[0.1, -0.2, 0.3], [0.0, 0.4, 0.2]]).double()
    assert result.value_function(1, x) == pytest.approx(trip_value(1, x, game), abs=1e-4)
    table = result.to_xarray()
    assert table.density_x2.dims == ("time", "x2") and table["mean"].dims == ("time", "state")
    mean = (table.density_x2 * table.x2).integrate("x2").values
    assert mean == pytest.approx([trip_mean(step, game) for step in range(3)], abs=0.01)
    assert len(result.plot().axes) == 5


def test_a_type_is_tabulated_at_its_values_and_a_positive_state_in_its_own_units():
    class Savers(Trip):
        state_space = (mfg.Positive(), mfg.Real())

        def initial(self, z):
            return torch.stack([(0.3 * z[..., 0]).exp(), 2.0 * (z[..., 1] > 0.5244).to(z)], -1)

        def drift(self, t, x, u, crowd):
            return torch.cat([u * x[..., :1], 0 * u], -1)

        def diffusion(self, t, x, u, crowd):
            return x * x.new_tensor([0.2, 0.0])

        def terminal_reward(self, x, crowd):
            return x[..., 1] * x[..., 0].log()

    result = by_default(Savers(N=2), mfg.NoEntropy())
    first = result.to_xarray().isel(time=0)
    assert first.x1.values.tolist() == [0, 2] and not first.action_sd.any()
    assert first.density.integrate("x0").values == pytest.approx([0.7, 0.3], abs=3e-3)
    mean = (first.density * first.x0).integrate("x0").sum()
    assert float(mean) == pytest.approx(math.exp(0.045), rel=3e-3)
    assert first.action_mean.sel(x0=1, method="nearest").values == pytest.approx([0, 2], abs=1e-2)
    titles = [axes.get_title() for axes in result.plot().axes]
    assert titles.count("Value") == 2 and not any("Exploration" in title for title in titles)


def test_under_common_noise_each_scenario_has_its_own_value_and_its_own_agents():
    game = mfg.SystemicRisk(rho=0.6, N=3)
    result = solve(game, ENTROPY, policy=mfg.AutoPolicy())
    crowd, paths = result.mean_field[2], mfg.simulate(game, result, agents=12_800)
    count = len(crowd.mean)
    x, earned = (t.unflatten(0, (-1, count)) for t in (paths.states[2], paths.rewards[2:].sum(0)))
    assert (x.mean(0) - crowd.mean[:, 0]).std() < 0.3 * crowd.mean.std()
    values = result.value_function(2, x.transpose(0, 1))
    assert values.shape == (count, len(x)) and within_errors((earned - values.T).flatten(), 0)
    each = result.value_function(2, torch.zeros(count, 1, 1))
    assert result.value_function(2, [0.0]) == pytest.approx(each.mean(0)) and each.std() > 0.01
    assert result.to_xarray().density.dims == ("time", "scenario", "x0")


def test_each_population_has_its_own(tmp_path):
    games = mfg.Populations(near=Trip(N=2), far=Trip(N=2, goal=-2.0))
    by_default(games, ENTROPY, run_dir=tmp_path)
    loaded = mfg.load(tmp_path)
    table, paths, far = loaded.to_xarray(), mfg.simulate(games, loaded), games.games["far"]
    part = loaded.populations["far"]
    assert part.value_function(0, LINE) == pytest.approx(
        trip_value(0, LINE[:, None], far), abs=1e-3
    )
    assert table["mean"].sel(population="far")[-1] == pytest.approx(trip_mean(2, far), abs=1e-3)
    assert within_errors(paths["far"].states[-1], trip_mean(2, far))
    assert torch.equal(mfg.simulate(games, part).states, paths["far"].states)
    assert part.to_xarray().density.dims == ("time", "x0") and loaded.plot()._repr_png_()
    with pytest.raises(mfg.SettingError, match=r"\.populations\["):
        loaded.value_function(0, LINE)


def test_an_environment_s_value_and_paths():
    problem = mfg.Environment(Crowd(lambda s, x, u: tracking(s, x, u) + x[:, 0]), T=3.0, N=3)
    result = by_default(problem, ENTROPY)
    assert result.value_function(1, LINE) == pytest.approx(2 * (BONUS + LINE), abs=0.02)
    paths = mfg.simulate(problem, result, agents=1234)
    assert paths.states.shape == (4, 1234, 1) and paths.alive.all()
    assert within_errors(paths.rewards.sum(0) - 3 * paths.states[0, :, 0], 3 * BONUS)


@pytest.mark.slow
def test_those_who_leave_an_environment_are_not_alive():
    problem = mfg.Environment(Gate(truncates=False), T=2.0, N=2)
    result = by_default(problem, ENTROPY, settings={"outer_iterations": 2})
    paths = mfg.simulate(problem, result)
    assert torch.equal(paths.alive[1], paths.actions[0, :, 0] >= 0)


@pytest.mark.parametrize("optimizer", [None, mfg.Optimizer.black_box()])
def test_a_black_box_that_pays_totals_has_a_value_at_the_start_only(optimizer):
    options = {"settings": {"outer_iterations": 1 if optimizer else 4}, "optimizer": optimizer}
    result = by_default(Tracker(), ENTROPY, **options)
    paths = mfg.simulate(Tracker(), result, agents=4000)
    expected = result.value_function(0, paths.states[0].clamp(-3, 3)).mean()
    assert abs(paths.rewards.sum(0).mean() - expected) < 0.03
    with pytest.raises(mfg.SettingError, match="return each step's rewards"):
        result.value_function(1, LINE)
    with pytest.warns(UserWarning, match="seed has no effect"):
        mfg.simulate(Tracker(), result, seed=1)


@pytest.mark.parametrize("folder", [f for f in FOLDERS if f.parent.name != "c95fb8f"], ids=label)
def test_an_early_run_has_a_table_and_says_that_it_has_no_values(folder):
    loaded = mfg.load(folder)
    part = next(iter(loaded.populations.values()), loaded)
    if part.supplement.delta is None:  # its game kept T out of its arguments
        with pytest.raises(mfg.RunError, match="resume"):
            part.to_xarray()
    else:
        assert part.to_xarray(9).time[1] == part.supplement.delta
    with pytest.raises(mfg.RunError, match="resume it"):
        part.value_function(0, part.mean_field[0].mean[0])


def test_without_entropy_the_summary_shows_the_value_and_no_exploration(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr("mfgtorch.reporting.figures.save", lambda figure, _: drawn.append(figure))
    for name, entropy in (("none", mfg.NoEntropy()), ("se", ENTROPY)):
        by_default(Trip(N=2), entropy, run_dir=tmp_path / name)
    plain, exploring = (" ".join(a.get_title() for a in figure.axes).lower() for figure in drawn)
    assert "value" in plain and "explor" not in plain and "variance" not in plain
    assert "value" in exploring and "exploration" in exploring


class Converts(mfg.Game):
    """All begin at the level 0, and most soon have the level 1. Each takes its level as action."""

    T, N = 1.0, 5
    state_space = (mfg.Real(), mfg.Finite(2))

    def initial(self, z):
        return z * z.new_tensor([1, 0])

    def drift(self, t, x, u, crowd):
        return 0 * x

    def diffusion(self, t, x, u, crowd):
        return 0.0

    def switching(self, t, x, u, crowd):
        return x.new_tensor([0, 3])

    def running_reward(self, t, x, u, crowd):
        return -(u - x[..., 1:]).square().sum(-1)

    def terminal_reward(self, x, crowd):
        return 0.0


def test_the_summary_keeps_to_one_level_and_names_it(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr("mfgtorch.reporting.figures.save", lambda figure, _: drawn.append(figure))
    by_default(Converts(), ENTROPY, run_dir=tmp_path)
    actions = drawn[0].axes[0]
    assert actions.get_ylabel() == "x0, at x1 = 1"
    assert np.allclose(actions.images[0].get_array().compressed(), 1, atol=0.01)
