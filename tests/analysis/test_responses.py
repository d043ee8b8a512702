"""Impulse responses and Jacobians, against Riccati's equations and against brute force."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import pytest
import torch
from helpers import by_default
from scipy.optimize import fsolve
from scipy.special import logsumexp

import mfgtorch as mfg

pytestmark = pytest.mark.filterwarnings("error")
STEPS = 24
FADING = 0.6 ** np.arange(STEPS)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@dataclass(frozen=True)
class Steering(mfg.Game):
    """Agents steer towards a target, and pay for their state a price that is the crowd's mean."""

    target: float = 1.0
    impact: float = 2  # whole, as users write it
    discount: float = 0.2
    T = math.inf
    dt = 0.5

    def goal(self):
        return self.target

    def price(self, crowd):
        return self.impact * crowd.mean

    def initial(self, z):
        return z

    def drift(self, t, x, u, crowd):
        return u - 0.5 * x

    def diffusion(self, t, x, u, crowd):
        return 0.3

    def running_reward(self, t, x, u, crowd):
        return -(0.5 * u**2 + 0.5 * (x - self.goal()) ** 2 + self.price(crowd) * x).sum(-1)


class Trading(Steering):
    price_space = (mfg.Real(-3, 3),)

    def price(self, crowd):
        return crowd.price

    def excess_demand(self, t, crowd):
        return self.impact * crowd.mean - crowd.price


class Averaging(Steering):
    def price(self, crowd):
        return self.impact * crowd.average(lambda y: y)


@cache
def calm(kind=Steering, entropy=None):
    return kind(), by_default(kind(), entropy or mfg.NoEntropy())


def exact_path(target=0.0, impact=0.0, discount=0.0, lasting=False):
    """The deviations of the mean and of the mean action, and the value's slope at 0.

    The value is -p x² / 2 + q x, up to a constant.
    """
    delta, keep = 0.5, 0.75
    first = np.array([1.0, 2.0, 0.2])
    paths = first + np.stack(np.broadcast_arrays(target, impact, discount, FADING)[:3], 1)

    def back(p, q, mean, target, impact, discount):
        beta = math.exp(-discount * delta)
        share = beta / (1 + delta * beta * p)
        action = share * (q - p * keep * mean)
        return (
            delta + share * p * keep**2,
            delta * (target - impact * mean) + share * keep * q,
            action,
        )

    def still(parameters):
        def residual(point):
            p, q, action = back(*point, *parameters)
            return p - point[0], q - point[1], action - 0.5 * point[2]

        return fsolve(residual, (1.0, 0.1, 0.1))

    start = still(first)[2]
    end = still(paths[-1] if lasting else first)

    def follow(means):
        p, q = end[:2]
        actions = np.zeros(STEPS)
        slopes = np.zeros(STEPS)
        for step in reversed(range(STEPS)):
            p, q, actions[step] = back(p, q, means[step], *paths[step])
            slopes[step] = q
        return np.r_[start, keep * means[:-1] + delta * actions] - means, actions, slopes

    # That residual is affine in the means.
    offset = follow(np.zeros(STEPS + 1))[0]
    matrix = np.stack([follow(each)[0] - offset for each in np.eye(STEPS + 1)], 1)
    means = np.linalg.solve(matrix, -offset)
    _, actions, slopes = follow(means)
    return means - start, actions - 0.5 * start, slopes


def exact_jacobian(attribute, which):
    nudges = 1e-6 * np.eye(STEPS)
    return np.stack([exact_path(**{attribute: each})[which][:STEPS] for each in nudges], 1) / 1e-6


def moved(path, steady, name=""):
    return (path.mean_field.of(name).mean - steady.mean_field.of(name).mean[0])[:, 0].numpy()


def off(found, right):
    return np.abs(np.asarray(found) - right).max() / np.abs(right).max()


def mean(crowd):
    return crowd.mean[..., :1]


@pytest.mark.parametrize("kind", [Steering, slow(Trading), slow(Averaging)])
def test_several_attributes_move_at_once(kind):
    game, steady = calm(kind)
    shocks = {"target": (0.2 * FADING).tolist(), "impact": torch.from_numpy(-FADING)}
    path = mfg.impulse_response(game, steady, shocks)
    assert path.converged
    assert off(moved(path, steady), exact_path(0.2 * FADING, -FADING)[0]) < 0.005
    assert game == kind()


@pytest.mark.parametrize("entropy", [slow(None), mfg.ShannonEntropy(0.1)], ids=["none", "se"])
def test_patience_may_change(entropy):
    game, steady = calm(Steering, entropy)
    path = mfg.impulse_response(game, steady, {"discount": FADING})
    means, _, slopes = exact_path(discount=FADING)
    assert path.converged
    assert path.entropy == steady.entropy
    assert off(moved(path, steady), means) < 0.005

    for step in (0, 2):
        values = path.value_function(step, [0.1, 0.3, 0.5]).numpy()
        assert np.polyfit([0.1, 0.3, 0.5], values, 2)[1] == pytest.approx(slopes[step], rel=0.005)
    usual = path.mean_field[0].average(lambda x: path.value_function(0, x)[..., None])
    assert path.metrics.value == pytest.approx(float(usual), abs=1e-4)
    if entropy:  # the best law's variance is the temperature
        variance = path.policy(0, [0.3], path.mean_field[0]).variance
        assert float(variance) == pytest.approx(0.1, rel=0.005)


def test_the_future_may_count_for_more_than_the_present():
    game, steady = calm()
    path = mfg.impulse_response(game, steady, {"discount": -0.5 * FADING})
    assert off(moved(path, steady), exact_path(discount=-0.5 * FADING)[0]) < 0.005


@pytest.mark.parametrize("attribute", ["target", slow("discount")])
def test_a_lasting_change_ends_in_the_new_steady_state(attribute):
    game, steady = calm()
    change = 0.3 * (1 - FADING / 2)
    path = mfg.impulse_response(game, steady, {attribute: change}, lasting=True)
    assert path.converged
    assert off(moved(path, steady), exact_path(**{attribute: change}, lasting=True)[0]) < 0.005


class ThroughMath(Steering):
    log_target = 0.0

    def goal(self):
        return math.exp(self.log_target)


@dataclass(frozen=True)
class Derived(Steering):
    half: float = 0.25

    def __post_init__(self):
        object.__setattr__(self, "rest", 2 * self.half)

    def goal(self):
        return self.rest + 2 * self.half


class Captured(Steering):
    def __init__(self, place=1.0):
        self.place = place
        self.goal = lambda: place


class Cached(Steering):
    place = 1.0

    @cached_property
    def kept(self):
        return self.place

    def goal(self):
        return self.kept


class Listed(Steering):
    places = (0.25, 0.75)

    def goal(self):
        return sum(2 * self.places) / 2  # a tuple is repeated, where a tensor is doubled


class Tabled(Steering):
    places = torch.tensor([[0.25, 0.75]], dtype=torch.float64, requires_grad=True)

    def goal(self):
        return self.places.sum().detach()


@pytest.mark.parametrize(
    ("kind", "attribute", "deviations"),
    [
        (ThroughMath, "log_target", np.log1p(0.2 * FADING)),
        (Derived, "half", 0.05 * FADING),
        (Captured, "place", 0.2 * FADING),
        (Cached, "place", 0.2 * FADING),
        (Listed, "places", np.outer(FADING, [0.3, -0.1])),
        (Tabled, "places", np.outer(FADING, [0.3, -0.1])[:, None]),
    ],
    ids=lambda each: getattr(each, "__name__", ""),
)
def test_it_does_not_matter_how_an_attribute_is_read(kind, attribute, deviations):
    game = kind()
    game.goal()
    steady = calm()[1]
    path = mfg.impulse_response(game, steady, {attribute: deviations})
    assert off(moved(path, steady), exact_path(0.2 * FADING)[0]) < 0.005


@pytest.mark.parametrize("kind", [Steering, Trading, Averaging])
@pytest.mark.parametrize("attribute", ["target", "impact", "discount"])
def test_the_jacobian_is_that_of_riccati_s_equations(kind, attribute):
    def both(crowd):
        return torch.cat([crowd.mean, crowd.action_mean], -1)

    found = mfg.jacobian(*calm(kind), attribute, both, STEPS)
    assert found.shape == (STEPS, 2, STEPS)
    for which in range(2):
        assert off(found[:, which], exact_jacobian(attribute, which)) < 0.003


def test_the_jacobian_by_a_table_has_its_axes():
    found = mfg.jacobian(Listed(), calm()[1], "places", mean, STEPS)
    assert off(found, exact_jacobian("target", 0)[..., None].repeat(2, -1)) < 0.003


class Half(Steering):
    def price(self, crowd):
        return self.impact * (crowd.of("red").mean + crowd.of("blue").mean) / 2


@pytest.mark.slow
def test_one_of_several_populations_is_hit():
    game = mfg.Populations(red=Half(), blue=Half())
    steady = by_default(game, mfg.NoEntropy())
    path = mfg.impulse_response(game, steady, {"blue.target": 0.2 * FADING})
    red, blue = (moved(path, steady, name) for name in ("red", "blue"))
    assert off(red + blue, exact_path(0.2 * FADING)[0]) < 0.005
    assert red[1] < 0 < blue[1]

    def total(crowd):
        return crowd.mean + crowd.of("blue").mean

    found = mfg.jacobian(game, steady, "blue.target", total, STEPS)
    assert off(found, exact_jacobian("target", 0)) < 0.003
    with pytest.raises(mfg.SettingError, match=r"as in red\.target"):
        mfg.jacobian(game, steady, "target", total, STEPS)


@dataclass
class Machines(mfg.Game):
    """A machine is new, worn or broken. Repairs cost more if many owners order them."""

    wear: float = 0.3
    cost: float = 0.6
    discount: float = 0.1
    T = math.inf
    dt = 1.0
    state_space = (mfg.Finite(3),)
    action_space = (mfg.Finite(2),)

    def initial(self, z):
        return 0 * z

    def switching(self, t, x, u, crowd):
        to = torch.arange(3)
        return 0.8 * u * (to == 0) + self.wear * (1 - u) * (to == x + 1)

    def running_reward(self, t, x, u, crowd):
        return -(0.3 * x * (1 + crowd.mean) + u * (self.cost + crowd.action_mean))[..., 0]


@dataclass
class Scrapped(Machines):
    """Broken machines are sold, and some of those that replace them are worn."""

    used: float = 0.2

    def exits(self, t, x, crowd):
        return x[..., 0] == 2

    def exit_reward(self, t, x, crowd):
        return -5 * self.cost

    def entrants(self, z, crowd):
        return (torch.special.ndtr(z) < self.used).to(z)


def brute_force(game, attribute, deviations):
    """The mean state's deviations, by damped best responses."""
    states, leaves = np.arange(3.0), isinstance(game, Scrapped)

    def step(game, value, mass, repairs):
        moves = np.stack([np.eye(3), np.eye(3)])
        moves[0, :2] += game.wear * (np.eye(3, k=1) - np.eye(3))[:2]
        moves[1] = 0.2 * np.eye(3) + 0.8 * np.eye(3)[0]
        ahead = np.r_[value[:2], -5 * game.cost] if leaves else value
        q = -0.3 * states * (1 + mass @ states) - np.array([[0], [game.cost + repairs]])
        q = q + math.exp(-game.discount) * moves @ ahead
        value = 0.5 * logsumexp(q / 0.5, 0)
        law = np.exp((q - value) / 0.5)
        matrix = np.einsum("as,ast->st", law, moves)
        if leaves:
            matrix = matrix @ np.array([[1, 0, 0], [0, 1, 0], [1 - game.used, game.used, 0]])
        return value, matrix, law[1]

    still, mass, repairs = np.zeros(3), np.eye(3)[0], 0.0
    for _ in range(300):
        still, matrix, law = step(game, still, mass, repairs)
        mass, repairs = mass @ matrix, (repairs + mass @ law) / 2

    games = [replace(game, **{attribute: getattr(game, attribute) + each}) for each in deviations]
    masses, shares = np.tile(mass, (len(games) + 1, 1)), np.full(len(games), repairs)
    for _ in range(30):
        parts = [(still,)]
        for s in reversed(range(len(games))):
            parts.insert(0, step(games[s], parts[0][0], masses[s], shares[s]))
        for s, (_, matrix, law) in enumerate(parts[:-1]):
            shares[s] += 0.6 * (masses[s] @ law - shares[s])
            masses[s + 1] = masses[s] @ matrix
    return (masses - mass) @ states


@pytest.mark.parametrize(
    ("kind", "attribute"),
    [
        (Machines, "wear"),
        slow(Machines, "discount"),
        slow(Scrapped, "used"),
        slow(Scrapped, "cost"),
        slow(Scrapped, "discount"),
    ],
)
def test_a_finite_game_agrees_with_brute_force(kind, attribute):
    game, steady = calm(kind, mfg.ShannonEntropy(0.5))
    shock = 0.2 * FADING[:16]
    exact = mfg.Settings(tolerance=1e-4, progress=False)  # the mean moves far less than the policy
    path = mfg.impulse_response(game, steady, {attribute: shock}, settings=exact)
    assert path.converged
    assert off(moved(path, steady), brute_force(game, attribute, shock)) < 0.005

    found = mfg.jacobian(game, steady, attribute, mean, 16)
    column = brute_force(game, attribute, 1e-4 * np.eye(16)[3])[:-1] / 1e-4
    assert off(found[:, 3], column) < 0.003


def test_a_short_horizon_is_reported():
    game, steady = calm()
    with pytest.warns(mfg.ConvergenceWarning, match="horizon is too short.*more steps"):
        mfg.impulse_response(game, steady, {"target": [0.1, 0.1, 0.0]})
    with pytest.warns(mfg.ConvergenceWarning, match="horizon is too short.*raise steps"):
        mfg.jacobian(game, steady, "target", mean, 3)
    with pytest.warns(mfg.ConvergenceWarning, match="target still has 100%.*lasting=True"):
        mfg.impulse_response(game, steady, {"target": [0.1] * 3})


def test_the_steady_state_s_own_error_counts_against_the_response():
    game, steady = calm()
    rough = replace(steady, curves=steady.curves | {"outer/residual": [1e-3]})
    with pytest.warns(mfg.ConvergenceWarning, match="steady state's own error.*lower tolerance"):
        assert not mfg.impulse_response(game, rough, {"target": 0.01 * FADING}).converged


class Unread(Steering):
    spread = 1.0
    colour = "red"

    def initial(self, z):
        return self.spread * z


@pytest.mark.parametrize(
    ("shocks", "message"),
    [
        ({"spread": FADING}, "spread.*no function of a step reads it"),
        ({"target": FADING, "spread": FADING}, "spread.*no function of a step reads it"),
        ({"traget": FADING}, "did you mean target"),
        ({"colour": FADING}, "colour.*a finite number"),
        ({"dt": FADING}, "dt.*the same in all steps"),
        ({"target": 0.1}, r"target.*shape \[steps\]"),
        ({"target": [0.1, math.nan]}, "target.*finite numbers"),
        ({"target": FADING, "impact": FADING[1:]}, "impact.*the same length"),
        ({}, "shocks.*a dict of deviations"),
    ],
)
def test_a_shock_that_cannot_be_is_refused(shocks, message):
    with pytest.raises(mfg.SettingError, match=message):
        mfg.impulse_response(Unread(), calm()[1], shocks)


def test_a_wrong_steady_state_or_statistic_is_refused():
    game, steady = calm()
    with pytest.raises(mfg.SettingError, match=r"solved for target=1\.0, and the game has 2"):
        mfg.impulse_response(Steering(target=2), steady, {"target": FADING})
    with pytest.raises(mfg.SettingError, match="T = inf"):
        mfg.jacobian(mfg.Cournot(), steady, "T", mean, STEPS)
    with pytest.raises(mfg.SettingError, match="goal=planner"):
        planned = replace(steady, config=steady.config | {"goal": "planner"})
        mfg.jacobian(game, planned, "target", mean, STEPS)
    with pytest.raises(mfg.SettingError, match=r"statistic.*AttributeError"):
        mfg.jacobian(game, steady, "target", lambda crowd: crowd.wealth, STEPS)


@dataclass
class Indebted(mfg.Huggett):
    bonds: float = 0.0

    def demand(self, t, interest):
        return self.bonds


@pytest.mark.slow
def test_a_wall_and_the_first_step_s_wealth_cannot_move():
    game, steady = calm(Indebted)
    with pytest.raises(mfg.SettingError, match=r"limit.*a wall.*action_bounds"):
        mfg.impulse_response(game, steady, {"limit": 0.01 * FADING})
    with pytest.raises(mfg.SettingError, match=r"step 0.*begin it later"):
        mfg.impulse_response(game, steady, {"bonds": 1e-4 * FADING})
    with pytest.warns(UserWarning, match="bonds in step 0, so that column is NaN"):
        found = mfg.jacobian(game, steady, "bonds", lambda crowd: crowd.price, 80)
    assert found.isnan().any(0).tolist() == [True] + 79 * [False]


@pytest.mark.slow
def test_a_slight_lasting_change_does_not_drown_in_the_cells_error():
    game, steady = calm(Indebted)
    path = mfg.impulse_response(game, steady, {"risk_aversion": [0.01] * 200}, lasting=True)
    found = mfg.jacobian(game, steady, "risk_aversion", lambda crowd: crowd.price, 400)
    assert (
        off((path.prices.value - steady.prices.value)[:, 0], 0.01 * found.sum(1)[:200].numpy())
        < 0.02
    )


class Firms(Steering):
    state_space = (mfg.Real(0, math.inf, "absorb"),)
    entry = 0.6

    def initial(self, z):
        return self.entry * (0.3 * z).exp()

    def running_reward(self, t, x, u, crowd):
        return (x * (1 - crowd.mean) - 0.5 * u**2 - 0.1).sum(-1)


class Ring(Steering):
    state_space = (mfg.Circle(2 * math.pi),)
    place = 0.0  # so that the mean lies on the seam

    def drift(self, t, x, u, crowd):
        return u

    def running_reward(self, t, x, u, crowd):
        return (-0.5 * u**2 + (x - self.place).cos() + 0.3 * (x - crowd.mean).cos()).sum(-1)


class Congested(Steering):
    def running_reward(self, t, x, u, crowd):
        return super().running_reward(t, x, u, crowd) - 0.3 * crowd.density(x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "attribute", "size", "steps"),
    [
        (Indebted, "discount", 0.002, 100),
        (mfg.Aiyagari, "productivity", 0.001, 400),
        (Firms, "entry", 0.01, 40),
        (Ring, "place", 0.01, 40),
        (Congested, "target", 0.01, 60),
    ],
)
def test_the_jacobian_gives_small_responses(kind, attribute, size, steps):
    game = kind()
    steady = by_default(
        game, mfg.NoEntropy(), settings={"tolerance": 1e-4 if kind is Congested else None}
    )
    shock = size * 0.6 ** np.arange(steps)

    def statistic(crowd):
        return crowd.average(lambda x: x[..., :1].sin()) if crowd.price is None else crowd.price

    paths = (mfg.impulse_response(game, steady, {attribute: each}) for each in (shock, -shock))
    up, down = (np.array([float(statistic(crowd)) for crowd in each.mean_field]) for each in paths)
    found = mfg.jacobian(game, steady, attribute, statistic, steps)
    assert off(found.numpy() @ shock, (up - down)[:-1] / 2) < 0.005
