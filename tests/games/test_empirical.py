"""An initial law that is a table."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import Trip, by_default
from hypothesis import given
from hypothesis import strategies as st

import mfgtorch as mfg

EVEN = torch.special.ndtri((torch.arange(20_000).double()[:, None] + 0.5) / 20_000)


@given(st.lists(st.integers(0, 9), min_size=1, max_size=12).filter(any))
def test_each_row_is_drawn_by_its_weight(weights):
    rows = np.c_[np.arange(len(weights))[::-1], np.arange(len(weights))]
    drawn = mfg.Empirical(rows, weights)(EVEN)
    assert (drawn.sum(1) == len(weights) - 1).all()
    counts = drawn[:, 1].long().bincount(minlength=len(weights))
    assert counts / len(EVEN) == pytest.approx(np.array(weights) / sum(weights), abs=1e-4)
    assert not counts[np.array(weights) == 0].any()


@pytest.mark.parametrize("solver", ["grid", "learner"])
def test_a_game_starts_from_a_data_frame(solver):
    frame = pd.DataFrame({"wealth": [-1.0, 0.5, 2.0]})
    game = type("Observed", (Trip,), {"initial": mfg.Empirical(frame, [1, 2, 1])})(N=2)
    start = by_default(game, solver=solver).mean_field[0]
    assert (float(start.mean), float(start.variance)) == pytest.approx((0.5, 1.125), abs=3e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([],), r"rows=<shape \[0\]>"),
        (([[1.0], [math.nan]],), r"rows\[1\]=\[nan\]"),
        ((["a"],), "give numbers"),
        (([1, 2], [1]), "each of the 2 rows"),
        (([1, 2], [1, -1]), r"weights\[1\]=-1"),
        (([1, 2], [0, 0]), "positive weight"),
    ],
)
def test_a_bad_table_is_named(arguments, message):
    with pytest.raises(mfg.SettingError, match=message):
        mfg.Empirical(*arguments)
