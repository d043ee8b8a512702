"""The largest sizes that a run accepts, checked before anything is allocated."""

import copy
import math
import os
from dataclasses import replace
from numbers import Integral
from typing import NamedTuple

from mfgtorch.errors import SettingError
from mfgtorch.estimators import PathwiseEstimator
from mfgtorch.games.base import Game, Problem
from mfgtorch.policies import AutoPolicy, Layout, NetworkPolicy, Policy, StepwisePolicy
from mfgtorch.runs.nodes import parameters_of
from mfgtorch.simulation.dynamics import has_closed_form
from mfgtorch.training.optimizer import Optimizer
from mfgtorch.training.settings import Settings
from mfgtorch.training.stopping import caps
from mfgtorch.training.sweeps.refinement import Effort

MOST_BYTES = 8 * 10**9
_MOST = {
    "model.N": 10_000,
    "model.state_dim": 10_000,
    "model.action_dim": 10_000,
    "model.initial_dim": 10_000,
    "model.common_dim": 1_000,
    "model.noise_dim": 1_000,
    "model.quadrature_nodes": 256,  # the Gauss-Hermite weights overflow soon after
    "particles": 2**22,
    "scenarios": 2**16,
    "inner_steps": 10**6,
    "threads": max(1024, os.cpu_count() or 1),
    "optimizer.max_paths": 2**22,
    "optimizer.estimator.points": 2**20,
    "policy.width": 4_096,
    "policy.depth": 64,
    "policy.knots": 10_000,
}
# The setting to blame is the one whose return to its usual size saves the most.
_USUAL = dict.fromkeys(_MOST, 1) | {
    "model.quadrature_nodes": 5,
    "particles": 4096,
    "scenarios": 32,
    "optimizer.max_paths": 256,
    "optimizer.estimator.points": 50,
    "policy.width": 16,
    "policy.knots": 6,
}
_PROBES = 8192  # states that a network's layers hold at once
Sizes = dict[str, int]


class _Run(NamedTuple):
    """What the estimate needs beside the sizes."""

    game: Problem
    policy: Policy
    method: Optimizer | None
    settings: Settings
    players: int
    warm: bool

    def sizes(self) -> Sizes:
        """Those that this run has, by their keys."""
        owners: dict[str, object] = {
            "model": self.game,
            "policy": self.policy,
            "optimizer": self.method,
            "": self.settings,
        }
        owners["optimizer.estimator"] = self.method and self.method.estimator
        found = {
            k: getattr(owners[k.rpartition(".")[0]], k.rpartition(".")[2], None) for k in _MOST
        }
        return {key: int(value) for key, value in found.items() if isinstance(value, Integral)}

    def needs(self, sizes: Sizes) -> dict[str, int]:
        """Bytes, with all live copies, by their use."""
        steps, dim, actions = (sizes[f"model.{k}"] for k in ("N", "state_dim", "action_dim"))
        common, initial = sizes.get("model.common_dim", 0), sizes.get("model.initial_dim", 0)
        layout = Layout(steps, dim, actions, self.game.period, bool(common))
        particles = max(sizes["particles"], 2 * sizes.get("scenarios", 1))
        nodes = sizes.get("model.quadrature_nodes", 1) if actions == 1 else 2 * actions
        nodes *= _integrates(self.game, self.settings)
        # One agent's flow, and what one step holds beside it.
        agent = 6 * (steps + 1) * (dim + actions) + 3 * (initial + nodes * dim + common * dim)
        agent += 2 * max(nodes, 1) * dim**2 * sizes.get("model.noise_dim", 0)
        needs = {"particles": 8 * agent * max(particles, self.players)}
        if self.method is None or isinstance(self.policy, StepwisePolicy):
            return needs | self._sweeps(layout, sizes)
        return needs | self._gradients(self.method, layout, sizes, particles)

    def _sweeps(self, layout: Layout, sizes: Sizes) -> dict[str, int]:
        """One step's regression, and what every step keeps, at the second level."""
        dim = layout.state_dim * (1 + layout.common_noise)
        effort = Effort.at(1, layout, replace(self.settings, scenarios=sizes.get("scenarios")))
        features, samples = (
            math.comb(dim + 2, 2) + 40 * dim,
            max(effort.samples, 8 * effort.scenarios),
        )
        kept = layout.steps * features * (features + 200 * layout.action_dim)
        actions = samples * layout.action_dim**2 * (layout.action_dim + layout.state_dim)
        return {"policy": 8 * (3 * samples * features + kept + actions)}

    def _gradients(
        self, method: Optimizer, layout: Layout, sizes: Sizes, particles: int
    ) -> dict[str, int]:
        policy = copy.copy(self.policy)
        for key in sizes.keys() & {"policy.width", "policy.depth", "policy.knots"}:
            vars(policy)[key.removeprefix("policy.")] = sizes[key]
        shapes = policy.shapes(layout).values()
        size, most = sum(map(math.prod, shapes)), sizes["optimizer.max_paths"]
        rows = sizes.get("optimizer.estimator.points") or method.estimator.rows(size)
        method = replace(method, paths=min(method.paths, most), max_paths=most)
        paths = _largest_batch(method, self.settings, rows * layout.steps, self.warm)
        own_noise = rows if method.sampling == "plain" and hasattr(self.game, "drift") else 1
        entries = layout.steps * (layout.state_dim + layout.action_dim)
        copies = (
            2 * layout.steps + 1024 if isinstance(method.estimator, PathwiseEstimator) else 3 * rows
        )
        if isinstance(policy, NetworkPolicy) and isinstance(method.estimator, PathwiseEstimator):
            copies = 2 * layout.steps + 64
        hidden = 0 if policy.linear else sizes.get("policy.width", 0)
        layers = 8 * _PROBES * hidden * sizes.get("policy.depth", 1) + 3 * particles * hidden
        return {
            "optimizer.max_paths": 8
            * 3
            * (entries + sizes.get("model.initial_dim", 0))
            * paths
            * own_noise,
            "policy": 8 * (size * (copies + 4 * sizes.get("inner_steps", 2)) + layers),
        }


def check_limits(
    game: Problem,
    policy: Policy,
    method: Optimizer | None,
    settings: Settings,
    players: int = 0,
    warm: bool = False,
    population: str = "",
) -> None:
    """Refuse a run that is too large, naming the key that weighs most."""
    try:
        _check(_Run(game, policy, method, settings, players, warm))
    except SettingError as error:
        key = error.key.replace("model.", f"model.{population}.") if population else error.key
        raise SettingError(key, error.value, error.remedy) from None


def _check(run: _Run) -> None:
    game, policy, players, sizes = run.game, run.policy, run.players, run.sizes()
    within = {key: min(value, _MOST[key]) for key, value in sizes.items()}
    # Counting the parameters takes a time that grows with the depth.
    countable = sizes | {key: within[key] for key in sizes.keys() & {"policy.depth"}}
    total = sum(run.needs({key: min(value, 10**15) for key, value in countable.items()}).values())
    estimate = f"this run would need about {total / 1e9:,.3g} GB of memory"
    for key in [key for key in sizes if sizes[key] > within[key]]:
        cause = f"{estimate}; " if total > MOST_BYTES else ""
        raise SettingError(_named(game, key), sizes[key], f"{cause}give at most {within[key]:,}")
    if total <= MOST_BYTES:
        return

    def after_lowering(key: str) -> int:
        tied = [k for k in sizes if k == key or _named(game, k) == _named(game, key)]
        return sum(run.needs(sizes | {k: min(sizes[k], _USUAL[k]) for k in tied}).values())

    key = min(sizes.keys() - {"model.N"}, key=lambda key: (after_lowering(key), key))
    name, value, remedy = _named(game, key), str(sizes[key]), "lower it"
    if sum(run._replace(players=0).needs(sizes).values()) <= MOST_BYTES:
        name, value = "evaluate.players", str(players)
    elif after_lowering(key) > MOST_BYTES and (needs := run.needs(sizes))["policy"] > total / 2:
        name, value = "policy", "auto" if isinstance(policy, AutoPolicy) else type(policy).__name__
        remedy = f"it takes {needs['policy'] / total:.0%} of that, so use policy=smooth"
    raise SettingError(
        name,
        value,
        f"with model.N={game.N} {estimate}, above the limit of {MOST_BYTES / 1e9:g} GB; "
        f"{remedy}, or lower model.N",
    )


def _integrates(game: Problem, settings: Settings) -> bool:
    return isinstance(game, Game) and settings.actions == "relaxed" and not has_closed_form(game)


def _named(game: Problem, key: str) -> str:
    """The key that the user sets. A game may derive its sizes from one argument, such as `d`."""
    group, _, name = key.partition(".")
    if group != "model" or not name.endswith("_dim") or name in parameters_of(type(game)):
        return key
    size = getattr(game, name)
    same = [
        own
        for own in parameters_of(type(game))
        if own != "N" and isinstance(value := getattr(game, own, None), Integral) and value == size
    ]
    return f"model.{same[0]}" if same else key


def _largest_batch(method: Optimizer, settings: Settings, cost: int, warm: bool) -> int:
    """The most paths that the run can reach before a cap ends it, at `cost` transitions each."""
    inner = settings.inner_steps or 2
    iterations, cap = caps(settings, method.most_transitions)
    paths, spent = method.paths, 0
    for iteration in range(min(iterations, 10**5)):
        if spent >= cap or paths == method.max_paths:
            return paths
        paths = method.paths_at((iteration + 1) * inner - 1, warm)
        spent += inner * cost * method.paths_at(iteration * inner, warm)
    return paths
