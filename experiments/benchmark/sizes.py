"""How the grid's time grows with ten times the size, and what a tiny game costs."""

import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor

import mfgtorch as mfg
from experiments.runs import markdown, parser
from experiments.walkers import Walkers
from mfgtorch.entropy import Entropy
from mfgtorch.games import Problem
from mfgtorch.storage import write_csv

_SETTINGS = mfg.Settings(progress=False)
_REPEATS = 3


@dataclass
class Ring(mfg.Game):
    """Agents step left or right on a ring of `places`, towards one side and away from others."""

    places: int
    T: float = 10.0
    N: int = 10
    action_space = (mfg.Finite(3),)

    def __post_init__(self) -> None:
        self.state_space = (mfg.Finite(self.places),)

    def initial(self, z: Tensor) -> Tensor:
        return (self.places * torch.special.ndtr(z)).floor().clamp_max(self.places - 1)

    def jump_rates(self, t: Tensor, x: Tensor, u: Tensor, crowd: mfg.Crowd) -> Tensor:
        return x.new_full((1,), 0.9)

    def jump_sizes(self, t: Tensor, x: Tensor, u: Tensor, crowd: mfg.Crowd) -> Tensor:
        return ((x + u - 1) % self.places - x)[..., None]

    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: mfg.Crowd) -> Tensor:
        view = torch.cos(math.tau * x / self.places) - 0.1 * (u - 1).abs()
        return view[..., 0] - self.places * crowd.density(x)

    def terminal_reward(self, x: Tensor, crowd: mfg.Crowd) -> float:
        return 0.0


@dataclass
class Chaser(Walkers):
    """It keeps between its `home` and the mean of the population `chased`."""

    sigma: float = 0.4
    home: float = 0.0
    chased: str = ""

    def comfort(self, x: Tensor, crowd: mfg.Crowd) -> Tensor:
        return self.terminal_reward(x, crowd)

    def terminal_reward(self, x: Tensor, crowd: mfg.Crowd) -> Tensor:
        miss = x - (self.home + crowd.of(self.chased).mean) / 2
        return -(1 + 4 * miss[..., 0] ** 2).sqrt()


def _households(incomes: int) -> mfg.Huggett:
    rates = np.eye(incomes, k=1) + np.eye(incomes, k=-1)
    return mfg.Huggett(incomes=np.linspace(0.1, 0.2, incomes).tolist(), rates=rates.tolist())


def _chasers(count: int) -> mfg.Populations:
    games = {f"p{i}": Chaser(home=math.cos(i), chased=f"p{(i + 1) % count}") for i in range(count)}
    return mfg.Populations(**games)


_SIZES: dict[str, tuple[Callable[[int], Problem], int, Entropy]] = {
    "time steps": (lambda steps: Walkers(N=steps), 10, mfg.ShannonEntropy(0.2)),
    "finite states": (Ring, 200, mfg.ShannonEntropy(0.2)),
    "incomes": (_households, 4, mfg.NoEntropy()),
    "populations": (_chasers, 2, mfg.ShannonEntropy(0.2)),
}


def _seconds(game: Problem, entropy: Entropy) -> float:
    start = time.process_time()
    assert mfg.solve(game, entropy, settings=_SETTINGS).converged
    return time.process_time() - start


def tenfold() -> list[dict[str, Any]]:
    """Time whole calls of `solve`, each as the best of a few."""
    rows = []
    for name, (make, size, entropy) in _SIZES.items():
        small, large = (
            min(_seconds(make(each), entropy) for _ in range(_REPEATS))
            for each in (size, 10 * size)
        )
        rows.append(
            {"size": name, "from": size, "seconds": small, "tenfold": large, "ratio": large / small}
        )
    return rows


class _Iterations(lightning.Callback):
    """Adds up the `seconds` inside the iterations."""

    seconds = 0.0

    def on_train_batch_start(self, *_: Any) -> None:
        self.seconds -= time.process_time()

    def on_train_batch_end(self, *_: Any) -> None:
        self.seconds += time.process_time()


def overhead() -> list[dict[str, Any]]:
    """Time tiny games before and after they iterate, as the median of many calls."""
    rows = []
    games = {"three places": Ring(3, T=2.0, N=2), "a line": Walkers(N=2)}
    for name, game in games.items():
        times = []
        for _ in range(21):
            iterations = _Iterations()
            start = time.process_time()
            mfg.solve(game, mfg.ShannonEntropy(0.2), settings=_SETTINGS, callbacks=[iterations])
            times.append(time.process_time() - start - iterations.seconds)
        rows.append({"game": name, "seconds outside the iterations": statistics.median(times)})
    return rows


def main() -> None:
    out = parser(__doc__).parse_args().out
    for name, rows in (("tenfold", tenfold()), ("overhead", overhead())):
        write_csv(out / f"benchmark_{name}.csv", rows)
        print(markdown(rows))


if __name__ == "__main__":
    main()
