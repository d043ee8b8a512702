"""Small runs of every solver and kind, which each release writes once into `tests/fixtures`.

    cd tests; PYTHONPATH=<the release> python -c 'import released; released.write("<commit>")'

It uses only public names, and skips the runs that the release cannot express. Beside each run it
stores `laws.json`, the action laws that the release itself loads from it. The games here are
fingerprinted by those checkpoints, so they must never change.
"""

import json
import shutil
from dataclasses import dataclass
from pathlib import Path

import environments
import numpy as np
import torch

import mfgtorch as mfg

FIXTURES = Path(__file__).parent / "fixtures"
SIZES = {"outer_iterations": 2, "particles": 32, "progress": False}


@dataclass
class Corridor(mfg.Game):
    """Walkers between two mirrors head for x = 1."""

    T: float = 1.0
    N: int = 2
    state_bounds, boundary = (-1.0, 1.5), "reflect"

    def initial(self, z):
        return torch.special.ndtr(z)

    def drift(self, t, x, u, crowd):
        return u

    def diffusion(self, t, x, u, crowd):
        return 0.5

    def running_reward(self, t, x, u, crowd):
        return -0.5 * u.square().sum(-1) - 0.2 * (x * crowd.mean).sum(-1)

    def terminal_reward(self, x, crowd):
        return -(x - 1).square().sum(-1)


class Shy(Corridor):
    """They shun each other, also at the mirrors."""

    def running_reward(self, t, x, u, crowd):
        return -0.5 * u.square().sum(-1) - crowd.density(x, bandwidth=0.3)


class Leaper(Corridor):
    """They stay, or pay to leap to the right."""

    def __init__(self):
        self.action_space = (mfg.Finite(2),)

    def drift(self, t, x, u, crowd):
        return 1.5 * u

    def running_reward(self, t, x, u, crowd):
        return -(0.4 + 0.3 * crowd.action_mean[..., 0]) * u[..., 0]


class Veering(Corridor):
    """They choose a heading, and 0 is the cheapest."""

    def __init__(self):
        self.action_space = (mfg.Circle(6.0),)

    def drift(self, t, x, u, crowd):
        return (u * torch.pi / 3).sin()

    def running_reward(self, t, x, u, crowd):
        return (u[..., 0] * torch.pi / 3).cos()


class Box(mfg.BlackBox):
    """For two steps the best law is N(x, temperature)."""

    T, N = 2.0, 2

    def __init__(self):
        self._generator = np.random.default_rng(0)

    def simulate(self, agents, n):
        total = 0.0
        for _ in range(self.N):
            x = self._generator.standard_normal((n, 1))
            mean, variance = agents.act(x)
            total = total - 0.5 * ((mean - x) ** 2 + variance)[:, 0]
        agents.finish(x)
        return total


def _environment(steps=2, actions=environments.LINE):
    crowd = environments.Crowd(environments.tracking, 64, actions)
    return mfg.Environment(crowd, T=float(steps), N=steps)


def _pair():
    red, blue = (mfg.Segregation(other=name, N=2) for name in ("blue", "red"))
    return mfg.Populations(red=red, blue=blue)


def _few(optimizer):
    return mfg.Optimizer(optimizer.estimator, optimizer.step, optimizer.sampling, 16, 16)


def _whole(solver):
    sizes = {"outer_iterations": None, "particles": 256}
    return {"entropy": mfg.ShannonEntropy(0.2), "settings": sizes, "route": solver}


def _capped():
    return {"settings": {"max_trajectories": 4000}}


# Each gives the game and the other arguments of `solve`. Those named grid_* are for the grid.
RUNS = {
    "gradient": lambda: (
        mfg.LinearQuadratic(N=2),
        {"entropy": mfg.EnhancedEntropy(), "optimizer": _few(mfg.Optimizer())},
    ),
    "gradient_network": lambda: (
        mfg.CrowdAversion(N=2, T=0.01),
        {"policy": mfg.NeuralPolicy(3), "optimizer": _few(mfg.Optimizer.pathwise())},
    ),
    "gradient_black_box": lambda: (
        Box(),
        {"policy": mfg.LinearPolicy(), "optimizer": _few(mfg.Optimizer.black_box())},
    ),
    "fitted_value_walls": lambda: (Corridor(), {"policy": mfg.AutoPolicy()}),
    "fitted_value_exits": lambda: (mfg.Cournot(N=2, T=1.0), {"entropy": mfg.ShannonEntropy(0.05)}),
    "fitted_value_common_noise": lambda: (mfg.Portfolio(N=2), {"settings": {"scenarios": 8}}),
    "fitted_value_planner": lambda: (mfg.Anarchy(N=2), {"goal": "planner"}),
    "fitted_value_populations": lambda: (_pair(), {}),
    "fitted_q_black_box": lambda: (Box(), {"policy": mfg.AutoPolicy(), **_capped()}),
    "fitted_q_linear": lambda: (_environment(), {"policy": mfg.LinearPolicy(), **_capped()}),
    "fitted_q_bounded": lambda: (_environment(actions=environments.BOUNDED), _capped()),
    "grid_walls": lambda: (Corridor(), {"solver": mfg.solve_on_grid}),
    "grid_populations": lambda: (_pair(), {"solver": mfg.solve_on_grid}),
}
# All but the last mean something else since format 12. The last two are cut short.
REINTERPRETED = {
    "grid_density": lambda: (Shy(), _whole("grid")),
    "grid_choices": lambda: (Leaper(), _whole("grid")),
    "grid_heading": lambda: (Veering(), _whole("grid")),
    "fitted_value_density": lambda: (Shy(), _whole("learner")),
    "fitted_value_choices": lambda: (Leaper(), _whole("learner")),
    "grid_unfinished": lambda: (Leaper(), {"entropy": mfg.NoEntropy()}),
    "grid_stationary": lambda: (mfg.Huggett(), {"entropy": mfg.NoEntropy()}),
}


def run(name, folder, more=0, **options):
    """Solve the run `name` in `folder`, for `more` outer iterations than its fixture has."""
    game, arguments = (RUNS | REINTERPRETED)[name]()
    arguments.setdefault("entropy", mfg.ShannonEntropy(1.0))  # the default of the first releases
    sizes = SIZES | arguments.pop("settings", {})
    if sizes["outer_iterations"]:
        sizes["outer_iterations"] += more
    solve = arguments.pop("solver", mfg.solve)
    if "route" in arguments:
        arguments["solver"] = arguments.pop("route")
    evaluate = mfg.Evaluation(exploitability=False)
    settings = mfg.Settings(**sizes)
    return solve(game, settings=settings, evaluate=evaluate, run_dir=folder, **arguments, **options)


def laws_in(folder):
    """The mean and variance of each population's action in each step, at a few of its states."""
    trained, laws = mfg.load(folder), []
    for part in (getattr(trained, "populations", None) or {"": trained}).values():
        for step in range(len(part.mean_field) - 1):
            crowd = part.mean_field[step]
            law = part.policy(step, crowd.particles[:, :4], crowd)
            laws += [value for moment in law for value in moment.flatten().tolist()]
    return laws


def _write(name, folder):
    try:
        run(name, folder)
    except (AttributeError, TypeError) as error:
        shutil.rmtree(folder, ignore_errors=True)
        print(f"{name}: not in this release ({error})")
        return
    (folder / "laws.json").write_text(json.dumps(laws_in(folder)) + "\n")
    for path in list(folder.rglob("*")):
        if path.is_file() and path.suffix not in (".ckpt", ".yaml", ".json"):
            path.unlink()


def write(commit, names=RUNS):
    for name in names:
        _write(name, FIXTURES / commit / name)
