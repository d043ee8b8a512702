"""The largest sizes that a run accepts, checked before anything is allocated."""

import math

from mfgtorch.errors import SettingError
from mfgtorch.estimators import PathwiseEstimator
from mfgtorch.games.base import Problem
from mfgtorch.policies import AutoPolicy, Layout, Policy
from mfgtorch.training.optimizer import Optimizer
from mfgtorch.training.settings import Settings
from mfgtorch.training.stopping import caps
from mfgtorch.training.sweeps.refinement import Effort

Needs = dict[tuple[str, object], int]  # bytes, with all live copies, by the setting behind them
MOST_STEPS = 10_000
MOST_PATHS = MOST_PARTICLES = 2**22
MOST_BYTES = 8 * 10**9


def _largest_batch(method: Optimizer, settings: Settings, transitions_per_path: int) -> int:
    """The most paths that the run can reach before a cap ends it."""
    inner = settings.inner_steps or 2
    iterations, cap = caps(settings, method.most_transitions)
    paths, spent = method.paths, 0
    for iteration in range(min(iterations, 10**5)):
        if spent >= cap or paths == method.max_paths:
            return paths
        paths = method.paths_at((iteration + 1) * inner - 1)
        spent += inner * transitions_per_path * method.paths_at(iteration * inner)
    return paths


def _sizes(game: Problem) -> Layout:
    """The layout, as far as it is known without calling the game."""
    common = bool(getattr(game, "common_dim", 0))
    return Layout(game.N, game.state_dim, game.action_dim, game.period, common)


def _gradient_needs(game: Problem, policy: Policy, method: Optimizer, settings: Settings) -> Needs:
    size = sum(math.prod(shape) for shape in policy.shapes(_sizes(game)).values())
    rows, width = method.estimator.rows(size), game.state_dim + game.action_dim
    paths = _largest_batch(method, settings, rows * game.N)
    own_noise = rows if method.sampling == "plain" and hasattr(game, "drift") else 1
    return {
        ("optimizer.max_paths", method.max_paths): 8 * 3 * game.N * paths * width * own_noise,
        ("policy", f"{size:,} parameters"): 8
        * size
        * (2 * game.N + 1024 if isinstance(method.estimator, PathwiseEstimator) else 3 * rows),
    }


def _sweep_needs(game: Problem, settings: Settings) -> Needs:
    """One step's regression, and what every step keeps, at the first level that may end a run."""
    layout = _sizes(game)
    dim = layout.state_dim * (1 + layout.common_noise)
    features, samples = math.comb(dim + 2, 2) + 40 * dim, Effort.at(1, layout, settings).samples
    kept = game.N * features * (features + 200 * game.action_dim)
    return {("policy", "auto"): 8 * (3 * samples * features + kept)}


def check_limits(
    game: Problem, policy: Policy, method: Optimizer | None, settings: Settings
) -> None:
    """Refuse a run that is too large, naming the key that weighs most."""
    particles = max(settings.particles, 2 * (settings.scenarios or 1))
    width = game.state_dim + game.action_dim
    needs: Needs = {("particles", settings.particles): 8 * 6 * (game.N + 1) * particles * width}
    if method is None or isinstance(policy, AutoPolicy):
        needs |= _sweep_needs(game, settings)
    else:
        needs |= _gradient_needs(game, policy, method, settings)
    total = sum(needs.values())
    estimate = f"this run would need about {total / 1e9:,.1f} GB of memory"
    for key, value, most in (
        ("model.N", game.N, MOST_STEPS),
        ("particles", settings.particles, MOST_PARTICLES),
        ("optimizer.max_paths", method.max_paths if method else 0, MOST_PATHS),
    ):
        if value > most:
            raise SettingError(key, value, f"{estimate}; give at most {most:,}")
    if total > MOST_BYTES:
        name, given = max(needs, key=needs.__getitem__)
        remedy = "use policy=smooth" if name == "policy" else "lower it"
        raise SettingError(
            name,
            given,
            f"with model.N={game.N} {estimate}, above the limit of {MOST_BYTES / 1e9:g} GB; "
            f"{remedy}, or lower model.N",
        )
