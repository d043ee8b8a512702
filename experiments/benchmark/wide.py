"""The network route beside a plain network that Adam trains, and its cost as d grows."""

import copy
import itertools
import math
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch import Tensor, nn

import mfgtorch as mfg
from experiments.benchmark.network import Peer
from experiments.paper.sheet import Sheet
from experiments.runs import in_parallel, markdown, parser
from experiments.wide_answers import best_paths_error, congestion_error, feedback_of
from mfgtorch.population import States
from mfgtorch.storage import write_csv

GAMES: dict[str, tuple[Any, Any]] = {
    "quadcopters": (mfg.Quadcopters(), best_paths_error),
    "congestion": (mfg.Congestion(d=20, N=8), congestion_error),
}
SEED, TUNING_SEED = 0, 100
STEPS, TUNING_STEPS = (300, 1000, 3000), 300
Mark = tuple[float, float]  # seconds and error


def adam(task: tuple[str, Peer, int]) -> Mark:
    """Train a SiLU network on antithetic noise, with clipped gradients. A batch is the crowd."""
    (name, peer, seed), width = task, task[1].width
    (game, error_of), _ = GAMES[name], torch.manual_seed(seed)
    delta, hidden = game.T / game.N, (nn.SiLU(), nn.Linear(width, width), nn.SiLU())
    network = nn.Sequential(
        nn.Linear(game.state_dim + 1, width), *hidden, nn.Linear(width, game.action_dim)
    )

    def act(step: int, x: Tensor) -> Tensor:
        inputs = nn.functional.pad(x.float(), (0, 1), value=2 * step / game.N - 1)
        return network(inputs).double()

    def noise(dim: int) -> Tensor:
        half = torch.randn(1, peer.paths // 2, dim)
        return torch.cat([half, -half], 1).double()

    start, optimizer = time.process_time(), torch.optim.Adam(network.parameters(), peer.rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, peer.steps)
    for _ in range(peer.steps):
        x, total = game.initial(noise(game.initial_dim)), torch.zeros(())
        for step in range(game.N):
            parts = step * delta, x, act(step, x), States.of(x.detach())
            total = total + delta * game.running_reward(*parts).mean()
            shock = math.sqrt(delta) * game.diffusion(*parts) * noise(game.state_dim)
            x = x + delta * game.drift(*parts) + shock
        optimizer.zero_grad()
        (-total - game.terminal_reward(x, None).mean()).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
        schedule.step()
    return time.process_time() - start, error_of(game, act)


def ours(name: str) -> list[Mark]:
    """The answer after each outer iteration of a default run, and then the whole run's."""
    (game, error_of), kept, start = GAMES[name], [], time.process_time()

    def keep(_: Any, solver: Any) -> None:
        kept.append((time.process_time() - start, copy.deepcopy(solver.policy)))

    watch = LambdaCallback(on_train_batch_end=lambda trainer, solver, *_: keep(trainer, solver))
    settings = mfg.Settings(progress=False)
    result = mfg.solve(game, mfg.NoEntropy(), settings=settings, callbacks=watch, seed=SEED)
    kept.append((time.process_time() - start, result.policy))
    return [(seconds, error_of(game, feedback_of(policy))) for seconds, policy in kept]


def _tuned(name: str) -> Peer:
    """The setting with the least error times the root of its time, as if noise limited it."""
    sizes = ((64, 256), (128, 512))
    settings = itertools.product(sizes, (0.003, 0.01, 0.03))
    peers = [Peer(*size, rate, TUNING_STEPS) for size, rate in settings]
    seconds, errors = np.array(in_parallel(adam, [(name, p, TUNING_SEED) for p in peers])).T
    return peers[int(np.nanargmin(errors * np.sqrt(seconds)))]


def _draw(sheet: Sheet, name: str, own: np.ndarray, other: np.ndarray) -> None:
    axes, ticks = sheet.next(name, "seconds", "error of the action", log=True), (10, 30, 100)
    axes.set_xscale("log")
    axes.set_xticks(ticks, [str(tick) for tick in ticks])
    axes.set_xticks([], minor=True)
    for label, marks in (("mfgtorch", own), ("a network and Adam", other)):
        sheet.band(label, marks[:, 0], marks[None, :, 1], "o-")


def race(out: Path) -> list[dict[str, Any]]:
    peers, sheet, rows = {name: _tuned(name) for name in GAMES}, Sheet(1, 2, 5.2), []
    tasks = [(n, replace(peers[n], steps=steps), SEED) for steps in STEPS for n in GAMES]
    theirs = np.array(in_parallel(adam, tasks)).reshape(len(STEPS), len(GAMES), 2)
    curves = in_parallel(ours, GAMES)
    for name, own, other in zip(GAMES, curves, theirs.swapaxes(0, 1), strict=True):
        _draw(sheet, name, np.array(own[:-1]), other)
        (seconds, error), peer = other[-1], peers[name]
        rows.append(
            {
                "game": name,
                "Adam's width, paths, rate": f"{peer.width}, {peer.paths}, {peer.rate}",
                "its error": f"{error:.2%}",
                "its seconds": float(seconds),
                "our seconds to that error": next((s for s, e in own if e <= error), math.inf),
                "our final error": f"{own[-1][1]:.2%}",
                "our seconds in all": own[-1][0],
            }
        )
    sheet.save(out / "wide")
    return rows


def _whole(d: int) -> dict[str, Any]:
    game, start = mfg.Congestion(d=d, N=8), time.process_time()
    result = mfg.solve(game, mfg.NoEntropy(), settings=mfg.Settings(progress=False))
    seconds, error = time.process_time() - start, congestion_error(game, feedback_of(result.policy))
    return {"d": d, "seconds": seconds, "error": f"{error:.2%}", "converged": result.converged}


def growth() -> list[dict[str, Any]]:
    """Whole default runs of `Congestion`, with their evaluation."""
    rows = in_parallel(_whole, (100, 10))[::-1]
    return [row | {"ratio": row["seconds"] / rows[0]["seconds"]} for row in rows]


def main() -> None:
    out = parser(__doc__).parse_args().out
    for name, rows in (("wide", race(out)), ("growth", growth())):
        write_csv(out / f"benchmark_{name}.csv", rows)
        print(markdown(rows), flush=True)


if __name__ == "__main__":
    main()
