"""Small builders that many tests share."""

from dataclasses import dataclass

import numpy as np
import torch
from hypothesis import strategies as st

import mfgtorch as mfg
from experiments.walkers import Walkers
from mfgtorch.model import Model
from mfgtorch.simulation import GameSimulator


def by_default(game=None, entropy=None, *, settings=None, **options):
    quiet = mfg.Settings(progress=False, **(settings or {}))
    return mfg.solve(game or mfg.LinearQuadratic(), entropy, settings=quiet, **options)


def solve(game=None, entropy=None, **options):
    """Solve by a learner, also where the default would be the grid."""
    return by_default(game, entropy, solver="learner", **options)


def on_grid(game=None, entropy=None, *, settings=None, **options):
    quiet = mfg.Settings(progress=False, **(settings or {}))
    return mfg.solve_on_grid(game or mfg.LinearQuadratic(), entropy, settings=quiet, **options)


@dataclass
class Trip(mfg.Game):
    """Walkers head for a goal. In the last step u = (goal - x) / (1 + δ), with variance λ."""

    goal: float = 1.0
    T: float = 1.0
    N: int = 5

    def initial(self, z):
        return 0.3 * z

    def drift(self, t, x, u, crowd):
        return u

    def diffusion(self, t, x, u, crowd):
        return 0.3

    def running_reward(self, t, x, u, crowd):
        return -0.5 * u.square().sum(-1)

    def terminal_reward(self, x, crowd):
        return -0.5 * (x - self.goal).square().sum(-1)


def variant(attributes=(), **functions):
    """`Walkers` on five steps, with other functions and attributes."""
    game = type("Variant", (Walkers,), {n: staticmethod(f) for n, f in functions.items()})(N=5)
    vars(game).update(attributes)
    return game


def nothing(x, crowd):
    return 0 * x.sum(-1)


def law_at(result, step, *x):
    return result.policy(step, torch.tensor([x]).double(), result.mean_field[step])


def linear_policy(game, gain, variance, offset=0.0):
    """A scalar policy with the given numbers, each a constant or one per step."""
    policy = mfg.LinearPolicy()
    policy.build(GameSimulator(Model(game), mfg.NoEntropy()).layout())
    parts = [np.broadcast_to(values, game.N) for values in (gain, offset, np.log(variance))]
    policy.load_vector(torch.tensor(np.concatenate(parts)))
    return policy


def within_errors(samples, exact, sigmas=4):
    """Whether the mean of independent `samples` is within some standard errors of `exact`."""
    samples = np.asarray(samples)
    error = samples.std(0, ddof=1) / np.sqrt(len(samples))
    return bool((np.abs(samples.mean(0) - exact) <= sigmas * error + 1e-12).all())


games = st.builds(
    mfg.LinearQuadratic,
    A=st.floats(0, 3),
    B=st.floats(0.5, 3),
    D=st.floats(1, 3),
    Q=st.floats(0, 10),
    Q_bar=st.floats(0.3, 10),
    T=st.floats(0.05, 0.5),
    N=st.integers(3, 12),
    mean0=st.floats(-10, 10),
    var0=st.floats(0.1, 4),
)
entropies = st.builds(
    lambda shannon, share: mfg.EnhancedEntropy(shannon, shannon * share),
    st.floats(0.05, 5),
    st.sampled_from([0.0, 0.1, 0.5, 2.0]),
)


def trip(attributes=(), **functions):
    members = {name: staticmethod(function) for name, function in functions.items()}
    game = type("Variant", (Trip,), members)(N=3)
    vars(game).update(attributes)
    return game
