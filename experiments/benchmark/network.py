"""`policy=auto` beside a plain network that Adam trains through the simulator, on `Walkers`."""

import itertools
import math
import time
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import mfgtorch as mfg
from experiments.paper.sheet import Sheet
from experiments.runs import in_parallel, markdown, parser
from experiments.walkers import Equilibrium, Walkers, equilibrium
from mfgtorch.population import States
from mfgtorch.storage import write_csv

GAME, TEMPERATURE = Walkers(), 0.2
SEEDS, TUNING_SEEDS = range(3), range(100, 102)
PASSES = (2, 3, 4, 5, 6, 8, 10)
STEPS, TUNING_STEPS = (125, 250, 500, 1000, 2000, 4000), 500


@dataclass(frozen=True)
class Peer:
    """A network of time and state with two hidden layers, and its training."""

    width: int
    paths: int
    rate: float  # it decays to 0 along a cosine
    steps: int = TUNING_STEPS


@cache
def _exact() -> Equilibrium:
    return equilibrium(GAME, cell=0.01)


def adam(task: tuple[Peer, int]) -> tuple[float, float]:
    """Seconds and error. Each batch is also the crowd, and the entropy is in closed form."""
    (peer, seed), delta = task, GAME.T / GAME.N
    torch.manual_seed(seed)
    width, noise = peer.width, GAME.sigma * math.sqrt(delta)
    network = nn.Sequential(
        nn.Linear(2, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 2)
    )

    def law(step: int, x: Tensor) -> tuple[Tensor, ...]:
        clock = torch.full_like(x, 2 * step / GAME.N - 1)
        return tuple(network(torch.cat([clock, x], -1)).chunk(2, -1))

    start, optimizer = time.process_time(), torch.optim.Adam(network.parameters(), peer.rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, peer.steps)
    for _ in range(peer.steps):
        half = torch.randn(GAME.N + 1, 1, peer.paths // 2, 1)
        draws = torch.cat([half, -half], 2)
        x, total = GAME.initial(draws[-1]), torch.zeros(())
        for step in range(GAME.N):
            crowd: Any = States.of(x.detach())
            mean, log_sd = law(step, x)
            own = TEMPERATURE * log_sd - 0.5 * (mean.square() + (2 * log_sd).exp())
            total = total + delta * (GAME.comfort(x, crowd).mean() + own.mean())
            x = x + delta * mean + noise * draws[step]
        optimizer.zero_grad()
        (-total - GAME.terminal_reward(x, crowd).mean()).backward()
        optimizer.step()
        schedule.step()
    return time.process_time() - start, _exact().error(lambda s, x: law(s, x.float())[0])


def auto(task: tuple[int | None, int]) -> tuple[float, float]:
    """Seconds and error of a whole `solve`, cut short after some passes or left to its defaults."""
    passes, seed = task
    evaluate = mfg.Evaluation(exploitability=False if passes else None)
    settings, start = mfg.Settings(passes, progress=False), time.process_time()
    entropy = mfg.ShannonEntropy(TEMPERATURE)
    result = mfg.solve(
        GAME, entropy, settings=settings, evaluate=evaluate, seed=seed, solver="learner"
    )
    return time.process_time() - start, _exact().error_of(result)


def _marks(method: Any, choices: Any, seeds: range) -> Any:
    """[choices, seeds, (seconds, error)]."""
    found = in_parallel(method, itertools.product(choices, seeds))
    return np.array(found).reshape(-1, len(seeds), 2)


def _tuned() -> Peer:
    """The setting with the least error times the root of its time, as if noise limited it."""
    grid = itertools.product((32, 64), (256, 1024, 4096), (0.01, 0.03, 0.1))
    peers = [Peer(*setting) for setting in grid]
    seconds, errors = _marks(adam, peers, TUNING_SEEDS).mean(1).T
    return peers[int(np.nanargmin(errors * np.sqrt(seconds)))]


def race(out: Path) -> list[dict[str, Any]]:
    """Each row is a median over the seeds."""
    _exact()
    peer = _tuned()
    theirs = _marks(adam, [replace(peer, steps=steps) for steps in STEPS], SEEDS)
    ours = _marks(auto, [*PASSES, None], SEEDS)
    sheet = Sheet(1, 1, 6.0)
    axes = sheet.next("Error against seconds", "seconds", "error of the mean action", log=True)
    axes.set_xscale("log")
    for label, marks in (("policy=auto", ours[:-1]), ("a network and Adam", theirs)):
        sheet.band(label, np.median(marks[..., 0], 1), marks[..., 1].T, "o-")
    sheet.save(out / "network")
    setting = f"Adam, width {peer.width}, {peer.paths} paths, rate {peer.rate}"
    names = [
        *(f"auto, {count} passes" for count in PASSES),
        "auto, default",
        *(f"{setting}, {steps} steps" for steps in STEPS),
    ]
    medians = np.median(np.concatenate([ours, theirs]), 1).tolist()
    return [
        {"method": name, "seconds": seconds, "error": f"{error:.2%}"}
        for name, (seconds, error) in zip(names, medians, strict=True)
    ]


def main() -> None:
    out = parser(__doc__).parse_args().out
    rows = race(out)
    write_csv(out / "benchmark_network.csv", rows)
    print(markdown(rows))


if __name__ == "__main__":
    main()
