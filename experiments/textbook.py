"""Textbook models under the defaults and without entropy, each against a brute-force response."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr

import mfgtorch as mfg
from experiments.best_response import Ranges, distance_from_best_response
from experiments.runs import in_parallel, markdown, parser


class Case(NamedTuple):
    """A game, with the ranges in which the brute force looks."""

    game: mfg.Game
    states: Ranges
    actions: Ranges


def _game(attributes: Mapping[str, Any], **functions: Callable[..., Any]) -> Any:
    functions = {"terminal_reward": lambda x, crowd: 0.0} | functions
    members = {name: staticmethod(function) for name, function in functions.items()}
    return type("Textbook", (mfg.Game,), {**attributes, **members})()


def life_cycle() -> Case:
    """Merton's investor also consumes a share of wealth, and compares that with the others'."""

    def utility(t: Tensor, x: Tensor, u: Tensor, crowd: mfg.Crowd) -> Tensor:
        standard = crowd.action_average(lambda x, u: (u[..., 1:] * x).log()).exp()
        return -0.5 * (standard / (u[..., 1:] * x).square())[..., 0]

    spaces = {"state_space": (mfg.Positive(),), "action_space": (mfg.Real(), mfg.Positive())}
    game = _game(
        {"T": 5.0, "N": 10, "discount": 0.05, **spaces},
        initial=lambda z: (0.5 * z).exp(),
        drift=lambda t, x, u, crowd: x * (0.02 + 0.06 * u[..., :1] - u[..., 1:]),
        diffusion=lambda t, x, u, crowd: 0.2 * u[..., :1] * x,
        running_reward=utility,
        terminal_reward=lambda x, crowd: -0.5 * x[..., 0] ** -2,
    )
    return Case(game, [(0.003, 100)], [(-1, 2), (0.02, 1.5)])


def savers() -> Case:
    """Households with risky income consume a share of their cash, and may not borrow."""

    def cash(x: Tensor, crowd: mfg.Crowd) -> Tensor:
        return (1 + 0.08 / (1 + crowd.mean[..., :1])) * x[..., :1] + x[..., 1:]

    def drift(t: Tensor, x: Tensor, u: Tensor, crowd: mfg.Crowd) -> Tensor:
        wealth, income = x.chunk(2, -1)
        return torch.cat([(1 - u) * cash(x, crowd) - wealth, -0.2 * income * income.log()], -1)

    states, actions = (mfg.Real(0, math.inf, "clamp"), mfg.Positive()), (mfg.Real(0.01, 1),)
    game = _game(
        {"T": 10.0, "N": 10, "discount": 0.04, "state_space": states, "action_space": actions},
        initial=lambda z: torch.stack([2 * z[..., 0].clamp_min(0), (0.3 * z[..., 1]).exp()], -1),
        drift=drift,
        diffusion=lambda t, x, u, crowd: x * x.new_tensor([0, 0.2]),
        running_reward=lambda t, x, u, crowd: -1 / (u * cash(x, crowd))[..., 0],
        terminal_reward=lambda x, crowd: -1 / x.sum(-1),
    )
    return Case(game, [(0, 12), (0.15, 6)], [(0.01, 1)])


def growth() -> Case:
    """Ramsey's capital has no noise, and nothing says that it must stay positive."""
    game = _game(
        {"T": 10.0, "N": 10, "discount": 0.05, "action_space": (mfg.Positive(),)},
        initial=lambda z: 2 * (0.4 * z).exp(),
        drift=lambda t, x, u, crowd: x**0.36 * crowd.mean**0.1 - 0.08 * x - u,
        diffusion=lambda t, x, u, crowd: 0.0,
        running_reward=lambda t, x, u, crowd: u.log()[..., 0],
        terminal_reward=lambda x, crowd: 3 * x.log()[..., 0],
    )
    return Case(game, [(0.3, 10)], [(0.05, 3)])


def batteries() -> Case:
    """Batteries between empty and full buy at a price that their demand moves."""

    def profit(t: Tensor, x: Tensor, u: Tensor, crowd: mfg.Crowd) -> Tensor:
        price = 1 + 0.8 * torch.sin(math.tau * t) + 0.5 * crowd.action_mean
        return (-price * u - 0.3 * u**2 - 4 * (-8 * x).exp())[..., 0]

    game = _game(
        {"T": 1.0, "N": 12, "state_space": (mfg.Real(0, 1, "clamp"),), "action_bounds": (-2, 2)},
        initial=lambda z: 0.6 * ndtr(z),
        drift=lambda t, x, u, crowd: u,
        diffusion=lambda t, x, u, crowd: 0.15,
        running_reward=profit,
        terminal_reward=lambda x, crowd: x[..., 0],
    )
    return Case(game, [(0, 1)], [(-2, 2)])


def pendulums() -> Case:
    """Pendulums swing up, and like to be in step."""

    def reward(t: Tensor, x: Tensor, u: Tensor, crowd: mfg.Crowd) -> Tensor:
        harmony = crowd.pairwise(lambda x, y: (x - y)[..., :1].cos(), x)
        return (0.5 * harmony - 0.5 * u**2 - x[..., :1].cos())[..., 0]

    game = _game(
        {"T": 2.0, "N": 10, "state_space": (mfg.Circle(math.tau), mfg.Real())},
        initial=lambda z: z * z.new_tensor([0.5, 0.3]) + z.new_tensor([1.0, 0]),
        drift=lambda t, x, u, crowd: torch.cat([x[..., 1:], u - x[..., :1].sin()], -1),
        diffusion=lambda t, x, u, crowd: x.new_tensor([0, 0.3]),
        running_reward=reward,
        terminal_reward=lambda x, crowd: -x[..., 0].cos() - 0.2 * x[..., 1] ** 2,
    )
    return Case(game, [(0, math.tau), (-5, 5)], [(-5, 5)])


def opinions() -> Case:
    """Opinions drift towards those that are within a bound of confidence."""

    def pull(own: Tensor, other: Tensor) -> Tensor:
        return (other - own) * ((other - own).abs() < 0.8)

    game = _game(
        {"T": 3.0, "N": 12},
        initial=lambda z: 4 * ndtr(z) - 2,
        drift=lambda t, x, u, crowd: u + 2 * crowd.pairwise(pull, x),
        diffusion=lambda t, x, u, crowd: 0.1,
        running_reward=lambda t, x, u, crowd: (-2 * u**2 - 0.2 * (x - 0.5).abs())[..., 0],
    )
    return Case(game, [(-3, 3)], [(-1, 1)])


def race() -> Case:
    """All start at one point, and are paid by their rank."""
    game = _game(
        {"T": 1.0, "N": 10},
        initial=lambda z: 0 * z,
        drift=lambda t, x, u, crowd: u,
        diffusion=lambda t, x, u, crowd: 0.5,
        running_reward=lambda t, x, u, crowd: -0.5 * u[..., 0] ** 2,
        terminal_reward=lambda x, crowd: crowd.pairwise(lambda x, y: y < x, x)[..., 0] ** 2,
    )
    return Case(game, [(-3, 4)], [(-1, 3)])


def execution() -> Case:
    """Traders sell 10,000 shares without noise, and pay a spread and a power impact."""

    def profit(t: Tensor, x: Tensor, u: Tensor, crowd: mfg.Crowd) -> Tensor:
        fees = 0.05 * u.abs() + 1e-3 * u.abs() ** 1.5
        return (1e-5 * x * crowd.action_mean - fees - 2e-5 * x**2)[..., 0]

    game = _game(
        {"T": 1.0, "N": 10},
        initial=lambda z: 1e4 + 0 * z,
        drift=lambda t, x, u, crowd: u,
        diffusion=lambda t, x, u, crowd: 0.0,
        running_reward=profit,
        terminal_reward=lambda x, crowd: -1e-4 * x[..., 0] ** 2,
    )
    return Case(game, [(-1000, 11000)], [(-4e4, 1e4)])


CASES = (life_cycle, savers, growth, batteries, pendulums, opinions, race, execution)


def measure(build: Callable[[], Case]) -> dict[str, Any]:
    """Solve one model, and return its row of the table."""
    (game, states, actions), start = build(), time.process_time()
    result = mfg.solve(game, mfg.NoEntropy(), settings=mfg.Settings(progress=False))
    return {
        "model": build.__name__,
        "seconds": time.process_time() - start,
        "converged": result.converged,
        "estimate": f"{result.error_estimate or math.inf:.2%}",
        "distance": f"{distance_from_best_response(game, result, states, actions):.2%}",
    }


if __name__ == "__main__":
    parser(__doc__).parse_args()
    print(markdown(in_parallel(measure, CASES)))
