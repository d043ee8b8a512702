"""Games drawn from all features, each beside a twin that is the same game in other words."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import by_default
from recipes import TWINS, Written, drawn, refusal_of

import mfgtorch as mfg


def answer_to(recipe):
    """The crowd's last mean and its first mean actions at some states, all in the plain units."""
    game = Written(recipe)
    problem = mfg.Populations(a=game, b=Written(recipe)) if recipe.split else game
    entropy = mfg.ShannonEntropy(recipe.temperature * recipe.money)
    result = by_default(problem, entropy, goal=recipe.goal, evaluate=mfg.Evaluation(anarchy=False))
    assert result.converged and result.solver == "grid", result.remedy
    run = result.populations["a"] if recipe.split else result
    x = [
        [recipe.origin + recipe.length * place, mood != recipe.flipped, *[1] * recipe.dummy]
        for place in (-0.3, 0.1, 0.4)
        for mood in (False, True)
    ]
    actions = run.policy(0, np.array(x, float), run.mean_field[0]).mean.flatten()
    if recipe.actions == "finite" and not recipe.temperature:  # a state may lie on a threshold
        actions = run.mean_field[0].action_mean.flatten()
    return np.r_[float(game.place(run.mean_field[-1].mean)), actions]


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(each, marks=pytest.mark.slow) for each in range(12, 72))]
)
def test_a_game_is_the_same_however_it_is_written(seed):
    recipe, name = drawn(seed)
    twin = replace(recipe, **TWINS[name])
    if recipe.walls == "absorb":  # a bonus would be a reason to stay
        twin = replace(twin, bonus=0.0)
    if words := refusal_of(twin):
        with pytest.raises(mfg.SettingError, match=words):
            answer_to(twin)
    else:
        assert answer_to(twin) == pytest.approx(answer_to(recipe), abs=0.005), (name, recipe)
