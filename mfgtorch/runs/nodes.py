"""An object as a node of a config, which names its class in `_target_`, and back.

Building a node imports and calls what it names. One from a saved run must first pass `runs.trust`.
"""

import dataclasses
import inspect
import math
import os
import pkgutil
import sys
import types
import typing
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from mfgtorch.equilibrium import UpdateRule
from mfgtorch.errors import MfgError, SettingError, suggestion, summary
from mfgtorch.games import Environment, Populations, Problem
from mfgtorch.policies import Policy
from mfgtorch.randomness import stream
from mfgtorch.runs.closing import close_later
from mfgtorch.solvers.policy_gradient.estimators import Estimator
from mfgtorch.solvers.policy_gradient.steps import StepRule
from mfgtorch.storage.changes import NOT_SAVED
from mfgtorch.storage.objects import MARKS, decode

Part = TypeVar("Part")
_WRAP = "name mfgtorch.NetworkPolicy here, and put this module under its key body"


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Let networks that are built inside the block start from `seed`, and leave no trace."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(stream(seed, "networks").initial_seed())
        yield


def instantiate(key: str, node: object, base: type, **defaults: Any) -> Any:
    """Build the subclass of `base` that `node` names in `_target_`, from its other entries.

    Those of `defaults` that the class takes stand in for missing entries.
    """
    if not isinstance(node, Mapping) or "_target_" not in node:
        remedy = f"give a mapping with _target_, or choose one with `- override /{key}: <name>`"
        raise SettingError(key, node, f"{remedy} in the file's defaults list")
    cls = resolve(key, node["_target_"])
    if not (isinstance(cls, type) and issubclass(cls, base)):
        kind = "Game or BlackBox" if base is Problem else base.__name__
        bare = base is Policy and isinstance(cls, type) and issubclass(cls, nn.Module)
        remedy = _WRAP if bare else f"name a subclass of {kind}"
        raise SettingError(f"{key}._target_", node["_target_"], remedy)
    supplied = {name: value for name, value in defaults.items() if name in parameters_of(cls)}
    return construct(key, cls, supplied | {k: v for k, v in node.items() if k != "_target_"})


def resolve(key: str, target: object) -> Any:
    """Import what the `_target_` of the node `key` names."""
    try:
        return pkgutil.resolve_name(str(target))
    except Exception as error:
        remedy = "give module.Class, with the module in the working folder or the config folder"
        if not isinstance(error, ImportError | AttributeError | ValueError):
            remedy = "mend its module"
        cause = f"cannot import it: {summary(error)}"
        raise SettingError(f"{key}._target_", target, f"{cause}; {remedy}") from None


def parameters_of(cls: type) -> dict[str, inspect.Parameter]:
    """Return the named parameters of the constructor of `cls`."""
    kinds = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return {n: p for n, p in signature_of(cls).parameters.items() if p.kind in kinds}


def signature_of(cls: type) -> inspect.Signature:
    """Return the signature of `__init__`, without `self`. A class's own may be `__new__`'s."""
    return inspect.signature(partial(inspect.getattr_static(cls, "__init__"), None))


def construct(group: str, cls: type[Part], supplied: object) -> Part:
    """Build `cls` from the entries `supplied`, each as its annotated type."""
    if not isinstance(supplied, Mapping):
        raise SettingError(group, supplied, f"choose one with `- override /{group}: <name>`")
    parameters, prefix, hints = parameters_of(cls), f"{group}." if group else "", {}
    with suppress(NameError, TypeError):
        hints = typing.get_type_hints(cls if dataclasses.is_dataclass(cls) else cls.__init__)
    kinds = [parameter.kind for parameter in signature_of(cls).parameters.values()]
    open_ended = inspect.Parameter.VAR_KEYWORD in kinds and cls.__init__ is not object.__init__
    arguments: dict[str, Any] = {}
    for name, value in supplied.items():
        if name not in (*parameters, "_args_") and not open_ended:
            raise SettingError(
                f"{prefix}{name}", value, f"unknown key; {suggestion(str(name), parameters)}"
            )
        if cls is Populations:
            arguments[name] = instantiate(f"{prefix}{name}", value, Problem)
            continue
        implied = float if isinstance(getattr(parameters.get(name), "default", 0), float) else None
        arguments[name] = coerce(f"{prefix}{name}", value, hints.get(name, implied))
    positional = arguments.pop("_args_", ())
    for name, parameter in list(parameters.items())[len(positional) :]:
        if name not in arguments and parameter.default is parameter.empty:
            raise SettingError(prefix + name, None, f"{cls.__name__} needs a value for it")
    if inspect.isabstract(cls):
        missing = ", ".join(sorted(vars(cls)["__abstractmethods__"]))
        raise SettingError(f"{prefix}_target_", cls.__name__, f"define its methods {missing}")
    with _building(group, cls.__name__):
        built = cls(*positional, **arguments)
    if isinstance(built, Environment):
        close_later(built.env)
    return built


def coerce(key: str, value: Any, hint: Any) -> Any:
    """Convert `value` to the annotated type. YAML reads 1e4 and -.5 as text or as floats."""
    if isinstance(value, str) and value == NOT_SAVED:
        raise MfgError(f"{key} is a Python object that was not saved; resume this run with solve()")
    options = typing.get_args(hint)
    if typing.get_origin(hint) in (types.UnionType, typing.Union):
        if value is None and type(None) in options:
            return None
        kinds = [option for option in options if option is not type(None)]
        return coerce(key, value, kinds[0] if len(kinds) == 1 else None)
    if typing.get_origin(hint) in (tuple, list) and len(set(options) - {...}) == 1:
        items = value if isinstance(value, list | tuple) else [value]
        return typing.get_origin(hint)(coerce(key, item, options[0]) for item in items)
    if hint in (Estimator, StepRule, UpdateRule):
        return instantiate(key, value, hint)
    if hint is Distribution:
        return _distribution(key, value)
    if hint is bool and not isinstance(value, bool):
        raise SettingError(key, value, "give true or false")
    if hint is str and not isinstance(value, str):
        raise SettingError(key, value, "give a name")
    if hint in (Tensor, np.ndarray) and isinstance(value, list):
        with suppress(TypeError, ValueError):
            return torch.from_numpy(np.array(value, float)) if hint is Tensor else np.array(value)
    if hint not in (int, float) or (hint is int and type(value) is int):
        return _nested(key, value)
    number = math.nan
    with suppress(TypeError, ValueError, OverflowError):
        number = math.nan if isinstance(value, bool) else float(value)
    # A game or a policy may use infinity for "no bound", and ours check their own numbers.
    unbounded = math.isinf(number) and key.startswith(("model.", "policy."))
    if not (math.isfinite(number) or unbounded) or (hint is int and not number.is_integer()):
        kind = "a whole number, such as 10" if hint is int else "a finite number, such as 0.5"
        raise SettingError(key, value, f"give {kind}")
    return hint(number)


def _distribution(key: str, node: Any) -> Any:
    """Build a torch distribution, whose lists and real numbers are tensors."""
    if isinstance(node, Distribution):
        return node
    if not isinstance(node, Mapping):
        return instantiate(key, node, Distribution)  # which refuses it
    arguments = dict(node)
    for name, value in node.items():
        if isinstance(value, Mapping):
            arguments[name] = _distribution(f"{key}.{name}", value)
        elif isinstance(value, list | float):
            with _building(key, node.get("_target_")):
                arguments[name] = torch.from_numpy(np.array(value, float))
        elif isinstance(value, str) and name != "_target_":
            arguments[name] = coerce(f"{key}.{name}", value, float)
    return instantiate(key, arguments, Distribution)


def _distribution_node(law: Distribution) -> dict[str, Any]:
    """Read its arguments back. Of alternatives, such as probs and logits, it had the first."""
    parameters = parameters_of(type(law))
    names = [name for name, each in parameters.items() if each.default is not None]
    names += [name for name in vars(law) if name in parameters.keys() - names][:1]
    values = {
        name: getattr(law, "base_dist" if name == "base_distribution" else name, NOT_SAVED)
        for name in names
    }
    return {"_target_": target_of(type(law)), **plain(values)}


def _nested(key: str, value: Any) -> Any:
    """Build every node in `value`. Hydra's `_args_` and `_partial_` have their meanings."""
    if isinstance(value, list):
        return [coerce(f"{key}.{index}", item, None) for index, item in enumerate(value)]
    if not isinstance(value, Mapping):
        return value
    if mark := next((mark for mark in MARKS if mark in value), None):
        with _building(key, value[mark], mark):
            return decode(dict(value))
    entries = {name: coerce(f"{key}.{name}", item, None) for name, item in value.items()}
    if "_target_" not in entries:
        return entries
    target = entries.pop("_target_")
    make, positional = resolve(key, target), entries.pop("_args_", ())
    entries.pop("_convert_", None)  # the values are plain in any case
    with _building(key, target):
        if entries.pop("_partial_", False):
            return partial(make, *positional, **entries)
        built = make(*positional, **entries)
    return built.double() if isinstance(built, nn.Module) else built


@contextmanager
def _building(key: str, target: object, entry: str = "_target_") -> Iterator[None]:
    try:
        yield
    except SettingError as error:
        raise (error.under(key) if key else error) from None
    except MfgError:
        raise
    except Exception as error:
        remedy = f"building it raised {summary(error)}; mend its keys or its code"
        raise SettingError(f"{key}.{entry}", target, remedy) from error


def targets_in(value: Any) -> Iterator[Mapping[str, Any]]:
    """Yield every node inside `value`, itself included."""
    if isinstance(value, Mapping) and "_target_" in value:
        yield value
    if isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from targets_in(item)


def target_of(cls: type) -> str:
    """Return the name of `cls` in a config."""
    public = getattr(sys.modules["mfgtorch"], cls.__name__, None) is cls  # that name is stable
    return f"{'mfgtorch' if public else cls.__module__}.{cls.__qualname__}"


def node_of(part: object) -> dict[str, Any]:
    """Return the node that builds `part`."""
    return {"_target_": target_of(type(part)), **arguments_of(part)}


def arguments_of(part: object) -> dict[str, Any]:
    """Read the constructor's arguments back from the attributes of the same names."""
    return {name: plain(getattr(part, name, NOT_SAVED)) for name in parameters_of(type(part))}


def plain(value: Any) -> Any:
    """Convert `value` to what YAML and JSON can hold."""
    if isinstance(value, Estimator | StepRule | UpdateRule):
        return node_of(value)
    if isinstance(value, Distribution):
        return _distribution_node(value)
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist") and not isinstance(value, type):
        return plain(value.tolist())
    return value if value is None or type(value) in (bool, int, float, str) else NOT_SAVED
