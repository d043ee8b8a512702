"""The Krusell-Smith example of sequence-jacobian: its steady state, a shock, and derivatives.

Both find the interest rate for given parameters. The peer knows the Euler equation and a bracket.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import sequence_jacobian as sj
from sequence_jacobian.examples import krusell_smith as example
from torch import Tensor

import mfgtorch as mfg
from experiments.paper.sheet import Sheet

_GIVEN = {"eis": 1.0, "delta": 0.025, "alpha": 0.11, "rho": 0.966, "sigma": 0.5, "nS": 7}
_GIVEN |= {"L": 1.0, "amax": 200, "beta": 0.98195279, "Z": 0.881646}
_BRACKET = (2.7, 3.7)  # of the capital, for interest rates from 0.5% to 1.5%
_CAPITAL = 22 / 7
_BETAS = (0.98 / 1.01, 0.999 / 1.01)  # the example's bracket
_USUAL, _FINEST = 500, 8000  # points of wealth: the package's tutorial, and the reference
_SHOCK = 0.01
_PERSISTENCE = 0.8
_HORIZONS = (100, 300)
_FINE = 1e-4  # a tolerance
_ROUNDS = 11


@cache
def _peer() -> Any:
    household = example.hh.add_hetinputs([example.income, example.make_grids])
    return sj.create_model([household, example.firm, example.mkt_clearing])


def _peer_steady(points: int) -> Any:
    given, targets = _GIVEN | {"nA": points}, {"asset_mkt": 0.0}
    return _peer().solve_steady_state(given, {"K": _BRACKET}, targets, solver="brentq")


class _ByCapital(mfg.Aiyagari):
    """The peer's statement of the economy: capital is the unknown, and prices follow from it."""

    excess_demand = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        super().__post_init__()
        del self.price_space

    def rate(self, crowd: mfg.Crowd) -> Tensor:
        ratio = crowd.mean[..., :1] / self.labour
        return self.share * self.productivity * ratio ** (self.share - 1) - self.depreciation


def _economy(kind: type[mfg.Aiyagari] = mfg.Aiyagari) -> mfg.Aiyagari:
    incomes, _, chain = sj.grids.markov_rouwenhorst(_GIVEN["rho"], _GIVEN["sigma"], _GIVEN["nS"])
    return kind(
        discount=-math.log(_GIVEN["beta"]), risk_aversion=1.0, incomes=incomes.tolist(),
        rates=chain.tolist(), wealth=3.0, dt=1.0, productivity=_GIVEN["Z"], share=_GIVEN["alpha"],
        depreciation=_GIVEN["delta"], labour=_GIVEN["L"],
    )  # fmt: skip


def _solve(game: mfg.Game, tolerance: float | None = None) -> mfg.Result:
    settings = mfg.Settings(tolerance=tolerance, progress=False)
    return mfg.solve(game, mfg.NoEntropy(), settings=settings)


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return call(), time.process_time() - start


def _peer_rate(points: int) -> float:
    return float(_peer_steady(points)["r"])


def _own_rate(game: mfg.Aiyagari, tolerance: float | None) -> float:
    return game.rate(_solve(game, tolerance).mean_field[0]).item()


def steady_states(out: Path) -> list[dict[str, Any]]:
    """The interest rate's error against seconds, once the peer has compiled."""
    first, again = (_timed(partial(_peer_rate, 50))[1] for _ in range(2))
    print(f"sequence-jacobian compiles for {first - again:.1f} s", flush=True)
    calls = {
        ("sequence-jacobian", f"{points} points"): partial(_peer_rate, points)
        for points in (100, 200, _USUAL, 1000, 2000)
    }
    for method, kind in (("mfgtorch", _ByCapital), ("mfgtorch with price_space", mfg.Aiyagari)):
        for tolerance in (None, _FINE):
            setting = f"tolerance {tolerance}" if tolerance else "default"
            calls[method, setting] = partial(_own_rate, _economy(kind), tolerance)
    # They take turns, so that a slow spell of the machine meets all alike.
    rounds = [[_timed(call) for call in calls.values()] for _ in range(_ROUNDS)]
    rows: list[Any] = [
        (*names, *medians) for names, medians in zip(calls, np.median(rounds, 0), strict=True)
    ]
    exact = _peer_rate(_FINEST)
    sheet = Sheet(1, 1, 5.2)
    axes = sheet.next("The steady state", "seconds", "relative error of the rate", log=True)
    for method in dict.fromkeys(row[0] for row in rows):
        rates, times = np.array([row[2:] for row in rows if row[0] == method]).T
        axes.plot(times, np.abs(rates / exact - 1), "o-", label=method)
    sheet.save(out / "benchmark_steady_state")
    usual = next(row[3] for row in rows if row[1] == f"{_USUAL} points")
    return [
        {"method": m, "setting": s, "error": abs(r / exact - 1), "seconds": t, "ratio": t / usual}
        for m, s, r, t in rows
    ]


def _shock(steps: int) -> Any:
    return _SHOCK * _GIVEN["Z"] * _PERSISTENCE ** np.arange(steps)


def _peer_response(steady: Any, steps: int) -> dict[str, Any]:
    shock = {"Z": _shock(steps)}
    path = _peer().solve_impulse_nonlinear(steady, ["K"], ["asset_mkt"], shock, verbose=False)
    return {"capital": path["K"], "interest rate": path["r"], "consumption": path["C"]}


def _own_response(result: mfg.Result, steady: mfg.Result) -> dict[str, Any]:
    flow = result.mean_field
    still = steady.mean_field[0]
    paths = {
        "capital": [(crowd.mean - still.mean)[..., 0] for crowd in flow.crowds[1:]],
        "interest rate": flow.price - still.price,  # type: ignore[operator]
        "consumption": [crowd.action_mean - still.action_mean for crowd in flow.crowds[:-1]],
    }
    return {name: np.ravel(np.array(path)) for name, path in paths.items()}


def transitions(out: Path) -> list[dict[str, Any]]:
    """The nonlinear responses, as deviations from each method's own steady state."""
    steady = _solve(_economy())
    usual = _peer_steady(_USUAL)
    finest = _peer_steady(_FINEST)
    sheet = Sheet(1, 3, 4.2)
    rows = []
    for steps in _HORIZONS:
        calls = (
            partial(mfg.impulse_response, _economy(), steady, {"productivity": _shock(steps)}),
            partial(_peer_response, usual, steps),
        )
        ours = _own_response(calls[0](), steady)
        exact = _peer_response(finest, steps)
        rounds = [[_timed(call)[1] for call in calls] for _ in range(_ROUNDS)]
        seconds, theirs = np.median(rounds, 0)

        row = {"steps": steps, "seconds": seconds, "the peer's": theirs, "ratio": seconds / theirs}
        for name, known in exact.items():
            row[name] = f"{np.abs(ours[name] - known).max() / np.abs(known).max():.3%}"
            if steps == _HORIZONS[0]:
                axes = sheet.next(name.capitalize(), "quarter", "deviation")
                axes.plot(ours[name], lw=3, alpha=0.5, label="mfgtorch")
                axes.plot(known, "k--", lw=1, label="sequence-jacobian")
        rows.append(row)
    sheet.save(out / "benchmark_transition")
    return rows


def _peer_jacobian(steady: Any, steps: int) -> Any:
    return _peer().solve_jacobian(steady, ["K"], ["asset_mkt"], ["Z"], T=steps)["K"]["Z"]


def _wealth(crowd: mfg.Crowd) -> Tensor:
    return crowd.mean[..., :1]


def jacobians() -> list[dict[str, Any]]:
    """Capital by productivity. The error is over the first half, which no horizon cuts short."""
    steps = _HORIZONS[-1]
    half = steps // 2
    theirs = partial(_peer_jacobian, _peer_steady(_USUAL), steps)
    exact = _peer_jacobian(_peer_steady(_FINEST), steps)[:half, :half]
    rows = []
    for method, kind in (("mfgtorch", _ByCapital), ("mfgtorch with price_space", mfg.Aiyagari)):
        game = _economy(kind)
        ours = partial(mfg.jacobian, game, _solve(game), "productivity", _wealth, steps)
        found = ours().numpy()[1 : half + 1, :half]  # the peer dates wealth at a period's end
        rounds = [[_timed(call)[1] for call in (ours, theirs)] for _ in range(_ROUNDS)]
        own, peer = np.median(rounds, 0)
        error = f"{np.abs(found - exact).max() / np.abs(exact).max():.3%}"
        row = {"method": method, "error": error, "seconds": own, "the peer's": peer}
        rows.append(row | {"ratio": own / peer})
    return rows


def _peer_discount() -> float:
    given = _GIVEN | {"nA": _USUAL, "K": _CAPITAL}
    steady = _peer().solve_steady_state(given, {"beta": _BETAS}, {"asset_mkt": 0}, solver="brentq")
    return -math.log(steady["beta"])


def _own_discount() -> float:
    fit = mfg.calibrate(
        lambda discount: replace(_economy(_ByCapital), discount=discount),
        {"discount": -math.log(_BETAS[0])},
        lambda answer: _wealth(answer.mean_field[0]) - _CAPITAL,
        mfg.NoEntropy(),
        settings=mfg.Settings(progress=False),
    )
    return float(fit.parameters["discount"])


def calibrations() -> list[dict[str, Any]]:
    """The discount that gives the example's capital. We begin at one end of the peer's bracket."""
    rows = []
    for method, call in (("sequence-jacobian", _peer_discount), ("mfgtorch", _own_discount)):
        discount = call()
        seconds = np.median([_timed(call)[1] for _ in range(3)])
        rows.append({"method": method, "discount": f"{discount:.6f}", "seconds": seconds})
    return rows
