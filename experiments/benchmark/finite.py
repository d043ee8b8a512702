"""MFGLib's ten games: exploitability against seconds, beside its three iterative methods.

MFGLib judges every policy, and that is not timed. Figures are shares of the uniform policy's.
"""

import math
import time
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from mfglib.alg import FictitiousPlay, OnlineMirrorDescent, PriorDescent
from mfglib.env import Environment
from mfglib.scoring import exploitability_score

import mfgtorch as mfg
from experiments.paper.sheet import Sheet
from experiments.runs import in_parallel

GAMES = (
    "beach_bar", "building_evacuation", "conservative_treasure_hunting", "crowd_motion",
    "equilibrium_price", "left_right", "linear_quadratic", "random_linear", "rock_paper_scissors",
    "susceptible_infected",
)  # fmt: skip
GOAL = 1e-3
PEERS = {
    "fictitious play": [FictitiousPlay(alpha) for alpha in (0.0, 0.02, 0.1, 0.5, 1.0)],
    "mirror descent": [OnlineMirrorDescent(10.0**power) for power in range(-2, 5)],
    "prior descent": [PriorDescent(10.0**p, n) for p in range(-2, 3) for n in (1, 10)],
}
_PATIENCE = (1.2, 1.0)  # a peer may take that many times as long as mfgtorch, or so many seconds
_STALL = 256  # iterations, after which it must halve its error whenever their number grows fourfold

Trace = list[tuple[float, float]]  # seconds, and the least exploitability by then


class _Clock(lightning.Callback):
    def __init__(self) -> None:
        self.start, self.trace = time.process_time(), Trace()

    def on_train_epoch_end(self, trainer: Any, solver: Any) -> None:
        self.trace.append((time.process_time() - self.start, solver.error_estimate))


def _uniform(env: Environment) -> torch.Tensor:
    return torch.full((env.T + 1, *env.S, *env.A), 1 / math.prod(env.A))


def _ours(env: Environment, unit: float) -> Trace:
    """Time a whole call of `solve` up to each iteration, with its checks of the game."""
    game, settings = mfg.Tabular(env), mfg.Settings(tolerance=GOAL, progress=False)
    result = mfg.solve(game, mfg.NoEntropy(), settings=settings, callbacks=(clock := _Clock()))
    last = exploitability_score(env, game.policy_tensor(result)) / unit
    return [*clock.trace[:-1], (clock.trace[-1][0], last)]


def _peer(env: Environment, unit: float, method: Any, most: float) -> Trace:
    state, seconds, least, trace = method.init_state(env, _uniform(env)), 0.0, 1.0, Trace()
    while seconds < most and least > GOAL:
        start = time.process_time()
        try:
            state = method.step_next_state(state, None, None)
            seconds += time.process_time() - start
            share = exploitability_score(env, state.pi) / unit
        except (RuntimeError, ValueError):  # an overflow, or fictitious play on two action axes
            break
        if math.isnan(share):
            break
        trace.append((seconds, least := min(least, share)))
        if len(trace) >= _STALL and least > trace[len(trace) // 4][1] / 2:
            break
    return trace


def _traces(name: str) -> dict[str, list[Trace]]:
    """Return the trace of each method's every setting."""
    torch.set_default_dtype(torch.float64)  # MFGLib allocates in the default dtype
    try:
        _ours(Environment.left_right(), 1.0)  # the first call in a process imports and warms up
        env = getattr(Environment, name)()
        unit = exploitability_score(env, _uniform(env))
        traces = {"mfgtorch": [_ours(env, unit)]}
        most = max(_PATIENCE[0] * traces["mfgtorch"][0][-1][0], _PATIENCE[1])
        return traces | {k: [_peer(env, unit, m, most) for m in v] for k, v in PEERS.items()}
    finally:
        torch.set_default_dtype(torch.float32)


def _score(trace: Trace) -> tuple[float, float]:
    """Return the seconds to the goal, and for those who miss it how near they came."""
    seconds, share = trace[-1] if trace else (math.inf, 1.0)
    return (seconds, 0.0) if share <= GOAL else (math.inf, share)


def race(out: Path) -> list[dict[str, Any]]:
    """Give each peer one setting for all games, and also each game's best with hindsight."""
    games = dict(zip(GAMES, in_parallel(_traces, GAMES), strict=True))

    def record(method: str, index: int) -> tuple[int, float]:
        seconds = np.array([_score(each[method][index])[0] for each in games.values()])
        return int(np.isinf(seconds).sum()), float(np.log(seconds[np.isfinite(seconds)]).sum())

    chosen = {m: min(range(len(v)), key=lambda i: record(m, i)) for m, v in PEERS.items()}
    sheet, rows = Sheet(2, 5, 3.6), []
    for name, traces in games.items():
        axes = sheet.next(name, "seconds", "relative exploitability", log=True)
        best = {method: min(each, key=_score) for method, each in traces.items()}
        for method, trace in best.items():
            seconds, shares = np.array(trace or [(math.nan, 1.0)]).T
            label = method if name == GAMES[2] else f"_{method}"
            sheet.band(label, seconds, shares.clip(GOAL / 10), "o-", markevery=[-1])
        axes.set(xscale="log", xlim=(1e-4, 100), ylim=(GOAL / 12, 1.5))
        axes.axhline(GOAL, c="0.6", lw=0.8)
        rival = min(PEERS, key=lambda method: _score(best[method]))
        setting = PEERS[rival][traces[rival].index(best[rival])]
        rows.append(
            {"game": name, "mfgtorch": _score(best["mfgtorch"])[0]}
            | {str(PEERS[m][i]): _score(traces[m][i])[0] for m, i in chosen.items()}
            | {"with hindsight": _score(best[rival])[0], "by": str(setting)}
        )
    sheet.save(out / "finite")
    return rows
