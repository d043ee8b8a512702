"""A coordinate's name reaches every table and picture as text, and changes nothing else."""

import csv
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray as xr
from helpers import Trip, by_default
from matplotlib.text import Text
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mfgtorch as mfg
from mfgtorch.model import check_declarations
from mfgtorch.reporting import plotting, terminal
from mfgtorch.reporting.comparison import compare

ENTROPY = mfg.ShannonEntropy(0.3)
STOCK, MOOD, ORDER, PRICE = "Vermögen in $ or $_", "β/mood", "<b>order</b> $^$", "[red]r, in €<i>"


class Traders(Trip):
    """They buy at the price at which their mean order is 0.2."""

    state_space = (mfg.Real(name=STOCK), mfg.Finite(2, name=MOOD))
    action_space = (mfg.Real(name=ORDER),)
    price_space = (mfg.Real(-3, 3, name=PRICE),)

    def initial(self, z):
        return torch.stack([0.3 * z[..., 0], (z[..., 1] > 0).to(z)], -1)

    def drift(self, t, x, u, crowd):
        return torch.cat([u, 0 * u], -1)

    def diffusion(self, t, x, u, crowd):
        return x.new_tensor([0.3, 0])

    def running_reward(self, t, x, u, crowd):
        return -(u * (crowd.price - x[..., 1:]) + u**2 / 2)[..., 0]

    def excess_demand(self, t, crowd):
        return crowd.action_mean - 0.2


def having(game, **attributes):
    vars(game).update(attributes)
    return game


def unnamed(game):
    keys = [key for key in ("state_space", "action_space", "price_space") if getattr(game, key)]
    return having(game, **{k: [replace(c, name=None) for c in getattr(game, k)] for k in keys})


def texts(figure):
    return {text.get_text() for text in figure.findobj(Text)}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The result, and the texts of the pictures in its folder and on its board."""
    drawn, render = [], plotting.NotebookFigure.savefig

    def savefig(figure, *args, **options):
        render(figure, *args, **options)
        drawn.append(texts(figure))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plotting.NotebookFigure, "savefig", savefig)
        folder = tmp_path_factory.mktemp("runs") / "named"
        return by_default(Traders(N=2), ENTROPY, run_dir=folder), drawn


def test_a_loaded_run_s_table_has_the_names_and_keeps_them_in_netcdf(run, tmp_path):
    table = mfg.load(run[0].run_dir).to_xarray(9)
    assert table.density.dims == ("time", STOCK, "x1") and table.x1.long_name == MOOD
    assert table["mean"].sel(state=MOOD).values == pytest.approx(0.5, abs=1e-3)
    assert (table.action.item(), table.market.item()) == (ORDER, PRICE)
    table.to_netcdf(tmp_path / "table.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "table.nc"), table)


def test_paths_have_the_names_and_no_other_column_may_be_one(run):
    frame = mfg.simulate(Traders(N=2), run[0], agents=5).to_dataframe()
    assert list(frame) == ["step", "time", "agent", STOCK, MOOD, ORDER, "reward", "alive"]
    for column in {*frame, *run[0].to_xarray(9).variables} - {STOCK, MOOD, ORDER}:
        with pytest.raises(mfg.SettingError, match=r"action_space\[0\]\.name"):
            check_declarations(having(Traders(), action_space=(mfg.Real(name=column),)))


def test_all_pictures_have_the_names(run):
    result, (*board, summary, crowd) = run
    figure = mfg.load(result.run_dir).plot()
    assert figure._repr_png_()
    assert texts(figure) >= {STOCK, f"Density, {MOOD} = 1", f"Mean {ORDER}", PRICE}
    assert summary >= {STOCK, ORDER, f"Mean {ORDER}", PRICE} and crowd >= {STOCK, MOOD}
    for shown in (board[-1], summary):
        assert any(text.startswith(f"{STOCK}, at {MOOD} = ") for text in shown)
    for shown in (*board, summary, crowd, texts(figure)):
        assert not any(old in text for text in shown for old in ("x0", "x1", "u0"))


def test_a_price_s_name_is_printed_and_reported(run, tmp_path, capsys):
    result, key = run[0], f"price_{PRICE}"
    terminal.show(result)
    assert f"price ({PRICE}): " in repr(result) and f"price ({PRICE}): " in capsys.readouterr().out
    assert "€&lt;i&gt;" in result._repr_html_() and "<i>" not in result._repr_html_()
    assert key in result.history and "price0" not in result.history
    tags = EventAccumulator(str(result.run_dir)).Reload().Tags()["scalars"]
    assert {f"outer/{key}", f"2_schedules/{key}"} <= set(tags)
    compare(result.run_dir.parent, tmp_path)
    (row,) = csv.DictReader((tmp_path / "runs.csv").read_text("utf-8").splitlines())
    assert float(row[key]) == result.prices.value[0, 0]


def test_names_change_no_answer_and_no_run_s_identity(run, tmp_path):
    named, game = run[0], unnamed(Traders(N=2))
    assert game.state_space == list(Traders.state_space)
    plain = by_default(game, ENTROPY)
    assert np.array_equal(plain.prices.value, named.prices.value) and "price0" in plain.history
    assert set(plain.to_xarray(9).coords) == {"time", "x0", "x1"}
    assert STOCK in by_default(Traders(N=2), ENTROPY, start=plain).to_xarray(9).dims
    shutil.copytree(named.run_dir, tmp_path / "copy")
    resumed = by_default(game, ENTROPY, run_dir=tmp_path / "copy", resume=True)
    assert STOCK in resumed.to_xarray(9).dims


def test_populations_share_the_names_on_which_they_agree():
    def walkers(action):
        spaces = {
            "state_space": (mfg.Real(name="place"),),
            "action_space": (mfg.Real(name=action),),
        }
        return having(Trip(N=1), **spaces)

    result = by_default(mfg.Populations(a=walkers("pace"), b=walkers("speed")), ENTROPY)
    assert set(result.to_xarray(9).coords) == {"population", "time", "place", "state"}
    assert result.populations["b"].to_xarray(9).action.item() == "speed"


def test_the_gallery_s_households_are_named():
    result = by_default(mfg.Huggett(), settings={"tolerance": 0.05})
    table = result.to_xarray(9)
    assert table.drift.dims == ("wealth", "income") and table.market.item() == "interest"
    assert texts(result.plot()) >= {"wealth", "income = 1", "Mean consumption"}


@pytest.mark.parametrize("name", [3, "", "  ", b"x", "two\nlines"])
@pytest.mark.parametrize("kind", [mfg.Real(), mfg.Positive(), mfg.Circle(1.0), mfg.Finite(2)])
def test_a_name_is_one_line_of_text(kind, name):
    with pytest.raises(mfg.SettingError, match=rf"{type(kind).__name__}\.name=.*line of text"):
        replace(kind, name=name)


@pytest.mark.parametrize(
    "names", [("a", "a"), (None, "x0"), ("a", "u0"), ("a", "time"), ("a", "value_a", None)]
)
def test_a_name_that_is_taken_is_refused(names):
    game = having(Trip(), state_space=[mfg.Real(name=name) for name in names])
    with pytest.raises(mfg.SettingError, match=rf"state_space\[1\]\.name=.?{names[1]}.*another"):
        by_default(game, ENTROPY)
