"""Anderson acceleration, on maps whose fixed points are known."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from mfgtorch.equilibrium import Anderson
from mfgtorch.randomness import normal, stream
from mfgtorch.solvers.fitted_q.anderson import NoisyAnderson


def euclidean(stack):
    return stack.movedim(1, 0).flatten(1)


def iterate(mapping, start, steps, kind=Anderson, noise=0.0):
    """The iterates of two unknowns, which hold the first entry of `start` and the rest."""
    unknowns = [nn.Parameter(part[:, None].clone()) for part in start.tensor_split([1])]
    anderson, path = kind(unknowns), [start]
    for _ in range(steps):
        anderson.noise = noise * len(start) ** 0.5
        residual = mapping(path[-1]) - path[-1] + noise * normal(stream(len(path)), len(start))
        for unknown, part in zip(unknowns, residual.tensor_split([1]), strict=True):
            anderson.set_residual(unknown, part[:, None], euclidean)
        anderson.step()
        path.append(torch.cat([unknown.detach()[:, 0] for unknown in unknowns]))
    return torch.stack(path)


@given(st.integers(0, 10**6), st.floats(1.5, 8))
def test_it_finds_a_fixed_point_that_plain_iteration_flies_from(seed, overshoot):
    axes = torch.linalg.qr(normal(stream(seed), 4, 4)).Q
    matrix = axes * torch.tensor([-overshoot, -0.5, 0.2, 0.8]).double() @ axes.T
    exact = 0.5 * normal(stream(seed, "answer"), 4)
    path = iterate(lambda x: exact + matrix @ (x - exact), 0 * exact, 40)
    torch.testing.assert_close(path[-1], exact, atol=1e-6, rtol=0)


def test_it_beats_plain_iteration_on_a_slow_contraction():
    path = iterate(lambda x: 0.95 * x + 0.005, torch.zeros(2).double(), 20)
    assert (path[-1] - 0.1).abs().max() < 0.1 * 0.95**20 / 100


def test_it_leaves_a_fixed_point_that_repels_all_play_nearby():
    path = iterate(lambda x: torch.tanh(2 * x), torch.full((2,), 0.08).double(), 30)
    assert path[-1].tolist() == pytest.approx([0.957504] * 2, abs=1e-5)


def test_its_memory_survives_a_change_of_basis():
    def run(flip_at):
        unknown, sign = nn.Parameter(torch.zeros(2, 1).double()), 1
        anderson = Anderson([unknown])
        for step in range(6):
            if step == flip_at:
                anderson.transform(unknown, torch.neg)
                unknown.data, sign = -unknown.data, -1
            x = sign * unknown.detach()
            anderson.set_residual(unknown, sign * ((2 * x.flip(0)).cos() - x), euclidean)
            anderson.step()
        return sign * unknown.detach()

    torch.testing.assert_close(run(3), run(None))


def test_under_noise_it_settles_within_the_noise():
    path = iterate(lambda x: 1 - 2 * x, torch.zeros(8).double(), 40, NoisyAnderson, noise=0.01)
    assert (path[20:] - 1 / 3).square().mean().sqrt() < 0.02
