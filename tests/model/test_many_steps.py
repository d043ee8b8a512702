"""A game's function is called for many steps at once if it allows that, with the same answer."""

import numpy as np
import pytest
import torch
from helpers import by_default, trip

import mfgtorch as mfg

READINGS = {
    "mean": lambda x, crowd: (x * crowd.mean)[..., 0],
    "actions": lambda x, crowd: (x * crowd.action_average(lambda y, u: u.tanh()))[..., 0],
    "density": lambda x, crowd: crowd.density(x, 0.3),
    "pairs": lambda x, crowd: crowd.pairwise(lambda x, y: (x - y).cos(), x)[..., 0],
    "particles": lambda x, crowd: (x * crowd.particles.sin().mean(-2, keepdim=True))[..., 0],
}
# The same time, read in ways that `torch.vmap` allows and in ways that it does not.
CLOCKS = {
    "tensor": lambda t, crowd: t,
    "step": lambda t, crowd: crowd.step / 3,
    "branch": lambda t, crowd: t if t > 0 else 0.0,
    "numpy": lambda t, crowd: float(np.asarray(t)),
}


def solved(reading, clock):
    shapes = []

    def running_reward(t, x, u, crowd):
        shapes.append(u.shape)
        cost = 0.5 * (1 + CLOCKS[clock](t, crowd)) * u.square().sum(-1)
        return -cost - 0.5 * READINGS[reading](x, crowd)

    result = by_default(trip(running_reward=running_reward), mfg.ShannonEntropy(0.1))
    return result.policy.vector(), len(shapes)


@pytest.mark.parametrize(
    ("reading", "clock"),
    [*((each, "step") for each in READINGS), ("mean", "branch"), ("mean", "numpy")],
)
def test_the_loop_gives_what_one_call_does(reading, clock):
    at_once, few = solved(reading, "tensor")
    one_by_one, many = solved(reading, clock)
    torch.testing.assert_close(one_by_one, at_once, rtol=1e-6, atol=1e-8)
    assert few < many
