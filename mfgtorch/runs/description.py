"""A job as plain data, and back: the one form that configs, checkpoints and results share."""

import dataclasses
import inspect
import math
import os
import pkgutil
import sys
import types
import typing
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, TypeVar

from mfgtorch.entropy import EnhancedEntropy, Entropy, NoEntropy, ShannonEntropy
from mfgtorch.errors import MfgError, SettingError, check_choice, suggestion
from mfgtorch.estimators import Estimator
from mfgtorch.evaluation.options import Evaluation
from mfgtorch.games.base import Game, Problem
from mfgtorch.policies import GridPolicy, LinearPolicy, NeuralPolicy, Policy, StepwisePolicy
from mfgtorch.runs.job import NOT_ON_GRID, Job, default_optimizer, needs_gradients
from mfgtorch.training.optimizer import Optimizer
from mfgtorch.training.rules import UpdateRule
from mfgtorch.training.settings import Settings
from mfgtorch.training.steps import StepRule

Part = TypeVar("Part")
_SETTINGS = tuple(field.name for field in dataclasses.fields(Settings))
_PARTS = ("model", "entropy", "lambda_se", "lambda_ce", "policy", "optimizer", "mean_field")
_KEYS = (*_PARTS, "solver", "seed", *_SETTINGS, "evaluate")
_OPAQUE = "<not saved>"
AUTO_TARGET = "mfgtorch.AutoPolicy"


def describe(job: Job, given: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The config that `build` turns back into `job`.

    `given` is the config that built the game. It is more faithful than the game's attributes,
    unless the game is a dataclass.
    """
    entropy, model = job.entropy, _node(job.model)
    if given is not None and not dataclasses.is_dataclass(job.model):
        model = {key: value for key, value in model.items() if value != _OPAQUE} | dict(given)
    enhanced = entropy.lambda_ce or isinstance(entropy, EnhancedEntropy)
    return {
        "model": model,
        "entropy": "ee" if enhanced else "none" if isinstance(entropy, NoEntropy) else "se",
        "lambda_se": float(entropy.lambda_se),
        "lambda_ce": float(entropy.lambda_ce),
        "solver": "grid" if job.on_grid else "learner",
        "policy": _node(job.policy),
        "optimizer": job.optimizer and _arguments(job.optimizer),
        "mean_field": _node(job.mean_field),
        "seed": int(job.seed),
        **_arguments(job.settings),
        "evaluate": _arguments(job.evaluate),
    }


def build(config: Mapping[str, Any], parametric: bool = False) -> Job:
    """The job that `config` describes. Unknown keys and unusable values are refused by name.

    With `parametric` the default policy is the game's parametric one, and not `auto`.
    """
    for key in config.keys() - {*_KEYS, "origin"}:
        raise SettingError(key, config[key], f"unknown key; {suggestion(key, _KEYS)}")
    for key in [key for key in _PARTS if key not in config]:
        raise SettingError(key, None, "missing; start your config's defaults list with `- config`")
    game = instantiate("model", config["model"], Problem)
    entropy = _entropy(config)
    settings = _construct("", Settings, {key: config[key] for key in _SETTINGS if key in config})
    solver = config.get("solver", "learner")
    check_choice("solver", solver, ("learner", "grid"))
    if solver == "grid":
        method = _on_grid(game, config)
    else:
        method = _method(game, config, parametric or needs_gradients(game, settings))
        if isinstance(method[0], GridPolicy):
            raise SettingError(
                "solver", solver, "no learner trains a grid's policy; start a new run"
            )
    return Job(
        game,
        entropy,
        *method,
        instantiate("mean_field", config["mean_field"], UpdateRule),
        settings,
        _construct("evaluate", Evaluation, config.get("evaluate", {})),
        _coerce("seed", config.get("seed", 0), int),
    )


def _method(
    game: Problem, config: Mapping[str, Any], parametric: bool
) -> tuple[Policy, Optimizer | None]:
    """The policy and its optimizer, with whatever reads `auto` in the config filled in.

    `policy=auto` is only the default, unless it was typed or has been saved. So it gives way
    to settings that need the gradient learner.
    """
    policy, method = config["policy"], _chosen(config["optimizer"])
    if isinstance(policy, Mapping):
        own = _parameters(LinearPolicy) | _parameters(NeuralPolicy)
        policy = {key: value for key, value in policy.items() if key not in own or value != "auto"}
    if method is not None and isinstance(policy, Mapping) and policy.get("_target_") == AUTO_TARGET:
        typed = "policy=auto" in config.get("origin", {}).get("overrides", [])
        keys = {key: value for key, value in policy.items() if key != "_target_"}
        if not typed and (parametric or method or keys or not isinstance(game, Game)):
            policy = _node(game.parametric_policy()) | keys
    found = instantiate("policy", policy, Policy)
    default = default_optimizer(game, found)
    if method in (None, {}):
        return found, default
    return found, _construct(
        "optimizer", Optimizer, _merged(_arguments(default or Optimizer()), method)
    )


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
    usual = isinstance(policy, StepwisePolicy) or _node(policy) == _node(game.default_policy())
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


def instantiate(key: str, node: object, base: type[Part]) -> Part:
    """The subclass of `base` that `node` names in `_target_`, built from its other entries."""
    if not isinstance(node, Mapping) or "_target_" not in node:
        remedy = f"give a mapping with _target_, or choose one with `- override /{key}: <name>`"
        raise SettingError(key, node, f"{remedy} in the file's defaults list")
    target = node["_target_"]
    try:
        cls = pkgutil.resolve_name(str(target))
    except (ImportError, AttributeError, ValueError) as error:
        remedy = "give module.Class, with the module in the working folder or the config folder"
        raise SettingError(
            f"{key}._target_", target, f"cannot import it ({error}); {remedy}"
        ) from None
    if not (isinstance(cls, type) and issubclass(cls, base)):
        kind = "Game or BlackBox" if base is Problem else base.__name__
        raise SettingError(f"{key}._target_", target, f"name a subclass of {kind}")
    return _construct(key, cls, {name: value for name, value in node.items() if name != "_target_"})


def _entropy(config: Mapping[str, Any]) -> Entropy:
    name = config["entropy"]
    check_choice("entropy", name, ("se", "ee", "none"))
    shannon, cross = (_coerce(key, config[key], float) for key in ("lambda_se", "lambda_ce"))
    if name == "ee":
        return EnhancedEntropy(shannon, cross)
    if cross:
        raise SettingError(
            "lambda_ce", cross, f"entropy={name} has no cross-entropy; use entropy=ee"
        )
    if name == "none" and shannon:
        raise SettingError("lambda_se", shannon, "entropy=none has no temperature; use entropy=se")
    return ShannonEntropy(shannon) if name == "se" else NoEntropy()


def _parameters(cls: type) -> dict[str, inspect.Parameter]:
    named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return {n: p for n, p in inspect.signature(cls).parameters.items() if p.kind in named}


def _construct(group: str, cls: type[Part], given: object) -> Part:
    if not isinstance(given, Mapping):
        raise SettingError(group, given, f"choose one with `- override /{group}: <name>`")
    parameters, prefix, hints = _parameters(cls), f"{group}." if group else "", {}
    with suppress(NameError, TypeError):
        hints = typing.get_type_hints(cls if dataclasses.is_dataclass(cls) else cls.__init__)
    arguments = {}
    for name, value in given.items():
        if name not in parameters:
            raise SettingError(
                f"{prefix}{name}", value, f"unknown key; {suggestion(str(name), parameters)}"
            )
        default = parameters[name].default
        implied = float if isinstance(default, float) else None
        arguments[name] = _coerce(prefix + name, value, hints.get(name, implied))
    for name, parameter in parameters.items():
        if name not in arguments and parameter.default is parameter.empty:
            raise SettingError(prefix + name, None, f"{cls.__name__} needs a value for it")
    if inspect.isabstract(cls):
        missing = ", ".join(sorted(vars(cls)["__abstractmethods__"]))
        raise SettingError(f"{prefix}_target_", cls.__name__, f"define its methods {missing}")
    try:
        return cls(**arguments)
    except SettingError as error:
        raise (error.under(group) if group else error) from None


def _coerce(key: str, value: Any, hint: Any) -> Any:
    """`value` as the annotated type. YAML reads 1e4 as a float or a string, and -.5 as a string."""
    if isinstance(value, str) and value == _OPAQUE:
        raise MfgError(f"{key} is a Python object that was not saved; resume this run with solve()")
    options = typing.get_args(hint)
    if typing.get_origin(hint) in (types.UnionType, typing.Union):
        if value is None and type(None) in options:
            return None
        kinds = [option for option in options if option is not type(None)]
        return _coerce(key, value, kinds[0]) if len(kinds) == 1 else value
    if typing.get_origin(hint) in (tuple, list) and len(set(options) - {...}) == 1:
        items = value if isinstance(value, list | tuple) else [value]
        return typing.get_origin(hint)(_coerce(key, item, options[0]) for item in items)
    if hint in (Estimator, StepRule):
        return instantiate(key, value, hint)
    if hint is bool and not isinstance(value, bool):
        raise SettingError(key, value, "give true or false")
    if hint is str and not isinstance(value, str):
        raise SettingError(key, value, "give a name")
    if hint not in (int, float) or (hint is int and type(value) is int):
        return value
    number = math.nan
    with suppress(TypeError, ValueError, OverflowError):
        number = math.nan if isinstance(value, bool) else float(value)
    if not math.isfinite(number) or (hint is int and not number.is_integer()):
        kind = "a whole number, such as 10" if hint is int else "a finite number, such as 0.5"
        raise SettingError(key, value, f"give {kind}")
    return hint(number)


def _node(part: object) -> dict[str, Any]:
    cls = type(part)
    public = getattr(sys.modules["mfgtorch"], cls.__name__, None) is cls  # that name is stable
    return {
        "_target_": f"{'mfgtorch' if public else cls.__module__}.{cls.__qualname__}",
        **_arguments(part),
    }


def _arguments(part: object) -> dict[str, Any]:
    """The constructor's arguments, read back from the attributes of the same names."""
    return {name: _plain(getattr(part, name, _OPAQUE)) for name in _parameters(type(part))}


def _plain(value: Any) -> Any:
    if isinstance(value, Estimator | StepRule):
        return _node(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value if value is None or type(value) in (bool, int, float, str) else _OPAQUE
