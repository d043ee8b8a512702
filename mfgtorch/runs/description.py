"""A job as plain data, and back: the one form that configs, checkpoints and results share."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from mfgtorch.algorithms.base import Algorithm
from mfgtorch.entropy import Regulariser, check_contract
from mfgtorch.equilibrium import Feature, SelfConsistent, Settings, UpdateRule
from mfgtorch.errors import SettingError, check_choice, check_count, suggestion
from mfgtorch.evaluation.options import Evaluation
from mfgtorch.games import BlackBox, Environment, Populations, Problem
from mfgtorch.policies import (
    AutoPolicy,
    GridPolicy,
    LinearPolicy,
    NeuralPolicy,
    Policy,
    StepwisePolicy,
)
from mfgtorch.runs.choice import (
    NONE,
    SOLVERS,
    Method,
    beyond_named_policies,
    by_algorithm,
    choose_solver,
    options_of,
    reshapes_laws,
)
from mfgtorch.runs.entropy_config import ENTROPY_KEYS, entropy_keys, entropy_of
from mfgtorch.runs.job import GOALS, NOT_ON_GRID, OWN_POLICY, Job
from mfgtorch.runs.nodes import (
    arguments_of,
    coerce,
    construct,
    instantiate,
    node_of,
    parameters_of,
    seeded,
    targets_in,
)
from mfgtorch.runs.saved_policy import policy_node
from mfgtorch.runs.trained import Start
from mfgtorch.runs.trust import Trust
from mfgtorch.solvers.policy_gradient.optimizer import Optimizer
from mfgtorch.spelling import on_command_line
from mfgtorch.storage.changes import NOT_SAVED, flatten

_SETTINGS = tuple(field.name for field in dataclasses.fields(Settings))
_PARTS = ("model", "entropy", "policy", "optimizer", "mean_field")
_OPTIONS = ("algorithm", "goal", "solver", "continuous", "seed", "start")
_KEYS = (*_PARTS, *ENTROPY_KEYS[1:], *_OPTIONS, *_SETTINGS, "evaluate", "callbacks", "logger")
AUTO_TARGET = "mfgtorch.AutoPolicy"


def describe(job: Job, source: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return the config that `build` turns back into `job`.

    `source` is the config that built the job. It is more faithful than the game's attributes,
    unless the game is a dataclass, and it alone has the nodes of nested objects.
    """
    policy = policy_node(job.policy)
    if source is not None and not isinstance(job.policy, GridPolicy):
        policy |= {k: v for k, v in source["policy"].items() if any(targets_in(v))}
    parts = entropy_keys(job.entropy, job.problem)
    parts["algorithm"] = job.algorithm and node_of(job.algorithm)
    for key, node in parts.items():
        if source is not None and isinstance(node, dict):
            parts[key] = source[key] if key == "prior" else _with_source(node, source[key])
    return {
        "model": _model_node(job.problem, source and source["model"]),
        **parts,
        "goal": job.goal,
        "solver": job.solver_setting,
        "continuous": job.continuous,
        "policy": policy,
        "optimizer": job.optimizer and arguments_of(job.optimizer),
        "mean_field": node_of(job.mean_field),
        "seed": int(job.seed),
        "start": job.start and job.start.name,
        **arguments_of(job.settings),
        "evaluate": arguments_of(job.evaluate),
        **{key: (source or {}).get(key) for key in ("callbacks", "logger")},
    }


def redescribed(job: Job, config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the config of `job`, which has the game of the run with `config`."""
    origin = {"python_path": config.get("origin", {}).get("python_path", [])}
    return describe(job) | {"model": config["model"], "origin": origin}


def _with_source(node: dict[str, Any], source: Mapping[str, Any]) -> dict[str, Any]:
    """Add to an object's `node` what only the node that built it says."""
    return {key: value for key, value in node.items() if value != NOT_SAVED} | {
        key: value for key, value in source.items() if node.get(key, NOT_SAVED) == NOT_SAVED
    }


def _model_node(game: Problem, source: Mapping[str, Any] | None) -> dict[str, Any]:
    node = node_of(game)
    if type(game) is Populations:
        return node | {n: _model_node(part, source and source[n]) for n, part in game.games.items()}
    if source is None:
        return node
    known = {key: value for key, value in node.items() if value != NOT_SAVED}
    nodes = {k: v for k, v in source.items() if k not in known or any(targets_in(v))}
    return known | (nodes if dataclasses.is_dataclass(game) else dict(source))


@on_command_line()
def build(config: Mapping[str, Any], trust: Trust | None = None) -> Job:
    """Build the job that `config` describes, and refuse unknown keys and bad values by name.

    The config must be the user's own, or have been checked. Any start is read under `trust`.
    """
    for key in config.keys() - {*_KEYS, "origin"}:
        raise SettingError(key, config[key], f"unknown key; {suggestion(key, _KEYS)}")
    for key in [key for key in _PARTS if key not in config]:
        raise SettingError(key, None, "missing; start your config's defaults list with `- config`")
    seed, start = coerce("seed", config.get("seed", 0), int), config.get("start")
    check_count("seed", seed, least=0)
    with seeded(0):  # a game is the same under every seed
        game = instantiate("model", config["model"], Problem)
    entropy = entropy_of(config)
    settings = construct("", Settings, {key: config[key] for key in _SETTINGS if key in config})
    solver, goal = config.get("solver", "auto"), config.get("goal", "nash")
    check_choice("goal", goal, GOALS)
    check_choice("solver", solver, SOLVERS)
    rule = instantiate("mean_field", config["mean_field"], UpdateRule)
    evaluate = construct("evaluate", Evaluation, config.get("evaluate", {}))
    check_contract(entropy)
    choose = partial(choose_solver, game, goal, settings, rule, solver=solver, entropy=entropy)
    options = options_of(evaluate, start=start, continuous=config.get("continuous", False))
    algorithm = None
    with seeded(seed):
        if config.get("algorithm") is not None:
            algorithm = instantiate("algorithm", config["algorithm"], Algorithm)
            _check_untyped(config, OWN_POLICY)
            method = by_algorithm()
        elif solver == "grid":
            plain = partial(choose_solver, game, goal, Settings(), SelfConsistent())
            _check_unset(game, config, _method(game, entropy, config, plain, NONE))
            method = choose()
        else:
            method = _method(game, entropy, config, choose, options)
    if solver == "learner" and isinstance(method.policy, GridPolicy) and not algorithm:
        raise SettingError("solver", solver, "no learner trains a grid's policy; start a new run")
    begun = None if start is None else Start(str(start), trust=trust or Trust())
    return Job(
        game, entropy, *method[1:], rule, settings, seed, goal, method.solver, evaluate, begun,
        solver_setting=solver, continuous=config.get("continuous", False), algorithm=algorithm,
    )  # fmt: skip


def _method(
    game: Problem,
    entropy: Regulariser,
    config: Mapping[str, Any],
    choose: Callable[..., Method],
    demands: Feature,
) -> Method:
    """Build the policy and the optimizer, and let `choose` fill in whatever reads `auto`.

    `policy=auto` is only the default, unless it was typed or has been saved. So it gives way to
    settings that need policy gradient.
    """
    node, keys = config["policy"], chosen_keys(config["optimizer"])
    unsuited = beyond_named_policies(game, config.get("goal", "nash")) or config.get("continuous")
    if (unsuited or reshapes_laws(entropy)) and _only_defaults(game, config):
        return choose(options=demands)
    if isinstance(game, BlackBox | Environment) and is_for_games(keys, config):
        keys = {}
    if isinstance(node, Mapping):
        named = parameters_of(LinearPolicy) | parameters_of(NeuralPolicy)
        node = {key: value for key, value in node.items() if key not in named or value != "auto"}
    typed = "policy=auto" in config.get("origin", {}).get("overrides", [])
    if keys is not None and not typed and isinstance(node, Mapping):
        options = {key: value for key, value in node.items() if key != "_target_"}
        if node.get("_target_") == AUTO_TARGET:
            node = node_of(game.parametric_policy()) | options if options else {}
    policy = None if node == {} else instantiate("policy", node, Policy)
    demands |= Feature.OPTIMIZER if keys else NONE
    method = choose(policy=policy, preferred=AutoPolicy(), options=demands)
    if not method.policy.linear and method.optimizer and isinstance(keys, Mapping):
        keys = _only_typed(keys, config.get("origin", {}).get("overrides", ["optimizer"]))
    if keys in (None, {}):
        return method
    merged = _merged(arguments_of(method.optimizer or Optimizer()), keys)
    return method._replace(optimizer=construct("optimizer", Optimizer, merged))


def is_for_games(method: Any, config: Mapping[str, Any]) -> bool:
    """Tell whether `method` only came with a policy, and needs a game's functions."""
    typed = config.get("origin", {}).get("overrides", [])
    presets = [arguments_of(Optimizer()), arguments_of(Optimizer.pathwise())]
    return method in presets and not any(word.lstrip("+").startswith("optimizer") for word in typed)


def _only_defaults(game: Problem, config: Mapping[str, Any]) -> bool:
    """Tell whether the policy and the optimizer are the game's own, and were not typed."""
    typed = config.get("origin", {}).get("overrides", ["policy"])
    if any(word.lstrip("+").startswith(("policy", "optimizer")) for word in typed):
        return False
    usual = game.default_policy()
    actual = flatten({key: chosen_keys(config[key]) for key in ("policy", "optimizer")})
    wanted = {"policy": node_of(usual), "optimizer": arguments_of(Optimizer())}
    return actual.items() <= flatten(wanted).items()


def _only_typed(method: Mapping[str, Any], overrides: list[str]) -> Mapping[str, Any]:
    """Keep only the numbers that were typed for `method`, if it is the config's default.

    That default is for linear policies, and a user's policy file may not replace it.
    """
    typed = {word.lstrip("+").partition("=")[0] for word in overrides}
    usual = flatten(arguments_of(Optimizer()), "optimizer.")
    actual, kept = flatten(method, "optimizer."), dict[str, Any]()
    numbers = {key for key in typed & usual.keys() if not re.search("estimator|_target_", key)}
    chosen = any(key.startswith("optimizer") for key in typed - numbers)
    if chosen or any(actual.get(key) != usual[key] for key in usual.keys() - numbers):
        return method
    for key in numbers:
        _, *groups, name = key.split(".")
        (kept.setdefault(groups[0], {}) if groups else kept)[name] = actual[key]
    return kept


def _check_untyped(config: Mapping[str, Any], remedy: str) -> None:
    """Refuse a policy or an optimizer on the command line."""
    for override in config.get("origin", {}).get("overrides", []):
        key, _, value = override.partition("=")
        if key.lstrip("+").startswith(("policy", "optimizer")) and value != "auto":
            raise SettingError(key, value, remedy)


def _check_unset(game: Problem, config: Mapping[str, Any], method: Method) -> None:
    """Refuse, for the grid, any policy and optimizer but the defaults that a config always has."""
    _check_untyped(config, NOT_ON_GRID)
    solver, policy, optimizer = method
    if optimizer != solver.default_optimizer(game, policy):
        raise SettingError(
            "optimizer", type(optimizer and optimizer.estimator).__name__, NOT_ON_GRID
        )
    if not isinstance(policy, StepwisePolicy) and node_of(policy) != node_of(game.default_policy()):
        raise SettingError("policy", type(policy).__name__, NOT_ON_GRID)


def chosen_keys(node: Any) -> Any:
    """Drop the entries of `node` that read `auto`."""
    if not isinstance(node, Mapping):
        return node
    kept = {key: chosen_keys(value) for key, value in node.items() if value != "auto"}
    return {key: value for key, value in kept.items() if value != {} or node[key] == {}}


def _merged(default: Any, changes: Any) -> Any:
    """Lay `changes` over `default`. A part that names its class takes nothing from another."""
    if not (isinstance(changes, Mapping) and isinstance(default, Mapping)) or "_target_" in changes:
        return changes
    return {**default, **{key: _merged(default.get(key), value) for key, value in changes.items()}}
