"""The parts of Algorithm 1 can be a user's own, and a wrong one gets a message."""

from dataclasses import dataclass

import pytest
import torch
from helpers import by_default

import mfgtorch as mfg

pytestmark = pytest.mark.filterwarnings("ignore::mfgtorch.ConvergenceWarning")
EXACT = mfg.theory.equilibrium(mfg.LinearQuadratic(), mfg.ShannonEntropy()).policy


@dataclass
class Forward(mfg.Estimator):
    radius: float = 1e-5

    def estimate(self, objective, vector, generator):
        shifted = vector + self.radius * torch.eye(len(vector))
        values = objective.values(torch.cat([vector[None], shifted]))
        return mfg.Estimate(values[0], (values[1:] - values[0]) / self.radius)


@dataclass
class Momentum(mfg.StepRule):
    rate: float = 0.3

    def direction(self, vector, estimate, geometry, memory):
        natural = geometry.natural(vector, estimate.gradient)
        memory["last"] = natural.clamp(-1, 1) + 0.3 * memory.get("last", 0)
        return memory["last"]


@dataclass
class Root(mfg.UpdateRule):
    power: float = -0.2

    def share(self, iteration):
        return iteration**self.power


class Gain(mfg.Policy):
    def __init__(self, knots=1):
        self.knots = knots

    def shapes(self, layout):
        return {"gain": (self.knots, 1), "log_variance": (layout.steps, 1)}

    def mean(self, coefficients, x, crowd):
        return coefficients[0] * (crowd.mean - x)


def own(iterations, **options):
    optimizer = mfg.Optimizer(Forward(), Momentum(), max_paths=2048)
    parts = {"policy": Gain(), "optimizer": optimizer, "mean_field": Root()}
    return by_default(settings={"outer_iterations": iterations}, **parts | options)


@pytest.mark.parametrize("seed", range(2))
def test_own_parts_learn_the_paper_s_equilibrium(seed):
    result = own(24, seed=seed)
    assert result.variance == pytest.approx(EXACT.variance, rel=0.05)
    assert float(result.policy.gain) == pytest.approx(EXACT.per_step(5)[0][0], rel=0.05)


def test_they_are_saved_with_the_run(tmp_path):
    own(2, run_dir=tmp_path)
    assert own(4, run_dir=tmp_path, resume=True).to_json() == own(4).to_json()


def having(base, **members):
    return type("Own", (base,), members)()


def estimating(function):
    return {"optimizer": mfg.Optimizer(having(mfg.Estimator, estimate=function), mfg.AdamStep())}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (estimating(lambda _, f, v, g: v), "return an mfg.Estimate"),
        (estimating(lambda _, f, v, g: mfg.Estimate(v[0], v[1:])), r"gradient has shape \[5\]"),
        (estimating(lambda _, f, v, g: f.values(v)), r"give \[B, 6\]"),
        (estimating(lambda _, f, v, g: f.gradient(v)), "differentiates = True"),
        (
            {"optimizer": mfg.Optimizer(step=having(mfg.StepRule, direction=lambda *_: 0.0))},
            "its direction is 0.0",
        ),
        ({"mean_field": having(mfg.UpdateRule, share=lambda _, k: 2)}, r"share\(1\) is 2"),
        ({"mean_field": having(mfg.UpdateRule, combine=lambda *_: None)}, "return a MeanField"),
        ({"policy": having(Gain, shapes=lambda _, layout: {"gain": (1,)})}, "has no variance"),
        ({"policy": having(Gain, draw=lambda _, g: {"gian": 1.0})}, "did you mean gain"),
        ({"policy": having(Gain, mean=lambda _, c, x, crowd: x[..., 0])}, "mean returned shape"),
        ({"policy": having(Gain, plan_from=lambda _, p: tuple(p.values()))}, "return an mfg.Plan"),
    ],
)
def test_a_wrong_part_is_named(options, message):
    with pytest.raises(mfg.SettingError, match=message):
        own(2, **options)
