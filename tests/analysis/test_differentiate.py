"""Gradients of equilibria against closed forms and differences, and what is refused."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from linear_games import QUIET, Voters, Walk, following, herd, parameter, solved

import mfgtorch as mfg
from mfgtorch.analysis.gradients import Gradients


def gradient(output, *tensors):
    slopes = torch.autograd.grad(output.sum(), tensors, retain_graph=True)
    return np.concatenate([slope.flatten() for slope in slopes])


def last_mean(answer):
    return answer.mean_field[-1].mean[..., 0]


def both_slopes(make, value, entropy, figures, step, **options):
    """The gradients of the `figures`, and their central differences."""
    tensor = parameter(value)
    game = make(tensor)
    options = {"settings": QUIET, "solver": "grid"} | options
    answer = mfg.differentiate(game, mfg.solve(game, entropy, **options))
    found = [gradient(figure(answer), tensor)[0] for figure in figures]
    above, below = (mfg.solve(make(value + h), entropy, **options) for h in (step, -step))
    return found, [float((figure(above) - figure(below)).sum()) / (2 * step) for figure in figures]


def value_of(answer):
    return torch.tensor(answer.metrics.value) if isinstance(answer, mfg.Result) else answer.value


@pytest.fixture
def by_adjoint(monkeypatch):
    """Fail if a gradient falls back on one solve for each number."""
    monkeypatch.setattr(Gradients, "_one_by_one", lambda *_: pytest.fail("the adjoint has missed"))


@pytest.mark.usefixtures("by_adjoint")
@pytest.mark.parametrize("temperature", [0.0, 0.1])
def test_the_flow_the_policy_and_the_value_have_their_closed_form_s_gradients(temperature):
    tensors = pull, bonus, start = parameter(-1.5), parameter(0.7), parameter(0.1)
    game = following(*tensors)
    answer = mfg.differentiate(game, solved(game, temperature))
    end = (start + bonus) / (1 - pull)
    speed = end - start
    action = answer.policy(1, [0.0], answer.mean_field[1])
    pairs = [
        (last_mean(answer), end),
        (action.mean, speed),
        (answer.value, speed * (end - speed / 2)),
    ]
    for found, right in pairs:
        assert gradient(found, *tensors) == pytest.approx(gradient(right, *tensors), abs=1e-3)
    assert answer.value.item() == answer.result.metrics.value


@pytest.mark.usefixtures("by_adjoint")
def test_a_planner_s_answer_has_its_own_gradient():
    pull, bonus = parameter(-1.5), parameter(0.7)
    game = following(pull, bonus)
    result = solved(game, goal="planner", evaluate=mfg.Evaluation(anarchy=False))
    answer = mfg.differentiate(game, result)
    end = (0.1 + bonus) / (1 - 2 * pull)
    value = end * (pull * end + bonus) - (end - 0.1) ** 2 / 2
    for found, right in ((last_mean(answer), end), (answer.value, value)):
        assert gradient(found, pull, bonus) == pytest.approx(gradient(right, pull, bonus), abs=1e-3)


@pytest.mark.usefixtures("by_adjoint")
@pytest.mark.parametrize("goal", ["nash", "planner"])
def test_a_finite_game_s_gradient_is_that_of_its_unrolled_fixed_point(goal):
    tensors = parameter(-2.0), parameter(0.3), parameter(0.8)
    game = Voters(*tensors)
    result = solved(game, 0.5, goal=goal, evaluate=mfg.Evaluation(anarchy=False))
    share = torch.tensor(0.5)
    for _ in range(200):  # a planner also counts an agent's effect on all who end on 1
        share = 0.7 * share + 0.3 * game.reached(share * (2 if goal == "planner" else 1), 0.5)
    found = gradient(last_mean(mfg.differentiate(game, result)), *tensors)
    assert found == pytest.approx(gradient(share, *tensors), rel=1e-3)


@pytest.mark.usefixtures("by_adjoint")
@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-3), (torch.float32, 1e-2)])
def test_a_module_s_weights_all_get_their_gradients(dtype, error):
    torch.manual_seed(0)
    layers = torch.nn.Linear(1, 100), torch.nn.Tanh(), torch.nn.Linear(100, 1)
    network = torch.nn.Sequential(*layers).to(dtype)
    game = Walk(lambda x, crowd: x * (network(crowd.mean.to(dtype)) - crowd.mean))
    weights = list(network.parameters())
    found = gradient(last_mean(mfg.differentiate(game, solved(game))), *weights)
    end = torch.zeros(1, dtype=dtype)
    for _ in range(100):
        end = 0.6 * end + 0.4 * (0.1 + network(end) - end)
    right = gradient(end, *weights)
    assert np.linalg.norm(found - right) < error * np.linalg.norm(right)


def test_a_tensor_that_is_made_of_another_counts_once():
    raw = parameter(-0.4)
    game = following(-raw.exp(), raw)
    found = gradient(last_mean(mfg.differentiate(game, solved(game))), raw)
    assert found == pytest.approx(gradient((0.1 + raw) / (1 + raw.exp()), raw), rel=1e-3)


class Borrowers(mfg.Huggett):
    """Its wall is a tensor of its own, which is made of the one that its bound reads."""

    def __init__(self, half):
        super().__init__(limit=2 * half)
        self.half = half

    def action_bounds(self, t, x, crowd):
        return 0.0, self.income(t, x, crowd) + (x[..., :1] - 2 * self.half) / self.dt


@pytest.mark.parametrize(
    ("make", "value"),
    [
        (Borrowers, -0.075),
        pytest.param(lambda limit: mfg.Huggett(limit=limit), -0.15, marks=pytest.mark.slow),
    ],
)
def test_a_borrowing_limit_moves_the_cells_with_it(make, value):
    figures = [
        lambda answer: torch.as_tensor(answer.prices.value),
        lambda answer: answer.mean_field[0].variance[..., 0],
        lambda answer: answer.mean_field[0].quantile(0.5)[..., 0],
        lambda answer: answer.policy(0, [[0.0, 1.0]], answer.mean_field[0]).mean,
    ]
    found, right = both_slopes(make, value, mfg.NoEntropy(), figures, 0.01 * abs(value))
    assert found == pytest.approx(right, rel=0.02)


READINGS = {
    "pairwise": lambda p: (
        lambda x, u, c: -c.pairwise(lambda a, b: (-p * (a - b) ** 2).exp(), x) * x
    ),
    "action_average": lambda p: lambda x, u, c: -p * u * c.action_average(lambda y, v: v * (v + y)),
    "density": lambda p: lambda x, u, c: -c.density(x + p, 0.2)[..., None],
    "quantile": lambda p: lambda x, u, c: p * x * c.quantile(0.7),
    "variance": lambda p: lambda x, u, c: p * x * (c.variance + c.action_variance),
    "a kink that the crowd moves": lambda p: lambda x, u, c: -p * (c.mean - x).clamp_min(0),
    "a jump that stays": lambda p: lambda x, u, c: -p * (x > 0.33),
}
UNSEEN = {
    "particles": lambda p: lambda x, u, c: p * x * c.particles.mean(1, keepdim=True),
    "a float of the crowd": lambda p: lambda x, u, c: p * x * c.mean.item(),
}


@pytest.mark.parametrize("name", [*READINGS, *UNSEEN])
def test_every_reading_of_the_crowd_counts(name, request):
    if name in READINGS:
        request.getfixturevalue("by_adjoint")

    def make(p):
        return Walk(lambda x, crowd: -((x - 1) ** 2), further=(READINGS | UNSEEN)[name](p))

    figures = [last_mean, value_of]
    found, right = both_slopes(make, 0.4, mfg.ShannonEntropy(0.1), figures, 0.03)
    assert found == pytest.approx(right, rel=0.02, abs=5e-4)


@pytest.mark.usefixtures("by_adjoint")
def test_agents_whom_a_jump_of_the_best_action_passes_count():
    """In its one step, all above -tilt go up by 1 + tilt, and the rest down by 1 - tilt."""

    class Fork(Walk):
        N = 1

        def diffusion(self, t, x, u, crowd):
            return 0.05

    tilt = parameter(0.1)
    game = Fork(lambda x, crowd: x.abs() + tilt * x, start=0.0)
    found = gradient(last_mean(mfg.differentiate(game, solved(game, 0.0))), tilt)
    density = math.exp(-0.5 * (0.1 / 0.3) ** 2) / (0.3 * math.sqrt(math.tau))
    assert found == pytest.approx(1 + 2 * density, rel=0.01)


def test_the_paper_s_game_under_cross_entropy():
    entropy, q = mfg.EnhancedEntropy(1.0, 0.5), parameter(3.0)
    game = mfg.LinearQuadratic(Q=q, N=3)
    answer = mfg.differentiate(game, mfg.solve(game, entropy, settings=QUIET, solver="grid"))
    exact = [
        mfg.theory.equilibrium(mfg.LinearQuadratic(Q=each, N=3), entropy) for each in (2.99, 3.01)
    ]
    assert gradient(answer.value, q) == pytest.approx(
        (exact[1].value - exact[0].value) / 0.02, 0.01
    )


@dataclass
class Spoilt(Walk):
    p: object
    reward: object

    def __post_init__(self):
        super().__init__(lambda x, crowd: -((x - 1) ** 2))

    def running_reward(self, t, x, u, crowd):
        return (self.reward(self.p, x, u, crowd) - 0.5 * u**2)[..., 0]


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize(
    ("reward", "words"),
    [
        (lambda p, x, u, c: x * math.exp(p), "running_reward reads Spoilt.p where autograd cannot"),
        (lambda p, x, u, c: x * (p + np.sin(p.detach().numpy())), "reads Spoilt.p where autograd"),
        (lambda p, x, u, c: -1.0 * (x > p), "running_reward jumps at a place that Spoilt.p moves"),
        (lambda p, x, u, c: p * (x > c.mean), "jumps at a place that the crowd moves"),
        (lambda p, x, u, c: -1.2 * (u - p).abs(), "sit on a kink"),
    ],
)
def test_what_autograd_cannot_see_is_refused_by_name(reward, words):
    game = Spoilt(parameter(0.3), reward)
    result = solved(game, 0.0)
    with pytest.raises(mfg.NotDifferentiableError, match=words):
        last_mean(mfg.differentiate(game, result)).backward()


def test_many_numbers_that_the_adjoint_misses_are_refused():
    weights = parameter([0.004] * 100)
    game = Walk(lambda x, crowd: x * (1 - weights.sum() * crowd.mean.item()))
    with pytest.raises(mfg.NotDifferentiableError, match="misses a difference"):
        last_mean(mfg.differentiate(game, solved(game))).backward()


def test_a_tipping_point_is_refused():
    game = herd(parameter(0.0), pull=1.0)
    with pytest.raises(mfg.NotDifferentiableError, match="singular"):
        last_mean(mfg.differentiate(game, solved(game))).backward()


def test_only_the_grid_s_equilibrium_of_the_same_game_is_differentiated():
    bonus = parameter(0.7)
    game = following(-1.0, bonus)
    result = solved(game)
    with pytest.raises(mfg.SettingError, match="no tensor that requires gradients"):
        mfg.differentiate(following(-1.0, 0.7), result)
    with pytest.raises(mfg.SettingError, match="no equilibrium of this game"):
        mfg.differentiate(following(-1.0, 2 * bonus), result)
    with pytest.raises(mfg.NotDifferentiableError, match=r"crowd\.particles carries no gradient"):
        mfg.differentiate(game, result).mean_field[2].particles.sum().backward()

    short = mfg.Settings(progress=False, outer_iterations=1, particles=256)
    learned = mfg.solve(game, settings=short, solver="learner")
    with pytest.raises(mfg.SettingError, match="only the grid's answers"):
        mfg.differentiate(game, learned)
    assert bonus.grad is None


def test_a_parameter_that_has_changed_since_gives_no_gradient():
    bonus = parameter(0.7)
    game = following(-1.0, bonus)
    output = last_mean(mfg.differentiate(game, solved(game)))
    with torch.no_grad():
        bonus += 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        output.backward()


def test_a_run_with_parameters_is_saved_and_resumed(tmp_path):
    game = mfg.Anarchy(sigma=parameter(0.5))
    first = mfg.solve(game, settings=QUIET, run_dir=tmp_path)
    again = mfg.solve(game, settings=QUIET, run_dir=tmp_path, resume=True)
    assert again.metrics.value == first.metrics.value
    assert gradient(mfg.differentiate(game, again).value, game.sigma) < 0


def test_a_result_from_before_a_step_of_the_optimiser_is_refused():
    game = mfg.Anarchy(sigma=parameter(0.5))
    result = solved(game)
    with torch.no_grad():
        game.sigma += 0.001
    with pytest.raises(mfg.SettingError, match=r"solved for sigma=0\.5, and the game has 0\.501"):
        mfg.differentiate(game, result)


def test_so_is_one_whose_price_no_longer_clears_the_market():
    supply = parameter(1.0)

    class Market(Walk):
        price_space = (mfg.Real(),)

        def excess_demand(self, t, crowd):
            return crowd.action_mean + 2 * crowd.price - supply

    game = Market(lambda x, crowd: x, further=lambda x, u, crowd: -crowd.price * u)
    result = solved(game)
    with torch.no_grad():
        supply += 0.1
    with pytest.raises(mfg.SettingError, match="no equilibrium of this game"):
        mfg.differentiate(game, result)


def test_a_module_in_single_precision_is_told_to_double():
    layer = torch.nn.Linear(1, 1)
    with pytest.raises(mfg.GameError, match=r"call \.double\(\)"):
        solved(Walk(lambda x, crowd: layer(x)))
