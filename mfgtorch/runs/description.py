"""A job as plain data, and back: the one form that configs, checkpoints and results share."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

from mfgtorch.entropy import EnhancedEntropy, Entropy, NoEntropy, ShannonEntropy
from mfgtorch.errors import SettingError, check_choice, check_count, suggestion
from mfgtorch.evaluation.options import Evaluation
from mfgtorch.games.base import Problem
from mfgtorch.games.black_box import BlackBox
from mfgtorch.games.environment import Environment
from mfgtorch.games.populations import Populations
from mfgtorch.policies import (
    AutoPolicy,
    GridPolicy,
    LinearPolicy,
    NeuralPolicy,
    Policy,
    StepwisePolicy,
)
from mfgtorch.runs import saved_policy
from mfgtorch.runs.job import (
    GOALS,
    NOT_ON_GRID,
    Job,
    default_optimizer,
    needs_gradients,
    needs_sweeps,
)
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
from mfgtorch.runs.trained import Start
from mfgtorch.spelling import on_command_line
from mfgtorch.storage.changes import NOT_SAVED, flatten
from mfgtorch.training.optimizer import Optimizer
from mfgtorch.training.rules import UpdateRule
from mfgtorch.training.settings import Settings

_SETTINGS = tuple(field.name for field in dataclasses.fields(Settings))
_PARTS = ("model", "entropy", "lambda_se", "lambda_ce", "policy", "optimizer", "mean_field")
_KEYS = (*_PARTS, "goal", "solver", "seed", "start", *_SETTINGS, "evaluate", "callbacks", "logger")
AUTO_TARGET = "mfgtorch.AutoPolicy"


def describe(job: Job, given: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The config that `build` turns back into `job`.

    `given` is the config that built the job. It is more faithful than the game's attributes,
    unless the game is a dataclass, and it alone has the nodes of nested objects.
    """
    entropy, policy = job.entropy, saved_policy.node_of(job.policy)
    if given is not None and not job.on_grid:
        policy |= {k: v for k, v in given["policy"].items() if any(targets_in(v))}
    enhanced = entropy.lambda_ce or isinstance(entropy, EnhancedEntropy)
    return {
        "model": _model_node(job.model, given and given["model"]),
        "entropy": "ee" if enhanced else "none" if isinstance(entropy, NoEntropy) else "se",
        "lambda_se": float(entropy.lambda_se),
        "lambda_ce": float(entropy.lambda_ce),
        "goal": job.goal,
        "solver": "grid" if job.on_grid else "learner",
        "policy": policy,
        "optimizer": job.optimizer and arguments_of(job.optimizer),
        "mean_field": node_of(job.mean_field),
        "seed": int(job.seed),
        "start": job.start and job.start.name,
        **arguments_of(job.settings),
        "evaluate": arguments_of(job.evaluate),
        **{key: (given or {}).get(key) for key in ("callbacks", "logger")},
    }


def redescribed(job: Job, config: Mapping[str, Any]) -> dict[str, Any]:
    """The config of `job`, which has the game of the run with `config`."""
    origin = {"python_path": config.get("origin", {}).get("python_path", [])}
    return describe(job) | {"model": config["model"], "origin": origin}


def _model_node(game: Problem, given: Mapping[str, Any] | None) -> dict[str, Any]:
    node = node_of(game)
    if type(game) is Populations:
        return node | {n: _model_node(own, given and given[n]) for n, own in game.games.items()}
    if given is None:
        return node
    known = {key: value for key, value in node.items() if value != NOT_SAVED}
    nodes = {k: v for k, v in given.items() if k not in known or any(targets_in(v))}
    return known | (nodes if dataclasses.is_dataclass(game) else dict(given))


@on_command_line()
def build(config: Mapping[str, Any], era: int | None = None) -> Job:
    """The job that `config` describes. Unknown keys and unusable values are refused by name.

    A sweep keeps the defaults of its `era`, the format that it began in. In 1 the policy is the
    game's parametric one, and in 2 so is a black box's, with `optimizer=black_box`.
    """
    for key in config.keys() - {*_KEYS, "origin"}:
        raise SettingError(key, config[key], f"unknown key; {suggestion(key, _KEYS)}")
    for key in [key for key in _PARTS if key not in config]:
        raise SettingError(key, None, "missing; start your config's defaults list with `- config`")
    seed, start = coerce("seed", config.get("seed", 0), int), config.get("start")
    check_count("seed", seed, least=0)
    with seeded(0):  # a game is the same under every seed
        game = instantiate("model", config["model"], Problem)
    entropy = _entropy(config)
    settings = construct("", Settings, {key: config[key] for key in _SETTINGS if key in config})
    solver, goal = config.get("solver", "learner"), config.get("goal", "nash")
    check_choice("goal", goal, GOALS)
    check_choice("solver", solver, ("learner", "grid"))
    rule = instantiate("mean_field", config["mean_field"], UpdateRule)
    parametric = era == 1 or (era == 2 and isinstance(game, BlackBox))
    if solver == "grid":
        method = _on_grid(game, config)
    else:
        with seeded(seed):
            method = _method(game, config, parametric or needs_gradients(game, settings, rule))
        if isinstance(method[0], GridPolicy):
            raise SettingError(
                "solver", solver, "no learner trains a grid's policy; start a new run"
            )
    return Job(
        game,
        entropy,
        *method,
        rule,
        settings,
        construct("evaluate", Evaluation, config.get("evaluate", {})),
        seed,
        None if start is None else Start(str(start)),
        goal,
    )


def _method(
    game: Problem, config: Mapping[str, Any], parametric: bool
) -> tuple[Policy, Optimizer | None]:
    """The policy and its optimizer, with whatever reads `auto` in the config filled in.

    `policy=auto` is only the default, unless it was typed or has been saved. So it gives way
    to settings that need the gradient learner.
    """
    policy, method = config["policy"], _chosen(config["optimizer"])
    sweeps = needs_sweeps(game, config.get("goal", "nash"))
    if sweeps and _only_defaults(game, config):
        return AutoPolicy(), None
    if isinstance(policy, Mapping):
        own = parameters_of(LinearPolicy) | parameters_of(NeuralPolicy)
        policy = {key: value for key, value in policy.items() if key not in own or value != "auto"}
    if method is not None and isinstance(policy, Mapping) and policy.get("_target_") == AUTO_TARGET:
        typed = "policy=auto" in config.get("origin", {}).get("overrides", [])
        keys = {key: value for key, value in policy.items() if key != "_target_"}
        if not typed and (keys or (not sweeps and (parametric or method))):
            policy = node_of(game.parametric_policy()) | keys
    found = instantiate("policy", policy, Policy)
    if isinstance(game, BlackBox | Environment) and _is_for_games(method, config):
        method = {}
    default = default_optimizer(game, found, method is not None and bool(parametric or method))
    if not found.linear and default is not None and isinstance(method, Mapping):
        method = _only_typed(method, config.get("origin", {}).get("overrides", ["optimizer"]))
    if method in (None, {}):
        return found, default
    return found, construct(
        "optimizer", Optimizer, _merged(arguments_of(default or Optimizer()), method)
    )


def _is_for_games(method: Any, config: Mapping[str, Any]) -> bool:
    """Whether `method` only came with the choice of a policy, and needs a game's functions."""
    typed = config.get("origin", {}).get("overrides", [])
    presets = [arguments_of(Optimizer()), arguments_of(Optimizer.pathwise())]
    return method in presets and not any(word.lstrip("+").startswith("optimizer") for word in typed)


def _only_defaults(game: Problem, config: Mapping[str, Any]) -> bool:
    """Whether the policy and the optimizer are the game's own, and nobody has typed them."""
    typed = config.get("origin", {}).get("overrides", ["policy"])
    if any(word.lstrip("+").startswith(("policy", "optimizer")) for word in typed):
        return False
    usual = game.default_policy()
    given = flatten({key: _chosen(config[key]) for key in ("policy", "optimizer")})
    wanted = {"policy": node_of(usual), "optimizer": arguments_of(Optimizer())}
    return given.items() <= flatten(wanted).items()


def _only_typed(method: Mapping[str, Any], overrides: list[str]) -> Mapping[str, Any]:
    """If `method` is the config's default, only the numbers that were typed for it.

    That default is for linear policies, and a user's policy file may not replace it.
    """
    typed = {word.lstrip("+").partition("=")[0] for word in overrides}
    usual = flatten(arguments_of(Optimizer()), "optimizer.")
    given, kept = flatten(method, "optimizer."), dict[str, Any]()
    numbers = {key for key in typed & usual.keys() if not re.search("estimator|_target_", key)}
    chosen = any(key.startswith("optimizer") for key in typed - numbers)
    if chosen or any(given.get(key) != usual[key] for key in usual.keys() - numbers):
        return method
    for key in numbers:
        _, *groups, name = key.split(".")
        (kept.setdefault(groups[0], {}) if groups else kept)[name] = given[key]
    return kept


def _on_grid(game: Problem, config: Mapping[str, Any]) -> tuple[Policy, Optimizer | None]:
    """The grid's policy. A config always names a learner's too, which must be the default one."""
    policy, optimizer = _method(game, config, parametric=False)
    for override in config.get("origin", {}).get("overrides", []):
        key, _, value = override.partition("=")
        if key.lstrip("+").startswith(("policy", "optimizer")) and value != "auto":
            raise SettingError(key, value, NOT_ON_GRID)
    if optimizer != default_optimizer(game, policy):
        raise SettingError(
            "optimizer", type(optimizer and optimizer.estimator).__name__, NOT_ON_GRID
        )
    usual = isinstance(policy, StepwisePolicy) or node_of(policy) == node_of(game.default_policy())
    if not usual:
        raise SettingError("policy", type(policy).__name__, NOT_ON_GRID)
    return GridPolicy(), None


def _chosen(node: Any) -> Any:
    """`node` without the entries that read `auto`."""
    if not isinstance(node, Mapping):
        return node
    kept = {key: _chosen(value) for key, value in node.items() if value != "auto"}
    return {key: value for key, value in kept.items() if value != {} or node[key] == {}}


def _merged(default: Any, given: Any) -> Any:
    """`given` over `default`. A part that names its class takes nothing from another class."""
    if not isinstance(given, Mapping) or not isinstance(default, Mapping) or "_target_" in given:
        return given
    return {**default, **{key: _merged(default.get(key), value) for key, value in given.items()}}


def _entropy(config: Mapping[str, Any]) -> Entropy:
    name = config["entropy"]
    check_choice("entropy", name, ("se", "ee", "none"))
    shannon, cross = (coerce(key, config[key], float) for key in ("lambda_se", "lambda_ce"))
    if name == "ee":
        return EnhancedEntropy(shannon, cross)
    if cross:
        raise SettingError(
            "lambda_ce", cross, f"entropy={name} has no cross-entropy; use entropy=ee"
        )
    typed = config.get("origin", {}).get("overrides", [])
    if "entropy=none" in typed and not any("lambda_se=" in word for word in typed):
        return NoEntropy()  # the temperature is a preset's
    if name == "none" and shannon:
        raise SettingError("lambda_se", shannon, "entropy=none has no temperature; use entropy=se")
    return ShannonEntropy(shannon) if name == "se" else NoEntropy()
