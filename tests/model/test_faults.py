"""A fault in a game's function is named with its step and an input that shows it."""

import math
import re

import pytest
import torch
from helpers import Trip, on_grid, solve

import mfgtorch as mfg

SMALL = {"paths": 64, "max_paths": 64}
SOLVERS = {
    "auto": solve,
    "zeroth_order": lambda game: solve(
        game, policy=mfg.LinearPolicy(), optimizer=mfg.Optimizer(**SMALL)
    ),
    "pathwise": lambda game: solve(game, policy=mfg.NeuralPolicy()),
    "grid": on_grid,
}
FAR = 1.6  # agents start around 0, and get here only once they have learned to head for 3


def faulty(name, spoil):
    """`Trip`, whose function `name` goes wrong in one step for agents beyond `FAR`."""

    def function(self, *arguments):
        x, crowd = arguments[0 if name == "terminal_reward" else 1], arguments[-1]
        value = getattr(Trip, name)(self, *arguments)
        return spoil(value, x) if crowd.step in (3, 4) and (x > FAR).any() else value

    return type("Faulty", (Trip,), {name: function})(goal=3.0, N=4)


def nan(value, x):
    spot = torch.where(x > FAR, math.nan, 0 * x)
    return value + (spot if not torch.is_tensor(value) or value.ndim == x.ndim else spot[..., 0])


def error(value, x):
    raise KeyError("no such tariff")


def write(value, x):
    x.clamp_(max=FAR)
    return value


def shown(message):
    return float(re.search(r"\bx=\[([^]]*)]", message)[1])


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", ["drift", "diffusion", "running_reward", "terminal_reward"])
@pytest.mark.parametrize(
    ("spoil", "words"),
    [(nan, "returned NaN"), (error, "no such tariff.*test_faults.py"), (write, "in place")],
)
def test_a_late_fault_is_named(solver, name, spoil, words):
    with pytest.raises(mfg.GameError, match=rf"^Faulty\.{name} .*{words}") as caught:
        SOLVERS[solver](faulty(name, spoil))
    assert f"in step {4 if name == 'terminal_reward' else 3}," in str(caught.value)
    assert shown(str(caught.value)) > FAR


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_wrong_shape_in_a_middle_step_is_named(solver):
    class Odd(Trip):
        def running_reward(self, t, x, u, crowd):
            return -u.square() if crowd.step == 2 else -u.square().sum(-1)

    with pytest.raises(mfg.GameError, match=r"running_reward returned shape .* in step 2"):
        SOLVERS[solver](Odd())


def test_a_root_of_a_negative_state_is_named_and_keeps_its_result():
    class Rate(Trip):
        def initial(self, z):
            return 0.5 * torch.exp(0.2 * z)

        def diffusion(self, t, x, u, crowd):
            return x.sqrt()

    with pytest.raises(mfg.DivergenceError, match=r"Rate\.diffusion returned NaN") as caught:
        solve(Rate())
    assert shown(str(caught.value)) < 0


def test_a_nan_that_only_the_outermost_agents_meet_is_named():
    class Cliff(Trip):
        def running_reward(self, t, x, u, crowd):
            edge = torch.where(x - crowd.mean > 3.3 * crowd.variance.sqrt(), math.nan, 0.0)
            return (edge - u.square()).sum(-1)

    with pytest.raises(mfg.GameError, match=r"Cliff\.running_reward returned NaN"):
        solve(Cliff())


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_nan_for_large_actions_is_named(solver):
    class Capped(Trip):
        def running_reward(self, t, x, u, crowd):
            return (0 * (4.5 - u).sqrt() - 0.5 * u.square()).sum(-1)

    with pytest.raises(mfg.GameError, match=r"Capped\.running_reward returned NaN.* u=\[[4-9]"):
        SOLVERS[solver](Capped(goal=7.0))


def test_a_gradient_that_is_not_finite_is_named():
    class Root(Trip):
        def terminal_reward(self, x, crowd):
            return torch.where(x > 0, x.sqrt(), 0.0).sum(-1)

    with pytest.raises(mfg.GameError, match=r"Root\.terminal_reward has a gradient") as caught:
        SOLVERS["pathwise"](Root())
    assert shown(str(caught.value)) <= 0


@pytest.mark.parametrize("target", ["t", "crowd", "numpy"])
def test_other_writes_are_named(target):
    class Writer(Trip):
        def running_reward(self, t, x, u, crowd):
            if crowd.step == 2:
                {"t": t, "crowd": crowd.mean, "numpy": u.numpy()}[target][...] += 1
            return -u.square().sum(-1)

    with pytest.raises(mfg.GameError, match="running_reward changed its input in place in step 2"):
        solve(Writer())


def test_a_write_that_changes_nothing_is_no_fault():
    class Clamped(Trip):
        def terminal_reward(self, x, crowd):
            return super().terminal_reward(x.clamp_(min=-1e9), crowd)

    settings = {"outer_iterations": 2}
    assert (solve(Clamped(), settings=settings).gain == solve(Trip(), settings=settings).gain).all()
