"""Mirror descent and fictitious play beside MFGLib's, iteration by iteration."""

import time
import warnings
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np
import torch
from mfglib import alg
from mfglib.alg.q_fn import QFn
from mfglib.env import Environment
from torch import Tensor

import mfgtorch as mfg

GAMES = ("beach_bar", "random_linear", "linear_quadratic", "building_evacuation", "crowd_motion")
ITERATIONS = 50
_REPEATS = 3
_PAIRS = {
    "mirror descent": (mfg.MirrorDescent(0.1), alg.OnlineMirrorDescent(0.1)),
    "fictitious play": (mfg.BestResponses(), alg.FictitiousPlay()),
}


@dataclass
class Idle(mfg.Algorithm):
    """Does nothing, so that a run takes only the shell's time."""

    def init(self, problem: mfg.MeanFieldMDP) -> dict[str, Any]:
        return {"policy": problem.uniform()}

    def step(self, problem: mfg.MeanFieldMDP, state: dict[str, Any]) -> dict[str, Any]:
        return state


def _ours(env: Environment, algorithm: mfg.Algorithm, count: int, every: int | None) -> Any:
    """Return the run's exploitabilities, and all its seconds."""
    settings = mfg.Settings(outer_iterations=count, progress=False)
    options: dict[str, Any] = {"settings": settings, "evaluate": mfg.Evaluation(every=every)}
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mfg.ConvergenceWarning)
        result = mfg.solve(mfg.Tabular(env), mfg.NoEntropy(), algorithm=algorithm, **options)
    return result.history["exploitability"].to_numpy(), time.perf_counter() - start


def _each_iteration(
    env: Environment, algorithm: mfg.Algorithm, every: int | None, more: int = 100
) -> float:
    """Return the seconds that each of so many `more` iterations adds to a whole call."""
    short, long = (
        min(_ours(env, algorithm, count, every)[1] for _ in range(_REPEATS))
        for count in (ITERATIONS, ITERATIONS + more)
    )
    return float(long - short) / more


def _theirs(env: Environment, algorithm: Any) -> tuple[Any, float]:
    """Return its exploitabilities, and its seconds for each iteration."""
    _, curve, seconds = algorithm.solve(env, max_iter=ITERATIONS, atol=None, rtol=None)
    return np.array(curve[1:]), seconds[-1] / ITERATIONS


def _sharing_ties(env: Environment, flow: Tensor) -> Tensor:
    """Return MFGLib's best response, if actions that differ only by rounding tie."""
    q = QFn(env, flow).optimal()
    rows = q.flatten(1 + len(env.S))
    top = rows.amax(-1, keepdim=True)
    best = (rows >= top - 1e-9 * top.abs()).double()
    return (best / best.sum(-1, keepdim=True)).reshape(q.shape)


def race() -> list[dict[str, Any]]:
    """Both measure the exploitability in every iteration, in float64."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)  # MFGLib allocates in the default dtype
    rows = []
    try:
        for name in GAMES:
            env = getattr(Environment, name)()
            shell = _each_iteration(env, Idle(), None, more=2000)
            for method, (ours, theirs) in _PAIRS.items():
                right, their_seconds = _theirs(env, theirs)
                with mock.patch("mfglib.alg.fictitious_play.Greedy_Policy", _sharing_ties):
                    tied = _theirs(env, theirs)[0] if method == "fictitious play" else right
                curve = _ours(env, ours, ITERATIONS, 1)[0]
                seconds = _each_iteration(env, ours, 1)
                rows.append({
                    "game": name, "method": method, "difference": np.abs(curve - right).max(),
                    "with ties shared": np.abs(curve - tied).max(),
                    "ms": 1e3 * seconds, "MFGLib's ms": 1e3 * their_seconds,
                    "ratio": seconds / their_seconds, "the shell's ms": 1e3 * shell,
                })  # fmt: skip
    finally:
        torch.set_default_dtype(before)
    return rows
