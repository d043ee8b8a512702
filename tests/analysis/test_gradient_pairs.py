"""Gradients against central differences of whole equilibria, in games drawn from all features."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from recipes import Written, drawn, refusal_of

import mfgtorch as mfg

STEP = 0.01


class Tuned(Written):
    """Each of its functions reads one of the `knobs`, which are 0 in the plain game."""

    def __init__(self, recipe, knobs, start, discount):
        super().__init__(recipe)
        self.knobs, self.start = knobs, start
        if recipe.horizon == "discounted":
            self.discount = 0.4 + 0.3 * discount
        if recipe.horizon == "finite":
            self.discount = 0.2 + 0.3 * discount
            self.terminal_reward = lambda x, crowd: knobs[0] * x[..., 0]
        if recipe.walls == "absorb":
            self.exit_reward = lambda t, x, crowd: knobs[1] * (1 + x[..., 0])

    def initial(self, z):
        x = super().initial(z)
        return x + self.along_line(x, 0.3 * self.start * torch.ones_like(z[..., :1]))

    def drift(self, t, x, u, crowd):
        return super().drift(t, x, u, crowd) + self.along_line(x, self.knobs[2] * self.speed(u))

    def diffusion(self, t, x, u, crowd):
        return 0.4 + 0.3 * self.knobs[3]

    def running_reward(self, t, x, u, crowd):
        toll = self.knobs[4] * self.place(x) + self.knobs[5] * self.speed(u)
        return super().running_reward(t, x, u, crowd) + toll[..., 0]

    def own_switching(self, t, x, u, crowd):
        return super().own_switching(t, x, u, crowd) + self.knobs[6:8]

    def own_jump_rates(self, t, x, u, crowd):
        return 0.7 + self.knobs[6:7]

    def own_jump_sizes(self, t, x, u, crowd):
        return self.along_line(x, -0.3 + 0.5 * self.knobs[None, 7:8])

    def own_action_bounds(self, t, x, crowd):
        low, high = super().own_action_bounds(t, x, crowd)
        return low + self.knobs[8], high + self.knobs[9]

    def own_excess_demand(self, t, crowd):
        return super().own_excess_demand(t, crowd) + self.knobs[10]


def problem_of(recipe, numbers):
    game = Tuned(recipe, *numbers)
    if not recipe.split:
        return game
    return mfg.Populations(a=game, b=Tuned(recipe, -0.5 * numbers[0], *numbers[1:]))


def solved(recipe, problem):
    evaluate = mfg.Evaluation(anarchy=False)
    entropy = mfg.ShannonEntropy(recipe.temperature)
    settings = mfg.Settings(progress=False, tolerance=1e-3)
    result = mfg.solve(problem, entropy, settings=settings, goal=recipe.goal, evaluate=evaluate)
    assert result.error_estimate < 0.003, result.remedy  # which is the default tolerance
    return result


def figures(recipe, run):
    """The last mean and variance, the first mean action, the value, and any first price."""
    run = run.populations["a"] if recipe.split else run
    first, last = run.mean_field[0], run.mean_field[-1]
    value = torch.tensor(run.metrics.value) if isinstance(run, mfg.Result) else run.value
    numbers = [last.mean, last.variance, first.action_mean, value, *[first.price] * recipe.market]
    return [each.flatten()[0] for each in numbers]


def compared(seed):
    """The slopes of the `figures` in a random direction, and their differences to either side."""
    recipe, twin = drawn(seed)
    recipe = replace(recipe, split=twin == "split", market=twin in ("market", "dummy"))
    if refusal_of(recipe):
        recipe = replace(recipe, goal="nash")
    rng = np.random.default_rng(seed)
    direction = [torch.tensor(rng.uniform(-1, 1, shape)) for shape in (11, (), ())]

    numbers = [torch.zeros_like(each).requires_grad_() for each in direction]
    problem = problem_of(recipe, numbers)
    result = solved(recipe, problem)
    found = []
    for figure in figures(recipe, mfg.differentiate(problem, result)):
        slopes = torch.autograd.grad(figure, numbers, retain_graph=True, materialize_grads=True)
        found.append(sum(float((a * b).sum()) for a, b in zip(slopes, direction, strict=True)))

    above, below = (
        np.array(figures(recipe, solved(recipe, problem_of(recipe, [h * d for d in direction]))))
        for h in (STEP, -STEP)
    )
    here = np.array(figures(recipe, result))
    return recipe, np.array(found), np.stack([above - here, here - below]) / STEP


def marks_of(seed):
    reason = "the best action is about to jump, and the agents whom it passes are undercounted"
    missed = pytest.mark.xfail(seed in (30, 34), reason=reason, raises=AssertionError, strict=True)
    return [missed, *[pytest.mark.slow] * (seed not in (0, 2, 3))]


@pytest.mark.parametrize("seed", [pytest.param(each, marks=marks_of(each)) for each in range(72)])
def test_a_gradient_is_the_slope_of_whole_equilibria(seed):
    recipe, found, sides = compared(seed)
    # Each equilibrium has its own cells. Their errors show as a gap between the two differences.
    right = found.clip(sides.min(0), sides.max(0))
    assert found == pytest.approx(right, rel=0.02, abs=0.005), recipe
