"""The largest sizes that a run accepts, checked before anything is allocated."""

import os
from numbers import Integral
from typing import NamedTuple

from mfgtorch.equilibrium import MOST_STEPS, Settings, Solver, Task
from mfgtorch.errors import SettingError
from mfgtorch.games import Game, Problem, is_stationary, steps_of
from mfgtorch.model import has_closed_form
from mfgtorch.policies import AutoPolicy, Layout
from mfgtorch.runs.nodes import parameters_of

MOST_BYTES = 8 * 10**9
_MOST = {
    "model.N": MOST_STEPS,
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
Sizes = dict[str, int]


class _Run(NamedTuple):
    """What the estimate needs beside the sizes."""

    task: Task
    solver: type[Solver]
    game: Problem  # that of one population
    players: int

    def sizes(self) -> Sizes:
        """Return the sizes that this run has, by their keys."""
        task, method = self.task, self.task.optimizer
        owners = {"model": self.game, "policy": task.policy, "": task.settings, "optimizer": method}
        owners["optimizer.estimator"] = method and method.estimator
        paths = {key: key.rpartition(".") for key in _MOST}
        values = {key: getattr(owners[path[0]], path[2], None) for key, path in paths.items()}
        values["model.N"] = steps_of(self.game)
        return {key: int(value) for key, value in values.items() if isinstance(value, Integral)}

    def needs(self, sizes: Sizes) -> dict[str, int]:
        """Estimate the bytes that are needed, with all live copies, by their use."""
        steps, dim, actions = (sizes[f"model.{k}"] for k in ("N", "state_dim", "action_dim"))
        common, initial = sizes.get("model.common_dim", 0), sizes.get("model.initial_dim", 0)
        layout = Layout(steps, dim, actions, None, bool(common))
        particles = max(sizes["particles"], 2 * sizes.get("scenarios", 1))
        nodes = sizes.get("model.quadrature_nodes", 1) if actions == 1 else 2 * actions
        nodes *= _integrates(self.game, self.task.settings)
        # One agent's flow, and what one step holds beside it.
        agent = 6 * (steps + 1) * (dim + actions) + 3 * (initial + nodes * dim + common * dim)
        agent += 2 * max(nodes, 1) * dim**2 * sizes.get("model.noise_dim", 0)
        needs = {"particles": 8 * agent * max(particles, self.players)}
        return needs | self.solver.memory(self.task, layout, sizes)


def bytes_needed(task: Task, solver: type[Solver], game: Problem) -> int:
    """Estimate the memory that `solver` would need for one population's `game`."""
    run = _Run(task, solver, game, 0)
    return sum(run.needs(run.sizes()).values())


def check_limits(
    task: Task, solver: type[Solver], game: Problem, players: int = 0, population: str = ""
) -> None:
    """Refuse a run that is too large, naming the key that weighs most."""
    try:
        _check(_Run(task, solver, game, players))
    except SettingError as error:
        key = error.key.replace("model.", f"model.{population}.") if population else error.key
        raise SettingError(key, error.value, error.remedy) from None


def _check(run: _Run) -> None:
    game, policy, players, sizes = run.game, run.task.policy, run.players, run.sizes()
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
    share = run.needs(sizes).get("policy", 0) / total
    name, value, remedy = _named(game, key), str(sizes[key]), "lower it"
    if sum(run._replace(players=0).needs(sizes).values()) <= MOST_BYTES:
        name, value = "evaluate.players", str(players)
    elif after_lowering(key) > MOST_BYTES and share > 0.5:
        name, value = "policy", "auto" if isinstance(policy, AutoPolicy) else type(policy).__name__
        remedy = f"it takes {share:.0%} of that, so use policy=smooth"
    limit = f"{estimate}, above the limit of {MOST_BYTES / 1e9:g} GB; {remedy}"
    if not is_stationary(game):
        limit = f"with model.N={game.N} {limit}, or lower model.N"
    raise SettingError(name, value, limit)


def _integrates(game: Problem, settings: Settings) -> bool:
    return isinstance(game, Game) and settings.actions == "relaxed" and not has_closed_form(game)


def _named(game: Problem, key: str) -> str:
    """Return the key that the user sets. A game may derive its sizes from one, such as `d`."""
    group, _, name = key.partition(".")
    if group != "model" or not name.endswith("_dim") or name in parameters_of(type(game)):
        return key
    size = getattr(game, name)
    values = {each: getattr(game, each, None) for each in parameters_of(type(game)) if each != "N"}
    same = [each for each, value in values.items() if isinstance(value, Integral) and value == size]
    return f"model.{same[0]}" if same else key
