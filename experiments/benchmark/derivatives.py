"""What a gradient and the test of stability cost, beside a solve."""

import time
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor, nn

import mfgtorch as mfg
from mfgtorch.solvers.grid import solver

_WIDTHS = (12, 98)
_ROUNDS = 3
_QUIET = mfg.Settings(progress=False)


def _tolled(kind: Any, width: int) -> Any:
    """Return the default game of a `kind`, whose agents pay a toll: a network of their place."""

    class Tolled(kind):  # type: ignore[misc]
        def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: mfg.Crowd) -> Any:
            return super().running_reward(t, x, u, crowd) - 0.1 * self.toll(x[..., :1])[..., 0]

    torch.manual_seed(0)
    game = Tolled()
    layers = nn.Linear(1, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()
    game.toll = nn.Sequential(*layers, nn.Linear(width, 1)).double()
    return game


def _seconds(call: Callable[[], Any]) -> float:
    start = time.process_time()
    call()
    return time.process_time() - start


def _backward(game: mfg.Game, result: mfg.Result) -> None:
    torch.autograd.backward(mfg.differentiate(game, result).mean_field[-1].variance.sum())


def gradients() -> list[dict[str, Any]]:
    """The last variance by all weights of a toll, with every check."""
    rows = []
    for kind, width in product((mfg.Aiyagari, mfg.Anarchy, mfg.CrowdAversion), _WIDTHS):
        game = _tolled(kind, width)
        solve = partial(mfg.solve, game, settings=_QUIET)
        backward_pass = partial(_backward, game, solve())
        rounds = [(_seconds(solve), _seconds(backward_pass)) for _ in range(_ROUNDS)]
        solving, backward = np.median(rounds, 0)
        weights = sum(each.numel() for each in game.toll.parameters())
        row = {"game": kind.__name__, "weights": weights, "solve": solving, "gradient": backward}
        rows.append(row | {"ratio": backward / solving})
    return rows


def stability() -> list[dict[str, Any]]:
    """The test's seconds over those of the rest of a default run."""
    rows = []
    kinds = mfg.Huggett, mfg.Epidemic, mfg.CrowdAversion, mfg.Evacuation, mfg.MarketMaker
    for kind in (*kinds, mfg.Anarchy, mfg.Cournot, mfg.CuckerSmale, mfg.Kuramoto):
        mfg.solve(kind(), settings=_QUIET)
        with patch.object(solver, "is_stable", wraps=solver.is_stable) as test:
            whole = _seconds(partial(mfg.solve, kind(), settings=_QUIET))
        own = _seconds(partial(solver.is_stable, *test.call_args.args))
        rows.append({"game": kind.__name__, "share": own / (whole - own)})
    return rows
