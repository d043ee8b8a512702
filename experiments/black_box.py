"""The paper's game as a NumPy black box: what learning it costs with `optimizer=black_box`."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

import mfgtorch as mfg
from experiments.runs import in_parallel, markdown, parser
from mfgtorch import theory
from mfgtorch.storage import write_csv


@dataclass
class PaperSimulator(mfg.BlackBox):
    """The paper's game, with noise that the learner can neither seed nor share."""

    T: float = 0.1
    N: int = 5
    noise_seed: int | None = None  # the simulator's own affair

    def __post_init__(self) -> None:
        self.rng = np.random.default_rng(self.noise_seed)

    def simulate(self, agents: mfg.Agents, n: int) -> np.ndarray:
        delta, reward = self.T / self.N, np.zeros(n)
        x = 0.1 + np.sqrt(0.99) * self.rng.standard_normal((n, 1))
        for _ in range(self.N):
            mean, variance = agents.act(x)
            gap = agents.mean - x
            reward -= 1.5 * delta * gap[:, 0] ** 2
            shock = 2 * np.sqrt((mean**2 + variance) * delta) * self.rng.standard_normal((n, 1))
            x = x + (2 * gap + 3 * mean) * delta + shock
        agents.finish(x)
        return reward - (agents.mean - x)[:, 0] ** 2


def learn(task: tuple[int, int]) -> dict[str, Any]:
    """One run of the given number of outer iterations and seed, against the exact equilibrium."""
    iterations, seed = task
    game, entropy, start = mfg.LinearQuadratic(), mfg.ShannonEntropy(), time.perf_counter()
    result = mfg.solve(
        PaperSimulator(noise_seed=seed),
        entropy,
        policy=mfg.ConstantGainPolicy(),
        optimizer=mfg.Optimizer.black_box(),
        settings=mfg.Settings(outer_iterations=iterations, progress=False),
        seed=seed,
    )
    gain, variance, _ = theory.equilibrium(game, entropy).policy.per_step(game.N)
    learned = theory.Feedback(np.asarray(result.gain), result.variance)
    return {
        "outer iterations": iterations,
        "trajectories": result.trajectories,
        "gain error": float(np.abs(np.asarray(result.gain) / gain - 1).max()),
        "variance error": float(np.abs(result.variance / variance - 1).max()),
        "exploitability": theory.exploitability(game, entropy, learned),
        "own estimate": result.error_estimate or np.inf,
        "converged": result.converged,
        "seconds": time.perf_counter() - start,
    }


def main() -> None:
    options, lengths = parser(__doc__).parse_args(), (8, 24, 72)
    rows = in_parallel(learn, [(iterations, seed) for iterations in lengths for seed in range(4)])
    write_csv(options.out / "black_box.csv", rows)
    groups = ([row for row in rows if row["outer iterations"] == k] for k in lengths)
    print(markdown([{key: float(np.median([r[key] for r in g])) for key in g[0]} for g in groups]))


if __name__ == "__main__":
    main()
