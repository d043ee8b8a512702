"""Black boxes and environments: the errors of default runs, and what those say of themselves."""

import functools
import itertools
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
import torch

import mfgtorch as mfg
from experiments.disguises import Boxed, Played
from experiments.honesty import Jam, Lake, Toll
from experiments.runs import in_parallel, markdown, parser
from experiments.walkers import Walkers
from mfgtorch.equilibrium import Hints
from mfgtorch.evaluation.game_study import GameStudy
from mfgtorch.evaluation.players import Team
from mfgtorch.model import Model
from mfgtorch.policies import distance, laws_over
from mfgtorch.simulation import GameSimulator
from mfgtorch.storage import write_csv

SEEDS = range(3)
# Each game, its temperature, and whether it is a black box with one total reward.
CASES: dict[str, tuple[Callable[[], mfg.Game], float, bool]] = {
    "the paper's game, black box": (mfg.LinearQuadratic, 1.0, True),
    "the paper's game, environment": (mfg.LinearQuadratic, 1.0, False),
    "a jam, black box": (Jam, 0.2, True),
    "two inns, black box": (Walkers, 0.2, True),
    "a circle, environment": (Lake, 0.2, False),
    "a toll, environment": (Toll, 0.2, False),
    "cournot, environment": (functools.partial(mfg.Cournot, N=10, discount=0.0), 0.02, False),
}
CONTROLS = {"pendulum": ("Pendulum-v1", 10.0, 200), "cartpole": ("CartPole-v1", 10.0, 500)}


def measure(task: tuple[str, int]) -> dict[str, Any]:
    """One run, against the grid."""
    make, temperature, boxed = CASES[task[0]]
    game, entropy, seed = make(), mfg.ShannonEntropy(temperature), task[1]
    problem = Boxed(game, seed) if boxed else mfg.Environment(Played(game), T=game.T, N=game.N)
    start = time.perf_counter()
    result = mfg.solve(problem, entropy, settings=mfg.Settings(progress=False), seed=seed)
    seconds, estimate = time.perf_counter() - start, result.exploitability_estimate
    settings = mfg.Settings(progress=False, actions="relaxed" if boxed else "sampled")
    exact = mfg.solve_on_grid(game, entropy, settings=settings)
    field = exact.mean_field
    own = (result.policy(s, field.probes(s), field[s]) for s in range(game.N))
    error = distance(own, laws_over(exact.policy, field), field)
    team = Team(GameSimulator(Model(game, sampled=not boxed), entropy), result.policy)
    gain = GameStudy({"": team}, "", settings, seed, Hints()).certify().exploitability
    assert estimate
    return {
        "case": task[0],
        "seed": seed,
        **error._asdict(),
        "error_estimate": result.error_estimate or np.inf,
        "converged": result.converged,
        "exact": gain,
        **vars(estimate),
        "trajectories": result.total_trajectories,
        "seconds": seconds,
    }


def summary(runs: list[dict[str, Any]]) -> dict[str, Any]:
    """One row of the table."""
    column = {key: np.array([run[key] for run in runs]) for key in runs[0]}
    worst, exact = np.maximum(column["action"], column["deviation"]), column["exact"]
    ratios = column["estimate"] / exact
    return {
        "case": runs[0]["case"],
        "error": f"{np.median(worst):.1%} / {worst.max():.1%}",
        "error_estimate": f"{np.median(column['error_estimate']):.1%}",
        "within it": int((worst <= column["error_estimate"]).sum()),
        "converged": int(column["converged"].sum()),
        "estimate / exact": f"{ratios.min():.2f} to {ratios.max():.2f}",
        "exact in the interval": int(((column["low"] <= exact) & (exact <= column["high"])).sum()),
        "trajectories": f"{np.median(column['trajectories']):,.0f}",
        "seconds": round(np.median(column["seconds"])),
    }


def control(task: tuple[str, int]) -> dict[str, Any]:
    """The mean return of 500 fresh episodes."""
    (name, horizon, steps), seed = CONTROLS[task[0]], task[1]
    problem = mfg.Environment(gym.make_vec(name, 256), T=horizon, N=steps)
    start, quiet = time.perf_counter(), mfg.Settings(progress=False)
    result = mfg.solve(problem, mfg.ShannonEntropy(0.1), settings=quiet, seed=seed)
    seconds, env, total = time.perf_counter() - start, gym.make_vec(name, 500), 0.0
    x, generator = env.reset(seed=10**6)[0], torch.Generator().manual_seed(0)
    playing, space = np.ones(500, bool), env.action_space
    for step in range(steps):
        law = result.policy(step, torch.from_numpy(x), result.mean_field[step])
        actions = law.sample(generator).numpy().reshape(space.shape or -1).astype(space.dtype)
        x, rewards, terminated, *_ = env.step(actions)
        total, playing = total + (rewards * playing).mean(), playing & ~terminated
    return {
        "seed": seed,
        "return": total,
        "trajectories": result.total_trajectories,
        "seconds": seconds,
    }


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("part", nargs="?", choices=("games", *CONTROLS), default="games")
    options = arguments.parse_args()
    if options.part in CONTROLS:
        rows = runs = in_parallel(control, [(options.part, seed) for seed in SEEDS])
    else:
        runs = in_parallel(measure, itertools.product(CASES, SEEDS))
        rows = [summary([run for run in runs if run["case"] == case]) for case in CASES]
    write_csv(options.out / f"simulators_{options.part}.csv", runs)
    print(markdown(rows))


if __name__ == "__main__":
    main()
