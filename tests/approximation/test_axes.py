"""Stretched axes and the exponential value, each by itself."""

import numpy as np
import pytest
import torch
from grids import push_mass
from hypothesis import given
from hypothesis import strategies as st

from mfgtorch.approximation import Mesh, MeshFunction, Stretched, fit_exponential

stretched = st.builds(
    Stretched,
    st.just(-6.0),
    st.just(8.0),
    st.just(256),
    focus=st.floats(-1, 1),
    scale=st.floats(0.5, 3),
)


@given(stretched)
def test_a_place_and_its_point_undo_each_other(axis):
    places = np.linspace(-0.5, 255.5, 33)
    assert axis.place(axis.at(places)) == pytest.approx(places, abs=1e-8)
    assert axis.at(places)[[0, -1]] == pytest.approx([-6, 8])


@given(stretched, st.floats(-2, 2), st.sampled_from([0.0, 0.001, 0.04]))
def test_a_step_on_a_stretched_axis_is_gaussian_both_ways(axis, mean, variance):
    mesh, step = Mesh((axis,)), (np.array([[mean]]), np.array([[variance]]))
    table, fade = np.sin(mesh.points[0]), np.exp(-variance / 2)
    value, slope, curvature = (part.item() for part in MeshFunction(mesh, table).jet(*step))
    assert (value, slope) == pytest.approx([fade * np.sin(mean), fade * np.cos(mean)], abs=2e-3)
    assert curvature == pytest.approx(-value, abs=0.03)
    assert push_mass(mesh, np.ones(1), *step) @ table == pytest.approx(value, abs=1e-4)


@given(st.floats(0.5, 3), st.floats(-1, 1))
def test_a_line_plus_an_exponential_is_recovered(first, second):
    y = torch.randn(400, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    rate = y.new_tensor([-first, second])
    values = 2 + y[:, 1] - 3 * (y @ rate).exp()
    line, found, misfit = fit_exponential(y, torch.ones(400).double(), values, 0.7 * rate, 1.0)
    numbers = [*line.tolist(), *found.rate.tolist(), float(found.weight)]
    assert numbers == pytest.approx([2, 0, 1, -first, second, -3], abs=1e-4)
    assert misfit < 1e-5
    mean = found.expectation(0 * y[:1], y.new_tensor([[0.1, 0.3]])).value
    assert float(mean) == pytest.approx(-3 * np.exp(0.05 * first**2 + 0.15 * second**2), rel=1e-3)


@given(st.floats(-2, 2), st.floats(0.1, 50))
def test_no_exponential_passes_for_a_jump(place, rate):
    y = torch.linspace(-4, 4, 400, dtype=torch.float64)[:, None]
    values = (y[:, 0] > place).to(y)
    misfit = fit_exponential(y, torch.ones_like(values), values, y.new_tensor([rate]), 1.0)[2]
    assert not misfit < 0.05
