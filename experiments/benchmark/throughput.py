"""The speed of rollouts: eager, compiled and beside a plain NumPy loop, and how it scales."""

import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import mfgtorch as mfg
from mfgtorch.model import Model
from mfgtorch.randomness import stream
from mfgtorch.simulation import GameSimulator

_ROWS, _PATHS = 13, 16384  # one late step of the default run


def _fastest(function: Callable[[], object], repeat: int = 30) -> float:
    return min(timeit.repeat(function, number=1, repeat=repeat))


def _rollouts(
    steps: int, paths: int, compiled: bool
) -> tuple[Callable[[], Any], Callable[[], Any]]:
    """The product's rollout and a NumPy loop, on the same parameters and noise."""
    game, policy = mfg.LinearQuadratic(N=steps), mfg.ConstantGainPolicy(initial_gain_sd=0)
    simulator = GameSimulator(Model(game), mfg.ShannonEntropy(), compiled=compiled)
    policy.build(simulator.layout())
    policy.restart(stream(0))
    field = simulator.population(policy, 1024, stream(1))
    noise = simulator.source.plain(stream(2), 1, 1, paths)
    vectors = policy.vector() + 0.01 * torch.arange(_ROWS)[:, None]
    theta, mean, delta = vectors.numpy(), field.mean.numpy(), game.T / steps
    start, shocks = noise.initial.numpy().ravel(), noise.steps.numpy().reshape(steps, -1)

    def loop() -> np.ndarray:
        x, total = game.mean0 + np.sqrt(game.var0) * start, np.zeros((_ROWS, paths))
        for s in range(steps):
            gap, variance = mean[s] - x, np.exp(theta[:, 1 + s, None])
            u = theta[:, :1] * gap
            total += delta * (0.5 * np.log(2 * np.pi * np.e * variance) - 0.5 * game.Q * gap**2)
            x = (
                x
                + (game.A * gap + game.B * u) * delta
                + game.D * np.sqrt((u**2 + variance) * delta) * shocks[s]
            )
        return (total - 0.5 * game.Q_bar * (mean[-1] - x) ** 2).mean(1)

    return lambda: simulator.rollout.values(policy, vectors, field, noise), loop


def throughput() -> list[dict[str, Any]]:
    """Millions of transitions a second on one thread, at the default size and ten times it."""
    rows = []
    for steps, paths in ((5, _PATHS), (5, 10 * _PATHS), (50, _PATHS)):
        (eager, loop), (compiled, _) = (_rollouts(steps, paths, flag) for flag in (False, True))
        torch._dynamo.reset()
        start = time.perf_counter()
        np.testing.assert_allclose(compiled(), loop(), rtol=1e-10)
        first_call = time.perf_counter() - start
        np.testing.assert_allclose(eager(), loop(), rtol=1e-10)
        named = {"NumPy": loop, "eager": eager, "compiled": compiled}
        rates = {name: _ROWS * paths * steps / _fastest(f) / 1e6 for name, f in named.items()}
        extra = {
            "compiled / eager": rates["compiled"] / rates["eager"],
            "seconds to compile": first_call,
        }
        rows.append(
            {
                "N": steps,
                "paths": paths,
                **rates,
                **extra,
                "eager peak MB": _peak_megabytes(steps, paths),
            }
        )
    return rows


def _peak_megabytes(steps: int, paths: int) -> float:
    """The most tensor memory alive at once while noise is drawn and an eager rollout runs."""
    with torch.profiler.profile(profile_memory=True) as profile:
        _rollouts(steps, paths, compiled=False)[0]()
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    changes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    return float(np.cumsum(changes).max() / 1e6)


def start_up() -> list[dict[str, Any]]:
    """The whole default command beside the bare imports, the best of three each."""

    def seconds(*arguments: str) -> float:
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            subprocess.run(
                [sys.executable, *arguments], cwd=folder, check=True, capture_output=True
            )
            return time.perf_counter() - start

    commands = ("import torch, lightning, hydra", "from mfgtorch.cli.main import main; main()")
    imports, default = np.min([[seconds("-c", c) for c in commands] for _ in range(3)], axis=0)
    return [
        {
            "imports, seconds": imports,
            "default command, seconds": default,
            "ratio": default / imports,
        }
    ]
