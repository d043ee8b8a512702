"""What runs of mixed games and quality say of themselves, against the grid solver."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

import mfgtorch as mfg
from experiments.runs import in_parallel, markdown, parser
from experiments.walkers import KINDS, Walkers
from mfgtorch.storage import write_csv

SEEDS = range(3)
_VISIBLE = 1e-5  # an exploitability below this is within the grid's own error


class Jam(Walkers):
    """Walkers who make for one inn, and for whom moving costs more in a crowd."""

    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: mfg.Crowd) -> Tensor:
        return -u.square().sum(-1) * (0.5 + 0.6 * crowd.density(x, bandwidth=0.3))

    def terminal_reward(self, x: Tensor, crowd: mfg.Crowd) -> Tensor:
        return -(x - 1).square().sum(-1)


class Toll(Walkers):
    """Walkers who also pay for each metre, so that their best laws are not normal."""

    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: mfg.Crowd) -> Tensor:
        return super().running_reward(t, x, u, crowd) - 0.3 * u.abs().sum(-1)


class Stumblers(Jam):
    """The same, with a noise that grows with their speed."""

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor, crowd: mfg.Crowd) -> Any:
        return self.sigma * (0.5 + 0.3 * u.square()).sqrt()


@dataclass
class Lake(Walkers):
    """Walkers on a path around a lake, with one inn."""

    period = 4.0

    def terminal_reward(self, x: Tensor, crowd: mfg.Crowd) -> Tensor:
        return 0.5 * (0.5 * math.pi * (x - 1)).cos().sum(-1)


GAMES = {**KINDS, "a jam": Jam, "a toll": Toll, "controlled noise": Stumblers, "a circle": Lake}
METHODS: dict[str, tuple[type | None, dict[str, int]]] = {
    "auto": (None, {}),
    "auto, 2 passes": (None, {"outer_iterations": 2}),
    "auto, 128 particles": (None, {"particles": 128}),
    "linear, 14 iterations": (mfg.LinearPolicy, {"outer_iterations": 14}),
    "neural, 14 iterations": (mfg.NeuralPolicy, {"outer_iterations": 14}),
}


def measure(task: tuple[str, str, int]) -> dict[str, Any]:
    """One run. The last seed has cross-entropy."""
    game, method, seed = task
    policy, keys = METHODS[method]
    entropy = mfg.EnhancedEntropy(0.2, 0.1 * (seed == SEEDS[-1]))
    settings: Any = {"progress": False, **keys}
    result = mfg.solve(
        GAMES[game](),
        entropy,
        policy=policy() if policy else None,
        optimizer=mfg.Optimizer.pathwise() if policy is mfg.NeuralPolicy else None,
        settings=mfg.Settings(**settings),
        evaluate=mfg.Evaluation(exploitability=True, reference="grid"),
        seed=seed,
    )
    metrics, estimate = result.metrics, result.exploitability_estimate
    assert estimate and metrics.action_error is not None and metrics.deviation_error is not None
    return {
        "game": game,
        "method": method,
        "seed": seed,
        "error": max(metrics.action_error, metrics.deviation_error),
        "error_estimate": result.error_estimate or math.nan,
        "own": result.curves["outer/error_estimate"][-1],
        "converged": result.converged,
        "limited_by": result.limited_by,
        "exact": metrics.exploitability or math.nan,
        **vars(estimate),
    }


def summary(runs: list[dict[str, Any]]) -> dict[str, Any]:
    """One row of the table."""
    names = ("error", "error_estimate", "own", "converged", "exact", "estimate", "low", "high")
    error, said, own, converged, exact, estimate, low, high = np.array(
        [[run[name] for name in names] for run in runs], dtype=float
    ).T
    known, visible = np.isfinite(said), exact > _VISIBLE
    ratios = (estimate / exact)[visible]
    return {
        "median error": f"{np.median(error):.2%}",
        "converged": f"{converged.sum():.0f} of {len(runs)}",
        "worst converged": f"{error[converged > 0].max():.2%}" if converged.any() else "",
        "within error_estimate": f"{(error <= said).sum()} of {known.sum()}",
        "within the learner's own": f"{(error <= own).sum()} of {np.isfinite(own).sum()}",
        "estimate / exact": f"{ratios.min():.2f} to {ratios.max():.2f}" if len(ratios) else "",
        "exact in the interval": f"{((low <= exact) & (exact <= high)).sum()} of {len(runs)}",
    }


def main() -> None:
    out = parser(__doc__).parse_args().out
    tasks = itertools.product(GAMES, METHODS, SEEDS)
    refused = ("a jump", "neural, 14 iterations")  # autograd sees nothing of that prize
    runs = in_parallel(measure, [task for task in tasks if task[:2] != refused])
    groups = {method: [run for run in runs if run["method"] == method] for method in METHODS}
    rows = [{"runs": name, **summary(group)} for name, group in {**groups, "all": runs}.items()]
    write_csv(out / "honesty_runs.csv", runs)
    write_csv(out / "honesty.csv", rows)
    print(markdown(rows))


if __name__ == "__main__":
    main()
