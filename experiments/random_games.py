"""The defaults on random linear-quadratic games, with only `model.*` and temperatures set."""

import numpy as np

from experiments.runs import in_parallel, markdown, parser, train
from mfgtorch.storage import write_csv

RANGES = {
    "model.A": (0.1, 3),
    "model.B": (0.5, 3),
    "model.D": (0.5, 3),
    "model.Q": (0.3, 10),
    "model.Q_bar": (0.3, 10),
    "model.T": (0.1, 2),
    "model.mean0": (-10, 10),
    "model.var0": (0.1, 4),
    "lambda_se": (0.05, 5),
}
_REWARDS = ("model.Q", "model.Q_bar", "lambda_se", "lambda_ce")
_RESCALED_GAMES = 5


def draw(rng: np.random.Generator) -> dict[str, float]:
    """A uniform draw with δ(A + B²/D²) < 0.5. Half of the games have cross-entropy."""
    while True:
        game = {key: float(rng.uniform(*bounds)) for key, bounds in RANGES.items()}
        game["model.N"] = int(rng.integers(5, 21))
        rate = game["model.A"] + (game["model.B"] / game["model.D"]) ** 2
        if rate * game["model.T"] / game["model.N"] < 0.5:
            game["lambda_ce"] = game["lambda_se"] * rng.uniform(0, 0.5) * int(rng.integers(2))
            return game


def overrides(game: dict[str, float], seed: int, scale: float = 1.0) -> list[str]:
    """The command for `game`, with all rewards and temperatures multiplied by `scale`."""
    values = {key: value * scale if key in _REWARDS else value for key, value in game.items()}
    entropy = "ee" if game["lambda_ce"] else "se"
    return [f"entropy={entropy}", f"seed={seed}", *(f"{k}={v!r}" for k, v in values.items())]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--games", type=int, default=100)
    arguments.add_argument("--seed", type=int, default=0, help="of the draw")
    options = arguments.parse_args()
    rng = np.random.default_rng(options.seed)
    games = [draw(rng) for _ in range(options.games)]
    runs = in_parallel(train, [overrides(game, seed) for seed, game in enumerate(games)])
    errors = np.array([max(r.metric("gain_error"), r.metric("variance_error")) for r in runs])
    write_csv(
        options.out / "random_games.csv",
        [
            game | {"error": error, "converged": run.result["converged"], "seconds": run.seconds}
            for game, run, error in zip(games, runs, errors, strict=True)
        ],
    )

    pairs = [(i, scale) for i in range(min(_RESCALED_GAMES, len(games))) for scale in (100, 0.01)]
    rescaled = in_parallel(train, [overrides(games[i], i, scale) for i, scale in pairs])
    changes = [
        np.abs(np.divide(run.result["policy"][key], runs[i].result["policy"][key]) - 1).max()
        for (i, _), run in zip(pairs, rescaled, strict=True)
        for key in ("gain", "variance")
    ]
    converged = np.array([run.result["converged"] for run in runs])
    row = {
        "games": len(games),
        "within 3%": int((errors <= 0.03).sum()),
        "median error": float(np.median(errors)),
        "worst error": float(errors.max()),
        "converged": int(converged.sum()),
        "converged but 10% off": int((converged & (errors > 0.1)).sum()),
        "median seconds": float(np.median([run.seconds for run in runs])),
        "largest change on rescaling": float(max(changes)),
    }
    print(markdown([row]))


if __name__ == "__main__":
    main()
